"""This machine: a Dask cluster inside the driver's process, which opens no socket."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping

from distributed.comm import inproc

from uqflow.execution.backends.base import Backend, usable_cores
from uqflow.execution.backends.servers import OwnCluster
from uqflow.execution.options import Execution
from uqflow.execution.worker.task import end_session
from uqflow.monitor import Monitor


class LocalBackend(Backend):
    """The worker's threads only wait: the work is done in their runner processes."""

    shares_queue = True

    def __init__(self, execution: Execution, monitor: Monitor, session: str) -> None:
        super().__init__(execution, monitor, session)
        # Dask takes no host for in-process addresses, and would name them after its route to a public address.
        inproc.global_manager._ip = inproc.global_manager._ip or "127.0.0.1"
        self._space = tempfile.TemporaryDirectory(prefix="uqflow-", ignore_cleanup_errors=True)
        place = {"protocol": "inproc"}
        worker = place | {"nthreads": self.workers, "memory_limit": 0, "local_directory": self._space.name}
        # A driver busy with a metamodel holds the GIL, and its worker then misses heartbeats.
        self._own = OwnCluster(place | {"worker_ttl": "3650 days"}, execution.dashboard, worker)
        self.client = self._own.client
        self.fills_cores = self.workers == usable_cores() and execution.cores_per_run == 1
        self._slots = dict(self.client.nthreads())

    def tend(self, busy: Mapping[str, int], waiting: int) -> dict[str, int]:
        return self._slots

    def close(self) -> None:
        end_session(self.session)
        self._own.close()
        self._space.cleanup()
