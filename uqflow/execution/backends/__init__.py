"""Where the Dask workers come from."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from uqflow.execution.backends.base import Backend
    from uqflow.execution.options import Execution
    from uqflow.monitor import Monitor


def start_backend(execution: Execution, results: Path, monitor: Monitor, session: str) -> Backend:
    """Dask is imported here, so a study with nothing left to run never pays for it."""
    if execution.backend == "local":
        from uqflow.execution.backends.local import LocalBackend

        return LocalBackend(execution, monitor, session)
    if execution.backend == "scheduler":
        from uqflow.execution.backends.scheduler import SchedulerBackend

        return SchedulerBackend(execution, monitor, session)
    if execution.backend == "allocation":
        from uqflow.execution.backends.allocation import AllocationBackend

        return AllocationBackend(execution, monitor, session, results)
    from uqflow.execution.backends.batch import BatchBackend

    return BatchBackend(execution, monitor, session, results)
