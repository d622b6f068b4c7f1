"""Array types, comparisons of values and rows, and the threads of linear algebra."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rng = np.random.Generator


def is_constant(values: Array) -> bool:
    """Whether the values differ by no more than rounding does."""
    return bool(np.ptp(values) <= 1e-14 * np.abs(values).max())


def squared_distances(some: Array, every: Array) -> Array:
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
    """On small matrices, NumPy's and SciPy's threads only get in each other's way."""
    return _thread_pools().limit(limits=1) if wanted else nullcontext()
