"""Routes to failure that open only at some values of the uncertain inputs, found on the graph of regimes.

The graph gives a rough chance c(x) of failing at any point x of the inputs, without a trajectory. So the inputs of the
failing trajectories have a density near f(x) c(x), f being their own. That density is sampled in a few rounds, starting
from a widened law. With g the mixture of the laws used so far, a point has the weight c(x) f(x) / g(x).

A point's *shape* is log c(v) - log c(0) over the regimes v: it says which jumps lead toward failure there. Points are
grouped by their shapes, and each group is a *route*, with a committor and a law of the inputs of its own.

The method is uqflow's own. None of it can bias the estimate, since trajectories are weighed exactly; its numbers trade
the cost of the search against the chance of overlooking a route. The cells "route ..." of benchmarks/audit test it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from uqflow.numerics.arrays import Array, Rng
from uqflow.pdmp.committor import Graph, log_chances
from uqflow.pdmp.courses import phase_starts
from uqflow.pdmp.flow import longest_step
from uqflow.pdmp.input_laws import InputMixture, InputSpace
from uqflow.pdmp.switches import nodes, switches_of
from uqflow.pdmp.system import System

# The size of the search.
_MOST_POINTS = 2400
"""Enough for 40 inputs, at ``_LEAST_POINTS_PER_INPUT``."""
_LEAST_POINTS_PER_INPUT = 60
"""With fewer, the tail beyond 4 deviations of one input may not be visited."""
_MOST_WORK = 4_000_000
"""Points, times regimes, times the steps of a regime's course. It bounds the search's time and memory."""
_LEAST_STEPS = 8
"""What storing and solving a regime is taken to cost, counted in steps."""
_NEGLECTED = 1e-3
"""Inputs are followed into their tails until what lies beyond is this share of the rough probability..."""
_LEAST_REACH, _MOST_REACH = 4.5, 8.0
"""...within these numbers of deviations. Going further than needed only meets stiff or undefined formulas."""

# Its rounds.
_ROUND_SHARES = (0.5, 0.25, 0.25)
"""Of the points. The first round explores, and the others also sample the routes found so far."""
_WIDENED_SHARE, _TRUE_SHARE = 0.8, 0.2
"""Of the points that explore. Those from the true law show the route at the ordinary values."""
_FOUND_SHARE, _EXPLORING_SHARE = 0.8, 0.2
"""Of a later round's points: most refine the routes, and some go on looking for others."""

# Grouping.
_SAME_ROUTE = 3.0
"""Two shapes follow one route if they nowhere differ by more: a factor of 20 in a regime's chance."""
_MOST_GROUPS = 30
"""It bounds the cost where the shape changes gradually, and every point could lead a group."""
_MOST_ROUTES = 5
"""Every route adds to the cost of every trajectory."""
_LEAST_MASS = 1e-3
"""A route with a smaller share of the rough probability is left to the defensive draws."""
_EVEN_SHARE = 0.3
"""Of the trajectories, spread evenly over the routes, since the graph's chances are rough."""


@dataclass(frozen=True)
class Route:
    point: list[float]
    """Of the inputs: where the route's graph is built."""
    law: InputMixture
    """Of the inputs, fitted to the route's points."""
    share: float
    """Of the trajectories."""


@dataclass(frozen=True)
class Search:
    routes: list[Route]
    """The likeliest first."""
    is_thorough: bool = True
    """Whether it could afford enough points for the inputs that may open a route."""


def inputs_used(system: System) -> list[str]:
    """The names of the uncertain inputs that the process depends on."""
    needs = system.needs(system.formulas)
    return [variable.name for variable in system.inputs.variables if variable.name in needs]


def inputs_that_decide(system: System) -> list[str]:
    """Those that may open a route: all but the continuous ones that only scale rates."""
    rates = [jump.formula for jump in system.random]
    # A power has a switch, but it is smooth, and turns no rate on.
    in_rates = [switch for node in nodes(rates, system.defined) if node.kind != "power" for switch in switches_of(node)]
    needs = system.needs([system.failure, *system.flows, *(jump.formula for jump in system.forced), *in_rates])
    discrete = {variable.name for variable in system.inputs.variables if variable.law.discrete}
    return [name for name in inputs_used(system) if name in needs | discrete]


def find_routes(system: System, rng: Rng) -> Search:
    """Search the inputs for routes. Where the graph is too large for it, or shows none, there is one at the medians."""
    chance_at_medians = Graph(system).chances()[0, 0]
    reach = float(np.clip(-ndtri(_NEGLECTED * min(chance_at_medians, 1.0)), _LEAST_REACH, _MOST_REACH))
    space = InputSpace(system.inputs, inputs_used(system), reach)
    at_medians = [Route(system.inputs.medians()[0].tolist(), space.true_law(), 1.0)]
    size = min(_MOST_POINTS, _MOST_WORK // (system.regimes * _steps_of_a_course(system)))
    if size < _LEAST_POINTS_PER_INPUT:
        return Search(at_medians, is_thorough=False)
    routes = _sample_routes(system, space, size, rng)
    names = inputs_that_decide(system)
    deciding = sum(owner.name in names for owner in system.inputs.owners)  # each component of a vector counts
    return Search(routes if routes else at_medians, size >= min(_MOST_POINTS, _LEAST_POINTS_PER_INPUT * deciding))


def _steps_of_a_course(system: System) -> int:
    """About how many steps one regime costs. A course from a later phase is half as long, on average."""
    steps = system.horizon / longest_step(system) + len(system.timetable.after)
    return max(_LEAST_STEPS, int(steps * (1 + len(phase_starts(system)) / 2)))


def _sample_routes(system: System, space: InputSpace, size: int, rng: Rng) -> list[Route]:
    """Solve the graph at so many points, round by round. The routes are those of all the points together."""
    explorer = InputMixture.of((_WIDENED_SHARE, space.explorer()), (_TRUE_SHARE, space.true_law()))
    law = explorer
    laws_used: list[tuple[float, InputMixture]] = []
    coordinates = np.empty((0, system.inputs.dimension))
    chances = np.empty((0, system.regimes))
    routes: list[Route] = []
    for share in _ROUND_SHARES:
        drawn, _ = law.sample(int(share * size), rng)
        laws_used.append((share, law))
        coordinates = np.vstack([coordinates, drawn])
        chances = np.vstack([chances, Graph(system, space.points(drawn)).chances()])
        weights = chances[:, 0] * np.exp(-InputMixture.of(*laws_used).log_ratio(coordinates))
        if weights.any():
            can_fail = weights > 0
            routes = _routes_of(space, coordinates[can_fail], weights[can_fail], chances[can_fail])
            found = InputMixture.of(*((1.0, route.law) for route in routes))
            law = InputMixture.of((_FOUND_SHARE, found), (_EXPLORING_SHARE, explorer))
    return routes


def _routes_of(space: InputSpace, coordinates: Array, weights: Array, chances: Array) -> list[Route]:
    """Group n weighted points into routes. ``coordinates`` is (n, inputs), and ``chances`` (n, regimes)."""
    logs = log_chances(chances)
    shapes = logs - logs[:, :1]
    groups = _groups(shapes, weights)
    masses = np.bincount(groups, weights) / weights.sum()
    routes = []
    for group in np.argsort(-masses):
        own = np.flatnonzero(groups == group)
        # The heaviest are cut down to the sqrt(n)-th, or a group's first few points would give a law of one of them.
        clipped = np.minimum(weights[own], np.sort(weights[own])[-int(np.sqrt(len(own)))])
        mean_shape = np.average(shapes[own], axis=0, weights=clipped)
        typical = own[_distances(shapes[own], mean_shape).argmin()]
        point = space.points(coordinates[[typical]])[0]
        share = (1 - _EVEN_SHARE) * masses[group] + _EVEN_SHARE / len(masses)
        routes.append(Route(point.tolist(), space.fit(coordinates[own], clipped), float(share)))
    return routes


def _distances(shapes: Array, shape: Array) -> Array:
    """(n,). The largest difference over the regimes between each of the shapes (n, regimes) and one other."""
    return np.abs(shapes - shape).max(axis=1)


def _groups(shapes: Array, weights: Array) -> Array:
    """(n,). Each point's group, by leader clustering, which needs no number of groups.

    The heaviest point that is near no leader becomes one. The leaders of light groups are then dropped, and every point
    joins the nearest that is left.
    """
    to_leaders: list[Array] = []
    is_free = np.ones(len(weights), dtype=bool)
    while is_free.any() and len(to_leaders) < _MOST_GROUPS:
        leader = np.where(is_free, weights, -1).argmax()
        to_leaders.append(_distances(shapes, shapes[leader]))
        is_free &= to_leaders[-1] > _SAME_ROUTE
    masses = np.bincount(np.argmin(to_leaders, axis=0), weights) / weights.sum()
    kept = [group for group in np.argsort(-masses)[:_MOST_ROUTES] if masses[group] >= _LEAST_MASS]
    return np.asarray(np.array(to_leaders)[kept].argmin(axis=0))
