"""How a running study tells the outside what it is doing."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class Tally:
    """Distinct points of one invocation."""

    executed: int = 0
    reused: int = 0
    failed: int = 0


@dataclass
class Progress:
    """Where a step's current batch of runs stands. ``done`` includes the ``reused`` and the ``failed``."""

    total: int
    done: int = 0
    reused: int = 0
    failed: int = 0
    running: int = 0
    elapsed: float = 0.0
    round: int = 1
    """Which of its step's batches this is."""

    @property
    def rate(self) -> float:
        return (self.done - self.reused) / self.elapsed if self.elapsed else 0.0

    @property
    def seconds_left(self) -> float | None:
        return (self.total - self.done) / self.rate if self.rate else None


class Monitor:
    """Ignores everything; the terminal overrides what it shows."""

    def study(self, name: str) -> None:
        """One study of a suite starts."""

    def step(self, name: str, label: str) -> None:
        """A step starts. Others may be running."""

    def progress(self, step: str, progress: Progress) -> None:
        """Runs of a step have started or ended, or time has passed."""

    def step_ended(self, name: str) -> None:
        """With a result or with an error."""

    def notice(self, text: str) -> None:
        """Something that the user should know now, such as a long wait in a queue."""
