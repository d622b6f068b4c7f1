"""Importance sampling tuned by cross-entropy: CE and iCE, as given in [ElMasri2022, algorithms 1 and 2].

Each level draws from the present proposal, and weighs its points for a target that is nearer to the event (see
``targets``). The next proposal is the Gaussian of least cross-entropy to that target: the one with the points' weighted
mean and covariance, the latter in a few directions only (see ``projections``). OpenTURNS lacks those projections.

Unlike in [ElMasri2022], each fit also uses the level before, and the estimate comes from a last sample of its own,
which takes all the budget that is left.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.errors import StudyError
from uqflow.methods.base import Forecast, Plan
from uqflow.methods.batches import Rounds
from uqflow.methods.rare_events.details import Stage
from uqflow.methods.rare_events.estimate import FEWEST_HITS, Curve, Estimate, by_importance, exceedance
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.importance.gradients import sample_gradients
from uqflow.methods.rare_events.importance.probes import PROBES, fails_elsewhere, first_leads
from uqflow.methods.rare_events.importance.projections import FEW_DIMENSIONS, Covariance, fit_proposal, trend
from uqflow.methods.rare_events.importance.targets import Target, sharp_target, smooth_target
from uqflow.methods.rare_events.other_regions import REGION_LEFT_OUT
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Mixture
from uqflow.numerics.resampling import random_rows
from uqflow.numerics.weights import effective_size, normalised
from uqflow.options import Count, Options

MAX_LEVELS = 10
"""As in [ElMasri2022, section 5.2.2], an estimate that needs more has not converged."""
_DELTA_FULL, _DELTA_PROJECTED = 1.5, 3.0
"""iCE's aim for the weights' coefficient of variation, from [ElMasri2022, section 5.2.2]."""
_SMALLEST_SAMPLE, _SMALLEST_LEVEL = 20, 50
"""The fewest points from which a variance is taken; and a default level's, of which CE keeps five."""
_LEVEL_DIVISOR, _LAST_SAMPLE_DIVISOR = 4, 6
"""A level takes a quarter of what is left, since the first need the most. None begins with under a sixth left."""
_LEAST_BUDGET, _LEAST_RUNS_PER_INPUT = 200, 30
"""For two or three levels and a last sample; and with finite differences, for a few gradients in each level."""
_NOT_RARE = 0.25
"""If over this share of the first level fails, the inputs' own law is as good a proposal as any."""
_ARRIVED_ANYWAY = 0.05
"""If this share of the last sample fails, it does not matter that the levels stopped short of the event."""
_POINTS_PER_INPUT_FULL, _POINTS_PER_INPUT_PROJECTED = 1, 0.02
"""Effective points that a fit needs for each input, beside a fixed few. A whole covariance is singular with fewer."""
_USUAL_LEVELS = 3
"""For forecasts: as many as a probability of about 1e-4 takes."""
_CURVE_POINTS = 12
"""From each level."""


class ProposalOptions(Options):
    size: Annotated[Count, Field(ge=_SMALLEST_SAMPLE)] | None = None
    """Points in each level. By default a quarter of the budget that is left; the last sample takes the rest."""
    covariance: Covariance | None = None
    """What the proposal adapts: the full matrix, its diagonal, the direction of the mean, the most telling
    eigenvectors, or the directions of the gradient. By default full up to 10 inputs, and else mean."""
    components: Annotated[Count, Field(le=20)] = 1
    """Gaussians in the proposal: at least one for each separate region."""

    def kind(self, dimension: int) -> Covariance:
        return self.covariance or ("full" if dimension <= FEW_DIMENSIONS else "mean")


@dataclass(frozen=True)
class LevelSummary(Stage):
    points: int
    failing: int = field(metadata={"key": "in the event"})
    effective_size: float = field(metadata={"key": "effective points"})


@dataclass(frozen=True)
class _Sample:
    """Draws (n, d) of a proposal, which have been run."""

    proposal: Mixture
    points: Array
    margins: Array
    log_ratios: Array

    @classmethod
    def run(cls, limit: LimitState, proposal: Mixture, points: Array) -> _Sample:
        points, log_ratios = limit.recall((points, proposal.log_ratio(points)))
        return cls(proposal, points, limit(points), log_ratios)

    def log_weights(self, target: Target) -> Array:
        return target.log_indicator(self.margins) + self.log_ratios


@dataclass
class _Tuning:
    """What the levels leave behind."""

    proposal: Mixture
    leads: Array
    """Directions (m, d) in which the first level saw the margin rise."""
    latest: _Sample | None = None
    levels: list[LevelSummary] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    arrived: bool = False
    """Whether the proposal is meant for the event itself."""


class CrossEntropy(RareEvent, ProposalOptions):
    """Importance sampling from a Gaussian that is moved toward the event, level by level. It suits one failure region
    in up to hundreds of dimensions."""

    smooth: bool = True
    """true is iCE, which weighs every run by a smoothed indicator; false is CE, which keeps the top tenth."""
    gradient: str | None = None
    """For covariance: gradient. An output that holds the derivatives of the compared output along each uncertain
    input; without it, finite differences are taken, and counted as calls."""

    def calls(self, dimension: int) -> int:
        return self.budget or ((MAX_LEVELS + 1) * self.size + PROBES if self.size else self.default_budget)

    def least_budget(self, dimension: int) -> int:
        least = self.size or _LEAST_BUDGET
        if self.covariance == "gradient" and not self.gradient:
            return max(least, _LEAST_RUNS_PER_INPUT * dimension)
        return least

    def plan(self, plan: Plan) -> Forecast:
        if self.gradient and self.covariance != "gradient":
            raise StudyError("this is used only with covariance: gradient; add that, or remove this", "gradient")
        if self.gradient and plan.outputs is not None and self.gradient not in plan.outputs:
            raise StudyError(f"the model has no output '{self.gradient}'; add it, or remove this key", "gradient")
        return super().plan(plan)

    def rounds(self, dimension: int, budget: int, batch: int | None) -> Rounds:
        """The levels, each with its finite differences if it takes any; the last sample; and its own probes."""
        per_level = 2 if self.covariance == "gradient" and not self.gradient else 1
        return Rounds(per_level * _USUAL_LEVELS + 2, self.size or max(_SMALLEST_LEVEL, budget // _LAST_SAMPLE_DIVISOR))

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        tuning = self._tune(limit, rng)
        size = min(self.size or limit.left, limit.left - PROBES)
        if size >= _SMALLEST_SAMPLE:
            kept = max(size // 2, limit.spendable)  # the reserve comes off this sample, up to half of it
            points = tuning.proposal.sample(size, rng)[random_rows(size, kept, rng)]
            last = _Sample.run(limit, tuning.proposal, points)
        else:
            assert tuning.latest is not None
            last = tuning.latest
        found = by_importance(last.points, last.margins, last.log_ratios)
        found.stages = tuning.levels
        found.curve = _joined_curve(found.curve or Curve.empty(), tuning.curves)

        if not tuning.arrived and len(found.weights) < _ARRIVED_ANYWAY * size:
            found.problems = [
                "the levels did not reach the event; raise the budget, or try another covariance, or subset"
            ]
        if any(level.effective_size < self._points_needed(limit.dimension) for level in tuning.levels):
            found.problems.append(
                "too few runs carried the weight to fit the proposal; raise the budget, or use covariance: mean"
            )
        if fails_elsewhere(limit, last.proposal, found.probability, tuning.leads, rng):
            found.problems.append(REGION_LEFT_OUT)
        return found

    def _tune(self, limit: LimitState, rng: Rng) -> _Tuning:
        """Run levels until the target is the event, or only the last sample's runs are left."""
        kind = self.kind(limit.dimension)
        tuning = _Tuning(Mixture.standard(limit.dimension), leads=np.empty((0, limit.dimension)))
        target: Target | None = None
        while not tuning.arrived and len(tuning.levels) < MAX_LEVELS:
            size, earlier = self.size or max(_SMALLEST_LEVEL, limit.left // _LEVEL_DIVISOR), tuning.latest
            if earlier and not self._has_room(limit, size):
                break
            sample = _Sample.run(limit, tuning.proposal, tuning.proposal.sample(min(size, limit.left), rng))
            points, margins, failing = sample.points, sample.margins, sample.margins >= 0
            tuning.latest = sample
            tuning.curves.append(exceedance(margins, np.exp(sample.log_ratios) / len(margins), _CURVE_POINTS))
            if not earlier and failing.mean() > _NOT_RARE:
                tuning.arrived = True
                break

            target = self._next_target(sample, target, kind)
            tuning.arrived = target.is_event
            weights = normalised(sample.log_weights(target))
            tuning.levels.append(LevelSummary(len(points), int(failing.sum()), effective_size(weights)))
            gradients = None
            if kind == "gradient":
                gradients = sample_gradients(limit, points, margins, weights, self.gradient, rng)
            if earlier:
                points, weights = _with_earlier(points, weights, earlier, target)
            else:
                tuning.leads = first_leads(points, margins, weights)
            guide = trend(sample.points, margins)
            tuning.proposal = fit_proposal(
                kind, self.components, points, weights, rng, gradients=gradients, guide=guide
            )
        return tuning

    def _has_room(self, limit: LimitState, size: int) -> bool:
        """Whether one more level of this size would leave enough for the last sample."""
        if self.size:
            return limit.left >= 2 * size
        return limit.left >= max(size + _SMALLEST_LEVEL, limit.budget // _LAST_SAMPLE_DIVISOR)

    def _next_target(self, sample: _Sample, last: Target | None, kind: Covariance) -> Target:
        if not self.smooth:
            return sharp_target(sample.margins)
        delta = _DELTA_FULL if kind == "full" else _DELTA_PROJECTED
        return smooth_target(sample.margins, sample.log_ratios, last, delta)

    def _points_needed(self, dimension: int) -> float:
        per_input = _POINTS_PER_INPUT_FULL if self.kind(dimension) == "full" else _POINTS_PER_INPUT_PROJECTED
        return FEWEST_HITS + dimension * per_input


def _with_earlier(points: Array, weights: Array, earlier: _Sample, target: Target) -> tuple[Array, Array]:
    """This level's points and the last one's, weighted for one target. Each level counts for its effective size."""
    log_weights = earlier.log_weights(target)
    if not np.isfinite(log_weights).any():
        return points, weights
    joined = np.concatenate([own * effective_size(own) for own in (weights, normalised(log_weights))])
    return np.vstack([points, earlier.points]), joined / joined.sum()


def _joined_curve(tail: Curve, of_levels: list[Curve]) -> Curve:
    """Continue the last sample's exceedance curve downward, with the upper half of each level's in turn."""
    margins, probabilities = tail
    for curve in reversed(of_levels):
        lower = (curve.margins < margins.min(initial=np.inf)) & (curve.margins >= np.median(curve.margins))
        margins = np.append(curve.margins[lower], margins)
        probabilities = np.append(curve.probabilities[lower], probabilities)
    return Curve(margins, np.maximum.accumulate(probabilities[::-1])[::-1])
