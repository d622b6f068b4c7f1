"""Defensive Bayesian importance sampling (Bect and others, 2015)."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.errors import StudyError
from uqflow.methods.base import Forecast, Plan
from uqflow.methods.rare_events.estimate import Estimate
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.importance.candidates import Pool
from uqflow.methods.rare_events.kriging.surrogate import MAX_DIMENSION, MAX_RUNS, Learner
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.numerics.arrays import Rng
from uqflow.numerics.mixtures import Mixture
from uqflow.options import Count, Number


class KrigingEvent(RareEvent):
    def least_budget(self, dimension: int) -> int:
        return 4 * dimension + 20

    def plan(self, plan: Plan) -> Forecast:
        if plan.inputs.dimension > MAX_DIMENSION:
            raise StudyError(f"this kriging takes up to {MAX_DIMENSION} inputs; use auto, cross_entropy or subset")
        return super().plan(plan)


def second_stage(limit: LimitState, pool: Pool, prior: float, defence: float, rng: Rng) -> Estimate:
    kept = max(limit.spendable, limit.left - limit.left // 2)  # a small sample cannot spare the whole reserve
    rows, log_weights = pool.shortened(*pool.choose(limit.left, rng, defence, prior), kept)
    found = pool.estimate(rows, log_weights, pool.points[rows], limit(pool.points[rows]))
    found.details |= {"defensive_share": prior, "eps": prior / (1 - prior) * np.exp(pool.log_mass)}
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
        return max(super().least_budget(dimension), (self.size or 0) + 20)

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        learner = Learner(limit, self.size or min(limit.left // 3, 30 * limit.dimension + 20, 400), rng)
        prior = self.defensive_share or min(0.5, 0.05 * learner.doubt() ** 3)
        aimed = learner.pool(10)
        # Half the pool is of the true law, so that its defensive part is there to be drawn.
        source = Mixture.of((0.6, aimed.source), (0.4, Mixture.standard(limit.dimension)))
        return second_stage(limit, Pool.draw(source, aimed.score, max(40_000, 20 * limit.left), rng), prior, 0.1, rng)
