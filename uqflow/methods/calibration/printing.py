"""The error that a solver's printed digits leave in each prediction."""

from __future__ import annotations

import numpy as np

from uqflow.methods.calibration.observations import Observations
from uqflow.models.model import Runs
from uqflow.numerics.arrays import Array
from uqflow.numerics.digits import rounding

_LEAST_DISTINCT = 4
"""Fewer values may be short by chance."""
_MOST_TRIED = 50
_FULL_PRECISION = 1e-12
"""A last digit under this share of the value is no rounding."""


def rounding_errors(data: Observations, runs: Runs) -> Array:
    """For each measurement, the standard deviation of the rounding of a prediction of its size.

    The runs are to be at points that are not round numbers, so that short values come from printing alone.
    """
    units = np.zeros(len(data.values))
    for index, name in enumerate(data.outputs):
        if name in runs.scalars:
            printed = runs.scalars[name][runs.ok]
        elif name in runs.series:
            printed = np.concatenate([runs.series[name].values[row] for row in np.flatnonzero(runs.ok)[:_MOST_TRIED]])
        else:
            continue
        own = data.output_of == index
        units[own] = _last_digit(np.unique(printed), data.values[own])
    return units / np.sqrt(12)  # the deviation of a uniform error


def _last_digit(printed: Array, sizes: Array) -> Array:
    """Its unit for values of these sizes, whether the solver keeps significant digits or decimals."""
    if len(printed) < _LEAST_DISTINCT:
        return np.zeros(len(sizes))
    printed = printed[np.linspace(0, len(printed) - 1, min(len(printed), _MOST_TRIED)).astype(int)]
    largest = np.abs(printed).max()
    decade, unit = 10 ** np.floor(np.log10(largest)), rounding(printed)
    if unit < _FULL_PRECISION * largest:
        return np.zeros(len(sizes))
    by_digits = unit / decade * 10 ** np.floor(np.log10(np.maximum(np.abs(sizes), 1e-300)))
    for step in decade / 10.0 ** np.arange(1, 13):
        if np.abs(printed / step - np.rint(printed / step)).max() < 1e-3 and largest / step < 1e11:
            return np.maximum(by_digits, step) if np.abs(printed[printed != 0]).min() >= step / 2 else by_digits
    return np.asarray(by_digits)
