"""Universal kriging with given parameters: mean, variance, leave-one-out, simulation and updating.

The n values are y = F beta + z + e: a polynomial trend with p unknown coefficients, a centred Gaussian process of
variance sigma^2, and independent noise. Their covariance is sigma^2 K, with

    K = R + nugget diag(1 / repeats)                                        (n, n)

where R holds the correlations between the points, and F the (n, p) values of the trend's terms. Everything is computed
from two factorisations [libKriging-math, "Trend estimation"]:

    K = L L'                Cholesky; to multiply by L^-1 is to "whiten"
    L^-1 F = Q T            thin QR: Q is (n, p) with orthonormal columns, and T is (p, p) and triangular

    (1) beta = (F' K^-1 F)^-1 F' K^-1 y = T^-1 Q' L^-1 y                    generalised least squares
    (2) P = K^-1 - K^-1 F (F' K^-1 F)^-1 F' K^-1 = L^-T (I - Q Q') L^-1     the precision, with the trend unknown
    (3) w = K^-1 (y - F beta) = P y                                         the weights

At m new points, with trend terms F* (m, p), correlations R* (m, n) with the runs, and R** (m, m) among themselves
[libKriging-math, "Prediction and simulation"]:

    (4) mean = F* beta + R* w
    (5) covariance = sigma^2 (R** - A' A + B' B),   A = L^-1 R*',   B = T^-T F*' - Q' A

A' A is what the runs explain, and B' B what not knowing the trend adds. Neither (4) nor (5) includes the noise.

P is the top left block of the inverse of the kriging system [[K, F], [F', 0]]. Taking run i out of that system gives
Dubrule's formulas for its prediction by the others, with the trend estimated anew and the noise included:

    (6) y_i - mean_i = w_i / P_ii,   variance_i = sigma^2 / P_ii
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from uqflow.methods.metamodels.kriging.correlations import correlation
from uqflow.methods.metamodels.predictor import ScalarPredictor, Scaling, in_chunks
from uqflow.numerics.arrays import Array, Rng, squared_distances

LEAST_NUGGET = 1e-13
"""The nugget of a fit that interpolates: a few hundred times the rounding error of a correlation, so that K can be
factorised."""
_NUGGET_GROWTH = 10
"""The factor by which the nugget is raised each time that K cannot be factorised."""
_LEAST_VARIANCE_SHARE = 1e-16
"""Of sigma^2. At a run the terms of (5) cancel, and rounding may leave a negative variance."""


def trend_terms(features: Array, degree: int) -> Array:
    """F for (n, f) features: a column of ones, then the features from degree 1, and their products from degree 2."""
    columns = [np.ones((len(features), 1))]
    if degree >= 1:
        columns.append(features)
    if degree >= 2:
        first, second = np.triu_indices(features.shape[1])
        columns.append(features[:, first] * features[:, second])
    return np.hstack(columns)


def factorise(correlations: Array, nugget: float, repeats: Array) -> tuple[Array, float]:
    """L from R, whose diagonal is overwritten; and the nugget, which is raised until K is positive definite."""
    while True:
        np.fill_diagonal(correlations, 1 + nugget / repeats)
        # The matrix is symmetric, and its transpose is in the order that LAPACK wants.
        factor, failed = linalg.lapack.dpotrf(correlations.T, lower=True, clean=True)
        if not failed:
            return factor, nugget
        if nugget > 1:
            raise linalg.LinAlgError("the correlations are not finite")
        nugget *= _NUGGET_GROWTH


def whiten(factor: Array, columns: Array) -> Array:
    """L^-1 times a vector or a matrix."""
    return linalg.solve_triangular(factor, columns, lower=True, check_finite=False)


class _Solution(NamedTuple):
    basis: Array
    """Q."""
    triangle: Array
    """T."""
    coefficients: Array
    """beta."""
    weights: Array
    """w."""


@dataclass
class GaussianProcess(ScalarPredictor):
    """A Gaussian process conditioned on n runs. Its methods take points, which ``scaling`` turns into features.

    It is saved field by field: see ``storage.py`` before changing its fields.
    """

    scaling: Scaling
    features: Array
    """Of the runs, (n, f)."""
    values: Array
    """y, (n,)."""
    repeats: Array
    """How many runs each value is the mean of, (n,)."""
    lengths: Array
    """The correlation length along each feature, (f,)."""
    regularity: float
    """Matern's nu; infinite for the Gaussian correlation."""
    nugget: float
    """The variance of one run's noise, as a share of ``variance``."""
    variance: float
    """sigma^2."""
    degree: int
    """Of the trend."""
    terms: Array
    """The p columns of ``trend_terms`` that are used: those that the runs can tell apart."""

    @property
    def noise_variance(self) -> float:
        """The variance of one run's noise."""
        return self.nugget * self.variance

    def predict(self, points: Array) -> Array:
        """The kriging mean, (m,): equation (4)."""
        return in_chunks(self._mean, points, len(self.values))

    def std(self, points: Array) -> Array:
        """The standard deviation of the mean's error, (m,), without the noise: from the diagonal of equation (5)."""
        shares = in_chunks(self._variance_share, points, len(self.values))
        return np.sqrt(self.variance * np.maximum(shares, _LEAST_VARIANCE_SHARE))

    def covariance(self, points: Array) -> Array:
        """The covariance of the mean's errors, (m, m): equation (5)."""
        features = self.scaling(points)
        explained, of_trend = self._covariance_factors(features)
        return self.variance * (
            self._correlations(features, features) - explained.T @ explained + of_trend.T @ of_trend
        )

    def simulate(self, points: Array, count: int, rng: Rng) -> Array:
        """Draws from the normal law of (4) and (5), with shape (m, count)."""
        # The covariance is singular at the runs, so it has no Cholesky factor.
        eigenvalues, eigenvectors = np.linalg.eigh(self.covariance(points))
        deviations = np.sqrt(np.maximum(eigenvalues, 0))
        normal = rng.standard_normal((len(points), count))
        return self.predict(points)[:, None] + eigenvectors @ (normal * deviations[:, None])

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each value as the others predict it, and the standard deviation of that error, both (n,): equation (6)."""
        inverse_factor = linalg.lapack.dtrtri(self._factor, lower=True)[0]
        basis = self._solution.basis
        # I - Q Q' is a projection, so by (2) P_ii is the squared length of column i of (I - Q Q') L^-1.
        precisions = ((inverse_factor - basis @ (basis.T @ inverse_factor)) ** 2).sum(axis=0)
        return self.values - self._solution.weights / precisions, np.sqrt(self.variance / precisions)

    def updated(self, points: Array, values: Array) -> GaussianProcess:
        """A copy with m more runs and the same parameters.

        L is extended, which costs n^2 for each run in place of n^3. With A as in (5), the new factor is
        [[L, 0], [A', C]], where C C' = R** + nugget I - A' A.
        """
        added, once = self.scaling(points), np.ones(len(points))
        grown = replace(
            self,
            features=np.vstack([self.features, added]),
            values=np.append(self.values, values),
            repeats=np.append(self.repeats, once),
        )
        explained = whiten(self._factor, self._correlations(added, self.features).T)
        unexplained = self._correlations(added, added) + np.diag(self.nugget * once) - explained.T @ explained
        corner, failed = linalg.lapack.dpotrf(unexplained, lower=True, clean=True)
        if not failed:  # otherwise the copy factorises its own K when first used, with a larger nugget if need be
            grown._factor = np.block([[self._factor, np.zeros(explained.shape)], [explained.T, corner]])
        return grown

    def _trend(self, features: Array) -> Array:
        return trend_terms(features, self.degree)[:, self.terms]

    def _correlations(self, rows: Array, columns: Array) -> Array:
        """Between two sets of features."""
        return correlation(squared_distances(rows / self.lengths, columns / self.lengths), self.regularity)

    @cached_property
    def _factor(self) -> Array:
        """L. Finding it may raise ``nugget``."""
        factor, self.nugget = factorise(self._correlations(self.features, self.features), self.nugget, self.repeats)
        return factor

    @cached_property
    def _solution(self) -> _Solution:
        basis, triangle = np.linalg.qr(whiten(self._factor, self._trend(self.features)))
        white_values = whiten(self._factor, self.values)
        along_trend = basis.T @ white_values
        coefficients = np.linalg.solve(triangle, along_trend)  # (1)
        weights = linalg.solve_triangular(
            self._factor, white_values - basis @ along_trend, lower=True, trans="T"
        )  # (3)
        return _Solution(basis, triangle, coefficients, weights)

    def _mean(self, points: Array) -> Array:
        features = self.scaling(points)
        trend = self._trend(features) @ self._solution.coefficients
        return trend + self._correlations(features, self.features) @ self._solution.weights

    def _covariance_factors(self, features: Array) -> tuple[Array, Array]:
        """A (n, m) and B (p, m) of equation (5)."""
        explained = whiten(self._factor, self._correlations(features, self.features).T)
        solution = self._solution
        of_trend = np.linalg.solve(solution.triangle.T, self._trend(features).T) - solution.basis.T @ explained
        return explained, of_trend

    def _variance_share(self, points: Array) -> Array:
        """The diagonal of equation (5), over sigma^2."""
        explained, of_trend = self._covariance_factors(self.scaling(points))
        return 1 - (explained**2).sum(axis=0) + (of_trend**2).sum(axis=0)
