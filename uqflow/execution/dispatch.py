"""Keeping the workers busy until every wanted run has ended."""

from __future__ import annotations

import os
import queue
import time
from collections import Counter
from collections.abc import Callable, Collection

from uqflow.coupling.run_config import RunConfig
from uqflow.errors import StepError
from uqflow.execution.backends.base import Backend, NeedsNewJob, Resources, Slot
from uqflow.execution.losses import MAX_LOSSES, Loss, Losses, blame_site
from uqflow.execution.options import Execution
from uqflow.execution.pacing import Pace
from uqflow.execution.pending import PendingBatch, PendingBatches
from uqflow.execution.run_queue import Point, Request, RunQueue, ServedModel
from uqflow.execution.worker.runner import explain
from uqflow.files import write_text
from uqflow.ledger.journal import CONFIG_ENDING, FOLDER, Batch, BatchRun, Events, Journal
from uqflow.ledger.ledger import Entry, Record
from uqflow.ledger.outcome import Outcome
from uqflow.wording import duration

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


class Dispatcher:
    """Sends batches of runs to a backend's free slots, and takes in what comes back. One thread uses it.

    Each slot of a worker gets one batch at a time, so nothing queues behind a long run inside Dask, and an urgent
    request gets the next slot that is free. A runner whose run turns out long hands the rest of its batch back.
    """

    def __init__(self, batches: PendingBatches, start_backend: Callable[[str], Backend]) -> None:
        """``start_backend`` is given the session's name once there is a run to start."""
        self.batches = batches
        self.session = os.urandom(6).hex()
        """Tells this dispatcher's files and runners from those of any other."""
        self._start_backend = start_backend
        self._backend: Backend | None = None
        self._models: dict[str, ServedModel] = {}
        """By the name of their configuration's file."""
        self._config_written: set[str] = set()
        self._queue = RunQueue()
        self._losses = Losses()
        self._answered: queue.SimpleQueue[PendingBatch | None] = queue.SimpleQueue()
        """The batches whose tasks have ended. Dask's threads fill it, and None only ends the wait."""
        self._next_number = batches.next_number()
        self._issued = 0
        self._broken: str | None = None
        """Why no run of any model can start: the backend or the disk has failed."""

    def serve(self, fingerprint: str, config: RunConfig, execution: Execution) -> ServedModel:
        """Take on a model, whose runs have the resources that its own ``execution`` states."""
        resources = Resources(execution, config.timeout, config.study_dir)
        for model in self._models.values():
            if (model.resources.execution, model.resources.timeout) == (execution, config.timeout):
                resources = model.resources
                if (model.fingerprint, model.config) == (fingerprint, config):
                    return model
        config_file = f"{self.session}-{len(self._models)}{CONFIG_ENDING}"
        pace = Pace(config.timeout, self.batches.ledger.longest_run(fingerprint))
        self._models[config_file] = ServedModel(fingerprint, config, config_file, resources, pace)
        return self._models[config_file]

    def add(self, request: Request) -> None:
        if self._broken:
            raise StepError(self._broken)
        self._queue.add(request, {run.key for pending in self.batches.open for run in pending.outstanding()})

    def wake(self) -> None:
        """End the wait of the present turn, or of the next. Any thread may call this."""
        self._answered.put(None)

    def turn(self) -> None:
        """Start what can start, wait a moment for news, act on it, and end the requests that are complete."""
        if self._broken:
            self._answered.get()
            return
        try:
            self.batches.ledger.check_lock()
            if not self._review():
                return
            has_idle_slot = self._feed()
            self.batches.save_if_due()
            self._read_answers(_WAIT_WHEN_IDLE if has_idle_slot else _WAIT_WHEN_BUSY)
            self.batches.ledger.check_lock()  # a driver is most likely suspended in that wait
            self._poll_journals(has_idle_slot)
            self._settle_losses()
            self._end_complete_requests()
        except NeedsNewJob:  # no step's failure: it ends the whole study, as Ctrl-C does
            raise
        except (StepError, OSError) as error:
            self._broken = explain(error, self.batches.results) if isinstance(error, OSError) else str(error)
            self.halt(StepError(self._broken))

    def halt(self, error: BaseException, models: Collection[ServedModel] | None = None) -> None:
        """End the requests of these models, or of all, with ``error``, and give up their runs under way.

        Runs that have ended stay in their journals until they are recorded, by ``close`` at the latest.
        """
        models = self._models.values() if models is None else models
        batches = [pending for model in models for pending in self._awaited(model)]
        requests = [request for request in self._queue.requests if request.model in models]
        self._queue.drop(requests)
        for model in models:
            model.stop_reason = model.stop_reason or str(error)
        for request in requests:
            request.ended.set_exception(error)
        for pending in batches:
            if not pending.journal.withdraw():
                pending.journal.stop()

    def close(self) -> None:
        """Release the workers, and record every run that has ended."""
        try:
            if self._backend:
                self._backend.close()
            self.batches.ledger.check_lock()
            for pending in list(self.batches.open):
                pending.slot = None
                pending.poll()
                self.batches.collect(pending)
            self.batches.save()
        finally:
            self.batches.ledger.check_lock()
            in_use = {pending.batch.config_file for pending in self.batches.open}
            for path in (self.batches.results / FOLDER).glob(f"*{CONFIG_ENDING}"):
                if path.name not in in_use:
                    path.unlink()

    def _awaited(self, model: ServedModel) -> list[PendingBatch]:
        """The model's open batches, and those of an earlier driver that hold a wanted run of it."""

        def is_awaited(pending: PendingBatch) -> bool:
            if not pending.inherited:
                return pending.batch.config_file == model.config_file
            is_wanted = any(run.key in self._queue.points for run in pending.outstanding())
            return is_wanted and pending.batch.model == model.fingerprint

        return list(filter(is_awaited, self.batches.open))

    def _review(self) -> bool:
        """Tell each caller how its runs stand. False if that has ended a model's requests, which is news to act on."""
        for model in self._wanted_models():
            in_progress = [run.key for pending in self._awaited(model) for run in pending.outstanding()[:1]]
            most = self._backend.most_runs(model.resources) if self._backend else len(in_progress)
            try:
                for request in self._queue.requests:
                    if request.model is model:
                        running = min(most, sum(key in request.missing for key in in_progress))
                        model.stop_reason = model.stop_reason or request.caller.review(running)
                if model.stop_reason and not in_progress:
                    raise StepError(model.stop_reason)
            except StepError as error:
                self.halt(error, [model])
                return False
        return True

    def _wanted_models(self) -> list[ServedModel]:
        return list(dict.fromkeys(request.model for request in self._queue.requests))

    def _end_complete_requests(self) -> None:
        complete = [request for request in self._queue.requests if not request.missing]
        if complete:
            self.batches.save()
            self._queue.drop(complete)
        for request in complete:
            request.ended.set_result(None)

    # Out to the workers

    def _feed(self) -> bool:
        """Give batches to free slots, for the most urgent request first; and say whether room may be left."""
        requests = [request for request in self._queue.requests if request.queue and not request.model.stop_reason]
        if self._backend is None:
            if not requests:
                return False
            self._backend = self._start_backend(self.session)
        backend = self._backend
        requests = self._with_time_to_run(requests, backend.time_left())
        room = {
            model: backend.most_runs(model.resources) - len(self._awaited(model)) for model in self._wanted_models()
        }
        self._tend(backend, requests, room)
        for request in requests:
            model = request.model
            while request.queue and room[model] > 0 and (slot := backend.reserve(model.resources)):
                if not self._submit(request, slot, backend):
                    break
                room[model] -= 1
            else:
                lacks_cores = request.queue and room[model] > 0
                if lacks_cores and not backend.has_workers_for_each_model:
                    return False  # the cores that come free are for this one, which smaller runs would starve
        if len(room) == 1 and requests:
            self._feed_ahead(requests[0], room[requests[0].model], backend)
        return any(left > 0 for left in room.values())

    def _with_time_to_run(self, requests: list[Request], seconds_left: float) -> list[Request]:
        fitting = [request for request in requests if request.model.pace.fits(seconds_left)]
        if requests and not fitting and not self.batches.open:
            longest = min(request.model.pace.longest or 0.0 for request in requests)
            left = duration(max(0.0, seconds_left))
            raise NeedsNewJob(f"the job has {left} left, too little for a run, which has taken {duration(longest)}")
        return fitting

    def _tend(self, backend: Backend, requests: list[Request], room: dict[ServedModel, int]) -> None:
        """Tell the backend how much work there is, and find the batches whose workers have gone."""
        waiting: Counter[Resources] = Counter()
        for model, left in room.items():
            queued = sum(len(request.queue) for request in requests if request.model is model)
            waiting[model.resources] += max(0, min(queued, left))
        backend.tend(+waiting)  # without the zeros
        for request in requests:
            request.model.stop_reason = request.model.stop_reason or backend.refusal(request.model.resources)
        for pending in self.batches.open:
            if pending.slot and backend.is_lost(pending.slot):
                self._drop_task(pending, backend)
            elif pending.slot and backend.has_lost_a_node(pending.slot):
                pending.journal.stop()  # its other ranks might wait for ever

    def _feed_ahead(self, request: Request, room: int, backend: Backend) -> None:
        """Queue a second batch for each slot. ``room`` is below zero by as many as are queued so already."""
        model = request.model
        for _ in range(backend.most_runs(model.resources) + min(room, 0)):
            if not (model.pace.runs_are_short and len(request.queue) > LONG_QUEUE):
                return
            if not (slot := backend.queue_ahead(model.resources)) or not self._submit(request, slot, backend):
                return

    def _submit(self, request: Request, slot: Slot, backend: Backend) -> bool:
        """Send the request's next batch to the slot; False if its points must wait."""
        model = request.model
        size = model.pace.batch_size(len(request.queue), backend.most_runs(model.resources))
        suspect_is_running = request.queue[0].losses > 0 and self._suspect_is_running()
        if not (points := self._queue.take(request, size, suspect_is_running)):
            backend.release(slot)
            return False
        if model.config_file not in self._config_written:
            write_text(self.batches.results / FOLDER / model.config_file, model.config.to_json(), durable=False)
            self._config_written.add(model.config_file)
        batch = Batch(
            model.config_file,
            model.fingerprint,
            self._numbered(request, points),
            patience=model.pace.patience(),
            pin=backend.fills_cores(model.resources) and model.pace.runs_are_short and len(points) > PIN_ABOVE,
            needs=0.0 if backend.is_new(slot.worker) else model.pace.walltime_needed(),
            hosts=slot.hosts,
            overlap=slot.overlap,
        )
        self._issued += 1
        journal = Journal(str(self.batches.results), f"{self.session}-{self._issued}")
        pending = PendingBatch(journal, batch, slot)
        self.batches.open.append(pending)
        self.batches.ledger.check_lock()  # another driver would be giving out the same run numbers
        journal.issue(batch)
        pending.future = backend.submit(slot, journal, model.config_file)
        pending.future.add_done_callback(lambda _: self._answered.put(pending))
        return True

    def _suspect_is_running(self) -> bool:
        in_progress = (run.key for pending in self.batches.open for run in pending.outstanding()[:1])
        return any(key in self._queue.points and self._queue.points[key].is_suspect for key in in_progress)

    def _numbered(self, request: Request, points: list[Point]) -> list[BatchRun]:
        runs = []
        texts = request.caller.inputs([request.missing[point.key] for point in points])
        for point, inputs in zip(points, texts, strict=True):
            if point.number is None:
                point.number = self._next_number
                self._next_number += 1
            runs.append(BatchRun(point.key, point.number, inputs))
        return runs

    # And back

    def _read_answers(self, seconds: float) -> None:
        """Wait at most so long for a task to end, then take in all those that have."""
        try:
            pending = self._answered.get(timeout=seconds)
            while True:
                if pending:
                    self._read_answer(pending)
                pending = self._answered.get_nowait()
        except queue.Empty:
            pass

    def _read_answer(self, pending: PendingBatch) -> None:
        slot = pending.slot
        if slot is None or self._backend is None:
            return
        answer = self._backend.answer(pending.future)
        self._drop_task(pending, self._backend)
        if answer is None or answer.closed == "unclaimed":  # Dask lost the task, or ran it twice: the journal tells
            return
        pending.journal.withdraw()  # it is still unclaimed if no runner could start
        pending.events = Events.parse(answer.events)
        pending.events.closed = answer.closed
        pending.events.message = answer.message
        if answer.closed == "retired":
            self._backend.retire(slot.worker)
        if answer.closed == "site":
            self._backend.monitor.notice(f"A run is queued again, since the site failed under it: {answer.message}")
            self._backend.suspect(slot)
        self._models[pending.batch.config_file].pace.note_batch(pending.events.outcomes)
        self._take_in(pending)

    def _poll_journals(self, has_idle_slot: bool) -> None:
        """Read the journals that may have news which no answer will bring in time.

        Those are the batches that have no task any more, and those of several runs, whose runner may hand some back.
        The latter is urgent only while a slot is idle.
        """
        now = time.monotonic()
        for pending in list(self.batches.open):
            has_several = len(pending.outstanding()) > 1
            if pending.slot is not None and not has_several:
                continue
            interval = _POLL_SELDOM if has_several and not has_idle_slot else _POLL_OFTEN
            if now - pending.polled_at > interval:
                pending.poll()
                self._take_in(pending)

    def _drop_task(self, pending: PendingBatch, backend: Backend) -> None:
        """From here on the journal alone says what becomes of the batch."""
        assert pending.slot
        backend.release(pending.slot)
        pending.worker = pending.slot.worker
        pending.slot = None
        pending.grew_at = time.monotonic()
        pending.future.release()
        pending.future = None

    def _take_in(self, pending: PendingBatch) -> None:
        """Act on a batch's events: deliver the runs that have ended, and queue again those that never will."""
        paces = [model.pace for model in self._models.values() if model.fingerprint == pending.batch.model]
        for record in self.batches.collect(pending):
            for pace in paces:
                pace.note_run(record.outcome)
            self._deliver(record, adopted=pending.inherited)
        events = pending.events
        if events.last is not None and events.last + 1 < pending.kept:
            self._requeue(pending.batch.runs[events.last + 1 : pending.kept], may_have_started=False)
            pending.kept = events.last + 1
        if not events.closed or pending.slot:
            return
        left = pending.outstanding()
        if events.closed == "fatal" and not pending.inherited:
            model = self._models[pending.batch.config_file]
            model.stop_reason = model.stop_reason or events.message
        if events.closed == "lost" and left and events.runner and not pending.inherited:
            self._count_loss(left.pop(0), pending)
        if events.closed == "site" and not pending.inherited and (point := self._queue.points.get(left[0].key)):
            blame_site(Loss(point, left[0], self._models[pending.batch.config_file], pending.worker), events.message)
        self._requeue(left, may_have_started=events.closed not in ("done", "retired"))

    def _deliver(self, record: Record, adopted: bool) -> None:
        if (point := self._queue.points.get(record.key)) is None:
            return
        for request in self._queue.wanting(record.key):
            if not request.caller.accept(record, adopted):
                point.number = None
                self._queue.put_last(point)
                return
            del request.missing[record.key]
        del self._queue.points[record.key]

    def _count_loss(self, run: BatchRun, pending: PendingBatch) -> None:
        """Queue again the run that was in progress when its worker died, unless that loss may have been its last."""
        if (point := self._queue.points.get(run.key)) is None:
            return
        point.number = None
        if self._losses.add(Loss(point, run, self._models[pending.batch.config_file], pending.worker)):
            self._queue.put_last(point)

    def _settle_losses(self) -> None:
        """Fail the points that have used up their losses, and queue again those that the site's faults excuse."""
        for loss in self._losses.settle(self._backend) if self._backend else []:
            point, run = loss.point, loss.run
            if self._queue.points.get(run.key) is not point:  # it is no longer wanted
                continue
            if point.losses < MAX_LOSSES:
                self._queue.put_last(point)
                continue
            reason = f"its worker died {MAX_LOSSES} times while it ran; it may need more memory or walltime"
            record = Record(run.key, run.number, Outcome("failed", reason, completed=False))
            self.batches.keep(Entry(record, loss.model.fingerprint, run.inputs))
            self._deliver(record, adopted=False)

    def _requeue(self, runs: list[BatchRun], may_have_started: bool) -> None:
        """Put runs back at the head of the queue.

        One that may have started gets a new number: its solver may still be writing in the old number's directory.
        """
        points = [self._queue.points[run.key] for run in runs if run.key in self._queue.points]
        if may_have_started:
            for point in points:
                point.number = None
        self._queue.put_first(points)
