"""A Dask cluster that is already running."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Mapping

from distributed import Client

from uqflow.errors import StepError
from uqflow.execution.backends.base import Backend
from uqflow.execution.options import Execution
from uqflow.execution.worker.task import end_session
from uqflow.monitor import Monitor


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
        self._slots: dict[str, int] = {}
        self._asked = 0.0

    def tend(self, busy: Mapping[str, int], waiting: int) -> dict[str, int]:
        if time.monotonic() - self._asked > 0.5:
            try:
                threads = self.client.sync(self.client.scheduler.ncores, callback_timeout=60)
            except Exception as error:
                raise StepError(
                    f"lost the Dask scheduler at {self.execution.address}; restart it and run again"
                ) from error
            cores = self.execution.cores_per_run
            self._slots = {worker: count // cores for worker, count in threads.items()}
            self._asked = time.monotonic()
            self.workers = self.execution.workers or max(1, sum(self._slots.values()))
            if threads and not any(self._slots.values()):
                raise StepError(
                    f"cores_per_run is {cores}, but no worker has that many threads; raise their --nthreads"
                )
        why = f"the scheduler at {self.execution.address} has none; start some with `dask worker`"
        self.wait_for_workers(bool(waiting) and not self._slots, why, limit=300)
        return self._slots

    def close(self) -> None:
        with contextlib.suppress(Exception):  # idle runners end by themselves in time
            if self.client.status == "running":
                self.client.run(end_session, self.session, on_error="ignore", callback_timeout=30)
        self.client.close()
