"""A regime's *course*: what happens in it, from the variables' initial values, if no random jump does.

The graph of regimes has constant rates, while the process's depend on time and on the variables. Courses give the
typical values that stand in for them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from uqflow.numerics.arrays import Array
from uqflow.pdmp.flow import Watchdog, advance, at_horizon, longest_step
from uqflow.pdmp.state import State
from uqflow.pdmp.system import System

_MOST_PHASES = 8
"""Each phase costs one more course through every regime."""
_EVEN_PHASES = 4
"""Where the phases have no fixed times, the horizon is cut into so many equal parts."""
_LATEST_START = 1 - 1e-9
"""As a share of the horizon. A switch at the horizon itself starts no phase."""


class Course(NamedTuple):
    """The courses of n starting states."""

    duration: Array
    """(n,). Until a condition holds, or the horizon."""
    conditions: Array
    """(n, 1 + forced jumps). Those that then hold, as ``System.conditions`` gives them."""
    rates: Array
    """(n, random jumps). The mean rates on the way."""


def undisturbed_course(system: System, start: State) -> Course:
    """Follow the flow from each state, with no jump, until a condition holds or the horizon."""
    size = len(start.time)
    going = np.arange(size)
    state = start.take(going)
    step = np.full(size, longest_step(system))
    rates = system.rates(start)
    integrals = np.zeros(rates.shape)

    def hazards(at: State) -> Array:
        """The first, which would bring a jump, is 0. Then come the rates, unless they are constant."""
        never = np.zeros((len(at.time), 1))
        return never if system.is_steady else np.column_stack([never, system.rates(at)])

    watchdog = Watchdog(system)
    while True:
        here = state.take(going)
        going = going[~system.conditions(here).any(axis=1) & ~at_horizon(system, here.time)]
        if not going.size:
            break
        watchdog.check(state.time[going])
        moved = advance(system, state.take(going), step[going], hazards, allowance=np.ones(len(going)))
        state.variables[going] = moved.state.variables
        state.time[going] = moved.state.time
        step[going] = moved.next_step
        if not system.is_steady:
            integrals[going] += moved.integrals[:, 1:]

    duration = state.time - start.time
    if not system.is_steady:
        has_lasted = duration > 0  # the others keep their rates at the start
        rates[has_lasted] = np.maximum(integrals[has_lasted], 0) / duration[has_lasted, None]
    return Course(duration, system.conditions(state), rates)


def phase_starts(system: System) -> Array:
    """The later times from which courses must also be followed, to see what happens only in a later phase.

    They are the times at which the comparisons on time first take each of their combinations. Where those times are
    not fixed, a few evenly spread ones are added.
    """
    if not system.forced or "time" not in system.needs(system.formulas):
        return np.empty(0)  # only a forced jump ends a regime's course before it has met every phase
    starts: list[float] = []
    times = system.timetable.after[system.timetable.after < system.horizon * _LATEST_START]
    comparisons = [switch for switch in system.fixed_switches if switch.kind == "compare"]
    if comparisons and times.size:
        _, first_of_each = np.unique(system.along_time(times, comparisons), axis=0, return_index=True)
        starts.extend(times[np.sort(first_of_each)])
    if system.own_switches or not comparisons:
        starts.extend(np.linspace(0, system.horizon, _EVEN_PHASES + 1)[1:-1])
    return np.array(starts[:_MOST_PHASES])
