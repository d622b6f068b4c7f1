"""What the dispatcher asks of a backend."""

from __future__ import annotations

import math
import os
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from uqflow.errors import StepError
from uqflow.execution.options import Execution
from uqflow.execution.worker.task import Answer, run_batch
from uqflow.ledger.journal import Journal
from uqflow.monitor import Monitor
from uqflow.wording import duration

_FIRST_NOTICE = 10.0
_RAREST_NOTICE = 900.0
"""Seconds without a worker before the user is first told, and at most between two such notices."""


class NeedsNewJob(StepError):
    """The job that the driver is in can make no more runs. The study is interrupted, and nothing in it has failed."""

    def __init__(self, why: str, details: str = "") -> None:
        text = f"{why}. Finished runs are kept: run the study again in a new job, as `uqflow submit --resubmit N` does"
        super().__init__(f"{text}\n{details}".strip())


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True, eq=False)
class Resources:
    """What each run of a model needs. Models that need the same share one of these, and so share their workers."""

    execution: Execution
    """The model's own. Where the workers come from, and how they connect, is the study's to say."""
    timeout: float | None
    study_dir: str


@dataclass(frozen=True, eq=False)
class Slot:
    """The room that is set aside for one batch."""

    worker: str
    """Where its task runs."""
    cores: Mapping[str, int]
    """How many it holds, by worker; in an allocation, by node."""
    hosts: tuple[str, ...] = ()
    """In an allocation, its nodes. The worker is on the first."""
    overlap: bool = False
    """As in ``Batch``."""


class Backend:
    """A set of Dask workers, and the account of their cores."""

    client: Any
    has_workers_for_each_model = False
    """A worker serves only one kind of ``Resources``, so a run that waits for room need not hold up other kinds."""

    def __init__(self, execution: Execution, monitor: Monitor, session: str) -> None:
        self.execution, self.monitor, self.session = execution, monitor, session
        self.cores: dict[str, int] = {}
        """Of each live worker. A subclass keeps it current."""
        self.taken: Counter[str] = Counter()
        """The cores that slots hold, by worker."""
        self._alone_since: float | None = None
        self._next_notice = 0.0

    def most_runs(self, resources: Resources) -> int:
        """Of one model at a time."""
        return resources.execution.workers or max(1, usable_cores() // resources.execution.cores_per_run)

    def tend(self, waiting: Mapping[Resources, int]) -> None:
        """Fit the workers to the work: the batches that have slots, and so many more that could start now."""
        raise NotImplementedError

    def reserve(self, resources: Resources) -> Slot | None:
        """Room for one batch, if there is any now."""
        needed = resources.execution.cores_per_run
        free = {worker: self.cores[worker] - self.taken[worker] for worker in self.workers_for(resources)}
        fitting = [worker for worker, cores in free.items() if cores >= needed]
        if not fitting:
            return None
        worker = min(fitting, key=free.__getitem__)  # the tightest fit leaves whole workers for larger runs
        return self.hold(Slot(worker, {worker: needed}))

    def workers_for(self, resources: Resources) -> list[str]:
        """Those that may be given such a batch."""
        return list(self.cores)

    def hold(self, slot: Slot) -> Slot:
        self.taken.update(slot.cores)
        return slot

    def release(self, slot: Slot) -> None:
        self.taken.subtract(slot.cores)

    def queue_ahead(self, resources: Resources) -> Slot | None:
        """A place for a batch that starts when any slot is next free; None unless all slots take from one queue."""
        return None

    def fills_cores(self, resources: Resources) -> bool:
        """Whether there is a slot for each core of this machine."""
        return False

    def is_lost(self, slot: Slot) -> bool:
        return slot.worker not in self.cores

    def has_lost_a_node(self, slot: Slot) -> bool:
        """Whether a run that spans nodes can no longer finish, though its worker lives."""
        return False

    def suspect(self, slot: Slot) -> None:
        """The site has failed under a run in this slot, so its nodes should get no other until they prove sound."""
        self.retire(slot.worker)

    def time_left(self) -> float:
        """The seconds until the driver and all its workers are ended."""
        return math.inf

    def is_new(self, worker: str) -> bool:
        """Whether the worker has just started, so that no other would have more walltime."""
        return False

    def retire(self, worker: str) -> None:
        """The worker has too little walltime left for another run."""

    def refusal(self, resources: Resources) -> str | None:
        """Why no worker for such runs will come, once that is known."""
        return None

    def has_explained(self, worker: str, seconds: float) -> bool:
        """Whether ``fault_of_site`` can yet be trusted, for a run that was lost on this worker so long ago."""
        return True

    def fault_of_site(self, worker: str) -> str | None:
        """The site's words, if it took the worker away for a reason of its own, such as preemption."""
        return None

    def close(self) -> None:
        raise NotImplementedError

    def submit(self, slot: Slot, journal: Journal, config_file: str) -> Any:
        arguments = (journal.results, journal.name, self.session, config_file)
        return self.client.submit(run_batch, *arguments, key=f"uqflow-{journal.name}", workers=[slot.worker])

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
            self._alone_since, self._next_notice = now, _FIRST_NOTICE
        elif (waited := now - self._alone_since) > (self.execution.start_timeout or limit):
            raise StepError(f"no worker came in {duration(waited)}: {why}. To wait longer, set execution.start_timeout")
        elif waited > self._next_notice:
            self._next_notice = waited + min(2 * waited, _RAREST_NOTICE)
            self.monitor.notice(f"No worker for {duration(waited)}: {why}")
