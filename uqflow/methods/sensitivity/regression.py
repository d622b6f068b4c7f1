"""Indices from a linear regression on the values and on their ranks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.methods.base import Context, Forecast, Method, Of, OutputName, Plan, Quantity
from uqflow.methods.sensitivity import indices
from uqflow.methods.sensitivity.blocks import varying_scalars
from uqflow.methods.sensitivity.indices import SensitivityResult
from uqflow.numerics.arrays import Array
from uqflow.numerics.ranks import ranks, standardised
from uqflow.report.views import Section

_KINDS = ("src", "pcc", "srrc", "prcc")
MOST_UNEXPLAINED = 0.3
"""One minus the adjusted R2, beyond which the coefficients describe too little of the output."""
UNSETTLED = 0.25
"""The half-width of a coefficient's interval. Coefficients are roots of shares, so this is wider than for an index."""
NOTABLE_RESIDUAL, OUTLIER_KURTOSIS = 0.01, 30
"""Residuals that hold this share of the variance, with this kurtosis, are a few runs in a region that others miss."""


@dataclass(frozen=True)
class _Fit:
    coefficients: Array
    """Standardised."""
    half_widths: Array
    partial: Array
    r2: float
    adjusted_r2: float
    has_outliers: bool


def _regress(columns: Array, values: Array) -> _Fit:
    """Of (n, 1) values on (n, k) columns, all scaled to length 1.

    A run's influence on a coefficient b_j is its pull on the fit, with its residual as left out, plus what it does to
    the two deviations that standardise it, b_j (x_j^2 - y^2) / 2.
    """
    x, y = np.nan_to_num(standardised(columns)), standardised(values)[:, 0]
    size, inverse = len(y), np.linalg.pinv(x.T @ x, hermitian=True)
    coefficients = inverse @ (x.T @ y)
    residuals = y - x @ coefficients
    missed, pulls = float(residuals @ residuals), x @ inverse
    with np.errstate(all="ignore"):
        partial = coefficients / np.sqrt(coefficients**2 + max(missed, 1e-20) * inverse.diagonal())
    left_out = residuals / np.maximum(1 - 1 / size - (pulls * x).sum(axis=1), 1e-6)
    influence = size * (pulls * left_out[:, None] + coefficients * (x**2 - y[:, None] ** 2) / 2)
    adjusted = 1 - missed * (size - 1) / (size - x.shape[1] - 1)
    has_outliers = missed > NOTABLE_RESIDUAL and size * np.sum(residuals**4) > OUTLIER_KURTOSIS * missed**2
    # First-order errors are too small on few runs, the more so on skewed ones; the audit measures this allowance.
    allowance = 1 + (1 + size * max(np.sum(y**4), np.sum(x**4, axis=0).max()) / 3) / np.sqrt(size)
    return _Fit(
        coefficients, min(allowance, 2) * indices.half_widths(influence), partial, 1 - missed, adjusted, has_outliers
    )


class Regression(Method):
    """Standardised regression coefficients and partial correlations, on the values (SRC, PCC) and on their ranks
    (SRRC, PRCC). They mean something only where their R2 is high."""

    of: Of
    output: OutputName = None

    def plan(self, plan: Plan) -> Forecast:
        size, needed = plan.sample(self.of).size, plan.inputs.dimension + 3
        if size is not None and size < needed:
            raise StudyError(f"a regression on these inputs needs at least {needed} runs, not {size}", "of")
        plan.check_scalars(self.output, self.of)
        return Forecast()

    def run(self, context: Context) -> SensitivityResult:
        whole, inputs = context.sample(self.of), context.inputs
        sample, warnings = whole.successful(), whole.warnings("these indices", self.output)
        # Words enter as indicators, so that they do not blur the others, but have no coefficient of their own.
        ordered = np.array([not law.labels for law in inputs.laws])
        words = [
            x[:, None] == np.arange(1, len(law.labels))
            for x, law in zip(sample.points.T, inputs.laws, strict=True)
            if law.labels
        ]
        columns = np.hstack([sample.points[:, ordered], *words])
        if len(sample) < columns.shape[1] + 3:
            raise StepError(f"a regression on these inputs needs at least {columns.shape[1] + 3} runs that succeed")

        def by_input(found: Array) -> dict[str, Any]:
            every = np.full((inputs.dimension, *found.shape[1:]), np.nan)
            every[ordered] = found[: ordered.sum()]
            return dict(zip(inputs.names, every, strict=True))

        ranked = ranks(columns)
        outputs: dict[str, Any] = varying_scalars(sample.runs, context, self.output, warnings)
        for name, values in outputs.items():
            if values is None:
                continue
            plain, on_ranks = _regress(columns, values), _regress(ranked, ranks(values))
            outputs[name] = {"r2": plain.r2, "rank_r2": on_ranks.r2}
            reach = context.held_out[name].moment_reach() if name in context.held_out else 0.0
            for fit, coefficient, partial in ((plain, "src", "pcc"), (on_ranks, "srrc", "prcc")):
                half = np.hypot(fit.half_widths, reach)
                outputs[name] |= {
                    coefficient: by_input(fit.coefficients),
                    f"{coefficient}_interval": by_input(fit.coefficients[:, None] + np.outer(half, [-1, 1])),
                    partial: by_input(fit.partial),
                }
            warnings += _doubts(name, plain, on_ranks)
        return SensitivityResult(indices.or_nothing(outputs, inputs.names, _KINDS), 0, warnings=warnings)

    def quantities(self, result: SensitivityResult) -> dict[str, Quantity]:
        return indices.index_quantities(result, "srrc")

    def show(self, result: SensitivityResult, context: Context, section: Section) -> None:
        indices.show_indices(result, section, ["pcc", "prcc", "src", "srrc"], "rank regression coefficient")
        for name, found in result.outputs.items():
            if "r2" in found:
                section.answer(
                    f"The regression of {name} has R2 = {found['r2']:.3f}, and {found['rank_r2']:.3f} on ranks."
                )


def _doubts(name: str, plain: _Fit, on_ranks: _Fit) -> list[str]:
    fits = {"SRC and PCC": plain, "SRRC and PRCC": on_ranks}
    if poor := [label for label, fit in fits.items() if 1 - fit.adjusted_r2 > MOST_UNEXPLAINED]:
        return [
            f"For {name}, R2 is {plain.r2:.2f} and {on_ranks.r2:.2f} on ranks, too low for {', '.join(poor)}; "
            "use sobol or hsic."
        ]
    if plain.has_outliers:
        return [f"A few runs of {name} lie far from the regression, and may stand for much of its variance; use sobol."]
    if (widest := max(fit.half_widths.max() for fit in fits.values())) > UNSETTLED:
        return [f"A coefficient of {name} is known only to within {widest:.2g}; use more runs."]
    return []
