"""Standard normal space, reduced to what `auto`'s network can see of it.

With orthonormal rows B (k, d), a point is x = B'a + r, where the *rest* r is orthogonal to B. Under the standard normal
law, a is standard normal, |r|^2 is chi-squared with d - k degrees of freedom, the direction of r is uniform, and the
three are independent. A reduced point holds a, and then the normal score of |r|^2, so it is standard normal too. A
proposal that leaves the direction of r uniform therefore has the same weights in both spaces.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from uqflow.numerics.arrays import Array, Rng

_FURTHEST_SCORE, _TABLE_SIZE = 12, 2401
"""The chi-squared quantiles are interpolated from a table, every 0.01 out to a probability of 1e-33."""


@dataclass(frozen=True)
class ReducedSpace:
    basis: Array
    """B. If k = d there is no rest, and a reduced point is only turned."""

    @property
    def rest_dimension(self) -> int:
        return self.basis.shape[1] - len(self.basis)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Normal scores, and |r|^2 at each. Each half is computed from its own tail, to keep its precision."""
        scores = np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, _TABLE_SIZE)
        lower = special.gammaincinv(self.rest_dimension / 2, special.ndtr(scores))
        upper = special.gammainccinv(self.rest_dimension / 2, special.ndtr(-scores))
        return scores, 2 * np.where(scores < 0, lower, upper)

    def along(self, reduced: Array) -> Array:
        """The coordinates a (n, k)."""
        return reduced[:, : len(self.basis)]

    def _rest_squared(self, reduced: Array) -> Array:
        scores, squares = self._table
        return np.interp(reduced[:, -1], scores, squares)

    def squared_radius(self, reduced: Array) -> Array:
        """|x|^2 of the whole points."""
        squares = (self.along(reduced) ** 2).sum(axis=1)
        return squares + self._rest_squared(reduced) if self.rest_dimension else squares

    def reduce(self, points: Array) -> Array:
        """Whole points (n, d) as reduced ones: (n, k + 1), or (n, k) if there is no rest."""
        along = points @ self.basis.T
        if not self.rest_dimension:
            return along
        scores, squares = self._table
        rest_squared = (points**2).sum(axis=1) - (along**2).sum(axis=1)
        return np.column_stack([along, np.interp(rest_squared, squares, scores)])

    def expand(self, reduced: Array, rng: Rng) -> Array:
        """Whole points (n, d), with the direction of the rest drawn uniformly."""
        points = self.along(reduced) @ self.basis
        if self.rest_dimension:
            rest = rng.standard_normal(points.shape)
            rest -= rest @ self.basis.T @ self.basis
            points += rest * np.sqrt(self._rest_squared(reduced) / (rest**2).sum(axis=1))[:, None]
        return points
