"""Routes to failure that open only at some values of the uncertain inputs, found on the graph of regimes.

The graph gives a rough chance xi(x) of failing at any point x of the inputs, without a trajectory. The inputs of the
failing trajectories have a density near f(x) xi(x), f being their own. That density is sampled adaptively, starting
from a widened law. Its points are grouped by the shape of their committors, and each group is a route, with a committor
and a law of the inputs of its own. None of this can bias the estimate: trajectories are weighed exactly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from uqflow.numerics.arrays import Array, Rng
from uqflow.pdmp.committor import Graph, log_chances, phase_starts
from uqflow.pdmp.flow import longest_step
from uqflow.pdmp.input_laws import InputMixture, InputSpace
from uqflow.pdmp.switches import nodes, switches_of
from uqflow.pdmp.system import System

_ROUND_SHARES = (0.5, 0.25, 0.25)
"""Of the points. The first round explores, and the others also sample the routes found so far."""
_MOST_POINTS = 2400
_LEAST_POINTS_PER_INPUT = 60
"""With fewer, the tail beyond 4 deviations of one input may not be visited."""
_MOST_WORK = 4_000_000
"""Points, times regimes, times the steps of a regime's course: a few seconds."""
_LEAST_STEPS = 8
"""What storing and solving a regime costs, counted in steps."""
_SAME_ROUTE = 3.0
"""Two committors follow one route if their logarithms, relative to the first regime, nowhere differ by more."""
_MOST_GROUPS, _MOST_ROUTES = 30, 5
_LEAST_MASS = 1e-3
"""A route with a smaller share of the rough probability is left to the defensive draws."""
_EVEN_SHARE = 0.3
"""Of the trajectories, spread evenly over the routes, since the graph's chances are rough."""
_NEGLECTED = 1e-3
"""Inputs are followed into their tails until what lies beyond is this share of the rough probability."""
_REACHES = (4.5, 8.0)
"""In deviations. Going further than needed only meets stiff or undefined formulas."""


@dataclass(frozen=True)
class Route:
    point: list[float]
    """Of the inputs: where the route's graph is built."""
    law: InputMixture
    share: float
    """Of the trajectories."""


@dataclass(frozen=True)
class Search:
    routes: list[Route]
    """The likeliest first."""
    is_thorough: bool = True


def inputs_used(system: System) -> list[str]:
    needs = system.needs(system.formulas)
    return [variable.name for variable in system.inputs.variables if variable.name in needs]


def inputs_that_decide(system: System) -> list[str]:
    """Those that may open a route: all but the continuous ones that only scale rates."""
    rates = [jump.formula for jump in system.random]
    tests = [s for node in nodes(rates, system.defined) if node.kind != "power" for s in switches_of(node)]
    needs = system.needs([system.failure, *system.flows, *(jump.formula for jump in system.forced), *tests])
    discrete = {variable.name for variable in system.inputs.variables if variable.law.discrete}
    return [name for name in inputs_used(system) if name in needs | discrete]


def find_routes(system: System, rng: Rng) -> Search:
    """Where the graph is too large to search, or shows no route, there is one at the medians."""
    at_medians = Graph(system).chances()[0, 0]
    reach = float(np.clip(-ndtri(_NEGLECTED * min(at_medians, 1.0)), *_REACHES))
    space = InputSpace(system.inputs, inputs_used(system), reach)
    routes = [Route(system.inputs.medians()[0].tolist(), space.true_law(), 1.0)]
    size = min(_MOST_POINTS, _MOST_WORK // (system.regimes * _steps_of_a_course(system)))
    if size < _LEAST_POINTS_PER_INPUT:
        return Search(routes, is_thorough=False)

    explorer = InputMixture.of((0.8, space.explorer()), (0.2, space.true_law()))
    law, used, coordinates, chances = explorer, [], [], []
    for share in _ROUND_SHARES:
        coordinates.append(law.sample(int(share * size), rng)[0])
        chances.append(Graph(system, space.points(coordinates[-1])).chances())
        used.append((share, law))
        pooled, xi = np.vstack(coordinates), np.vstack(chances)
        weights = xi[:, 0] * np.exp(-InputMixture.of(*used).log_ratio(pooled))
        if weights.any():
            routes = _routes_of(space, pooled[weights > 0], weights[weights > 0], xi[weights > 0])
            found = InputMixture.of(*((1.0, route.law) for route in routes))
            law = InputMixture.of((0.8, found), (0.2, explorer))
    names = inputs_that_decide(system)
    deciding = sum(owner.name in names for owner in system.inputs.owners)
    return Search(routes, size >= min(_MOST_POINTS, _LEAST_POINTS_PER_INPUT * deciding))


def _steps_of_a_course(system: System) -> int:
    steps = system.horizon / longest_step(system) + len(system.timetable.after)
    return max(_LEAST_STEPS, int(steps * (1 + len(phase_starts(system)) / 2)))


def _routes_of(space: InputSpace, coordinates: Array, weights: Array, chances: Array) -> list[Route]:
    """``chances`` has a row for each point, and a column for each regime."""
    shapes = log_chances(chances)
    shapes -= shapes[:, :1]
    groups = _groups(shapes, weights)
    masses = np.bincount(groups, weights) / weights.sum()
    routes = []
    for group in np.argsort(-masses):
        own = np.flatnonzero(groups == group)
        # The heaviest are cut down to the sqrt(n)-th, or a group's first few points would give a law of one of them.
        clipped = np.minimum(weights[own], np.sort(weights[own])[-int(np.sqrt(len(own)))])
        typical = own[np.abs(shapes[own] - np.average(shapes[own], 0, clipped)).max(axis=1).argmin()]
        share = (1 - _EVEN_SHARE) * masses[group] + _EVEN_SHARE / len(masses)
        point = space.points(coordinates[[typical]])[0]
        routes.append(Route(point.tolist(), space.fit(coordinates[own], clipped), float(share)))
    return routes


def _groups(shapes: Array, weights: Array) -> Array:
    """Leader clustering: the heaviest point that is in no group starts one. Light groups then join the nearest."""
    distances: list[Array] = []
    free = np.ones(len(weights), dtype=bool)
    while free.any() and len(distances) < _MOST_GROUPS:
        leader = np.where(free, weights, -1).argmax()
        distances.append(np.abs(shapes - shapes[leader]).max(axis=1))
        free &= distances[-1] > _SAME_ROUTE
    masses = np.bincount(np.argmin(distances, axis=0), weights) / weights.sum()
    kept = [group for group in np.argsort(-masses)[:_MOST_ROUTES] if masses[group] >= _LEAST_MASS]
    return np.asarray(np.array(distances)[kept].argmin(axis=0))
