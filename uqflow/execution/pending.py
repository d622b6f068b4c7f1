"""The batches that are out with workers, this driver's or a dead one's, and their way into the ledger."""

from __future__ import annotations

import json
import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from uqflow.coupling.supervisor import kill_marked
from uqflow.execution.backends.base import Slot
from uqflow.files import check_format
from uqflow.ledger import journal as journal_file
from uqflow.ledger import lock
from uqflow.ledger.journal import Batch, BatchRun, Events, Journal, host_name, is_alive, journals
from uqflow.ledger.ledger import Entry, Ledger, Record
from uqflow.ledger.outcome import highest_run_directory

SILENCE = 12 * journal_file.HEARTBEAT
"""A runner on another machine is taken for dead when its journal has not grown for this long, in seconds."""
_LEAST_WATCHED = 3 * journal_file.HEARTBEAT
"""However old an inherited journal seems, it gets this long to grow: its date may come from its own node's clock."""
SAVE_SECONDS = 0.5
"""Between two commits to the ledger, which is what `uqflow status` reads."""
FLOOD_RUNS = 200
FLOOD_SAVE_SECONDS = 5.0
"""In place of ``SAVE_SECONDS`` once ``FLOOD_RUNS`` wait: each commit waits for the disk, and holds up the driver."""


@dataclass(eq=False)
class PendingBatch:
    """A batch that has been issued, and whose runs have not all been accounted for."""

    journal: Journal
    batch: Batch
    slot: Slot | None = None
    """Where its Dask task is. None once only the journal can tell what becomes of it."""
    future: Any = None
    worker: str = ""
    """Where its task was, once it has no slot."""
    inherited: bool = False
    """An earlier driver issued it."""
    events: Events = field(default_factory=Events)
    collected: int = 0
    """How many of its runs are on their way to the ledger."""
    kept: int = field(init=False)
    """How many of its runs the runner has not handed back."""
    journal_size: int = -1
    grew_at: float = field(default_factory=time.monotonic)
    polled_at: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self.kept = len(self.batch.runs)

    def outstanding(self) -> list[BatchRun]:
        """The runs that are still awaited from this batch; the first is the one in progress."""
        return self.batch.runs[self.collected : self.kept]

    def poll(self) -> None:
        """Read the journal; and if no task will report on it, find out whether its runner is gone."""
        self.polled_at = time.monotonic()
        if self.slot is None and self.journal.withdraw():  # no runner ever had it
            self.events.closed = "done"
            return
        text = self.journal.read().events
        if len(text) != self.journal_size:
            self.events = Events.parse(text)
            self.journal_size = len(text)
            self.grew_at = self.polled_at
        if self.slot is None and not self.events.closed:
            self._close_if_runner_is_gone()

    def _close_if_runner_is_gone(self) -> None:
        alive = is_alive(self.events.runner)
        died_here = alive is False
        silent_elsewhere = alive is None and self.polled_at - self.grew_at > SILENCE
        if not (died_here or silent_elsewhere):
            return
        self.journal.stop()  # if it does come back to life, it gives up
        if died_here and self.events.runner:
            kill_marked(self.events.runner.token)
        self.events = Events.parse(self.journal.read().events)  # a run may have ended since the last reading
        self.events.closed = self.events.closed or "lost"


class PendingBatches:
    """The open batches of a results directory, and the finished runs that await the next commit to the ledger."""

    def __init__(self, results: Path, ledger: Ledger) -> None:
        self.results, self.ledger = results, ledger
        self.open: list[PendingBatch] = []
        self._unsaved: list[Entry] = []
        self._spent: list[Journal] = []
        self._saved_at = time.monotonic()

    def adopt(self) -> None:
        """Take over what an earlier driver left: record its finished runs, and follow those still going."""
        for journal in journals(str(self.results)):
            if journal.withdraw():
                continue
            text = journal.read()
            try:
                stored = json.loads(text.batch)
            except ValueError:  # a power cut left it empty
                journal.delete()
                continue
            log = Path(journal.path("log"))
            check_format(log, stored.get("format"), journal_file.FORMAT)
            pending = PendingBatch(journal, Batch.from_stored(stored), inherited=True)
            if log.exists():
                pending.journal_size = len(text.events)
                pending.events = Events.parse(text.events)
                # Its age is measured against a file that we have just written, since the clocks of nodes differ.
                age = os.stat(self.results / lock.FILE).st_mtime - os.stat(log).st_mtime
                pending.grew_at -= max(0, min(age, SILENCE - _LEAST_WATCHED))
            self.open.append(pending)
            pending.poll()
            self.collect(pending)
        self.save()

    def collect(self, pending: PendingBatch) -> list[Record]:
        """The batch's runs that have ended since the last call. A closed batch is dropped."""
        host = host_name(pending.events.runner.host) if pending.events.runner else ""
        records = []
        for outcome in pending.events.outcomes[pending.collected :]:
            run = pending.batch.runs[pending.collected]
            record = Record(run.key, run.number, outcome)
            self.keep(Entry(record, pending.batch.model, run.inputs, host))
            records.append(record)
            pending.collected += 1
        if pending.events.closed and pending.slot is None:
            self.open.remove(pending)
            self._spent.append(pending.journal)
        return records

    def keep(self, entry: Entry) -> None:
        """Put a run into the next commit."""
        self._unsaved.append(entry)

    def save_if_due(self) -> None:
        """Runs are safe in their journals meanwhile, so a flood of short ones goes in fewer, larger commits."""
        interval = SAVE_SECONDS if len(self._unsaved) < FLOOD_RUNS else FLOOD_SAVE_SECONDS
        if time.monotonic() - self._saved_at > interval:
            self.save()

    def save(self) -> None:
        """Commit to the ledger, and only then delete the journals."""
        if self._unsaved:
            self.ledger.add(self._unsaved)
        self._unsaved = []
        self._saved_at = time.monotonic()
        while self._spent:
            self._spent.pop().delete()

    def next_number(self) -> int:
        """The first run number past every run that has a record, a place in a batch, or a directory."""
        issued = [run.number for pending in self.open for run in pending.batch.runs]
        return max(self.ledger.last_number(), highest_run_directory(self.results), *issued) + 1
