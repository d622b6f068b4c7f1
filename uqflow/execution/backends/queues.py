"""The batch systems: the script of a worker's job, from dask-jobqueue, and the commands that manage jobs."""

from __future__ import annotations

import getpass
import math
import re
import shlex
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from uqflow.coupling.run_config import RunConfig
from uqflow.errors import StepError
from uqflow.execution.options import Execution

JOB_START = "UQFLOW_JOB_START"


@dataclass(frozen=True)
class JobState:
    running: bool
    reason: str = ""
    hopeless: bool = False
    """It is pending for a reason that waiting does not cure."""


def walltime(execution: Execution, timeout: float | None) -> int:
    """A job's seconds: as stated; or else an hour, or a quarter more than the timeout and five minutes to start."""
    return math.ceil(execution.walltime or max(3600, 1.25 * (timeout or 0) + 300))


class Queue:
    """A subclass says how its system differs. Jobs run in the folder of their logs, named after the job."""

    job_class: str
    prefix: str
    listing: tuple[str, ...]
    pending: tuple[str, ...]
    ended: tuple[str, ...] = ()
    state_column: int

    def __init__(self, execution: Execution, timeout: float | None) -> None:
        self.execution, self.seconds = execution, walltime(execution, timeout)
        self.cores = execution.cores_per_run * execution.runs_per_job
        self.memory = execution.memory * execution.runs_per_job

    def options(self) -> dict[str, Any]:
        return {"account": self.execution.account, "walltime": self.clock()}

    def directives(self, name: str) -> list[str]:
        raise NotImplementedError

    def clock(self) -> str:
        return f"{self.seconds // 3600:02d}:{self.seconds // 60 % 60:02d}:{self.seconds % 60:02d}"

    def job(self, name: str, address: str, keys: Path, study_dir: str) -> Any:
        interrupt = signal.getsignal(signal.SIGINT)
        import dask_jobqueue

        if signal.getsignal(signal.SIGINT) is not interrupt:  # that import makes Ctrl-C exit with status 0
            signal.signal(signal.SIGINT, interrupt)
        execution = self.execution
        module, kind = self.job_class.split(".")
        arguments = ["--slots", str(execution.runs_per_job), "--walltime", str(self.seconds), "--keys", str(keys)]
        arguments += ["--interface", execution.interface] if execution.interface else []
        return getattr(getattr(dask_jobqueue, module), kind)(
            scheduler=address,
            name=name,
            job_name=name,
            cores=self.cores,
            memory=self.memory,
            processes=1,
            queue=execution.queue,
            python=f"exec {shlex.quote(sys.executable)} -P",
            worker_command="uqflow.execution.worker.batch_job",
            worker_extra_args=[shlex.quote(argument) for argument in arguments],
            shebang="#!/usr/bin/env bash",
            job_extra_directives=self.directives(name)
            + [d.removeprefix(self.prefix).strip() for d in execution.directives],
            job_script_prologue=[
                f"export {JOB_START}=$(date +%s)",
                f"cd {shlex.quote(study_dir)}",
                *execution.prologue,
            ],
            **self.options(),
        )

    def submit(self, job: Any, folder: Path) -> str:
        script = folder / f"{job.name}.sh"
        script.write_text(job.job_script())
        output = call([*shlex.split(job.submit_command), *self.script_argument(script)], folder, script)
        if not (found := re.search(job.job_id_regexp, output)):
            raise StepError(f"{job.submit_command} printed no job number: {output}")
        self.cancel_command = shlex.split(job.cancel_command)
        return found["job_id"]

    def script_argument(self, script: Path) -> list[str]:
        return [script.name]

    def cancel(self, ids: list[str]) -> None:
        try:
            call([*self.cancel_command, *ids])
        except StepError:  # some had already ended
            return

    def states(self) -> dict[str, JobState]:
        """Of this user's jobs that have not ended."""
        states = {}
        for line in call([word.replace("$USER", getpass.getuser()) for word in self.listing]).splitlines():
            cells = line.split()
            number = re.match(r"\d+", cells[0]) if len(cells) > self.state_column else None
            if number and (state := cells[self.state_column]) not in self.ended:
                states[number[0]] = self.state(state, cells)
        return states

    def state(self, state: str, cells: list[str]) -> JobState:
        return JobState(state not in self.pending, state)


class Slurm(Queue):
    job_class, prefix = "slurm.SLURMJob", "#SBATCH"
    listing = ("squeue", "--all", "-h", "-u", "$USER", "-o", "%i %T %r")
    state_column, pending, ended = 1, ("PENDING", "CONFIGURING"), ("COMPLETING",)
    _hopeless = re.compile(
        r"Partition(Time|Node)Limit|PartitionConfig|BadConstraints|Invalid|NeverSatisfied|Max\w+PerJob"
    )

    def options(self) -> dict[str, Any]:
        return super().options() | {"job_mem": f"{math.ceil(self.memory / 2**20)}M"}

    def directives(self, name: str) -> list[str]:
        return [f"-o {name}.log", "--no-requeue"]

    def state(self, state: str, cells: list[str]) -> JobState:
        reason = " ".join(cells[2:])
        return JobState(state not in self.pending, reason, bool(self._hopeless.search(reason)))


class Pbs(Queue):
    job_class, prefix = "pbs.PBSJob", "#PBS"
    listing = ("qstat", "-u", "$USER")
    state_column, pending, ended = 9, ("Q", "H", "W", "T"), ("C", "E", "F")

    def directives(self, name: str) -> list[str]:
        return ["-j oe", f"-o {name}.log"]


class Lsf(Queue):
    job_class, prefix = "lsf.LSFJob", "#BSUB"
    listing = ("bjobs", "-w")
    state_column, pending, ended = 2, ("PEND", "PSUSP", "WAIT"), ("DONE", "EXIT")

    def options(self) -> dict[str, Any]:
        minutes = math.ceil(self.seconds / 60)
        return {"project": self.execution.account, "walltime": f"{minutes // 60:02d}:{minutes % 60:02d}"}

    def directives(self, name: str) -> list[str]:
        return [f"-o {name}.log"]

    def script_argument(self, script: Path) -> list[str]:
        return []  # bsub reads a script's header only from standard input


class Sge(Queue):
    job_class, prefix = "sge.SGEJob", "#$"
    listing = ("qstat", "-u", "$USER")
    state_column, pending = 4, ("qw", "hqw", "hRwq", "Eqw")

    def options(self) -> dict[str, Any]:
        per_core = f"h_vmem={math.ceil(self.memory / self.cores / 2**20)}M"
        return {"project": self.execution.account, "walltime": self.clock(), "resource_spec": per_core}

    def directives(self, name: str) -> list[str]:
        cores = [f"-pe {self.execution.parallel_environment} {self.cores}"] if self.cores > 1 else []
        return ["-S /bin/bash", f"-o {name}.log", *cores]

    def state(self, state: str, cells: list[str]) -> JobState:
        return JobState(state not in self.pending, state, hopeless=state.startswith("E"))


QUEUES: dict[str, type[Queue]] = {"slurm": Slurm, "pbs": Pbs, "lsf": Lsf, "sge": Sge}


def example_script(execution: Execution, config: RunConfig) -> str | None:
    """A worker's job script, with stand-ins for what only a running study has."""
    if execution.backend not in QUEUES:
        return None
    queue = QUEUES[execution.backend](execution, config.timeout)
    address = f"tls://{execution.host or 'HOST'}:PORT"
    return queue.job("uqflow-1", address, Path("RESULTS/jobs/KEYS"), config.study_dir).job_script()


def call(line: list[str], folder: Path | None = None, script: Path | None = None) -> str:
    """What one of the batch system's commands prints. In a session of its own, it is spared by Ctrl-C."""
    try:
        text = script.read_text() if script else ""
        done = subprocess.run(
            line, cwd=folder, input=text, capture_output=True, text=True, timeout=120, start_new_session=True
        )
    except FileNotFoundError:
        raise StepError(f"there is no {line[0]} here; run on the cluster's login node, or use backend: local") from None
    except subprocess.TimeoutExpired:
        raise StepError(f"`{shlex.join(line)}` gave no answer in 2 minutes") from None
    if done.returncode:
        raise StepError(
            f"`{shlex.join(line)}` ended with status {done.returncode}: {(done.stderr or done.stdout).strip()}"
        )
    return done.stdout
