"""A plane through runs around the inputs' means, the variance that it gives, and how far that can be trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.inputs.copulas import GaussianCopula
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.inputs.polynomials import hermite
from uqflow.numerics.arrays import Array
from uqflow.numerics.digits import rounding
from uqflow.numerics.halton import halton

MOST_BLUR = 0.005
"""The share of the standard deviation by which rounding may move it."""
MOST_CURVATURE = 0.1
"""The share of the variance that the squared terms may add."""


def correlation_blocks(inputs: Inputs) -> list[tuple[list[int], Array]]:
    """The Pearson correlations of the dependent inputs, which their rank correlations only approach."""
    blocks = []
    for copula in inputs.copulas:
        laws = [inputs.laws[column] for column in copula.columns]
        if isinstance(copula, GaussianCopula):  # Mehler's formula, on each input's Hermite coefficients
            z = np.linspace(-10, 10, 4001)
            basis = hermite(40).values(z, 40)[1:] * np.exp(-(z**2) / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)
            terms = np.array([basis @ (law.from_normal(z) - law.mean) / (law.std or 1) for law in laws]).T
            block = sum(np.outer(term, term) * copula.correlation**k for k, term in enumerate(terms, 1))
        else:
            from scipy.special import ndtri

            scores = copula.couple(ndtri(halton(50_000, len(laws), np.random.default_rng(0))))
            block = np.corrcoef([law.from_normal(column) for law, column in zip(laws, scores.T, strict=True)])
        blocks.append((copula.columns, np.where(np.eye(len(laws)), 1, np.nan_to_num(block))))
    return blocks


def _centre(law: Law) -> float:
    if law.integer:
        return round(law.mean)
    is_symmetric = abs(law.mean - law.median) < 1e-12 * law.std  # its median then has no error of quadrature
    return law.median if is_symmetric else law.mean


@dataclass(frozen=True)
class Stencil:
    """The centre, and a point above and below it along each input. Every field has shape (d,)."""

    means: Array
    stds: Array
    centre: Array
    above: Array
    below: Array

    @classmethod
    def around_means(cls, inputs: Inputs, step: float) -> Stencil:
        """``step`` is in standard deviations. It shrinks to stay within a law's range, and is whole for an integer."""
        means, stds, low, high, whole = (
            np.array([getattr(law, key) for law in inputs.laws]) for key in ("mean", "std", "low", "high", "integer")
        )
        centre = np.array([_centre(law) for law in inputs.laws], dtype=float)
        room = 0.9 * np.minimum(centre - low, high - centre)
        reach = np.where(whole, np.maximum(1, np.round(step * stds)), np.minimum(step * stds, room))
        return cls(means, stds, centre, np.minimum(centre + reach, high), np.maximum(centre - reach, low))

    @property
    def points(self) -> Array:
        """With shape (1 + 2 d, d): the centre, those above, those below."""
        moved = np.eye(len(self.centre), dtype=bool)
        return np.vstack(
            [self.centre, np.where(moved, self.above, self.centre), np.where(moved, self.below, self.centre)]
        )

    @property
    def widths(self) -> Array:
        """Infinite for an input that cannot move, whose slope is then 0."""
        return np.where(self.above > self.below, self.above - self.below, np.inf)


class Plane:
    """One output to first order. Its arrays end in an axis of m times; a scalar has one."""

    def __init__(
        self, stencil: Stencil, blocks: list[tuple[list[int], Array]], values: Array, times: Array | None
    ) -> None:
        """``values`` has shape (replicates, 1 + 2 d, m). The runs of one replicate share their seed."""
        self.stencil, self.blocks, self.values, self.times = stencil, blocks, values, times
        self.replicates, dimension = len(values), len(stencil.centre)
        self._up = values[:, 1 : 1 + dimension] - values[:, :1]
        self._down = values[:, 1 + dimension :] - values[:, :1]
        self._per_std = (stencil.stds / stencil.widths)[:, None]
        self.gradient = (self._up - self._down).mean(axis=0) / stencil.widths[:, None]
        self.noise = values.var(axis=0, ddof=1).mean(axis=0) if self.replicates > 1 else np.zeros(values.shape[2])
        self.parts = self._parts((self._up - self._down) * self._per_std)
        self.variance = np.maximum(self.parts.sum(axis=0), 0) + self.noise
        self.mean = values[:, 0].mean(axis=0) + (stencil.means - stencil.centre) @ self.gradient
        self._widest = int(self.variance.argmax())
        self._rounding = rounding(values[0, :, self._widest])

    def _parts(self, effects: Array) -> Array:
        """Each input's part of the variance, e_i (R e)_i, from the (replicates, d, m) effects of one deviation.

        The variance that noise leaves in a mean effect is taken off its square.
        """
        mean = effects.mean(axis=0)
        tied = mean.copy()
        for columns, correlation in self.blocks:
            tied[columns] = correlation @ mean[columns]
        if len(effects) == 1:
            return mean * tied
        return mean * tied - effects.var(axis=0, ddof=1) / len(effects)

    def at(self, points: Array) -> Array:
        return self.mean + (points - self.stencil.means) @ self.gradient

    @property
    def scatter(self) -> float:
        """The variance, summed over the times, by which a run departs from even a perfect plane."""
        return float(self.noise.sum() + self._rounding**2 / 12)

    @property
    def is_blurred(self) -> bool:
        return bool(self._rounding * self._per_std.max() > MOST_BLUR * np.sqrt(self.variance[self._widest]))

    @property
    def is_curved(self) -> bool:
        """Whether the second differences, less what rounding and noise can explain, would add much to the variance."""
        stencil, bends = self.stencil, (self._up + self._down)[:, :, self._widest]
        allowance = 2 * self._rounding + 4 * bends.std(axis=0) / np.sqrt(self.replicates)
        is_even = np.isclose(stencil.above - stencil.centre, stencil.centre - stencil.below)
        curvature = is_even * np.maximum(np.abs(bends.mean(axis=0)) - allowance, 0) * 4 * self._per_std[:, 0] ** 2
        return bool((curvature**2).sum() / 2 > MOST_CURVATURE * self.variance[self._widest])

    def noise_error(self) -> float:
        """The relative standard error of the standard deviation, by the jackknife over the replicates."""
        if self.replicates < 3 or not self.variance.any():
            return 0.0
        without_each = (np.delete(self.values, index, axis=0) for index in range(self.replicates))
        variances = [Plane(self.stencil, self.blocks, values, None).variance.sum() for values in without_each]
        return float(np.std(variances) * np.sqrt(self.replicates - 1) / (2 * self.variance.sum()))
