"""The model whose every point is a run: taken from the ledger if it is there, and launched if not."""

from __future__ import annotations

import json
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from uqflow.errors import StepError, listing
from uqflow.execution.assembly import StoredOutput, assemble, function_outputs, lacking_output
from uqflow.execution.launcher import Launcher
from uqflow.execution.run_queue import Request
from uqflow.execution.worker.runner import explain
from uqflow.ledger.fingerprint import run_key, with_seed
from uqflow.ledger.ledger import Record
from uqflow.models.model import Model, Runs
from uqflow.models.screening import warn_of_repeated_times
from uqflow.monitor import Progress
from uqflow.numerics.arrays import Array

_VALUES_AT_ONCE = 200_000
"""Points are written as JSON in slices of this many values, which bounds the memory that this takes."""
_VALUES_KEPT_AS_TEXT = 1_000_000
"""Up to this many values, a call keeps its points' JSON. A larger one writes it again for each batch."""
_CHECK_SECONDS = 0.2
"""The least time between two checks that the model's files are unchanged."""
_REST_PER_CHECK = 50
"""After a check, this many times its duration passes too, so a large staged folder takes 2% of the driver's time."""


class LaunchedModel(Model):
    """A ``Launcher`` as one step calls it."""

    keeps_runs = True

    def __init__(self, launcher: Launcher, step: str = "", rounds: int = 1) -> None:
        super().__init__(launcher.prepared.outputs, launcher.tally, fingerprint=launcher.fingerprint)
        self.launcher = launcher
        self.step = step
        self.rounds = rounds
        self.calls = 0
        self.repeats: Counter[str] = Counter()
        """For a stochastic solver: how often this step has asked for each point, in whichever batch."""

    def for_step(self, name: str, rounds: int) -> Model:
        model = LaunchedModel(self.launcher, name, rounds)
        model.stochastic = self.stochastic
        return model

    @property
    def priority(self) -> int:
        """The step with the most rounds is the critical path. One that forecast too few shows that as it goes."""
        return max(self.rounds, self.calls)

    def __call__(self, points: Array) -> Runs:
        return self._launch(points, None)

    def seeded(self, points: Array, seeds: Array) -> Runs:
        return self._launch(points, seeds)

    def _launch(self, points: Array, seeds: Array | None) -> Runs:
        launcher = self.launcher
        if launcher.stopped:
            raise StepError(launcher.stopped)
        self.calls += 1
        try:
            return _Call(self, points, seeds).complete()
        except (StepError, OSError) as error:
            launcher.stopped = explain(error, launcher.results) if isinstance(error, OSError) else str(error)
            raise StepError(launcher.stopped) from error

    def close(self) -> None:
        self.launcher.close()

    def provenance(self) -> dict[str, Any]:
        return self.launcher.provenance()


class _Call:
    """One call of the model, from its points to their ``Runs``. It is the dispatcher's ``Caller``."""

    def __init__(self, model: LaunchedModel, points: Array, seeds: Array | None) -> None:
        self.model = model
        self.launcher = model.launcher
        self.points = points
        self.texts: list[str] = []
        """Each point's inputs as JSON, unless there are too many to keep."""
        self.keys = self._keys()
        if self.launcher.prepared.options.stochastic:
            self.keys = self._random_keys(self.keys, seeds)
        self.rows: dict[str, int] = {}
        """The first row of each distinct key."""
        for row, key in enumerate(self.keys):
            self.rows.setdefault(key, row)
        self.records: dict[str, Record] = {}
        self.progress = Progress(len(self.rows), round=model.calls)
        self.began = time.monotonic()
        self.next_check = self.began + _CHECK_SECONDS
        self.unchanged_at = self.began
        """When the model's files were last seen unchanged."""
        self.unchecked: list[int] = []
        """The numbers of the runs that may have started since."""

    def inputs(self, rows: Sequence[int]) -> list[str]:
        if len(self.texts) == len(self.points):
            return [self.texts[row] for row in rows]
        return [json.dumps(row) for row in self.launcher.inputs.rows(self.points[list(rows)])]

    def _keys(self) -> list[str]:
        keys: list[str] = []
        step = max(1, _VALUES_AT_ONCE // max(1, self.points.shape[1]))
        for start in range(0, len(self.points), step):
            texts = self.inputs(range(start, min(start + step, len(self.points))))
            keys += [run_key(self.model.fingerprint, text) for text in texts]
            if self.points.size <= _VALUES_KEPT_AS_TEXT:
                self.texts += texts
        return keys

    def _random_keys(self, keys: list[str], seeds: Array | None) -> list[str]:
        """Each repeat of a point is a run of its own. A run's seed is read off the start of its key."""
        model = self.model
        random_keys = []
        for row, key in enumerate(keys):
            model.repeats[key] += 1
            own = run_key(key, f"{self.launcher.seed} {model.repeats[key]}")
            random_keys.append(own if seeds is None else with_seed(own, int(seeds[row])))
        return random_keys

    def complete(self) -> Runs:
        launcher, warnings = self.launcher, self.model.warnings
        executor = launcher.executor
        if request := executor.call(self._begin):
            try:
                executor.wait(request)
            finally:
                executor.call(self._void_runs_if_files_changed)
        executor.call(self._end)
        records = list(self.records.values())
        launcher.warn_of_stale_files(records, warnings)
        launcher.warn_of_readings(records, warnings)
        runs = self._assemble()
        warn_of_repeated_times(runs, warnings)
        return runs

    def _begin(self) -> Request | None:
        """Take what the ledger has, and ask for the rest. No run may end between the two, so they are one errand."""
        launcher = self.launcher
        dispatcher = launcher.executor.dispatcher
        dispatcher.batches.save()  # another step's latest runs
        launcher.first_asked.expect(self.rows)
        failed_before = self._reuse_recorded_runs()
        self.began = time.monotonic()
        missing = {key: row for key, row in self.rows.items() if key not in self.records}
        if not missing:
            return None
        launcher.stop_if_first_runs_failed()
        launcher.first_launched.expect(key for key in missing if key not in failed_before)
        request = Request(launcher.served, self, missing, self.model.priority)
        dispatcher.add(request)
        return request

    def _end(self) -> None:
        self.launcher.stop_if_first_runs_failed()
        self.progress.running = 0
        self.launcher.executor.monitor.progress(self.model.step, self.progress)

    def _reuse_recorded_runs(self) -> set[str]:
        """It gives the keys of the failures that are to be tried again."""
        launcher = self.launcher
        revised, retried = [], set()
        for record in launcher.ledger.find(list(self.rows)):
            before = (len(record.outcome.readings), record.outcome.reason)
            if not launcher.read_again(record):
                continue
            if launcher.worth_another_run(record):
                retried.add(record.key)
                continue
            self._take(record, reused=True)
            if before != (len(record.outcome.readings), record.outcome.reason):
                revised.append(record)
        if revised:
            launcher.ledger.update(revised)
        return retried

    def _void_runs_if_files_changed(self) -> None:
        """If the model's files have changed, forget the runs that may have seen that, and stop."""
        if problem := self._check_files():
            self.launcher.executor.dispatcher.batches.save()
            self.launcher.ledger.forget(self.unchecked)
            raise StepError(problem)

    def _take(self, record: Record, reused: bool) -> None:
        self.records[record.key] = record
        self.progress.done += 1
        self.progress.reused += int(reused)
        self.progress.failed += int(record.outcome.status != "ok")
        self.launcher.count(record, reused)

    def accept(self, record: Record, adopted: bool) -> bool:
        if adopted and not self.launcher.read_again(record):
            return False
        self._take(record, reused=adopted)
        self.launcher.first_launched.note(record)
        if time.monotonic() - record.outcome.seconds > self.unchanged_at:
            self.unchecked.append(record.number)
        return True

    def review(self, running: int) -> str | None:
        self.launcher.stop_if_first_runs_failed()
        now = time.monotonic()
        self.progress.running = running
        self.progress.elapsed = now - self.began
        self.launcher.executor.monitor.progress(self.model.step, self.progress)
        if reason := self.launcher.new_runs_fail():
            return reason
        if now < self.next_check:
            return None
        problem = self._check_files()
        self.next_check = now + _CHECK_SECONDS + _REST_PER_CHECK * (time.monotonic() - now)
        return problem

    def _check_files(self) -> str | None:
        """The reason to stop, if a file in the fingerprint has changed."""
        if changed := self.launcher.prepared.sources.changed():
            return f"{listing(changed)} changed while the study ran; the runs that started since are void. Run again"
        self.unchanged_at = time.monotonic()
        self.unchecked = []
        return None

    def _assemble(self) -> Runs:
        model = self.model
        records = [self.records[key] for key in self.keys]
        if model.outputs is None:
            outputs = function_outputs(records)
        else:
            outputs = [
                StoredOutput(r.name, r.key, model.outputs[r.name].series)
                for r in self.launcher.config.readers
                if r.name
            ]
        failures = np.full(len(records), None, dtype=object)
        for row, record in enumerate(records):
            if record.outcome.status != "ok":
                failures[row] = self.launcher.failure(record)
            elif model.outputs is None:
                failures[row] = lacking_output(record, outputs)
        return assemble(records, failures, outputs)
