"""What lasts from one call of a launched model to the next, and is shared by all the steps that call it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from uqflow.coupling.prepare import Prepared
from uqflow.coupling.readers.reading import log_tail
from uqflow.coupling.readings import read_missing
from uqflow.errors import StepError, listing
from uqflow.execution.executor import Executor
from uqflow.execution.first_runs import FirstRuns
from uqflow.execution.options import Execution
from uqflow.inputs.joint import Inputs
from uqflow.ledger.fingerprint import Sources, digest
from uqflow.ledger.ledger import Record
from uqflow.ledger.outcome import Outcome, run_directory, timed_out
from uqflow.models.model import Failure
from uqflow.monitor import Tally


class Launcher:
    """A solver, or a Python function that is called point by point. Only the driver's thread changes it."""

    def __init__(
        self,
        prepared: Prepared,
        execution: Execution,
        inputs: Inputs,
        executor: Executor,
        *,
        seed: int = 0,
        retry_failed: bool = False,
        retry_up_to: float = math.inf,
    ) -> None:
        """``execution`` gives the resources of this model's runs. ``retry_failed`` stops at the run ``retry_up_to``."""
        self.prepared = prepared
        self.config = prepared.config
        self.fingerprint = prepared.fingerprint
        self.inputs = inputs
        self.executor = executor
        self.ledger = executor.ledger
        self.results = executor.results
        self.seed = seed
        self.retry_up_to = retry_up_to if retry_failed else 0
        self.served = executor.dispatcher.serve(self.fingerprint, self.config, execution)
        # If the solver has never ended well, its failures say more about the set-up than about their points.
        self.never_completed = self.ledger.longest_run(self.fingerprint) is None
        self.seen: dict[str, bool] = {}
        """By key, the runs that this invocation has used, and whether each is an earlier invocation's."""
        self.tally = Tally()
        self.seconds = 0.0
        self.first_asked = FirstRuns(prepared.options.stop_after_failures, "runs")
        self.first_launched = FirstRuns(prepared.options.stop_after_failures, "new runs")
        """An old success shows that the study is right, but not that the solver still works today. This leaves out
        the failures that are tried again, which may well fail again."""
        self.stopped: str | None = None
        """Why a call could not finish. Every later call fails for the same reason."""
        self._watch(execution)

    def _watch(self, execution: Execution) -> None:
        """List in ``stale`` whatever lies outside the fingerprint, and has changed since this model first ran."""
        self.named = Sources(self.prepared.named)
        now = self.named.digests | {"execution.prologue": digest(execution.prologue)}
        before = None if self.never_completed else self.ledger.watched(self.fingerprint)
        self.watched = now if before is None else before
        self.ledger.use_model(self.fingerprint, self.watched)
        self.stale = [label for label, old in self.watched.items() if now.get(label) != old]

    def close(self) -> None:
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
            return self._fall_back(outcome)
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

    def _fall_back(self, outcome: Outcome) -> bool:
        """For a run that did not end well, but replaced a good one whose file was gone: use that one's readings.

        They serve as long as no reader needs more. Its own files are never read.
        """
        readers = self.config.readers
        if not readers or any(reader.key not in outcome.readings for reader in readers):
            return outcome.status != "ok"
        earlier = Outcome(readings=outcome.readings)
        self.config.judge(earlier)
        if earlier.status == "ok":
            outcome.status, outcome.reason, outcome.log = "ok", "", ""
            return True
        return outcome.status != "ok"

    def _directory(self, record: Record) -> str:
        return str(self.results / run_directory(record.number))

    def count(self, record: Record, reused: bool) -> None:
        """Note a run that a step has been given. It counts once, however many steps want it."""
        self.first_asked.note(record)
        if record.key in self.seen:
            return
        self.seen[record.key] = reused
        self.seconds += record.outcome.seconds
        self.tally.failed += int(record.outcome.status != "ok")
        if reused:
            self.tally.reused += 1
        else:
            self.tally.executed += 1
            if record.outcome.status == "ok" and record.outcome.log:  # a fault that its runner got over
                self.executor.monitor.notice(f"Run {record.number}: {record.outcome.log}")

    def warn_of_readings(self, records: Sequence[Record], warnings: list[str]) -> None:
        """Warn of a ``fail_if`` that had no file to check; and, once in a step, of each output that may be misread."""
        completed = [record.outcome.readings for record in records if record.outcome.completed]
        for name, key, spec in self.config.readers:
            if not name and completed and all(readings[key] is None for readings in completed):
                warnings.append(f"No run wrote {spec['file']}, so fail_if checked nothing. Is that its name?")
        for reader in self.config.readers:
            opening, note_key = f"{reader.name} may be wrong in ", reader.note_key
            noted = [r for r in records if note_key in r.outcome.readings and r.outcome.status == "ok"]
            if noted and not any(warning.startswith(opening) for warning in warnings):
                first = min(noted, key=lambda record: record.number)
                which = f"run {first.number} and others" if len(noted) > 1 else f"run {first.number}"
                warnings.append(f"{opening}{which}: {first.outcome.readings[note_key]}.")

    def warn_of_stale_files(self, records: Sequence[Record], warnings: list[str]) -> None:
        if self.stale and any(self.seen[record.key] for record in records):
            warnings.append(
                f"{listing(self.stale)} changed after some of these runs were made, and they were reused. If that "
                "changes results, use `uqflow forget --all`; name such files under model.depends."
            )

    def worth_another_run(self, record: Record) -> bool:
        """Whether a run in the ledger is a failure of an earlier invocation that may now end otherwise."""
        outcome = record.outcome
        if outcome.status == "ok" or record.key in self.seen:
            return False
        set_up_may_be_mended = self.never_completed and not outcome.completed
        return record.number <= self.retry_up_to or set_up_may_be_mended or self._has_more_time(outcome)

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

    def stop_if_first_runs_failed(self) -> None:
        """With no success at all, the runs in progress are not worth waiting for."""
        if reason := self.first_asked.reason_to_stop(self.failure, self.results):
            raise StepError(reason)

    def new_runs_fail(self) -> str | None:
        """A reason to start no more. The runs in progress may end, since a resumed step can be at hopeless points."""
        return self.first_launched.reason_to_stop(self.failure, self.results)
