"""One Runge-Kutta step for many trajectories, each with a length of its own.

What is integrated is y = (z, H): the variables, and beside them the integrals of some *hazards*, which are rates that
the caller chooses. So jump times and weights are as exact as the variables are. With y' = g(y, t), the step h is
Bogacki and Shampine's pair of orders 3 and 2, with the coefficients of [SciPy-RK23]:

    k1 = h g(y, t)
    k2 = h g(y + k1 / 2, t + h / 2)
    k3 = h g(y + 3 k2 / 4, t + 3 h / 4)          change = (2 k1 + 3 k2 + 4 k3) / 9
    k4 = h g(y + change, t + h)                  error = |-5 k1 / 72 + k2 / 12 + k3 / 9 - k4 / 8|

SciPy's solver advances one system with one step, and every trajectory here has its own time, step and events. So the
pair is written out on arrays of shape (n, variables + hazards).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from uqflow.errors import StepError
from uqflow.numerics.arrays import Array
from uqflow.pdmp.state import State
from uqflow.pdmp.system import System

Hazards = Callable[[State], Array]
"""From n trajectories to the rates to integrate along them, (n, hazards)."""

_SMALLEST_VARIABLE = 1e-6
"""A variable's error is relative to its size plus this, so that one at 0 does not ask for no error at all."""
_SAFETY = 0.85
"""The next step is this share of the one that would just meet the tolerance, so that few are rejected."""
_MOST_SHRINKING, _MOST_GROWTH = 0.1, 5
"""From one step to the next. The error's law in h^3 is not trusted further."""
_SMALLEST_ERROR, _UNDEFINED_ERROR = 1e-9, 1e6
"""In tolerances: stand-ins for an error of 0 and of NaN. They give the most growth and the most shrinking."""
_SHORTEST_STEP = 1e-9
"""As a share of the horizon. A shorter step is accepted whatever its error, or a discontinuity that no switch shows
could never be crossed."""


class Cubic(NamedTuple):
    """The change of y over a share s of a step: s (linear + s (square + s cube)). Each array is (n, columns)."""

    linear: Array
    square: Array
    cube: Array

    @classmethod
    def hermite(cls, first: Array, change: Array, last: Array) -> Cubic:
        """The cubic with the slopes k1 and k4 at its ends, and this change between them."""
        return cls(first, 3 * change - 2 * first - last, first + last - 2 * change)

    def rows(self, rows: Array) -> Cubic:
        return Cubic(*(part[rows] for part in self))

    def columns(self, start: int, stop: int) -> Cubic:
        return Cubic(*(part[:, start:stop] for part in self))

    def change(self, share: Array) -> Array:
        """(n, columns), for each trajectory's share (n,)."""
        s = share[:, None]
        return s * (self.linear + s * (self.square + s * self.cube))

    def turns(self) -> Array:
        """(n, columns). The share at which a slope changes sign, taking it as linear; 0 where it does not."""
        last = self.linear + 2 * self.square + 3 * self.cube
        is_turning = self.linear * last < 0
        return np.divide(self.linear, self.linear - last, out=np.zeros(last.shape), where=is_turning)


class Attempt(NamedTuple):
    """A step of each trajectory. Where it is not accurate, the path and the change are 0."""

    path: Cubic
    change: Array
    """(n, variables + hazards), over the whole step."""
    is_accurate: Array
    """(n,)."""
    next_step: Array
    """(n,). The length to try next."""


def integrate(system: System, state: State, step: Array, hazards: Hazards, latest: Array) -> Attempt:
    """Try steps of these lengths (n,). Formulas never see a time beyond ``latest`` (n,), where a switch changes."""
    count = state.variables.shape[1]
    on_floor, on_ceiling = state.variables <= system.low, state.variables >= system.high

    def stage(offset: Array, share: float) -> Array:
        here = state.at(state.variables + offset[:, :count], np.minimum(state.time + share * step, latest))
        flows = system.columns(here, system.flows)
        # A variable that starts at its bound stays there while it is pushed outward. One that only reaches it keeps
        # its smooth flow, and the caller cuts the step there.
        pushed_down = on_floor & (here.variables <= system.low) & (flows < 0)
        pushed_up = on_ceiling & (here.variables >= system.high) & (flows > 0)
        return np.column_stack([np.where(pushed_down | pushed_up, 0, flows), hazards(here)]) * step[:, None]

    k1 = stage(np.zeros(state.variables.shape), 0)
    if not np.isfinite(k1).all():
        raise StepError("a rate of the process is not finite along a trajectory; correct its formula")
    if system.is_steady:  # g is constant, so a straight line is exact for any step
        return Attempt(Cubic.hermite(k1, k1, k1), k1, np.ones(len(step), dtype=bool), np.full(len(step), np.inf))

    with np.errstate(all="ignore"):  # a step that is too long may overflow, and is then rejected
        k2 = stage(k1 / 2, 0.5)
        k3 = stage(0.75 * k2, 0.75)
        change = (2 * k1 + 3 * k2 + 4 * k3) / 9
        k4 = stage(change, 1)
        errors = np.abs(-5 * k1 / 72 + k2 / 12 + k3 / 9 - k4 / 8)
        error = _relative_error(errors, change, state.variables) / system.options.tolerance
    error = np.nan_to_num(error, nan=_UNDEFINED_ERROR)
    is_shortest = (step < _SHORTEST_STEP * system.horizon) & np.isfinite(change + k4).all(axis=1)
    is_accurate = (error <= 1) | is_shortest
    # The error is that of the order 2, and so grows as h^3.
    growth = np.clip(_SAFETY * np.maximum(error, _SMALLEST_ERROR) ** (-1 / 3), _MOST_SHRINKING, _MOST_GROWTH)
    k1, change, k4 = (np.where(is_accurate[:, None], part, 0) for part in (k1, change, k4))
    return Attempt(Cubic.hermite(k1, change, k4), change, is_accurate, step * growth)


def _relative_error(errors: Array, change: Array, variables: Array) -> Array:
    """(n,). The largest error over the columns, each relative to its size plus its change.

    A hazard's size counts as 1: its integral enters as exp(-H), so its absolute error is what matters.
    """
    hazards = change.shape[1] - variables.shape[1]
    sizes = np.column_stack([np.abs(variables) + _SMALLEST_VARIABLE, np.ones((len(variables), hazards))])
    return (errors / (np.abs(change) + sizes)).max(axis=1)
