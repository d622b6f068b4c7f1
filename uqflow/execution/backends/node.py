"""One node of an allocation, and the ``srun`` processes that hold its worker and check its health."""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from uqflow.errors import StepError
from uqflow.execution.backends.slurm_job import NodeSize
from uqflow.execution.worker.placement import outside_any_step, probe, side_step

_SECONDS_TO_CLEAN_UP = 3
"""A step outlives a worker that was killed by this long. Slurm then kills the runners, which until then can end their
solvers' own steps on other nodes."""
_SECONDS_TO_EXIT = 10.0
_LOG_LINES = 10


@dataclass
class Step:
    """A running ``srun``."""

    process: subprocess.Popen[bytes]
    began: float

    @property
    def age(self) -> float:
        return time.monotonic() - self.began


@dataclass(eq=False)
class Node:
    name: str
    size: NodeSize
    log: Path
    step: Step | None = None
    """The one that holds its worker."""
    starts: int = 0
    worker: str | None = None
    """The worker's address, once it has connected."""
    is_suspect: bool = False
    """Something has gone wrong on it, and it gets no run until it has passed a probe."""
    probe: Step | None = None
    failures: int = 0
    """Probes and starts that have failed since it was last in good order."""
    not_before: float = 0.0

    @property
    def worker_name(self) -> str:
        return f"{self.name}-{self.starts}"

    @property
    def is_ready(self) -> bool:
        return self.worker is not None and not self.is_suspect

    def start_worker(self, arguments: Sequence[str], prologue: Sequence[str], study_dir: str) -> None:
        self.starts += 1
        worker = [sys.executable, "-P", "-m", "uqflow.execution.worker.batch_job", *arguments]
        worker += ["--name", self.worker_name, "--slots", str(self.size.cores)]
        mpi = os.environ.get("SLURM_MPI_TYPE")  # srun may replace the user's with this step's
        script = [
            f"export SLURM_MPI_TYPE={shlex.quote(mpi)}" if mpi else "unset SLURM_MPI_TYPE",
            f"cd {shlex.quote(study_dir)}",
            *prologue,
            f"{shlex.join(worker)} || {{ sleep {_SECONDS_TO_CLEAN_UP}; exit 1; }}",
        ]
        self.step = self._srun([*side_step([self.name]), "--job-name=uqflow-worker", "bash", "-c", "\n".join(script)])

    def start_probe(self) -> None:
        self.probe = self._srun(probe([self.name]))

    def _srun(self, line: list[str]) -> Step:
        """In a session of its own, so that runs in progress can finish if the driver is killed."""
        with self.log.open("ab") as log:
            try:
                process = subprocess.Popen(
                    line,
                    env=outside_any_step(os.environ),
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            except FileNotFoundError:
                raise StepError(
                    "there is no srun on the PATH; backend: allocation starts its workers with it"
                ) from None
        return Step(process, time.monotonic())

    def log_tail(self) -> str:
        lines = self.log.read_text(errors="replace").strip().splitlines()[-_LOG_LINES:] if self.log.exists() else []
        return "\n".join([f"Its log is {self.log}", *(f"  | {line}" for line in lines)])


class EndingSteps:
    """Steps that have been told to end. One on a dead node takes long to, and the driver does not wait for it."""

    def __init__(self) -> None:
        self._processes: list[subprocess.Popen[bytes]] = []

    def end(self, *steps: Step | None) -> None:
        self._processes = [process for process in self._processes if process.poll() is None]
        for step in filter(None, steps):
            step.process.terminate()  # srun then has Slurm kill the step
            self._processes.append(step.process)

    def wait(self) -> None:
        deadline = time.monotonic() + _SECONDS_TO_EXIT
        for process in self._processes:
            try:
                process.wait(max(0.0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
