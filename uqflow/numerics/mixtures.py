"""Gaussian proposals with covariance I + sum (v - 1) d d', which cost O(d k) a point, and mixtures of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from uqflow.numerics.arrays import Array, Rng


@dataclass(frozen=True)
class Gaussian:
    mean: Array
    variances: Array
    directions: Array | None = None
    """Orthonormal rows, one for each variance; None for the axes."""

    @classmethod
    def at(cls, mean: Array) -> Gaussian:
        return cls(mean, np.empty(0), np.empty((0, len(mean))))

    @classmethod
    def full(cls, mean: Array, covariance: Array, floor: float = 1e-6) -> Gaussian:
        variances, vectors = np.linalg.eigh(covariance)
        return cls(mean, np.maximum(variances, floor), vectors.T)

    def widened(self, factor: float = 1.0, floor: float = 0.0) -> Gaussian:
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
        """The logarithm of its density over the standard normal's."""
        along = (
            points - self.mean if self.directions is None else points @ self.directions.T - self.directions @ self.mean
        )
        shape = along**2 @ (1 - 1 / self.variances) - np.log(self.variances).sum()
        return points @ self.mean + (shape - self.mean @ self.mean) / 2


@dataclass(frozen=True)
class Mixture:
    parts: Sequence[Gaussian]
    shares: Sequence[float] | Array

    @classmethod
    def standard(cls, dimension: int) -> Mixture:
        return cls([Gaussian.at(np.zeros(dimension))], [1.0])

    @classmethod
    def of(cls, *weighted: tuple[float, Mixture]) -> Mixture:
        parts = [part for _, mixture in weighted for part in mixture.parts]
        return cls(parts, [weight * share for weight, mixture in weighted for share in mixture.shares])

    def widened(self, factor: float = 1.0, floor: float = 0.0) -> Mixture:
        return Mixture([part.widened(factor, floor) for part in self.parts], self.shares)

    def sample(self, size: int, rng: Rng) -> Array:
        counts = rng.multinomial(size, np.divide(self.shares, np.sum(self.shares)))
        return np.vstack([part.sample(count, rng) for part, count in zip(self.parts, counts, strict=True)])

    def log_parts(self, points: Array) -> Array:
        logs = np.log(np.divide(self.shares, np.sum(self.shares)))
        return np.array([part.log_excess(points) for part in self.parts]) + logs[:, None]

    def log_ratio(self, points: Array) -> Array:
        """The logarithm of the standard normal density over this one."""
        return -logsumexp(self.log_parts(points), axis=0)


def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    mean = weights @ points / weights.sum()
    scaled = (points - mean) * np.sqrt(weights / weights.sum())[:, None]
    return mean, scaled.T @ scaled


def clusters(points: Array, weights: Array, count: int, rng: Rng) -> Array:
    """Each point's cluster, by weighted k-means from well-spread starts."""
    centres = points[[rng.choice(len(points), p=weights / weights.sum())]]
    for _ in range(count - 1):
        gaps = weights * (((points[:, None] - centres) ** 2).sum(axis=2).min(axis=1) ** 2) + 1e-300
        centres = np.vstack([centres, points[rng.choice(len(points), p=gaps / gaps.sum())]])
    for _ in range(15):
        labels = ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        members = (labels == np.unique(labels)[:, None]) * (weights + 1e-300)
        centres = members @ points / members.sum(axis=1, keepdims=True)
    return labels


def fit_mixture(points: Array, weights: Array, count: int, rng: Rng) -> Mixture:
    """Weighted expectation-maximisation, which scikit-learn's mixtures lack. A thin part leans on the identity."""
    labels, dimension = clusters(points, weights, count, rng), points.shape[1]
    members = (labels == np.unique(labels)[:, None]) * weights
    for _ in range(6):
        parts, members = [], members[members.sum(axis=1) > 1e-4 * weights.sum()]
        for own in members:
            mean, covariance = weighted_moments(points, own)
            trust = 1 / (1 + dimension * (own**2).sum() / own.sum() ** 2)
            parts.append(Gaussian.full(mean, trust * covariance + (1 - trust) * 0.5 * np.eye(dimension), 1e-4))
        mixture = Mixture(parts, members.sum(axis=1) / members.sum())
        logs = mixture.log_parts(points)
        members = np.exp(logs - logsumexp(logs, axis=0)) * weights
    return mixture
