"""The classical tests on the residuals of a linear regression, each as a p-value under independent normal errors.

Near its optimum a non-linear fit is a regression on its tangents. With Q (n, rank) an orthonormal basis of those, and
y the n residuals in units of their sigmas:

    e = (I - QQ') y     the errors that no change of the parameters can remove
    h = diag(QQ')       the leverages: e_i has the variance 1 - h_i
    f = n - rank        the degrees of freedom

Where the sigmas are stated, the variance is known to be 1, and the tests use the normal or the chi-square law in place
of Student's or Fisher's. If the residuals show a larger variance they use that, since a noise that is merely
understated has a warning of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, chdtrc, fdtrc, ndtr, stdtr

from uqflow.numerics.arrays import Array

_RANK_TOLERANCE = 1e-7
"""A singular value under this, among columns of length 1, is taken for the error of the tangents."""
_MOST_LEVERAGE = 1 - 1e-9
"""A measurement that alone fixes a parameter has a leverage of 1, and 1 - h is a divisor."""
_MOST_CORRELATION = 0.99
"""Corrected for the fit, a correlation could pass 1."""
_NO_VARIANCE = 1e-12
"""A statistic with a variance under this is the same for all data, and tests nothing."""
_TINY = 1e-300
"""The floor of a divisor that is 0 for a perfect fit."""


class Serial(NamedTuple):
    p: float
    correlation: float
    """Between neighbours, less what the fit itself causes."""


class Outlier(NamedTuple):
    p: float
    row: int
    size: float
    """In standard deviations from the fit of the other rows."""


def orthonormal(columns: Array) -> Array:
    """A basis (n, rank) of the span of columns (n, k), which are to be of length about 1, or else negligible."""
    if not columns.size:
        return columns
    basis, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, singular_values > _RANK_TOLERANCE]


def unit_length(columns: Array) -> Array:
    """The columns, each scaled to length 1 unless it is 0."""
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1)


class Regression:
    """Residuals (n,) regressed on tangents (n, p). ``is_stated`` says that their sigmas were given."""

    def __init__(self, residuals: Array, tangents: Array, is_stated: bool) -> None:
        self.is_stated = is_stated
        self.basis = orthonormal(unit_length(tangents))
        self.errors = self._off_basis(residuals)
        self.freedom = len(residuals) - self.basis.shape[1]
        self.squares = float(self.errors @ self.errors)
        self.leverage = (self.basis**2).sum(axis=1).clip(max=_MOST_LEVERAGE)

    def _off_basis(self, values: Array) -> Array:
        return values - self.basis @ (self.basis.T @ values)

    def _p_of_explaining(self, explained: float, terms: int) -> float:
        """The p-value of k more terms that take so much off e'e.

        With s^2 = (e'e - explained) / (f - k), explained / (k s^2) follows F(k, f - k). With stated sigmas,
        explained / max(s^2, 1) is compared with chi-square(k), which needs no degree of freedom to be left.
        """
        freedom_left = self.freedom - terms
        freedom_needed = 0 if self.is_stated else 1
        if terms < 1 or freedom_left < freedom_needed:
            return 1.0
        variance = max(self.squares - explained, _TINY) / freedom_left if freedom_left else 0.0
        if self.is_stated:
            return float(chdtrc(terms, max(explained, 0) / max(variance, 1)))
        return float(fdtrc(terms, freedom_left, max(explained, 0) / terms / variance))

    def added_terms(self, columns: Array) -> float:
        """The p-value against adding these columns (n, k) to the model. It is small if they explain the residuals."""
        added = orthonormal(self._off_basis(unit_length(columns)))
        return self._p_of_explaining(float(np.sum((added.T @ self.errors) ** 2)), added.shape[1])

    def group_offsets(self, groups: Array) -> float:
        """The same for an offset in each group; ``groups`` (n,) numbers them from 0.

        For replicates it is the test of lack of fit. There may be thousands of groups, so they get no columns: taking
        each group's mean off the errors and off the basis gives the same regression.
        """
        sizes = np.bincount(groups)
        both = np.column_stack([self.errors, self.basis])
        means = np.column_stack([np.bincount(groups, column) / sizes for column in both.T])
        within = both - means[groups]
        errors, basis = within[:, 0], orthonormal(within[:, 1:])
        squares_left = errors @ errors - np.sum((basis.T @ errors) ** 2)
        terms = len(sizes) + basis.shape[1] - self.basis.shape[1]
        return self._p_of_explaining(self.squares - squares_left, terms)

    def serial(self, first: Array, second: Array) -> Serial:
        """A test of Durbin and Watson's kind that neighbours are alike. Row ``first[i]`` is followed by ``second[i]``.

        The statistic is r = e'Ae / e'e, where A is symmetric with 1/2 for each pair of neighbours. With M = I - QQ':

            mean = tr(MA) / f                                    tr(MA) = -tr(Q'AQ)
            variance = 2 (tr(MAMA) - f mean^2) / (f (f + 2))     tr(MAMA) = pairs / 2 - 2 |AQ|^2 + |Q'AQ|^2

        The law of (1 - r) / 2 is taken for the beta law that has the matching moments.
        """
        aq = np.zeros(self.basis.shape)
        aq[first] += self.basis[second] / 2
        aq[second] += self.basis[first] / 2
        qaq = self.basis.T @ aq
        pairs, f = len(first), self.freedom
        mean = -np.trace(qaq) / f
        trace_of_square = pairs / 2 - 2 * np.sum(aq**2) + np.sum(qaq**2)
        variance = 2 * (trace_of_square - f * mean**2) / (f * (f + 2))
        if variance < _NO_VARIANCE:
            return Serial(p=1.0, correlation=0.0)
        r = self.errors[first] @ self.errors[second] / self.squares
        beta_mean = (1 - mean) / 2
        shape_sum = (1 - mean**2) / variance - 1
        p = betainc(beta_mean * shape_sum, (1 - beta_mean) * shape_sum, np.clip((1 - r) / 2, 0, 1))
        correlation = (r - mean) * len(self.errors) / pairs  # r has ``pairs`` products over n squares
        return Serial(float(p), float(min(_MOST_CORRELATION, correlation)))

    def outlier(self) -> Outlier:
        """The largest externally studentised residual, with Bonferroni's bound on its p-value, which may pass 1.

        It is e_i / (s sqrt(1 - h_i)), with s^2 the variance of the fit without row i, and follows Student(f - 1).
        """
        squares = self.errors**2 / (1 - self.leverage)
        row = int(squares.argmax())
        variance = max(self.squares - squares[row], _TINY) / (self.freedom - 1)
        if self.is_stated:
            size = np.sqrt(squares[row] / max(variance, 1))
            tail = ndtr(-size)
        else:
            size = np.sqrt(squares[row] / variance)
            tail = stdtr(self.freedom - 1, -size)
        return Outlier(float(2 * len(squares) * tail), row, float(size))

    def changing_spread(self, along: Array) -> float:
        """The p-value for the size of the residuals rising or falling along these values (n,).

        With c the correlation of |e_i| / sqrt(1 - h_i) with them, c sqrt((n - 2) / (1 - c^2)) is compared with
        Student(n - 2), as for any slope.
        """
        sizes = np.abs(self.errors) / np.sqrt(1 - self.leverage)
        if not np.ptp(along) or not np.ptp(sizes):
            return 1.0
        correlation = np.corrcoef(sizes, along)[0, 1]
        freedom = len(sizes) - 2
        statistic = abs(correlation) * np.sqrt(freedom / max(1 - correlation**2, _TINY))
        return float(2 * stdtr(freedom, -statistic))

    def understatement(self, gains: Array) -> float:
        """The largest factor by which a standard error that allows for an uneven spread exceeds the usual one.

        ``gains`` (p, n) says how each residual moves each parameter. The usual variance is s^2 sum_i g_i^2, and the
        robust one is sum_i g_i^2 e_i^2 / (1 - h_i), the sandwich estimate of [statsmodels-HC2].
        """
        variance = 1 if self.is_stated else self.squares / self.freedom
        usual = (gains**2).sum(axis=1) * variance
        robust = gains**2 @ (self.errors**2 / (1 - self.leverage))
        return float(np.sqrt(np.max(robust / np.where(usual > 0, usual, np.inf))))
