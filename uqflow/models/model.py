"""What every model is: points in, outputs and a status for each out."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from uqflow.errors import StepError, unknown
from uqflow.models.series import Series
from uqflow.monitor import Tally
from uqflow.numerics.arrays import Array

Choice = TypeVar("Choice")
"""An array of numbers, a number or a boolean; or a tuple of those, named or not."""


@dataclass(frozen=True)
class Failure:
    """Why a run gave no numbers."""

    reason: str
    log: str = ""
    """The last lines that it printed."""
    status: str = "failed"
    directory: str | None = None


@dataclass
class Runs:
    """The outcome of n points. A failed run has a ``Failure``, and NaN for every scalar output."""

    scalars: dict[str, Array]
    series: dict[str, Series]
    failures: Array
    """For each run, its ``Failure`` or None."""
    records: Array | None = None
    """For runs in the ledger, an (n, 2) array of each one's number and duration in seconds."""

    def __len__(self) -> int:
        return len(self.failures)

    @property
    def ok(self) -> Array:
        return np.equal(self.failures, np.array(None))

    @property
    def failed(self) -> int:
        return len(self) - int(self.ok.sum())

    @property
    def status(self) -> Array:
        status = np.full(len(self), "ok", dtype=object)
        bad = ~self.ok
        status[bad] = [failure.status for failure in self.failures[bad]]
        return status

    def scalar(self, name: str | None) -> tuple[str, Array]:
        """The named scalar output, or the only one."""
        if not self.scalars and not self.series:
            raise StepError(f"every run failed: {self.failures[0].reason}")
        if problem := scalar_problem(name, self.scalars, self.series):
            raise StepError(problem)
        name = name or next(iter(self.scalars))
        return name, self.scalars[name]

    def take(self, rows: Array) -> Runs:
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Runs(
            {name: values[rows] for name, values in self.scalars.items()},
            {name: series.take(rows) for name, series in self.series.items()},
            self.failures[rows],
            None if self.records is None else self.records[rows],
        )

    def failing(self, rows: Array, failure: Failure) -> Runs:
        """The same runs, of which those in the mask ``rows`` now count as failed."""
        if not rows.any():
            return self
        scalars = {name: np.where(rows, np.nan, values) for name, values in self.scalars.items()}
        failures = self.failures.copy()
        failures[rows & self.ok] = failure
        return replace(self, scalars=scalars, failures=failures)

    @classmethod
    def join(cls, parts: Sequence[Runs]) -> Runs:
        """The parts one after the other. A part whose runs all failed may lack the outputs."""
        if len(parts) == 1:
            return parts[0]
        scalars = {
            name: np.concatenate([part.scalars.get(name, np.full(len(part), np.nan)) for part in parts])
            for name in dict.fromkeys(name for part in parts for name in part.scalars)
        }
        series = {
            name: _joined([part.series.get(name, Series.absent(len(part))) for part in parts])
            for name in dict.fromkeys(name for part in parts for name in part.series)
        }
        records = [part.records for part in parts if part.records is not None]
        failures = np.concatenate([part.failures for part in parts])
        return cls(scalars, series, failures, np.concatenate(records) if len(records) == len(parts) else None)

    @classmethod
    def of(cls, outputs: Mapping[str, Array | Series]) -> Runs:
        """From arrays of shape (n,) or (n, m). A point with any value that is not finite is a failed run."""
        series = {
            name: values if isinstance(values, Series) else Series.regular(values)
            for name, values in outputs.items()
            if isinstance(values, Series) or values.ndim == 2
        }
        arrays = {name: np.asarray(series[name].values if name in series else v) for name, v in outputs.items()}
        failures = np.full(len(next(iter(arrays.values()))), None, dtype=object)
        bad = np.zeros(len(failures), dtype=bool)
        for name, values in reversed(arrays.items()):  # so that the reason names the first output that is wrong
            wrong = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
            failures[wrong] = Failure(f"{name} is not finite")
            bad |= wrong
        scalars = {name: np.where(bad, np.nan, values) for name, values in arrays.items() if name not in series}
        return cls(scalars, series, failures)


def _joined(pieces: Sequence[Series]) -> Series:
    """The runs of several series as one, in a single array if they all share their times."""
    first = pieces[0]
    if all(isinstance(piece.values, np.ndarray) and np.array_equal(piece.times[0], first.times[0]) for piece in pieces):
        return Series.regular(np.concatenate([piece.values for piece in pieces]), first.times[0])
    times = [run for piece in pieces for run in piece.times]
    values = [run for piece in pieces for run in piece.values]
    return Series(times, values, next((piece.short_runs for piece in pieces if piece.short_runs), None))


def scalar_problem(name: str | None, scalars: Iterable[str], series: Collection[str]) -> str | None:
    """What is wrong with asking for this scalar output, if anything."""
    scalars = list(scalars)
    if name in series or (name is None and not scalars):
        return "this method takes one number a run, not a series; add an output that picks one, such as its maximum"
    if name is None:
        return f"add 'output' to choose one of: {', '.join(scalars)}" if len(scalars) > 1 else None
    return None if name in scalars else unknown("output", name, scalars)


def reason_group(reason: str) -> str:
    """A reason without the values in it, so that like failures are counted together."""
    return re.sub(r"[+-]?\d*\.\d+(?:[eEdD][+-]?\d+)?(?! s\b)|\d+e[+-]\d+", "#", reason)


@dataclass(frozen=True)
class Output:
    """What is known of an output before anything runs."""

    series: bool = False


@dataclass
class Model:
    """Turns an (n, d) array of points into ``Runs``."""

    outputs: dict[str, Output] | None = None
    """None where only a run can tell."""
    tally: Tally = field(default_factory=Tally)
    warnings: list[str] = field(default_factory=list)
    fingerprint: str = ""
    process: Any = field(default=None, repr=False, compare=False)
    """For a system over time, its ``ProcessModel``: it is simulated, and never called on points."""
    stochastic: bool = False
    """Whether two runs at one point differ."""
    keeps_runs = False
    """Whether its runs are costly enough to be in the ledger."""

    def __call__(self, points: Array) -> Runs:
        raise NotImplementedError

    def seeded(self, points: Array, seeds: Array) -> Runs:
        """For differences between runs of a stochastic model: those with one seed, under 2^32, share their random
        numbers. A solver may ignore its seed, so a method must repeat a run to see how much noise is left."""
        return self(points)

    def recall(self, choice: Choice) -> Choice:
        """The choice that this step made at this place when it last ran; or else ``choice``, which is then recorded.

        A method passes through here whatever decides its next runs and rests on a fit or a search, since those end
        elsewhere on another processor. It goes on with what comes back, and so asks for the runs that it has already
        paid for. Whatever must agree with the points, such as their weights, belongs in the same choice.
        """
        return choice

    def for_step(self, name: str, rounds: int) -> Model:
        """The model for a step that expects to call it so many times. If steps may run at once, each gets its own."""
        return self

    def close(self) -> None:
        """Release workers and anything else that runs needed."""

    def provenance(self) -> dict[str, Any]:
        return {"fingerprint": self.fingerprint}
