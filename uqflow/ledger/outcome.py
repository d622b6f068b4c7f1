"""The record of one finished run, and the place of its files."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

RUNS_PER_FOLDER = 1000
"""Shared file systems slow down in a folder with many more entries."""
_NUMBER_DIGITS = 7


@dataclass(slots=True)
class Outcome:
    """How one run ended."""

    status: str = "ok"
    """ok, failed or timeout."""
    reason: str = ""
    log: str = ""
    """The end of what a failed run printed. For one that succeeded, any passing fault of the disk on the way."""
    completed: bool = True
    """Whether the solver itself ended well; reading its files may still have failed."""
    readings: dict[str, Any] = field(default_factory=dict)
    """By reader key, or for a function by output: a number, [times, values], or the text of an error."""
    seconds: float = 0.0

    def fields(self) -> list[Any]:
        """As a journal holds it; ``Outcome(*fields)`` reads it back."""
        return [self.status, self.reason, self.log, self.completed, self.readings, self.seconds]


def timed_out(timeout: float) -> Outcome:
    return Outcome("timeout", f"timeout after {timeout:g} s", completed=False)


def run_directory(number: int) -> str:
    """Where a run's files are, below the results directory."""
    return f"runs/{number // RUNS_PER_FOLDER:04d}/{number:0{_NUMBER_DIGITS}d}"


def highest_run_directory(results: Path) -> int:
    """The highest number of a run that has a directory, whole or half copied; 0 if none has."""
    numbers = [0]
    for folder in sorted((results / "runs").glob("[0-9]*"))[-2:]:  # the very last may be empty
        starts = (name[:_NUMBER_DIGITS] for name in os.listdir(folder))
        numbers += [int(start) for start in starts if start.isdigit()]
    return max(numbers)
