"""Array types, comparisons of values and rows, and the threads of linear algebra."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rng = np.random.Generator

NEAR_ZERO = 1e-300
"""Keeps a denominator, or the argument of a logarithm, from being 0. It is too small to change any other result."""
_ROUNDING = 1e-14
"""A relative difference that a few dozen floating-point operations can make, at 2e-16 each."""


def is_constant(values: Array) -> bool:
    """Whether the values differ by no more than rounding does."""
    return bool(np.ptp(values) <= _ROUNDING * np.abs(values).max())


def squared_distances(some: Array, every: Array) -> Array:
    """The (m, n) squared distances between the rows of an (m, d) and an (n, d) array.

    They are |x|^2 + |y|^2 - 2 x.y, so that one matrix product does most of the work. The error is about 1e-16 |x|^2,
    which is large beside the distance of two close rows that are far from the origin.
    """
    squares = some @ (-2 * every.T)
    squares += (some**2).sum(axis=1)[:, None]
    squares += (every**2).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (so that its pool is found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def few_threads(wanted: bool = True) -> AbstractContextManager[Any]:
    """A context in which linear algebra uses one thread. On small matrices, more only get in each other's way."""
    return _thread_pools().limit(limits=1) if wanted else nullcontext()
