"""Bayesian calibration: the step, its check of convergence, and its warnings.

The posterior is the parameters' law times the ``likelihood``. Two independent populations sample it by ``tempering``.
They must agree, and together they are the step's table.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.errors import StudyError
from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.calibration.calibration import (
    LOWER,
    UPPER,
    Calibration,
    CalibrationResult,
    ParameterEstimate,
    decisive,
    estimated_noise,
    held_warnings,
    metamodel_warnings,
)
from uqflow.methods.calibration.likelihood import Draws, Likelihood
from uqflow.methods.calibration.observations import SMALLEST_SIGMA, Observations
from uqflow.methods.calibration.priors import prior_warnings
from uqflow.methods.calibration.residuals import Fit, residual_warnings
from uqflow.methods.calibration.tempering import Population
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.model import Runs
from uqflow.numerics.arrays import NEAR_ZERO, Array, Rng
from uqflow.options import Count
from uqflow.report.views import Panel

_SCHEME = Scheme("a sample of the posterior")
_DEFAULT_BATCHES = 100
"""A batch is a trial for every draw. This is a ceiling, for a dozen stages at their most moves; tempering stops once
it has reached the posterior."""
_USUAL_BATCHES = 20
"""For forecasts: three or four stages, and the longer last one. A round is one population's half of a batch."""
_LEAST_BATCHES = 5
"""The draws of the prior, and a few moves."""
_LEAST_MOVED = 0.5
"""The share of the draws that must move in the last stage. With less, most of the sample is copies."""
_LEAST_MOVED_IF_STOCHASTIC = 0.8
"""With a stochastic solver, a draw that does not move is a lucky run, and a few of those can hold the sample."""
_HARMLESS_GAP = 0.15
"""Between the means of the two populations, in posterior deviations. An interval that is off by so much holds 94.7%
of the time."""
_GAP_BY_CHANCE = 7
"""Over sqrt(size), it is allowed besides. Independent draws give the gap a deviation of 2 / sqrt(size), so this is 3.5
of those."""
_NOTABLY_HELD = 0.05
"""A measurement is reported if it is compared with a short run's end value in over this share of the draws."""
_DRAWS_FOR_TANGENTS = 200
"""It bounds the cost of a singular value decomposition, of which only p directions are needed."""


@dataclass(frozen=True)
class _Convergence:
    stages: int
    """The most that a population took."""
    is_tempered: bool
    """Whether both have reached the power 1."""
    moved: float
    """The lesser of their shares of draws that moved in the last stage."""
    disagreement: float
    """The largest gap between their means of a parameter, in posterior deviations, in normal space."""
    problem: str
    """Why the sample has not converged; empty if it has."""


class Bayesian(Calibration):
    """The posterior of the parameters, with one mode or several. It takes tens of thousands of runs for each
    experiment, so it is usually run on a metamodel. A noise that is not given has Jeffreys' prior."""

    size: Annotated[Count, Field(ge=100)] = 1000
    """Draws of the posterior."""
    budget: Count | None = None
    """The most model calls; by default 100 times size for each experiment."""
    evaluate: bool = True
    """Run the model on the posterior, the other inputs drawn from their laws, so that later steps can read it."""

    @property
    def _runs_on_posterior(self) -> int:
        return self.size if self.evaluate else 0

    def _batches(self, data: Observations) -> int:
        """How many trials of every draw the budget pays for."""
        if not self.budget:
            return _DEFAULT_BATCHES
        return (self.budget - self._runs_on_posterior) // (self.size * len(data.conditions))

    def plan(self, plan: Plan) -> Forecast:
        data = self.planned(plan)
        batch = self.size * len(data.conditions)
        if self._batches(data) < _LEAST_BATCHES:
            least = _LEAST_BATCHES * batch + self.size
            raise StudyError(f"this needs a budget of at least {least:,}, or a smaller size", "budget")
        parameters = set(data.parameters)
        if any(tied & parameters and not tied <= parameters for tied in plan.inputs.dependent_sets()):
            raise StudyError(
                "a parameter depends on an input that is not one; calibrate both, or remove the tie", "parameters"
            )
        plan.check_size(batch)
        return Forecast(
            runs=self._batches(data) * batch + self._runs_on_posterior,
            at_most=True,
            scheme=_SCHEME,
            size=self.size,
            evaluated=self.evaluate,
            outputs=plan.outputs,
            reads=(plan.folder / self.observations,),
            rounds=2 * min(_USUAL_BATCHES, self._batches(data)) + (1 if self.evaluate else 0),
            round_size=batch // 2,
        )

    def run(self, context: Context) -> CalibrationResult:
        inputs, rng = context.inputs, context.rng
        data = self.read(inputs, context.model.outputs, context.folder)
        likelihood = Likelihood(data, inputs, context.model)
        posterior, convergence = self._sample(likelihood, rng)
        points = likelihood.points(posterior.normal, rng.standard_normal((self.size, inputs.dimension)))
        parameters = points[:, data.parameters]
        sigmas = likelihood.draw_sigmas(posterior.predicted, rng)
        band = _predictive_band(posterior.predicted, sigmas, rng)
        fit = _fit_of(likelihood, posterior.predicted, np.median(sigmas, axis=0))

        warnings = data.warnings + held_warnings(data, posterior.held.mean(axis=0) > _NOTABLY_HELD)
        warnings += _fit_warnings(data, fit, convergence, context)
        if convergence.is_tempered and convergence.moved >= _LEAST_MOVED:
            warnings += prior_warnings(inputs, data.parameters, posterior.normal, parameters)
        warnings += _solver_warnings(likelihood, fit) + metamodel_warnings(data, fit.sigma, context)
        runs = context.model(points) if self.evaluate else Runs({}, {}, np.full(self.size, None, dtype=object))
        if runs.failed:
            warnings.append(f"{runs.failed:,} of the runs on the posterior failed.")
        return CalibrationResult(
            parameters={
                inputs.names[column]: _estimate_of(values)
                for column, values in zip(data.parameters, parameters.T, strict=True)
            },
            correlation=np.atleast_2d(np.corrcoef(parameters.T)),
            noise=estimated_noise(data, fit.sigma),
            calls=likelihood.calls + self._runs_on_posterior,
            converged=not convergence.problem,
            diagnostics={
                "stages": convergence.stages,
                "moved": convergence.moved,
                "disagreement": convergence.disagreement,
            },
            data=data,
            band=band,
            warnings=warnings,
            sample=Sample(inputs, points, _SCHEME, runs),
            decisive=decisive(data, parameters, fit.leverage),
        )

    def _sample(self, likelihood: Likelihood, rng: Rng) -> tuple[Draws, _Convergence]:
        """Temper two populations that know nothing of each other, and shuffle them together."""
        data = likelihood.data
        sizes = (self.size // 2, self.size - self.size // 2)
        starts = [rng.standard_normal((size, len(data.parameters))) for size in sizes]
        populations = []
        for start in starts:
            population = Population(likelihood, start, rng)
            population.temper(moves=self._batches(data) - 1)  # the start has taken one batch
            populations.append(population)
        first, second = populations
        posterior = first.draws.followed_by(second.draws).take(rng.permutation(self.size))
        return posterior, _convergence_of(first, second, posterior, likelihood.model.stochastic)

    def draw_posterior(self, result: CalibrationResult, index: int, panel: Panel) -> tuple[float, float]:
        assert result.sample is not None
        draws = result.sample.points[:, result.data.parameters[index]]
        panel.layers += [layer | {"label": "posterior"} for layer in charts.histogram(draws, "").layers]
        return draws.min(), draws.max()


def _convergence_of(first: Population, second: Population, both: Draws, stochastic: bool) -> _Convergence:
    deviations = both.normal.std(axis=0) + NEAR_ZERO  # the draws may all be copies of one
    gaps = np.abs(first.draws.normal.mean(axis=0) - second.draws.normal.mean(axis=0)) / deviations
    disagreement = float(gaps.max())
    is_tempered = min(first.power, second.power) >= 1
    moved = min(first.moved, second.moved)
    least_moved = _LEAST_MOVED_IF_STOCHASTIC if stochastic else _LEAST_MOVED
    if not is_tempered:
        problem = "the budget ended before the measurements had their full weight"
    elif moved < least_moved:
        problem = "the draws hardly move"
    elif disagreement > _HARMLESS_GAP + _GAP_BY_CHANCE / np.sqrt(len(both.normal)):
        problem = "two independent halves of the sample disagree"
    else:
        problem = ""
    return _Convergence(max(first.stages, second.stages), is_tempered, moved, disagreement, problem)


def _estimate_of(draws: Array) -> ParameterEstimate:
    return ParameterEstimate(estimate=draws.mean(), std=draws.std(ddof=1), interval=np.quantile(draws, [LOWER, UPPER]))


def _predictive_band(predicted: Array, sigmas: Array, rng: Rng) -> Array:
    """(3, m). The mean prediction, between the quantiles of a new measurement that is simulated for each draw."""
    simulated = predicted + sigmas * rng.standard_normal(predicted.shape)
    low, high = np.quantile(simulated, [LOWER, UPPER], axis=0)
    return np.array([low, predicted.mean(axis=0), high])


def _fit_of(likelihood: Likelihood, predicted: Array, sigma: Array) -> Fit:
    """The posterior as a fit whose residuals can be tested, from its predictions (n, m), with no derivative.

    The predictions vary along the model's tangents, so their p leading principal components stand for those. For a
    linear model and a wide prior, a prediction's posterior variance over sigma^2 is its leverage.
    """
    sigma = np.maximum(sigma, SMALLEST_SIGMA)
    fitted = predicted.mean(axis=0)
    scatter = (predicted - fitted) / sigma
    _, singular_values, directions = np.linalg.svd(scatter[:_DRAWS_FOR_TANGENTS], full_matrices=False)
    tangents = (singular_values[:, None] * directions)[: len(likelihood.data.parameters)].T
    leverage = scatter.var(axis=0).clip(max=1)
    return Fit(fitted, sigma, tangents, leverage, likelihood.rounding)


def _fit_warnings(data: Observations, fit: Fit, convergence: _Convergence, context: Context) -> list[str]:
    """Warnings about the residuals, as far as the sample allows them to be judged, and about its convergence."""
    if not convergence.problem:
        return residual_warnings(data, fit, context.inputs.names)
    if context.model.stochastic:  # the residuals are those of a few lucky runs, and say nothing
        return [
            f"Not converged: {convergence.problem}. The solver's noise is the likely cause, since a lucky run holds a "
            "draw in place; calibrate on a metamodel, which gives the solver's mean, or use least_squares."
        ]
    warnings = residual_warnings(data, fit, context.inputs.names, test_patterns=False)
    return [*warnings, f"Not converged: {convergence.problem}; raise the budget and the size."]


def _solver_warnings(likelihood: Likelihood, fit: Fit) -> list[str]:
    warnings = []
    # Rounding errors e change log L by sum r_i e_i / sigma_i^2. With residuals of size sigma, this is its deviation.
    if np.linalg.norm(fit.solver_error / fit.sigma) > 1:
        warnings.append(
            "The solver prints too few digits for measurements as precise as these, so the posterior follows its "
            "rounding. Have it print more, calibrate on a metamodel, or use least_squares."
        )
    if likelihood.failed_trials:
        warnings.append(
            f"{likelihood.failed_trials:,} trials had a failed run, and were taken for impossible "
            f"({likelihood.failure})."
        )
    return warnings
