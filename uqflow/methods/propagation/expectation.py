"""The mean of a non-negative output by importance sampling, with the proposals of cross-entropy."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.errors import StepError, StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import HIDDEN, Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity, Result
from uqflow.methods.rare_events.estimate import WEIGHTS_ALLOWANCE, Estimate, interval_of_sum, log_interval
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.importance.cross_entropy import Proposals
from uqflow.methods.rare_events.importance.projections import fit_proposal, trend
from uqflow.methods.rare_events.one_output import OneOutput
from uqflow.methods.rare_events.other_regions import NOT_RARE, find_other_region, negligible_beside, reserve_for
from uqflow.methods.rare_events.rare_event import decisive, weight_panels
from uqflow.methods.rare_events.strata import Stratum
from uqflow.methods.rare_events.stratified import listed_states, pilot_size, strata_for
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Mixture
from uqflow.numerics.resampling import random_rows
from uqflow.numerics.weights import effective_size, normalised
from uqflow.options import Count
from uqflow.report.views import Section
from uqflow.wording import count, span

_LEAST_WEIGHT = 0.2
"""Every stratum gets at least this share of the largest budget."""
_MATTERS = 0.1
"""A stratum's problems are the step's if it could hold this share of the mean."""
_FEWEST_POSITIVE = 3
"""With fewer positive runs than this, the next level is a wide sample."""
_WIDE, _FURTHEST = 2.5, 7.0
"""That sample's standard deviation, and its bound. A region of probability 1e-6 holds 3% of it."""
_UNSEEN_RUNS = 3
"""What none of n runs has shown has a probability under 3 / n, at 95%."""
_FAR_ABOVE = (1e2, 1e4)
"""Beside a baseline, a missed region matters if the output is this many times larger there: the larger, the rarer."""


@dataclass
class ExpectationResult(Result):
    output: str
    mean: float
    cv: float
    interval: tuple[float, float] | None
    calls: int
    converged: bool
    estimate: Estimate = field(metadata=HIDDEN)


class Expectation(Method, Proposals):
    """The mean of an output that is never negative and mostly near zero, such as a loss or a dose."""

    q2_needed = None

    output: OutputName = None
    budget: Annotated[Count, Field(ge=200)] = 10_000
    """The most model calls."""
    model: ModelStep = None

    def plan(self, plan: Plan) -> Forecast:
        plan.check_output(self.output)
        if self.covariance == "gradient":
            raise StudyError("this method takes no gradients; use mean or eigen", "covariance")
        if 2 * (self.size or 0) > self.budget:
            raise StudyError("a level may take at most half the budget", "size")
        return Forecast(plan.check_size(self.budget, "budget"), at_most=True)

    def run(self, context: Context) -> ExpectationResult:
        model = OneOutput(context.model, self.output)
        limit = model.reaches(0.0, context.inputs, self.budget)  # its margins are the output's values
        if strata := strata_for(limit):
            parts = self._by_strata(limit, model, strata, context.rng)
        else:
            parts = [self._sampled(_Sampler(limit, model), self.budget, context.rng)]
        found = _sum(parts, context.inputs)
        for part in parts:
            found.problems += part.look_elsewhere(found, context.rng)
        mean, calls = found.probability, limit.calls + sum(part.probes for part in parts)
        warnings = [f"Not converged: {problem}." for problem in found.problems]
        result = ExpectationResult(
            model.output or "", mean, found.cv, found.interval, calls, not warnings, found, warnings=warnings
        )
        if mean:
            result.decisive = decisive(context.inputs, found.points, found.weights, found.cv)
        return result

    def _by_strata(self, limit: LimitState, model: OneOutput, strata: list[Stratum], rng: Rng) -> list[_Part]:
        """No stratum is too improbable to matter, since nothing bounds the output in it."""
        size, parts, spreads = pilot_size(limit.left, len(strata)), [], []
        waiting: list[_Sampler] = []
        for index, stratum in enumerate(strata):
            sampler = _Sampler(limit.within(stratum), model, stratum)
            if states := listed_states(limit, stratum, 2 * size * (len(strata) - 1 - index + len(waiting))):
                parts.append(_listed(sampler, *states))
                continue
            sampler.limit.budget = size
            values = sampler.values(stratum.from_normal(rng.standard_normal((size, sampler.limit.dimension))))
            waiting.append(sampler)
            spreads.append(stratum.mass * values.std() if values.any() else np.nan)
        # The best shares follow mass times deviation. A pilot knows those poorly, and not at all if it saw only zeros.
        largest = np.nanmax([*spreads, 1e-300])
        shares = np.clip(np.sqrt(np.nan_to_num(np.array(spreads) / largest, nan=1)), _LEAST_WEIGHT, 1)
        budgets = 2 + ((limit.left - 2 * len(waiting)) * shares / shares.sum()).astype(int)
        for sampler, budget in zip(waiting, budgets, strict=True):
            sampler.limit.budget += int(budget)
            parts.append(self._sampled(sampler, int(budget), rng))
        return parts

    def _sampled(self, sampler: _Sampler, budget: int, rng: Rng) -> _Part:
        """Fit the proposal level by level, on about half the budget; the last sample alone makes the estimate."""
        dimension, left = sampler.limit.dimension, budget
        proposal = standard = Mixture.standard(dimension)
        seen: list[tuple[Array, Array]] = []
        while dimension and (size := self.size or budget // 6) and left - size >= 0.45 * budget:
            if proposal is standard and left < budget and sum(len(points) for points, _ in seen) < _FEWEST_POSITIVE:
                proposal, left = self._from_wide_sample(sampler, size, rng) or standard, left - size
                continue
            points = proposal.sample(size, rng)
            values = sampler.values(sampler.limit.from_normal(points))
            terms, left = values * np.exp(proposal.log_ratio(points)), left - size
            if terms.any():
                seen.append((points[terms > 0], normalised(np.log(terms[terms > 0])) * effective_size(terms)))
                guide = trend(points, values)
                points, weights = (np.concatenate(side) for side in zip(*seen, strict=True))
                if effective_size(weights) > 5:
                    fitted = fit_proposal(
                        self.kind(dimension), self.components, points, weights / weights.sum(), None, guide, rng
                    )
                    proposal = Mixture.of((0.95, fitted), (0.05, standard))
        points = proposal.sample(left, rng)[random_rows(left, left - reserve_for(dimension, budget), rng)]
        values = sampler.values(sampler.limit.from_normal(points))
        return _Part(sampler, _mean(points, values, np.exp(proposal.log_ratio(points))))

    def _from_wide_sample(self, sampler: _Sampler, size: int, rng: Rng) -> Mixture | None:
        """A first proposal for an output that was 0 in about every run, from where it is positive further out."""
        dimension = sampler.limit.dimension
        points = np.clip(_WIDE * rng.standard_normal((size, dimension)), -_FURTHEST, _FURTHEST)
        values = sampler.limit(points)
        points = points[np.isfinite(values) & (values > 0)]  # a run that fails so far out is no fault
        if not len(points):
            return None
        # The true weights would all fall on the likeliest point. These only lean toward it.
        weights = normalised(-(points**2).sum(axis=1) / (2 * _WIDE**2) / np.sqrt(dimension))
        fitted = fit_proposal("mean", self.components, points, weights, None, None, rng).widened(floor=1)
        return Mixture.of((0.95, fitted), (0.05, Mixture.standard(dimension)))

    def quantities(self, result: ExpectationResult) -> dict[str, Quantity]:
        return {f"mean of {result.output}": Quantity(result.mean, result.mean * result.cv)}

    def show(self, result: ExpectationResult, context: Context, section: Section) -> None:
        within = f"95% interval {span(*result.interval)}, " if result.interval else ""
        section.answer(
            f"{result.output} has mean {context.amount(result.output, result.mean)} ({within}from "
            f"{count(result.calls, 'run')})."
        )
        section.figure("weights", "How evenly the runs share the mean.", weight_panels(result.estimate, section))


@dataclass(frozen=True)
class _Sampler:
    """The output on the inputs' whole law, or on one stratum of it."""

    limit: LimitState
    model: OneOutput
    stratum: Stratum | None = None

    @property
    def mass(self) -> float:
        return self.stratum.mass if self.stratum else 1.0

    def values(self, points: Array) -> Array:
        values = self.limit.at(points)
        if failed := int(np.isinf(values).sum()):
            why = f"{count(failed, 'run')} failed"
        elif values.min() < 0:
            why = f"{self.model.output} is negative in some runs"
        else:
            return values
        raise StepError(f"{why}, so this method has no mean to give; use a design and statistics")

    def placed(self, problem: str) -> str:
        return f"in the states with {self.stratum.description}, {problem}" if self.stratum else problem


@dataclass
class _Part:
    sampler: _Sampler
    found: Estimate
    """Its probability is the mean, its margins are the output's positive values, and its weights their terms."""
    is_listed: bool = False
    probes: int = 0

    @property
    def mean(self) -> float:
        return self.sampler.mass * self.found.probability

    def look_elsewhere(self, whole: Estimate, rng: Rng) -> list[str]:
        """Problems, if the output also takes the values that make the mean in a region that the sample left out."""
        sampler, found = self.sampler, self.found
        if self.is_listed or not whole.probability or not sampler.limit.dimension:
            return []
        # Three quarters of the mean come from values over this level.
        source = found if found.probability else whole
        order = np.argsort(source.margins)
        level = float(source.margins[order][np.searchsorted(np.cumsum(source.weights[order]), source.probability / 4)])
        over = found.margins >= level
        levels = [level]
        if (found.weights[over] / found.margins[over]).sum() > NOT_RARE:  # ordinary runs make the mean that was found
            levels = [factor * float(found.margins.max()) for factor in _FAR_ABOVE]
        for level in levels:
            limit = sampler.model.reaches(
                level, sampler.limit.inputs, sampler.limit.left - self.probes, failed_is_event=False
            )
            limit.dimension, limit.from_normal = sampler.limit.dimension, sampler.limit.from_normal
            negligible = negligible_beside(whole.probability, whole.cv) / sampler.mass / level
            region = find_other_region(limit, self._event_over(level), min(negligible, NOT_RARE / 2), rng)
            self.probes += limit.calls
            if region:
                problem = f"the output is also large near {region.where(limit)}, which the sample leaves out"
                return [sampler.placed(f"{problem}, so the mean is too low; raise the budget and 'components'")]
        unseen = (limit.highest + level) * _UNSEEN_RUNS / sampler.limit.calls * sampler.mass
        if not found.probability and unseen > negligible_beside(whole.probability, whole.cv):
            return [
                sampler.placed("the output is 0 in every run but those far out, which may matter; raise the budget")
            ]
        return []

    def _event_over(self, level: float) -> Estimate:
        """What the sample knows of the event that the output reaches ``level``."""
        found, over = self.found, self.found.margins >= level
        chances = found.weights[over] / found.margins[over]
        return Estimate(float(chances.sum()), found.cv, None, found.points[over], found.margins[over], chances)


def _listed(sampler: _Sampler, points: Array, masses: Array) -> _Part:
    """The exact mean of a stratum that is a list of points."""
    sampler.limit.budget = len(points)
    values = sampler.values(points)
    mean, own = float(masses @ values), values > 0
    normal = sampler.limit.inputs.to_normal(points[own])
    return _Part(sampler, Estimate(mean, 0.0, (mean, mean), normal, values[own], (masses * values)[own]), True)


def _mean(points: Array, values: Array, ratios: Array) -> Estimate:
    """From draws of a proposal, with the true density over its own at each."""
    terms, size = values * ratios, len(values)
    mean, effective, own = float(terms.mean()), effective_size(terms), terms > 0
    found = Estimate(mean, np.nan, None, points[own], values[own], terms[own] / size)
    if mean:
        found.cv = float((terms / mean).std(ddof=1) / np.sqrt(size))
        found.interval = log_interval(
            mean, WEIGHTS_ALLOWANCE * found.cv, effective_size((terms / mean - 1) ** 2), np.inf
        )
        found.details = {"effective_size": effective, "largest_weight": terms.max() / terms.sum()}
    if effective < 20 or found.details["largest_weight"] >= 0.15:
        found.problems.append(f"the mean rests on about {effective:.0f} runs; raise the budget")
    return found


def _sum(parts: list[_Part], inputs: Inputs) -> Estimate:
    """The mean over the whole law, from those within its strata."""
    if parts[0].sampler.stratum is None:
        return parts[0].found
    mean = sum(part.mean for part in parts)
    error = np.linalg.norm([part.mean * np.nan_to_num(part.found.cv) for part in parts])
    bounds = [part.sampler.mass * np.array(part.found.interval or (0.0, 0.0)) for part in parts]
    points = [
        part.found.points if part.is_listed else inputs.to_normal(part.sampler.limit.from_normal(part.found.points))
        for part in parts
    ]
    found = Estimate(
        mean,
        float(error / mean) if mean else np.nan,
        interval_of_sum([part.mean for part in parts], bounds) if mean else None,
        np.concatenate(points),
        np.concatenate([part.found.margins for part in parts]),
        np.concatenate([part.sampler.mass * part.found.weights for part in parts]),
    )
    for part, (_, high) in zip(parts, bounds, strict=True):
        if high >= _MATTERS * mean:
            found.problems += [part.sampler.placed(problem) for problem in part.found.problems]
    return found
