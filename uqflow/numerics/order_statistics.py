"""Facts about the order statistics of independent runs."""

from __future__ import annotations

import math
from bisect import bisect_left
from fractions import Fraction

from scipy.special import betaincc


def confidence(size: int, excluded: int, level: float) -> float:
    """The chance that a region which leaves out ``excluded`` of the size + 1 blocks holds a share ``level``.

    It is BinomialCDF(size - excluded; size, level).
    """
    return float(betaincc(size - excluded + 1, excluded, level)) if 0 < excluded <= size else float(excluded <= 0)


def smallest_size(excluded: int, level: float, wanted: float) -> int:
    return bisect_left(range(2**62), True, key=lambda size: confidence(size, excluded, level) >= wanted)


def most_excluded(size: int, level: float, wanted: float) -> int:
    return bisect_left(range(size + 2), True, key=lambda excluded: confidence(size, excluded, level) < wanted) - 1


def empirical_rank(level: float | Fraction, size: int) -> int:
    """ceil(level * size), in decimal arithmetic: 0.07 * 100 is 7, whatever floats say."""
    return max(1, math.ceil(Fraction(str(level)) * size))


def bracketing_ranks(size: int, level: float, wanted: float) -> tuple[int | None, int | None]:
    """The ranks, from 1, between which a quantile lies with this confidence; None where the runs are too few."""
    each = (1 + wanted) / 2
    below, above = most_excluded(size, 1 - level, each), most_excluded(size, level, each)
    return below or None, size + 1 - above if above else None
