"""The batch systems: a small module for each, ``base`` for what they share, and ``commands`` to call them."""

from __future__ import annotations

from pathlib import Path

from uqflow.coupling.run_config import RunConfig
from uqflow.execution.backends.queues.base import JOB_START, Queue
from uqflow.execution.backends.queues.lsf import Lsf
from uqflow.execution.backends.queues.pbs import Pbs
from uqflow.execution.backends.queues.sge import Sge
from uqflow.execution.backends.queues.slurm import Slurm
from uqflow.execution.options import Execution

__all__ = ["JOB_START", "QUEUES", "check_header", "example_script"]

QUEUES: dict[str, type[Queue]] = {"slurm": Slurm, "pbs": Pbs, "lsf": Lsf, "sge": Sge}


def example_script(execution: Execution, config: RunConfig) -> str | None:
    """A worker's job script, with stand-ins for what only a running study has."""
    if execution.backend not in QUEUES:
        return None
    queue = QUEUES[execution.backend](execution, config.timeout)
    address = f"tls://{execution.host or 'HOST'}:PORT"
    return queue.script("uqflow-1", address, Path("RESULTS/jobs/KEYS"), config.study_dir)


def check_header(execution: Execution) -> None:
    """Raises ``StudyError`` if the study omits a line that the job's header does not have."""
    if execution.omit_directives:
        example_script(execution, RunConfig(""))
