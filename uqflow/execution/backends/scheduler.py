"""A Dask cluster that is already running."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Mapping

from distributed import Client

from uqflow.errors import StepError
from uqflow.execution.backends.base import Backend, Resources
from uqflow.execution.options import Execution
from uqflow.execution.worker.task import end_session
from uqflow.monitor import Monitor

_ASK_SECONDS = 0.5
"""Between two questions to the scheduler about its workers."""
_LONGEST_WAIT = 300
"""The default of ``execution.start_timeout``."""


class SchedulerBackend(Backend):
    """Each thread of a worker counts as a core."""

    def __init__(self, execution: Execution, monitor: Monitor, session: str) -> None:
        super().__init__(execution, monitor, session)
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        try:
            self.client = Client(execution.address, timeout=10, set_as_default=False)
        except Exception as error:
            raise StepError(
                f"cannot reach the Dask scheduler at {execution.address} ({error}); start it, or correct the address"
            ) from error
        self._asked = 0.0

    def most_runs(self, resources: Resources) -> int:
        self._ask_for_workers()
        fitting = sum(cores // resources.execution.cores_per_run for cores in self.cores.values())
        return resources.execution.workers or max(1, fitting)

    def tend(self, waiting: Mapping[Resources, int]) -> None:
        self._ask_for_workers()
        for resources in waiting:
            cores = resources.execution.cores_per_run
            if self.cores and max(self.cores.values()) < cores:
                raise StepError(
                    f"cores_per_run is {cores}, but no worker has that many threads; raise their --nthreads"
                )
        why = f"the scheduler at {self.execution.address} has none; start some with `dask worker`"
        self.wait_for_workers(bool(waiting) and not self.cores, why, limit=_LONGEST_WAIT)

    def _ask_for_workers(self) -> None:
        if time.monotonic() - self._asked < _ASK_SECONDS:
            return
        try:
            self.cores = self.client.sync(self.client.scheduler.ncores, callback_timeout=60)
        except Exception as error:
            raise StepError(f"lost the Dask scheduler at {self.execution.address}; restart it and run again") from error
        self._asked = time.monotonic()

    def close(self) -> None:
        with contextlib.suppress(Exception):  # idle runners end by themselves in time
            if self.client.status == "running":
                self.client.run(end_session, self.session, on_error="ignore", callback_timeout=30)
        self.client.close()
