"""Moments and Sobol indices from the coefficients of a polynomial chaos, and how much of them no run supports."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods.metamodels.chaos.expansion import Expansion, Term
from uqflow.numerics.arrays import Array

MOST_BEYOND_RUNS = 0.35
"""Of the variance. A plane through 50 runs of normal inputs has about 0.1 there."""
FAR_SCORE = 4.5
MOST_FAR_OUT = 0.03
"""Of the variance, beyond FAR_SCORE in normal space. A lognormal output with a sigma of 1.2 has 0.02 there; a
polynomial that runs away beyond its runs has far more."""


@dataclass(frozen=True)
class Decomposition:
    """Of the variance, summed over the times of a series."""

    mean_scores: Array
    """With shape (1, components)."""
    variance: Array
    """At each time."""
    first: Array
    total: Array


def decomposition(expansions: list[Expansion], modes: Array | None, weights: Array, dimension: int) -> Decomposition:
    """The terms are orthonormal, so each one's squared coefficient is its part of the variance.

    A series has an expansion for each of its (components, times) ``modes``, and ``weights`` are its times' shares.
    """
    terms: list[Term] = list(dict.fromkeys(term for expansion in expansions for term in expansion.terms))
    places = {term: row for row, term in enumerate(terms)}
    scores = np.zeros((len(terms), len(expansions)))
    for column, expansion in enumerate(expansions):
        scores[[places[term] for term in expansion.terms], column] = expansion.coefficients
    squares = (scores[1:] if modes is None else scores[1:] @ modes) ** 2
    parts = squares @ weights
    first, total = np.zeros((2, dimension))
    for term, share in zip(terms[1:], parts / (parts.sum() or 1), strict=True):
        total[[column for column, _ in term]] += share
        if len(term) == 1:
            first[term[0][0]] += share
    return Decomposition(scores[:1], squares.sum(axis=0), first, total)


def variance_beyond(expansion: Expansion, inputs: Inputs, low: Array, high: Array) -> float:
    """The share of the variance that comes from outside a box, over and above the probability of being there.

    Inside, it is c' G c, where G is the product over the inputs of E[p_j p_k; low <= x <= high].
    """
    terms, coefficients = expansion.terms[1:], expansion.coefficients[1:]
    if not coefficients.any():
        return 0.0
    products, inside_probability = np.ones((len(terms), len(terms))), 1.0
    for column in {column for term in terms for column, _ in term}:
        degrees = np.array([dict(term).get(column, 0) for term in terms])
        atoms, weights = inputs.laws[column].atoms
        inside = (atoms >= low[column]) & (atoms <= high[column])
        values = expansion.bases[column].values(atoms[inside], degrees.max())
        products *= ((values * weights[inside]) @ values.T)[np.ix_(degrees, degrees)]
        inside_probability *= weights[inside].sum()
    return float(inside_probability - coefficients @ products @ coefficients / (coefficients @ coefficients))


def rests_beyond_runs(expansion: Expansion, inputs: Inputs, points: Array) -> bool:
    """Whether the variance owes much to what the polynomial does where there is no run."""
    low, high = points.min(axis=0), points.max(axis=0)
    near = low - 0.1 * (high - low), high + 0.1 * (high - low)
    far = inputs.from_scores(np.full((2, inputs.dimension), [[-FAR_SCORE], [FAR_SCORE]]))
    return (
        variance_beyond(expansion, inputs, *near) > MOST_BEYOND_RUNS
        or variance_beyond(expansion, inputs, np.minimum(far[0], low), np.maximum(far[1], high)) > MOST_FAR_OUT
    )
