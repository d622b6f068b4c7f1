"""Least squares on given terms, and the forward selection of terms, each with its leave-one-out errors.

Terms' values come as a (p, n) matrix, with a row for each term; its transpose is the design matrix X. If Q is an
orthonormal basis of X's columns, run i has the leverage h_i = sum_j Q_ij^2, and a fit without that run errs there by
residual_i / (1 - h_i) [OpenTURNS-cross-validation, "Fast leave-one-out cross-validation of a linear model"].
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from uqflow.numerics.arrays import Array

MAX_TERMS = 5000
"""Of a least-squares fit, which costs n p^2, and holds (p, p) matrices of 200 MB at this size."""
_RANK_TOLERANCE = 1e-9
"""A term is left out if less than this share of its length is new. Its coefficient would be mostly rounding error."""
_LEAST_FREEDOM = 1e-9
"""A run whose 1 - h is under this decides a coefficient alone, and so has no leave-one-out prediction."""

MOST_SELECTED = 600
"""Bounds the cost of a selection: each term that is added costs a pass over all the candidates."""
_MOST_TERMS_PER_RUN = 0.6
"""As the terms near the runs in number, leverages near 1, and leave-one-out errors become erratic."""
_LEAST_NEW_SQUARE = 1e-8
"""A candidate is passed over once less than this share of its squared length is new. That share is updated by
subtraction, so a smaller one is unreliable."""
_LEAST_NEW_LENGTH = 1e-6
"""The selection ends if even the best candidate has under this share of its length that is new."""
_CHANCE_GAIN = 1.2
"""With f degrees of freedom left, the best of p useless candidates lowers the log error by some multiple of log(p) / f.
Each choice is charged (1 + this x log p) / f. The factor is a judgement: more gives fewer terms, and less overfits."""
_EXACT_ERROR = 1e-24
"""A relative squared error that is only rounding."""
_LEAST_SELECTION_FREEDOM = 1e-12
"""A floor on 1 - h, so that a run which decides a coefficient alone gives a huge error and not a division by 0."""
_PATIENCE, _PATIENCE_DIVISOR = 30, 3
"""The selection goes on past its best score for this many terms, or a third as many as it has kept if that is more.
Some terms only help together, and each further try costs a pass."""


@dataclass(frozen=True)
class LeastSquares:
    coefficients: Array
    """(p,), with 0 for a term that the runs cannot tell from earlier ones."""
    held_out: Array
    """The (n,) leave-one-out predictions; NaN where there is none."""
    covariance_factor: Array
    """C, (p, rank), such that the coefficients' covariance is the noise's variance times C C'."""

    @property
    def rank(self) -> int:
        """How many terms were fitted."""
        return self.covariance_factor.shape[1]


def least_squares(values: Array, targets: Array) -> LeastSquares:
    """Fit (n,) targets by the (p, n) values of terms. With X = Q T, the coefficients are T^-1 Q' y, and C is T^-1."""
    # Without pivoting, the diagonal of T is the length of what each term adds to those before it.
    new_lengths = np.abs(linalg.qr(values.T, mode="r")[0].diagonal())
    kept = np.flatnonzero(new_lengths > _RANK_TOLERANCE * np.linalg.norm(values[: len(new_lengths)], axis=1))
    basis, triangle = np.linalg.qr(values[kept].T)
    factor = np.zeros((len(values), len(kept)))
    factor[kept] = linalg.solve_triangular(triangle, np.eye(len(kept)))

    projection = basis.T @ targets
    residuals = targets - basis @ projection
    freedom = 1 - (basis**2).sum(axis=1)  # 1 - h
    held_out = targets - residuals / np.where(freedom > _LEAST_FREEDOM, freedom, np.nan)
    return LeastSquares(factor @ projection, held_out, factor)


@dataclass(frozen=True)
class Selection:
    rows: list[int]
    """The candidates to keep, in the order in which they were chosen. The first is the constant."""
    score: float
    """The logarithm of the leave-one-out error over the targets' variance, plus what the choices gained by chance."""


def select(values: Array, targets: Array) -> Selection:
    """Choose among the (p, n) values of candidate terms, of which the first is the constant.

    Terms are added one by one, each time the one that lowers the squared residual most, and the best-scoring start of
    that sequence is kept. The score's penalty is uqflow's own.
    """
    count, size = values.shape
    most = max(1, min(count, int(_MOST_TERMS_PER_RUN * size), MOST_SELECTED))
    fit = _GrowingFit(values, targets, most)
    best_length, best_score, penalty = 1, math.inf, 0.0
    for known in range(most):
        if not fit.add(fit.best_candidate() if known else 0):
            break
        penalty += (1 + _CHANCE_GAIN * math.log(count)) / (size - known)
        error = fit.leave_one_out_error() / targets.var()
        score = math.log(max(error, _EXACT_ERROR)) + penalty
        if score < best_score:
            best_length, best_score = known + 1, score
        if error < _EXACT_ERROR or known > best_length + max(_PATIENCE, best_length // _PATIENCE_DIVISOR):
            break
    return Selection(fit.chosen[:best_length], best_score)


class _GrowingFit:
    """A least-squares fit to which terms are added one at a time, by Gram-Schmidt, at a cost of p n each.

    Let r be the residual, and v the part of a candidate that is orthogonal to the chosen terms. Adding that candidate
    would lower r'r by (v'r)^2 / v'v, so v'r and v'v are kept up to date for all of them.
    """

    def __init__(self, values: Array, targets: Array, most: int) -> None:
        self.values = values
        self.chosen: list[int] = []
        self.basis = np.empty((most, len(targets)))  # Q', of which a row is filled for each chosen term
        self.residual = targets.astype(float)
        self.leverages = np.zeros(len(targets))
        self.squares = (values**2).sum(axis=1)
        self.new_squares = self.squares.copy()  # v'v
        self.products = values @ self.residual  # v'r

    def best_candidate(self) -> int:
        is_new = self.new_squares > _LEAST_NEW_SQUARE * self.squares
        return int(np.argmax(self.products**2 / np.where(is_new, self.new_squares, np.inf)))

    def add(self, index: int) -> bool:
        """Add a candidate to the fit; or return False, if the chosen terms already span it."""
        basis = self.basis[: len(self.chosen)]
        direction = self.values[index] - (basis @ self.values[index]) @ basis
        direction -= (basis @ direction) @ basis  # a second pass removes what rounding left of the first
        length = np.linalg.norm(direction)
        if length <= _LEAST_NEW_LENGTH * math.sqrt(self.squares[index]):
            return False
        direction = direction / length
        self.basis[len(self.chosen)] = direction
        self.chosen.append(index)

        overlaps = self.values @ direction
        coefficient = direction @ self.residual
        self.residual -= coefficient * direction
        self.new_squares -= overlaps**2
        self.products -= coefficient * overlaps
        self.leverages += direction**2
        return True

    def leave_one_out_error(self) -> float:
        """The mean of the squared leave-one-out errors."""
        return np.mean((self.residual / np.maximum(1 - self.leverages, _LEAST_SELECTION_FREEDOM)) ** 2)
