"""What the quantile methods tell the engine and nightly checks of their answers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from uqflow.methods.base import Decisive, Quantity
from uqflow.numerics.arrays import Array


def sided(name: str, value: Any) -> dict[str, Quantity]:
    """A value, or each of a pair, for nightly checks."""
    if isinstance(value, list):
        return {f"lower {name}": Quantity(value[0]), f"upper {name}": Quantity(value[1])}
    return {name: Quantity(value)}


def tail_of(points: Array) -> Decisive:
    """The k runs at or beyond an order statistic. They know their tail's probability to a share 1 / sqrt(k)."""
    return Decisive(points, np.full(len(points), 1 / len(points)), 1 / math.sqrt(len(points)))
