"""Simulating trajectories, under the true law or with their jumps tilted by a committor.

**The jump law.** A trajectory draws an allowance from the exponential law, and jumps when the integral of its total
rate reaches it. The jump is j with a chance in proportion to its rate at that instant.

**The tilt.** A committor xi(v) approximates the chance of failing from regime v, and that chance defines the best
importance law [Chennetier, section 3]. Each jump from v to w gets the factor t = xi(w) / xi(v):

    a random jump       has the rate t_j lambda_j in place of lambda_j
    a forced jump       has each outcome with the chance p t / sum(p t), in place of p

**The likelihood ratio.** The density q of a tilted path, over its true density p, is given by

    log(q / p) = sum over its random jumps of log t  -  integral of sum_j (t_j - 1) lambda_j dt
                 + sum over its forced jumps of log(t / sum(p t))  +  the log ratio of the densities of its inputs

A policy has several committors k, with shares a_k. A trajectory follows one of them, but carries the ratio of each, and
its weight is that of the mixture, 1 / sum_k a_k q_k / p. So the mean of weight times failure is unbiased whatever the
committors, and a share a_0 that is not tilted bounds the weight that the jumps give by 1 / a_0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from uqflow.numerics.arrays import Array, Rng
from uqflow.pdmp.flow import Watchdog, advance, at_horizon, halfway, longest_step
from uqflow.pdmp.input_laws import InputMixture
from uqflow.pdmp.regimes import shifts, strides
from uqflow.pdmp.state import State
from uqflow.pdmp.system import System

DRAWN = 200
"""So many trajectories keep their variables at every step, for the report to pick some that fail and some that do
not."""
MOST_LOG_TILT = 30
"""No rate is multiplied or divided by more than e^30, about 1e13, so that nothing overflows. The weights use the
clipped tilts too, and stay exact."""


class Policy(NamedTuple):
    """The mixture of k tilted laws that trajectories are drawn from."""

    log_committors: Array
    """(k, regimes)."""
    shares: Array
    """(k,). They sum to 1."""
    routes: Array
    """(k,). The number of the route to failure that each committor follows."""
    input_laws: Sequence[InputMixture] = ()
    """For each route, the law that its inputs are drawn from; none, if that is their own."""


class Jumps(NamedTuple):
    """Jumps that were made in one round. Each array has an entry for each."""

    trajectories: Array
    components: Array
    targets: Array
    """The component's new state."""
    before: Array
    """The regime's number; 0 without a policy."""
    after: Array
    """Likewise. For a forced jump it is ``before`` again, since tuning learns only from random ones."""


class Stays(NamedTuple):
    """The steps of one round, of n trajectories."""

    trajectories: Array
    regimes: Array
    exposures: Array
    """(n, random jumps). Each true rate's integral over the step, by the midpoint rule."""


class Snapshot(NamedTuple):
    """Those of the first ``DRAWN`` trajectories that are still going, at the start of a round."""

    trajectories: Array
    times: Array
    variables: Array


@dataclass
class Trajectories:
    """The outcome of n trajectories, and their history round by round."""

    failed: Array
    """(n,)."""
    log_weights: Array
    """(n,). 0 without a policy."""
    modes: Array
    """(n, components), at the end."""
    routes: Array
    """(n,). The route of the policy that each followed."""
    jumps: list[Jumps] = field(default_factory=list)
    stays: list[Stays] = field(default_factory=list)
    """Only if they were asked for."""
    drawn: list[Snapshot] = field(default_factory=list)


def simulate(
    system: System, size: int, rng: Rng, policy: Policy | None = None, exposures: bool = False
) -> Trajectories:
    """Follow trajectories to failure or the horizon. With ``exposures`` it also records what tuning needs."""
    return _Simulation(system, size, rng, policy, exposures).run()


class _Simulation:
    """The trajectories that are still going. In each *round*, each one ends, makes a forced jump, or takes a step.

    Without a policy there is one committor, whose tilts are all 1. ``rows`` are always indices among those going.
    """

    def __init__(self, system: System, size: int, rng: Rng, policy: Policy | None, exposures: bool) -> None:
        self.system, self.rng, self.policy, self.exposures = system, rng, policy, exposures
        shares = policy.shares if policy else np.ones(1)
        self.ids = np.arange(size)
        """(n,). Each trajectory's row in the result."""
        self.state = system.initial(size, rng)
        self.followed = rng.choice(len(shares), size, p=shares)
        """(n,). The committor that each follows."""
        self.log_ratios = np.tile(np.log(shares), (size, 1))
        """(n, k). log(a_k q_k / p), of the path so far."""
        self.allowance = rng.standard_exponential(size)
        """(n,). What is left of the integrated rate before the next random jump."""
        self.step = np.full(size, longest_step(system))
        routes = policy.routes[self.followed] if policy else np.zeros(size, dtype=int)
        self.found = Trajectories(np.zeros(size, dtype=bool), np.zeros(size), self.state.modes.copy(), routes)
        if policy and policy.input_laws:
            self._draw_inputs(policy, routes)

    def _draw_inputs(self, policy: Policy, routes: Array) -> None:
        """Draw each trajectory's inputs from its route's law, and start its ratios with that of the densities."""
        coordinates = np.empty(self.state.parameters.shape)
        for route, law in enumerate(policy.input_laws):
            rows = np.flatnonzero(routes == route)
            coordinates[rows], self.state.widened[rows] = law.sample(len(rows), self.rng)
        self.state.parameters[:] = policy.input_laws[0].space.points(coordinates)
        by_route = np.column_stack([law.log_ratio(coordinates) for law in policy.input_laws])
        self.log_ratios += by_route[:, policy.routes]

    def run(self) -> Trajectories:
        watchdog = Watchdog(self.system)
        while len(self.ids):
            watchdog.check(self.state.time)
            shown = self.ids < DRAWN
            self.found.drawn.append(Snapshot(self.ids[shown], self.state.time[shown], self.state.variables[shown]))
            conditions = self.system.conditions(self.state)
            has_failed, is_due = conditions[:, 0], conditions[:, 1:]
            is_over = has_failed | at_horizon(self.system, self.state.time)
            is_forced = is_due.any(axis=1) & ~is_over
            is_flowing = ~is_over & ~is_forced
            if is_forced.any():
                # Of several jumps that are due, the first in the study happens. The others wait for the next round.
                self._force(np.flatnonzero(is_forced), is_due[is_forced].argmax(axis=1))
            if is_flowing.any():
                self._flow(np.flatnonzero(is_flowing))
            if is_over.any():
                self._retire(is_over, has_failed)
        return self.found

    def _retire(self, is_over: Array, has_failed: Array) -> None:
        """Record the outcome of the trajectories in a mask, and drop them."""
        ended = self.ids[is_over]
        self.found.failed[ended] = has_failed[is_over]
        self.found.modes[ended] = self.state.modes[is_over]
        self.found.log_weights[ended] = -logsumexp(self.log_ratios[is_over], axis=1)
        going = ~is_over
        self.ids = self.ids[going]
        self.state = self.state.take(going)
        self.followed = self.followed[going]
        self.log_ratios = self.log_ratios[going]
        self.allowance = self.allowance[going]
        self.step = self.step[going]

    def _regimes(self, rows: Array) -> Array:
        """Their regimes' numbers. Without a policy there may be too many regimes to number, and none is needed."""
        if not self.policy:
            return np.zeros(len(rows), dtype=int)
        return self.state.modes[rows] @ strides(self.system)

    def _log_tilts(self, regimes: Array, moves: Array) -> Array:
        """(n, k, moves). log t for what the moves add to these regimes (n,); ``moves`` is (moves,) or (n, moves)."""
        if not self.policy:
            return np.zeros((len(regimes), 1, moves.shape[-1]))
        table = self.policy.log_committors.T  # (regimes, k)
        # A jump that cannot happen in a regime may lead out of the table. Its rate is 0, so any tilt will do.
        after = table[np.clip(regimes[:, None] + moves, 0, len(table) - 1)].transpose(0, 2, 1)
        return np.clip(after - table[regimes][:, :, None], -MOST_LOG_TILT, MOST_LOG_TILT)

    def _flow(self, rows: Array) -> None:
        """Take one step of these trajectories, and make the random jumps that fall due in it."""
        system, start = self.system, self.state.take(rows)
        regimes, followed = self._regimes(rows), self.followed[rows]
        moves = shifts(system, system.random) if self.policy else np.zeros(len(system.random))
        log_tilts = self._log_tilts(regimes, moves)
        tilts = np.exp(log_tilts)

        def hazards(state: State) -> Array:
            """(n, 1 + k). The total rate that is followed; then sum_j (t_j - 1) lambda_j for each committor."""
            rates = system.rates(state)
            totals = np.einsum("nkj,nj->nk", tilts, rates)
            return np.column_stack([totals[np.arange(len(rows)), followed], totals - rates.sum(axis=1, keepdims=True)])

        moved = advance(system, start, self.step[rows], hazards, self.allowance[rows])
        self.state.variables[rows] = moved.state.variables
        self.state.time[rows] = moved.state.time
        self.step[rows] = moved.next_step
        self.allowance[rows] -= moved.integrals[:, 0]
        self.log_ratios[rows] -= moved.integrals[:, 1:]
        if self.exposures:
            exposures = system.rates(halfway(start, moved.state)) * (moved.state.time - start.time)[:, None]
            self.found.stays.append(Stays(self.ids[rows], regimes, exposures.astype(np.float32)))
        if moved.jumped.any():
            self._jump_at_random(rows[moved.jumped], log_tilts[moved.jumped], tilts[moved.jumped])

    def _jump_at_random(self, rows: Array, log_tilts: Array, tilts: Array) -> None:
        """Choose each trajectory's jump in proportion to the rates that it follows. Tilts are (n, k, random jumps)."""
        each = np.arange(len(rows))
        cumulated = np.cumsum(self.system.rates(self.state.take(rows)) * tilts[each, self.followed[rows]], axis=1)
        which = (cumulated > self.rng.random((len(rows), 1)) * cumulated[:, -1:]).argmax(axis=1)
        self.log_ratios[rows] += log_tilts[each, :, which]
        self.allowance[rows] = self.rng.standard_exponential(len(rows))
        components = np.array([jump.component for jump in self.system.random])[which]
        targets = np.array([jump.target for jump in self.system.random])[which]
        self._jump(rows, components, targets, is_random=True)

    def _force(self, rows: Array, which: Array) -> None:
        """Make each trajectory's forced jump, by its index. Outcome 0 is its target, and 1 its failure on demand."""
        forced, each = self.system.forced, np.arange(len(rows))
        components = np.array([jump.component for jump in forced])[which]
        sources = np.array([jump.source for jump in forced])[which]
        ends = np.array([(jump.target, jump.other if jump.miss else jump.target) for jump in forced])[which]
        chances = np.array([(1 - jump.miss, jump.miss) for jump in forced])[which]

        moves = np.zeros(ends.shape, dtype=int)
        if self.policy:
            moves = (ends - sources[:, None]) * strides(self.system)[components, None]
        log_tilts = self._log_tilts(self._regimes(rows), moves)  # (n, k, 2)
        log_ratios = log_tilts - np.log((np.exp(log_tilts) * chances[:, None]).sum(axis=2, keepdims=True))
        tilted_miss = chances[:, 1] * np.exp(log_ratios[each, self.followed[rows], 1])
        outcomes = np.where(self.rng.random(len(rows)) < tilted_miss, 1, 0)
        self.log_ratios[rows] += log_ratios[each, :, outcomes]
        self._jump(rows, components, ends[each, outcomes], is_random=False)

    def _jump(self, rows: Array, components: Array, targets: Array, is_random: bool) -> None:
        before = self._regimes(rows)
        self.state.modes[rows, components] = targets
        after = self._regimes(rows) if is_random else before
        self.found.jumps.append(Jumps(self.ids[rows], components, targets, before, after))
