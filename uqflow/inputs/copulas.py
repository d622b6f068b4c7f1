"""Elliptical copulas, as maps between independent normal coordinates and the normal scores of the marginals.

The maps work on scores and not on probabilities, as OpenTURNS' do, so that the upper tail keeps its digits.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
from scipy import special

from uqflow.numerics.arrays import Array


class Copula:
    def __init__(self, columns: Sequence[int]) -> None:
        self.columns = list(columns)

    def couple(self, normal: Array) -> Array:
        """Dependent scores from independent coordinates: the inverse Rosenblatt transform."""
        raise NotImplementedError

    def decouple(self, scores: Array) -> Array:
        raise NotImplementedError

    def reordered(self, order: Array) -> Copula:
        """The same law, conditioned in another order of its columns. Unless overridden, they are exchangeable."""
        other = copy.copy(self)
        other.columns = [self.columns[index] for index in order]
        return other


def pearson_of(spearman: Array) -> Array:
    """The correlation of normal scores that gives this rank correlation."""
    return np.where(np.abs(spearman) == 1, spearman, 2 * np.sin(np.pi * spearman / 6))


def spearman_of(pearson: Array) -> Array:
    return np.where(np.abs(pearson) == 1, pearson, 6 / np.pi * np.arcsin(pearson / 2))


class GaussianCopula(Copula):
    def __init__(self, columns: Sequence[int], correlation: Array) -> None:
        super().__init__(columns)
        self.correlation = correlation
        self.factor = np.linalg.cholesky(correlation)

    def couple(self, normal: Array) -> Array:
        # Not a matrix product: its last bits depend on the number of rows, and a grown design would lose its runs.
        source, scores = np.ascontiguousarray(normal.T), np.zeros(normal.shape[::-1])
        for row, column in zip(*np.nonzero(self.factor), strict=True):
            scores[row] += self.factor[row, column] * source[column]
        return scores.T

    def decouple(self, scores: Array) -> Array:
        return np.linalg.solve(self.factor, scores.T).T

    def reordered(self, order: Array) -> GaussianCopula:
        return GaussianCopula([self.columns[index] for index in order], self.correlation[np.ix_(order, order)])


def _student_quantile(dof: float, normal: Array) -> Array:
    return -np.sign(normal) * special.stdtrit(dof, special.ndtr(-np.minimum(np.abs(normal), 20)))


def _student_score(dof: float, values: Array) -> Array:
    return -np.sign(values) * special.ndtri(np.maximum(special.stdtr(dof, -np.abs(values)), 1e-300))


class StudentCopula(Copula):
    def __init__(self, columns: Sequence[int], correlation: Array, dof: float) -> None:
        super().__init__(columns)
        self.mixing, self.dof = GaussianCopula(columns, correlation), dof

    def couple(self, normal: Array) -> Array:
        spherical, squares = np.empty(normal.shape), np.full(len(normal), self.dof)
        for k in range(normal.shape[1]):
            spherical[:, k] = _student_quantile(self.dof + k, normal[:, k]) * np.sqrt(squares / (self.dof + k))
            squares += spherical[:, k] ** 2
        return _student_score(self.dof, self.mixing.couple(spherical))

    def decouple(self, scores: Array) -> Array:
        spherical = self.mixing.decouple(_student_quantile(self.dof, scores))
        normal, squares = np.empty(scores.shape), np.full(len(scores), self.dof)
        for k in range(scores.shape[1]):
            normal[:, k] = _student_score(self.dof + k, spherical[:, k] / np.sqrt(squares / (self.dof + k)))
            squares += spherical[:, k] ** 2
        return normal

    def reordered(self, order: Array) -> StudentCopula:
        mixing = self.mixing.reordered(order)
        return StudentCopula(mixing.columns, mixing.correlation, self.dof)


def student_correlation(spearman: Array, dof: float) -> Array:
    """The Student copula's parameter for these rank correlations.

    Its rank correlation is (6 / pi) E[asin(r W / sqrt((W + W')(W + W'')))], for independent inverse gamma W.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    mixing = 1 / special.gammaincinv(dof / 2, np.clip(special.ndtr(nodes), 1e-12, 1 - 1e-12))
    share = np.sqrt(mixing[:, None] / (mixing[:, None] + mixing))
    factors = (share[:, :, None] * share[:, None, :]).ravel()
    mass = np.einsum("i,j,k->ijk", *[weights / weights.sum()] * 3).ravel()
    grid = np.sin(np.linspace(0, np.pi / 2, 201))
    ranks = np.arcsin(grid[:, None] * factors) @ mass
    return np.sign(spearman) * np.interp(np.abs(spearman), ranks / ranks[-1], grid)


def nearest_correlation(matrix: Array, floor: float) -> Array:
    """The closest correlation matrix with no eigenvalue under ``floor`` (Higham's alternating projections)."""
    nearest, correction = matrix.copy(), np.zeros_like(matrix)
    for _ in range(200):
        start = nearest - correction
        values, vectors = np.linalg.eigh(start)
        definite = (vectors * np.maximum(values, floor)) @ vectors.T
        correction, nearest = definite - start, definite.copy()
        np.fill_diagonal(nearest, 1)
        if np.abs(nearest - definite).max() < 1e-7:
            break
    scale = np.sqrt(np.diag(definite))
    return definite / np.outer(scale, scale)
