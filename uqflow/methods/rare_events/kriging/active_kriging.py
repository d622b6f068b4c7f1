"""Active learning of the limit by kriging (Echard and others, 2011), in batches, with importance sampling on it."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.methods.base import Context
from uqflow.methods.rare_events.estimate import WEIGHTS_ALLOWANCE, Estimate, by_importance, log_interval
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.importance.candidates import Pool
from uqflow.methods.rare_events.kriging.bayesian_is import KrigingEvent, second_stage
from uqflow.methods.rare_events.kriging.surrogate import MAX_RUNS, Learner
from uqflow.methods.rare_events.rare_event import RareEventResult
from uqflow.numerics.arrays import Rng
from uqflow.numerics.mixtures import Gaussian, Mixture
from uqflow.numerics.weights import effective_size, normalised
from uqflow.options import Count
from uqflow.report.views import Section

_LAST_POOL, _ENOUGH_FAILING = 60_000, 1000
"""Its failing points should be worth this many of equal weight, which gives an error of 3%."""
_SAMPLED_SHARE = 0.65
"""Of the budget, for a stochastic solver. The sample's size then limits the precision more than the kriging does."""
_LEAST_ERROR = 0.01
"""A kriging's own variance holds only if the output is as smooth as it assumes, so no interval claims less."""
_DEFENCE = 0.15
"""The share of that sample that is spread more widely than the kriging asks for."""


def _on_kriging(learner: Learner, pool: Pool, rng: Rng) -> Estimate:
    """The probability under the kriging. Its error is the pool's, and the spread of conditional simulations."""
    found = by_importance(pool.points, pool.scores, pool.log_ratios)
    found.problems, found.details, found.curve = [], {}, None
    rows, masses = learner.uncertain(pool, 500)
    mean = learner.process.predict(pool.points[rows])[:, None]
    errors = learner.process.simulate(pool.points[rows], 300, rng) - mean
    if learner.noisy:
        errors += np.sqrt(learner.process.nugget * learner.process.variance) * rng.standard_normal(errors.shape)
    changes = masses @ (1.0 * (mean + 1.5 * max(learner.doubt(), learner.surprise) * errors >= 0) - (mean >= 0))
    if not found.probability:
        found.interval = None
        found.problems.append("the kriging foresees no failure, but cannot rule one out; raise the budget, or use auto")
    elif found.probability < 1:
        found.cv = float(np.hypot(found.cv, np.sqrt(np.mean(changes**2)) / found.probability))
        found.interval = log_interval(
            found.probability, float(np.hypot(WEIGHTS_ALLOWANCE * found.cv, _LEAST_ERROR)), 15
        )
    return found


def _last_pool(pool: Pool, rng: Rng) -> Pool:
    """A large one. Among many inputs its mixture fits poorly, so a Gaussian that is only shifted takes half of it."""
    pool = Pool.draw(pool.source, pool.score, _LAST_POOL, rng)
    failing = pool.scores >= 0
    if not failing.any() or effective_size(weights := normalised(pool.log_ratios[failing])) > _ENOUGH_FAILING:
        return pool
    shifted = Mixture([Gaussian.at(weights @ pool.points[failing])], [1.0])
    return Pool.draw(Mixture.of((0.5, pool.source), (0.5, shifted)), pool.score, _LAST_POOL, rng)


def _decay(learner: Learner, pool: Pool, step: float) -> float:
    """How fast the logarithm of the kriging's probability falls as the limit moves, over this step in the margin."""
    predicted, weights = learner.process.predict(pool.points), np.exp(pool.log_ratios)
    wider, narrower = (weights[predicted >= learner.level(shift)].sum() for shift in (-step / 2, step / 2))
    return float(np.log(wider / narrower) / step) if narrower else 2 / step


def _is_random(limit: LimitState, learner: Learner) -> bool:
    """Whether a solver that is declared stochastic gives other margins when the runs nearest the limit are repeated."""
    rows = np.argsort(np.abs(learner.margins))[:2]
    return not np.array_equal(limit(learner.points[rows]), learner.margins[rows])


def _with_noise(limit: LimitState, learner: Learner, batch: int, rng: Rng) -> Estimate:
    """Kriging gives the mean over a solver's noise, which fails less often than its runs do. So it only guides the
    last runs, and they make the estimate by importance sampling, whatever the law of the noise."""
    for_sampling = int(_SAMPLED_SHARE * limit.budget)
    while limit.left > for_sampling:
        learner.enrich(learner.pool(5000), min(batch, limit.left - for_sampling))
    return second_stage(limit, learner.pool(40_000), 0.0, _DEFENCE, rng)


class ActiveKriging(KrigingEvent):
    """For solvers that allow 100 or 200 runs: kriging is enriched in batches near the limit, and the probability is
    that of the kriging. It suits a smooth output of up to about ten inputs."""

    default_budget = 200

    budget: Annotated[Count, Field(le=MAX_RUNS)] | None = None
    """The most model calls; by default 200."""
    size: Count | None = None
    """Runs in each batch; by default a twentieth of the budget, and at least 4."""

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        limit.between_printed = True
        learner = Learner(limit, max(2 * limit.dimension + 6, limit.left // 4), rng)
        batch = self.size or max(4, limit.budget // 20)
        if limit.model.stochastic and _is_random(limit, learner):
            return _with_noise(limit, learner, batch, rng)
        levels, settled = [], 0
        while True:
            pool = learner.pool(5000)
            found = _on_kriging(learner, pool, rng)
            levels.append({"runs": limit.calls, "probability": found.probability, "cv": found.cv})
            settled = (
                settled + 1 if self.target_cv and found.cv < self.target_cv and (learner.margins >= 0).sum() > 2 else 0
            )
            if not limit.spendable or settled > 1:
                break
            learner.enrich(pool, min(limit.spendable, batch))
        pool = _last_pool(pool, rng)
        found = _on_kriging(learner, pool, rng)
        if found.probability and (step := limit.printed_step()):
            found.decay = _decay(learner, pool, step)
        found.levels = levels
        found.margins = np.zeros(len(found.weights))
        if (broken := np.isposinf(learner.margins)).any() and len(found.points):  # each point goes by its nearest run
            events = np.flatnonzero(learner.margins >= 0)
            nearest = ((learner.points[events] ** 2).sum(axis=1) - 2 * found.points @ learner.points[events].T).argmin(
                axis=1
            )
            found.margins[broken[events[nearest]]] = np.inf
        if found.probability and (found.cv > 0.3 or (learner.margins >= 0).sum() < 3):
            found.problems.append("the kriging is still unsure of the limit; raise the budget, or use auto")
        return found

    def show(self, result: RareEventResult, context: Context, section: Section) -> None:
        super().show(result, context, section)
        if not context.model.stochastic:
            section.note(
                "This is the kriging's probability: a failure region that no run or probe came near is not in it, nor "
                "in its interval."
            )
