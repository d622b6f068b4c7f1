"""Keeping the workers busy until every wanted run has ended."""

from __future__ import annotations

import math
import os
import queue
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from uqflow.coupling.run_config import Job
from uqflow.errors import StepError
from uqflow.execution.backends.base import Backend
from uqflow.execution.pending import Flight, Flights
from uqflow.execution.worker.runner import BATCH_SECONDS
from uqflow.files import write_text
from uqflow.ledger.journal import FOLDER, Events, Journal, Ticket
from uqflow.ledger.ledger import Record
from uqflow.ledger.outcome import Outcome

MAX_LOSSES = 4
"""A point whose worker dies under it this many times is a failed run."""
_MAX_BATCH = 2000


@dataclass(slots=True)
class Point:
    key: str
    row: int
    number: int = 0
    losses: int = 0


class Order(Protocol):
    """The model's side of a call."""

    def inputs(self, rows: Sequence[int]) -> list[str]:
        """The inputs of these points, as JSON."""

    def accept(self, record: Record, adopted: bool) -> bool:
        """Take a finished run; False if it has to be run again."""

    def review(self, running: int) -> str | None:
        """Called often. A reason to start no more runs, if there is one; it raises to stop at once."""


class Dispatcher:
    """Each slot of a worker gets one batch at a time, so nothing queues behind a long run inside Dask.

    Batches are sized to last a fraction of a second, which for any slow solver is a single run. A runner whose run
    turns out long hands the rest of its batch back.
    """

    def __init__(self, job: Job, model: str, flights: Flights, backend: Callable[[str], Backend]) -> None:
        self.job, self.model, self.flights = job, model, flights
        self.results = str(flights.results)
        self.session = os.urandom(6).hex()
        self._start_backend = backend
        self._backend: Backend | None = None
        self._answers: queue.SimpleQueue[Flight] = queue.SimpleQueue()
        self._queue: deque[Point] = deque()
        self._wanted: dict[str, Point] = {}
        self._number = flights.next_number()
        self._batches = self._successes = 0
        self._typical: float | None = None
        self._longest = flights.ledger.longest_run(model)
        self._trouble: str | None = None

    def run(self, points: Sequence[Point], order: Order) -> None:
        self._wanted = {point.key: point for point in points}
        flying = {run[0] for flight in self.flights.open for run in flight.outstanding()}
        self._queue = deque(point for point in points if point.key not in flying)
        self._order = order
        try:
            while self._wanted:
                awaited = self._awaited()
                self._trouble = self._trouble or order.review(
                    min(len(awaited), self._backend.workers) if self._backend else len(awaited)
                )
                if self._trouble and not any(flight.outstanding() for flight in awaited):
                    raise StepError(self._trouble)
                idle = self._feed(awaited)
                self.flights.save_if_due()
                self._listen(idle)
        except BaseException:
            self._halt()
            raise
        self.flights.save()

    def close(self) -> None:
        try:
            if self._backend:
                self._backend.close()
            for flight in list(self.flights.open):
                flight.worker = None
                flight.poll()
                self.flights.collect(flight)
            self.flights.save()
        finally:
            in_use = {flight.ticket.job for flight in self.flights.open}
            for path in (self.flights.results / FOLDER).glob("*.job"):
                if path.name not in in_use:
                    path.unlink()

    @property
    def _short(self) -> bool:
        return self._typical is not None and self._typical < 0.01

    def _awaited(self) -> list[Flight]:
        def matters(flight: Flight) -> bool:
            return not flight.inherited or any(run[0] in self._wanted for run in flight.outstanding())

        return [flight for flight in self.flights.open if matters(flight)]

    def _feed(self, awaited: list[Flight]) -> bool:
        """Give batches to free slots, and say whether any is left idle."""
        if self._backend is None:
            if not self._queue or self._trouble:
                return False
            write_text(self.flights.results / FOLDER / f"{self.session}.job", self.job.to_json(), durable=False)
            self._backend = self._start_backend(self.session)
        backend = self._backend
        busy = Counter(flight.worker for flight in awaited if flight.worker)
        ahead = backend.workers * (backend.shares_queue and self._short and len(self._queue) > 500)
        room = backend.workers + ahead - len(awaited)
        slots = backend.tend(busy, 0 if self._trouble else min(len(self._queue), max(room, 0)))
        for flight in awaited:
            if flight.worker and flight.worker not in slots:
                self._disown(flight)
        free = [worker for worker, count in slots.items() for _ in range(count + ahead - busy[worker])][: max(room, 0)]
        while free and self._queue and not self._trouble and self._launch(free[-1], backend):
            free.pop()
        return bool(free)

    def _launch(self, worker: str, backend: Backend) -> bool:
        if not (points := self._next_batch(backend.workers)):
            return False
        for point in points:
            if not point.number:
                point.number, self._number = self._number, self._number + 1
        inputs = self._order.inputs([point.row for point in points])
        ticket = Ticket(
            f"{self.session}.job",
            self.model,
            [[point.key, point.number, text] for point, text in zip(points, inputs, strict=True)],
            patience=max(0.1, 3 * (self._typical or 0)),
            pin=backend.fills_cores and self._short and len(points) > 20,
            needs=0.0 if backend.is_new(worker) else self._needs(),
        )
        self._batches += 1
        flight = Flight(Journal(self.results, f"{self.session}-{self._batches}"), ticket, worker)
        self.flights.open.append(flight)
        flight.journal.issue(ticket)
        flight.future = backend.submit(worker, flight.journal)
        flight.future.add_done_callback(lambda _: self._answers.put(flight))
        return True

    def _next_batch(self, workers: int) -> list[Point]:
        """A point that was lost goes alone; and of those lost twice only one runs at a time, to find the culprit."""
        fitting = int(0.7 * BATCH_SECONDS / self._typical) if self._typical else 1
        size = max(1, min(fitting, 4 * self._successes, _MAX_BATCH, math.ceil(len(self._queue) / workers)))
        if not self._queue[0].losses:
            batch: list[Point] = []
            while self._queue and len(batch) < size and not self._queue[0].losses:
                batch.append(self._queue.popleft())
            return batch
        flying = (self._wanted.get(run[0]) for flight in self.flights.open for run in flight.outstanding()[:1])
        suspect_flying = any(point and point.losses > 1 for point in flying)
        for index, point in enumerate(self._queue):
            if point.losses < 2 or not suspect_flying:
                del self._queue[index]
                return [point]
        return []

    def _needs(self) -> float:
        """How long the next run may take: half as much again as the longest so far, and at most the timeout."""
        guess = self.job.timeout if self._longest is None else min(1.5 * self._longest, self.job.timeout or math.inf)
        return (guess or 0.0) + 2

    def _listen(self, idle: bool) -> None:
        """Wait a moment for tasks to end, then look at the journals that may have news."""
        try:
            flight = self._answers.get(timeout=0.05 if idle else 0.2)
            while True:
                self._read_answer(flight)
                flight = self._answers.get_nowait()
        except queue.Empty:
            pass
        now = time.monotonic()
        for flight in list(self.flights.open):
            shared = len(flight.outstanding()) > 1
            if (flight.worker is None or shared) and now - flight.polled > (0.1 if idle or not shared else 2):
                flight.poll()
                self._digest(flight)

    def _read_answer(self, flight: Flight) -> None:
        worker = flight.worker
        if worker is None or self._backend is None:
            return
        answer = self._backend.answer(flight.future)
        self._disown(flight)
        if answer is None or answer["closed"] == "unclaimed":  # Dask lost the task, or ran it twice
            return
        flight.journal.withdraw()
        flight.events = Events.parse(answer.get("events", b""))
        flight.events.closed, flight.events.message = answer["closed"], answer.get("message", "")
        if answer["closed"] == "retired":
            self._backend.retire(worker)
        if done := len(flight.events.outcomes):
            each = max(sum(outcome.seconds for outcome in flight.events.outcomes) / done, 1e-4)
            self._typical = each if self._typical is None else max(each, (each + self._typical) / 2)
        self._digest(flight)

    def _disown(self, flight: Flight) -> None:
        """From here on the journal alone says what becomes of the batch."""
        flight.worker, flight.grew = None, time.monotonic()
        flight.future.release()
        flight.future = None

    def _digest(self, flight: Flight) -> None:
        for record in self.flights.collect(flight):
            if record.outcome.completed and flight.ticket.model == self.model:
                self._successes += record.outcome.status == "ok"
                self._longest = max(self._longest or 0, record.outcome.seconds)
            self._deliver(record, flight.inherited)
        events = flight.events
        if events.last is not None and events.last + 1 < flight.kept:
            self._requeue(flight.ticket.runs[events.last + 1 : flight.kept], started=False)
            flight.kept = events.last + 1
        if not events.closed or flight.worker:
            return
        left = flight.outstanding()
        if events.closed == "fatal" and not flight.inherited:
            self._trouble = self._trouble or events.message
        if events.closed == "lost" and left and not flight.inherited and events.runner:
            self._blame(left.pop(0))
        self._requeue(left, started=events.closed not in ("done", "retired"))

    def _deliver(self, record: Record, adopted: bool) -> None:
        if (point := self._wanted.get(record.key)) is None:
            return
        if self._order.accept(record, adopted):
            del self._wanted[record.key]
        else:
            point.number = 0
            self._queue.append(point)

    def _blame(self, run: list) -> None:
        key, number, inputs = run
        if (point := self._wanted.get(key)) is None:
            return
        point.losses += 1
        if point.losses < MAX_LOSSES:
            point.number = 0
            self._queue.append(point)
            return
        reason = f"its worker died {MAX_LOSSES} times while it ran; it may need more memory or walltime"
        record = Record(key, number, Outcome("failed", reason, completed=False))
        self.flights.keep(record, self.model, inputs)
        self._deliver(record, adopted=False)

    def _requeue(self, runs: list, started: bool) -> None:
        """A run that may have started gets a new number, so that it never shares a directory with its ghost."""
        points = [point for run in runs if (point := self._wanted.get(run[0]))]
        for point in points if started else ():
            point.number = 0
        self._queue.extendleft(reversed(points))

    def _halt(self) -> None:
        """Give up the runs in flight. Those that have ended stay in their journals until ``close`` records them."""
        for flight in self._awaited():
            if not flight.journal.withdraw():
                flight.journal.stop()
        self._trouble = self._trouble or "an earlier step stopped the runs"
