"""Runs as a table of numbers: a column for each scalar output, and a fixed set of columns for each series.

No column of a series moves further than the curve itself does, so that one tolerance serves them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from uqflow.models.model import Runs
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array

_STRETCHES = 8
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


def _interpolated(times: Array, values: Array, instants: Array) -> Array:
    """The (n, m) values at other times."""
    places = np.interp(instants, times, np.arange(len(times)))
    below = np.floor(places).astype(int)
    above = np.minimum(below + 1, len(times) - 1)
    return values[:, below] + (places - below) * (values[:, above] - values[:, below])


def _summaries(times: Array, values: Array) -> Array:
    """``_PARTS`` for (n, m) values on shared times.

    The span is cut into even stretches. A stretch's mean shows a broad change between its ends; its bend, which is
    half the curve's greatest distance from the chord, shows a spike or a ripple.
    """
    instants = np.linspace(times[0], times[-1], _STRETCHES + 1)
    ends = _interpolated(times, values, instants)
    mean = np.trapezoid(values, times) / np.ptp(times) if np.ptp(times) else values.mean(axis=1)
    parts = [values.min(axis=1), values.max(axis=1), mean, np.full(len(values), times[-1]), *ends.T]
    for k, (start, end) in enumerate(pairwise(instants)):
        inside = (times > min(start, end)) & (times < max(start, end))
        shares = np.concatenate([[0], (times[inside] - start) / (end - start or 1), [1]])
        curve = np.column_stack([ends[:, k], values[:, inside], ends[:, k + 1]])
        chord = curve[:, :1] + shares * (curve[:, -1:] - curve[:, :1])
        parts += [np.trapezoid(curve, shares), np.abs(curve - chord).max(axis=1) / 2]
    return np.column_stack(parts)


def _series_table(series: Series, ok: Array) -> Array:
    table, rows = np.full((len(ok), len(_PARTS)), np.nan), np.flatnonzero(ok)
    if isinstance(series.values, np.ndarray) and rows.size:
        table[rows] = _summaries(series.times[0], series.values[rows])
    else:
        for row in rows.tolist():
            table[row] = _summaries(series.times[row], series.values[row][None])[0]
    return table


def tabulate(runs: Runs) -> tuple[list[str], Array]:
    """The columns' names, and their values with a row for each run; NaN where it failed."""
    names, parts = list(runs.scalars), [np.empty((len(runs), 0)), *runs.scalars.values()]
    for name, series in runs.series.items():
        names += [f"{name}:{part}" for part in _PARTS]
        parts.append(_series_table(series, runs.ok))
    return names, np.column_stack(parts)


def select(values: Array, names: Sequence[str], wanted: Sequence[str]) -> Array:
    """The wanted columns of a table, which are the last axis; NaN for one that it lacks."""
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
    places = {name: place for place, name in enumerate(names)}
    return padded[..., [places.get(name, -1) for name in wanted]]
