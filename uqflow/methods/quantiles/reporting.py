"""How the quantile methods give their answers to results.json, the engine and nightly checks."""

from __future__ import annotations

import math
from typing import Any, Literal, TypeVar

import numpy as np

from uqflow.methods.base import Decisive, Quantity
from uqflow.numerics.arrays import Array

Side = Literal["upper", "lower", "both"]
T = TypeVar("T")


def one_or_pair(items: list[T]) -> T | list[T]:
    """As results.json has it: a list of the lower and the upper item for ``side: both``, and else the item alone."""
    return items if len(items) > 1 else items[0]


def sided(name: str, value: Any) -> dict[str, Quantity]:
    """A value, or each of a pair, for nightly checks."""
    if isinstance(value, list):
        lower, upper = value
        return {f"lower {name}": Quantity(lower), f"upper {name}": Quantity(upper)}
    return {name: Quantity(value)}


def tail_of(points: Array) -> Decisive:
    """The (k, d) points of the runs at or beyond an order statistic, as the place where the answer is decided.

    They count alike, and k runs fix their tail's probability to a share 1 / sqrt(k).
    """
    size = len(points)
    return Decisive(points, weights=np.full(size, 1 / size), tail_error=1 / math.sqrt(size))
