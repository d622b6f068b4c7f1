"""Following many trajectories between their jumps, each with its own step.

SciPy's solvers take one trajectory at a time, so Bogacki and Shampine's pair is written out on arrays. The rates are
integrated beside the variables, which makes jump times and weights as exact as the variables are.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from uqflow.errors import StepError
from uqflow.numerics.arrays import Array
from uqflow.pdmp.switches import HALVINGS, Bracket, differ, first_change
from uqflow.pdmp.system import State, System

_CHECKED_SHARES = (1, 0.75, 0.5, 0.25)
"""Conditions and switches are looked at after these shares of a step, and where a variable turns back."""


class Advance(NamedTuple):
    state: State
    integrals: Array
    """Of the hazards, over the time covered."""
    jumped: Array
    """Whether the first hazard has used up its allowance."""
    next_step: Array


class _Path(NamedTuple):
    """The change over a share s of a step is s * (first + s * (square + s * cube)), Hermite's cubic.

    Each array has a row for each trajectory, and a column for each variable and then for each hazard.
    """

    first: Array
    square: Array
    cube: Array

    def take(self, rows: Array | slice, columns: slice) -> _Path:
        return _Path(*(part[rows, columns] for part in self))

    def covered(self, share: Array) -> Array:
        s = share[:, None]
        return s * (self.first + s * (self.square + s * self.cube))

    def turns(self) -> Array:
        """The share at which each column's slope changes sign, taking the slope as linear; 0 where it does not."""
        last = self.first + 2 * self.square + 3 * self.cube
        turning = self.first * last < 0
        return np.divide(self.first, self.first - last, out=np.zeros(last.shape), where=turning)


def _earliest(holds: Callable[[Array], Array], ends: Array) -> Array:
    """The least share of the step at which something holds that does at ``ends``."""
    low, high = np.zeros(len(ends)), ends.copy()
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        found = holds(middle)
        low, high = np.where(found, low, middle), np.where(found, middle, high)
    return high


def advance(system: System, state: State, step: Array, hazards: Callable[[State], Array], allowance: Array) -> Advance:
    """One step for each trajectory, cut short where a jump falls due, a condition starts to hold, a formula switches or
    a variable meets its bound. A step that is not accurate enough covers no time, and the next is shorter."""
    count, wanted = state.variables.shape[1], np.minimum(step, system.horizon - state.time)
    switch = _next_switch_in_time(system, state, state.time + wanted)
    meets_switch = switch.before <= state.time + wanted
    step = np.where(meets_switch, switch.before - state.time, wanted)
    path, change, accurate, next_step = _integrate(system, state, step, hazards, switch.before)

    shares, jumped = 1.0 * accurate, accurate & (change[:, count] >= allowance) & (step > 0)
    if (due := np.flatnonzero(jumped)).size:
        hazard = path.take(due, slice(count, count + 1))
        if system.is_steady:
            shares[due] = allowance[due] / hazard.first[:, 0]
        else:
            shares[due] = _earliest(lambda share: hazard.covered(share)[:, 0] >= allowance[due], shares[due])
    stopped, earlier = _first_stops(system, state, step, path.take(slice(None), slice(count)), shares)
    shares[stopped], jumped[stopped] = earlier, False

    totals, crosses = path.covered(shares), meets_switch & (shares == 1) & ~jumped
    time = np.where(crosses, switch.after, np.minimum(state.time + shares * step, switch.before))
    reached = state.at(np.clip(state.variables + totals[:, :count], system.low, system.high), time)
    next_step = np.where(meets_switch & accurate, np.maximum(next_step, wanted), next_step)
    return Advance(reached, totals[:, count:], jumped, np.minimum(next_step, longest_step(system)))


def _next_switch_in_time(system: System, state: State, end: Array) -> Bracket:
    """Each trajectory's next switch that no variable decides. One that lies beyond ``end`` may be overlooked."""
    entries = np.searchsorted(system.timetable.after, state.time, side="right")
    before, after = np.maximum(system.timetable.before[entries], state.time), system.timetable.after[entries]
    if not system.own_switches:
        return Bracket(before, after)

    def switches(of: State, time: Array) -> Array:
        return system.columns(of.at(of.variables, time), system.own_switches)

    end = np.minimum(end, after)
    if (rows := np.flatnonzero(differ(switches(state, state.time), switches(state, end)))).size:
        found = first_change(partial(switches, state.take(rows)), state.time[rows], end[rows])
        before[rows], after[rows] = np.minimum(found.before, before[rows]), found.after
    return Bracket(before, after)


def _integrate(
    system: System, state: State, step: Array, hazards: Callable[[State], Array], latest: Array
) -> tuple[_Path, Array, Array, Array]:
    """The path, its whole change, whether it is accurate, and the step to try next. No time passes ``latest``."""
    count = state.variables.shape[1]
    on_floor, on_ceiling = state.variables <= system.low, state.variables >= system.high

    def slopes(offset: Array, share: float) -> Array:
        here = state.at(state.variables + offset[:, :count], np.minimum(state.time + share * step, latest))
        flows = system.columns(here, system.flows)
        pushed_down = on_floor & (here.variables <= system.low) & (flows < 0)
        pushed_up = on_ceiling & (here.variables >= system.high) & (flows > 0)
        return np.column_stack([np.where(pushed_down | pushed_up, 0, flows), hazards(here)]) * step[:, None]

    first = last = change = slopes(np.zeros(state.variables.shape), 0)
    if not np.isfinite(first).all():
        raise StepError("a rate of the process is not finite along a trajectory; correct its formula")
    accurate, next_step = np.ones(len(step), dtype=bool), np.full(len(step), np.inf)
    if not system.is_steady:
        with np.errstate(all="ignore"):
            second = slopes(first / 2, 0.5)
            third = slopes(0.75 * second, 0.75)
            change = (2 * first + 3 * second + 4 * third) / 9
            last = slopes(change, 1)
            errors = np.abs(-5 * first / 72 + second / 12 + third / 9 - last / 8)
            sizes = np.abs(change) + np.column_stack(
                [np.abs(state.variables) + 1e-6, np.ones((len(step), change.shape[1] - count))]
            )
            excess = np.nan_to_num((errors / sizes).max(axis=1) / system.options.tolerance, nan=1e6)
        accurate = (excess <= 1) | ((step < 1e-9 * system.horizon) & np.isfinite(change + last).all(axis=1))
        next_step = step * np.clip(0.85 * np.maximum(excess, 1e-9) ** (-1 / 3), 0.1, 5)
        first, change, last = (np.where(accurate[:, None], part, 0) for part in (first, change, last))
    return _Path(first, 3 * change - 2 * first - last, first + last - 2 * change), change, accurate, next_step


def _first_stops(system: System, state: State, step: Array, path: _Path, shares: Array) -> tuple[Array, Array]:
    """The trajectories that meet a condition, a bound or a variable's switch within these shares of the step; and the
    share at which each does. ``path`` is that of the variables."""

    def stopper(rows: Array) -> Callable[[Array], Array]:
        own, own_path = state.take(rows), path.take(rows, slice(None))
        above_floor, below_ceiling = own.variables > system.low, own.variables < system.high
        switches = system.columns(own, system.variable_switches) if system.variable_switches else None

        def stops(share: Array) -> Array:
            here = own.at(own.variables + own_path.covered(share), own.time + share * step[rows])
            beyond = ((here.variables < system.low) & above_floor) | ((here.variables > system.high) & below_ceiling)
            found = beyond.any(axis=1) | system.conditions(here).any(axis=1)
            if switches is not None:
                found |= differ(switches, system.columns(here, system.variable_switches))
            return np.asarray(found)

        return stops

    stops, ends = stopper(np.arange(len(step))), np.zeros(len(step))
    for part in _CHECKED_SHARES:
        ends = np.where(stops(shares * part), shares * part, ends)
    for turns in () if system.is_steady else path.turns().T:
        if (rows := np.flatnonzero((turns > 0) & (turns < np.where(ends > 0, ends, shares)))).size:
            ends[rows] = np.where(stopper(rows)(turns[rows]), turns[rows], ends[rows])
    stopped = np.flatnonzero(ends)
    return stopped, _earliest(stopper(stopped), ends[stopped]) if stopped.size else ends[stopped]


def halfway(start: State, end: State) -> State:
    """Where a step's rates are typical of it. Its end will not do, since that may lie just beyond a switch."""
    return start.at((start.variables + end.variables) / 2, (start.time + end.time) / 2)


def longest_step(system: System) -> float:
    """Where paths are straight and conditions are thresholds, nothing can be stepped over."""
    return system.options.max_step or system.horizon / (1 if system.is_steady and system.has_thresholds_only else 50)


class Watchdog:
    """Raises if trajectories go round without getting anywhere."""

    def __init__(self, system: System) -> None:
        self.system, self.rounds, self.earliest = system, 0, 0.0

    def check(self, time: Array) -> None:
        self.rounds += 1
        if self.rounds % 300 == 0:
            progress, self.earliest = float(time.min()) - self.earliest, float(time.min())
            if progress < 2e-4 * self.system.horizon:
                raise StepError(
                    f"the process chatters near time {self.earliest:.6g}: it switches back and forth, "
                    "is too stiff to follow, or has a rate that is undefined from there on. Check its formulas, and "
                    "give each switch two different thresholds, as a thermostat has"
                )
