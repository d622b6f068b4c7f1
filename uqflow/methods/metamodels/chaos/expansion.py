"""Sums of products of orthonormal polynomials, and the choice of their terms.

The sparse fit is forward selection with every leave-one-out error updated along the way. OpenTURNS' is many times
slower (``benchmarks/metamodels.py``).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from uqflow.inputs.polynomials import Polynomials
from uqflow.methods.metamodels.predictor import Predictor, in_chunks
from uqflow.numerics.arrays import Array

Term = tuple[tuple[int, int], ...]
"""The inputs in a product, each with its degree, in rising order of input."""
MOST_SELECTED = 600


@dataclass
class Expansion(Predictor):
    bases: list[Polynomials]
    terms: list[Term]
    coefficients: Array

    def predict(self, points: Array) -> Array:
        return in_chunks(
            lambda some: self.coefficients @ term_values(self.bases, self.terms, some), points, len(self.terms)
        )


def term_values(bases: Sequence[Polynomials], terms: Sequence[Term], points: Array) -> Array:
    """With a row for each term."""
    highest: dict[int, int] = {}
    for column, degree in {pair for term in terms for pair in map(tuple, term)}:
        highest[column] = max(degree, highest.get(column, 0))
    tables = {column: bases[column].values(points[:, column], degree) for column, degree in highest.items()}
    values = np.ones((len(terms), len(points)))
    for row, term in zip(values, terms, strict=True):
        for column, degree in term:
            row *= tables[column][degree]
    return values


def raised(terms: Iterable[Term], bases: Sequence[Polynomials], words: Sequence[int]) -> list[Term]:
    """Each term with one more degree in any input. All the polynomials of an input of words count as degree 1."""
    higher: dict[Term, None] = {}
    for term in terms:
        degrees = dict(term)
        for column, basis in enumerate(bases):
            following = (
                range(1, basis.degree + 1) if words[column] and column not in degrees else [degrees.get(column, 0) + 1]
            )
            for degree in following:
                if degree <= basis.degree:
                    higher[tuple(sorted((degrees | {column: degree}).items()))] = None
    return list(higher)


def all_terms(bases: Sequence[Polynomials], words: Sequence[int], degree: int) -> list[Term]:
    terms: list[Term] = [()]
    for _ in range(degree):
        terms = list(dict.fromkeys([*terms, *raised(terms, bases, words)]))
    return terms


def term_count(dimension: int, degree: int) -> int:
    return math.comb(dimension + degree, degree)


def least_squares(values: Array, targets: Array) -> tuple[Array, Array, Array]:
    """Coefficients, leave-one-out predictions, and the coefficients' covariance over the noise's as a factor.

    Terms that the points cannot tell from earlier ones get 0.
    """
    diagonal = np.abs(linalg.qr(values.T, mode="r")[0].diagonal())
    kept = np.flatnonzero(diagonal > 1e-9 * np.linalg.norm(values[: len(diagonal)], axis=1))
    basis, triangle = np.linalg.qr(values[kept].T)
    factor = np.zeros((len(values), len(kept)))
    factor[kept] = linalg.solve_triangular(triangle, np.eye(len(kept)))
    projection, freedom = basis.T @ targets, 1 - (basis**2).sum(axis=1)
    return (
        factor @ projection,
        targets - (targets - basis @ projection) / np.where(freedom > 1e-9, freedom, np.nan),
        factor,
    )


def select(values: Array, targets: Array) -> tuple[list[int], float]:
    """The rows of ``values`` to keep, the constant first among them, and the score of that choice.

    The score is the logarithm of the leave-one-out error, plus what each choice among so many candidates would gain
    by chance.
    """
    count, size = values.shape
    most = max(1, min(count, int(0.6 * size), MOST_SELECTED))
    basis, residual, leverage = np.empty((most, size)), targets.astype(float), np.zeros(size)
    original = (values**2).sum(axis=1)
    norms, products = original.copy(), values @ residual
    chosen: list[int] = []
    best, least, penalty = 1, math.inf, 0.0
    for k in range(most):
        index = int(np.argmax(products**2 / np.where(norms > 1e-8 * original, norms, np.inf))) if k else 0
        direction = values[index] - (basis[:k] @ values[index]) @ basis[:k]
        direction -= (basis[:k] @ direction) @ basis[:k]
        if (length := np.linalg.norm(direction)) <= 1e-6 * math.sqrt(original[index]):
            break
        basis[k] = direction = direction / length
        overlaps, step = values @ direction, direction @ residual
        residual -= step * direction
        norms -= overlaps**2
        products -= step * overlaps
        leverage += direction**2
        chosen.append(index)
        penalty += (1 + 1.2 * math.log(count)) / (size - k)
        error = np.mean((residual / np.maximum(1 - leverage, 1e-12)) ** 2) / targets.var()
        if (score := math.log(max(error, 1e-24)) + penalty) < least:
            best, least = k + 1, score
        if error < 1e-24 or k > best + max(30, best // 3):
            break
    return chosen[:best], least
