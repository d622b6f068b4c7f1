"""The one Slurm job that holds a study's driver and its workers: its script, and the list of those that were sent."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from uqflow.execution.backends.jobs import FOLDER
from uqflow.execution.backends.queues.commands import with_retries
from uqflow.execution.backends.queues.slurm import SUBMIT_PATIENCE, Slurm, submit_script
from uqflow.execution.backends.slurm_job import JobStatus, find_jobs
from uqflow.execution.options import Execution
from uqflow.files import write_text

_SCRIPT = "submit.sh"
_NEXT_SCRIPT = "resubmit.sh"
_LIST = "submitted.txt"
"""A line for each job, as ``sbatch --parsable`` prints it."""
_MOST_ALIVE = 3
"""Of a study's jobs: one that is ending, the one that follows it, and one that waits for that."""
_LONGEST_NAME = 40
_PATIENCE_IN_A_JOB = 30.0
"""Seconds for which a job bears the site's passing refusals. Its nodes stand idle meanwhile."""
_ASKS_FOR_CORES = re.compile(r"(?:^|\s)(?:--(?:ntasks|cpus-per-|mincpus|exclusive|oversubscribe)|-[ncs])")


class Job(NamedTuple):
    id: str
    cluster: str = ""
    """If it went to another than the default one."""

    @property
    def full_id(self) -> str:
        return f"{self.id};{self.cluster}" if self.cluster else self.id

    @property
    def where(self) -> list[str]:
        return [f"--clusters={self.cluster}"] if self.cluster else []

    @property
    def cancel_command(self) -> list[str]:
        return ["scancel", *self.where, self.id]


def job_script(name: str, nodes: int, execution: Execution, timeout: float | None, command: Sequence[str]) -> str:
    """The job has whole nodes, unless the study's directives ask for cores. It passes its arguments to ``command``."""
    own = [
        "--output=uqflow-%j.log",
        f"--time={Slurm(execution, timeout).clock()}",
        "--export=ALL",
        "--no-kill",  # the job outlives a failed node
        "--no-requeue",
    ]
    if execution.queue:
        own.append(f"--partition={shlex.quote(execution.queue)}")
    if execution.account:
        own.append(f"--account={shlex.quote(execution.account)}")
    if not any(map(_ASKS_FOR_CORES.search, execution.directives)):
        own.append("--exclusive")
    # The rest are lines of the jobs of backend: slurm.
    omitted = [start for start in execution.omit_directives if start in (line.partition("=")[0] for line in own)]
    header = Slurm(execution.model_copy(update={"omit_directives": omitted}), timeout).header(own)
    # After the study's directives, so that they hold. A job whose submission gave no answer is found by its name.
    label = re.sub(r"[^\w.-]+", "_", name, flags=re.ASCII)[:_LONGEST_NAME]
    fixed = [f"#SBATCH --nodes={nodes}", f"#SBATCH --job-name=uqflow-{label}-{os.urandom(3).hex()}"]
    lines = ["#!/usr/bin/env bash", header, *fixed, ""]
    if execution.prologue:
        # Run here, it could change which programs the driver finds, hence the fingerprint, and all runs would repeat.
        lines.append("# On each node, the worker first runs the prologue:")
        lines += [f"#   {line}" for entry in execution.prologue for line in entry.splitlines()]
    return "\n".join([*lines, f"cd {shlex.quote(os.getcwd())}", f'exec {shlex.join(command)} "$@"', ""])


def submit(results: Path, script: str, notice: Callable[[str], None]) -> Job:
    return _send(results / FOLDER / _SCRIPT, script, notice, SUBMIT_PATIENCE)


def submit_successor(results: Path, job_id: str, arguments: Sequence[str], notice: Callable[[str], None]) -> Job:
    """The same job again, with these arguments. Slurm starts it if ours ends badly, and drops it if ours ends well."""
    header, _, body = (results / FOLDER / _SCRIPT).read_text().partition("\n\n")
    waiting = [f"#SBATCH --dependency=afternotok:{job_id}", "#SBATCH --kill-on-invalid-dep=yes"]
    # A name of its own, or a submission that gave no answer would be taken for another job of the chain.
    renamed = f"#SBATCH --job-name={_job_name(header)}-after-{job_id}"
    script = "\n".join([header, *waiting, renamed, "", f"set -- {shlex.join(arguments)}", body])
    return _send(results / FOLDER / _NEXT_SCRIPT, script, notice, _PATIENCE_IN_A_JOB)


def _job_name(script: str) -> str:
    """Of several, the last holds."""
    return re.findall(r"(?m)^#SBATCH --job-name=(.*)", script)[-1]


def _send(path: Path, script: str, notice: Callable[[str], None], patience: float) -> Job:
    write_text(path, script)
    job = Job(*submit_script(path, _job_name(script), notice, patience).split(";"))
    try:
        with open(path.with_name(_LIST), "a") as file:
            file.write(f"{job.full_id}\n")
    except OSError:
        cancel(job, notice)
        raise
    return job


def cancel(job: Job, notice: Callable[[str], None]) -> None:
    with_retries(lambda: Slurm.cancel([job.full_id]), f"cancel job {job.id}", notice, _PATIENCE_IN_A_JOB)


def submitted(results: Path) -> list[Job]:
    """The latest jobs that were sent for these results."""
    try:
        lines = (results / FOLDER / _LIST).read_text().split()
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [Job(*line.split(";")[:2]) for line in lines[-_MOST_ALIVE:]]


def live_jobs(results: Path) -> list[JobStatus]:
    """Those that are queued or running, oldest first. Raises ``StepError`` if Slurm does not answer."""
    if not (jobs := submitted(results)):
        return []
    found = find_jobs("--states=PENDING,CONFIGURING,RUNNING,SUSPENDED", "--me", *jobs[-1].where)
    return [status for job in jobs for status in found if status.id == job.id]


def log_of(results: Path, job_id: str) -> Path:
    return results / FOLDER / f"uqflow-{job_id}.log"
