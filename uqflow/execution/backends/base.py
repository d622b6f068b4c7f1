"""What the dispatcher asks of a backend."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from typing import Any

from uqflow.errors import StepError
from uqflow.execution.options import Execution
from uqflow.execution.worker.task import Answer, run_batch
from uqflow.ledger.journal import Journal
from uqflow.monitor import Monitor
from uqflow.wording import duration


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Backend:
    """A set of Dask workers, each with slots that take one batch at a time."""

    client: Any
    shares_queue = False
    """All slots take from one queue, so a batch that waits there never waits while a slot is idle."""
    fills_cores = False
    """There is a slot for each core of this machine."""

    def __init__(self, execution: Execution, monitor: Monitor, session: str) -> None:
        self.execution, self.monitor, self.session = execution, monitor, session
        self.workers = execution.workers or max(1, usable_cores() // execution.cores_per_run)
        """The most runs at a time."""
        self._alone_since: float | None = None
        self._next_notice = 0.0

    def tend(self, busy: Mapping[str, int], waiting: int) -> dict[str, int]:
        """Fit the workers to the work, and return each live worker's number of slots.

        ``busy`` counts each worker's batches, and ``waiting`` more could start now.
        """
        raise NotImplementedError

    def is_new(self, worker: str) -> bool:
        """Whether the worker has just started, so that no other would have more walltime."""
        return False

    def retire(self, worker: str) -> None:
        """The worker has too little walltime left for another run."""

    def close(self) -> None:
        raise NotImplementedError

    def submit(self, worker: str, journal: Journal) -> Any:
        arguments = (journal.results, journal.name, self.session)
        return self.client.submit(run_batch, *arguments, key=f"uqflow-{journal.name}", workers=[worker])

    def answer(self, future: Any) -> Answer | None:
        """What a task that has ended returned; None if Dask lost it."""
        from distributed import KilledWorker

        try:
            if future.status == "error" and not isinstance(error := future.exception(10), KilledWorker):
                message = f"a worker could not run uqflow ({error!r}); install the same uqflow on every worker"
                return Answer("fatal", message)
            return future.result(3) if future.status == "finished" else None
        except Exception:  # the worker died with the answer in hand; the journal has it too
            return None

    def wait_for_workers(self, alone: bool, why: str, limit: float) -> None:
        """While there is work and no worker, say so at growing intervals, and in the end give up."""
        now = time.monotonic()
        if not alone:
            self._alone_since = None
        elif self._alone_since is None:
            self._alone_since, self._next_notice = now, 10.0
        elif (waited := now - self._alone_since) > (self.execution.start_timeout or limit):
            raise StepError(f"no worker came in {duration(waited)}: {why}. To wait longer, set execution.start_timeout")
        elif waited > self._next_notice:
            self._next_notice = waited + min(2 * waited, 900)
            self.monitor.notice(f"No worker for {duration(waited)}: {why}")
