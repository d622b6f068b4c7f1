"""Slurm. The options, variables and states are those of sbatch(1), squeue(1) and scancel(1).

The id of a job on another cluster is ``NUMBER;CLUSTER``, as ``sbatch --parsable`` prints it.
"""

from __future__ import annotations

import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from uqflow.execution.backends.queues.base import JobState, Phase, Queue
from uqflow.execution.backends.queues.commands import Background, Refusal, SiteError, call, with_retries

SUBMIT_PATIENCE = 600.0
"""Seconds for which ``submit_script`` bears passing refusals: longer than a controller takes to restart."""
_WORKERS_PATIENCE = 10.0
"""Seconds for which a worker waits to hear about its own job: Slurm's default MessageTimeout."""

_HOPELESS = re.compile(
    r"Partition(Time|Node)Limit|PartitionConfig|BadConstraints|Invalid(Account|QOS)|NeverSatisfied"
    r"|Max\w+Per(Job|Node)|QOSMin|(QOS|Account)NotAllowed"
    r"|QOS not permitted|account not permitted"  # the last two, as the controller spells them out
)
_ENDED_BY_SITE = ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "CANCELLED", "REVOKED")
_ENDED_BY_JOB = ("COMPLETED", "FAILED", "TIMEOUT", "DEADLINE", "OUT_OF_MEMORY")
_OVER_LIMIT = re.compile(r"DUE TO TIME LIMIT|exceeded (\w+ )?memory limit|oom.kill", re.IGNORECASE)
_CANCELLED = re.compile(r"\*\*\* (JOB \d+ ON \S+ CANCELLED AT .*) \*\*\*")

_SHORT_OPTIONS = {
    "A": "account",
    "C": "constraint",
    "G": "gpus",
    "J": "job-name",
    "M": "clusters",
    "e": "error",
    "m": "distribution",
    "o": "output",
    "p": "partition",
    "q": "qos",
    "t": "time",
}
_MEMORY_VARIABLES = ["SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"]
_OVERRIDDEN_BY = {
    "time": ["SBATCH_TIMELIMIT"],
    "output": ["SBATCH_OUTPUT", "SBATCH_ERROR"],
    "clusters": ["SBATCH_CLUSTERS", "SLURM_CLUSTERS"],
    "hint": ["SBATCH_HINT", "SLURM_HINT"],
    "no-requeue": ["SBATCH_REQUEUE"],
    "requeue": ["SBATCH_NO_REQUEUE"],
    "mem": _MEMORY_VARIABLES,
    "mem-per-cpu": _MEMORY_VARIABLES,
    "mem-per-gpu": _MEMORY_VARIABLES,
}
"""By option. Any other, such as --job-name, is overridden by the variable of its own name, SBATCH_JOB_NAME."""
_NEVER_PASSED = ("SBATCH_WAIT", "SBATCH_ARRAY_INX", "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_MEM_PER_GPU")
"""The first would block sbatch, and the second multiply the job. With two of the rest, srun aborts."""
_OF_A_JOB = ("SLURM_", "SLURMD_", "PMI_", "PMIX_")
_OF_THE_SITE = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE")


class Slurm(Queue):
    job_class, prefix = "slurm.SLURMJob", "#SBATCH"
    id_pattern = r"^(?:Submitted batch job )?(\d+(?:;\S+| on cluster \S+)?)\s*$"
    phases = (
        dict.fromkeys(("PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_HOLD", "RESV_DEL_HOLD"), Phase.PENDING)
        | dict.fromkeys(("SUSPENDED", "STOPPED"), Phase.SUSPENDED)
        | dict.fromkeys(("COMPLETING", "STAGE_OUT"), Phase.ENDING)
        | dict.fromkeys(_ENDED_BY_SITE + _ENDED_BY_JOB, Phase.ENDED)
    )

    def options(self) -> dict[str, Any]:
        options = super().options() | {"job_mem": f"{math.ceil(self.memory / self.execution.nodes_per_run / 2**20)}M"}
        if threads := self.execution.site.threads_per_rank:
            options |= {"job_cpu": threads, "job_directives_skip": ["-n 1"]}
        return options

    def directives(self, name: str) -> list[str]:
        lines = [f"-o {name}.log", "--no-requeue"]
        if threads := self.execution.site.threads_per_rank:  # a task for each rank
            nodes = self.execution.nodes_per_run
            lines += [f"--nodes={nodes}", f"--ntasks-per-node={self.cores // nodes // threads}"]
        return lines

    def superseded(self, stated: str) -> list[str]:
        return ["--mem"] if re.search(r"--mem-per-[cg]pu", stated) else []

    @classmethod
    def submit(cls, script: Path) -> str:
        return super().submit(script).replace(" on cluster ", ";")

    @classmethod
    def send(cls, script: Path) -> str:
        return call(["sbatch", "--parsable", script.name], script.parent, env=submission_environment(script))

    @classmethod
    def find(cls, name: str, script: Path) -> str | None:
        env = submission_environment(script)
        clusters = _header(script).get("clusters") or env.get("SBATCH_CLUSTERS") or env.get("SLURM_CLUSTERS", "")
        states = cls._list(clusters, f"--name={name}")
        others = (job for job in states if job.partition(";")[0] != os.environ.get("SLURM_JOB_ID"))
        return next((job for job in others if not states[job].is_over), None)

    @classmethod
    def states(cls, ids: Collection[str]) -> dict[str, JobState]:
        listed = {job: state for cluster in _by_cluster(ids) for job, state in cls._list(cluster).items()}
        return {job: state for job, state in listed.items() if job in ids}

    @classmethod
    def _list(cls, clusters: str, *filters: str) -> dict[str, JobState]:
        """Jobs that have ended are listed too, for the few minutes of the site's MinJobAge."""
        line = ["squeue", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i|%T|%r|%j", *filters]
        states = {}
        cluster = clusters
        for row in call(line + _on(clusters), env=cls.environment()).splitlines():
            if clusters and row.startswith("CLUSTER: "):
                cluster = row.split()[1]
            elif cells := re.fullmatch(r"(\d+)\|([A-Z_]+)\|(.*?)\|(.*)", row.strip()):
                number, word, reason, name = cells.groups()
                phase = cls.phases.get(word, Phase.RUNNING)
                hopeless = phase is Phase.PENDING and bool(_HOPELESS.search(reason))
                states[f"{number};{cluster}" if cluster else number] = JobState(phase, word, name, reason, hopeless)
        return states

    @classmethod
    def cancel_lines(cls, ids: Collection[str]) -> list[list[str]]:
        return [["scancel", *_on(cluster), *numbers] for cluster, numbers in _by_cluster(ids).items()]

    @classmethod
    def environment(cls) -> dict[str, str]:
        """Without the user's filters, which would hide our jobs from squeue and spare them from scancel."""
        return {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}

    @classmethod
    def fault_of_site(cls, state: JobState, log: str) -> str | None:
        if state.word in _ENDED_BY_JOB or _OVER_LIMIT.search(log):  # a job over its memory may show as cancelled
            return None
        if state.word in _ENDED_BY_SITE:
            return state.word
        found = _CANCELLED.search(log)
        return found[1] if found else None


def submit_script(script: Path, name: str, notice: Callable[[str], None], patience: float = SUBMIT_PATIENCE) -> str:
    """Submit a script once, from its own folder, through passing refusals; and give the job's id.

    ``name`` is the job's, as the script's header states it. An sbatch that fails may yet have submitted, so the job is
    looked for by that name before another try: no unfinished job may have it, other than the one that calls this.
    """
    in_doubt = False

    def attempt() -> str:
        nonlocal in_doubt
        if in_doubt and (job := Slurm.find(name, script)):
            return job
        try:
            return Slurm.submit(script)
        except SiteError as error:
            in_doubt = in_doubt or error.may_have_acted
            if error.refusal is Refusal.UNCLEAR and (job := Slurm.find(name, script)):
                return job
            raise

    return with_retries(attempt, "submit the job", notice, patience)


def submission_environment(script: Path) -> dict[str, str]:
    """This process's, less what would override the script's header, or pass the job that we are in to the new one.

    A site's SBATCH_ACCOUNT, say, still holds where the header names no account.
    """
    dropped = set(_NEVER_PASSED)
    for option in _header(script):
        dropped.update(_OVERRIDDEN_BY.get(option, ["SBATCH_" + option.upper().replace("-", "_")]))
    if "SLURM_JOB_ID" in os.environ:
        dropped.update(name for name in os.environ if name.startswith(_OF_A_JOB) and name not in _OF_THE_SITE)
        dropped.add("SRUN_CPUS_PER_TASK")
    return {name: value for name, value in os.environ.items() if name not in dropped}


def seconds_left() -> float:
    """Of the job that we are in, whose time limit a directive or the site may have cut; infinite if unknown."""
    if not (found := re.search(r"left=(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", _about_own_job("--format=left=%L"))):
        return math.inf
    days, hours, minutes, seconds = map(int, found.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def is_being_preempted() -> bool:
    """Whether the job that we are in is known to be in its last, grace time."""
    return bool(re.search(r"^\d{4}-\d\d-\d\dT", _about_own_job("--Format=PreemptTime"), re.MULTILINE))


def _about_own_job(option: str) -> str:
    """What squeue prints of the job that we are in; nothing outside one, or if it does not answer soon."""
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return ""
    env = {k: v for k, v in Slurm.environment().items() if k not in ("SLURM_CLUSTERS", "SLURM_TIME_FORMAT")}
    line = ["squeue", "--noheader", f"--jobs={job}", option]
    try:
        return Background(lambda: call(line, env=env)).finish(_WORKERS_PATIENCE).result()
    except SiteError:
        return ""


def _header(script: Path) -> dict[str, str]:
    """The values that a script's directives give, by the option's long name."""
    options = {}
    for line in re.findall(r"^#SBATCH(.*)", script.read_text(errors="replace"), re.MULTILINE):
        for long, short, value in re.findall(r"\s(?:--([\w-]+)|-(\w))(?:=|\s+(?=[^\s-]))?(\S*)", line):
            options[long or _SHORT_OPTIONS.get(short, short)] = value.strip("'\"")
    return options


def _by_cluster(ids: Collection[str]) -> dict[str, list[str]]:
    numbers = defaultdict(list)
    for job in ids:
        number, _, cluster = job.partition(";")
        numbers[cluster].append(number)
    return numbers


def _on(clusters: str) -> list[str]:
    return [f"--clusters={clusters}"] if clusters else []
