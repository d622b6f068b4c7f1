"""Non-linear least squares: the fit, its covariance and intervals, and the reasons to doubt them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from uqflow.errors import StudyError, listing
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.calibration.calibration import (
    Calibration,
    CalibrationResult,
    decisive,
    held_values,
    metamodel_error,
)
from uqflow.methods.calibration.observations import Observations
from uqflow.methods.calibration.profile import Profiler
from uqflow.methods.calibration.regression import unit_length
from uqflow.methods.calibration.residuals import Fit, residual_doubts
from uqflow.methods.calibration.search import Search
from uqflow.methods.calibration.trials import MOST_REPLICATES, Trials, least_trials
from uqflow.numerics.arrays import Array
from uqflow.options import Count
from uqflow.report.views import Panel
from uqflow.wording import number

_ITERATIONS = 80
"""By default: about half for the search, and half for the intervals of a model that is far from linear."""
_TANGLED, _LOST = 1e-4, 1e-9
"""Eigenvalues of J'J, with J's columns of length 1, under which the data hardly see a direction, or do not."""
_APART = 1.5
"""An optimum is another one if it lies so many times as far as the end of an interval."""
_NEAR_BOUND = 0.05
"""In standard deviations of the estimate."""


class _Covariance(NamedTuple):
    matrix: Array
    tangled: Array
    """Which parameters lie along a direction that the data hardly see."""
    lost: Array
    """And along one that they do not."""


class LeastSquares(Calibration):
    """The parameters that fit best, with their covariance. It searches from the best of a few trials, and from
    those that lie in other valleys."""

    budget: Count | None = None
    """The most model calls; by default enough for 80 iterations, each 8 times over if the solver is stochastic."""

    def _budget(self, data: Observations, stochastic: bool) -> int:
        trials = _ITERATIONS * (2 * len(data.parameters) + 2) * (MOST_REPLICATES if stochastic else 1)
        return self.budget or trials * len(data.conditions)

    def plan(self, plan: Plan) -> Forecast:
        data, stochastic = self.planned(plan), plan.stochastic and not self.model
        budget = self._budget(data, stochastic)
        if budget < (least := len(data.conditions) * least_trials(len(data.parameters), stochastic)):
            raise StudyError(f"this needs a budget of at least {least:,}", "budget")
        return Forecast(budget, at_most=True, reads=(plan.folder / self.observations,))

    def run(self, context: Context) -> CalibrationResult:
        data = self.read(context.inputs, context.model.outputs, context.folder)
        trials = Trials(data, context, self._budget(data, context.model.stochastic))
        search, names = Search(trials), np.array(context.inputs.names)[data.parameters]
        search.run()
        fit, (covariance, tangled, lost) = _fit_of(search)
        factor = stdtrit(_freedom(data, fit), 0.975) if data.unknown_noise else ndtri(0.975)
        if search.scatter is not None:
            factor = max(factor, stdtrit(len(search.scatter) - 1, 0.975))
        spreads = np.sqrt(covariance.diagonal())
        ends = search.estimate[:, None] + np.outer(np.where(lost, np.nan, spreads), [-factor, factor])

        doubts = residual_doubts(data, fit, context.inputs.names, patterns=search.converged)
        doubts += _search_doubts(search, names, np.where(lost, np.nan, spreads), tangled)
        if not doubts:
            ends, doubts = Profiler(search, covariance, factor).checked(ends, names.tolist())
            doubts += _rival_fits(search, ends, factor, names)
        warnings = data.warnings + held_values(data, trials.held(search.at)) + doubts
        warnings += metamodel_error(data, fit.sigma, context)

        estimates, std = trials.parameters(search.estimate), np.where(lost, np.nan, trials.scale * spreads)
        with np.errstate(all="ignore"):
            correlation = np.where(np.logical_or.outer(lost, lost), np.nan, covariance / np.outer(spreads, spreads))
        reach = factor * np.sqrt(((search.slopes @ covariance) * search.slopes).sum(axis=1).clip(0) + fit.sigma**2)
        return CalibrationResult(
            {
                str(name): {"estimate": estimate, "std": deviation, "interval": list(interval)}
                for name, estimate, deviation, interval in zip(
                    names, estimates, std, trials.parameters(ends.T).T, strict=True
                )
            },
            correlation,
            {data.outputs[index]: fit.sigma[data.output_of == index][0] for index in data.unknown_noise},
            trials.calls,
            search.converged,
            {
                "covariance": correlation * np.outer(std, std),
                "chi_square": (((fit.fitted - data.values) / fit.sigma) ** 2).sum(),
            },
            data,
            fit.fitted + np.outer([-1, 0, 1], reach),
            warnings=warnings,
            decisive=decisive(data, estimates[None], fit.leverage),
        )

    def posterior(self, result: CalibrationResult, index: int, panel: Panel) -> tuple[float, float]:
        found = list(result.parameters.values())[index]
        centre, std = found["estimate"], found["std"]
        panel.rule(x=centre, label="estimate")
        if not std > 1e-10 * abs(centre):
            return centre - 0.01 * abs(centre), centre + 0.01 * abs(centre)
        z = np.linspace(-4, 4, 81)
        panel.line(centre + std * z, np.exp(-(z**2) / 2) / (std * np.sqrt(2 * np.pi)), "its uncertainty")
        return centre - 4 * std, centre + 4 * std


def _fit_of(search: Search) -> tuple[Fit, _Covariance]:
    """With J the slopes over sigma, the estimate moves by G e for errors e in the residuals: G = (J'J)^-1 J' / sigma.

    The measurements' errors give the usual (J'J)^-1. The solver's own are added through G.
    """
    data, sigma, error = search.trials.data, search.sigma, search.differences.error
    tangents, units = search.slopes / sigma[:, None], search.differences.extent
    inverse, tangled, lost = _covariance(tangents * units)
    inverse = inverse * np.outer(units, units)
    gain = inverse @ tangents.T / sigma
    if search.scatter is not None:  # the scatter holds every error of the solver but the rounding that runs share
        error = search.trials.rounding
    # A noise that is estimated from the residuals already holds the solver's error.
    measured = np.where(np.isnan(data.noise), np.maximum(sigma**2 - error**2, 0), sigma**2)
    covariance = (gain * measured) @ gain.T
    # Measurements for which the solver prints the same value share its error, which then does not average out.
    printed = np.column_stack([data.output_of, search.trials.predict(search.at[None], last=True)[0]])
    groups = np.unique(printed, axis=0, return_inverse=True)[1].ravel()
    shifts = np.array([np.bincount(groups, row) for row in gain * error])
    covariance += shifts @ shifts.T
    if search.scatter is not None:
        covariance += np.atleast_2d(np.cov(gain @ search.scatter.T)) / len(search.scatter)
        error = np.hypot(error, search.scatter.std(axis=0, ddof=1) / np.sqrt(len(search.scatter)))
    leverage = ((tangents @ inverse) * tangents).sum(axis=1).clip(0, 1)
    return Fit(search.fitted, sigma, tangents, leverage, error), _Covariance(covariance, tangled, lost)


def _freedom(data: Observations, fit: Fit) -> float:
    """Of the estimated noise. Each output has its own, so a parameter that rests on one of several has fewer degrees
    than the whole table. This is Satterthwaite's rule, for the parameter that has fewest."""
    whole = len(data.values) - len(data.parameters)
    if len(data.outputs) == 1:
        return whole
    parts = np.linalg.pinv(unit_length(fit.tangents), rcond=1e-6) ** 2
    shares = parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)  # of each parameter's variance
    groups = (data.output_of == index for index in data.unknown_noise)
    inverse = sum(shares[:, own].sum(axis=1) ** 2 / max(np.sum(1 - fit.leverage[own]), 1) for own in groups)
    return 1 / max(float(np.max(inverse)), 1 / whole)


def _covariance(slopes: Array) -> _Covariance:
    """(J'J)^-1, without the directions that the data do not see."""
    norms = np.linalg.norm(slopes, axis=0)
    norms = np.where(norms > _LOST * norms.max(), norms, np.inf)
    strengths, directions = np.linalg.eigh((slopes / norms).T @ (slopes / norms))
    tangled, lost = (np.linalg.norm(directions[:, strengths < least], axis=1) > 0.1 for least in (_TANGLED, _LOST))
    seen = directions[:, strengths >= _LOST] / norms[:, None]
    return _Covariance((seen / strengths[strengths >= _LOST]) @ seen.T, tangled, lost)


def _explains_little(search: Search) -> bool:
    """Whether some output's residuals hold half the variance of its measurements."""
    data = search.data
    outputs = (data.output_of == index for index in np.unique(data.output_of))
    return any(np.mean((data.values - search.fitted)[own] ** 2) > data.values[own].var() / 2 for own in outputs)


def _rival_fits(search: Search, ends: Array, factor: float, names: Array) -> list[str]:
    """A warning if an optimum outside the intervals fits as well as their ends do."""
    centre = search.estimate[:, None]
    low, high = (centre + _APART * (ends - centre)).T
    for other in search.other_optima:
        here, there = search.squares(np.array([search.at, other]), last=True)
        if there < here + factor**2 and (outside := (other < low) | (other > high)).any():
            values = zip(names[outside], search.trials.parameters(other)[outside], strict=True)
            return [
                f"Another fit is about as good, with {listing(f'{name} = {number(value)}' for name, value in values)}, "
                "and the intervals leave it out. Narrow the laws to the one that is meant, or use bayesian."
            ]
    has_other_valleys = any(((other < low) | (other > high)).any() for other in search.other_optima)
    if has_other_valleys and _explains_little(search):
        return [
            "The fit explains little of the measurements, and the search met several optima, so a far better one may "
            "lie elsewhere. Narrow the laws, or use bayesian."
        ]
    return []


def _search_doubts(search: Search, names: Array, spreads: Array, tangled: Array) -> list[str]:
    trials, warnings = search.trials, []
    if tangled.any():
        what = f"tell {listing(names[tangled])} apart" if tangled.sum() > 1 else f"determine {names[tangled][0]}"
        warnings.append(f"The data cannot {what}; fix a parameter, or add other experiments.")
    if (rough := search.differences.unreliable()).any():
        if trials.model.stochastic:
            cause, cure = "The solver's noise hides", "Calibrate on a metamodel, which gives the solver's mean."
        else:
            cause, cure = "Jumps, noise or rounding in the solver's output hide", "Print more digits, or use bayesian."
        warnings.append(f"{cause} its slope in {listing(names[rough])}, so the intervals do not hold. {cure}")
    room = np.minimum(search.estimate - trials.low, trials.high - search.estimate)
    edge = room < np.where(np.isnan(spreads), 1e-3, _NEAR_BOUND * spreads)
    edge |= room < 1e-3 * np.abs(search.remaining)
    if edge.any():
        warnings.append(
            f"The estimate of {listing(names[edge])} is at a bound of its law, so the intervals do not hold; widen it."
        )
    elif search.is_blocked:
        warnings.append(
            f"The fit is held back by failed runs ({trials.failure}). The best values may lie among them, so the "
            "intervals do not hold; make the solver run there."
        )
    if not search.converged:
        warnings.append("Not converged: the budget ended before the fit settled; raise it.")
    elif search.has_stalled and not warnings:
        warnings.append(
            "The search stalled short of the best fit, as it does where the solver is not smooth; use bayesian."
        )
    return warnings
