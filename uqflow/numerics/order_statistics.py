"""What the sorted values of n independent runs say of the output's quantiles, whatever its law.

The sorted values cut the line into n + 1 blocks. A region that leaves out k of them, such as everything under the
k-th largest value, holds a share of the law that is itself random, with the law Beta(n + 1 - k, k). So

    P(the region holds at least a share ``level``) = BinomialCDF(n - k; n, level).

This is Wilks' formula, as given in [Gaudier2014, "Méthode de Wilks"] for the rank r = n + 1 - k.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from fractions import Fraction

from scipy.special import betaincc

from uqflow.numerics.arrays import Array

_ANY_SIZE = range(2**62)
"""Bisection needs an end, and Python a length that fits 64 bits."""


def confidence(size: int, excluded: int, level: float) -> float:
    """The chance that a region which leaves out ``excluded`` of the size + 1 blocks holds a share ``level``."""
    if excluded <= 0:
        return 1.0
    if excluded > size:
        return 0.0
    return float(betaincc(size - excluded + 1, excluded, level))


def smallest_size(excluded: int, level: float, wanted: float) -> int:
    """The fewest runs that give the confidence ``wanted``: 59 for one block at 95% and 95%."""
    return bisect_left(_ANY_SIZE, True, key=lambda size: confidence(size, excluded, level) >= wanted)


def most_excluded(size: int, level: float, wanted: float) -> int:
    """The most blocks that can be left out with the confidence ``wanted``; 0 if the runs are too few for any."""
    too_many = bisect_left(range(size + 2), True, key=lambda excluded: confidence(size, excluded, level) < wanted)
    return too_many - 1


def empirical_rank(level: float | Fraction, size: int) -> int:
    """The rank, from 1, of the empirical quantile: ceil(level * size) [Gaudier2014, "Quantile empirique"].

    The product is exact. In floats 0.07 * 100 is just over 7, and would give rank 8.
    """
    return max(1, math.ceil(Fraction(str(level)) * size))


def bracketing_ranks(size: int, level: float, wanted: float) -> tuple[int | None, int | None]:
    """The ranks, from 1, between which a quantile lies with the confidence ``wanted``.

    Each is a one-sided bound that takes half of the risk. It is None where the runs are too few to give one.
    """
    one_sided = (1 + wanted) / 2
    excluded_below = most_excluded(size, 1 - level, one_sided)
    excluded_above = most_excluded(size, level, one_sided)
    lower = excluded_below if excluded_below else None
    upper = size + 1 - excluded_above if excluded_above else None
    return lower, upper


def quantile_interval(ordered: Array, level: float, wanted: float) -> list[float | None]:
    """The (n,) sorted values at the two ``bracketing_ranks``; None for an end that is open."""
    return [None if rank is None else ordered[rank - 1] for rank in bracketing_ranks(len(ordered), level, wanted)]
