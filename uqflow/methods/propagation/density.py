"""A smooth estimate of an output's density, from n values y_i and a bandwidth h:

    f(x) = (1 / n) sum_i phi((x - y_i) / h) / h,

where phi is the standard normal density. The values are first counted in narrow bins, so that a million of them cost
no more than a histogram.
"""

from __future__ import annotations

import numpy as np

from uqflow.methods.charts import shown_range
from uqflow.methods.propagation.fields import KernelDensity
from uqflow.numerics.arrays import Array

_BINS = 2048
_BINS_PER_POINT = 8
"""The density is given at 256 points, enough for a smooth line. Bins that are 8 times finer hardly move a value."""
_MARGIN = 4
"""The bandwidths by which the curve reaches past the values. A normal law has 3e-5 beyond that."""


def _silverman_bandwidth(values: Array) -> float:
    """Silverman's rule of thumb, 0.9 min(std, IQR / 1.34) n^(-1/5). A normal law's IQR is about 1.34 std."""
    lower_quartile, upper_quartile = np.quantile(values, [0.25, 0.75])
    spread = values.std(ddof=1)
    if upper_quartile > lower_quartile:  # they are equal where most runs share one value
        spread = min(spread, (upper_quartile - lower_quartile) / 1.34)
    return 0.9 * spread * len(values) ** -0.2


def kernel_density(values: Array) -> KernelDensity:
    """The density of (n,) values that are not all equal."""
    low, high = shown_range(values)
    point_spacing = (high - low) * _BINS_PER_POINT / _BINS  # a narrower peak could fall between two points
    bandwidth = max(_silverman_bandwidth(values), point_spacing)
    edges = np.linspace(low - _MARGIN * bandwidth, high + _MARGIN * bandwidth, _BINS + 1)
    centres = (edges[:-1] + edges[1:]) / 2
    counts, _ = np.histogram(values, edges)
    x = centres[_BINS_PER_POINT // 2 :: _BINS_PER_POINT]
    bumps = np.exp(-(((x[:, None] - centres) / bandwidth) ** 2) / 2) / (bandwidth * np.sqrt(2 * np.pi))
    return KernelDensity(bandwidth=float(bandwidth), x=x, density=bumps @ (counts / len(values)))
