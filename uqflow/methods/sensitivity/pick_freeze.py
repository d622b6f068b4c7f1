"""Sobol indices by pick and freeze.

A factor is an input, or a group of inputs. Each block draws two independent points A and B, and runs

    A,   B,   M_i for each factor i,   and for second order also N_i for each factor,

where the mixed point M_i is A with factor i from B, and the mirrored point N_i is B with factor i from A. Write a, b,
m_i and n_i for their centred outputs, E for the mean over the blocks, and V for the variance of all the runs. Then

    first order, Saltelli's [SciPy-sobol]     S_i  = E[b (m_i - a)] / V
    first order, Jansen's [OpenTURNS-Jansen]  S_i  = 1 - E[(b - m_i)^2] / 2V
    total, Jansen's [OpenTURNS-Jansen]        T_i  = E[(a - m_i)^2] / 2V
    second order                              S_ij = E[(n_i - b) (m_j - a)] / V, averaged with the same for (j, i).

The first estimator is exact for an idle factor, and the second for one that makes all the variance. So they are mixed
in the proportion of least variance. For a series, each product is also summed over the times.

For a stochastic solver the noise is one more factor, which is never swapped: B and the N_i have a seed of their own.
What noise the common seed leaves in a - m_i is measured by A's repeat, and taken off the total indices.

The mixing and the treatment of noise are uqflow's own. Neither SciPy nor OpenTURNS offers them with groups and series.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from uqflow.methods.held_out import HeldOut
from uqflow.methods.sensitivity.blocks import Layout
from uqflow.methods.sensitivity.indices import Estimate, Fields, index_fields, noise_fields, ratio
from uqflow.numerics.arrays import NEAR_ZERO, Array

_A, _B, _FIRST_MIXED = 0, 1, 2
"""Places in a block."""


@dataclass(frozen=True)
class PickFreeze:
    """The runs of a block, and the indices that they give."""

    factors: dict[str, list[int]]
    """The columns of each factor, by its name."""
    second_order: bool
    stochastic: bool

    @property
    def _mixed(self) -> slice:
        return slice(_FIRST_MIXED, _FIRST_MIXED + len(self.factors))

    @property
    def _mirrored(self) -> slice:
        """Empty without second order."""
        start = self._mixed.stop
        return slice(start, start + len(self.factors) if self.second_order else start)

    @property
    def layout(self) -> Layout:
        mirrored = range(self._mirrored.start, self._mirrored.stop)
        return Layout(self._mirrored.stop, self.stochastic, repeated=_A, second_seed=(_B, *mirrored))

    def taken_from_b(self, dimension: int) -> Array:
        """With shape (width, d): for each run of a block, the columns that have B's values and not A's."""
        from_b = np.zeros((self.layout.width, dimension), dtype=bool)
        from_b[_B] = True
        for run, columns in enumerate(self.factors.values(), start=_FIRST_MIXED):
            from_b[run, columns] = True
        if self.second_order:
            from_b[self._mirrored] = ~from_b[self._mixed]
        return from_b

    def indices(self, values: Array, weights: Array, held_out: HeldOut | None) -> Fields:
        """From one output's (blocks, runs of a block, times) values, and the (blocks,) importance weights."""
        names, layout = list(self.factors), self.layout
        values = values - np.average(values[:, [_A, _B]].mean(axis=1), axis=0, weights=weights)
        # Every term below is a product of two values, so each value carries the root of its block's weight.
        values *= np.sqrt(weights)[:, None, None]
        a, b = values[:, _A, None], values[:, _B, None]
        mixed = values[:, self._mixed]
        variances = (values**2).mean(axis=1).sum(axis=1) + NEAR_ZERO

        found = index_fields("first", names, _first_order(a, b, mixed, variances), held_out)
        halved_squares = ((values - a) ** 2 / 2).sum(axis=2)  # of each run's change from A
        total_terms = halved_squares[:, self._mixed]
        if self.stochastic:
            total_terms = total_terms - halved_squares[:, layout.same_seed_repeat, None]
        found |= index_fields("total", names, ratio(total_terms, variances), held_out)
        if self.stochastic:
            found |= noise_fields(halved_squares[:, layout.fresh_seed_repeat], variances, held_out)
        if self.second_order and len(names) > 1:
            pairs = list(combinations(range(len(names)), 2))
            second = _second_order(mixed - a, values[:, self._mirrored] - b, pairs, variances)
            found |= index_fields("second", [f"{names[i]}, {names[j]}" for i, j in pairs], second, held_out)
        return found


def _first_order(a: Array, b: Array, mixed: Array, variances: Array) -> Estimate:
    """The best mix of the two estimators. ``a`` and ``b`` have shape (blocks, 1, times), and ``mixed`` k for that 1.

    If their influences are u and v, the mix (1 - w) u + w v has the least variance at w = -u.(v - u) / |v - u|^2.
    """
    saltelli = ratio((b * (mixed - a)).sum(axis=2), variances)
    unexplained = ratio(((b - mixed) ** 2 / 2).sum(axis=2), variances)
    jansen = Estimate(1 - unexplained.values, -unexplained.influence)
    difference = jansen.influence - saltelli.influence
    best = -(saltelli.influence * difference).sum(axis=0) / ((difference**2).sum(axis=0) + NEAR_ZERO)
    weight = np.clip(best, 0, 1)
    return Estimate(
        saltelli.values + weight * (jansen.values - saltelli.values), saltelli.influence + weight * difference
    )


def _second_order(from_a: Array, from_b: Array, pairs: Sequence[tuple[int, int]], variances: Array) -> Estimate:
    """The index of each pair of factors, from m - a and n - b, both with shape (blocks, k, times).

    Two runs have as covariance the variance due to the factors that they share. N_i shares i and j with M_j, and i with
    A; B shares j with M_j, and nothing with A. So (n_i - b) (m_j - a) leaves the interaction of i and j alone.
    """
    i, j = np.transpose(pairs)
    products = np.einsum("nit,njt->nij", from_b, from_a)
    return ratio((products[:, i, j] + products[:, j, i]) / 2, variances)
