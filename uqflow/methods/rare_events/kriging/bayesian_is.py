"""Defensive Bayesian importance sampling [Bect2015, section 2].

A kriging of a first design gives each point a chance p(x) of failing. The other runs are drawn from the density
proportional to (sqrt(p(x)) + eps) phi(x), and weighed. That is a mixture of the best proposal and, with the share
eps / (Z + eps), of phi itself; ``importance.candidates`` draws it. The paper leaves the choice of eps open.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.errors import StudyError
from uqflow.methods.base import Forecast, Plan
from uqflow.methods.batches import Rounds
from uqflow.methods.rare_events.details import DefensivePart
from uqflow.methods.rare_events.estimate import Estimate
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.importance.candidates import Candidates
from uqflow.methods.rare_events.kriging.surrogate import (
    MAX_DIMENSION,
    MAX_RUNS,
    KrigingSurrogate,
    least_kriging_budget,
)
from uqflow.methods.rare_events.other_regions import run_with_probes
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.numerics.arrays import Rng
from uqflow.numerics.mixtures import Mixture
from uqflow.options import Count, Number

SECOND_STAGE_CANDIDATES, _CANDIDATES_PER_RUN = 40_000, 20
"""At least this many of each, so that the candidates' own error stays small beside that of the runs."""
_SMALLEST_SECOND_STAGE = 20
"""The fewest runs from which a variance is taken."""
_DESIGN_DIVISOR, _DESIGN_PER_INPUT, _DESIGN_BASE, _LARGEST_DESIGN = 3, 30, 20, 400
"""The first design takes a third of the budget, up to 30 d + 20 runs and to 400. Those runs are lost to the estimate,
and the cost of the fit grows with their cube."""
_LEAST_DEFENCE, _MOST_DEFENCE, _DEFENCE_POWER = 0.05, 0.5, 3
"""The share drawn from phi grows as the cube of the kriging's error ratio: to its bound, which doubles the variance of
a good kriging, once the errors are just over twice what it claims."""
_AIMED_CANDIDATES, _TRUE_CANDIDATES = 0.6, 0.4
"""Shares of the candidates. The defensive runs are resampled from them, so enough must come from phi."""
_SOURCE_SHARE = 0.1
"""Of the runs, those that follow the candidates' own law, which covers the ground between the event and the origin."""
_TOKEN_CANDIDATES = 10
"""Drawn where only their source and score are wanted. Leaving them out would shift the random numbers that follow."""


class KrigingEvent(RareEvent):
    """What the methods that krige the margin share."""

    def least_budget(self, dimension: int) -> int:
        return least_kriging_budget(dimension)

    def plan(self, plan: Plan) -> Forecast:
        if plan.inputs.dimension > MAX_DIMENSION:
            raise StudyError(f"this kriging takes up to {MAX_DIMENSION} inputs; use auto, cross_entropy or subset")
        return super().plan(plan)


def second_stage(
    limit: LimitState, candidates: Candidates, rng: Rng, source_share: float, true_share: float = 0.0
) -> Estimate:
    """Spend the runs that are left on importance sampling. The shares are those of ``Candidates.choose``."""
    kept = max(limit.spendable, limit.left - limit.left // 2)  # a small sample cannot spare the whole reserve
    chosen = limit.recall(candidates.choose(limit.left, rng, source_share, true_share).shortened(kept))
    eps = true_share / (1 - true_share) * np.exp(candidates.log_normaliser)
    defence = DefensivePart(*limit.recall((true_share, eps)))
    if limit.batch:
        margins = run_with_probes(limit, chosen.points, chosen.estimate(chosen.scores), rng)
    else:
        margins = limit(chosen.points)
    found = chosen.estimate(margins)
    found.details.defence = defence
    return found


class BayesianIs(KrigingEvent):
    """Fits kriging on a first design, then runs the model where that thinks failure possible, and weighs the runs. The
    estimate is unbiased however wrong the kriging is."""

    size: Annotated[Count, Field(ge=10, le=MAX_RUNS)] | None = None
    """Runs of the first design; by default a third of the budget, and at most 30 an input."""
    defensive_share: Annotated[Number, Field(ge=0.001, le=0.8)] | None = None
    """eps / (Z + eps): the share of runs drawn from the inputs' own law. The variance is at most about Monte Carlo's
    over this. By default from 0.05 to 0.5, the more as the kriging's left-out errors exceed what it claims."""

    default_budget = 1000

    def least_budget(self, dimension: int) -> int:
        return max(super().least_budget(dimension), (self.size or 0) + _SMALLEST_SECOND_STAGE)

    def _design_size(self, dimension: int, budget: int) -> int:
        largest = min(_DESIGN_PER_INPUT * dimension + _DESIGN_BASE, _LARGEST_DESIGN)
        return self.size or min(budget // _DESIGN_DIVISOR, largest)

    def rounds(self, dimension: int, budget: int, batch: int | None) -> Rounds:
        """With the study's batch, the last sample shares the probes' round, which is counted apart."""
        return Rounds(1 if batch else 2, self._design_size(dimension, budget))

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        surrogate = KrigingSurrogate(limit, self._design_size(limit.dimension, limit.left), rng)
        true_share = self.defensive_share
        if true_share is None:
            true_share = min(_MOST_DEFENCE, _LEAST_DEFENCE * surrogate.error_ratio() ** _DEFENCE_POWER)
        aimed = surrogate.candidates(_TOKEN_CANDIDATES)
        source = Mixture.of((_AIMED_CANDIDATES, aimed.source), (_TRUE_CANDIDATES, Mixture.standard(limit.dimension)))
        size = max(SECOND_STAGE_CANDIDATES, _CANDIDATES_PER_RUN * limit.left)
        return second_stage(limit, Candidates.draw(source, aimed.score, size, rng), rng, _SOURCE_SHARE, true_share)
