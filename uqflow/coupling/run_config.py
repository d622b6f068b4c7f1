"""Everything that a worker needs to run the model, as plain data."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from uqflow.coupling.decks.template import Template, template_from_json
from uqflow.ledger.outcome import Outcome
from uqflow.models.failure_values import reason_in_reading


class Deck(NamedTuple):
    """An input file that is written for each run."""

    target: str
    """Its path in the run's directory."""
    template: Template
    encoding: str
    mode: int
    """Its permissions."""


class Staged(NamedTuple):
    """A file or folder that is copied, or linked, into each run's directory."""

    source: str
    target: str
    link: bool


class Command(NamedTuple):
    arguments: list[Template]
    variables: dict[str, Template]
    """The environment variables through which values reach a shell."""


class Reader(NamedTuple):
    """How one output is read, or one ``fail_if`` check made."""

    name: str
    """The output; empty for a ``fail_if`` check."""
    key: str
    """A digest of ``spec`` and of the readers' revision. Readings are stored under it, so that only an edited or
    corrected reader reads again."""
    spec: dict[str, Any]
    """The ``ReaderOptions`` that are set, under the study's own keys. It is a mapping because ``key`` digests it."""

    @property
    def note_key(self) -> str:
        """Where a warning about the reading is stored beside it."""
        return f"{self.key} note"


@dataclass
class RunConfig:
    """What is the same for all runs of a model. The driver writes it as JSON, and each runner reads it once."""

    study_dir: str
    commands: list[Command] = field(default_factory=list)
    decks: list[Deck] = field(default_factory=list)
    staged: list[Staged] = field(default_factory=list)
    readers: list[Reader] = field(default_factory=list)
    function: dict[str, str] | None = None
    """In place of commands: where the Python function is, as the fields of a ``Source``."""
    env: dict[str, Template] = field(default_factory=dict)
    timeout: float | None = None
    retries: int = 0
    keep: str = "all"
    cores: int = 1
    scratch: str | None = None
    stochastic: bool = False
    failure_values: list[float] = field(default_factory=list)
    nodes: int = 1
    threads_per_rank: int | None = None
    """None unless the solver uses MPI."""
    hosts: list[str] = field(default_factory=list)
    """In a Slurm job, the nodes that are set aside for the run. The runner fills this in."""

    @property
    def threads(self) -> int:
        """Of each of the run's processes."""
        return self.threads_per_rank or self.cores

    @property
    def ranks(self) -> int:
        return self.cores // self.threads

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
    def from_json(cls, text: str) -> RunConfig:
        content = json.loads(text)
        content["commands"] = [
            Command(list(map(template_from_json, arguments)), _templates(variables))
            for arguments, variables in content["commands"]
        ]
        content["decks"] = [
            Deck(target, template_from_json(template), encoding, mode)
            for target, template, encoding, mode in content["decks"]
        ]
        content["staged"] = [Staged(*item) for item in content["staged"]]
        content["readers"] = [Reader(*item) for item in content["readers"]]
        content["env"] = _templates(content["env"])
        return cls(**content)


def _templates(variables: dict[str, list[Any]]) -> dict[str, Template]:
    return {name: template_from_json(template) for name, template in variables.items()}
