"""What every copula offers, and the two elliptical ones: the Gaussian and Student's [OpenTURNS-copulas].

The normal score of an input x with the distribution function F is Phi^-1(F(x)). A copula here is a map between the
dependent scores of its inputs and independent standard normal coordinates: the Rosenblatt transform, in which
coordinate k is the normal score of input k under its law given the inputs before it [rvinecopulib-rosenblatt].

The maps work on scores because a probability cannot hold the upper tail: past a score of 8.3 it rounds to 1.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
from scipy import special

from uqflow.inputs.law import TINY
from uqflow.numerics.arrays import Array

_LEAST_EIGENVALUE = 1e-10
"""A correlation matrix with a smaller one counts as singular. It is well above the rounding of an eigenvalue."""
_LARGEST_STUDENT_SCORE = 20
"""With one degree of freedom, this score is a Student value of 1e88. The square of that of 30 would overflow."""

_MIXING_NODES = 24
"""Gauss-Hermite nodes for each of the three variables in ``student_correlation``, whose cost is their cube."""
_MIXING_TAIL = 1e-12
"""The outer nodes are moved in to this probability, where the gamma quantile is still finite and positive."""
_TABULATED_CORRELATIONS = 201
"""So many parameters from 0 to 1 are tabulated, and linear interpolation inverts the table."""

_MOST_PROJECTIONS = 200
"""Each costs an eigendecomposition. Stopping early still gives a valid matrix, only not quite the nearest."""
_PROJECTION_TOLERANCE = 1e-7
"""Two digits finer than the five to which the nearest matrix is ever shown."""


class Copula:
    """The dependence between d of a study's inputs. Arrays have the shape (n, d), in the order of ``columns``."""

    def __init__(self, columns: Sequence[int]) -> None:
        self.columns = list(columns)

    def couple(self, normal: Array) -> Array:
        """Dependent scores from independent coordinates: the inverse Rosenblatt transform."""
        raise NotImplementedError

    def decouple(self, scores: Array) -> Array:
        """Independent coordinates from dependent scores: the Rosenblatt transform."""
        raise NotImplementedError

    def reordered(self, order: Array) -> Copula:
        """The same joint law, conditioned in another order: a permutation of 0 to d - 1.

        This default holds for a copula that treats all its inputs alike.
        """
        other = copy.copy(self)
        other.columns = [self.columns[index] for index in order]
        return other


def pearson_of(spearman: Array) -> Array:
    """The correlation of normal scores that gives this rank correlation: 2 sin(pi rho / 6). 1 stays exactly 1."""
    return np.where(np.abs(spearman) == 1, spearman, 2 * np.sin(np.pi * spearman / 6))


def spearman_of(pearson: Array) -> Array:
    """The rank correlation of normal scores that have this correlation: the inverse of ``pearson_of``."""
    return np.where(np.abs(pearson) == 1, pearson, 6 / np.pi * np.arcsin(pearson / 2))


def is_positive_definite(correlation: Array) -> bool:
    return bool(np.linalg.eigvalsh(correlation)[0] > _LEAST_EIGENVALUE)


class GaussianCopula(Copula):
    """The scores are L z, for independent coordinates z and the Cholesky factor L of their (d, d) correlation."""

    def __init__(self, columns: Sequence[int], correlation: Array) -> None:
        super().__init__(columns)
        self.correlation = correlation
        self.factor = np.linalg.cholesky(correlation)

    def couple(self, normal: Array) -> Array:
        # Not a matrix product: its last bits depend on the number of rows, and a grown design would lose its runs.
        coordinates = np.ascontiguousarray(normal.T)
        scores = np.zeros(coordinates.shape)
        for row, column in zip(*np.nonzero(self.factor), strict=True):
            scores[row] += self.factor[row, column] * coordinates[column]
        return scores.T

    def decouple(self, scores: Array) -> Array:
        return np.linalg.solve(self.factor, scores.T).T

    def reordered(self, order: Array) -> GaussianCopula:
        return GaussianCopula([self.columns[index] for index in order], self.correlation[np.ix_(order, order)])


def _student_quantile(dof: float, scores: Array) -> Array:
    """The Student values that have these normal scores. By symmetry, only the lower tail is ever computed."""
    tail = special.ndtr(-np.minimum(np.abs(scores), _LARGEST_STUDENT_SCORE))
    return -np.sign(scores) * special.stdtrit(dof, tail)


def _student_score(dof: float, values: Array) -> Array:
    """The normal scores of Student values."""
    tail = np.maximum(special.stdtr(dof, -np.abs(values)), TINY)
    return -np.sign(values) * special.ndtri(tail)


class StudentCopula(Copula):
    """The copula of L y, where L is the Cholesky factor of the matrix and y a spherical Student vector.

    The components of y are uncorrelated but not independent. With nu degrees of freedom, given y_1 to y_k,

        y_(k+1) = T sqrt((nu + y_1^2 + ... + y_k^2) / (nu + k)),

    where T is Student with nu + k degrees. The independent coordinates are the normal scores of these T.
    """

    def __init__(self, columns: Sequence[int], correlation: Array, dof: float) -> None:
        super().__init__(columns)
        self.mixing = GaussianCopula(columns, correlation)
        """Multiplies and divides by L."""
        self.dof = dof

    def couple(self, normal: Array) -> Array:
        spherical = np.empty(normal.shape)
        squares = np.full(len(normal), self.dof)  # nu + y_1^2 + ... + y_k^2
        for k in range(normal.shape[1]):
            spherical[:, k] = _student_quantile(self.dof + k, normal[:, k]) * np.sqrt(squares / (self.dof + k))
            squares += spherical[:, k] ** 2
        return _student_score(self.dof, self.mixing.couple(spherical))

    def decouple(self, scores: Array) -> Array:
        spherical = self.mixing.decouple(_student_quantile(self.dof, scores))
        normal = np.empty(scores.shape)
        squares = np.full(len(scores), self.dof)
        for k in range(scores.shape[1]):
            normal[:, k] = _student_score(self.dof + k, spherical[:, k] / np.sqrt(squares / (self.dof + k)))
            squares += spherical[:, k] ** 2
        return normal

    def reordered(self, order: Array) -> StudentCopula:
        mixing = self.mixing.reordered(order)
        return StudentCopula(mixing.columns, mixing.correlation, self.dof)


def student_correlation(spearman: Array, dof: float) -> Array:
    """The Student copula's (d, d) matrix that gives these rank correlations.

    A Student pair is sqrt(W) times a normal pair of correlation r, with W inverse gamma of shape dof / 2. For three
    independent pairs X, X' and X'', Spearman's rho is 6 P((X_1 - X'_1)(X_2 - X''_2) > 0) - 3. Given their W, the two
    differences are normal, and two normals of correlation c have the same sign with probability 1/2 + asin(c) / pi. So

        rho(r) = (6 / pi) E[asin(r W / sqrt((W + W') (W + W'')))].

    This is tabulated by Gauss-Hermite quadrature in the normal scores of the three W, and inverted.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(_MIXING_NODES)
    weights = weights / weights.sum()
    w = 1 / special.gammaincinv(dof / 2, np.clip(special.ndtr(nodes), _MIXING_TAIL, 1 - _MIXING_TAIL))
    share = np.sqrt(w[:, None] / (w[:, None] + w))  # [i, j] is sqrt(W_i / (W_i + W_j))
    factors = (share[:, :, None] * share[:, None, :]).ravel()  # what multiplies r, for each triple of nodes
    triple_weights = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    parameters = np.sin(np.linspace(0, np.pi / 2, _TABULATED_CORRELATIONS))  # denser near 1, where rho is steepest
    expectations = np.arcsin(parameters[:, None] * factors) @ triple_weights
    rho = expectations / expectations[-1]  # in place of 6 / pi, so that rho(1) is exactly 1
    return np.sign(spearman) * np.interp(np.abs(spearman), rho, parameters)


def nearest_correlation(matrix: Array, floor: float) -> Array:
    """The correlation matrix nearest to a symmetric (d, d) one, among those with no eigenvalue under ``floor``.

    Higham's method, as given in [R-nearPD]: project in turn on the matrices with such eigenvalues and on those with a
    unit diagonal. Dykstra's correction takes back the previous projection on the first set, without which the limit
    would lie in both sets but not be the nearest.
    """
    unit_diagonal = matrix.copy()
    correction = np.zeros_like(matrix)
    for _ in range(_MOST_PROJECTIONS):
        corrected = unit_diagonal - correction
        values, vectors = np.linalg.eigh(corrected)
        definite = (vectors * np.maximum(values, floor)) @ vectors.T
        correction = definite - corrected
        unit_diagonal = definite.copy()
        np.fill_diagonal(unit_diagonal, 1)
        if np.abs(unit_diagonal - definite).max() < _PROJECTION_TOLERANCE:
            break
    scale = np.sqrt(np.diag(definite))  # rescaling gives a unit diagonal and keeps the matrix definite
    return definite / np.outer(scale, scale)
