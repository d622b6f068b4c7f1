"""Warnings for an answer that is finer than the measurements behind a fitted law can support.

A step takes a fitted law for exact. This module estimates, to first order, how far the fit's own error could move the
answer, from runs that the step has already made. The method is uqflow's own.

Let z be the input's normal score, which is standard normal under the fitted law. Whatever the family, a fit to n values
is taken to be as wrong as that of a normal law: the true mean m of z is off by about 1 / sqrt(n), and independently its
deviation s by about 1 / sqrt(2 n). The logarithm of the density has the derivatives z in m and z^2 - 1 in s. So for
any quantity h,

    var(E[h]) = cov(h, z)^2 / n + cov(h, z^2)^2 / (2 n).

The components of a vector share one fit and so one error: for them, z and z^2 - 1 are summed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from uqflow.inputs.joint import Inputs, Variable
from uqflow.methods.base import Decisive
from uqflow.models.model import Runs
from uqflow.numerics.arrays import Array
from uqflow.numerics.ranks import standardised
from uqflow.numerics.resampling import some_rows
from uqflow.wording import number, percent

NOTABLE = 0.5
"""The fit's error is told if it exceeds this share of the step's own, which takes a 95% interval down to 92%."""
LEAST_TAIL_ERROR = 0.05
"""A step's relative error on a probability counts as at least this, also if it states none, as FORM does. A fit that
moves a small probability by a few percent is no news."""
MOST_BULK_ERROR = 0.1
"""The error of a mean, in deviations of the output, counts as at most this, which is that of 100 random runs. A design
with fewer runs, such as a quadrature, may be far more exact than their number suggests."""
_SCORE_95 = 1.96
"""A warning states the move at the end of a 95% interval."""
_LARGEST_LOG_FACTOR = 50
"""Keeps a stated factor finite."""
_MOST_ROWS = 20_000
"""So many runs give a correlation to 0.007, and more would only cost time."""
_FEWEST_ROWS = 3
"""Two runs are always perfectly correlated."""


class _FittedInput(NamedTuple):
    variable: Variable
    measurements: int
    scores: Array
    """(points, components)."""


def _fitted_inputs(inputs: Inputs, points: Array) -> Iterator[_FittedInput]:
    for variable, columns in inputs.blocks():
        if variable.fit:
            scores = variable.law.to_normal(np.ascontiguousarray(points[:, columns]))
            yield _FittedInput(variable, variable.fit["size"], scores)


def _warning(variable: Variable, effect: str) -> str:
    assert variable.fit is not None
    return (
        f"The law of {variable.name} is fitted to {variable.fit['size']:,} values, and this result takes it for exact. "
        f"{effect}. Measure more values, or try the study with a more severe law."
    )


def tail_warnings(inputs: Inputs, decisive: Decisive, what: str) -> list[str]:
    """Warnings for a small probability, or for a mean that comes from a tail; ``what`` names it.

    Dividing by E[h] gives the error of ln E[h], and turns the covariances into the means of z and z^2 - 1 over the
    decisive points, each weighted by its share of the answer.
    """
    total = decisive.weights.sum()
    shares = decisive.weights / total if total != 0 else decisive.weights
    own_error = LEAST_TAIL_ERROR if decisive.tail_error is None else max(decisive.tail_error, LEAST_TAIL_ERROR)
    warnings = []
    for variable, measurements, scores in _fitted_inputs(inputs, decisive.points):
        slope_in_mean = (shares @ scores).sum()
        slope_in_deviation = (shares @ scores**2 - 1).sum()
        log_error = np.sqrt(slope_in_mean**2 / measurements + slope_in_deviation**2 / (2 * measurements))
        if log_error > NOTABLE * own_error:
            factor = number(float(np.exp(min(_SCORE_95 * log_error, _LARGEST_LOG_FACTOR))), 2)
            warnings.append(_warning(variable, f"The fit's error can move the {what} by a factor of {factor}"))
    return warnings


def bulk_warnings(inputs: Inputs, points: Array, runs: Runs, names: list[str] | None) -> list[str]:
    """Warnings for the means and variances of the named outputs, or of all.

    Here h is an output or its squared deviation. Summed over k components, z and z^2 have the variances k and 2 k, so
    in deviations of h the error is sqrt(k (corr(h, z)^2 + corr(h, z^2)^2) / n). Any design gives correlations.
    """
    succeeded = np.flatnonzero(runs.ok)
    rows = succeeded[some_rows(len(succeeded), _MOST_ROWS)]
    outputs = _outputs(runs, rows, names)
    if len(rows) < _FEWEST_ROWS or not outputs:
        return []
    # Products of standardised columns are correlations. A constant column is NaN, and counts as uncorrelated.
    centred = standardised(np.column_stack(outputs))
    quantities = np.nan_to_num(np.hstack([centred, standardised(centred**2)]))  # (rows, 2 outputs)
    own_error = min(1 / np.sqrt(len(succeeded)), MOST_BULK_ERROR)
    warnings = []
    for variable, measurements, scores in _fitted_inputs(inputs, points[rows]):
        powers = np.nan_to_num(standardised(np.column_stack([scores.sum(axis=1), (scores**2).sum(axis=1)])))
        correlations = quantities.T @ powers  # (2 outputs, 2)
        error = np.sqrt((correlations**2).sum(axis=1).max() * scores.shape[1] / measurements)
        if error > NOTABLE * own_error:
            effect = f"The fit's error can move a mean by {percent(_SCORE_95 * error, 2)} of the output's deviation"
            warnings.append(_warning(variable, effect))
    return warnings


def _outputs(runs: Runs, rows: Array, names: list[str] | None) -> list[Array]:
    """The values of each named output in these rows. A series stands there as the mean of its values."""
    outputs = [values[rows] for name, values in runs.scalars.items() if names is None or name in names]
    for name, series in runs.series.items():
        if names is None or name in names:
            outputs.append(np.array([series.values[row].mean() for row in rows]))
    return outputs


def blind_warnings(inputs: Inputs) -> list[str]:
    """Warnings, with no figure, for a step about a tail that does not say where the tail lies."""
    effect = "The fit's error can move a small probability several times over"
    return [_warning(variable, effect) for variable in inputs.variables if variable.fit]
