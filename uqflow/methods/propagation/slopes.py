"""A plane through runs around the inputs' means, the variance that it gives, and how far that can be trusted.

Each of the d inputs is moved up and down from the centre, and its slope is the central difference

    g_i = (y_i+ - y_i-) / (x_i+ - x_i-).

Its effect is the change for one standard deviation, e_i = g_i s_i. With R the inputs' Pearson correlations, the
variance is e' R e [Gaudier2014, "Composition de la variance"], and input i's part of it is e_i (R e)_i.

The treatment of rounding and of a stochastic solver's noise is uqflow's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from uqflow.inputs.copulas import Copula, GaussianCopula
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.inputs.polynomials import hermite
from uqflow.numerics.arrays import Array
from uqflow.numerics.digits import rounding
from uqflow.numerics.halton import halton

MOST_BLUR = 0.005
"""The share of the standard deviation by which rounding may move it, so that its first two digits stand."""
MOST_CURVATURE = 0.1
"""The share of the variance that the squared terms may add. It is 5% of the standard deviation."""
_CURVATURE_EVIDENCE = 4
"""The standard errors of noise that are taken off a second difference. It is high since every input is tested."""
_SHARE_OF_ROOM = 0.9
"""A step goes at most this far toward the end of a law's range, where a solver may fail."""
_SYMMETRY = 1e-12
"""A law whose mean and median are closer than this, in standard deviations, is symmetric."""

_HERMITE_DEGREE = 40
"""Where Mehler's series is cut. Its terms fall at least as fast as the powers of the correlation."""
_FARTHEST_SCORE = 10
_SCORES = 4001
"""The coefficients are integrated from -10 to 10, where the normal density is 1e-22, in steps of 0.005."""
_CORRELATION_SAMPLE = 50_000
"""For other copulas. Even random points this many would fix a correlation of normal inputs to 0.005."""


class CorrelationBlock(NamedTuple):
    """The Pearson correlations of k inputs that share a copula."""

    columns: list[int]
    matrix: Array
    """With shape (k, k)."""


def correlation_blocks(inputs: Inputs) -> list[CorrelationBlock]:
    """The correlations of the dependent inputs' own values. A study states those of their ranks, which differ."""
    blocks = []
    for copula in inputs.copulas:
        laws = [inputs.laws[column] for column in copula.columns]
        if isinstance(copula, GaussianCopula):
            matrix = _mehler_correlations(laws, copula.correlation)
        else:
            matrix = _sampled_correlations(laws, copula)
        matrix = np.nan_to_num(matrix)  # an input that does not vary has no correlation
        np.fill_diagonal(matrix, 1)
        blocks.append(CorrelationBlock(copula.columns, matrix))
    return blocks


def _mehler_correlations(laws: list[Law], of_scores: Array) -> Array:
    """The correlations of inputs whose normal scores have the correlations r, by Mehler's formula.

    Write each standardised input as sum_k a_k H_k(z), in the orthonormal Hermite polynomials of its score z. Inputs i
    and j then have the correlation sum over k >= 1 of a_ik a_jk r_ij^k.
    """
    z = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, _SCORES)
    polynomials = hermite(_HERMITE_DEGREE).values(z, _HERMITE_DEGREE)[1:]
    projector = polynomials * np.exp(-(z**2) / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)
    coefficients = np.zeros((_HERMITE_DEGREE, len(laws)))
    for index, law in enumerate(laws):
        if law.std:
            coefficients[:, index] = projector @ (law.from_normal(z) - law.mean) / law.std
    correlations = np.zeros(of_scores.shape)
    for degree, of_degree in enumerate(coefficients, start=1):
        correlations += np.outer(of_degree, of_degree) * of_scores**degree
    return correlations


def _sampled_correlations(laws: list[Law], copula: Copula) -> Array:
    scores = copula.couple(ndtri(halton(_CORRELATION_SAMPLE, len(laws), np.random.default_rng(0))))
    return np.corrcoef([law.from_normal(column) for law, column in zip(laws, scores.T, strict=True)])


def _centre(law: Law) -> float:
    """The value, at or near the mean, from which an input is moved."""
    if law.integer:
        return round(law.mean)
    is_symmetric = abs(law.mean - law.median) < _SYMMETRY * law.std
    return law.median if is_symmetric else law.mean  # a mean may come from a quadrature, but a median is exact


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
        laws = inputs.laws
        means = np.array([law.mean for law in laws])
        stds = np.array([law.std for law in laws])
        lows = np.array([law.low for law in laws])
        highs = np.array([law.high for law in laws])
        centre = np.array([_centre(law) for law in laws], dtype=float)
        room = _SHARE_OF_ROOM * np.minimum(centre - lows, highs - centre)
        whole_reach = np.maximum(1, np.round(step * stds))
        reach = np.where([law.integer for law in laws], whole_reach, np.minimum(step * stds, room))
        return cls(means, stds, centre, np.minimum(centre + reach, highs), np.maximum(centre - reach, lows))

    @property
    def points(self) -> Array:
        """With shape (1 + 2 d, d): the centre, those above, those below."""
        is_moved = np.eye(len(self.centre), dtype=bool)
        above = np.where(is_moved, self.above, self.centre)
        below = np.where(is_moved, self.below, self.centre)
        return np.vstack([self.centre, above, below])

    @property
    def widths(self) -> Array:
        """From below to above. It is infinite for an input that cannot move, whose slope is then 0."""
        return np.where(self.above > self.below, self.above - self.below, np.inf)


class Plane:
    """One output to first order, at m times; a scalar has m = 1.

    ``gradient`` and ``parts`` have shape (d, m). ``mean``, ``variance`` and ``noise``, which is the part of the
    variance that a stochastic solver adds, have shape (m,).
    """

    def __init__(self, stencil: Stencil, blocks: list[CorrelationBlock], values: Array, times: Array | None) -> None:
        """``values`` has shape (replicates, 1 + 2 d, m). The runs of one replicate share their seed."""
        self.stencil = stencil
        self.blocks = blocks
        self.values = values
        self.times = times
        self.replicates = len(values)

        dimension = len(stencil.centre)
        at_centre = values[:, :1]
        up = values[:, 1 : 1 + dimension] - at_centre
        down = values[:, 1 + dimension :] - at_centre
        self._second_differences = up + down
        self._stds_per_width = stencil.stds / stencil.widths
        self.gradient = (up - down).mean(axis=0) / stencil.widths[:, None]
        self.parts = self._parts((up - down) * self._stds_per_width[:, None])
        if self.replicates > 1:
            self.noise = values.var(axis=0, ddof=1).mean(axis=0)
        else:
            self.noise = np.zeros(values.shape[2])
        self.variance = np.maximum(self.parts.sum(axis=0), 0) + self.noise
        # An integer input's centre is not its mean, so the plane is followed from the one to the other.
        self.mean = values[:, 0].mean(axis=0) + (stencil.means - stencil.centre) @ self.gradient

        # Rounding and curvature are judged at the time at which the output varies most.
        self._widest = int(self.variance.argmax())
        self._last_digit = rounding(values[0, :, self._widest])

    def _parts(self, effects: Array) -> Array:
        """Each input's part of the variance, e_i (R e)_i, from the (replicates, d, m) effects."""
        mean_effects = effects.mean(axis=0)
        correlated = mean_effects.copy()
        for columns, matrix in self.blocks:
            correlated[columns] = matrix @ mean_effects[columns]
        parts = mean_effects * correlated
        if self.replicates > 1:  # the square of a noisy mean is too large by that mean's variance
            parts -= effects.var(axis=0, ddof=1) / self.replicates
        return parts

    def at(self, points: Array) -> Array:
        """The plane's (n, m) values at (n, d) points."""
        return self.mean + (points - self.stencil.means) @ self.gradient

    @property
    def scatter(self) -> float:
        """The variance, summed over the times, by which a run departs from even a perfect plane.

        Rounding to a last digit of unit u leaves a uniform error, of variance u^2 / 12.
        """
        return float(self.noise.sum() + self._last_digit**2 / 12)

    @property
    def is_blurred(self) -> bool:
        """Whether the solver prints too few digits for this step. A difference may be off by one in the last digit."""
        worst_effect_error = self._last_digit * self._stds_per_width.max()
        return bool(worst_effect_error > MOST_BLUR * np.sqrt(self.variance[self._widest]))

    @property
    def is_curved(self) -> bool:
        """Whether the squared terms, less what rounding and noise can explain, would add much to the variance.

        For a step h, the second difference y+ - 2 y0 + y- is y'' h^2. Along a normal input of deviation s, the term
        y'' (x - mean)^2 / 2 has the variance (y'' s^2)^2 / 2.
        """
        stencil = self.stencil
        differences = self._second_differences[:, :, self._widest]
        by_rounding = 2 * self._last_digit  # half a digit on each of its four terms
        by_noise = _CURVATURE_EVIDENCE * differences.std(axis=0) / np.sqrt(self.replicates)
        proven = np.maximum(np.abs(differences.mean(axis=0)) - (by_rounding + by_noise), 0)
        # Where a range's end has cut one step short, the second difference holds some of the slope, and is left out.
        is_even = np.isclose(stencil.above - stencil.centre, stencil.centre - stencil.below)
        curvatures = np.where(is_even, proven, 0) * 4 * self._stds_per_width**2  # y'' s^2, since a width is 2 h
        return bool((curvatures**2).sum() / 2 > MOST_CURVATURE * self.variance[self._widest])

    def noise_error(self) -> float:
        """The relative standard error that noise leaves on the standard deviation, which is half the variance's.

        It is the jackknife's: leave out each of the r replicates in turn, and take sqrt(r - 1) times the deviation of
        the variances that the others give.
        """
        if self.replicates < 3 or not self.variance.any():  # two must be left, to tell the noise
            return 0.0
        variances = [
            Plane(self.stencil, self.blocks, np.delete(self.values, index, axis=0), None).variance.sum()
            for index in range(self.replicates)
        ]
        return float(np.std(variances) * np.sqrt(self.replicates - 1) / (2 * self.variance.sum()))
