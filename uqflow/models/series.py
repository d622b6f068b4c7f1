"""Outputs with many values a run, and the one place where the runs of such an output are put on common times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from uqflow.errors import StepError
from uqflow.numerics.arrays import Array
from uqflow.wording import count, percent

ShortRuns = Literal["hold", "cut", "fail"]

MOST_TIMES = 500
"""Runs with times of their own are interpolated onto at most this many."""
SLACK = 0.02
"""A run may lack this share of the span and not be short: solvers seldom end on the very same time."""
MOST_LEFT_OUT = 0.15
"""Up to this share, short runs are the exception, and leaving them out costs less than cutting all the others."""
LOST_PEAK = 0.05
"""Interpolation is reported once it shaves this share of the output's range off a run's extreme."""
EVEN_STEPS = 1e-3
"""Time steps that differ by less than this share are even: solvers print times with few digits."""


@dataclass(frozen=True)
class Aligned:
    """The runs of one series on common times."""

    times: Array
    """With shape (m,)."""
    values: Array
    """With a row for each run that is kept, and m columns."""
    kept: Array
    """For each run, whether it has a row."""
    warnings: list[str]
    """What was cut, held or left out. Every step that uses the values passes these on."""


@dataclass(frozen=True)
class Series:
    """``times`` and ``values`` hold one array for each run, empty if it failed."""

    times: Sequence[Array] | Array
    values: Sequence[Array] | Array
    short_runs: ShortRuns | None = None
    """What the study wants done with runs that do not cover the whole span."""

    @classmethod
    def regular(cls, values: Array, times: Array | None = None) -> Series:
        """From an (n, m) array, on shared times or else on the positions 0 to m - 1."""
        times = np.arange(values.shape[1], dtype=float) if times is None else times
        return cls(np.broadcast_to(times, values.shape), values)

    @classmethod
    def absent(cls, size: int) -> Series:
        """Of runs that all failed."""
        return cls([np.empty(0)] * size, [np.empty(0)] * size)

    def take(self, rows: Array) -> Series:
        if isinstance(self.values, np.ndarray) and len(self.values):
            return Series.regular(self.values[rows], self.times[0])
        return replace(self, times=[self.times[row] for row in rows], values=[self.values[row] for row in rows])

    def at(self, grid: Array) -> Array:
        """Every run at these times, by linear interpolation. Beyond its ends a run holds its end values."""
        return np.array([np.interp(grid, t, v) for t, v in zip(self.times, self.values, strict=True)])

    def spans(self) -> tuple[Array, Array]:
        """Each run's first and last time; NaN if it failed."""
        ends = np.array([(times[0], times[-1]) if len(times) else (np.nan, np.nan) for times in self.times])
        return ends[:, 0], ends[:, 1]

    def falls_short(self, start: float, end: float) -> Array:
        """Which runs lack more than a sliver of the span from ``start`` to ``end``; for vectors, any of it."""
        starts, ends = self.spans()
        is_vector = all(np.array_equal(times, np.arange(len(times))) for times in self.times)
        slack = 0 if is_vector else SLACK * (end - start)
        return np.maximum(starts - start, 0) + np.maximum(end - ends, 0) > slack

    def on_grid(self, most: int = MOST_TIMES) -> tuple[Array, Array]:
        """Common times, and every run's values at them. Released for plugins; ``aligned`` also says what it did."""
        aligned = self.aligned("the output", most, may_leave_out=False)
        return aligned.times, aligned.values

    def aligned(self, name: str, most: int = MOST_TIMES, may_leave_out: bool = True) -> Aligned:
        """The runs, none of which has failed, on common times.

        Unless ``short_runs`` says to hold or to cut, a few short runs are left out, and many cut the span to what all
        runs cover. A method that needs every run passes ``may_leave_out=False``.
        """
        every = np.ones(len(self.times), dtype=bool)
        first = np.asarray(self.times[0])
        if isinstance(self.values, np.ndarray) or all(np.array_equal(first, times) for times in self.times):
            return Aligned(first, np.asarray(self.values), every, [])

        starts, ends = self.spans()
        start, end = starts.min(), ends.max()
        short = self.falls_short(start, end)
        how_many = f"In {short.sum():,} of {count(len(short), 'run')}, {name} covers only part of {start:g} to {end:g}"
        few = 0 < short.mean() <= MOST_LEFT_OUT
        if self.short_runs == "hold":
            kept = every
            warning = f"{how_many}; its end values are held over the rest."
        elif self.short_runs != "cut" and few and may_leave_out:
            kept = ~short
            start, end = starts[kept].max(), ends[kept].min()
            warning = (
                f"{how_many}. These runs are left out; if that depends on the inputs, it is a bias. To keep them, give "
                "the output 'short_runs: hold' or 'cut'."
            )
        else:
            kept = every
            start, end = starts.max(), ends.min()
            warning = f"{how_many}, so every run is cut to {start:g} to {end:g}, which all of them cover."
            if self.short_runs != "cut":
                warning += " To keep the rest, give the output 'short_runs: hold' or 'fail'."
        if start > end:
            raise StepError(f"the runs of {name} have no time in common; give the output 'short_runs: hold'")

        runs = self.take(np.flatnonzero(kept))
        grid = runs._grid(start, end, most)
        values = runs.at(grid)
        warnings = [warning] if short.any() else []
        return Aligned(grid, values, kept, warnings + runs._lost_peaks(name, grid, values, slivers_too=not short.any()))

    def _grid(self, start: float, end: float, most: int) -> Array:
        """Times from ``start`` to ``end``, as dense as the runs' own steps.

        Runs that differ only in where they stop, as vectors without times do, keep their own, and so are never
        interpolated.
        """
        longest = np.asarray(max(self.times, key=len))
        if all(np.array_equal(times, longest[: len(times)]) for times in self.times):
            return longest[longest <= end]
        pooled = np.concatenate([[start, end], *self.times])
        pooled = pooled[(pooled >= start) & (pooled <= end)]
        size = max(2, min(most, len(longest)))
        return np.unique(np.quantile(pooled, np.linspace(0, 1, size)))

    def _lost_peaks(self, name: str, grid: Array, gridded: Array, slivers_too: bool) -> list[str]:
        """A warning if a run has a peak between the common times, or in the slivers cut off without a word."""
        lost = 0.0
        for times, values, row in zip(self.times, self.values, gridded, strict=True):
            inside = values if slivers_too else values[(times >= grid[0]) & (times <= grid[-1])]
            if inside.size:
                lost = max(lost, inside.max() - row.max(), row.min() - inside.min())
        share = lost / (np.ptp(gridded) + lost) if lost else 0.0
        if share <= LOST_PEAK:
            return []
        return [
            f"On {len(grid):,} common times, a peak of {name} loses {percent(share, 2)} of the output's range. For "
            "peaks, add an output that picks the maximum or the minimum."
        ]


def is_even(times: Array) -> bool:
    """Whether the steps are all alike, but for the digits with which solvers print times."""
    steps = np.diff(times)
    return not steps.size or bool(np.ptp(steps) <= EVEN_STEPS * steps.max())


def time_weights(times: Array) -> Array:
    """Each time's share of an average over the span: equal for even steps, and else by the trapezoid rule."""
    if is_even(times):
        return np.full(len(times), 1 / len(times))
    steps = np.diff(times)
    return (np.append(steps, 0) + np.append(0, steps)) / (2 * steps.sum())
