"""Bayesian calibration by tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Each move of the whole population is one batch of runs, which the samplers of the usual libraries are not made for.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.errors import StepError, StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.calibration.calibration import (
    Calibration,
    CalibrationResult,
    decisive,
    held_values,
    metamodel_error,
)
from uqflow.methods.calibration.observations import Observations
from uqflow.methods.calibration.printing import rounding_errors
from uqflow.methods.calibration.priors import prior_doubts
from uqflow.methods.calibration.residuals import Fit, residual_doubts
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.model import Model, Runs
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Gaussian, Mixture, fit_mixture
from uqflow.numerics.resampling import systematic
from uqflow.numerics.weights import effective_size, normalised
from uqflow.options import Count
from uqflow.report.views import Panel

_SCHEME = Scheme("a sample of the posterior")
_MOST_MOVES = 8
_LEAST_MOVED = 0.5
"""The share of the draws that must move in the last stage."""
_LEAST_MOVED_IF_RANDOM = 0.8
"""With a stochastic solver, a draw that does not move is a lucky run, and a few of those can hold the sample."""
_DRAWS_FOR_TANGENTS = 200


class _Likelihood:
    """Of normal errors, with a noise that is not given integrated out under Jeffreys' prior.

    A stochastic solver is run with fresh seeds. A draw keeps the likelihood of its own run, so the sampler's target is
    the posterior with the solver's noise integrated out too (the pseudo-marginal method).
    """

    def __init__(self, data: Observations, inputs: Inputs, model: Model) -> None:
        self.data, self.inputs, self.model = data, inputs, model
        self.groups = [data.output_of == index for index in data.unknown_noise]
        self.calls = self.failed = 0
        self.failure = ""
        self.rounding: Array | None = None
        """As ``rounding_errors`` gives it, from the first batch."""

    def points(self, normal: Array, others: Array) -> Array:
        """From the parameters' standard normal coordinates, which overwrite their columns of the others'."""
        others[:, self.data.parameters] = normal
        return self.inputs.from_normal(others)

    def __call__(self, normal: Array) -> tuple[Array, Array, Array]:
        """For each row: its logarithm, its predictions, and which of those are held."""
        data = self.data
        points = self.points(normal, np.zeros((len(normal), self.inputs.dimension)))
        found = data.predict(self.model, points[:, data.parameters])
        self.calls += len(found.runs)
        self.failed += int(np.isnan(found.values).any(axis=1).sum())
        self.failure = found.failure or self.failure
        if self.rounding is None:
            self.rounding = rounding_errors(data, found.runs)
        with np.errstate(all="ignore"):
            residuals = found.values - data.values
            logs = -((residuals / data.noise)[:, ~np.isnan(data.noise)] ** 2).sum(axis=1) / 2
            for own in self.groups:
                logs -= own.sum() / 2 * np.log((residuals[:, own] ** 2).sum(axis=1) + 1e-300)
        return np.where(np.isnan(logs), -np.inf, logs), found.values, found.held

    def noises(self, predicted: Array, rng: Rng) -> Array:
        """For each draw and measurement: its stated noise, or a draw of it given the draw's residuals."""
        sigmas = np.tile(self.data.noise, (len(predicted), 1))
        for own in self.groups:
            squares = ((predicted - self.data.values)[:, own] ** 2).sum(axis=1)
            sigmas[:, own] = np.sqrt(squares / rng.chisquare(own.sum(), len(predicted)))[:, None]
        return sigmas


@dataclass
class _Population:
    """Particles in the parameters' standard normal space."""

    evaluate: _Likelihood
    points: Array
    rng: Rng
    power: float = 0.0
    stages: int = 0
    moved: float = 1.0

    def temper(self, moves: int) -> None:
        """Raise the likelihood's power to 1, with at most so many batches."""
        self.logs, self.predicted, self.held = self.evaluate(self.points)
        if not np.isfinite(self.logs).any():
            raise StepError(f"every draw of the prior has a failed run: {self.evaluate.failure or 'it is not finite'}")
        size = len(self.points)
        while self.power < 1 and moves > 0:
            low, high, wanted = -60.0, np.log(1 - self.power), 0.4 * np.isfinite(self.logs).sum()
            complete = effective_size(normalised((1 - self.power) * self.logs)) >= wanted
            for _ in range(0 if complete else 40):
                middle = (low + high) / 2
                low, high = (
                    (middle, high)
                    if effective_size(normalised(np.exp(middle) * self.logs)) >= wanted
                    else (low, middle)
                )
            rows = systematic(normalised(np.exp(high) * self.logs), size, self.rng)
            self.points, self.logs, self.predicted = self.points[rows], self.logs[rows], self.predicted[rows]
            self.held = self.held[rows]
            self.power, self.stages = 1.0 if complete else self.power + np.exp(high), self.stages + 1
            moved = np.zeros(size, dtype=bool)
            for move in range(min(moves, _MOST_MOVES * (1 + complete))):
                moved |= self._move(jumping=move % 3 != 2)
                moves -= 1
                if moved.mean() > (0.97 if complete else 0.85):
                    break
            self.moved = float(moved.mean())

    def _move(self, jumping: bool) -> Array:
        """Each half moves by what the other half looks like: a jump from its mixture, or a step between two of it."""
        size, dimension = self.points.shape
        tried, odds = np.empty_like(self.points), np.zeros(size)
        halves = np.array_split(self.rng.permutation(size), 2)
        for own, other in (halves, halves[::-1]):
            guides = self.points[other]
            if jumping:
                proposal = _mixture_of(guides, self.rng)
                tried[own] = self.rng.permutation(proposal.sample(len(own), self.rng))
                odds[own] = proposal.log_ratio(tried[own]) - proposal.log_ratio(self.points[own])
            else:
                gaps = np.subtract(*guides[self.rng.integers(len(guides), size=(2, len(own)))])
                tried[own] = self.points[own] + gaps * 10 ** self.rng.uniform(-1.2, 0.2, (len(own), 1)) / np.sqrt(
                    dimension
                )
                odds[own] = (self.points[own] ** 2 - tried[own] ** 2).sum(axis=1) / 2
        logs, predicted, held = self.evaluate(tried)
        taken = self.rng.standard_exponential(size) > self.power * (self.logs - logs) - odds
        self.points[taken], self.logs[taken], self.predicted[taken] = tried[taken], logs[taken], predicted[taken]
        self.held[taken] = held[taken]
        return taken


def _mixture_of(points: Array, rng: Rng) -> Mixture:
    """Fitted where the points are white, since a posterior can be a million times thinner than its prior."""
    centre, dimension = points.mean(axis=0), points.shape[1]
    root = np.linalg.cholesky(
        np.atleast_2d(np.cov(points.T)) + 1e-16 * np.eye(dimension) * (1 + 100 * points.var(axis=0).sum())
    )
    white = np.linalg.solve(root, (points - centre).T).T
    fitted = fit_mixture(white, np.ones(len(points)), int(np.clip(len(points) // (25 * dimension), 1, 6)), rng).widened(
        1.3
    )
    parts = [Gaussian.full(centre, 2 * root @ root.T, 1e-18)]
    for part in fitted.parts:
        assert part.directions is not None
        factor = root @ part.directions.T * np.sqrt(part.variances)
        parts.append(Gaussian.full(centre + root @ part.mean, factor @ factor.T, 1e-18))
    return Mixture(parts, [0.1, *fitted.shares])


class Bayesian(Calibration):
    """The posterior of the parameters, with one mode or several. It takes tens of thousands of runs for each
    experiment, so it is usually run on a metamodel. A noise that is not given has Jeffreys' prior."""

    size: Annotated[Count, Field(ge=100)] = 1000
    """Draws of the posterior."""
    budget: Count | None = None
    """The most model calls; by default 100 times size for each experiment."""
    evaluate: bool = True
    """Run the model on the posterior, the other inputs drawn from their laws, so that later steps can read it."""

    def _batches(self, data: Observations) -> int:
        return (self.budget - self.size * self.evaluate) // (self.size * len(data.conditions)) if self.budget else 100

    def plan(self, plan: Plan) -> Forecast:
        data = self.planned(plan)
        batch = self.size * len(data.conditions)
        if self._batches(data) < 5:
            raise StudyError(f"this needs a budget of at least {5 * batch + self.size:,}, or a smaller size", "budget")
        if any(
            tied & set(data.parameters) and not tied <= set(data.parameters) for tied in plan.inputs.dependent_sets()
        ):
            raise StudyError(
                "a parameter depends on an input that is not one; calibrate both, or remove the tie", "parameters"
            )
        plan.check_size(batch)
        runs, reads = self._batches(data) * batch + self.size * self.evaluate, (plan.folder / self.observations,)
        return Forecast(runs, True, _SCHEME, self.size, self.evaluate, plan.outputs, reads=reads)

    def run(self, context: Context) -> CalibrationResult:
        inputs, rng = context.inputs, context.rng
        data = self.read(inputs, context.model.outputs, context.folder)
        likelihood = _Likelihood(data, inputs, context.model)
        # Two populations that know nothing of each other must agree.
        halves = [
            _Population(likelihood, rng.standard_normal((size, len(data.parameters))), rng)
            for size in (self.size // 2, self.size - self.size // 2)
        ]
        for half in halves:
            half.temper(self._batches(data) - 1)
        order = rng.permutation(self.size)
        normal, predicted = (
            np.vstack([getattr(half, key) for half in halves])[order] for key in ("points", "predicted")
        )
        points = likelihood.points(normal, rng.standard_normal((self.size, inputs.dimension)))
        draws, sigmas = points[:, data.parameters], likelihood.noises(predicted, rng)
        band = np.quantile(predicted + sigmas * rng.standard_normal(predicted.shape), [0.025, 0.5, 0.975], axis=0)
        band[1] = predicted.mean(axis=0)

        diagnostics, unconverged = self._convergence(halves, normal, context.model.stochastic)
        fit = _fit_of(likelihood, predicted, np.median(sigmas, axis=0))
        warnings = data.warnings + held_values(data, np.vstack([half.held for half in halves]).mean(axis=0) > 0.05)
        if not (unconverged and context.model.stochastic):  # else the residuals are those of a few lucky runs
            warnings += residual_doubts(data, fit, inputs.names, patterns=not unconverged)
        warnings += unconverged
        if all(half.power == 1 and half.moved >= _LEAST_MOVED for half in halves):
            warnings += prior_doubts(inputs, data.parameters, normal, draws)
        warnings += _solver_doubts(likelihood, fit) + metamodel_error(data, fit.sigma, context)
        runs = context.model(points) if self.evaluate else Runs({}, {}, np.full(self.size, None, dtype=object))
        if runs.failed:
            warnings.append(f"{runs.failed:,} of the runs on the posterior failed.")
        return CalibrationResult(
            {
                inputs.names[k]: {
                    "estimate": x.mean(),
                    "std": x.std(ddof=1),
                    "interval": np.quantile(x, [0.025, 0.975]),
                }
                for k, x in zip(data.parameters, draws.T, strict=True)
            },
            np.atleast_2d(np.corrcoef(draws.T)),
            {data.outputs[index]: fit.sigma[data.output_of == index][0] for index in data.unknown_noise},
            likelihood.calls + self.size * self.evaluate,
            not unconverged,
            diagnostics,
            data,
            band,
            warnings=warnings,
            sample=Sample(inputs, points, _SCHEME, runs),
            decisive=decisive(data, draws, fit.leverage),
        )

    def _convergence(
        self, halves: list[_Population], normal: Array, stochastic: bool
    ) -> tuple[dict[str, float], list[str]]:
        """The diagnostics, and a warning if they are poor."""
        gaps = np.abs(halves[0].points.mean(axis=0) - halves[1].points.mean(axis=0)) / (normal.std(axis=0) + 1e-300)
        moved, gap = min(half.moved for half in halves), float(gaps.max())
        diagnostics = {"stages": max(half.stages for half in halves), "moved": moved, "disagreement": gap}
        if any(half.power < 1 for half in halves):
            problem = "the budget ended before the measurements had their full weight"
        elif moved < (_LEAST_MOVED_IF_RANDOM if stochastic else _LEAST_MOVED):
            problem = "the draws hardly move"
        elif gap > 0.15 + 7 / np.sqrt(self.size):
            problem = "two independent halves of the sample disagree"
        else:
            return diagnostics, []
        if stochastic:
            return diagnostics, [
                f"Not converged: {problem}. The solver's noise is the likely cause, since a lucky run holds a draw in "
                "place; calibrate on a metamodel, which gives the solver's mean, or use least_squares."
            ]
        return diagnostics, [f"Not converged: {problem}; raise the budget and the size."]

    def posterior(self, result: CalibrationResult, index: int, panel: Panel) -> tuple[float, float]:
        assert result.sample is not None
        draws = result.sample.points[:, result.data.parameters[index]]
        panel.layers += [layer | {"label": "posterior"} for layer in charts.histogram(draws, "").layers]
        return draws.min(), draws.max()


def _fit_of(likelihood: _Likelihood, predicted: Array, sigma: Array) -> Fit:
    """The draws' predictions vary along the model's tangents, so their leading principal components stand for those."""
    data, sigma = likelihood.data, np.maximum(sigma, 1e-150)
    scatter = (predicted - predicted.mean(axis=0)) / sigma
    _, strengths, directions = np.linalg.svd(scatter[:_DRAWS_FOR_TANGENTS], full_matrices=False)
    tangents = (strengths[:, None] * directions)[: len(data.parameters)].T
    rounding = np.zeros(len(sigma)) if likelihood.rounding is None else likelihood.rounding
    return Fit(predicted.mean(axis=0), sigma, tangents, scatter.var(axis=0).clip(max=1), rounding)


def _solver_doubts(likelihood: _Likelihood, fit: Fit) -> list[str]:
    warnings = []
    # This norm is the deviation that rounding gives the log-likelihood.
    if np.linalg.norm(fit.solver_error / fit.sigma) > 1:
        warnings.append(
            "The solver prints too few digits for measurements as precise as these, so the posterior follows its "
            "rounding. Have it print more, calibrate on a metamodel, or use least_squares."
        )
    if likelihood.failed:
        warnings.append(
            f"{likelihood.failed:,} trials had a failed run, and were taken for impossible ({likelihood.failure})."
        )
    return warnings
