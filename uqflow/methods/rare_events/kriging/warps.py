"""Monotone changes of the margin that may make it easier to krige. Each leaves 0, the limit, in place.

A margin that is an exponential or a product of the inputs has a long tail, which a stationary Gaussian process fits
poorly. The candidates here are uqflow's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from uqflow.numerics.arrays import Array

_NO_WARP = 1e3
"""A width of this many times the largest margin leaves arcsinh linear to 1 part in millions."""
_SKEWED = 3
"""A logarithm is tried if one tail reaches this many times further from the median than the other."""
_NEAR_END = 0.05
_LEAST_WIDTH, _LEAST_WIDTH_IF_TIED, _WIDTHS = 0.03, 1e-3, 4
"""The logarithm's widths run from 0.03 of the span of the nearest 5% of the margins, where it is nearly pure, up to
the median's distance, where it is mild. Each of the 4 costs a fit."""
_HEAVY_TAILED, _SQUASHING_WIDTH = 5, 0.3
"""Both ends are squashed, beyond 0.3 of the median size, if the largest margin is over 5 times that size."""


@dataclass(frozen=True)
class Warp:
    """arcsinh, which is linear within ``width`` and logarithmic beyond it.

    With a ``side`` of 0 it is centred on the limit, and squashes both tails. With 1 or -1 it starts at ``origin``, the
    end of the margins' short tail, and squashes only the upper or the lower one.
    """

    width: float
    side: Literal[-1, 0, 1] = 0
    origin: float = 0.0

    def _distances(self, margins: Array) -> Array:
        return self.side * (margins - self.origin) + self.width / 2 if self.side else margins

    def __call__(self, margins: Array) -> Array:
        warped = np.arcsinh(self._distances(np.append(margins, 0)) / self.width)
        of_margins, of_limit = warped[:-1], warped[-1]
        return self.side * (of_margins - of_limit) if self.side else of_margins

    def log_slope(self, margins: Array) -> Array:
        return -np.log(np.hypot(self._distances(margins), self.width))


def plausible_warps(margins: Array) -> list[Warp]:
    """Those worth a fit, for these finite margins. The first is as good as none."""
    sizes = np.abs(margins)
    warps = [Warp(_NO_WARP * (sizes.max() or 1))]  # margins that are all 0 have no scale
    sides: tuple[Literal[1, -1], ...] = (1, -1)
    for side in sides:
        least, near_least, median, most = np.quantile(side * margins, [0, _NEAR_END, 0.5, 1])
        is_skewed = most - median > _SKEWED * (median - least) > 0
        if is_skewed and least < 0:  # else the limit would lie outside the logarithm's range
            narrowest = _LEAST_WIDTH * (near_least - least) or _LEAST_WIDTH_IF_TIED * (median - least)
            warps += [Warp(width, side, side * least) for width in np.geomspace(narrowest, median - least, _WIDTHS)]
    if sizes.max() > _HEAVY_TAILED * np.median(sizes) > 0:
        warps.append(Warp(_SQUASHING_WIDTH * np.median(sizes)))
    return warps
