"""The record of one finished run, and the place of its files."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

RUNS_PER_FOLDER = 1000
"""Shared file systems slow down in a folder with many more entries."""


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

    def fields(self) -> list[Any]:
        return [self.status, self.reason, self.log, self.completed, self.readings, self.seconds]


def run_directory(number: int) -> str:
    """Where a run's files are, below the results directory."""
    return f"runs/{number // RUNS_PER_FOLDER:04d}/{number:07d}"
