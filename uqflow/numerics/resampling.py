"""Choosing rows of a sample. Each function returns their indices, in increasing order."""

from __future__ import annotations

import numpy as np

from uqflow.numerics.arrays import Array, Rng


def systematic(probabilities: Array, size: int, rng: Rng) -> Array:
    """Systematic resampling: one uniform draw u, and the rows at which the cumulated probability passes (k + u) / size.

    A row of probability p comes size * p times on average, and never a whole time more or less than that.
    """
    positions = (np.arange(size) + rng.random()) / size
    return np.minimum(np.searchsorted(np.cumsum(probabilities), positions), len(probabilities) - 1)


def random_rows(size: int, kept: int, rng: Rng) -> Array:
    """``kept`` different rows out of ``size``, or all of them."""
    if kept >= size:
        return np.arange(size)
    return np.sort(rng.choice(size, kept, replace=False))


def some_rows(size: int, most: int) -> Array:
    """The same, but the same choice at every call. A regular choice would alias with grids and qMC sequences."""
    return random_rows(size, most, np.random.default_rng(0))
