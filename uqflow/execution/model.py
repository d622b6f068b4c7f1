"""The model whose every point is a run: taken from the ledger if it is there, and launched if not."""

from __future__ import annotations

import json
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from uqflow.coupling.prepare import Prepared
from uqflow.coupling.readers.reading import log_tail
from uqflow.coupling.readings import read_missing
from uqflow.errors import StepError, listing
from uqflow.execution.backends import start_backend
from uqflow.execution.dispatch import Dispatcher, Point
from uqflow.execution.pending import Flights
from uqflow.execution.options import Execution
from uqflow.execution.worker.runner import explain
from uqflow.inputs.joint import Inputs
from uqflow.ledger.fingerprint import Sources, digest, run_key, with_seed
from uqflow.ledger.ledger import Ledger, Record
from uqflow.ledger.outcome import Outcome, run_directory
from uqflow.models.model import Failure, Model, Runs, reason_group
from uqflow.models.screening import warn_of_repeated_times
from uqflow.models.series import Series
from uqflow.monitor import Monitor, Progress
from uqflow.numerics.arrays import Array


class LaunchedModel(Model):
    def __init__(
        self,
        prepared: Prepared,
        execution: Execution,
        inputs: Inputs,
        ledger: Ledger,
        monitor: Monitor,
        *,
        seed: int = 0,
        retry_failed: bool = False,
    ) -> None:
        super().__init__(prepared.outputs, fingerprint=prepared.fingerprint)
        self.prepared, self.job, self.inputs = prepared, prepared.job, inputs
        self.ledger, self.monitor, self.seed, self.retry_failed = ledger, monitor, seed, retry_failed
        self.results = ledger.path.parent
        flights = Flights(self.results, ledger)
        flights.adopt()
        backend = partial(start_backend, execution, self.job, self.results, monitor)
        self.dispatcher = Dispatcher(self.job, self.fingerprint, flights, backend)
        # If the solver has never ended well, its failures say more about the set-up than about their points.
        self.never_completed = ledger.longest_run(self.fingerprint) is None
        self.seen: set[str] = set()
        self.repeats: Counter[str] = Counter()
        """For a stochastic solver: how often this step has asked for each point, in whichever batch."""
        self.opening: dict[str, Record | None] = {}
        """The first runs of this invocation, for as long as none has succeeded."""
        self.succeeded = False
        self.stopped: str | None = None
        self.seconds = 0.0
        self._watch(execution)

    def _watch(self, execution: Execution) -> None:
        """Warn if something outside the fingerprint has changed since this model first ran."""
        self.named = Sources(self.prepared.named)
        now = self.named.digests | {"execution.prologue": digest(execution.prologue)}
        before = None if self.never_completed else self.ledger.watched(self.fingerprint)
        self.watched = now if before is None else before
        self.ledger.use_model(self.fingerprint, self.watched)
        self.stale = [label for label, old in self.watched.items() if now.get(label) != old]

    def begin_step(self) -> None:
        self.repeats.clear()

    def __call__(self, points: Array) -> Runs:
        return self._launch(points, None)

    def seeded(self, points: Array, seeds: Array) -> Runs:
        return self._launch(points, seeds)

    def _launch(self, points: Array, seeds: Array | None) -> Runs:
        if self.stopped:
            raise StepError(self.stopped)
        try:
            return _Call(self, points, seeds).complete()
        except (StepError, OSError) as error:
            self.stopped = explain(error, self.results) if isinstance(error, OSError) else str(error)
            raise StepError(self.stopped) from error

    def close(self) -> None:
        self.dispatcher.close()
        if written := self.named.changed():  # by the solver: these are its logs, not its data
            self.ledger.use_model(self.fingerprint, {k: v for k, v in self.watched.items() if k not in written})

    def provenance(self) -> dict[str, Any]:
        return {
            "fingerprint": self.fingerprint,
            "files": self.prepared.sources.digests,
            "solver_seconds": self.seconds,
        }

    def read_again(self, record: Record) -> bool:
        """Apply new or corrected readers to a run's kept files, and judge it anew; False if it has to run again."""
        outcome = record.outcome
        if not outcome.completed:
            return True
        if any(reader.key not in outcome.readings for reader in self.job.readers):
            if (more := read_missing(self._directory(record), self.job.readers, outcome.readings)) is None:
                return False
            outcome.readings |= more
        self.job.judge(outcome)
        if outcome.status == "ok":
            outcome.log = ""
        elif not outcome.log and self.job.commands:
            outcome.log = log_tail(self._directory(record))
        return True

    def _directory(self, record: Record) -> str:
        return str(self.results / run_directory(record.number))

    def warn_of_notes(self, records: Sequence[Record]) -> None:
        """One warning in a step for each output about whose readings there is a doubt."""
        for reader in self.job.readers:
            opening, note_key = f"{reader.name} may be wrong in ", reader.note_key
            noted = [r for r in records if note_key in r.outcome.readings and r.outcome.status == "ok"]
            if noted and not any(warning.startswith(opening) for warning in self.warnings):
                first = min(noted, key=lambda record: record.number)
                which = f"run {first.number} and others" if len(noted) > 1 else f"run {first.number}"
                self.warnings.append(f"{opening}{which}: {first.outcome.readings[note_key]}.")

    def worth_another_run(self, record: Record) -> bool:
        outcome = record.outcome
        if outcome.status == "ok" or record.key in self.seen:
            return False
        more_time = outcome.status == "timeout" and outcome.reason != f"timeout after {self.job.timeout or 0:g} s"
        more_time &= self.job.timeout is None or self.job.timeout > outcome.seconds
        return self.retry_failed or more_time or (self.never_completed and not outcome.completed)

    def failure(self, record: Record) -> Failure:
        outcome = record.outcome
        kept = self.job.commands and (self.results / run_directory(record.number)).is_dir()
        return Failure(outcome.reason, outcome.log, outcome.status, run_directory(record.number) if kept else None)

    def check_opening(self) -> None:
        wanted = self.prepared.options.stop_after_failures
        records = [record for record in self.opening.values() if record]
        if self.succeeded or not wanted or len(records) < wanted:
            return
        reasons = Counter(reason_group(record.outcome.reason) for record in records)
        first = self.failure(records[0])
        lines = [f"the first {wanted} runs all failed, so the study stops:"]
        lines += [f"  {times} x {reason}" for reason, times in reasons.most_common(3)]
        if first.log:
            lines += ["The log of the first ends:", *(f"  | {line}" for line in first.log.splitlines())]
        if first.directory:
            lines.append(f"Its files are in {self.results / first.directory}")
        lines.append("`uqflow try` shows one run in full. If the cure lies outside the study, add --retry-failed.")
        raise StepError("\n".join(lines))


class _Call:
    """One batch of points on its way to ``Runs``."""

    def __init__(self, model: LaunchedModel, points: Array, seeds: Array | None) -> None:
        self.model, self.points = model, points
        self.texts: list[str] = []
        self.keys = self._keys()
        if model.prepared.options.stochastic:
            self.keys = self._random_keys(self.keys, seeds)
        self.rows = {key: row for row, key in reversed(list(enumerate(self.keys)))}
        self.records: dict[str, Record] = {}
        self.progress = Progress(len(self.rows))
        self.began = self.reviewed = self.checked = time.monotonic()
        self.unchecked: list[int] = []
        """The runs that may have started after the model's files were last seen unchanged."""

    def inputs(self, rows: Sequence[int]) -> list[str]:
        if len(self.texts) == len(self.points):
            return [self.texts[row] for row in rows]
        return [json.dumps(row) for row in self.model.inputs.rows(self.points[list(rows)])]

    def _keys(self) -> list[str]:
        keys: list[str] = []
        step = max(1, 200_000 // max(1, self.points.shape[1]))
        for start in range(0, len(self.points), step):
            texts = self.inputs(range(start, min(start + step, len(self.points))))
            keys += [run_key(self.model.fingerprint, text) for text in texts]
            if self.points.size <= 1_000_000:
                self.texts += texts
        return keys

    def _random_keys(self, keys: list[str], seeds: Array | None) -> list[str]:
        """Each repeat of a point is a run of its own. A run's seed is read off the start of its key."""
        model, random_keys = self.model, []
        for row, key in enumerate(keys):
            model.repeats[key] += 1
            own = run_key(key, f"{model.seed} {model.repeats[key]}")
            random_keys.append(own if seeds is None else with_seed(own, int(seeds[row])))
        return random_keys

    def complete(self) -> Runs:
        model = self.model
        distinct = list(dict.fromkeys(self.keys))
        for key in distinct[: model.prepared.options.stop_after_failures]:
            if len(model.opening) < model.prepared.options.stop_after_failures:
                model.opening.setdefault(key, None)
        revised = []
        for record in model.ledger.find(distinct):
            before = (len(record.outcome.readings), record.outcome.reason)
            if model.read_again(record) and not model.worth_another_run(record):
                self._take(record, reused=True)
                if before != (len(record.outcome.readings), record.outcome.reason):
                    revised.append(record)
        if revised:
            model.ledger.update(revised)
        if self.records and model.stale:
            model.warnings.append(
                f"{listing(model.stale)} changed after some of these runs were made, and they were reused. If that "
                "changes results, use `uqflow forget --all`; name such files under model.depends."
            )
            model.stale = []
        self.began = time.monotonic()
        if missing := [Point(key, self.rows[key]) for key in distinct if key not in self.records]:
            model.check_opening()
            try:
                model.dispatcher.run(missing, self)
                if trouble := self._edited():
                    raise StepError(trouble)
            except StepError:
                if self._edited():
                    model.dispatcher.flights.save()
                    model.ledger.forget(self.unchecked)
                raise
        model.check_opening()
        self.progress.running = 0
        model.monitor.progress(self.progress)
        completed = [record.outcome.readings for record in self.records.values() if record.outcome.completed]
        for name, key, spec in model.job.readers:
            if not name and completed and all(readings[key] is None for readings in completed):
                model.warnings.append(f"No run wrote {spec['file']}, so fail_if checked nothing. Is that its name?")
        model.warn_of_notes(list(self.records.values()))
        runs = self._assemble()
        warn_of_repeated_times(runs, model.warnings)
        return runs

    def _take(self, record: Record, reused: bool) -> None:
        model, failed = self.model, record.outcome.status != "ok"
        self.records[record.key] = record
        self.progress.done += 1
        self.progress.reused += reused
        self.progress.failed += failed
        model.succeeded |= not failed
        if record.key in model.opening:
            model.opening[record.key] = record
        if record.key not in model.seen:
            model.seen.add(record.key)
            model.seconds += record.outcome.seconds
            model.tally.reused += reused
            model.tally.executed += not reused
            model.tally.failed += failed

    def accept(self, record: Record, adopted: bool) -> bool:
        if adopted and not self.model.read_again(record):
            return False
        self._take(record, reused=adopted)
        if time.monotonic() - record.outcome.seconds > self.checked:
            self.unchecked.append(record.number)
        return True

    def review(self, running: int) -> str | None:
        self.model.check_opening()
        now = time.monotonic()
        self.progress.running, self.progress.elapsed = running, now - self.began
        self.model.monitor.progress(self.progress)
        if now < self.reviewed + 0.2:
            return None
        trouble = self._edited()
        self.reviewed = now + 50 * (time.monotonic() - now)  # a large staged folder is looked at less often
        return trouble

    def _edited(self) -> str | None:
        if not (changed := self.model.prepared.sources.changed()):
            self.checked, self.unchecked = time.monotonic(), []
            return None
        return f"{listing(changed)} changed while the study ran; the runs that started since are void. Run again"

    def _assemble(self) -> Runs:
        model = self.model
        records = [self.records[key] for key in self.keys]
        failures = np.full(len(records), None, dtype=object)
        for row, record in enumerate(records):
            if record.outcome.status != "ok":
                failures[row] = model.failure(record)
        if model.outputs is None:
            keys, is_series = _function_outputs([record.outcome for record in records], failures)
        else:
            keys = {reader.name: reader.key for reader in model.job.readers if reader.name}
            is_series = {name: output.series for name, output in model.outputs.items()}
        runs = Runs({}, {}, failures, np.array([(record.number, record.outcome.seconds) for record in records]))
        for name, key in keys.items():
            absent: Any = [[], []] if is_series[name] else np.nan
            values = [absent if bad else r.outcome.readings[key] for r, bad in zip(records, failures, strict=True)]
            if is_series[name]:
                runs.series[name] = Series([np.array(t) for t, _ in values], [np.array(v) for _, v in values])
            else:
                runs.scalars[name] = np.array(values, dtype=float)
        return runs


def _function_outputs(outcomes: list[Outcome], failures: Array) -> tuple[dict[str, str], dict[str, bool]]:
    """A function's outputs are all that it ever returns; a run that lacks one is marked as failed."""
    is_series: dict[str, bool] = {}
    for outcome in outcomes:
        for name, value in outcome.readings.items():
            is_series.setdefault(name, isinstance(value, list))
    for row, outcome in enumerate(outcomes):
        for name, series in is_series.items() if failures[row] is None else ():
            if name not in outcome.readings or isinstance(outcome.readings[name], list) != series:
                failures[row] = Failure(f"the function did not return {name} as it does for other points")
    return {name: name for name in is_series}, is_series
