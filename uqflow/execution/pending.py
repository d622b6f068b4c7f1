"""The batches that are out with workers, this driver's or a dead one's, and their way into the ledger."""

from __future__ import annotations

import json
import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from uqflow.coupling.supervisor import kill_marked
from uqflow.files import check_format
from uqflow.ledger import journal as journal_file
from uqflow.ledger.journal import Events, Journal, Ticket, is_alive, journals
from uqflow.ledger.ledger import Ledger, Record

SILENCE = 12 * journal_file.HEARTBEAT
"""A runner on another machine is taken for dead when its journal has not grown for this long, in seconds."""


@dataclass(eq=False)
class Flight:
    journal: Journal
    ticket: Ticket
    worker: str | None = None
    """Where its Dask task is. None once only the journal can tell what becomes of it."""
    future: Any = None
    inherited: bool = False
    events: Events = field(default_factory=Events)
    collected: int = 0
    size: int = -1
    grew: float = field(default_factory=time.monotonic)
    polled: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self.kept = len(self.ticket.runs)

    def outstanding(self) -> list[Any]:
        return self.ticket.runs[self.collected : self.kept]

    def poll(self) -> None:
        """Read the journal; and if no task will report on it, find out whether its runner is gone."""
        self.polled = time.monotonic()
        if self.worker is None and self.journal.withdraw():
            self.events.closed = "done"
            return
        text = self.journal.read()[1]
        if len(text) != self.size:
            self.events, self.size, self.grew = Events.parse(text), len(text), self.polled
        if self.worker is None and not self.events.closed:
            alive = is_alive(self.events.runner)
            if alive is False or (alive is None and self.polled - self.grew > SILENCE):
                self.journal.stop()
                if alive is False and self.events.runner:
                    kill_marked(self.events.runner["token"])
                self.events = Events.parse(self.journal.read()[1])
                self.events.closed = self.events.closed or "lost"


class Flights:
    def __init__(self, results: Path, ledger: Ledger) -> None:
        self.results, self.ledger = results, ledger
        self.open: list[Flight] = []
        self._unsaved: list[tuple[Record, str, str, str]] = []
        self._spent: list[Journal] = []
        self._saved_at = time.monotonic()

    def adopt(self) -> None:
        """Take over what an earlier driver left: record its finished runs, and follow those still going."""
        for journal in journals(str(self.results)):
            if journal.withdraw():
                continue
            try:
                ticket = json.loads(journal.read()[0])
            except ValueError:  # a power cut left it empty
                journal.delete()
                continue
            check_format(Path(journal.path("log")), ticket.get("format"), journal_file.FORMAT)
            flight = Flight(journal, Ticket(**ticket), inherited=True)
            # Ages are measured against a file that we have just written, since the clocks of nodes differ.
            if os.path.exists(log := journal.path("log")):
                flight.size = len(journal.read()[1])
                flight.events = Events.parse(journal.read()[1])
                flight.grew -= (self.results / ".lock").stat().st_mtime - os.stat(log).st_mtime
            self.open.append(flight)
            flight.poll()
            self.collect(flight)
        self.save()

    def collect(self, flight: Flight) -> list[Record]:
        """The runs that have ended since the last call. A closed flight is dropped."""
        host = flight.events.runner["host"].split()[0] if flight.events.runner else ""
        records = []
        for outcome in flight.events.outcomes[flight.collected :]:
            key, number, inputs = flight.ticket.runs[flight.collected]
            records.append(Record(key, number, outcome))
            self.keep(records[-1], flight.ticket.model, inputs, host)
            flight.collected += 1
        if flight.events.closed and flight.worker is None:
            self.open.remove(flight)
            self._spent.append(flight.journal)
        return records

    def keep(self, record: Record, model: str, inputs: str, host: str = "") -> None:
        self._unsaved.append((record, model, inputs, host))

    def save_if_due(self) -> None:
        """Runs are safe in their journals meanwhile, so a flood of short ones goes in fewer, larger commits."""
        if time.monotonic() - self._saved_at > (0.5 if len(self._unsaved) < 200 else 5):
            self.save()

    def save(self) -> None:
        """Commit to the ledger, and only then delete the journals."""
        if self._unsaved:
            self.ledger.add(self._unsaved)
        self._unsaved, self._saved_at = [], time.monotonic()
        while self._spent:
            self._spent.pop().delete()

    def next_number(self) -> int:
        """Past every run that has a record, a ticket or a directory."""
        taken = [self.ledger.last_number(), *(run[1] for flight in self.open for run in flight.ticket.runs)]
        for shard in sorted((self.results / "runs").glob("[0-9]*"))[-2:]:
            taken += [int(name[:7]) for name in os.listdir(shard) if name[:7].isdigit()]
        return max(taken) + 1
