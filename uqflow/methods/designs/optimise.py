"""Spreading the points of a Latin hypercube by swapping values within its columns, which keeps the strata.

The search is uqflow's own. ``benchmarks/designs.py optimise`` compares it with OpenTURNS' annealing.

Each criterion is an energy to lower. Its main term sums, over the pairs of points, a product over the columns. Seen
from one column, with F_ij that column's factor for the points i and j, and P_ij the product of all the other factors,

    E = sum over i < j of P_ij F_ij.

Swapping the column's values of the points a and b exchanges rows a and b of F. With the diagonals of P and F set to 0,
and C = P F', the energy then changes by

    C_ab + C_ba - C_aa - C_bb + 2 P_ab F_ab,

where the last term puts back the pair (a, b), whose own factor stays the same. So one matrix product prices every swap
in the column, and many of the best are made together.

Below, the design has n points and d columns, and m of its rows take part in a sweep.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from uqflow.methods.designs.pairing import TOLERANCE
from uqflow.methods.designs.quality import discrepancy_pair_factors, discrepancy_point_factors
from uqflow.numerics.arrays import Array, Rng, squared_distances
from uqflow.numerics.ranks import positions, standardised

MAX_SIZE = 20_000
MAX_DIMENSION = 1000
"""Bounds on cost, since even the fewest sweeps take about 2 m^2 n d operations."""

# Every number below decides the points, so a change would cost users their finished runs.

_ROWS_AT_ONCE = 256
"""m. More rows offer each other better swaps, but pricing a column costs m^2 n."""
_DISCREPANCY_PASSES = 6
_MAXIMIN_PASSES = 80
"""How often each row takes part in a sweep, on average. Maximin needs more, since its energy changes as it goes."""
_FACTORS_COMPUTED = 1e9
"""A bound on cost: a sweep computes m n d factors, and large designs get fewer sweeps to stay under this."""
_FEWEST_SWEEPS = 2
"""One at each end of the range of sharpness."""
_FIRST_SHARPNESS = 2
_SHARPNESS_GROWTH = 30
"""Maximin's sharpness rises geometrically from 2 to 60. A soft energy feels many neighbours and evens out the whole
design; a sharp one feels only the closest pairs, as the criterion itself does."""
_LOWEST_EXPONENT = -300
"""exp(-300) is 5e-131, so the product of two factors stays clear of subnormal numbers, which are very slow."""
_LEAST_KEPT_GAIN = 0.3
"""A swap is dropped once the swaps made before it leave it under this share of its gain. Its two rows may then find
better partners in a later sweep."""
_ALLOWED_MISS = 0.9 * TOLERANCE
"""How far swaps may take a rank correlation from its target: just inside what pairing promises."""


def optimise(unit: Array, goal: str, rng: Rng, target: Array | None = None) -> Array:
    """A copy of the (n, d) design in the unit cube, improved for the goal "maximin" or "discrepancy".

    ``target`` holds the (d, d) rank correlations to keep, if any. The effort depends on the design's shape alone, and
    not on a clock, so that the points can be repeated.
    """
    unit = unit.copy()
    size, dimension = unit.shape
    if size < 3 or dimension < 2:  # no swap would change a distance
        return unit
    correlations = None if target is None else _Correlations(unit, target)
    at_once = min(size, _ROWS_AT_ONCE)
    passes = _DISCREPANCY_PASSES if goal == "discrepancy" else _MAXIMIN_PASSES
    wanted_sweeps = passes * math.ceil(size / at_once)
    affordable_sweeps = _FACTORS_COMPUTED / (at_once * size * dimension)
    sweeps = int(np.clip(affordable_sweeps, _FEWEST_SWEEPS, wanted_sweeps))
    for sweep in range(sweeps):
        rows = np.sort(rng.choice(size, at_once, replace=False))
        criterion: _Criterion
        if goal == "discrepancy":
            criterion = _Discrepancy(unit, rows)
        else:
            progress = sweep / (sweeps - 1)
            criterion = _Maximin(unit, rows, _FIRST_SHARPNESS * _SHARPNESS_GROWTH**progress)
        for column in rng.permutation(dimension):
            _improve_column(criterion, column, correlations)
    return unit


class _Split(NamedTuple):
    """The energy as seen from one column."""

    others: Array
    """P, with shape (m, n)."""
    own: Array
    """F, with shape (m, n)."""
    point_changes: Array | float
    """With shape (m, m): what each swap changes in the terms that belong to single points, if there are any."""


class _Criterion:
    """The energy between the m ``rows`` and all the points of the design ``unit``, which the swaps change in place."""

    def __init__(self, unit: Array, rows: Array) -> None:
        self.unit = unit
        self.rows = rows

    def split(self, column: int) -> _Split:
        """Take a column out of the running products."""
        raise NotImplementedError

    def merge(self, column: int) -> None:
        """Put the column back in, with the values that it now has."""
        raise NotImplementedError


class _Discrepancy(_Criterion):
    """The centred discrepancy of ``quality``, times n^2 / 2 and without its constant:

    E = sum over i < j of prod k(x_i, x_j)  +  (1 / 2) sum of prod k(x_i, x_i)  -  n sum of prod g(x_i).
    """

    def __init__(self, unit: Array, rows: Array) -> None:
        super().__init__(unit, rows)
        self.products = np.ones((len(rows), len(unit)))
        for column in range(unit.shape[1]):
            self.merge(column)

    def _factors(self, column: int) -> Array:
        return discrepancy_pair_factors(self.unit[self.rows, column], self.unit[:, column])

    def split(self, column: int) -> _Split:
        own = self._factors(column)
        self.products /= own
        chosen = self.unit[self.rows]
        self_pair_factors = 1 + np.abs(chosen - 0.5)  # k(x, x)
        changes = _point_term_changes(0.5, self_pair_factors, column)
        changes += _point_term_changes(-len(self.unit), discrepancy_point_factors(chosen), column)
        return _Split(self.products, own, changes)

    def merge(self, column: int) -> None:
        self.products *= self._factors(column)


def _point_term_changes(weight: float, factors: Array, column: int) -> Array:
    """The (m, m) changes, for each swap, in ``weight`` times the sum over the points of their (m, d) factors' product.

    With f the column's factor and p the product of the others, swapping a and b adds -(p_a - p_b) (f_a - f_b).
    """
    own = factors[:, column]
    others = factors.prod(axis=1) / own
    return -weight * np.subtract.outer(others, others) * np.subtract.outer(own, own)


class _Maximin(_Criterion):
    """A smooth stand-in for the smallest distance between two points:

        E = sum over i < j of exp(-sharpness (|x_i - x_j|^2 / t - 1)),

    where t is the typical squared distance to a nearest neighbour. The higher the sharpness, the more the closest pair
    outweighs the rest. A squared distance is a sum over the columns, so its exponential is a product.
    """

    def __init__(self, unit: Array, rows: Array, sharpness: float) -> None:
        super().__init__(unit, rows)
        self.squares = squared_distances(unit[rows], unit)
        self.squares[np.arange(len(rows)), rows] = np.inf  # a point is not its own neighbour
        self.typical = np.median(self.squares.min(axis=1))
        self.rate = sharpness / self.typical

    def _squares_along(self, column: int) -> Array:
        return np.subtract.outer(self.unit[self.rows, column], self.unit[:, column]) ** 2

    def split(self, column: int) -> _Split:
        own_squares = self._squares_along(column)
        self.squares -= own_squares
        others = np.exp(np.maximum(self.rate * (self.typical - self.squares), _LOWEST_EXPONENT))
        own = np.exp(np.maximum(-self.rate * own_squares, _LOWEST_EXPONENT))
        return _Split(others, own, 0.0)

    def merge(self, column: int) -> None:
        self.squares += self._squares_along(column)


class _Correlations:
    """Follows the design's rank correlations, and refuses the swaps that would take them too far from their targets."""

    def __init__(self, unit: Array, target: Array) -> None:
        self.ranks = standardised(positions(unit).astype(float))
        self.misses = self.ranks.T @ self.ranks - target
        self.limit = max(_ALLOWED_MISS, np.abs(self.misses).max())  # a design that starts worse must only not worsen

    def try_swap(self, first: int, second: int, column: int) -> bool:
        """Whether these two rows may swap their values in the column. If so, the swap is taken as made."""
        gaps = self.ranks[first] - self.ranks[second]
        misses = self.misses[column] - gaps[column] * gaps  # its correlation with column k falls by gap * gap_k
        misses[column] = 0
        allowed = bool(np.abs(misses).max() <= self.limit)
        if allowed:
            self.misses[column] = misses
            self.misses[:, column] = misses
            self.ranks[[first, second], column] = self.ranks[[second, first], column]
        return allowed


class _Swaps(NamedTuple):
    """The s most promising swaps in a column, best first."""

    firsts: Array
    seconds: Array
    """The two rows of the design in each, both with shape (s,)."""
    changes: Array
    """With shape (s,): the change in energy that each would make alone, which is negative."""
    interactions: Array
    """With shape (s, s): what making one swap adds to the change of another that has no row in common with it."""


def _best_swaps(split: _Split, rows: Array) -> _Swaps:
    """Price every swap among the rows, and give each row its best partner."""
    others, own, point_changes = split
    each = np.arange(len(rows))
    others[each, rows] = 0
    own[each, rows] = 0
    crossed = others @ own.T  # C
    others, own = others[:, rows], own[:, rows]  # now (m, m)
    unswapped = np.add.outer(crossed.diagonal(), crossed.diagonal())
    changes = point_changes + crossed + crossed.T - unswapped + 2 * others * own
    np.fill_diagonal(changes, 0)

    partners = changes.argmin(axis=1)
    best_changes = changes[each, partners]
    wanted = min(int((best_changes < 0).sum()), len(rows) // 2)  # a row can be in one swap only
    firsts = np.argsort(best_changes, kind="stable")[:wanted]
    seconds = partners[firsts]

    # The swaps (a, b) and (c, d) meet only in the pairs ac, ad, bc and bd. Making both changes the energy by the sum of
    # their own changes, plus (P_ac - P_bc - P_ad + P_bd) (F_ac - F_bc - F_ad + F_bd).
    def double_difference(matrix: Array) -> Array:
        difference = matrix[firsts] - matrix[seconds]
        return difference[:, firsts] - difference[:, seconds]

    interactions = double_difference(others) * double_difference(own)
    return _Swaps(rows[firsts], rows[seconds], best_changes[firsts], interactions)


def _improve_column(criterion: _Criterion, column: int, correlations: _Correlations | None) -> None:
    """Make each of the column's best swaps that is still worthwhile after those before it."""
    swaps = _best_swaps(criterion.split(column), criterion.rows)
    values = criterion.unit[:, column]
    current_changes = swaps.changes.copy()
    moved: set[int] = set()
    for index, (first, second) in enumerate(zip(swaps.firsts.tolist(), swaps.seconds.tolist(), strict=True)):
        if first in moved or second in moved:
            continue
        still_gains = current_changes[index] < _LEAST_KEPT_GAIN * swaps.changes[index]
        if still_gains and (correlations is None or correlations.try_swap(first, second, column)):
            values[first], values[second] = values[second], values[first]
            moved |= {first, second}
            current_changes += swaps.interactions[index]
    criterion.merge(column)
