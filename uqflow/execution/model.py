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
from uqflow.execution.assembly import StoredOutput, assemble, function_outputs, lacking_output
from uqflow.execution.backends import start_backend
from uqflow.execution.dispatch import Dispatcher, Point
from uqflow.execution.options import Execution
from uqflow.execution.pending import PendingBatches
from uqflow.execution.worker.runner import explain
from uqflow.inputs.joint import Inputs
from uqflow.ledger.fingerprint import Sources, digest, run_key, with_seed
from uqflow.ledger.ledger import Ledger, Record
from uqflow.ledger.outcome import Outcome, run_directory, timed_out
from uqflow.models.model import Failure, Model, Runs, reason_group
from uqflow.models.screening import warn_of_repeated_times
from uqflow.monitor import Monitor, Progress
from uqflow.numerics.arrays import Array

_VALUES_AT_ONCE = 200_000
"""Points are written as JSON in slices of this many values, which bounds the memory that this takes."""
_VALUES_KEPT_AS_TEXT = 1_000_000
"""Up to this many values, a call keeps its points' JSON. A larger one writes it again for each batch."""
_CHECK_SECONDS = 0.2
"""The least time between two checks that the model's files are unchanged."""
_REST_PER_CHECK = 50
"""After a check, this many times its duration passes too, so a large staged folder takes 2% of the driver's time."""
_REASONS_SHOWN = 3


class LaunchedModel(Model):
    """A solver, or a Python function that is called point by point. It holds what lasts from one call to the next."""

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
        self.prepared = prepared
        self.config = prepared.config
        self.inputs = inputs
        self.ledger = ledger
        self.monitor = monitor
        self.seed = seed
        self.retry_failed = retry_failed
        self.results = ledger.path.parent
        batches = PendingBatches(self.results, ledger)
        batches.adopt()
        backend = partial(start_backend, execution, self.config, self.results, monitor)
        self.dispatcher = Dispatcher(self.config, self.fingerprint, batches, backend)
        # If the solver has never ended well, its failures say more about the set-up than about their points.
        self.never_completed = ledger.longest_run(self.fingerprint) is None
        self.seen: set[str] = set()
        """The keys of the runs that this invocation has used."""
        self.repeats: Counter[str] = Counter()
        """For a stochastic solver: how often this step has asked for each point, in whichever batch."""
        self.first_runs: dict[str, Record | None] = {}
        """By key, the first ``stop_after_failures`` runs that this invocation asked for; None until each has ended."""
        self.succeeded = False
        self.stopped: str | None = None
        """Why a call could not finish. Every later call fails for the same reason."""
        self.seconds = 0.0
        self._watch(execution)

    def _watch(self, execution: Execution) -> None:
        """List in ``stale`` whatever lies outside the fingerprint, and has changed since this model first ran."""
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
        if any(reader.key not in outcome.readings for reader in self.config.readers):
            if (more := read_missing(self._directory(record), self.config.readers, outcome.readings)) is None:
                return False
            outcome.readings |= more
        self.config.judge(outcome)
        if outcome.status == "ok":
            outcome.log = ""
        elif not outcome.log and self.config.commands:
            outcome.log = log_tail(self._directory(record))
        return True

    def _directory(self, record: Record) -> str:
        return str(self.results / run_directory(record.number))

    def warn_of_readings(self, records: Sequence[Record]) -> None:
        """Warn of a ``fail_if`` that had no file to check; and, once in a step, of each output that may be misread."""
        completed = [record.outcome.readings for record in records if record.outcome.completed]
        for name, key, spec in self.config.readers:
            if not name and completed and all(readings[key] is None for readings in completed):
                self.warnings.append(f"No run wrote {spec['file']}, so fail_if checked nothing. Is that its name?")
        for reader in self.config.readers:
            opening, note_key = f"{reader.name} may be wrong in ", reader.note_key
            noted = [r for r in records if note_key in r.outcome.readings and r.outcome.status == "ok"]
            if noted and not any(warning.startswith(opening) for warning in self.warnings):
                first = min(noted, key=lambda record: record.number)
                which = f"run {first.number} and others" if len(noted) > 1 else f"run {first.number}"
                self.warnings.append(f"{opening}{which}: {first.outcome.readings[note_key]}.")

    def warn_of_stale_files(self) -> None:
        """Called when runs are reused. It warns once in an invocation."""
        if self.stale:
            self.warnings.append(
                f"{listing(self.stale)} changed after some of these runs were made, and they were reused. If that "
                "changes results, use `uqflow forget --all`; name such files under model.depends."
            )
            self.stale = []

    def worth_another_run(self, record: Record) -> bool:
        """Whether a run in the ledger is a failure of an earlier invocation that may now end otherwise."""
        outcome = record.outcome
        if outcome.status == "ok" or record.key in self.seen:
            return False
        set_up_may_be_mended = self.never_completed and not outcome.completed
        return self.retry_failed or set_up_may_be_mended or self._has_more_time(outcome)

    def _has_more_time(self, outcome: Outcome) -> bool:
        """Whether the run timed out, under a shorter timeout than the present one."""
        if outcome.status != "timeout":
            return False
        timeout = self.config.timeout
        return timeout is None or (timeout > outcome.seconds and outcome.reason != timed_out(timeout).reason)

    def failure(self, record: Record) -> Failure:
        outcome = record.outcome
        kept = self.config.commands and (self.results / run_directory(record.number)).is_dir()
        return Failure(outcome.reason, outcome.log, outcome.status, run_directory(record.number) if kept else None)

    def note_first_runs(self, keys: Sequence[str]) -> None:
        wanted = self.prepared.options.stop_after_failures
        for key in keys[:wanted]:
            if len(self.first_runs) < wanted:
                self.first_runs.setdefault(key, None)

    def stop_if_first_runs_failed(self) -> None:
        wanted = self.prepared.options.stop_after_failures
        records = [record for record in self.first_runs.values() if record]
        if self.succeeded or not wanted or len(records) < wanted:
            return
        reasons = Counter(reason_group(record.outcome.reason) for record in records)
        first = self.failure(records[0])
        lines = [f"the first {wanted} runs all failed, so the study stops:"]
        lines += [f"  {times} x {reason}" for reason, times in reasons.most_common(_REASONS_SHOWN)]
        if first.log:
            lines += ["The log of the first ends:", *(f"  | {line}" for line in first.log.splitlines())]
        if first.directory:
            lines.append(f"Its files are in {self.results / first.directory}")
        lines.append("`uqflow try` shows one run in full. If the cure lies outside the study, add --retry-failed.")
        raise StepError("\n".join(lines))


class _Call:
    """One call of the model, from its points to their ``Runs``. It is the dispatcher's ``Caller``."""

    def __init__(self, model: LaunchedModel, points: Array, seeds: Array | None) -> None:
        self.model, self.points = model, points
        self.texts: list[str] = []
        """Each point's inputs as JSON, unless there are too many to keep."""
        self.keys = self._keys()
        if model.prepared.options.stochastic:
            self.keys = self._random_keys(self.keys, seeds)
        self.rows: dict[str, int] = {}
        """The first row of each distinct key."""
        for row, key in enumerate(self.keys):
            self.rows.setdefault(key, row)
        self.records: dict[str, Record] = {}
        self.progress = Progress(len(self.rows))
        self.began = time.monotonic()
        self.next_check = self.began + _CHECK_SECONDS
        self.unchanged_at = self.began
        """When the model's files were last seen unchanged."""
        self.unchecked: list[int] = []
        """The numbers of the runs that may have started since."""

    def inputs(self, rows: Sequence[int]) -> list[str]:
        if len(self.texts) == len(self.points):
            return [self.texts[row] for row in rows]
        return [json.dumps(row) for row in self.model.inputs.rows(self.points[list(rows)])]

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
            own = run_key(key, f"{model.seed} {model.repeats[key]}")
            random_keys.append(own if seeds is None else with_seed(own, int(seeds[row])))
        return random_keys

    def complete(self) -> Runs:
        model = self.model
        model.note_first_runs(list(self.rows))
        self._reuse_recorded_runs()
        self.began = time.monotonic()
        if missing := [Point(key, row) for key, row in self.rows.items() if key not in self.records]:
            model.stop_if_first_runs_failed()
            self._run(missing)
        model.stop_if_first_runs_failed()
        self.progress.running = 0
        model.monitor.progress(self.progress)
        model.warn_of_readings(list(self.records.values()))
        runs = self._assemble()
        warn_of_repeated_times(runs, model.warnings)
        return runs

    def _reuse_recorded_runs(self) -> None:
        model = self.model
        revised = []
        for record in model.ledger.find(list(self.rows)):
            before = (len(record.outcome.readings), record.outcome.reason)
            if model.read_again(record) and not model.worth_another_run(record):
                self._take(record, reused=True)
                if before != (len(record.outcome.readings), record.outcome.reason):
                    revised.append(record)
        if revised:
            model.ledger.update(revised)
        if self.records:
            model.warn_of_stale_files()

    def _run(self, points: list[Point]) -> None:
        """Launch runs. If the model's files change meanwhile, forget those that may have seen the change."""
        model = self.model
        try:
            model.dispatcher.run(points, self)
            if problem := self._check_files():
                raise StepError(problem)
        except StepError:
            if self._check_files():
                model.dispatcher.batches.save()
                model.ledger.forget(self.unchecked)
            raise

    def _take(self, record: Record, reused: bool) -> None:
        model = self.model
        failed = record.outcome.status != "ok"
        self.records[record.key] = record
        self.progress.done += 1
        self.progress.reused += int(reused)
        self.progress.failed += int(failed)
        if not failed:
            model.succeeded = True
        if record.key in model.first_runs:
            model.first_runs[record.key] = record
        if record.key not in model.seen:
            model.seen.add(record.key)
            model.seconds += record.outcome.seconds
            model.tally.failed += int(failed)
            if reused:
                model.tally.reused += 1
            else:
                model.tally.executed += 1

    def accept(self, record: Record, adopted: bool) -> bool:
        if adopted and not self.model.read_again(record):
            return False
        self._take(record, reused=adopted)
        if time.monotonic() - record.outcome.seconds > self.unchanged_at:
            self.unchecked.append(record.number)
        return True

    def review(self, running: int) -> str | None:
        self.model.stop_if_first_runs_failed()
        now = time.monotonic()
        self.progress.running = running
        self.progress.elapsed = now - self.began
        self.model.monitor.progress(self.progress)
        if now < self.next_check:
            return None
        problem = self._check_files()
        self.next_check = now + _CHECK_SECONDS + _REST_PER_CHECK * (time.monotonic() - now)
        return problem

    def _check_files(self) -> str | None:
        """The reason to stop, if a file in the fingerprint has changed."""
        if changed := self.model.prepared.sources.changed():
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
                StoredOutput(r.name, r.key, model.outputs[r.name].series) for r in model.config.readers if r.name
            ]
        failures = np.full(len(records), None, dtype=object)
        for row, record in enumerate(records):
            if record.outcome.status != "ok":
                failures[row] = model.failure(record)
            elif model.outputs is None:
                failures[row] = lacking_output(record, outputs)
        return assemble(records, failures, outputs)
