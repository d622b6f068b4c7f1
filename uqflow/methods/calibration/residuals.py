"""What the residuals of a fit say against its intervals, which take the model for right and the errors for independent,
normal, and of the stated or of one size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from uqflow.methods.calibration.observations import Observations
from uqflow.methods.calibration.regression import Regression, unit_length
from uqflow.numerics.arrays import Array

_PATTERN_LEVEL = 0.03
"""How often, at most, a right model is said to have a pattern. Bonferroni's rule shares it among all the tests of all
the outputs; they overlap, so the true rate is nearer 2%."""
_LEAST_TESTS = 4
"""Where there are fewer tests they overlap less, and the level is shared as if there were so many."""
_MISFIT_LEVEL = 0.01
_OUTLIER_LEVEL = 0.005
_SPREAD_LEVEL = 0.02
"""Higher, since an uneven spread is reported only if it also widens an interval."""
_NOTABLE = 1.12
"""An interval that is too narrow by a smaller factor still holds 92% of the time."""
_DEGREE = 3
"""Of the polynomial that stands for a missing term. Faster wiggles show as alike neighbours."""
_MOST_PRODUCTS = 10
_LEAST_FREEDOM = 4
"""For the tests of neighbours, outliers and spread."""
_EXACT = 1e-6
"""Residuals under this share of the data's size are those of the arithmetic, as with data made by the model itself."""


@dataclass(frozen=True)
class Fit:
    """Each array has a row for each measurement."""

    fitted: Array
    sigma: Array
    tangents: Array
    """Columns that span the slopes of the predictions, each over its sigma."""
    leverage: Array
    """The part of a parameter that each measurement has been spent on."""
    solver_error: Array
    """The standard deviation that the solver's rounding or noise leaves in the fit."""


class _Axis(NamedTuple):
    """Something that the residuals of one output may follow."""

    name: str
    values: Array
    chains: Array
    """Neighbours count only within one value of this."""


class _Pattern(NamedTuple):
    p: float
    what: str
    """A clause about the residuals."""


def residual_doubts(data: Observations, fit: Fit, input_names: Sequence[str], patterns: bool = True) -> list[str]:
    """``patterns`` is for a fit that has converged: those of any other say nothing of the model."""
    warnings = _misfit(data, fit)
    residuals, tests, usable = (data.values - fit.fitted) / fit.sigma, [], np.zeros(len(data.values), dtype=bool)
    gains = np.linalg.pinv(unit_length(fit.tangents), rcond=1e-6)
    for index, name in enumerate(data.outputs) if patterns else ():
        rows = np.flatnonzero(data.output_of == index)
        if not rows.size or not _stands_out(data, fit, rows):
            continue
        usable[rows] = True
        regression = Regression(residuals[rows], fit.tangents[rows], not np.isnan(data.noise[rows]).any())
        if regression.freedom < 1 or not regression.squares:
            continue
        axes = _axes(data, fit, rows, input_names)
        tests.append((name, regression, rows, axes, list(_patterns(regression, data.experiments[rows], axes))))
    level = _PATTERN_LEVEL / max(_LEAST_TESTS, sum(len(found) for *_, found in tests) + (len(tests) > 1))
    for name, regression, rows, axes, found in tests:
        if significant := [pattern for pattern in found if pattern.p < level]:
            warnings.append(
                f"The residuals of {name} {significant[0].what}: the model lacks something, or the errors are not "
                "independent. The estimates may then be off by far more than their intervals; see the residuals in the "
                "report, and add what is missing, or keep only measurements with independent errors."
            )
        elif regression.freedom >= _LEAST_FREEDOM:
            warnings += _uneven_errors(name, regression, data.values[rows], axes, gains[:, rows], len(tests))
    if not warnings and len(tests) > 1 and _outputs_disagree(data, fit, usable) < level:
        warnings.append(
            "The outputs ask for different values of the parameters, so the model lacks something, or a measurement is "
            "biased. The estimates are a compromise, and the intervals too narrow; calibrate on each output alone."
        )
    return warnings


def _misfit(data: Observations, fit: Fit) -> list[str]:
    """A warning if an output's residuals are larger than its stated uncertainties allow."""
    stated = np.unique(data.output_of[~np.isnan(data.noise)]).tolist()
    for index in stated:
        own = (data.output_of == index) & ~np.isnan(data.noise)
        squares = np.sum(((fit.fitted - data.values) / np.hypot(data.noise, fit.solver_error))[own] ** 2)
        freedom = max(1.0, float(np.sum(1 - fit.leverage[own])))
        if chdtrc(freedom, squares) < _MISFIT_LEVEL / len(stated) and squares / freedom > _NOTABLE**2:
            which = f" of {data.outputs[index]}" if len(data.outputs) > 1 else ""
            return [
                f"The residuals{which} are {np.sqrt(squares / freedom):.2g} times the stated uncertainties: "
                "either those or the model are wrong, and the intervals are too narrow."
            ]
    return []


def _stands_out(data: Observations, fit: Fit, rows: Array) -> bool:
    """Whether the residuals are more than the solver's own errors, whose patterns are in the intervals already."""
    size = np.linalg.norm((data.values - fit.fitted)[rows])
    spread = np.linalg.norm(data.values[rows] - data.values[rows].mean())
    return bool(size > 2 * np.linalg.norm(fit.solver_error[rows]) + _EXACT * spread)


def _axes(data: Observations, fit: Fit, rows: Array, input_names: Sequence[str]) -> list[_Axis]:
    """Time, each condition, the fit and the order of the rows; without those that sort the rows as an earlier one."""
    one, experiments = np.zeros(len(rows)), data.experiments[rows]
    conditions = data.conditions[experiments]
    candidates = [] if np.isnan(data.times[rows]).any() else [_Axis("time", data.times[rows], experiments)]
    if candidates and np.bincount(experiments).max() < 3:  # dated experiments, and no series
        candidates = [_Axis("time", data.times[rows], one)]
    candidates += [_Axis(name, values, one) for name, values in zip(input_names, conditions.T, strict=True)]
    candidates += [_Axis(_FIT, fit.fitted[rows], one), _Axis(_ROWS, np.arange(len(rows), dtype=float), one)]
    axes: list[_Axis] = []
    for axis in (axis for axis in candidates if np.ptp(axis.values)):
        if not any(_is_monotone(axis.values, other.values) for other in axes):
            axes.append(axis)
    return axes


_FIT, _ROWS = "the fitted value", "the order of the rows"


def _is_monotone(values: Array, along: Array) -> bool:
    """Whether the values are a rising or a falling function of ``along``."""
    order = np.argsort(along, kind="stable")
    steps = np.diff(values[order])
    return not steps[np.diff(along[order]) == 0].any() and bool((steps >= 0).all() or (steps <= 0).all())


def _patterns(regression: Regression, experiments: Array, axes: list[_Axis]) -> Iterator[_Pattern]:
    """Every test that these data allow, those that are easiest to act on first."""
    scaled = {axis.name: 2 * (axis.values - axis.values.min()) / np.ptp(axis.values) - 1 for axis in axes}
    degree = min(_DEGREE, regression.freedom // 2)
    for name, values in scaled.items():
        yield _Pattern(regression.added_terms(values[:, None] ** np.arange(degree + 1)), f"follow a trend along {name}")
    for first, second in islice(
        combinations([name for name in scaled if name not in (_FIT, _ROWS)], 2), _MOST_PRODUCTS
    ):
        columns = np.column_stack([scaled[first] * scaled[second], scaled[first], scaled[second]])
        yield _Pattern(regression.added_terms(columns), f"follow the product of {first} and {second}")
    groups = np.unique(experiments, return_inverse=True)[1]
    if 0 < groups.max() < len(groups) - 1:
        yield _Pattern(regression.group_offsets(groups), "have an offset in each experiment")
    for axis in axes if regression.freedom >= _LEAST_FREEDOM else ():
        order = np.lexsort((axis.values, axis.chains))
        linked = np.diff(axis.chains[order]) == 0
        p, correlation = regression.serial(order[:-1][linked], order[1:][linked])
        # The variance of a mean of errors whose neighbours have this correlation grows by this factor.
        inflation = (1 + correlation) / (1 - correlation)
        if regression.is_stated:
            inflation *= min(1.0, regression.squares / regression.freedom)
        what = f"are alike from one to the next along {axis.name} (correlation {correlation:.2f})"
        yield _Pattern(p if inflation > _NOTABLE**2 else 1.0, what)


def _uneven_errors(
    name: str, regression: Regression, values: Array, axes: list[_Axis], gains: Array, outputs: int
) -> list[str]:
    """A warning for a spread that changes, or for an outlier, where that shows in the result."""
    if axes and (factor := regression.understatement(gains)) > _NOTABLE:
        p, along = min((regression.changing_spread(axis.values), axis.name) for axis in axes)
        if p < _SPREAD_LEVEL / len(axes) / outputs:
            return [
                f"The spread of the residuals of {name} changes along {along}, so an interval is about {factor:.1f} "
                f"times too narrow. Give each measurement its uncertainty in a column {name}_std, or calibrate on the "
                "logarithm."
            ]
    p, row, size = regression.outlier()
    leverage = regression.leverage[row]
    moves_estimate = size * np.sqrt(leverage / (1 - leverage)) > 0.5  # in standard deviations
    inflates_noise = not regression.is_stated and size**2 > (_NOTABLE**2 - 1) * regression.freedom
    if p < _OUTLIER_LEVEL / outputs and (moves_estimate or inflates_noise):
        return [
            f"The measurement {name} = {values[row]:g} lies {size:.2g} standard deviations from the fit of the others, "
            "and pulls the result; check it, and remove it if it is wrong."
        ]
    return []


def _outputs_disagree(data: Observations, fit: Fit, rows: Array) -> float:
    """The p-value for letting each output have parameters of its own."""
    tangents, outputs = fit.tangents[rows], data.output_of[rows]
    regression = Regression(((data.values - fit.fitted) / fit.sigma)[rows], tangents, not data.unknown_noise)
    return regression.added_terms(np.hstack([tangents * (outputs == index)[:, None] for index in np.unique(outputs)]))
