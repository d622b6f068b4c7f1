"""Warnings from the residuals of a fit, where they contradict what its intervals assume.

    the assumption                          its tests, for each output (they are in ``regression``)
    the sigmas are as stated                the sum of squares against chi-square
    the model is right                      a polynomial along each axis, products of conditions, an offset in each
                                            experiment, and parameters of its own for each output
    the errors are independent              neighbours that are alike along each axis
    they are normal, and of one size        a spread that changes along an axis, and an outlier

The tests are classical. Their choice and their false alarm rates are uqflow's own: a smaller rate would cry wolf less,
and miss more. The calibration cells of benchmarks/audit measure how often right and wrong models get a warning.
"""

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

_PATTERN_ALARMS = 0.03
"""How often, at most, a right model is said to have a pattern. Bonferroni's rule shares it among all the tests of all
the outputs; they overlap, so the true rate is lower."""
_LEAST_TESTS = 4
"""Where there are fewer tests they overlap less, and the rate is shared as if there were so many."""
_MISFIT_ALARMS = 0.01
"""The same for residuals that are larger than stated..."""
_OUTLIER_ALARMS = 0.005
"""...for an outlier..."""
_SPREAD_ALARMS = 0.02
"""...and for an uneven spread. This one is higher, since the spread must also be seen to widen an interval."""
_NOTABLE = 1.12
"""An interval that is too narrow by a smaller factor still holds 92% of the time, and brings no warning."""
_NOTABLE_SHIFT = 0.5
"""In standard deviations. An interval that is shifted by less also holds 92% of the time."""
_DEGREE = 3
"""Of the polynomial that stands for a missing term. Faster wiggles show as alike neighbours."""
_MOST_PRODUCTS = 10
"""Pairs of conditions that are tried. Every further test weakens all the others."""
_LEAST_FREEDOM = 4
"""With fewer degrees of freedom, the tests of neighbours, outliers and spread have next to no power."""
_LEAST_IN_SERIES = 3
"""If no experiment has so many measurements, a column of times dates the experiments, and holds no series."""
_BEYOND_SOLVER = 2
"""Residuals are tested only if they are over so many times the solver's own errors."""
_EXACT = 1e-6
"""Residuals under this share of the data's spread are those of the search, as with data made by the model itself."""
_RANK_TOLERANCE = 1e-6
"""Directions whose singular value is under this share of the largest get no gain: the data do not determine them."""

_FITTED_VALUE = "the fitted value"
_ROW_ORDER = "the order of the rows"


@dataclass(frozen=True)
class Fit:
    """A fit by either method, as its residuals are tested."""

    fitted: Array
    """(m,)."""
    sigma: Array
    """(m,). Stated or estimated."""
    tangents: Array
    """(m, p). Columns that span the slopes of the predictions, each row over its sigma."""
    leverage: Array
    """(m,). How far each fitted value follows its own measurement, from 0 to 1. They sum to about p."""
    solver_error: Array
    """(m,). The standard deviation that the solver's rounding or noise leaves in the fit."""

    def gains(self) -> Array:
        """(p, m). How each residual, over its sigma, moves each parameter; each row is in a unit of its own."""
        return np.linalg.pinv(unit_length(self.tangents), rcond=_RANK_TOLERANCE)


class _Axis(NamedTuple):
    """Something that the n residuals of one output may follow."""

    name: str
    values: Array
    """(n,)."""
    series: Array
    """(n,). Two residuals can be neighbours only if they have the same number here."""


class _Pattern(NamedTuple):
    p: float
    what: str
    """A clause that completes "The residuals of y ..."."""


class _Tested(NamedTuple):
    """The tests of one output."""

    name: str
    rows: Array
    """(n,). The indices of its measurements."""
    regression: Regression
    axes: list[_Axis]
    patterns: list[_Pattern]


def residual_warnings(
    data: Observations, fit: Fit, input_names: Sequence[str], test_patterns: bool = True
) -> list[str]:
    """All that the residuals say against the intervals.

    ``test_patterns`` is for a fit that has converged: the patterns of any other say nothing of the model.
    """
    warnings = _misfit_warnings(data, fit)
    if not test_patterns:
        return warnings
    tested, testable = _test_outputs(data, fit, input_names)
    compares_outputs = len(tested) > 1
    tests = sum(len(output.patterns) for output in tested)
    if compares_outputs:
        tests += 1
    least_p = _PATTERN_ALARMS / max(_LEAST_TESTS, tests)

    for output in tested:
        significant = [pattern for pattern in output.patterns if pattern.p < least_p]
        if significant:
            warnings.append(
                f"The residuals of {output.name} {significant[0].what}: the model lacks something, or the errors are "
                "not independent. The estimates may then be off by far more than their intervals; see the residuals in "
                "the report, and add what is missing, or keep only measurements with independent errors."
            )
        elif output.regression.freedom >= _LEAST_FREEDOM:
            # An uneven spread also looks like an outlier, so it is reported in its place.
            spread = _spread_warnings(output, fit, len(tested))
            warnings += spread if spread else _outlier_warnings(output, data, len(tested))
    if not warnings and compares_outputs and _p_of_disagreement(data, fit, testable) < least_p:
        warnings.append(
            "The outputs ask for different values of the parameters, so the model lacks something, or a measurement is "
            "biased. The estimates are a compromise, and the intervals too narrow; calibrate on each output alone."
        )
    return warnings


def _misfit_warnings(data: Observations, fit: Fit) -> list[str]:
    """A warning if an output's residuals are larger than its stated uncertainties allow.

    sum r_i^2 / (sigma_i^2 + solver's error_i^2) follows chi-square, with sum(1 - leverage_i) degrees of freedom.
    """
    is_stated = ~np.isnan(data.noise)
    outputs = np.unique(data.output_of[is_stated]).tolist()
    for index in outputs:
        own = (data.output_of == index) & is_stated
        squares = np.sum(((fit.fitted - data.values) / np.hypot(data.noise, fit.solver_error))[own] ** 2)
        freedom = max(1.0, float(np.sum(1 - fit.leverage[own])))
        if chdtrc(freedom, squares) < _MISFIT_ALARMS / len(outputs) and squares / freedom > _NOTABLE**2:
            which = f" of {data.outputs[index]}" if len(data.outputs) > 1 else ""
            return [
                f"The residuals{which} are {np.sqrt(squares / freedom):.2g} times the stated uncertainties: "
                "either those or the model are wrong, and the intervals are too narrow."
            ]
    return []


def _test_outputs(data: Observations, fit: Fit, input_names: Sequence[str]) -> tuple[list[_Tested], Array]:
    """The tests of each output that allows any; and the mask (m,) of the residuals that are not just the solver's."""
    residuals = (data.values - fit.fitted) / fit.sigma
    tested = []
    testable = np.zeros(len(data.values), dtype=bool)
    for index, name in enumerate(data.outputs):
        rows = np.flatnonzero(data.output_of == index)
        if not rows.size or not _exceeds_solver_error(data, fit, rows):
            continue
        testable[rows] = True
        regression = Regression(residuals[rows], fit.tangents[rows], is_stated=not np.isnan(data.noise[rows]).any())
        if regression.freedom < 1 or not regression.squares:
            continue
        axes = _axes(data, fit, rows, input_names)
        tested.append(_Tested(name, rows, regression, axes, list(_patterns(regression, data.experiments[rows], axes))))
    return tested, testable


def _exceeds_solver_error(data: Observations, fit: Fit, rows: Array) -> bool:
    """Whether the residuals are more than the solver's own errors, whose patterns are in the intervals already."""
    size = np.linalg.norm((data.values - fit.fitted)[rows])
    spread = np.linalg.norm(data.values[rows] - data.values[rows].mean())
    return bool(size > _BEYOND_SOLVER * np.linalg.norm(fit.solver_error[rows]) + _EXACT * spread)


def _axes(data: Observations, fit: Fit, rows: Array, input_names: Sequence[str]) -> list[_Axis]:
    """Time, each condition, the fit and the order of the rows; without those that sort the rows as an earlier one."""
    experiments, times = data.experiments[rows], data.times[rows]
    one_series = np.zeros(len(rows))
    candidates = []
    if not np.isnan(times).any():
        has_series = np.bincount(experiments).max() >= _LEAST_IN_SERIES
        candidates.append(_Axis("time", times, experiments if has_series else one_series))
    for name, values in zip(input_names, data.conditions[experiments].T, strict=True):
        candidates.append(_Axis(name, values, one_series))
    candidates.append(_Axis(_FITTED_VALUE, fit.fitted[rows], one_series))
    candidates.append(_Axis(_ROW_ORDER, np.arange(len(rows), dtype=float), one_series))

    axes: list[_Axis] = []
    for axis in candidates:
        if np.ptp(axis.values) and not any(_is_monotone(axis.values, earlier.values) for earlier in axes):
            axes.append(axis)
    return axes


def _is_monotone(values: Array, along: Array) -> bool:
    """Whether the values are a rising or a falling function of ``along``."""
    order = np.argsort(along, kind="stable")
    steps = np.diff(values[order])
    is_function = not steps[np.diff(along[order]) == 0].any()
    return is_function and bool((steps >= 0).all() or (steps <= 0).all())


def _patterns(regression: Regression, experiments: Array, axes: list[_Axis]) -> Iterator[_Pattern]:
    """Every test that these data allow, those that are easiest to act on first."""
    # On (-1, 1) the powers of an axis are far from collinear.
    scaled = {axis.name: 2 * (axis.values - axis.values.min()) / np.ptp(axis.values) - 1 for axis in axes}
    degree = min(_DEGREE, regression.freedom // 2)
    for name, values in scaled.items():
        powers = values[:, None] ** np.arange(degree + 1)
        yield _Pattern(regression.added_terms(powers), f"follow a trend along {name}")

    conditions = [name for name in scaled if name not in (_FITTED_VALUE, _ROW_ORDER)]
    for first, second in islice(combinations(conditions, 2), _MOST_PRODUCTS):
        columns = np.column_stack([scaled[first] * scaled[second], scaled[first], scaled[second]])
        yield _Pattern(regression.added_terms(columns), f"follow the product of {first} and {second}")

    distinct, groups = np.unique(experiments, return_inverse=True)
    if 1 < len(distinct) < len(experiments):
        yield _Pattern(regression.group_offsets(groups), "have an offset in each experiment")

    if regression.freedom >= _LEAST_FREEDOM:
        for axis in axes:
            yield _alike_neighbours(regression, axis)


def _alike_neighbours(regression: Regression, axis: _Axis) -> _Pattern:
    """The serial test along one axis. A correlation that is too weak to matter counts as none, however sure it is."""
    order = np.lexsort((axis.values, axis.series))
    linked = np.diff(axis.series[order]) == 0
    p, correlation = regression.serial(order[:-1][linked], order[1:][linked])
    # The variance of a mean of errors whose neighbours have this correlation grows by this factor.
    inflation = (1 + correlation) / (1 - correlation)
    if regression.is_stated:
        inflation *= min(1.0, regression.squares / regression.freedom)  # generous sigmas may make up for it
    what = f"are alike from one to the next along {axis.name} (correlation {correlation:.2f})"
    return _Pattern(p if inflation > _NOTABLE**2 else 1.0, what)


def _spread_warnings(output: _Tested, fit: Fit, outputs: int) -> list[str]:
    """A warning if the spread changes along an axis, and that makes an interval notably too narrow."""
    if not output.axes:
        return []
    factor = output.regression.understatement(fit.gains()[:, output.rows])
    p, along = min((output.regression.changing_spread(axis.values), axis.name) for axis in output.axes)
    if factor > _NOTABLE and p < _SPREAD_ALARMS / len(output.axes) / outputs:
        return [
            f"The spread of the residuals of {output.name} changes along {along}, so an interval is about {factor:.1f} "
            f"times too narrow. Give each measurement its uncertainty in a column {output.name}_std, or calibrate on "
            "the logarithm."
        ]
    return []


def _outlier_warnings(output: _Tested, data: Observations, outputs: int) -> list[str]:
    """A warning for an outlier that moves the estimate, or that notably widens the estimated noise."""
    regression = output.regression
    p, row, size = regression.outlier()
    leverage = regression.leverage[row]
    shift = size * np.sqrt(leverage / (1 - leverage))  # of the fit at that row, in its standard deviations
    inflates_noise = not regression.is_stated and size**2 > (_NOTABLE**2 - 1) * regression.freedom
    if p < _OUTLIER_ALARMS / outputs and (shift > _NOTABLE_SHIFT or inflates_noise):
        return [
            f"The measurement {output.name} = {data.values[output.rows[row]]:g} lies {size:.2g} standard deviations "
            "from the fit of the others, and pulls the result; check it, and remove it if it is wrong."
        ]
    return []


def _p_of_disagreement(data: Observations, fit: Fit, testable: Array) -> float:
    """The p-value against letting each output have parameters of its own, on the measurements in a mask (m,)."""
    tangents, output_of = fit.tangents[testable], data.output_of[testable]
    residuals = ((data.values - fit.fitted) / fit.sigma)[testable]
    regression = Regression(residuals, tangents, is_stated=not data.unknown_noise)
    own_tangents = [np.where((output_of == index)[:, None], tangents, 0) for index in np.unique(output_of)]
    return regression.added_terms(np.hstack(own_tangents))
