"""Keeping the workers busy until every wanted run has ended."""

from __future__ import annotations

import os
import queue
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from uqflow.coupling.run_config import RunConfig
from uqflow.errors import StepError
from uqflow.execution.backends.base import Backend
from uqflow.execution.pacing import Pace
from uqflow.execution.pending import PendingBatch, PendingBatches
from uqflow.files import write_text
from uqflow.ledger.journal import CONFIG_ENDING, FOLDER, Batch, BatchRun, Events, Journal
from uqflow.ledger.ledger import Entry, Record
from uqflow.ledger.outcome import Outcome

MAX_LOSSES = 4
"""A point whose worker dies under it this many times is a failed run."""
SUSPECT_LOSSES = 2
"""One loss may be chance. After this many, the point itself is suspected of killing its worker."""
LONG_QUEUE = 500
"""With more short runs waiting than this, each slot gets its next batch in advance, and so never waits for the driver.
Nearer the end, that would leave some slots with two batches and others with none."""
PIN_ABOVE = 20
"""The runner of a batch of more short runs than this stays on one core. Pinning has a cost, which few do not repay."""

# Seconds between looks. Shorter ones refill an idle slot sooner; longer ones spare the driver and the shared disk.
_WAIT_WHEN_IDLE = 0.05
_WAIT_WHEN_BUSY = 0.2
_POLL_OFTEN = 0.1
_POLL_SELDOM = 2.0


@dataclass(slots=True)
class Point:
    """A point that is to be run."""

    key: str
    row: int
    """Its place among the caller's points."""
    number: int | None = None
    """Of its run, and of that run's directory. It gets the next free one when it is put in a batch."""
    losses: int = 0
    """How often a worker has died while running it."""

    @property
    def is_suspect(self) -> bool:
        return self.losses >= SUSPECT_LOSSES


class Caller(Protocol):
    """What the dispatcher needs from whoever asks it for runs."""

    def inputs(self, rows: Sequence[int]) -> list[str]:
        """The inputs of these points, as JSON."""

    def accept(self, record: Record, adopted: bool) -> bool:
        """Take a finished run, which is ``adopted`` if an earlier driver started it; False if it has to run again."""

    def review(self, running: int) -> str | None:
        """Called often. A reason to start no more runs, if there is one; it raises to stop at once."""


class Dispatcher:
    """Sends batches of one model's runs to a backend's free slots, and takes in what comes back.

    Each slot of a worker gets one batch at a time, so nothing queues behind a long run inside Dask. A runner whose run
    turns out long hands the rest of its batch back. At any moment a wanted point is either in the queue or in exactly
    one open batch, which is why none runs twice.
    """

    def __init__(
        self, config: RunConfig, model: str, batches: PendingBatches, start_backend: Callable[[str], Backend]
    ) -> None:
        """``model`` is the fingerprint. ``start_backend`` is given the session's name once there is a run to start."""
        self.config = config
        self.model = model
        self.batches = batches
        self.session = os.urandom(6).hex()
        """Tells this dispatcher's files and runners from those of any other."""
        self._config_file = self.session + CONFIG_ENDING
        self._start_backend = start_backend
        self._backend: Backend | None = None
        self._pace = Pace(config.timeout, batches.ledger.longest_run(model))
        self._answered: queue.SimpleQueue[PendingBatch] = queue.SimpleQueue()
        """The batches whose tasks have ended. Dask's threads fill it."""
        self._queue: deque[Point] = deque()
        self._wanted: dict[str, Point] = {}
        """By key, the points of the present call that have no run yet."""
        self._next_number = batches.next_number()
        self._issued = 0
        self._stop_reason: str | None = None
        """Once there is one, no more runs start."""

    def run(self, points: Sequence[Point], caller: Caller) -> None:
        """Return once ``caller`` has accepted a run of every point."""
        self._caller = caller
        self._wanted = {point.key: point for point in points}
        under_way = {run.key for pending in self.batches.open for run in pending.outstanding()}
        self._queue = deque(point for point in points if point.key not in under_way)
        try:
            while self._wanted:
                awaited = self._awaited()
                running = min(len(awaited), self._backend.workers) if self._backend else len(awaited)
                self._stop_reason = self._stop_reason or caller.review(running)
                if self._stop_reason and not any(pending.outstanding() for pending in awaited):
                    raise StepError(self._stop_reason)
                has_idle_slot = self._feed(awaited)
                self.batches.save_if_due()
                self._read_answers(_WAIT_WHEN_IDLE if has_idle_slot else _WAIT_WHEN_BUSY)
                self._poll_journals(has_idle_slot)
        except BaseException:
            self._halt()
            raise
        self.batches.save()

    def close(self) -> None:
        """Release the workers, and record every run that has ended."""
        try:
            if self._backend:
                self._backend.close()
            for pending in list(self.batches.open):
                pending.worker = None
                pending.poll()
                self.batches.collect(pending)
            self.batches.save()
        finally:
            in_use = {pending.batch.config_file for pending in self.batches.open}
            for path in (self.batches.results / FOLDER).glob(f"*{CONFIG_ENDING}"):
                if path.name not in in_use:
                    path.unlink()

    def _awaited(self) -> list[PendingBatch]:
        """This dispatcher's open batches, and those of an earlier driver that hold a wanted run."""
        return [
            pending
            for pending in self.batches.open
            if not pending.inherited or any(run.key in self._wanted for run in pending.outstanding())
        ]

    def _feed(self, awaited: list[PendingBatch]) -> bool:
        """Give batches to free slots, and say whether any is left idle."""
        if self._backend is None:
            if not self._queue or self._stop_reason:
                return False
            write_text(self.batches.results / FOLDER / self._config_file, self.config.to_json(), durable=False)
            self._backend = self._start_backend(self.session)
        free = self._free_slots(self._backend, awaited)
        while free and self._queue and not self._stop_reason:
            points = self._next_points(self._backend.workers)
            if not points:
                break
            self._submit(points, free.pop(), self._backend)
        return bool(free)

    def _free_slots(self, backend: Backend, awaited: list[PendingBatch]) -> list[str]:
        """Tell the backend how much work there is, and list each worker once for every batch that it can take."""
        sends_ahead = backend.shares_queue and self._pace.runs_are_short and len(self._queue) > LONG_QUEUE
        ahead = backend.workers if sends_ahead else 0
        room = max(0, backend.workers + ahead - len(awaited))
        waiting = 0 if self._stop_reason else min(len(self._queue), room)
        busy = Counter(pending.worker for pending in awaited if pending.worker)
        slots = backend.tend(busy, waiting)
        for pending in awaited:
            if pending.worker and pending.worker not in slots:  # its worker has gone
                self._drop_task(pending)
        free = [worker for worker, count in slots.items() for _ in range(count + ahead - busy[worker])]
        return free[:room]

    def _next_points(self, workers: int) -> list[Point]:
        """Take the next batch's points from the queue; none if those that are left must wait."""
        if self._queue[0].losses:
            return self._one_point_after_a_loss()
        size = self._pace.batch_size(len(self._queue), workers)
        points: list[Point] = []
        while self._queue and len(points) < size and not self._queue[0].losses:
            points.append(self._queue.popleft())
        return points

    def _one_point_after_a_loss(self) -> list[Point]:
        """A point that was lost goes alone, and only one suspect runs at a time.

        A worker that dies takes the runs of all its slots along. Keeping the suspects apart finds the culprit before
        its innocent neighbours reach ``MAX_LOSSES``.
        """
        in_progress = (self._wanted.get(run.key) for pending in self.batches.open for run in pending.outstanding()[:1])
        suspect_is_running = any(point and point.is_suspect for point in in_progress)
        for index, point in enumerate(self._queue):
            if not (point.is_suspect and suspect_is_running):
                del self._queue[index]
                return [point]
        return []

    def _submit(self, points: list[Point], worker: str, backend: Backend) -> None:
        runs = []
        for point, inputs in zip(points, self._caller.inputs([point.row for point in points]), strict=True):
            if point.number is None:
                point.number = self._next_number
                self._next_number += 1
            runs.append(BatchRun(point.key, point.number, inputs))
        batch = Batch(
            self._config_file,
            self.model,
            runs,
            patience=self._pace.patience(),
            pin=backend.fills_cores and self._pace.runs_are_short and len(runs) > PIN_ABOVE,
            needs=0.0 if backend.is_new(worker) else self._pace.walltime_needed(),
        )
        self._issued += 1
        journal = Journal(str(self.batches.results), f"{self.session}-{self._issued}")
        pending = PendingBatch(journal, batch, worker)
        self.batches.open.append(pending)
        journal.issue(batch)
        pending.future = backend.submit(worker, journal)
        pending.future.add_done_callback(lambda _: self._answered.put(pending))

    def _read_answers(self, seconds: float) -> None:
        """Wait at most so long for a task to end, then take in all those that have."""
        try:
            pending = self._answered.get(timeout=seconds)
            while True:
                self._read_answer(pending)
                pending = self._answered.get_nowait()
        except queue.Empty:
            pass

    def _read_answer(self, pending: PendingBatch) -> None:
        worker = pending.worker
        if worker is None or self._backend is None:
            return
        answer = self._backend.answer(pending.future)
        self._drop_task(pending)
        if answer is None or answer.closed == "unclaimed":  # Dask lost the task, or ran it twice: the journal tells
            return
        pending.journal.withdraw()  # it is still unclaimed if no runner could start
        pending.events = Events.parse(answer.events)
        pending.events.closed = answer.closed
        pending.events.message = answer.message
        if answer.closed == "retired":
            self._backend.retire(worker)
        self._pace.note_batch(pending.events.outcomes)
        self._take_in(pending)

    def _poll_journals(self, has_idle_slot: bool) -> None:
        """Read the journals that may have news which no answer will bring in time.

        Those are the batches that have no task any more, and those of several runs, whose runner may hand some back.
        The latter is urgent only while a slot is idle.
        """
        now = time.monotonic()
        for pending in list(self.batches.open):
            has_several = len(pending.outstanding()) > 1
            if pending.worker is not None and not has_several:
                continue
            interval = _POLL_SELDOM if has_several and not has_idle_slot else _POLL_OFTEN
            if now - pending.polled_at > interval:
                pending.poll()
                self._take_in(pending)

    def _drop_task(self, pending: PendingBatch) -> None:
        """From here on the journal alone says what becomes of the batch."""
        pending.worker = None
        pending.grew_at = time.monotonic()
        pending.future.release()
        pending.future = None

    def _take_in(self, pending: PendingBatch) -> None:
        """Act on a batch's events: deliver the runs that have ended, and queue again those that never will."""
        for record in self.batches.collect(pending):
            if pending.batch.model == self.model:
                self._pace.note_run(record.outcome)
            self._deliver(record, adopted=pending.inherited)
        events = pending.events
        if events.last is not None and events.last + 1 < pending.kept:
            self._requeue(pending.batch.runs[events.last + 1 : pending.kept], may_have_started=False)
            pending.kept = events.last + 1
        if not events.closed or pending.worker:
            return
        left = pending.outstanding()
        if events.closed == "fatal" and not pending.inherited:
            self._stop_reason = self._stop_reason or events.message
        if events.closed == "lost" and left and events.runner and not pending.inherited:
            self._count_loss(left.pop(0))
        self._requeue(left, may_have_started=events.closed not in ("done", "retired"))

    def _deliver(self, record: Record, adopted: bool) -> None:
        if (point := self._wanted.get(record.key)) is None:
            return
        if self._caller.accept(record, adopted):
            del self._wanted[record.key]
        else:
            point.number = None
            self._queue.append(point)

    def _count_loss(self, run: BatchRun) -> None:
        """Queue again the run that was in progress when its worker died; or, after ``MAX_LOSSES``, fail it."""
        if (point := self._wanted.get(run.key)) is None:
            return
        point.losses += 1
        if point.losses < MAX_LOSSES:
            point.number = None
            self._queue.append(point)
            return
        reason = f"its worker died {MAX_LOSSES} times while it ran; it may need more memory or walltime"
        record = Record(run.key, run.number, Outcome("failed", reason, completed=False))
        self.batches.keep(Entry(record, self.model, run.inputs))
        self._deliver(record, adopted=False)

    def _requeue(self, runs: list[BatchRun], may_have_started: bool) -> None:
        """Put runs back at the head of the queue.

        One that may have started gets a new number: its solver may still be writing in the old number's directory.
        """
        points = [self._wanted[run.key] for run in runs if run.key in self._wanted]
        if may_have_started:
            for point in points:
                point.number = None
        self._queue.extendleft(reversed(points))

    def _halt(self) -> None:
        """Give up the runs under way. Those that have ended stay in their journals until ``close`` records them."""
        for pending in self._awaited():
            if not pending.journal.withdraw():
                pending.journal.stop()
        self._stop_reason = self._stop_reason or "an earlier step stopped the runs"
