"""Whether a step's answer is finer than the measurements behind a fitted law can support.

Whatever its family, a law fitted to n values has its centre wrong by about 1 / sqrt(n) of its spread, and its spread
wrong by a share 1 / sqrt(2n). In the input's normal score z, these move the expectation of any quantity h by
cov(h, z) / sqrt(n) and cov(h, z^2) / sqrt(2n). Both come from runs that the step has already made.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from uqflow.inputs.joint import Inputs, Variable
from uqflow.methods.base import Decisive
from uqflow.models.model import Runs
from uqflow.numerics.arrays import Array
from uqflow.numerics.ranks import standardised
from uqflow.numerics.resampling import some_rows
from uqflow.wording import number, percent

NOTABLE = 0.5
"""An error of half the step's own takes its 95% interval down to 92%."""
LEAST_TAIL_ERROR, MOST_BULK_ERROR = 0.05, 0.1
"""Stand-ins for the step's own error where it has no interval."""
_MOST_ROWS = 20_000


def _fitted(inputs: Inputs, points: Array) -> Iterator[tuple[Variable, int, Array]]:
    """Each fitted input, the number of its measurements, and its (points, components) normal scores."""
    for variable, columns in inputs.blocks():
        if variable.fit:
            yield variable, variable.fit["size"], variable.law.to_normal(np.ascontiguousarray(points[:, columns]))


def _warning(variable: Variable, effect: str) -> str:
    assert variable.fit is not None
    return (
        f"The law of {variable.name} is fitted to {variable.fit['size']:,} values, and this result takes it for exact. "
        f"{effect}. Measure more values, or try the study with a more severe law."
    )


def tail_doubts(inputs: Inputs, decisive: Decisive, what: str) -> list[str]:
    """For h the indicator of a tail, the error of the logarithm of its probability; likewise for a mean
    that a tail makes."""
    warnings, shares = [], decisive.weights / (decisive.weights.sum() or 1)
    for variable, size, scores in _fitted(inputs, decisive.points):
        shift, stretch = (shares @ scores).sum(), (shares @ scores**2 - 1).sum()
        error = np.sqrt(shift**2 / size + stretch**2 / (2 * size))
        if error > NOTABLE * max(decisive.tail_error or 0, LEAST_TAIL_ERROR):
            factor = number(float(np.exp(min(1.96 * error, 50))), 2)
            warnings.append(_warning(variable, f"The fit's error can move the {what} by a factor of {factor}"))
    return warnings


def bulk_doubts(inputs: Inputs, points: Array, runs: Runs, names: list[str] | None) -> list[str]:
    """For h an output or its squared deviation, the error in standard deviations of h, beside that of sampling."""
    made = np.flatnonzero(runs.ok)
    rows = made[some_rows(len(made), _MOST_ROWS)]
    outputs = [values[rows] for name, values in runs.scalars.items() if names is None or name in names]
    for name, series in runs.series.items():
        if names is None or name in names:
            outputs.append(np.array([series.values[row].mean() for row in rows]))
    if len(rows) < 3 or not outputs:
        return []
    centred = standardised(np.column_stack(outputs))
    quantities = np.nan_to_num(np.hstack([centred, standardised(centred**2)]))
    warnings = []
    for variable, size, scores in _fitted(inputs, points[rows]):
        # z and z^2 have deviations 1 and sqrt(2), so the two terms are correlations, which any design can give.
        powers = np.nan_to_num(standardised(np.column_stack([scores.sum(axis=1), (scores**2).sum(axis=1)])))
        error = np.sqrt(((quantities.T @ powers) ** 2).sum(axis=1).max() * scores.shape[1] / size)
        if error > NOTABLE * min(1 / np.sqrt(len(made)), MOST_BULK_ERROR):
            effect = f"The fit's error can move a mean by {percent(1.96 * error, 2)} of the output's deviation"
            warnings.append(_warning(variable, effect))
    return warnings


def blind_doubts(inputs: Inputs) -> list[str]:
    """For a step about a tail that does not say where the tail lies."""
    fitted = [variable for variable in inputs.variables if variable.fit]
    return [
        _warning(variable, "The fit's error can move a small probability several times over") for variable in fitted
    ]
