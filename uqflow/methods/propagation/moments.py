"""The first four moments of a sample [Gaudier2014, "Statistiques sur l'échantillon"]."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from uqflow.methods.base import Quantity
from uqflow.numerics.arrays import Array, is_constant


class Moments(NamedTuple):
    """Each is NaN where it does not exist."""

    mean: float
    std: float
    skewness: float
    kurtosis: float


def moments(values: Array, weights: Array | None = None) -> Moments:
    """The moments of (n,) values, with a quadrature's weights if there are any.

    With m_k the mean of (y - mean)^k, the skewness is m_3 / m_2^1.5 and the kurtosis m_4 / m_2^2. The variance is m_2
    with weights, and m_2 n / (n - 1) without. Negative weights can make it negative, and the deviation NaN.
    """
    size = len(values)
    origin = float(values[0])
    scale = float(np.abs(values - origin).max())  # so that fourth powers neither overflow nor vanish
    if scale == 0:
        scale = 1.0
    scaled = (values - origin) / scale
    mean = np.average(scaled, weights=weights)
    deviations = scaled - mean
    squares = deviations**2
    second = np.average(squares, weights=weights)
    third = np.average(squares * deviations, weights=weights)
    fourth = np.average(squares**2, weights=weights)

    variance: float
    if weights is not None:
        variance = second
    elif size > 1:
        variance = second * size / (size - 1)
    else:
        variance = np.nan
    has_shape = second > 0 and not is_constant(values)
    return Moments(
        mean=origin + scale * mean,
        std=scale * np.sqrt(variance) if variance >= 0 else np.nan,
        skewness=third / second**1.5 if has_shape else np.nan,
        kurtosis=fourth / second**2 if has_shape else np.nan,
    )


def moment_quantities(
    name: str, mean: float, std: float, mean_error: float | None = None, std_error: float | None = None
) -> dict[str, Quantity]:
    """What nightly checks follow of a scalar output."""
    return {f"mean of {name}": Quantity(mean, mean_error), f"std of {name}": Quantity(std, std_error)}
