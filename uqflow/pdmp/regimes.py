"""Regimes as numbers, so that a committor is an array and a jump is an addition.

The components' states are the digits of a regime's number, the first component's being the lowest. Regime 0 is the one
in which every trajectory starts. Only importance sampling numbers them, and it bounds how many there are.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from uqflow.numerics.arrays import Array
from uqflow.pdmp.system import Jump, System


def strides(system: System) -> Array:
    """(components,). A regime's number is the sum of its components' states times these."""
    return np.cumprod([1, *map(len, system.states[:-1])])


def modes_of(system: System, regimes: Array) -> Array:
    """(n, components). The components' states in the regimes with these numbers (n,)."""
    return regimes[:, None] // strides(system) % list(map(len, system.states))


def shifts(system: System, jumps: Sequence[Jump]) -> Array:
    """(jumps,). What each adds to a regime's number."""
    steps = strides(system)
    return np.array([(jump.target - jump.source) * steps[jump.component] for jump in jumps], dtype=int)
