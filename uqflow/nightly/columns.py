"""Runs as a table of numbers: a column for each scalar output, and a fixed set of columns for each series.

A series' columns are named ``output:part``. No part moves further than the curve itself does, so that one tolerance
serves them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.integrate import trapezoid

from uqflow.models.model import Runs
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array

_STRETCHES = 8
"""A series is cut into so many. Each adds three columns, and places a change more exactly. Baselines fix the number."""
_PARTS = [
    *("min", "max", "mean", "end"),
    *(f"{k}/{_STRETCHES}" for k in range(_STRETCHES + 1)),
    *(f"{what} in stretch {k + 1}" for k in range(_STRETCHES) for what in ("mean", "bend")),
]


def output_of(column: str) -> str:
    return column.partition(":")[0]


def part_of(column: str) -> str:
    """Empty for a scalar output."""
    return column.partition(":")[2]


def is_overall(column: str) -> bool:
    """Whether a column is a scalar output, or an extreme or the mean of a whole series."""
    return part_of(column) in ("", "min", "max", "mean")


def _interpolated(times: Array, values: Array, instants: Array) -> Array:
    """The (n, m) values of n curves, interpolated at k instants: (n, k). ``np.interp`` takes one curve at a time."""
    places = np.interp(instants, times, np.arange(len(times)))
    below = np.floor(places).astype(int)
    above = np.minimum(below + 1, len(times) - 1)
    return values[:, below] + (places - below) * (values[:, above] - values[:, below])


def _summaries(times: Array, values: Array) -> Array:
    """The (n, parts) summaries of n curves, from their (n, m) values at m shared times.

    The span is cut into even stretches. A stretch's mean shows a broad change between its ends; its bend, which is
    half the curve's greatest distance from the chord, shows a spike or a ripple. It is halved because the
    curve and the chord may each move by the tolerance.
    """
    instants = np.linspace(times[0], times[-1], _STRETCHES + 1)
    ends = _interpolated(times, values, instants)
    mean = trapezoid(values, times) / np.ptp(times) if np.ptp(times) else values.mean(axis=1)
    parts = [values.min(axis=1), values.max(axis=1), mean, np.full(len(values), times[-1]), *ends.T]
    for k, (start, end) in enumerate(pairwise(instants)):
        inside = (times > min(start, end)) & (times < max(start, end))
        shares = np.concatenate([[0], (times[inside] - start) / (end - start), [1]])  # none inside if end == start
        curve = np.column_stack([ends[:, k], values[:, inside], ends[:, k + 1]])
        chord = curve[:, :1] + shares * (curve[:, -1:] - curve[:, :1])
        parts += [trapezoid(curve, shares), np.abs(curve - chord).max(axis=1) / 2]
    return np.column_stack(parts)


def _series_table(series: Series, ok: Array) -> Array:
    table = np.full((len(ok), len(_PARTS)), np.nan)
    rows = np.flatnonzero(ok)
    if isinstance(series.values, np.ndarray) and rows.size:  # all the runs have the same times
        table[rows] = _summaries(series.times[0], series.values[rows])
    else:
        for row in rows.tolist():
            table[row] = _summaries(series.times[row], series.values[row][None])[0]
    return table


def tabulate(runs: Runs) -> tuple[list[str], Array]:
    """The columns' names, and their values with a row for each run; NaN where it failed."""
    names = list(runs.scalars)
    parts = [np.empty((len(runs), 0)), *runs.scalars.values()]  # if all runs failed, there may be no output
    for name, series in runs.series.items():
        names += [f"{name}:{part}" for part in _PARTS]
        parts.append(_series_table(series, runs.ok))
    return names, np.column_stack(parts)


def select(values: Array, names: Sequence[str], wanted: Sequence[str]) -> Array:
    """The wanted columns of a table, which are the last axis; NaN for one that it lacks."""
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
    places = {name: place for place, name in enumerate(names)}
    return padded[..., [places.get(name, -1) for name in wanted]]  # the last column is the NaN
