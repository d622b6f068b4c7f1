"""Moments and Sobol indices from the coefficients of a chaos expansion, and how much of them no run supports.

The terms are orthonormal for independent inputs. So the mean is the constant's coefficient, and each other term adds
its squared coefficient to the variance. An input's first-order index is the share of the terms in that input alone, and
its total index the share of all the terms in which it appears [OpenTURNS-chaos-Sobol].
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods.metamodels.chaos.expansion import Expansion, without_repeats
from uqflow.methods.metamodels.fitted import with_margin
from uqflow.numerics.arrays import Array

MOST_BEYOND_RUNS = 0.35
"""The share of the variance that may come from beyond the runs' range. Some always does: a plane through 50 runs of
normal inputs has about 0.1 there."""
FAR_SCORE = 4.5
"""In normal space. Only 7 draws in a million of an input lie further out, so no design has runs there."""
MOST_FAR_OUT = 0.03
"""The share of the variance that may come from that far out. A lognormal output with a sigma of 1.2 has 0.02 there; a
polynomial that runs away beyond its runs has far more."""


@dataclass(frozen=True)
class Decomposition:
    """An output's mean and variance, and how the inputs share the variance. A scalar counts as a series of one time."""

    mean_scores: Array
    """The mean of each of the c expansions, (1, c)."""
    variance: Array
    """At each time, (m,)."""
    first: Array
    """The first-order indices, (d,), of the variance averaged over the times."""
    total: Array


def decomposition(expansions: list[Expansion], modes: Array | None, weights: Array, dimension: int) -> Decomposition:
    """Decompose a scalar's one expansion, or a series' expansions of its (c, m) ``modes``.

    ``weights`` are the (m,) shares of the times in the average.
    """
    terms = without_repeats(term for expansion in expansions for term in expansion.terms)
    row_of = {term: row for row, term in enumerate(terms)}
    coefficients = np.zeros((len(terms), len(expansions)))
    for column, expansion in enumerate(expansions):
        coefficients[[row_of[term] for term in expansion.terms], column] = expansion.coefficients

    # Row 0 is the constant. The others give each term's coefficient at each time.
    by_time = coefficients[1:] if modes is None else coefficients[1:] @ modes
    squares = by_time**2
    parts = squares @ weights
    shares = parts / (parts.sum() or 1)  # without any variance, every index is 0
    first, total = np.zeros(dimension), np.zeros(dimension)
    for term, share in zip(terms[1:], shares, strict=True):
        columns = [column for column, _ in term]
        total[columns] += share
        if len(columns) == 1:
            first[columns] += share
    return Decomposition(coefficients[:1], squares.sum(axis=0), first, total)


def variance_beyond(expansion: Expansion, inputs: Inputs, low: Array, high: Array) -> float:
    """The share of the variance that comes from outside a box, over and above the probability of being there.

    With c the coefficients but the constant's, the variance is c'c, and the part from inside the box is c' G c, where

        G_st = product over the inputs of E[p_s(x) p_t(x); low <= x <= high]

    and p_s is the factor of term s in that input. The result is (1 - c' G c / c'c) - (1 - P(inside)). This measure is
    uqflow's own.
    """
    terms, coefficients = expansion.terms[1:], expansion.coefficients[1:]
    if not coefficients.any():
        return 0.0
    gram = np.ones((len(terms), len(terms)))
    inside_probability = 1.0
    for column in {column for term in terms for column, _ in term}:
        degrees = np.array([dict(term).get(column, 0) for term in terms])
        atoms, weights = inputs.laws[column].atoms
        is_inside = (atoms >= low[column]) & (atoms <= high[column])
        values = expansion.bases[column].values(atoms[is_inside], degrees.max())
        by_degrees = (values * weights[is_inside]) @ values.T
        gram *= by_degrees[np.ix_(degrees, degrees)]
        inside_probability *= weights[is_inside].sum()
    return float(inside_probability - coefficients @ gram @ coefficients / (coefficients @ coefficients))


def rests_beyond_runs(expansion: Expansion, inputs: Inputs, points: Array) -> bool:
    """Whether the variance owes much to what the polynomial does where there is none of the (n, d) runs."""
    low, high = points.min(axis=0), points.max(axis=0)
    if variance_beyond(expansion, inputs, *with_margin(low, high)) > MOST_BEYOND_RUNS:
        return True
    far_low, far_high = inputs.from_scores(np.full((2, inputs.dimension), [[-FAR_SCORE], [FAR_SCORE]]))
    return variance_beyond(expansion, inputs, np.minimum(far_low, low), np.maximum(far_high, high)) > MOST_FAR_OUT
