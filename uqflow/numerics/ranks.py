"""Ranks and correlations of the columns of an (n, d) array.

NumPy sums in an order that depends on an array's layout in memory, and the last bits of those sums choose the points
of some designs. So the layout of each result below is fixed, and must stay so.
"""

from __future__ import annotations

import numpy as np

from uqflow.numerics.arrays import Array


def positions(columns: Array) -> Array:
    """Each value's place in its sorted column, as whole numbers from 0 to n - 1. Tied values come in any order.

    This inverts the permutation that sorts the column. SciPy's ordinal ranks also pay for a stable sort, which
    random values do not need, and pairing a hypercube calls this up to 200 times (``benchmarks/designs.py ranks``).
    """
    order = np.argsort(np.ascontiguousarray(columns.T), axis=1)
    places = np.empty_like(order)
    np.put_along_axis(places, order, np.arange(len(columns)), axis=1)
    return places.T


def ranks(columns: Array) -> Array:
    """Each value's rank in its column, from 0. Tied values share their mean rank, and NaN counts as infinite."""
    from scipy.stats import rankdata

    comparable = np.where(np.isnan(columns), np.inf, columns)  # else one NaN would make its whole column NaN
    return np.ascontiguousarray(rankdata(comparable, axis=0) - 1, dtype=float)


def standardised(columns: Array) -> Array:
    """The columns with mean 0 and length 1, so that their dot products are correlations. A constant one is NaN."""
    centred = columns - columns[0]  # exactly 0 for a constant column, which subtracting its mean need not give
    with np.errstate(all="ignore"):
        centred = centred / np.abs(centred).max(axis=0)  # so that the squares neither overflow nor vanish
        centred -= centred.mean(axis=0)
        return centred / np.linalg.norm(centred, axis=0)
