"""This machine: a Dask cluster inside the driver's process, which opens no socket."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping

from distributed.comm import inproc

from uqflow.execution.backends.base import Backend, Resources, Slot, usable_cores
from uqflow.execution.backends.servers import OwnCluster
from uqflow.execution.options import Execution
from uqflow.execution.worker.task import end_session
from uqflow.monitor import Monitor


class LocalBackend(Backend):
    """The worker's threads only wait: the work is done in their runner processes.

    Where the study states ``workers``, so many runs go at a time whatever their cores, and each counts as one core.
    """

    def __init__(self, execution: Execution, monitor: Monitor, session: str) -> None:
        super().__init__(execution, monitor, session)
        # Dask takes no host for in-process addresses, and would name them after its route to a public address.
        inproc.global_manager._ip = inproc.global_manager._ip or "127.0.0.1"
        self._space = tempfile.TemporaryDirectory(prefix="uqflow-", ignore_cleanup_errors=True)
        threads = execution.workers or usable_cores()
        place = {"protocol": "inproc"}
        worker = place | {"nthreads": threads, "memory_limit": 0, "local_directory": self._space.name}
        # A driver busy with a metamodel holds the GIL, and its worker then misses heartbeats.
        self._own = OwnCluster(place | {"worker_ttl": "3650 days"}, execution.dashboard, worker)
        self.client = self._own.client
        self.cores = dict(self.client.nthreads())
        ((self._worker, self._threads),) = self.cores.items()

    def tend(self, waiting: Mapping[Resources, int]) -> None:
        pass

    def reserve(self, resources: Resources) -> Slot | None:
        if self.taken[self._worker] + self._share(resources) > self._threads:
            return None
        return self._slot(resources)

    def queue_ahead(self, resources: Resources) -> Slot | None:
        """Dask holds such a batch back only if the others take all its threads."""
        return self._slot(resources) if self.most_runs(resources) == self._threads else None

    def fills_cores(self, resources: Resources) -> bool:
        return self.most_runs(resources) == usable_cores() and resources.execution.cores_per_run == 1

    def _share(self, resources: Resources) -> int:
        """A run that asks for more cores than there are has them all."""
        return 1 if self.execution.workers else min(resources.execution.cores_per_run, self._threads)

    def _slot(self, resources: Resources) -> Slot:
        return self.hold(Slot(self._worker, {self._worker: self._share(resources)}))

    def close(self) -> None:
        end_session(self.session)
        self._own.close()
        self._space.cleanup()
