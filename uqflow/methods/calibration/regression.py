"""The classical tests on the residuals of a linear regression, each as a p-value under independent normal errors."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, chdtrc, fdtrc, ndtr, stdtr

from uqflow.numerics.arrays import Array

_RANK_TOLERANCE = 1e-7


def orthonormal(columns: Array) -> Array:
    """A basis of their span. Columns are to be of length about 1, or else negligible."""
    if not columns.size:
        return columns
    basis, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, strengths > _RANK_TOLERANCE]


def unit_length(columns: Array) -> Array:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1)


class Regression:
    """Residuals e = (I - Q Q') y, with Q a basis of the model's tangents. They are in units of their sigmas."""

    def __init__(self, residuals: Array, tangents: Array, is_stated: bool) -> None:
        """``is_stated`` says that the sigmas were given, so that the errors' variance is known to be 1."""
        self.basis, self.is_stated = orthonormal(unit_length(tangents)), is_stated
        self.errors = residuals - self.basis @ (self.basis.T @ residuals)
        self.freedom = len(residuals) - self.basis.shape[1]
        self.squares = float(self.errors @ self.errors)
        self.leverage = (self.basis**2).sum(axis=1).clip(max=1 - 1e-9)

    def _added(self, explained: float, terms: int) -> float:
        """The F test for terms that explain this much; with stated sigmas, the chi-square test where they suffice."""
        left = self.freedom - terms
        if terms < 1 or left < (0 if self.is_stated else 1):
            return 1.0
        variance = max(self.squares - explained, 1e-300) / left if left else 0.0
        if self.is_stated:
            return float(chdtrc(terms, max(explained, 0) / max(variance, 1)))
        return float(fdtrc(terms, left, max(explained, 0) / terms / variance))

    def added_terms(self, columns: Array) -> float:
        """Whether these columns, added to the model, would explain the residuals."""
        columns = unit_length(columns)
        added = orthonormal(columns - self.basis @ (self.basis.T @ columns))
        return self._added(float(np.sum((added.T @ self.errors) ** 2)), added.shape[1])

    def group_offsets(self, groups: Array) -> float:
        """The same for an offset in each group, numbered from 0. For replicates it is the test of lack of fit."""
        sizes, both = np.bincount(groups), np.column_stack([self.errors, self.basis])
        within = both - np.column_stack([np.bincount(groups, column) / sizes for column in both.T])[groups]
        basis = orthonormal(within[:, 1:])
        left = within[:, 0] @ within[:, 0] - np.sum((basis.T @ within[:, 0]) ** 2)
        return self._added(self.squares - left, len(sizes) + basis.shape[1] - self.basis.shape[1])

    def serial(self, first: Array, second: Array) -> tuple[float, float]:
        """Durbin and Watson's test that neighbours are alike; and their correlation, less what the fit causes.

        Row ``first[i]`` is followed by row ``second[i]``. The statistic is r = e'Ae / e'e, where A has 1/2 for each
        pair of neighbours. With M = I - QQ' and f degrees of freedom, its mean is tr(MA) / f and its variance is
        2 (tr(MAMA) - f mean^2) / (f (f + 2)). Its law is taken for the beta law on (-1, 1) with those moments.
        """
        spread = np.zeros(self.basis.shape)  # AQ
        spread[first] += self.basis[second] / 2
        spread[second] += self.basis[first] / 2
        inner, f = self.basis.T @ spread, self.freedom
        mean = -np.trace(inner) / f
        variance = 2 * (len(first) / 2 - 2 * np.sum(spread**2) + np.sum(inner**2) - f * mean**2) / (f * (f + 2))
        if variance < 1e-12:
            return 1.0, 0.0
        found = self.errors[first] @ self.errors[second] / self.squares
        above, total = (1 - mean) / 2, (1 - mean**2) / variance - 1
        p = betainc(above * total, (1 - above) * total, np.clip((1 - found) / 2, 0, 1))
        return float(p), float(min(0.99, (found - mean) * len(self.errors) / len(first)))

    def outlier(self) -> tuple[float, int, float]:
        """For the largest externally studentised residual: Bonferroni's p, its row, and its size."""
        squares = self.errors**2 / (1 - self.leverage)
        row = int(squares.argmax())
        variance = max(self.squares - squares[row], 1e-300) / (self.freedom - 1)
        size = np.sqrt(squares[row] / (max(variance, 1) if self.is_stated else variance))
        tail = ndtr(-size) if self.is_stated else stdtr(self.freedom - 1, -size)
        return float(2 * len(squares) * tail), row, float(size)

    def changing_spread(self, along: Array) -> float:
        """Whether the size of the studentised residuals rises or falls along this, by Student's test of a slope."""
        sizes = np.abs(self.errors) / np.sqrt(1 - self.leverage)
        if not np.ptp(along) or not np.ptp(sizes):
            return 1.0
        correlation, freedom = np.corrcoef(sizes, along)[0, 1], len(sizes) - 2
        return float(2 * stdtr(freedom, -abs(correlation) * np.sqrt(freedom / max(1 - correlation**2, 1e-300))))

    def understatement(self, gains: Array) -> float:
        """The most by which a standard error that takes each residual for its own noise exceeds the usual one.

        ``gains`` has a row for each parameter, which says how each residual moves it. The former is the sandwich
        estimate known as HC2.
        """
        usual = (gains**2).sum(axis=1) * (1 if self.is_stated else self.squares / self.freedom)
        robust = gains**2 @ (self.errors**2 / (1 - self.leverage))
        return float(np.sqrt(np.max(robust / np.where(usual > 0, usual, np.inf))))
