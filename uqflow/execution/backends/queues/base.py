"""What the batch systems share: the script of a worker's job, from dask-jobqueue, and the commands that manage jobs."""

from __future__ import annotations

import functools
import getpass
import importlib
import math
import re
import shlex
import signal
import sys
import threading
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from types import ModuleType
from typing import Any

from uqflow.errors import StudyError
from uqflow.execution.backends.queues.commands import Refusal, SiteError, call
from uqflow.execution.options import Execution

JOB_START = "UQFLOW_JOB_START"
NAME_PREFIX = "uqflow-"
TERMINATED = "uqflow: the batch system ended this job with SIGTERM"
"""What a worker writes in its job's log."""


class Phase(Enum):
    PENDING = "pending"
    RUNNING = "running"
    SUSPENDED = "suspended"
    ENDING = "ending"
    ENDED = "ended"


@dataclass(frozen=True)
class JobState:
    phase: Phase
    word: str = ""
    """The system's own for that phase."""
    name: str = ""
    """The job's, or the start of it: some listings cut it short."""
    reason: str = ""
    hopeless: bool = False
    """It is pending for a reason that waiting does not cure."""

    @property
    def is_over(self) -> bool:
        return self.phase in (Phase.ENDING, Phase.ENDED)


def walltime(execution: Execution, timeout: float | None) -> int:
    """A job's seconds: as stated; or else an hour, or a quarter more than the timeout and five minutes to start."""
    return math.ceil(execution.walltime or max(3600, 1.25 * (timeout or 0) + 300))


class Queue:
    """A subclass says how its system differs. Jobs run in the folder of their logs, named after the job.

    An instance writes the script of one kind of job. The class methods call the system's commands, once, and serve
    every kind.
    """

    job_class: str
    prefix: str
    id_pattern: str
    """Finds a job's id among whatever else the submission prints."""
    cancel_command: str
    state_column: int
    phases: dict[str, Phase]
    """By the system's word. A job in any other state is running."""
    around_worker = ("exec ", "")
    """What stands before and after the worker's command in the script."""

    def __init__(self, execution: Execution, timeout: float | None) -> None:
        self.execution, self.seconds = execution, walltime(execution, timeout)
        self.cores = execution.cores_per_run * execution.runs_per_job
        self.memory = execution.memory * execution.runs_per_job

    # The script

    def options(self) -> dict[str, Any]:
        return {"account": self.execution.account, "walltime": self.clock()}

    def directives(self, name: str) -> list[str]:
        raise NotImplementedError

    def superseded(self, stated: str) -> list[str]:
        """The starts of our header's lines that the system would refuse beside the study's own directives."""
        return []

    def clock(self) -> str:
        return f"{self.seconds // 3600:02d}:{self.seconds // 60 % 60:02d}:{self.seconds % 60:02d}"

    def script(self, name: str, address: str, keys: Path, study_dir: str) -> str:
        execution = self.execution
        before, after = self.around_worker
        module, kind = self.job_class.split(".")
        arguments = ["--slots", str(execution.runs_per_job), "--walltime", str(self.seconds), "--keys", str(keys)]
        arguments += ["--interface", execution.interface] if execution.interface else []
        job = getattr(getattr(_dask_jobqueue(), module), kind)(
            scheduler=address,
            name=name,
            job_name=name,
            cores=self.cores,
            memory=self.memory,
            processes=1,
            queue=execution.queue,
            python=f"{before}{shlex.quote(sys.executable)} -P",
            worker_command="uqflow.execution.worker.batch_job",
            worker_extra_args=[shlex.quote(argument) for argument in arguments],
            shebang="#!/usr/bin/env bash",
            job_extra_directives=self.directives(name),
            job_script_prologue=[
                f"export {JOB_START}=$(date +%s)",
                f"cd {shlex.quote(study_dir)}",
                *execution.prologue,
            ],
            **self.options(),
        )
        job.job_header = self.header(job.job_header.splitlines())
        return f"{job.job_script().rstrip()}{after}\n"

    def header(self, own: list[str]) -> str:
        """Our own directives, less those that the study omits or supersedes, and then the study's."""
        own, stated, omitted = map(self._bare, (own, self.execution.directives, self.execution.omit_directives))
        for start in omitted:
            if not any(_starts_with(line, start) for line in own):
                message = f"no line starts with {start!r} in the job's header, which has: {', '.join(own)}"
                raise StudyError(message, "omit_directives")
        omitted += self.superseded(" ".join(stated))
        kept = [line for line in own if not any(_starts_with(line, start) for start in omitted)]
        return "\n".join(f"{self.prefix} {line}" for line in kept + stated)

    def _bare(self, lines: list[str]) -> list[str]:
        return [line.removeprefix(self.prefix).strip() for line in lines]

    # The commands

    @classmethod
    def submit(cls, script: Path) -> str:
        """The new job's id."""
        output = cls.send(script)
        if not (ids := re.findall(cls.id_pattern, output, re.MULTILINE)):
            raise SiteError(f"submitting {script.name} printed no job number: {output.strip()}", Refusal.UNCLEAR)
        if len(set(ids)) > 1:  # a banner has a line that looks like one
            raise SiteError(f"submitting {script.name} printed several numbers: {output.strip()}", Refusal.UNCLEAR)
        return ids[0]

    @classmethod
    def send(cls, script: Path) -> str:
        """What the submission prints."""
        return call(["qsub", script.name], script.parent)

    @classmethod
    def find(cls, name: str, script: Path) -> str | None:
        """The id of the unfinished job of that name, for when its submission gave none."""
        raise NotImplementedError

    @classmethod
    def listing(cls) -> str:
        return call(["qstat", "-u", getpass.getuser()])

    @classmethod
    def states(cls, ids: Collection[str]) -> dict[str, JobState]:
        """By id, of those of these jobs that the system still lists."""
        return {job: state for job, state in cls.parse(cls.listing()).items() if job in ids}

    @classmethod
    def last_state(cls, job: str) -> JobState:
        """Of a job that is no longer listed, for when it matters how it ended."""
        return JobState(Phase.ENDED)

    @classmethod
    def parse(cls, listing: str) -> dict[str, JobState]:
        states = {}
        for cells in map(str.split, listing.splitlines()):
            if len(cells) > cls.state_column and (number := re.match(r"\d+", cells[0])):
                name = next((cell.rstrip("*") for cell in cells if cell.startswith(NAME_PREFIX)), "")
                states[number[0]] = cls.state(cells[cls.state_column], name)
        return states

    @classmethod
    def state(cls, word: str, name: str) -> JobState:
        return JobState(cls.phases.get(word, Phase.RUNNING), word, name)

    @classmethod
    def cancel_lines(cls, ids: Collection[str]) -> list[list[str]]:
        return [[cls.cancel_command, *ids]]

    @classmethod
    def environment(cls) -> dict[str, str] | None:
        """For the commands that list and cancel; None for this process's own."""
        return None

    @classmethod
    def cancel(cls, ids: Collection[str]) -> None:
        try:
            for line in cls.cancel_lines(ids):
                call(line, env=cls.environment())
        except SiteError as error:  # it is also how these commands say that a job had already ended
            if error.will_pass or not all(state.is_over for state in cls.states(ids).values()):
                raise

    @classmethod
    def fault_of_site(cls, state: JobState, log: str) -> str | None:
        """The system's words, if it ended this job for a reason of its own and not for what the job did."""
        return None


def _starts_with(line: str, start: str) -> bool:
    """In whole words, so that --mem is not the start of --mem-bind."""
    return line.startswith(start) and not re.fullmatch(r"[\w-]{2}", line[len(start) - 1 : len(start) + 1])


_importing = threading.Lock()


@functools.cache
def _dask_jobqueue() -> ModuleType:
    """Importing it sets a handler that makes Ctrl-C exit with status 0, or fails outside the main thread.

    So while it is imported, this thread's calls of ``signal.signal`` do nothing.
    """
    importlib.import_module("distributed")  # first, so that only dask-jobqueue's own code meets the stand-in
    importer = threading.current_thread()
    with _importing:
        real = signal.signal

        def in_other_threads(number: int, handler: Any) -> Any:
            return signal.getsignal(number) if threading.current_thread() is importer else real(number, handler)

        signal.signal = in_other_threads  # type: ignore[assignment]
        try:
            return importlib.import_module("dask_jobqueue")
        finally:
            signal.signal = real
