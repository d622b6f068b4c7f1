"""The error that a solver leaves in each prediction by printing only so many digits.

A value that is rounded to a multiple of u has an error that is uniform on (-u/2, u/2), with deviation u / sqrt(12).
The unit u is inferred from the values themselves, by a method that is uqflow's own.
"""

from __future__ import annotations

import numpy as np

from uqflow.methods.calibration.observations import Observations
from uqflow.models.model import Runs
from uqflow.numerics.arrays import NEAR_ZERO, Array
from uqflow.numerics.digits import rounding

_LEAST_DISTINCT = 4
"""Fewer distinct values may all be short by chance."""
_MOST_TRIED = 50
"""Runs of a series, and values, that are looked at. It only bounds the cost."""
_FULL_PRECISION = 1e-12
"""A last digit under this share of the largest value is the arithmetic's own, and no rounding."""
_MOST_DECIMALS = 12
"""A fixed unit is looked for down to so many decades under the largest value."""
_WHOLE = 1e-3
"""A quotient this near to a whole number is one."""
_LARGEST_QUOTIENT = 1e11
"""Beyond it, the errors of floating point in a quotient come near to ``_WHOLE``."""


def rounding_errors(data: Observations, runs: Runs) -> Array:
    """For each measurement, the standard deviation of the rounding of a prediction of its size, (m,).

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
    return units / np.sqrt(12)


def _last_digit(printed: Array, sizes: Array) -> Array:
    """The unit of the last digit that the solver would print for values of these sizes; 0 if it prints them all.

    ``printed`` holds the distinct values that it has given. With a number of significant digits (%.3e) the unit
    follows the value's decade, and with a number of decimals (%.3f) it is fixed. Where both fit, the larger counts.
    """
    if len(printed) < _LEAST_DISTINCT:
        return np.zeros(len(sizes))
    printed = printed[np.linspace(0, len(printed) - 1, min(len(printed), _MOST_TRIED)).astype(int)]
    largest = np.abs(printed).max()
    unit_of_largest = rounding(printed)
    if unit_of_largest < _FULL_PRECISION * largest:
        return np.zeros(len(sizes))
    decade = 10 ** np.floor(np.log10(largest))
    decades = 10 ** np.floor(np.log10(np.maximum(np.abs(sizes), NEAR_ZERO)))  # a measurement may be 0
    by_digits = unit_of_largest / decade * decades
    return np.asarray(np.maximum(by_digits, _fixed_unit(printed, decade)))


def _fixed_unit(printed: Array, decade: float) -> float:
    """The largest power of ten under ``decade`` of which every value is a multiple; 0 if there is none."""
    largest = np.abs(printed).max()
    for unit in decade / 10.0 ** np.arange(1, _MOST_DECIMALS + 1):
        quotients = printed / unit
        if np.abs(quotients - np.rint(quotients)).max() < _WHOLE and largest / unit < _LARGEST_QUOTIENT:
            # A tiny value passes for 0 units, but a solver with fixed decimals would have printed 0 for it.
            smallest = np.abs(printed[printed != 0]).min()
            return unit if smallest >= unit / 2 else 0.0
    return 0.0
