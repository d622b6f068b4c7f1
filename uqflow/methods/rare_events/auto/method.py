"""`auto`: one method for any event, which chooses its own route. The method is uqflow's own.

The first line that applies gives the route. The numbers are in ``settings``.

    when                                                            route          in
    the budget is small, and there are few inputs                   kriging        routes.by_kriging
    the budget is small                                             subset         routes.by_subset
    a first subset simulation shows that the event is not rare      monte_carlo    routes.by_monte_carlo
    two subset simulations have explored, and a network...
        has almost no failing run to learn from                     subset         network_route.by_network
        needs more directions than it has                           subset         the same
        is not clearly more precise than subset simulation          subset         the same
        has learnt the margin                                       network        the same

The kriging and network routes end with importance sampling on the model itself, from a proposal that is fixed
beforehand. Those last runs alone make the estimate, so a wrong surrogate costs precision, and brings no bias.
"""

from __future__ import annotations

from uqflow.errors import listing
from uqflow.methods.base import Context
from uqflow.methods.batches import Rounds, side_by_side
from uqflow.methods.rare_events.auto.network import FULL_RANK_UP_TO
from uqflow.methods.rare_events.auto.network_route import by_network
from uqflow.methods.rare_events.auto.routes import by_kriging, by_monte_carlo, by_subset, kriging_rounds
from uqflow.methods.rare_events.auto.settings import AutoSettings
from uqflow.methods.rare_events.auto.structure import find_structure
from uqflow.methods.rare_events.details import Route, Structure
from uqflow.methods.rare_events.estimate import Estimate
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.kriging.surrogate import least_kriging_budget
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.methods.rare_events.result import RareEventResult
from uqflow.methods.rare_events.subset.estimator import subset_estimate
from uqflow.methods.rare_events.subset.simulation import SubsetSimulation, share_for, subset_rounds
from uqflow.numerics.arrays import Rng
from uqflow.report.views import Section
from uqflow.wording import count, percent

SETTINGS = AutoSettings()
_ROUTES_IN_WORDS = {
    "network": "importance sampling guided by a network",
    "kriging": "importance sampling guided by kriging",
}


def least_auto_budget(dimension: int) -> int:
    return min(SETTINGS.least_budget, least_kriging_budget(dimension))


def _suits_kriging(dimension: int, budget: int, settings: AutoSettings) -> bool:
    return dimension <= settings.kriging_dimension and budget >= least_kriging_budget(dimension)


def _exploration_runs(budget: int, settings: AutoSettings) -> int:
    most = max(settings.most_exploration_runs, budget // settings.large_exploration_divisor)
    return min(int(settings.exploration_share * budget), most)


def auto_rounds(dimension: int, budget: int, batch: int | None, settings: AutoSettings = SETTINGS) -> Rounds:
    """A forecast for ``estimate_automatically``. With a large budget it is for the network's route."""
    if budget < settings.network_budget:
        if _suits_kriging(dimension, budget, settings):
            return kriging_rounds(dimension, budget, batch, settings)
        return subset_rounds(budget, share_for(budget, batch))
    one = subset_rounds(_exploration_runs(budget, settings), settings.level_share)
    wide_samples = 1 if dimension <= FULL_RANK_UP_TO else 0
    later = wide_samples + settings.usual_rounds + 1
    if batch:
        return Rounds(one.number + later, 2 * one.size)
    return Rounds(2 * one.number + later, one.size)


def estimate_automatically(limit: LimitState, rng: Rng, settings: AutoSettings = SETTINGS) -> Estimate:
    """Choose a route as the table above says, and spend the runs that are left on it."""
    if limit.left < settings.network_budget:
        if _suits_kriging(limit.dimension, limit.left, settings):
            return by_kriging(limit, rng, settings)
        return by_subset(limit, [], "the budget is too small to learn the output of so many inputs", rng, settings)

    runs = _exploration_runs(limit.left, settings)
    first, second = (SubsetSimulation(limit, limit.dimension, runs, rng, share=settings.level_share) for _ in range(2))
    if limit.batch:  # this halves their rounds, and wastes the second only if the event is common
        side_by_side([first.task(), second.task()], limit)
    if subset_estimate(first.run()).probability > settings.common_probability:
        return by_monte_carlo(limit, rng)
    explorations = [first, second.run()]
    _extend_until_reached(explorations, runs // settings.extension_divisor, settings.extensions)
    return by_network(limit, explorations, rng, settings)


def _extend_until_reached(explorations: list[SubsetSimulation], runs: int, times: int) -> None:
    """While no exploration has reached the event, give more runs to the one that came nearest."""
    highest = max(explorations, key=lambda exploration: exploration.levels[-1].threshold)
    for _ in range(times):
        if any(exploration.reached for exploration in explorations):
            return
        highest.budget += runs
        highest.run()


class Auto(RareEvent):
    """Takes only the event and the budget. It finds the failure regions, learns the output, and ends with importance
    sampling on the model itself; where that would not be safe, it falls back on subset simulation."""

    def least_budget(self, dimension: int) -> int:
        return least_auto_budget(dimension)

    def rounds(self, dimension: int, budget: int, batch: int | None) -> Rounds:
        return auto_rounds(dimension, budget, batch)

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        return estimate_automatically(limit, rng)

    def checked_estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        found = super().checked_estimate(limit, rng)
        if found.details.route is None:  # every stratum was listed or plainly sampled
            found.details.route = Route("monte_carlo", "no stratum needed more")
        found.details.structure = find_structure(found, limit.inputs.names, rng)
        return found

    def show(self, result: RareEventResult, context: Context, section: Section) -> None:
        super().show(result, context, section)
        route, structure = result.estimate.details.route, result.estimate.details.structure
        assert route is not None
        text = f"It chose {_ROUTES_IN_WORDS.get(route.name, route.name)}: {route.why}."
        if structure:
            text += " " + _structure_in_words(structure)
            rows = [
                [
                    direction.root_mean_square,
                    ", ".join(f"{component:+.2f} {name}" for name, component in direction.inputs.items()),
                ]
                for direction in structure.directions
            ]
            section.table("Directions, in normal space", ["reach (1 for all runs)", "largest components"], rows)
        section.answer(text)


def _structure_in_words(structure: Structure) -> str:
    regions = count(len(structure.regions), "region")
    if len(structure.regions) > 1:
        regions += f" ({listing(percent(share, 2) for share in structure.regions)})"
    return f"The failing runs form {regions}, along {count(len(structure.directions), 'direction')}."
