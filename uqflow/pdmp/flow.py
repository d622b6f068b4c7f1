"""Following many trajectories between their jumps: one step of each, cut short at its first event.

    the event                                       how it is found
    a formula of time switches                      before the step, which is shortened to end there
    a random jump falls due                         on the step's cubic, where the first hazard uses up an allowance
    a condition starts to hold, a variable meets    on the cubic too: it is looked for at a few shares of the step, and
    its bound, or a formula of a variable switches  then bisected

A step ends just after its event, so that the next one starts on the new side of it.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from uqflow.errors import StepError
from uqflow.numerics.arrays import Array
from uqflow.pdmp.integrator import Attempt, Cubic, Hazards, integrate
from uqflow.pdmp.state import State
from uqflow.pdmp.switches import Bracket, bisect, differ, first_change
from uqflow.pdmp.system import System

_CHECKED_SHARES = (1, 0.75, 0.5, 0.25)
"""Events are looked for after these shares of a step, and where a variable turns back. Each costs an evaluation of the
conditions. They go downward, so that the earliest one to show an event is kept."""
_LEAST_STEPS = 50
"""To the horizon, by default. It keeps the error control from striding over a feature that its stages do not sample."""
_AT_HORIZON = 1 - 1e-12
"""A sum of steps may fall short of the horizon by its rounding."""
_WATCHED_ROUNDS = 300
_LEAST_PROGRESS = 2e-4
"""The share of the horizon that the slowest trajectory must cover in so many rounds. At a slower pace it would need
over 1.5 million of them."""


class Advance(NamedTuple):
    """The outcome of one step of n trajectories."""

    state: State
    integrals: Array
    """(n, hazards), over the time covered."""
    jumped: Array
    """(n,). Whether the first hazard has used up its allowance."""
    next_step: Array
    """(n,)."""


def advance(system: System, state: State, step: Array, hazards: Hazards, allowance: Array) -> Advance:
    """One step for each trajectory, of at most ``step`` (n,). One that is not accurate covers no time.

    ``allowance`` (n,) is what the integral of the first hazard may still reach before a random jump falls due.
    """
    count = state.variables.shape[1]
    wanted = np.minimum(step, system.horizon - state.time)
    switch = _next_switch_in_time(system, state, state.time + wanted)
    meets_switch = switch.before <= state.time + wanted
    step = np.where(meets_switch, switch.before - state.time, wanted)
    attempt = integrate(system, state, step, hazards, latest=switch.before)

    shares = attempt.is_accurate.astype(float)  # of its step, that each trajectory covers
    jumped = attempt.is_accurate & (attempt.change[:, count] >= allowance) & (step > 0)
    if jumped.any():
        shares[jumped] = _jump_shares(system, attempt, jumped, allowance[jumped])
    stopped, earlier = _first_events(system, state, step, attempt.path.columns(0, count), shares)
    shares[stopped] = earlier
    jumped[stopped] = False

    totals = attempt.path.change(shares)
    crosses_switch = meets_switch & (shares == 1) & ~jumped
    time = np.where(crosses_switch, switch.after, np.minimum(state.time + shares * step, switch.before))
    reached = state.at(np.clip(state.variables + totals[:, :count], system.low, system.high), time)
    # A step that a switch has shortened says nothing against the length that was wanted.
    next_step = np.where(meets_switch & attempt.is_accurate, np.maximum(attempt.next_step, wanted), attempt.next_step)
    return Advance(reached, totals[:, count:], jumped, np.minimum(next_step, longest_step(system)))


def _next_switch_in_time(system: System, state: State, end: Array) -> Bracket:
    """Each trajectory's next switch that no variable decides. One that lies beyond ``end`` (n,) may be overlooked."""
    entries = np.searchsorted(system.timetable.after, state.time, side="right")
    before = np.maximum(system.timetable.before[entries], state.time)
    after = system.timetable.after[entries]
    if not system.own_switches:
        return Bracket(before, after)

    def switches(of: State, time: Array) -> Array:
        return system.columns(of.at(of.variables, time), system.own_switches)

    end = np.minimum(end, after)
    rows = np.flatnonzero(differ(switches(state, state.time), switches(state, end)))
    if rows.size:
        found = first_change(partial(switches, state.take(rows)), state.time[rows], end[rows])
        before[rows] = np.minimum(found.before, before[rows])
        after[rows] = found.after
    return Bracket(before, after)


def _jump_shares(system: System, attempt: Attempt, jumped: Array, allowance: Array) -> Array:
    """For the trajectories in a mask: the share of the step at which the first hazard's integral is their allowance."""
    column = len(system.flows)
    integral = attempt.path.columns(column, column + 1).rows(jumped)
    if system.is_steady:
        return allowance / integral.linear[:, 0]
    size = len(allowance)
    return bisect(lambda share: integral.change(share)[:, 0] >= allowance, np.zeros(size), np.ones(size)).after


class _EventTest:
    """Whether trajectories have met a condition, a bound or a variable's switch, at given shares of their steps."""

    def __init__(self, system: System, start: State, step: Array, path: Cubic) -> None:
        self.system, self.start, self.step, self.path = system, start, step, path
        # A variable that starts at a bound does not meet it again.
        self.above_floor = start.variables > system.low
        self.below_ceiling = start.variables < system.high
        self.switches = system.columns(start, system.variable_switches) if system.variable_switches else None

    def of(self, rows: Array) -> _EventTest:
        """The same test for some of the trajectories."""
        return _EventTest(self.system, self.start.take(rows), self.step[rows], self.path.rows(rows))

    def __call__(self, share: Array) -> Array:
        system, start = self.system, self.start
        here = start.at(start.variables + self.path.change(share), start.time + share * self.step)
        too_low = (here.variables < system.low) & self.above_floor
        too_high = (here.variables > system.high) & self.below_ceiling
        found = (too_low | too_high).any(axis=1) | system.conditions(here).any(axis=1)
        if self.switches is not None:
            found |= differ(self.switches, system.columns(here, system.variable_switches))
        return np.asarray(found)


def _first_events(system: System, state: State, step: Array, path: Cubic, shares: Array) -> tuple[Array, Array]:
    """The indices of the trajectories that meet an event within these shares (n,), and the share at which each does.

    ``path`` is that of the variables.
    """
    has_event = _EventTest(system, state, step, path)
    seen_at = np.zeros(len(step))  # the least share at which an event has been seen; 0 for none
    for part in _CHECKED_SHARES:
        seen_at = np.where(has_event(shares * part), shares * part, seen_at)
    if not system.is_steady:
        # A variable may pass a threshold and come back between two of those shares, but it is beyond at its peak.
        for turns in path.turns().T:
            rows = np.flatnonzero((turns > 0) & (turns < np.where(seen_at > 0, seen_at, shares)))
            if rows.size:
                seen_at[rows] = np.where(has_event.of(rows)(turns[rows]), turns[rows], seen_at[rows])
    stopped = np.flatnonzero(seen_at)
    if not stopped.size:
        return stopped, np.empty(0)
    return stopped, bisect(has_event.of(stopped), np.zeros(len(stopped)), seen_at[stopped]).after


def halfway(start: State, end: State) -> State:
    """Where a step's rates are typical of it. Its end will not do, since that may lie just beyond a switch."""
    return start.at((start.variables + end.variables) / 2, (start.time + end.time) / 2)


def longest_step(system: System) -> float:
    """The user's ``max_step``, or else its default."""
    if system.options.max_step:
        return system.options.max_step
    if system.is_steady and system.has_thresholds_only:  # nothing can be stepped over
        return system.horizon
    return system.horizon / _LEAST_STEPS


def at_horizon(system: System, time: Array) -> Array:
    """(n,). Whether the mission is over at these times."""
    return time >= system.horizon * _AT_HORIZON


class Watchdog:
    """Raises ``StepError`` if round after round of steps and jumps gets the trajectories nowhere."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.rounds = 0
        self.earliest = 0.0
        """The time of the slowest trajectory, when it was last looked at."""

    def check(self, time: Array) -> None:
        """To be called at each round, with the times of the trajectories that are still going."""
        self.rounds += 1
        if self.rounds % _WATCHED_ROUNDS:
            return
        earliest = float(time.min())
        if earliest - self.earliest < _LEAST_PROGRESS * self.system.horizon:
            raise StepError(
                f"the process chatters near time {earliest:.6g}: it switches back and forth, "
                "is too stiff to follow, or has a rate that is undefined from there on. Check its formulas, and "
                "give each switch two different thresholds, as a thermostat has"
            )
        self.earliest = earliest
