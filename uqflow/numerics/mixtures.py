"""Gaussian proposals for importance sampling in standard normal space, and mixtures of them.

A covariance is kept as I + sum (v_i - 1) u_i u_i', with k orthonormal directions u_i, as in [ElMasri2022]. A draw or a
density then costs O(d k), not O(d^2). Densities are taken relative to the standard normal density phi, and in
logarithms, so that they neither overflow nor vanish in hundreds of dimensions. Points are (n, d) throughout.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.special import logsumexp

from uqflow.numerics.arrays import Array, Rng

_NOT_ZERO = 1e-300
"""Added to weights, so that a set of points that have none still has a centre, and can still be drawn from."""
_K_MEANS_STEPS, _EM_STEPS = 14, 6
"""Neither needs to converge: a proposal that fits roughly costs only a little precision."""
_LEAST_SHARE = 1e-4
"""A part with less of the weight is dropped, since it would hardly ever be drawn from."""
_PRIOR_VARIANCE, _LEAST_VARIANCE = 0.5, 1e-4
"""A part with few points leans on the first, which is about the narrowest proposal whose weights phi / q have a finite
variance. The second keeps a part on one repeated point from becoming singular."""


@dataclass(frozen=True)
class Gaussian:
    mean: Array
    """(d,)"""
    variances: Array
    """(k,). The variance is 1 across the directions."""
    directions: Array | None = None
    """(k, d): orthonormal rows, one for each variance. None stands for the d axes."""

    @classmethod
    def at(cls, mean: Array) -> Gaussian:
        """The standard normal law, shifted."""
        return cls(mean, np.empty(0), np.empty((0, len(mean))))

    @classmethod
    def full(cls, mean: Array, covariance: Array, floor: float) -> Gaussian:
        """From a whole covariance matrix, whose eigenvalues are raised to ``floor``."""
        variances, vectors = np.linalg.eigh(covariance)
        return cls(mean, np.maximum(variances, floor), vectors.T)

    def widened(self, factor: float = 1.0, floor: float = 0.0) -> Gaussian:
        """With its k variances multiplied, and then raised to ``floor``."""
        return replace(self, variances=np.maximum(self.variances * factor, floor))

    def sample(self, size: int, rng: Rng) -> Array:
        points = rng.standard_normal((size, len(self.mean)))
        if self.directions is None:
            points *= np.sqrt(self.variances)
        else:
            points += (points @ self.directions.T * (np.sqrt(self.variances) - 1)) @ self.directions
        points += self.mean
        return points

    def log_excess(self, points: Array) -> Array:
        """The logarithm of its density over phi, (n,).

        With a_i = u_i . (x - mean), that is x . mean - |mean|^2 / 2 + sum (a_i^2 (1 - 1 / v_i) - log v_i) / 2.
        """
        if self.directions is None:
            along = points - self.mean
        else:
            along = points @ self.directions.T - self.directions @ self.mean
        of_variances = along**2 @ (1 - 1 / self.variances) - np.log(self.variances).sum()
        return points @ self.mean + (of_variances - self.mean @ self.mean) / 2


@dataclass(frozen=True)
class Mixture:
    parts: Sequence[Gaussian]
    shares: Sequence[float] | Array
    """They need not sum to 1."""

    @classmethod
    def single(cls, part: Gaussian) -> Mixture:
        return cls([part], [1.0])

    @classmethod
    def standard(cls, dimension: int) -> Mixture:
        """phi itself."""
        return cls.single(Gaussian.at(np.zeros(dimension)))

    @classmethod
    def of(cls, *weighted: tuple[float, Mixture]) -> Mixture:
        """A mixture of mixtures, each given with its share. Their own shares must sum to 1."""
        parts = [part for _, mixture in weighted for part in mixture.parts]
        return cls(parts, [weight * share for weight, mixture in weighted for share in mixture.shares])

    def widened(self, factor: float = 1.0, floor: float = 0.0) -> Mixture:
        return Mixture([part.widened(factor, floor) for part in self.parts], self.shares)

    def sample(self, size: int, rng: Rng) -> Array:
        """Independent draws, but grouped by part: shuffle them before taking only some."""
        counts = rng.multinomial(size, np.divide(self.shares, np.sum(self.shares)))
        return np.vstack([part.sample(count, rng) for part, count in zip(self.parts, counts, strict=True)])

    def log_parts(self, points: Array) -> Array:
        """The logarithm of each part's share times its density, over phi: (parts, n)."""
        log_shares = np.log(np.divide(self.shares, np.sum(self.shares)))
        return np.array([part.log_excess(points) for part in self.parts]) + log_shares[:, None]

    def log_ratio(self, points: Array) -> Array:
        """The logarithm of phi over this density, (n,): that of a draw's importance weight."""
        return -logsumexp(self.log_parts(points), axis=0)


def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean (d,) and covariance (d, d), with no correction for the sample's size."""
    mean = weights @ points / weights.sum()
    scaled = (points - mean) * np.sqrt(weights / weights.sum())[:, None]
    return mean, scaled.T @ scaled


def _spread_centres(points: Array, weights: Array, count: int, rng: Rng) -> Array:
    """Up to ``count`` different points, from which k-means starts.

    Each is drawn in proportion to its weight times the fourth power of its distance from those before. k-means++ takes
    the square; the higher power makes it likelier that a light but distant region gets a centre.
    """
    centres = points[[rng.choice(len(points), p=weights / weights.sum())]]
    for _ in range(count - 1):
        squared_distances = ((points[:, None] - centres) ** 2).sum(axis=2).min(axis=1)
        chances = weights * squared_distances**2 + _NOT_ZERO
        centres = np.vstack([centres, points[rng.choice(len(points), p=chances / chances.sum())]])
    _, first_rows = np.unique(centres, axis=0, return_index=True)  # they repeat if there are too few different points
    return centres[np.sort(first_rows)]


@cache
def _thread_pools() -> Any:
    """Those that are loaded at the first call, which must come after scikit-learn's import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def clusters(points: Array, weights: Array, count: int, rng: Rng) -> Array:
    """Each point's cluster (n,), of up to ``count``, by weighted k-means."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    centres = _spread_centres(points, weights, count, rng)
    k_means = KMeans(len(centres), init=centres, n_init=1, max_iter=_K_MEANS_STEPS, tol=0)
    # On one thread, the sums come in one order on every machine.
    with _thread_pools().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # it found fewer clusters, which is no harm
        return k_means.fit_predict(points, sample_weight=weights + _NOT_ZERO)


def fit_mixture(points: Array, weights: Array, count: int, rng: Rng) -> Mixture:
    """Up to ``count`` Gaussians, by expectation-maximisation from k-means. scikit-learn's mixtures take no weights.

    A part that holds m effective points gets the covariance (m C + d P) / (m + d), where C is that of its points, and P
    is a multiple of the identity. So a thin part is not singular.
    """
    labels, dimension = clusters(points, weights, count, rng), points.shape[1]
    members = (labels == np.unique(labels)[:, None]) * weights  # (parts, n): each point's weight in each part
    for _ in range(_EM_STEPS):
        members = members[members.sum(axis=1) > _LEAST_SHARE * weights.sum()]
        parts = []
        for own in members:
            mean, covariance = weighted_moments(points, own)
            trust = 1 / (1 + dimension * (own**2).sum() / own.sum() ** 2)  # m / (m + d)
            covariance = trust * covariance + (1 - trust) * _PRIOR_VARIANCE * np.eye(dimension)
            parts.append(Gaussian.full(mean, covariance, _LEAST_VARIANCE))
        mixture = Mixture(parts, members.sum(axis=1) / members.sum())
        logs = mixture.log_parts(points)
        members = np.exp(logs - logsumexp(logs, axis=0)) * weights
    return mixture
