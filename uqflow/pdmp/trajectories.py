"""Simulating trajectories, under the true law or with their jumps tilted by a committor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from uqflow.numerics.arrays import Array, Rng
from uqflow.pdmp.flow import Watchdog, advance, halfway, longest_step
from uqflow.pdmp.input_laws import InputMixture
from uqflow.pdmp.system import Jump, State, System

DRAWN = 200
"""So many trajectories keep their variables at every step."""
_MOST_TILT = 30


class Policy(NamedTuple):
    """Trajectories follow one of several committors, and are weighed against their mixture."""

    log_committors: Array
    """With a row for each committor and a column for each regime."""
    shares: Array
    routes: Array
    """For each committor, the number of the route to failure that it follows."""
    input_laws: Sequence[InputMixture] = ()
    """For each route, the law that its inputs are drawn from; none, if that is their own."""


def strides(system: System) -> Array:
    """A regime's number is the sum of its components' states times these."""
    return np.cumprod([1, *map(len, system.states[:-1])])


def shifts(system: System, jumps: Sequence[Jump]) -> Array:
    steps = strides(system)
    return np.array([(jump.target - jump.source) * steps[jump.component] for jump in jumps], dtype=int)


@dataclass
class Trajectories:
    failed: Array
    log_weights: Array
    modes: Array
    """At the end."""
    routes: Array
    """The route of the policy that each followed."""
    jumps: list[tuple[Array, ...]] = field(default_factory=list)
    """Round by round: the trajectories, the components, their new states, and the regimes before and after."""
    stays: list[tuple[Array, Array, Array]] = field(default_factory=list)
    """Round by round, if asked for: the trajectories, their regimes, and each jump's integrated rate."""
    drawn: list[tuple[Array, Array, Array]] = field(default_factory=list)
    """Round by round: the first trajectories, their times and their variables."""


def simulate(
    system: System, size: int, rng: Rng, policy: Policy | None = None, exposures: bool = False
) -> Trajectories:
    return _Simulation(system, size, rng, policy, exposures).run()


class _Simulation:
    def __init__(self, system: System, size: int, rng: Rng, policy: Policy | None, exposures: bool) -> None:
        self.system, self.rng, self.policy, self.exposures = system, rng, policy, exposures
        self.state, self.ids = system.initial(size, rng), np.arange(size)
        shares = policy.shares if policy else np.ones(1)
        self.own = rng.choice(len(shares), size, p=shares)
        self.logs = np.tile(np.log(shares), (size, 1))
        """For each committor: its share, times its density of the path so far over the true one."""
        self.allowance, self.step = rng.standard_exponential(size), np.full(size, longest_step(system))
        routes = policy.routes[self.own] if policy else self.own.copy()
        self.found = Trajectories(np.zeros(size, dtype=bool), np.zeros(size), self.state.modes.copy(), routes)
        if policy and policy.input_laws:
            self._draw_inputs(policy, routes)

    def _draw_inputs(self, policy: Policy, routes: Array) -> None:
        """From each trajectory's route's law. The ratio of densities is the first factor of the path's."""
        space, coordinates = policy.input_laws[0].space, np.empty(self.state.parameters.shape)
        for route, law in enumerate(policy.input_laws):
            rows = np.flatnonzero(routes == route)
            coordinates[rows], self.state.widened[rows] = law.sample(len(rows), self.rng)
        self.state.parameters[:] = space.points(coordinates)
        self.logs += np.column_stack([law.log_ratio(coordinates) for law in policy.input_laws])[:, policy.routes]

    def _regimes(self, modes: Array) -> Array:
        return modes @ strides(self.system) if self.policy else np.zeros(len(modes), dtype=int)

    def _tilts(self, regimes: Array, moves: Array) -> Array:
        """The logarithm of xi(after) / xi(before), by trajectory, committor and move."""
        if not self.policy:
            return np.zeros((len(regimes), 1, moves.shape[-1]))
        table = self.policy.log_committors.T
        after = table[np.clip(regimes[:, None] + moves, 0, len(table) - 1)].transpose(0, 2, 1)
        return np.clip(after - table[regimes][:, :, None], -_MOST_TILT, _MOST_TILT)

    def run(self) -> Trajectories:
        system, watchdog = self.system, Watchdog(self.system)
        while len(self.ids):
            watchdog.check(self.state.time)
            shown = self.ids < DRAWN
            self.found.drawn.append((self.ids[shown], self.state.time[shown], self.state.variables[shown]))
            due = system.conditions(self.state)
            over = due[:, 0] | (self.state.time >= system.horizon * (1 - 1e-12))
            forced = due[:, 1:].any(axis=1) & ~over
            if forced.any():
                self._force(np.flatnonzero(forced), due[forced, 1:].argmax(axis=1))
            if (flowing := np.flatnonzero(~over & ~forced)).size:
                self._flow(flowing)
            ended = self.ids[over]
            self.found.failed[ended], self.found.modes[ended] = due[over, 0], self.state.modes[over]
            self.found.log_weights[ended] = -logsumexp(self.logs[over], axis=1) if ended.size else 0
            self.state = self.state.take(~over)
            self.ids, self.own, self.logs = self.ids[~over], self.own[~over], self.logs[~over]
            self.allowance, self.step = self.allowance[~over], self.step[~over]
        return self.found

    def _flow(self, rows: Array) -> None:
        system, start = self.system, self.state.take(rows)
        regimes, each = self._regimes(start.modes), np.arange(len(rows))
        tilts = self._tilts(regimes, shifts(system, system.random) if self.policy else np.zeros(len(system.random)))
        factors = np.exp(tilts)

        def hazards(state: State) -> Array:
            """The total rate that is followed, and then by how much each committor's exceeds the true one."""
            rates = system.rates(state)
            totals = np.einsum("nkj,nj->nk", factors, rates)
            return np.column_stack([totals[each, self.own[rows]], totals - rates.sum(axis=1, keepdims=True)])

        reached, integrals, jumped, self.step[rows] = advance(
            system, start, self.step[rows], hazards, self.allowance[rows]
        )
        self.state.variables[rows], self.state.time[rows] = reached.variables, reached.time
        self.allowance[rows] -= integrals[:, 0]
        self.logs[rows] -= integrals[:, 1:]
        if self.exposures:
            exposure = system.rates(halfway(start, reached)) * (reached.time - start.time)[:, None]
            self.found.stays.append((self.ids[rows], regimes, exposure.astype(np.float32)))
        if jumped.any():
            chances = np.cumsum(system.rates(reached.take(jumped)) * factors[each, self.own[rows]][jumped], axis=1)
            which = (chances > self.rng.random((len(chances), 1)) * chances[:, -1:]).argmax(axis=1)
            self.logs[rows[jumped]] += tilts[np.flatnonzero(jumped), :, which]
            self.allowance[rows[jumped]] = self.rng.standard_exponential(len(which))
            components, targets = np.array([(jump.component, jump.target) for jump in system.random])[which].T
            self._jump(rows[jumped], components, targets, by_chance=True)

    def _force(self, rows: Array, which: Array) -> None:
        table = np.array(
            [(j.component, j.source, j.target, j.other if j.miss else j.target, j.miss) for j in self.system.forced]
        )[which]
        components, sources, ends, miss = (
            table[:, 0].astype(int),
            table[:, 1:2].astype(int),
            table[:, 2:4].astype(int),
            table[:, 4],
        )
        moves = (ends - sources) * (strides(self.system)[components, None] if self.policy else 0)
        tilts = self._tilts(self._regimes(self.state.modes[rows]), moves)
        tilts = tilts - np.log((np.exp(tilts) * np.column_stack([1 - miss, miss])[:, None]).sum(axis=2, keepdims=True))
        each = np.arange(len(rows))
        missed = (self.rng.random(len(rows)) < miss * np.exp(tilts[each, self.own[rows], 1])).astype(int)
        self.logs[rows] += tilts[each, :, missed]
        self._jump(rows, components, ends[each, missed], by_chance=False)

    def _jump(self, rows: Array, components: Array, targets: Array, by_chance: bool) -> None:
        before = self._regimes(self.state.modes[rows])
        self.state.modes[rows, components] = targets
        after = self._regimes(self.state.modes[rows]) if by_chance else before
        self.found.jumps.append((self.ids[rows], components, targets, before, after))
