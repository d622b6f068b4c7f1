"""Active learning of the limit by kriging, in the manner of AK-MCS but in batches and with importance sampling.

The model is run where the kriging may misjudge the event (see ``surrogate``). The probability is then that of the
kriging's mean, found by importance sampling on it, at no run. Its cv adds, in squares, the error of that sampling and
the kriging's own: the root mean square change in the probability over conditional simulations.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.methods.base import Context
from uqflow.methods.batches import OWN_SIZE, SMALLEST_BATCH, Rounds, Schedule, fitted_schedule
from uqflow.methods.rare_events.details import Stage
from uqflow.methods.rare_events.estimate import WEIGHTS_ALLOWANCE, Estimate, by_importance, log_interval
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.importance.candidates import Candidates
from uqflow.methods.rare_events.kriging.bayesian_is import SECOND_STAGE_CANDIDATES, KrigingEvent, second_stage
from uqflow.methods.rare_events.kriging.surrogate import MAX_RUNS, KrigingSurrogate, smallest_design, unsure_rows
from uqflow.methods.rare_events.other_regions import reserve_for
from uqflow.methods.rare_events.result import RareEventResult
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Gaussian, Mixture
from uqflow.numerics.weights import effective_size, normalised
from uqflow.options import Count
from uqflow.report.views import Section

_DESIGN_DIVISOR, _BATCH_DIVISOR = 4, 20
"""The first design takes a quarter of the budget, and each batch a twentieth: 15 fits follow the first."""
_FEWEST_BATCHES = 3
"""However large the study's batch, so many follow the first design, since the estimate is the kriging's own: one to
find the limit, one to learn it, and one to test what was learnt."""
_ROUND_CANDIDATES, _LAST_CANDIDATES = 5000, 60_000
"""A round needs only a rough probability. The last one's sampling error should not add much to the kriging's."""
_ENOUGH_FAILING = 1000
"""The last failing candidates should be worth this many of equal weight, which gives an error of 3%."""
_SIMULATED_POINTS, _SIMULATIONS = 500, 300
"""The cost of conditional simulation grows with the cube of its points. 300 draws give a deviation to about 4%."""
_ERROR_ALLOWANCE = 1.5
"""Simulated errors are widened by this, since they take the fitted lengths and variance for the true ones."""
_LEAST_ERROR, _FREEDOM = 0.01, 15
"""A kriging's own variance holds only if the output is as smooth as it assumes. So no interval claims less than 1%,
and each has Student's factor for 15 degrees, 2.13."""
_FEWEST_FAILING, _LARGEST_CV = 3, 0.3
"""With fewer failing runs, or a larger cv, the limit is more extrapolated than learnt."""
_SETTLED_ROUNDS = 2
"""Rounds in a row that must meet `target_cv`, so that a batch has tested the first one's claim."""
_REPEATED_RUNS = 2
"""To see whether a solver that is declared stochastic really is."""
_SAMPLED_SHARE = 0.65
"""Of the budget, for a stochastic solver. The sample's size then limits the precision more than the kriging does."""
_SOURCE_SHARE = 0.15
"""The share of that sample that is spread more widely than the kriging asks for."""


@dataclass(frozen=True)
class Round(Stage):
    """The kriging's estimate after this many runs."""

    runs: int
    probability: float
    cv: float


def _kriging_error(surrogate: KrigingSurrogate, candidates: Candidates, rng: Rng) -> float:
    """The root mean square change in the probability, over conditional simulations where the kriging is unsure."""
    rows, masses = unsure_rows(candidates, _SIMULATED_POINTS, rng)
    mean = surrogate.gp.predict(candidates.points[rows])[:, None]
    errors = surrogate.gp.simulate(candidates.points[rows], _SIMULATIONS, rng) - mean  # (points, simulations)
    if surrogate.is_noisy:
        errors += surrogate.nugget_deviation * rng.standard_normal(errors.shape)
    widening = _ERROR_ALLOWANCE * max(surrogate.error_ratio(), surrogate.batch_error_ratio)
    fails_in_simulation = (mean + widening * errors >= 0).astype(float)
    changes = masses @ (fails_in_simulation - (mean >= 0))
    return np.sqrt(np.mean(changes**2))


def _foreseen(surrogate: KrigingSurrogate, candidates: Candidates, rng: Rng) -> tuple[Array, Array, Array, float]:
    """All that ``_on_kriging`` needs."""
    return candidates.points, candidates.scores, candidates.log_ratios, _kriging_error(surrogate, candidates, rng)


def _on_kriging(points: Array, scores: Array, log_ratios: Array, error: float) -> Estimate:
    """The probability that the kriging's mean fails, from candidates. The ``margins`` of this estimate are scores."""
    sampled = by_importance(points, scores, log_ratios)
    # Its problems, details and curve would speak of runs, which these are not.
    found = Estimate(
        sampled.probability, sampled.cv, sampled.interval, sampled.points, sampled.margins, sampled.weights
    )
    if not found.probability:
        found.problems.append("the kriging foresees no failure, but cannot rule one out; raise the budget, or use auto")
    elif found.probability < 1:
        found.cv = float(np.hypot(found.cv, error / found.probability))
        cautious_cv = float(np.hypot(WEIGHTS_ALLOWANCE * found.cv, _LEAST_ERROR))
        found.interval = log_interval(found.probability, cautious_cv, _FREEDOM)
    return found


def _last_candidates(earlier: Candidates, rng: Rng) -> Candidates:
    """Many more. If the source fits poorly, as among many inputs, a Gaussian that is only shifted gives half."""
    candidates = Candidates.draw(earlier.source, earlier.score, _LAST_CANDIDATES, rng)
    failing = candidates.scores >= 0
    if not failing.any():
        return candidates
    weights = normalised(candidates.log_ratios[failing])
    if effective_size(weights) > _ENOUGH_FAILING:
        return candidates
    shifted = Mixture.single(Gaussian.at(weights @ candidates.points[failing]))
    return Candidates.draw(Mixture.of((0.5, earlier.source), (0.5, shifted)), earlier.score, _LAST_CANDIDATES, rng)


def _decay(surrogate: KrigingSurrogate, candidates: Candidates, step: float) -> float:
    """How fast the logarithm of the kriging's probability falls as the limit moves, over this step in the margin."""
    predicted, weights = surrogate.gp.predict(candidates.points), np.exp(candidates.log_ratios)
    lower_limit, higher_limit = surrogate.warp(np.array([-step / 2, step / 2]))
    wider, narrower = weights[predicted >= lower_limit].sum(), weights[predicted >= higher_limit].sum()
    if not narrower:
        return 2 / step  # half a step then accounts for the whole probability
    return float(np.log(wider / narrower) / step)


def _stand_in_margins(surrogate: KrigingSurrogate, points: Array) -> Array:
    """Margins for failing points that were never run: infinite where the nearest run in the event is a failed run."""
    margins = np.zeros(len(points))
    if np.isposinf(surrogate.margins).any() and len(points):
        in_event = surrogate.margins >= 0
        runs = surrogate.points[in_event]
        nearest = ((runs**2).sum(axis=1) - 2 * points @ runs.T).argmin(axis=1)
        margins[np.isposinf(surrogate.margins[in_event][nearest])] = np.inf
    return margins


def _has_failing_runs(surrogate: KrigingSurrogate) -> bool:
    return bool((surrogate.margins >= 0).sum() >= _FEWEST_FAILING)


def _is_random(limit: LimitState, surrogate: KrigingSurrogate) -> bool:
    """Whether the solver gives other margins when the runs nearest the limit are repeated."""
    rows = np.argsort(np.abs(surrogate.margins))[:_REPEATED_RUNS]
    return not np.array_equal(limit(surrogate.points[rows]), surrogate.margins[rows])


def _with_noise(limit: LimitState, surrogate: KrigingSurrogate, batch: int, rng: Rng) -> Estimate:
    """The estimate for a stochastic solver.

    Kriging gives the mean over the noise, which fails less often than the runs do. So it only guides the last runs, and
    they make the estimate by importance sampling, whatever the law of the noise.
    """
    for_sampling = int(_SAMPLED_SHARE * limit.budget)
    while limit.left > for_sampling:
        surrogate.enrich(surrogate.candidates(_ROUND_CANDIDATES), min(batch, limit.left - for_sampling))
    return second_stage(limit, surrogate.candidates(SECOND_STAGE_CANDIDATES), rng, _SOURCE_SHARE)


class ActiveKriging(KrigingEvent):
    """For solvers that allow 100 or 200 runs: kriging is enriched in batches near the limit, and the probability is
    that of the kriging. It suits a smooth output of up to about ten inputs."""

    default_budget = 200

    budget: Annotated[Count, Field(le=MAX_RUNS)] | None = None
    """The most model calls; by default 200."""
    size: Count | None = None
    """Runs in each batch; by default the study's `batch`, or a twentieth of the budget and at least 4."""

    def _schedule(self, dimension: int, budget: int, batch: int | None, earlier_calls: int = 0) -> Schedule:
        """``earlier_calls`` are those of a stratum's pilot."""
        least = smallest_design(dimension)
        first = max(least, budget // _DESIGN_DIVISOR)
        if self.size:
            return Schedule(first, self.size, OWN_SIZE)
        if not batch:
            return Schedule(first, max(SMALLEST_BATCH, (earlier_calls + budget) // _BATCH_DIVISOR))
        runs = budget - reserve_for(dimension, budget)
        return fitted_schedule(runs, batch, first=first, least_first=least, fewest_batches=_FEWEST_BATCHES)

    def rounds(self, dimension: int, budget: int, batch: int | None) -> Rounds:
        return self._schedule(dimension, budget, batch).rounds(budget - reserve_for(dimension, budget))

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        limit.between_printed = True
        first, batch, _ = self._schedule(limit.dimension, limit.left, limit.batch, limit.calls)
        surrogate = KrigingSurrogate(limit, first, rng)
        if limit.model.stochastic and _is_random(limit, surrogate):
            return _with_noise(limit, surrogate, batch, rng)

        rounds, candidates = self._enrich(limit, surrogate, batch, rng)
        candidates = _last_candidates(candidates, rng)
        # The search for other regions starts from this estimate.
        found = _on_kriging(*limit.recall(_foreseen(surrogate, candidates, rng)))
        found.stages = rounds
        found.margins = _stand_in_margins(surrogate, found.points)
        if found.probability:
            if step := limit.printed_step():
                found.decay = _decay(surrogate, candidates, step)
            if found.cv > _LARGEST_CV or not _has_failing_runs(surrogate):
                found.problems.append("the kriging is still unsure of the limit; raise the budget, or use auto")
        return found

    def _enrich(
        self, limit: LimitState, surrogate: KrigingSurrogate, batch: int, rng: Rng
    ) -> tuple[list[Round], Candidates]:
        """Add batches until the budget is spent or `target_cv` is met. The candidates are those of the last fit."""
        rounds: list[Round] = []
        settled_rounds = 0
        while True:
            candidates = surrogate.candidates(_ROUND_CANDIDATES)
            found = _on_kriging(*_foreseen(surrogate, candidates, rng))
            rounds.append(Round(limit.calls, *limit.recall((found.probability, found.cv))))
            is_settled = self.target_cv and rounds[-1].cv < self.target_cv and _has_failing_runs(surrogate)
            settled_rounds = settled_rounds + 1 if is_settled else 0
            if not limit.spendable or settled_rounds >= _SETTLED_ROUNDS:
                return rounds, candidates
            surrogate.enrich(candidates, min(limit.spendable, batch))

    def show(self, result: RareEventResult, context: Context, section: Section) -> None:
        super().show(result, context, section)
        if not context.model.stochastic:
            section.note(
                "This is the kriging's probability: a failure region that no run or probe came near is not in it, nor "
                "in its interval."
            )
