"""Everything that a worker needs to run the model, as plain data, and the record of one finished run."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from uqflow.launcher.template import Template

SHARD = 1000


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
    """A digest of ``spec``. Readings are stored under it, so that only an edited reader reads again."""
    spec: dict[str, Any]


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

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Job:
        content = json.loads(text)
        for name, kind in (("commands", Command), ("decks", Deck), ("staged", Staged), ("readers", Reader)):
            content[name] = [kind(*item) for item in content[name]]
        return cls(**content)


@dataclass(slots=True)
class Outcome:
    """How one run ended."""

    status: str = "ok"
    reason: str = ""
    log: str = ""
    completed: bool = True
    """Whether the solver itself ended well; reading its files may still have failed."""
    readings: dict[str, Any] = field(default_factory=dict)
    """By reader key, or for a function by output: a number, [times, values], or the text of an error."""
    seconds: float = 0.0

    def judge(self, readers: list[Reader]) -> None:
        """Set the status of a completed run from its readings."""
        if self.completed and readers:
            self.status, self.reason = "ok", ""
            for name, key, _ in readers:
                if isinstance(error := self.readings[key], str):
                    self.status, self.reason = "failed", f"{name}: {error}" if name else error
                    return

    def fields(self) -> list[Any]:
        return [self.status, self.reason, self.log, self.completed, self.readings, self.seconds]


def run_directory(number: int) -> str:
    """Where a run's files are, below the results directory."""
    return f"runs/{number // SHARD:04d}/{number:07d}"
