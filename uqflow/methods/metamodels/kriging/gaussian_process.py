"""A Gaussian process given its parameters: universal kriging's mean, variance, simulation and updating."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from uqflow.methods.metamodels.kriging.correlations import correlation
from uqflow.methods.metamodels.predictor import Predictor, Scaling, in_chunks
from uqflow.numerics.arrays import Array, Rng, squared_distances

LEAST_NUGGET = 1e-13


def trend_terms(features: Array, degree: int) -> Array:
    terms = [np.ones((len(features), 1)), *[features] * (degree > 0)]
    if degree > 1:
        first, second = np.triu_indices(features.shape[1])
        terms.append(features[:, first] * features[:, second])
    return np.hstack(terms)


def factorise(matrix: Array, nugget: float, repeats: Array) -> tuple[Array, float]:
    """The lower Cholesky factor of a correlation matrix, with the nugget that it took."""
    while True:
        np.fill_diagonal(matrix, 1 + nugget / repeats)
        factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, clean=True)
        if not failed:
            return factor, nugget
        if nugget > 1:
            raise linalg.LinAlgError("the correlations are not finite")
        nugget *= 10


@dataclass
class GaussianProcess(Predictor):
    scaling: Scaling
    features: Array
    values: Array
    repeats: Array
    """How many runs each value is the mean of."""
    lengths: Array
    regularity: float
    nugget: float
    """The noise's variance, as a share of the process's."""
    variance: float
    degree: int
    terms: Array
    """Which of the trend's terms the points can tell apart."""

    def _trend(self, features: Array) -> Array:
        return trend_terms(features, self.degree)[:, self.terms]

    def _between(self, some: Array, every: Array) -> Array:
        return correlation(squared_distances(some / self.lengths, every / self.lengths), self.regularity)[0]

    @cached_property
    def _factor(self) -> Array:
        factor, self.nugget = factorise(self._between(self.features, self.features), self.nugget, self.repeats)
        return factor

    def _whitened(self, columns: Array) -> Array:
        return linalg.solve_triangular(self._factor, columns, lower=True, check_finite=False)

    @cached_property
    def _solution(self) -> tuple[Array, Array, Array, Array]:
        """The QR factors of the whitened trend, its coefficients, and the weights of the correlations."""
        basis, triangle = np.linalg.qr(self._whitened(self._trend(self.features)))
        white = self._whitened(self.values)
        weights = linalg.solve_triangular(self._factor, white - basis @ (basis.T @ white), lower=True, trans="T")
        return basis, triangle, np.linalg.solve(triangle, basis.T @ white), weights

    def predict(self, points: Array) -> Array:
        def mean(features: Array) -> Array:
            return (
                self._trend(features) @ self._solution[2] + self._between(features, self.features) @ self._solution[3]
            )

        return in_chunks(lambda some: mean(self.scaling(some)), points, len(self.values))

    def _explained(self, features: Array) -> tuple[Array, Array]:
        """The posterior correlation is the prior's, minus the first's Gram matrix, plus the second's."""
        white = self._whitened(self._between(features, self.features).T)
        basis, triangle = self._solution[:2]
        return white, np.linalg.solve(triangle.T, self._trend(features).T) - basis.T @ white

    def std(self, points: Array) -> Array:
        """Of the error in predicting the output, without its noise."""

        def share(some: Array) -> Array:
            known, trend = self._explained(self.scaling(some))
            return 1 - (known**2).sum(axis=0) + (trend**2).sum(axis=0)

        return np.sqrt(self.variance * np.maximum(in_chunks(share, points, len(self.values)), 1e-16))

    def covariance(self, points: Array) -> Array:
        features = self.scaling(points)
        known, trend = self._explained(features)
        return self.variance * (self._between(features, features) - known.T @ known + trend.T @ trend)

    def simulate(self, points: Array, count: int, rng: Rng) -> Array:
        """Conditional paths at the points, one a column."""
        values, vectors = np.linalg.eigh(self.covariance(points))
        noise = rng.standard_normal((len(points), count)) * np.sqrt(np.maximum(values, 0))[:, None]
        return self.predict(points)[:, None] + vectors @ noise

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each value as the others predict it, with that error's deviation (Dubrule, 1983)."""
        inverse = linalg.lapack.dtrtri(self._factor, lower=True)[0]
        basis = self._solution[0]
        precision = ((inverse - basis @ (basis.T @ inverse)) ** 2).sum(axis=0)
        return self.values - self._solution[3] / precision, np.sqrt(self.variance / precision)

    def updated(self, points: Array, values: Array) -> GaussianProcess:
        """With more runs and the same parameters. The factor is extended, at n^2 a run instead of n^3."""
        added, ones = self.scaling(points), np.ones(len(points))
        grown = replace(
            self,
            features=np.vstack([self.features, added]),
            values=np.append(self.values, values),
            repeats=np.append(self.repeats, ones),
        )
        side = self._whitened(self._between(added, self.features).T)
        corner, failed = linalg.lapack.dpotrf(
            self._between(added, added) + np.diag(self.nugget * ones) - side.T @ side, lower=True, clean=True
        )
        if not failed:
            vars(grown)["_factor"] = np.block([[self._factor, np.zeros(side.shape)], [side.T, corner]])
        return grown
