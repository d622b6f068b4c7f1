"""The mean of a non-negative output y by importance sampling, with the proposals of cross-entropy.

The estimate is mean(y phi / q) over draws of a proposal q, and the best q is proportional to y phi
[Bect2015, equations 1 and 2]. So each level draws from the present proposal, and fits the next to the points weighted
by their terms y phi / q, with the projected Gaussians of [ElMasri2022]. The last sample alone makes the estimate.

As for a rare event, discrete inputs with rare values are split into strata, and probes then look for regions that the
sample left out. The ``Estimate`` of a mean holds it as its probability, the output's positive values as its margins,
and their terms as its weights.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.errors import StepError, StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import HIDDEN, Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity, Result
from uqflow.methods.batches import Rounds
from uqflow.methods.rare_events.details import WeightSpread
from uqflow.methods.rare_events.display import weight_panels
from uqflow.methods.rare_events.estimate import (
    LOG_GUARD,
    RULE_OF_THREE,
    WEIGHTS_ALLOWANCE,
    Estimate,
    interval_of_sum,
    log_interval,
)
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.importance.cross_entropy import ProposalOptions
from uqflow.methods.rare_events.importance.projections import fit_proposal, trend
from uqflow.methods.rare_events.one_output import OneOutput
from uqflow.methods.rare_events.other_regions import NOT_RARE, find_other_region, negligible_beside, reserve_for
from uqflow.methods.rare_events.result import decisive
from uqflow.methods.rare_events.strata import Stratum
from uqflow.methods.rare_events.stratified import listed_states, pilot_size, rounds_with_checks, strata_for
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Mixture
from uqflow.numerics.resampling import random_rows
from uqflow.numerics.weights import effective_size, normalised
from uqflow.options import Count
from uqflow.report.views import Section
from uqflow.wording import count, span

_LEVEL_DIVISOR, _LAST_SAMPLE_SHARE = 6, 0.45
"""A level takes a sixth of the budget, and none leaves the last sample under 45%. So by default there are three."""
_FEWEST_TO_FIT = 5
"""The proposal is refitted only to weights that are worth more points than this."""
_FITTED_SHARE, _TRUE_SHARE = 0.95, 0.05
"""Of a proposal. The part that is the inputs' own law keeps every ratio phi / q under 20."""
_FEWEST_EFFECTIVE, _LARGEST_SHARE = 20, 0.15
"""Stricter than for a probability, since nothing bounds the output."""
_SMALLEST_SAMPLE = 2
"""Every stratum gets enough runs for a variance."""
_LEAST_WEIGHT = 0.2
"""Every stratum gets at least this share of the largest budget."""
_MATTERS = 0.1
"""A stratum's problems are the step's if it could hold this share of the mean."""
_FEWEST_POSITIVE = 3
"""With fewer positive runs than this, the next level is a wide sample."""
_WIDE, _FURTHEST = 2.5, 7.0
"""That sample's standard deviation, and its bound. A region of probability 1e-6 holds 3% of it."""
_BELOW_THRESHOLD = 0.25
"""The probes look for values as large as those that make three quarters of the mean."""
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


class Expectation(Method, ProposalOptions):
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
        forecast = Forecast(plan.check_size(self.budget, "budget"), at_most=True)
        return forecast.in_rounds(rounds_with_checks(plan, self.budget, self._rounds))

    def _rounds(self, dimension: int, budget: int, batch: int | None) -> Rounds:
        """The levels and the last sample, whose sizes are the method's own."""
        size = self.size or budget // _LEVEL_DIVISOR
        return Rounds(int((1 - _LAST_SAMPLE_SHARE) * budget // size) + 1, size)

    def run(self, context: Context) -> ExpectationResult:
        model = OneOutput(context.model, self.output, batch=context.batch)
        limit = model.reaches(0.0, context.inputs, self.budget)  # its margins are the output's values
        if strata := strata_for(limit):
            parts = self._by_strata(limit, model, strata, context.rng)
        else:
            parts = [self._sampled(_Sampler(limit, model), self.budget, context.rng)]
        found = _sum(parts, context.inputs)
        for part in parts:
            found.problems += part.look_elsewhere(found, context.rng)
        result = ExpectationResult(
            output=model.output or "",
            mean=found.probability,
            cv=found.cv,
            interval=found.interval,
            calls=limit.calls + sum(part.probes for part in parts),
            converged=not found.problems,
            estimate=found,
            warnings=found.convergence_warnings(),
        )
        if result.mean:
            result.decisive = decisive(context.inputs, found.points, found.weights, found.cv)
        return result

    def _by_strata(self, limit: LimitState, model: OneOutput, strata: list[Stratum], rng: Rng) -> list[_Part]:
        """Run each stratum in full if it is a short list. Share the budget among the others, by their pilots.

        No stratum is too improbable to matter, since nothing bounds the output in it.
        """
        size = pilot_size(limit.left, len(strata))
        parts, errors = [], []
        waiting: list[_Sampler] = []
        for index, stratum in enumerate(strata):
            sampler = _Sampler(limit.within(stratum), model, stratum)
            unfinished = len(waiting) + len(strata) - 1 - index  # each is left a pilot's runs, and as many again
            if states := listed_states(limit, stratum, 2 * size * unfinished):
                parts.append(_listed(sampler, *states))
                continue
            sampler.limit.budget = size
            values = sampler.values(stratum.from_normal(rng.standard_normal((size, sampler.limit.dimension))))
            waiting.append(sampler)
            errors.append(stratum.mass * values.std() if values.any() else np.nan)
        for sampler, budget in zip(waiting, _budgets(errors, limit.left), strict=True):
            sampler.limit.budget += budget
            parts.append(self._sampled(sampler, budget, rng))
        return parts

    def _sampled(self, sampler: _Sampler, budget: int, rng: Rng) -> _Part:
        """Tune a proposal, and estimate the mean from a last sample, which leaves a reserve for the probes."""
        proposal, left = self._tuned(sampler, budget, rng)
        kept = left - reserve_for(sampler.limit.dimension, budget)
        points = proposal.sample(left, rng)[random_rows(left, kept, rng)]
        return _Part(sampler, _mean(*sampler.run(points, proposal)))

    def _tuned(self, sampler: _Sampler, budget: int, rng: Rng) -> tuple[Mixture, int]:
        """The proposal after the levels, and the runs that they leave. Each fit uses all the levels so far."""
        dimension, size = sampler.limit.dimension, self.size or budget // _LEVEL_DIVISOR
        proposal = standard = Mixture.standard(dimension)
        positive, weights = np.empty((0, dimension)), np.empty(0)
        left = budget
        while dimension and size and left - size >= _LAST_SAMPLE_SHARE * budget:
            is_first = left == budget
            left -= size
            if not is_first and proposal is standard and len(positive) < _FEWEST_POSITIVE:
                proposal = self._from_wide_sample(sampler, size, rng) or standard
                continue
            points, values, ratios = sampler.run(proposal.sample(size, rng), proposal)
            terms = values * ratios
            if not terms.any():
                continue
            positive = np.concatenate([positive, points[terms > 0]])
            # Each level counts for its effective size.
            weights = np.append(weights, normalised(np.log(terms[terms > 0])) * effective_size(terms))
            if effective_size(weights) > _FEWEST_TO_FIT:
                kind, guide = self.kind(dimension), trend(points, values)
                fitted = fit_proposal(kind, self.components, positive, weights / weights.sum(), rng, guide=guide)
                proposal = _with_true_part(fitted, dimension)
        return proposal, left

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
        return _with_true_part(fit_proposal("mean", self.components, points, weights, rng).widened(floor=1), dimension)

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
        """The output at points of the inputs' own space. It must exist, and not be negative."""
        values = self.limit.at(points)
        if failed := int(np.isinf(values).sum()):
            why = f"{count(failed, 'run')} failed"
        elif values.min() < 0:
            why = f"{self.model.output} is negative in some runs"
        else:
            return values
        raise StepError(f"{why}, so this method has no mean to give; use a design and statistics")

    def run(self, normal: Array, proposal: Mixture) -> tuple[Array, Array, Array]:
        """Run draws (n, d) of a proposal. It returns the points that were run, the output, and phi / q."""
        normal, log_ratios = self.limit.recall((normal, proposal.log_ratio(normal)))
        return normal, self.values(self.limit.from_normal(normal)), np.exp(log_ratios)

    def placed(self, problem: str) -> str:
        return f"in the states with {self.stratum.description}, {problem}" if self.stratum else problem


@dataclass
class _Part:
    """The mean within one stratum, or within the whole law."""

    sampler: _Sampler
    found: Estimate
    is_listed: bool = False
    probes: int = 0
    """The runs of its search for other regions."""

    @property
    def mean(self) -> float:
        return self.sampler.mass * self.found.probability

    def look_elsewhere(self, whole: Estimate, rng: Rng) -> list[str]:
        """Problems, if the output also takes the values that make the mean in a region that the sample left out."""
        sampler, found = self.sampler, self.found
        if self.is_listed or not whole.probability or not sampler.limit.dimension:
            return []
        negligible_mean = negligible_beside(whole.probability, whole.cv)
        for threshold in self._thresholds(whole):
            limit = sampler.model.reaches(
                threshold, sampler.limit.inputs, sampler.limit.left - self.probes, failed_is_event=False
            )
            limit.dimension, limit.from_normal = sampler.limit.dimension, sampler.limit.from_normal
            # A region adds at least its probability times the threshold to the mean.
            negligible = min(negligible_mean / sampler.mass / threshold, NOT_RARE / 2)
            region = find_other_region(limit, self._event_over(threshold), negligible, rng)
            self.probes += limit.calls
            if region:
                problem = f"the output is also large near {region.where(limit)}, which the sample leaves out"
                return [sampler.placed(f"{problem}, so the mean is too low; raise the budget and 'components'")]
        largest_probed = limit.highest + threshold
        unseen_mean = largest_probed * RULE_OF_THREE / sampler.limit.calls * sampler.mass
        if not found.probability and unseen_mean > negligible_mean:
            return [
                sampler.placed("the output is 0 in every run but those far out, which may matter; raise the budget")
            ]
        return []

    def _thresholds(self, whole: Estimate) -> list[float]:
        """Values of the output that would matter, if it reached them in a region that the sample left out."""
        source = self.found if self.found.probability else whole
        order = np.argsort(source.margins)
        place = np.searchsorted(np.cumsum(source.weights[order]), _BELOW_THRESHOLD * source.probability)
        threshold = float(source.margins[order][place])
        if self._event_over(threshold).probability > NOT_RARE:  # ordinary runs make the mean that was found
            return [factor * float(self.found.margins.max()) for factor in _FAR_ABOVE]
        return [threshold]

    def _event_over(self, threshold: float) -> Estimate:
        """What the sample knows of the event that the output reaches a threshold."""
        found, over = self.found, self.found.margins >= threshold
        chances = found.weights[over] / found.margins[over]
        return Estimate(float(chances.sum()), found.cv, None, found.points[over], found.margins[over], chances)


def _with_true_part(fitted: Mixture, dimension: int) -> Mixture:
    return Mixture.of((_FITTED_SHARE, fitted), (_TRUE_SHARE, Mixture.standard(dimension)))


def _budgets(errors: list[float], runs: int) -> list[int]:
    """Share runs among strata, given each one's mass times its pilot's deviation: NaN if the pilot saw only zeros.

    The best shares would follow those errors. A pilot knows them poorly, so their square roots are used, with a floor,
    and a stratum of which nothing is known gets the largest share.
    """
    largest = np.nanmax([*errors, LOG_GUARD])
    shares = np.clip(np.sqrt(np.nan_to_num(np.array(errors) / largest, nan=1)), _LEAST_WEIGHT, 1)
    spare = runs - _SMALLEST_SAMPLE * len(errors)
    return [_SMALLEST_SAMPLE + int(own) for own in spare * shares / shares.sum()]


def _listed(sampler: _Sampler, points: Array, masses: Array) -> _Part:
    """The exact mean of a stratum that is a list of points."""
    sampler.limit.budget = len(points)
    values = sampler.values(points)
    mean, positive = float(masses @ values), values > 0
    normal = sampler.limit.inputs.to_normal(points[positive])
    found = Estimate(mean, 0.0, (mean, mean), normal, values[positive], (masses * values)[positive])
    return _Part(sampler, found, is_listed=True)


def _mean(points: Array, values: Array, ratios: Array) -> Estimate:
    """The estimate from draws (n, d) of a proposal, with the output and phi / q at each."""
    terms, size = values * ratios, len(values)
    mean, positive = float(terms.mean()), terms > 0
    found = Estimate(mean, np.nan, None, points[positive], values[positive], terms[positive] / size)
    spread = WeightSpread(effective_size(terms), terms.max() / terms.sum() if mean else 0.0)
    if mean:
        found.cv = float((terms / mean).std(ddof=1) / np.sqrt(size))
        freedom = effective_size((terms / mean - 1) ** 2)  # the variance rests on this many of the terms
        found.interval = log_interval(mean, WEIGHTS_ALLOWANCE * found.cv, freedom, most=np.inf)
        found.details.weights = spread
    if spread.effective_size < _FEWEST_EFFECTIVE or spread.largest_weight >= _LARGEST_SHARE:
        found.problems.append(f"the mean rests on about {spread.effective_size:.0f} runs; raise the budget")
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
