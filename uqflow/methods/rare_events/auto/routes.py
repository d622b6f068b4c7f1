"""The routes of `auto` that need no network. ``method`` says when each is taken."""

from __future__ import annotations

import math

import numpy as np

from uqflow.methods.batches import SMALLEST_BATCH, Rounds, Schedule, fitted_schedule
from uqflow.methods.rare_events.auto.settings import AutoSettings
from uqflow.methods.rare_events.details import Details, Route
from uqflow.methods.rare_events.estimate import Estimate, log_interval
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.kriging.bayesian_is import SECOND_STAGE_CANDIDATES, second_stage
from uqflow.methods.rare_events.kriging.surrogate import KrigingSurrogate, misjudged_share, smallest_design
from uqflow.methods.rare_events.monte_carlo import plain_sampling
from uqflow.methods.rare_events.subset.estimator import subset_estimate
from uqflow.methods.rare_events.subset.simulation import SubsetSimulation, share_for
from uqflow.numerics.arrays import Rng


def by_monte_carlo(limit: LimitState, rng: Rng) -> Estimate:
    """Spend the rest of the budget on independent runs."""
    found = plain_sampling(limit, rng)
    found.details.route = Route("monte_carlo", "the event is not rare")
    return found


def _for_kriging(budget: int, settings: AutoSettings) -> int:
    """The most runs that the kriging route learns from. The others make the estimate."""
    return budget - math.ceil(max(settings.kriging_sampling_share * budget, budget - settings.most_kriging_runs))


def _kriging_schedule(dimension: int, budget: int, batch: int | None, settings: AutoSettings) -> Schedule:
    least = smallest_design(dimension)
    first = max(least, budget // settings.first_design_divisor)
    if not batch:
        return Schedule(first, max(SMALLEST_BATCH, budget // settings.kriging_batch_divisor))
    runs, fewest = _for_kriging(budget, settings), settings.fewest_kriging_batches
    schedule = fitted_schedule(runs, batch, first=first, least_first=least, fewest_batches=fewest)
    return schedule._replace(batch=min(schedule.batch, (runs - schedule.first) // fewest))  # it runs only whole ones


def kriging_rounds(dimension: int, budget: int, batch: int | None, settings: AutoSettings) -> Rounds:
    """A forecast for ``by_kriging``: the first design, the whole batches that it can afford, and the last sample.

    With the study's batch, that sample shares the probes' round, which is counted apart.
    """
    schedule = _kriging_schedule(dimension, budget, batch, settings)
    batches = max(0, _for_kriging(budget, settings) - schedule.first) // schedule.batch
    return Rounds(1 + batches + (0 if batch else 1), schedule.batch, schedule.held_back)


def by_kriging(limit: LimitState, rng: Rng, settings: AutoSettings) -> Estimate:
    """Enrich a kriging near the limit as `active_kriging` does, then sample where it points as `bayesian_is` does."""
    kept_for_sampling = limit.left - _for_kriging(limit.left, settings)
    schedule = _kriging_schedule(limit.dimension, limit.left, limit.batch, settings)

    surrogate = KrigingSurrogate(limit, schedule.first, rng)
    while limit.left - schedule.batch >= kept_for_sampling:
        candidates = surrogate.candidates(settings.kriging_candidates)
        may_stop = schedule.held_back and len(surrogate.points) > schedule.first
        if may_stop and limit.recall(misjudged_share(candidates) < settings.sure_share):
            break
        surrogate.enrich(candidates, schedule.batch)
    found = second_stage(limit, surrogate.candidates(SECOND_STAGE_CANDIDATES), rng, settings.defensive_share)
    found.details = Details(route=Route("kriging", "few runs and few inputs"), weights=found.details.weights)
    return found


def by_subset(
    limit: LimitState, explorations: list[SubsetSimulation], why: str, rng: Rng, settings: AutoSettings
) -> Estimate:
    """Spend the rest of the budget on subset simulation, and average it with the explorations that reached the event.

    With shares a_i that sum to 1, p = sum a_i p_i. The simulations are independent and estimate one number, so
    cv^2 = sum (a_i cv_i)^2.
    """
    share = share_for(limit.left, limit.batch)
    last = SubsetSimulation(limit, limit.dimension, limit.left, rng, share=share, reserve=limit.reserve).run()
    found = subset_estimate(last)
    found.details.route = Route("subset", why)
    reached = [exploration for exploration in explorations if exploration.reached]
    if not reached or not 0 < found.probability < 1:
        return found

    simulations = [last, *reached]
    estimates = [subset_estimate(simulation) for simulation in simulations]
    shares = np.array([simulation.calls for simulation in simulations]) ** settings.averaging_power
    shares = shares / shares.sum()
    probability = float(shares @ [estimate.probability for estimate in estimates])
    found.weights = found.weights * probability / found.probability
    found.probability = probability
    found.cv = float(np.linalg.norm(shares * [estimate.cv for estimate in estimates]))
    found.interval = log_interval(probability, found.cv, settings.averaged_freedom)
    return found
