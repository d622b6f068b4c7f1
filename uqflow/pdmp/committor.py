"""Approximations, on the graph of regimes, of the chance of failing before the horizon (Chennetier and others)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from uqflow.errors import StepError
from uqflow.numerics.arrays import Array
from uqflow.pdmp.flow import Watchdog, advance, longest_step
from uqflow.pdmp.system import State, System
from uqflow.pdmp.trajectories import Trajectories, shifts, strides

MAX_REGIMES = 1 << 18
_DIRECT_UP_TO = 2000
_DEGREE = 3
_MOST_PHASES = 8
"""Each phase costs one more course through every regime."""


class _Course(NamedTuple):
    """What happens in each regime if no random jump does."""

    duration: Array
    """Until a condition holds, or the horizon."""
    due: Array
    """The conditions that then hold, as ``System.conditions`` gives them."""
    rates: Array
    """Each random jump's mean rate on the way."""


def _undisturbed(system: System, start: State) -> _Course:
    state, rows = start.take(np.arange(len(start.time))), np.arange(len(start.time))
    step, watchdog = np.full(len(rows), longest_step(system)), Watchdog(system)
    rates = system.rates(start)
    integrals = np.zeros(rates.shape)

    def hazards(at: State) -> Array:
        """The first is the one that would bring a jump."""
        none = np.zeros((len(at.time), 1))
        return none if system.is_steady else np.column_stack([none, system.rates(at)])

    while True:
        own = state.take(rows)
        rows = rows[~system.conditions(own).any(axis=1) & (own.time < system.horizon * (1 - 1e-12))]
        if not rows.size:
            break
        watchdog.check(state.time[rows])
        moved = advance(system, state.take(rows), step[rows], hazards, np.ones(len(rows)))
        state.variables[rows], state.time[rows], step[rows] = moved.state.variables, moved.state.time, moved.next_step
        if not system.is_steady:
            integrals[rows] += moved.integrals[:, 1:]
    duration = state.time - start.time
    if not system.is_steady:
        rates[duration > 0] = np.maximum(integrals[duration > 0], 0) / duration[duration > 0, None]
    return _Course(duration, system.conditions(state), rates)


def phase_starts(system: System) -> Array:
    """When the comparisons on time first take each of their combinations, or evenly spread if they are not fixed."""
    if not system.forced or "time" not in system.needs(system.formulas):
        return np.empty(0)  # only a forced jump ends a regime's course before it has met every phase
    times = system.timetable.after[system.timetable.after < system.horizon * (1 - 1e-9)]
    comparisons = [switch for switch in system.fixed_switches if switch.kind == "compare"]
    starts = np.linspace(0, system.horizon, 5)[1:-1] if system.own_switches or not comparisons else np.empty(0)
    if comparisons and times.size:
        first = np.unique(system.along_time(times, comparisons), axis=0, return_index=True)[1]
        starts = np.append(times[np.sort(first)], starts)
    return starts[:_MOST_PHASES]


class Graph:
    """The regimes, the typical rates between them, and the rate at which each ends in failure.

    With several points of the inputs it holds a separate copy of the regimes for each, one after the other.
    """

    def __init__(self, system: System, points: Array | None = None) -> None:
        """By default the inputs are at their medians."""
        self.system = system
        start = system.initial(1) if points is None else system.starting_at(points, np.ones(len(points), dtype=bool))
        every = np.arange(size := len(start.time) * system.regimes)
        start = start.take(every // system.regimes)
        start.modes[:] = every[:, None] // strides(system) % list(map(len, system.states))
        rates, fails, pace = self._paces(start)
        for time in phase_starts(system):  # a later phase adds what the first has not shown
            later_rates, later_fails, later_pace = self._paces(start.at(start.variables, np.full(size, time)))
            rates = np.where(rates > 0, rates, later_rates * (1 - time / system.horizon))
            pace = np.where(later_fails & ~fails, 1 / (time + 1 / later_pace), pace)
            fails = fails | later_fails
        sources, edges = np.nonzero(rates)
        targets = sources + self._moves()[edges]
        self.rates = sparse.csr_array((rates[sources, edges], (sources, targets)), shape=(size, size))
        stated = system.columns(start, [system.critical])[:, 0] != 0 if system.critical else False
        self.critical = fails | stated
        # A critical regime fails after its delay unless it is left first. This constant rate gives the same chance.
        leaving = np.maximum(self.rates @ (1.0 * ~self.critical), 1e-12 * pace)
        self.ending = np.where(self.critical, leaving / np.expm1(np.minimum(leaving / pace, 30)), 0)

    def _moves(self) -> Array:
        """What each edge adds to a regime's number: the random jumps, then each forced jump and its miss."""
        system, steps = self.system, strides(self.system)
        forced = [(to - j.source) * steps[j.component] for j in system.forced for to in (j.target, j.other)]
        return np.append(shifts(system, system.random), np.array(forced, dtype=int))

    def _paces(self, start: State) -> tuple[Array, Array, Array]:
        """By regime: the rate of each edge, whether it fails by itself, and one over the time that it lasts."""
        course = _undisturbed(self.system, start)
        fails, pace = course.due[:, 0], 1 / np.maximum(course.duration, 1e-5 * self.system.horizon)
        forced = [
            (happens & ~fails) * pace * chance
            for jump, happens in zip(self.system.forced, course.due[:, 1:].T, strict=True)
            for chance in (1 - jump.miss, jump.miss)
        ]
        return np.column_stack([course.rates, *forced]), fails, pace

    def chances(self) -> Array:
        """xi in (diag(k + 1 / horizon) - Q) xi = k, with a row for each point of the inputs."""
        diagonal, regimes = self.ending + 1 / self.system.horizon + self.rates.sum(axis=1), self.system.regimes
        if len(diagonal) * regimes**2 <= _DIRECT_UP_TO**3:
            xi = linalg.spsolve(sparse.csc_array(sparse.diags_array(diagonal) - self.rates), self.ending)
        else:  # factors would fill in; Jacobi's sums of positive terms keep the digits of the smallest values
            xi = self.ending / diagonal
            for _ in range(3000):
                xi, before = (self.ending + self.rates @ xi) / diagonal, xi
                if (xi - before <= 1e-5 * xi).all():
                    break
        return np.maximum(xi, 0).reshape(-1, regimes)

    def hitting_times(self) -> Array:
        """The mean steps of a random walk on the graph to a critical regime, over the longest such mean."""
        links = 1.0 * (self.rates + self.rates.T > 0)
        free = np.flatnonzero(~self.critical)
        degrees, times = links.sum(axis=1)[free], np.zeros(len(self.critical))
        if free.size:
            times[free] = linalg.cg(
                sparse.diags_array(degrees * (1 + 1e-9) + 1e-9) - links[free][:, free], degrees + 1e-3, maxiter=2000
            )[0]
        return times / (times.max() or 1)

    def features(self, family: str) -> tuple[Array, Array]:
        """log xi is these columns times theta; and the theta to start from."""
        if not self.critical.any():
            raise StepError("no regime leads to failure by itself; name those that come nearest under 'critical'")
        if family == "chain":
            return np.column_stack([log_chances(self.chances())[0], self.critical]), np.array([1.0, 0.0])
        return -(self.hitting_times()[:, None] ** np.arange(1, _DEGREE + 1)), np.array([4.0, 2.0, 2.0])


def log_chances(chances: Array) -> Array:
    """A regime that cannot fail is taken for a million times safer than the first, since the graph may be wrong."""
    first = chances[:, :1]
    return np.log(np.maximum(chances, np.where(first > 0, 1e-6 * first, 1e-12)))


class Tuning:
    """Cross-entropy on all the failing trajectories so far, which enter only by their jumps and their exposures."""

    def __init__(self, system: System, features: Array, theta: Array) -> None:
        self.features, self.start, self.theta = features, theta, theta
        self.moves = shifts(system, system.random)
        self.gained, self.exposed = np.zeros(len(theta)), np.zeros((len(features), len(self.moves)))
        self.worth = 0.0

    def learn(self, paths: Trajectories, own: Array) -> None:
        """From the trajectories in the mask ``own``."""
        failed = paths.failed & own
        if failed.sum() < 5:
            self.start = self.theta = self.theta * 1.4
            return
        weights = np.exp(np.where(failed, paths.log_weights - paths.log_weights[failed].max(), -np.inf))
        weights = np.minimum(weights, weights.sum() / 10)
        weights *= weights.sum() / (weights**2).sum()  # they now sum to what the batch is worth
        self.worth += weights.sum()
        for ids, _, _, before, after in paths.jumps:
            self.gained += weights[ids] @ (self.features[after] - self.features[before])
        for ids, regimes, exposures in paths.stays:
            np.add.at(self.exposed, regimes, weights[ids, None] * exposures)
        regimes, jumps = np.nonzero(self.exposed)
        exposures, changes = (
            self.exposed[regimes, jumps],
            self.features[regimes + self.moves[jumps]] - self.features[regimes],
        )

        def loss(theta: Array) -> tuple[float, Array]:
            tilted, away = exposures * np.exp(np.minimum(changes @ theta, 30)), theta - self.start
            return (tilted.sum() - self.gained @ theta + 0.05 * away @ away) / self.worth, (
                tilted @ changes - self.gained + 0.1 * away
            ) / self.worth

        self.theta = optimize.minimize(loss, self.theta, jac=True, method="L-BFGS-B").x
