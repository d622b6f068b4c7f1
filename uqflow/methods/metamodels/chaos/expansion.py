"""Sums of products of orthonormal polynomials, and the sets of terms that they are made of.

An expansion is f(x) = sum_t c_t psi_t(x). Each term psi_t is a product of polynomials in single inputs, so the terms
are orthonormal if the inputs are independent [OpenTURNS-chaos].

A categorical input with c categories has c - 1 polynomials besides the constant. Its codes have no order, so these are
merely contrasts between categories, and each counts as degree 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from uqflow.inputs.polynomials import Polynomials
from uqflow.methods.metamodels.predictor import ScalarPredictor, in_chunks
from uqflow.numerics.arrays import Array

Term = tuple[tuple[int, int], ...]
"""A product, as (input, degree) pairs in increasing order of input: ((0, 2), (3, 1)) is p_2(x_0) p_1(x_3)."""
CONSTANT_TERM: Term = ()


@dataclass
class Expansion(ScalarPredictor):
    """A polynomial in the inputs. It is saved field by field: see ``storage.py`` before changing its fields."""

    bases: list[Polynomials]
    """The polynomials of each input."""
    terms: list[Term]
    """The constant comes first."""
    coefficients: Array

    def predict(self, points: Array) -> Array:
        return in_chunks(self._sum, points, len(self.terms))

    def _sum(self, points: Array) -> Array:
        return self.coefficients @ term_values(self.bases, self.terms, points)


def term_values(bases: Sequence[Polynomials], terms: Sequence[Term], points: Array) -> Array:
    """The values of p terms at (n, d) points, with shape (p, n)."""
    highest: dict[int, int] = {}
    for term in terms:
        for column, degree in term:
            highest[column] = max(degree, highest.get(column, 0))
    tables = {column: bases[column].values(points[:, column], degree) for column, degree in highest.items()}
    values = np.ones((len(terms), len(points)))
    for row, term in zip(values, terms, strict=True):
        for column, degree in term:
            row *= tables[column][degree]
    return values


def without_repeats(terms: Iterable[Term]) -> list[Term]:
    """The terms in their order of first appearance."""
    return list(dict.fromkeys(terms))


def raised(terms: Iterable[Term], bases: Sequence[Polynomials], category_counts: Sequence[int]) -> list[Term]:
    """Every term that has one more degree, in one input, than one of these."""
    higher: list[Term] = []
    for term in terms:
        degrees = dict(term)
        for column, basis in enumerate(bases):
            if category_counts[column] and column not in degrees:
                lowest, highest = 1, basis.degree  # each contrast counts as degree 1
            else:
                lowest = degrees.get(column, 0) + 1
                highest = min(lowest, basis.degree)
            for degree in range(lowest, highest + 1):
                higher.append(tuple(sorted((degrees | {column: degree}).items())))
    return without_repeats(higher)


def all_terms(bases: Sequence[Polynomials], category_counts: Sequence[int], degree: int) -> list[Term]:
    """Every term up to a total degree, the lowest degrees first."""
    terms = [CONSTANT_TERM]
    for _ in range(degree):
        terms = without_repeats([*terms, *raised(terms, bases, category_counts)])
    return terms


def single_input_terms(bases: Sequence[Polynomials], degree: float = math.inf) -> list[Term]:
    """The terms in one input only, up to a degree or else as far as each basis goes."""
    return [
        ((column, power),)
        for column, basis in enumerate(bases)
        for power in range(1, basis.degree + 1)
        if power <= degree
    ]


def term_count(dimension: int, degree: int) -> int:
    """How many terms ``all_terms`` gives for continuous inputs."""
    return math.comb(dimension + degree, degree)


def total_degree(term: Term, category_counts: Sequence[int]) -> int:
    return sum(1 if category_counts[column] else power for column, power in term)
