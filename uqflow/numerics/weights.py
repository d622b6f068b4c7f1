"""Importance weights."""

from __future__ import annotations

import numpy as np

from uqflow.numerics.arrays import Array


def effective_size(weights: Array) -> float:
    """(sum w)^2 / sum w^2: the number of equal weights that would give a mean the same variance. 0 if all are 0."""
    if not weights.any():
        return 0.0
    scaled = weights / weights.max()  # so that the squares neither overflow nor vanish
    return float(scaled.sum() ** 2 / (scaled**2).sum())


def normalised(log_weights: Array) -> Array:
    """Weights that sum to 1, from their logarithms."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
