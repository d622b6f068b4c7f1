"""Judging a fit on runs that it has not seen: folds and Q2 [OpenTURNS-cross-validation]."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from uqflow.numerics.arrays import Array, Rng

POOR_Q2 = 0.9
"""A metamodel with a lower Q2 is called poor: its typical error is then about a third of the output's deviation."""
EXACT_Q2 = 1 - 1e-14
"""Only rounding keeps a higher Q2 from 1, so no other fit need be tried."""
_ROUNDING = 1e-14
"""Values that differ by this share of their size are taken to be equal."""
_FEWEST_DECIMALS, _MOST_DECIMALS = 3, 9
"""Of a printed Q2."""


def folds(size: int, count: int, rng: Rng) -> Iterator[tuple[Array, Array]]:
    """Split rows at random into ``count`` folds, and give for each the rows to fit on and the rows to predict."""
    for held in np.array_split(rng.permutation(size), min(count, size)):
        yield np.setdiff1d(np.arange(size), held), held


def q2(observed: Array, predicted: Array) -> float:
    """The share of the variance that predictions explain: 1 - sum (y - predicted)^2 / sum (y - mean y)^2.

    Both arrays are (n,), or (n, m) for a series, whose sums then run over its times too. A constant output has no
    variance: its Q2 is 1 if it is predicted, and NaN if it is not.
    """
    total = ((observed - observed.mean(axis=0)) ** 2).sum()
    missed = ((observed - predicted) ** 2).sum()
    rounding = (_ROUNDING * np.abs(observed).max()) ** 2 * observed.size
    if total > rounding:
        return float(1 - missed / total)
    return 1.0 if missed <= 2**2 * rounding else np.nan  # both the run and the prediction are rounded


def comparable_q2(observed: Array, predicted: Array) -> float:
    """A Q2 by which fits can be ranked: one that was not validated comes last."""
    return np.nan_to_num(q2(observed, predicted), nan=-np.inf)


def q2_text(value: float | None) -> str:
    """A Q2 with enough decimals to show two digits of its distance from 1."""
    if value is None or np.isnan(value):
        return "unknown"
    distance = max(1 - value, 10.0**-_MOST_DECIMALS)
    decimals = int(np.clip(1 - np.floor(np.log10(distance)), _FEWEST_DECIMALS, _MOST_DECIMALS))
    return f"{value:.{decimals}f}"
