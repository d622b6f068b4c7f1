"""Improving a Latin hypercube by swapping values within its columns, which keeps the strata.

Both criteria are sums over pairs of points of a product over columns: the centred discrepancy as it stands, and
maximin through the energy sum(exp(-beta * distance^2)) with beta rising. So one matrix product prices every swap in a
column, and the best are made together. This does better than OpenTURNS' annealing, and sooner
(``benchmarks/designs.py optimise``).
"""

from __future__ import annotations

import numpy as np

from uqflow.methods.designs.pairing import TOLERANCE
from uqflow.methods.designs.quality import discrepancy_factors, discrepancy_kernel
from uqflow.numerics.arrays import Array, Rng, squared_distances
from uqflow.numerics.ranks import positions, standardised

MAX_SIZE = 20_000
_ROWS_AT_ONCE = 256


class _Criterion:
    """On some rows of the design. ``pairs`` has a line for each of them, against every row."""

    def __init__(self, unit: Array, rows: Array) -> None:
        self.unit, self.rows = unit, rows

    def split(self, column: int) -> tuple[Array, Array, Array | float]:
        """The pairs' products without this column, its own factor, and the change in any other term for each swap."""
        raise NotImplementedError

    def merge(self, column: int) -> None:
        """Take the column back in, as it now is."""
        raise NotImplementedError


class _Discrepancy(_Criterion):
    def __init__(self, unit: Array, rows: Array) -> None:
        super().__init__(unit, rows)
        self.pairs = np.ones((len(rows), len(unit)))
        for column in range(unit.shape[1]):
            self.merge(column)

    def split(self, column: int) -> tuple[Array, Array, Array]:
        own, chosen = self.unit[self.rows, column], self.unit[self.rows]
        factor = discrepancy_kernel(own, self.unit[:, column])
        self.pairs /= factor
        change = np.zeros((len(own), len(own)))
        for weight, factors in ((0.5, 1 + np.abs(chosen - 0.5)), (-len(self.unit), discrepancy_factors(chosen))):
            others = factors.prod(axis=1) / factors[:, column]
            change -= weight * np.subtract.outer(others, others) * np.subtract.outer(*[factors[:, column]] * 2)
        return self.pairs, factor, change

    def merge(self, column: int) -> None:
        self.pairs *= discrepancy_kernel(self.unit[self.rows, column], self.unit[:, column])


class _Maximin(_Criterion):
    def __init__(self, unit: Array, rows: Array, sharpness: float) -> None:
        super().__init__(unit, rows)
        self.squares = squared_distances(unit[rows], unit)
        self.squares[np.arange(len(rows)), rows] = np.inf
        self.typical, self.sharpness = np.median(self.squares.min(axis=1)), sharpness

    def _own(self, column: int) -> Array:
        return np.subtract.outer(self.unit[self.rows, column], self.unit[:, column]) ** 2

    def split(self, column: int) -> tuple[Array, Array, float]:
        self.squares -= (own := self._own(column))
        beta = self.sharpness / self.typical
        # The floors keep products clear of subnormal numbers, which are very slow.
        return (
            np.exp(np.maximum(beta * (self.typical - self.squares), -300)),
            np.exp(np.maximum(-beta * own, -300)),
            0.0,
        )

    def merge(self, column: int) -> None:
        self.squares += self._own(column)


class _Correlations:
    """Allows only swaps that leave the rank correlations as close to their targets as they must be."""

    def __init__(self, unit: Array, target: Array) -> None:
        self.ranks = standardised(positions(unit).astype(float))
        self.miss = self.ranks.T @ self.ranks - target
        self.limit = max(0.9 * TOLERANCE, np.abs(self.miss).max())

    def swap(self, first: int, second: int, column: int) -> bool:
        gap = self.ranks[first] - self.ranks[second]
        miss = self.miss[column] - gap[column] * gap
        miss[column] = 0
        if allowed := bool(np.abs(miss).max() <= self.limit):
            self.miss[column] = self.miss[:, column] = miss
            self.ranks[[first, second], column] = self.ranks[[second, first], column]
        return allowed


def _improve_column(criterion: _Criterion, column: int, correlations: _Correlations | None) -> None:
    unit, rows = criterion.unit, criterion.rows
    others, factor, change = criterion.split(column)
    lines = np.arange(len(rows))
    others[lines, rows] = factor[lines, rows] = 0
    cost = others @ factor.T
    others, factor = others[:, rows], factor[:, rows]
    change = change + cost + cost.T - np.add.outer(*[cost.diagonal()] * 2) + 2 * others * factor
    np.fill_diagonal(change, 0)
    partners = change.argmin(axis=1)
    gains = change[lines, partners]
    firsts = np.argsort(gains, kind="stable")[: min(int((gains < 0).sum()), len(rows) // 2)]
    seconds = partners[firsts]

    def crossed(matrix: Array) -> Array:
        difference = matrix[firsts] - matrix[seconds]
        return difference[:, firsts] - difference[:, seconds]

    # Two swaps interact only through the four pairs that they share, so the price of each stays exact.
    interaction, price = crossed(others) * crossed(factor), gains[firsts]
    moved: set[int] = set()
    for index, (first, second) in enumerate(zip(rows[firsts].tolist(), rows[seconds].tolist(), strict=True)):
        worthwhile = first not in moved and second not in moved and price[index] < 0.3 * gains[firsts[index]]
        if worthwhile and (correlations is None or correlations.swap(first, second, column)):
            unit[first, column], unit[second, column] = unit[second, column], unit[first, column]
            moved |= {first, second}
            price += interaction[index]
    criterion.merge(column)


def optimise(unit: Array, goal: str, rng: Rng, target: Array | None = None) -> Array:
    """``target`` holds the rank correlations to keep, if any. The effort depends on the design's shape alone."""
    unit, (size, dimension) = unit.copy(), unit.shape
    if size < 3 or dimension < 2:
        return unit
    correlations = None if target is None else _Correlations(unit, target)
    at_once = min(size, _ROWS_AT_ONCE)
    wanted = (6 if goal == "discrepancy" else 80) * -(-size // at_once)
    sweeps = int(np.clip(1e9 / (at_once * size * dimension), 2, wanted))
    for sweep in range(sweeps):
        rows = np.sort(rng.choice(size, at_once, replace=False))
        sharpness = 2 * 30 ** (sweep / (sweeps - 1))
        criterion = _Discrepancy(unit, rows) if goal == "discrepancy" else _Maximin(unit, rows, sharpness)
        for column in rng.permutation(dimension):
            _improve_column(criterion, column, correlations)
    return unit
