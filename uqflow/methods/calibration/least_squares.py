"""Non-linear least squares: the step, its intervals, and the warnings about its search.

The estimate comes from ``search``, and its covariance C from ``covariance``. An interval is the estimate plus or minus
t sqrt(C_kk), which ``profile`` then checks and corrects.
"""

from __future__ import annotations

import numpy as np

from uqflow.errors import StudyError, listing
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.batches import Rounds
from uqflow.methods.calibration.calibration import (
    Calibration,
    CalibrationResult,
    ParameterEstimate,
    decisive,
    estimated_noise,
    held_warnings,
    metamodel_warnings,
)
from uqflow.methods.calibration.covariance import Covariance, interval_factor, linearise
from uqflow.methods.calibration.observations import Observations
from uqflow.methods.calibration.profile import Profiler
from uqflow.methods.calibration.residuals import residual_warnings
from uqflow.methods.calibration.search import Search
from uqflow.methods.calibration.trials import MOST_REPLICATES, Trials, least_trials
from uqflow.numerics.arrays import Array
from uqflow.options import Count
from uqflow.report.views import Panel
from uqflow.wording import number

_ITERATIONS = 80
"""In the default budget: about half for the search, and half for the intervals of a model that is far from linear."""
_USUAL_ITERATIONS = 6
"""For forecasts: those of a smooth model whose data determine its parameters."""
_APART = 1.5
"""An optimum is another one if it lies so many times as far from the estimate as the end of an interval. The margin
allows for a descent that was cut short on its way to the same optimum."""
_POORLY_EXPLAINED = 0.5
"""A fit explains little if an output's residuals keep over this share of the variance of its measurements."""
_NEAR_BOUND = 0.05
"""In standard deviations. An estimate this near to a bound is at it: the trust region never quite reaches one."""
_AT_BOUND = 1e-3
"""The same as a share of the prior's scale, where there is no deviation; or of the step that the bound prevents."""

# The figure of an estimate's normal law.
_DEVIATIONS_DRAWN = 4
_POINTS_DRAWN = 81
_THINNEST_DRAWN = 1e-10
"""A deviation under this share of the estimate cannot be told from it on an axis..."""
_BARE_RANGE = 0.01
"""...and the axis then spans this share of the estimate on each side."""


class LeastSquares(Calibration):
    """The parameters that fit best, with their covariance. It searches from the best of a few trials, and from
    those that lie in other valleys."""

    budget: Count | None = None
    """The most model calls; by default enough for 80 iterations, each 8 times over if the solver is stochastic."""

    def _budget(self, data: Observations, stochastic: bool) -> int:
        if self.budget:
            return self.budget
        trials_in_iteration = 2 * len(data.parameters) + 2  # a Jacobian, and two tries of a step
        replicates = MOST_REPLICATES if stochastic else 1
        return _ITERATIONS * trials_in_iteration * replicates * len(data.conditions)

    def plan(self, plan: Plan) -> Forecast:
        data = self.planned(plan)
        stochastic = plan.stochastic and not self.model  # a metamodel gives the solver's mean
        budget = self._budget(data, stochastic)
        least = len(data.conditions) * least_trials(len(data.parameters), stochastic)
        if budget < least:
            raise StudyError(f"this needs a budget of at least {least:,}", "budget")
        forecast = Forecast(budget, at_most=True, reads=(plan.folder / self.observations,))
        return forecast.in_rounds(_rounds(data, budget, plan.batch, stochastic))

    def run(self, context: Context) -> CalibrationResult:
        data = self.read(context.inputs, context.model.outputs, context.folder)
        names = np.array(context.inputs.names)[data.parameters]
        trials = Trials(data, context, self._budget(data, context.model.stochastic))
        search = Search(trials)
        search.run()
        fit, covariance = linearise(search)
        factor = interval_factor(search, fit)
        ends = search.estimate[:, None] + np.outer(covariance.deviations, [-factor, factor])  # (p, 2)

        warnings = residual_warnings(data, fit, context.inputs.names, test_patterns=search.converged)
        warnings += _search_warnings(search, covariance, names)
        if not warnings:  # intervals that are already said not to hold are not worth more runs
            matrix, ends = context.model.recall((covariance.matrix, ends))
            ends, warnings = Profiler(search, matrix, factor).checked(ends, names.tolist())
            warnings += _other_optimum_warnings(search, ends, factor, names)
        warnings = data.warnings + held_warnings(data, trials.held(search.at)) + warnings
        warnings += metamodel_warnings(data, fit.sigma, context)

        estimates = trials.parameters(search.estimate)
        stds = trials.scale * covariance.deviations
        intervals = trials.parameters(ends.T).T
        return CalibrationResult(
            parameters={
                str(name): ParameterEstimate(estimate=estimate, std=std, interval=list(interval))
                for name, estimate, std, interval in zip(names, estimates, stds, intervals, strict=True)
            },
            correlation=covariance.correlation,
            noise=estimated_noise(data, fit.sigma),
            calls=trials.calls,
            converged=search.converged,
            diagnostics={
                "covariance": covariance.correlation * np.outer(stds, stds),
                "chi_square": (((fit.fitted - data.values) / fit.sigma) ** 2).sum(),
            },
            data=data,
            band=_predictive_band(search, covariance, factor),
            warnings=warnings,
            decisive=decisive(data, estimates[None], fit.leverage),
        )

    def draw_posterior(self, result: CalibrationResult, index: int, panel: Panel) -> tuple[float, float]:
        found = list(result.parameters.values())[index]
        centre, std = found["estimate"], found["std"]
        panel.rule(x=centre, label="estimate")
        if np.isnan(std) or std <= _THINNEST_DRAWN * abs(centre):
            return centre - _BARE_RANGE * abs(centre), centre + _BARE_RANGE * abs(centre)
        z = np.linspace(-_DEVIATIONS_DRAWN, _DEVIATIONS_DRAWN, _POINTS_DRAWN)
        panel.line(centre + std * z, np.exp(-(z**2) / 2) / (std * np.sqrt(2 * np.pi)), "its uncertainty")
        return centre - _DEVIATIONS_DRAWN * std, centre + _DEVIATIONS_DRAWN * std


def _rounds(data: Observations, budget: int, batch: int | None, stochastic: bool) -> Rounds:
    """A forecast: the starts, the descent, the look for other valleys, and a trial at each end of each interval."""
    parameters = len(data.parameters)
    iteration = (2 * parameters + 1) * len(data.conditions) * (MOST_REPLICATES if stochastic else 1)
    iterations = min(_USUAL_ITERATIONS, budget // iteration)
    per_iteration = 1 if batch and batch >= iteration else 2
    for_ends = 1 if batch else 2 * parameters
    return Rounds(1 + per_iteration * iterations + 1 + for_ends, iteration // per_iteration)


def _predictive_band(search: Search, covariance: Covariance, factor: float) -> Array:
    """(3, m). The fit, between the ends of the interval of a new measurement: its variance is s' C s + sigma^2."""
    variance_of_fit = ((search.slopes @ covariance.matrix) * search.slopes).sum(axis=1).clip(0)
    half_width = factor * np.sqrt(variance_of_fit + search.sigma**2)
    return search.fitted + np.outer([-1, 0, 1], half_width)


def _other_optimum_warnings(search: Search, ends: Array, factor: float, names: Array) -> list[str]:
    """A warning if an optimum outside the intervals (p, 2) fits as well as their ends do, or if one may exist."""
    centre = search.estimate[:, None]
    low, high = (centre + _APART * (ends - centre)).T
    has_other_valleys = False
    for other in search.other_optima:
        outside = (other < low) | (other > high)
        if not outside.any():
            continue
        has_other_valleys = True
        here, there = search.squares(np.array([search.at, other]), concluding=True)
        if there < here + factor**2:
            values = zip(names[outside], search.trials.parameters(other)[outside], strict=True)
            return [
                f"Another fit is about as good, with {listing(f'{name} = {number(value)}' for name, value in values)}, "
                "and the intervals leave it out. Narrow the laws to the one that is meant, or use bayesian."
            ]
    if has_other_valleys and _explains_little(search):
        return [
            "The fit explains little of the measurements, and the search met several optima, so a far better one may "
            "lie elsewhere. Narrow the laws, or use bayesian."
        ]
    return []


def _explains_little(search: Search) -> bool:
    data = search.data
    residuals = data.values - search.fitted
    outputs = (data.output_of == index for index in np.unique(data.output_of))
    return any(np.mean(residuals[own] ** 2) > _POORLY_EXPLAINED * data.values[own].var() for own in outputs)


def _search_warnings(search: Search, covariance: Covariance, names: Array) -> list[str]:
    """Every reason why the end of the search may not be an optimum around which intervals hold."""
    warnings = _confounding_warnings(names[covariance.confounded])
    warnings += _slope_warnings(names[search.differences.unreliable()], search.trials.model.stochastic)
    at_bound = _at_bound(search, covariance.deviations)
    if at_bound.any():
        warnings.append(
            f"The estimate of {listing(names[at_bound])} is at a bound of its law, so the intervals do not hold; "
            "widen it."
        )
    elif search.is_blocked:
        warnings.append(
            f"The fit is held back by failed runs ({search.trials.failure}). The best values may lie among them, so "
            "the intervals do not hold; make the solver run there."
        )
    if not search.converged:
        warnings.append("Not converged: the budget ended before the fit settled; raise it.")
    elif search.has_stalled and not warnings:  # any of the above would explain a stall
        warnings.append(
            "The search stalled short of the best fit, as it does where the solver is not smooth; use bayesian."
        )
    return warnings


def _confounding_warnings(confounded: Array) -> list[str]:
    if not confounded.size:
        return []
    what = f"tell {listing(confounded)} apart" if len(confounded) > 1 else f"determine {confounded[0]}"
    return [f"The data cannot {what}; fix a parameter, or add other experiments."]


def _slope_warnings(unreliable: Array, stochastic: bool) -> list[str]:
    if not unreliable.size:
        return []
    if stochastic:
        cause = "The solver's noise hides"
        cure = "Calibrate on a metamodel, which gives the solver's mean."
    else:
        cause = "Jumps, noise or rounding in the solver's output hide"
        cure = "Print more digits, or use bayesian."
    return [f"{cause} its slope in {listing(unreliable)}, so the intervals do not hold. {cure}"]


def _at_bound(search: Search, deviations: Array) -> Array:
    """(p,). Which estimates are held at a bound of their law."""
    room = np.minimum(search.estimate - search.trials.low, search.trials.high - search.estimate)
    is_near = room < np.where(np.isnan(deviations), _AT_BOUND, _NEAR_BOUND * deviations)
    is_pressed = room < _AT_BOUND * np.abs(search.remaining)
    return is_near | is_pressed
