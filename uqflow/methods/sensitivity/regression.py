"""Indices from a linear regression on the values, and from the same on their ranks [OpenTURNS-correlation].

Centre the output y and the columns of X, and scale each to length 1. With G = (X' X)^-1:

    standardised regression coefficients   SRC = b = G X' y
    the share that they explain            R2 = 1 - |y - X b|^2
    partial correlations                   PCC_j = b_j / sqrt(b_j^2 + (1 - R2) G_jj)

On ranks these are called SRRC and PRCC. The intervals are uqflow's own, and the audit (``benchmarks/honesty.py
sensitivity``) measures their coverage.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Context, Forecast, Method, Of, OutputName, Plan, Quantity
from uqflow.methods.sensitivity import indices
from uqflow.methods.sensitivity.blocks import table_scalars
from uqflow.methods.sensitivity.figures import show_indices
from uqflow.methods.sensitivity.indices import Fields, SensitivityResult
from uqflow.numerics.arrays import Array
from uqflow.numerics.ranks import ranks, standardised
from uqflow.report.views import Section

SPARE_RUNS = 3
"""Needed beyond one for each column: one for the mean, and two to leave any measure of the residuals."""
MOST_UNEXPLAINED = 0.3
"""One minus the adjusted R2. Beyond this, what the plane leaves out could outweigh a leading input."""
UNSETTLED = 0.25
"""The half-width of a coefficient's interval that brings a warning. Coefficients are roots of shares, so this is wider
than for an index."""
NOTABLE_RESIDUAL = 0.01
OUTLIER_KURTOSIS = 30
"""Residuals that hold over 1% of the variance, with ten times a normal law's kurtosis, come from a few runs. Those may
stand for a whole region in which the output behaves otherwise."""
MOST_ALLOWANCE = 2
"""The most by which the allowance for few runs may stretch an interval."""
_LEAST_UNEXPLAINED = 1e-20
"""A floor under which an exact fit's rounding errors would give an idle input a partial correlation."""
_LEAST_FREEDOM = 1e-6
"""A floor on 1 - leverage, which is 0 for a run that alone decides a coefficient."""


@dataclass(frozen=True)
class _Fit:
    """One regression on k columns. The arrays have shape (k,)."""

    coefficients: Array
    half_widths: Array
    """Of the coefficients' 95% intervals."""
    partial_correlations: Array
    r2: float
    adjusted_r2: float
    has_outliers: bool


def _regress(columns: Array, values: Array) -> _Fit:
    """Fit (n, 1) values on (n, k) columns."""
    x = np.nan_to_num(standardised(columns))  # a constant column becomes 0, and the pseudo-inverse leaves it out
    y = standardised(values)[:, 0]
    size, width = x.shape
    inverse = np.linalg.pinv(x.T @ x, hermitian=True)
    coefficients = inverse @ (x.T @ y)
    residuals = y - x @ coefficients
    unexplained = float(residuals @ residuals)
    with np.errstate(all="ignore"):  # 0 / 0 for a constant column
        partial = coefficients / np.sqrt(coefficients**2 + max(unexplained, _LEAST_UNEXPLAINED) * inverse.diagonal())
    is_peaked = size * np.sum(residuals**4) > OUTLIER_KURTOSIS * unexplained**2
    return _Fit(
        coefficients=coefficients,
        half_widths=_half_widths(x, y, inverse, coefficients, residuals),
        partial_correlations=partial,
        r2=1 - unexplained,
        adjusted_r2=1 - unexplained * (size - 1) / (size - width - 1),
        has_outliers=unexplained > NOTABLE_RESIDUAL and is_peaked,
    )


def _half_widths(x: Array, y: Array, inverse: Array, coefficients: Array, residuals: Array) -> Array:
    """The (k,) half-widths of the coefficients' intervals, from each run's influence on them.

    Leaving out a run with residual e and leverage h moves b by G x e / (1 - h). The run also moves the two deviations
    that standardise b_j, which adds b_j (x_j^2 - y^2) / 2.
    """
    size = len(y)
    pulls = x @ inverse
    freedom = 1 - 1 / size - (pulls * x).sum(axis=1)  # 1 - h, in which 1 / n is the mean's part
    left_out_residuals = residuals / np.maximum(freedom, _LEAST_FREEDOM)
    influence = size * (pulls * left_out_residuals[:, None] + coefficients * (x**2 - y[:, None] ** 2) / 2)
    # First-order errors are too small on few runs, and the more so with long tails. A normal law's kurtosis is 3.
    largest_kurtosis = size * max(np.sum(y**4), np.sum(x**4, axis=0).max())
    allowance = 1 + (1 + largest_kurtosis / 3) / np.sqrt(size)
    return min(allowance, MOST_ALLOWANCE) * indices.half_widths(influence)


def _is_ordered(inputs: Inputs) -> Array:
    return np.array([not law.labels for law in inputs.laws])


def _columns(inputs: Inputs, points: Array) -> Array:
    """What to regress on: the inputs that are numbers, and then an indicator of each category but an input's first.

    A categorical input so does not blur the others' coefficients, though it has none of its own.
    """
    indicators = [
        values[:, None] == np.arange(1, len(law.labels))
        for values, law in zip(points.T, inputs.laws, strict=True)
        if law.labels
    ]
    return np.hstack([points[:, _is_ordered(inputs)], *indicators])


def _by_input(inputs: Inputs, by_column: Array) -> dict[str, Array]:
    """Each input's row of an array that has one for each of the ``_columns``; NaN for a categorical input."""
    is_ordered = _is_ordered(inputs)
    rows = np.full((inputs.dimension, *by_column.shape[1:]), np.nan)
    rows[is_ordered] = by_column[: is_ordered.sum()]
    return dict(zip(inputs.names, rows, strict=True))


def _fields(inputs: Inputs, on_values: _Fit, on_ranks: _Fit, metamodel_reach: float) -> Fields:
    found: Fields = {"r2": on_values.r2, "rank_r2": on_ranks.r2}
    for fit, coefficient_key, partial_key in ((on_values, "src", "pcc"), (on_ranks, "srrc", "prcc")):
        half = np.hypot(fit.half_widths, metamodel_reach)
        intervals = np.column_stack([fit.coefficients - half, fit.coefficients + half])
        found[coefficient_key] = _by_input(inputs, fit.coefficients)
        found[f"{coefficient_key}_interval"] = _by_input(inputs, intervals)
        found[partial_key] = _by_input(inputs, fit.partial_correlations)
    return found


class Regression(Method):
    """Standardised regression coefficients and partial correlations, on the values (SRC, PCC) and on their ranks
    (SRRC, PRCC). They mean something only where their R2 is high."""

    of: Of
    output: OutputName = None

    def plan(self, plan: Plan) -> Forecast:
        size = plan.sample(self.of).size
        needed = plan.inputs.dimension + SPARE_RUNS
        if size is not None and size < needed:
            raise StudyError(f"a regression on these inputs needs at least {needed} runs, not {size}", "of")
        plan.check_scalars(self.output, self.of)
        return Forecast()

    def run(self, context: Context) -> SensitivityResult:
        table, inputs = context.sample(self.of), context.inputs
        sample = table.successful()
        warnings = table.warnings("these indices", self.output)
        columns = _columns(inputs, sample.points)
        needed = columns.shape[1] + SPARE_RUNS
        if len(sample) < needed:
            raise StepError(f"a regression on these inputs needs at least {needed} runs that succeed")
        column_ranks = ranks(columns)
        outputs = {}
        for name, values in table_scalars(sample.runs, self.output, warnings).items():
            if values is None:
                outputs[name] = indices.blank_fields(("src", "pcc", "srrc", "prcc"), inputs.names)
                continue
            on_values = _regress(columns, values)
            on_ranks = _regress(column_ranks, ranks(values))
            metamodel_reach = context.held_out[name].moment_reach() if name in context.held_out else 0.0
            outputs[name] = _fields(inputs, on_values, on_ranks, metamodel_reach)
            warnings += _warnings(name, on_values, on_ranks)
        return SensitivityResult(outputs, calls=0, warnings=warnings)

    def quantities(self, result: SensitivityResult) -> dict[str, Quantity]:
        return indices.index_quantities(result, "srrc")

    def show(self, result: SensitivityResult, context: Context, section: Section) -> None:
        show_indices(result, section, ["pcc", "prcc", "src", "srrc"], "rank regression coefficient")
        for name, found in result.outputs.items():
            if "r2" in found:
                section.answer(
                    f"The regression of {name} has R2 = {found['r2']:.3f}, and {found['rank_r2']:.3f} on ranks."
                )


def _warnings(name: str, on_values: _Fit, on_ranks: _Fit) -> list[str]:
    """The first of the reasons, if any, not to trust an output's coefficients."""
    fits = {"SRC and PCC": on_values, "SRRC and PRCC": on_ranks}
    poor = [label for label, fit in fits.items() if 1 - fit.adjusted_r2 > MOST_UNEXPLAINED]
    if poor:
        return [
            f"For {name}, R2 is {on_values.r2:.2f} and {on_ranks.r2:.2f} on ranks, too low for {', '.join(poor)}; "
            "use sobol or hsic."
        ]
    if on_values.has_outliers:
        return [f"A few runs of {name} lie far from the regression, and may stand for much of its variance; use sobol."]
    widest = max(fit.half_widths.max() for fit in fits.values())
    if widest > UNSETTLED:
        return [f"A coefficient of {name} is known only to within {widest:.2g}; use more runs."]
    return []
