"""Moments and ranks of a sample."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from uqflow.methods.base import Quantity
from uqflow.numerics.arrays import Array, is_constant


def moment_quantities(outputs: Mapping[str, Mapping[str, Any]]) -> dict[str, Quantity]:
    """The mean and standard deviation of each scalar output."""
    scalars = {name: found for name, found in outputs.items() if "time" not in found}
    return {f"{key} of {name}": Quantity(found[key]) for name, found in scalars.items() for key in ("mean", "std")}


def moments(values: Array, weights: Array | None = None) -> dict[str, float]:
    """Mean, standard deviation, skewness and kurtosis; NaN where one does not exist.

    Without weights, the deviation divides by n - 1, and the other two are the plain moment ratios.
    """
    n, origin = len(values), float(values[0])
    scale = float(np.abs(values - origin).max()) or 1.0  # so that fourth powers neither overflow nor vanish
    shifted = (values - origin) / scale
    mean = np.average(shifted, weights=weights)
    squares = (shifted - mean) ** 2
    second, third, fourth = (np.average(p, weights=weights) for p in (squares, squares * (shifted - mean), squares**2))
    shaped = second > 0 and not is_constant(values)
    variance = second if weights is not None else second * n / (n - 1) if n > 1 else np.nan
    return {
        "mean": origin + scale * mean,
        "std": scale * np.sqrt(variance) if variance >= 0 else np.nan,
        "skewness": third / second**1.5 if shaped else np.nan,
        "kurtosis": fourth / second**2 if shaped else np.nan,
    }
