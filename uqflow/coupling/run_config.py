"""Everything that a worker needs to run the model, as plain data."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from uqflow.coupling.decks.template import Template
from uqflow.ledger.outcome import Outcome
from uqflow.models.failure_values import reason_in_reading


class Deck(NamedTuple):
    target: str
    template: Template
    encoding: str
    mode: int


class Staged(NamedTuple):
    source: str
    target: str
    link: bool


class Command(NamedTuple):
    arguments: list[Template]
    variables: dict[str, Template]


class Reader(NamedTuple):
    name: str
    """The output; empty for a ``fail_if`` check."""
    key: str
    """A digest of ``spec`` and of the readers' revision. Readings are stored under it, so that only an edited or
    corrected reader reads again."""
    spec: dict[str, Any]

    @property
    def note_key(self) -> str:
        """Where a doubt about the reading is stored beside it."""
        return f"{self.key} note"


@dataclass
class Job:
    study_dir: str
    commands: list[Command] = field(default_factory=list)
    decks: list[Deck] = field(default_factory=list)
    staged: list[Staged] = field(default_factory=list)
    readers: list[Reader] = field(default_factory=list)
    function: dict[str, str] | None = None
    """In place of commands: where the Python function is."""
    env: dict[str, Template] = field(default_factory=dict)
    timeout: float | None = None
    retries: int = 0
    keep: str = "all"
    cores: int = 1
    scratch: str | None = None
    stochastic: bool = False
    failure_values: list[float] = field(default_factory=list)

    def judge(self, outcome: Outcome) -> None:
        """Set the status of a completed run from its readings."""
        if outcome.completed:
            outcome.reason = self._fault(outcome.readings) or ""
            outcome.status = "failed" if outcome.reason else "ok"

    def _fault(self, readings: dict[str, Any]) -> str | None:
        named = readings.items() if self.function else [(name, readings[key]) for name, key, _ in self.readers]
        for name, reading in named:
            if isinstance(reading, str):
                return f"{name}: {reading}" if name else reading
            if name and (reason := reason_in_reading(name, reading, self.failure_values)):
                return reason
        return None

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Job:
        content = json.loads(text)
        for name, kind in (("commands", Command), ("decks", Deck), ("staged", Staged), ("readers", Reader)):
            content[name] = [kind(*item) for item in content[name]]
        return cls(**content)
