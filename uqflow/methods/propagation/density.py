"""A Gaussian kernel density, binned so that a million values cost no more than a histogram."""

from __future__ import annotations

import numpy as np

from uqflow.numerics.arrays import Array

_BINS, _KEPT = 2048, 8


def kernel_density(values: Array) -> tuple[Array, Array, float]:
    """Positions, the density at each, and Silverman's bandwidth."""
    far_low, low, high, far_high = np.quantile(
        values, [0.0005, 0.25, 0.75, 0.9995] if len(values) > 5000 else [0, 0.25, 0.75, 1]
    )
    bandwidth = 0.9 * min(values.std(ddof=1), (high - low) / 1.34 or np.inf) * len(values) ** -0.2
    bandwidth = max(bandwidth, (far_high - far_low) * _KEPT / _BINS)
    edges = np.linspace(far_low - 4 * bandwidth, far_high + 4 * bandwidth, _BINS + 1)
    centres, shares = (edges[:-1] + edges[1:]) / 2, np.histogram(values, edges)[0] / len(values)
    x = centres[_KEPT // 2 :: _KEPT]
    kernel = np.exp(-(((x[:, None] - centres) / bandwidth) ** 2) / 2) / (bandwidth * np.sqrt(2 * np.pi))
    return x, kernel @ shares, float(bandwidth)
