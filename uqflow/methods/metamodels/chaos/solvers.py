"""Three ways to find the terms and coefficients of a chaos expansion: quadrature, least squares, sparse selection.

Each takes the inputs' polynomials, the training points and their (n,) values. The first two are those of
[OpenTURNS-chaos, "Estimate the coefficients"]. The sparse one is uqflow's own; ``benchmarks/metamodels.py`` compares
its time and error with those of OpenTURNS' sparse chaos.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from uqflow.errors import StepError
from uqflow.inputs.polynomials import Polynomials
from uqflow.methods.metamodels.chaos.expansion import (
    CONSTANT_TERM,
    Term,
    all_terms,
    raised,
    single_input_terms,
    term_count,
    term_values,
    without_repeats,
)
from uqflow.methods.metamodels.chaos.regression import MAX_TERMS, least_squares, select
from uqflow.methods.metamodels.training import Training
from uqflow.methods.metamodels.validation import folds
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.resampling import some_rows

MAX_DEGREE = 20
"""Bounds the search over degrees. An output that needs more has a kink or a peak, and is better left to kriging."""
_MOST_VALUES = 1e7
"""The size aimed at for a matrix of terms' values: 80 MB."""
_RUNS_PER_TERM = 1.5
"""Least squares tries no degree that leaves fewer runs for each term, since it would nearly interpolate."""

_FEWEST_CANDIDATES, _MOST_CANDIDATES = 500, 1500
"""Bounds on the room for candidate terms in a sparse fit. More find more, but cost time and win more by chance."""
_MOST_SELECTION_RUNS = 10_000
"""Terms are selected on at most this many runs, to bound the cost. Their coefficients are then fitted on all."""
_MANY_INPUTS, _SINGLE_DEGREE_OF_MANY = 50, 3
"""With more inputs than this, only their powers up to the cube are all candidates, or those would fill the room."""
_PARENTS_ROOM, _CHILDREN_ROOM = 4, 2
"""In units of the room: how many neighbours of the chosen terms are generated, repeats included, and how many kept."""
_CARRIED_ROOM_DIVISOR = 3
"""A third of the room goes to the first candidates of the degree before, which get another chance."""
_NOTABLE_GAIN = 0.05
"""A degree helps if it lowers the score by this much, which is about 5% of the squared error."""
_LOW_DEGREES, _LOW_DEGREE_PATIENCE, _PATIENCE = 5, 2, 1
"""How many degrees in a row may fail to help. An even or odd output gains only at every other degree. Under degree 5
one more is allowed, since an oscillation or a product of several inputs shows nothing at first."""
_EXACT_SCORE = -50
"""A relative squared error of e^-50, or 2e-22, leaves nothing to gain."""
_FOLDS, _FOLDS_OF_FEW_RUNS, _FEW_RUNS = 5, 10, 200
"""Where runs are few, a fit without a fifth of them is much worse than the whole one, and more folds are cheap."""


@dataclass(frozen=True)
class Solution:
    terms: list[Term]
    coefficients: Array
    held_out: Array
    """At each training point, the prediction of a fit that has not seen it; NaN where there is none."""


def by_quadrature(bases: list[Polynomials], training: Training, values: Array, degree: int | None) -> Solution:
    """Project on each term: c_t = E[y psi_t], which the design's weights give as sum_i w_i y_i psi_t(x_i).

    By default the degree is the highest at which the quadrature still integrates products of two terms exactly. No run
    can be left out of a quadrature, so there is no cross-validation.
    """
    if training.weights is None:
        raise StepError("a quadrature needs every run to succeed; use solver: sparse")
    terms = all_terms(bases, training.category_counts, degree or training.scheme.exact_degree // 2)
    weighted = training.weights * values
    chunks = np.array_split(np.arange(len(values)), math.ceil(len(values) * len(terms) / _MOST_VALUES))
    sums = [term_values(bases, terms, training.points[rows]) @ weighted[rows] for rows in chunks]
    return Solution(terms, np.sum(sums, axis=0), np.full(len(values), np.nan))


def by_least_squares(bases: list[Polynomials], training: Training, values: Array, degree: int | None) -> Solution:
    """Fit all the terms up to a degree: by default, the one whose leave-one-out error is least."""

    def fit_up_to(highest: int) -> Solution:
        terms = all_terms(bases, training.category_counts, highest)
        fit = least_squares(term_values(bases, terms, training.points), values)
        return Solution(terms, fit.coefficients, fit.held_out)

    def error(solution: Solution) -> float:
        return np.nan_to_num(((solution.held_out - values) ** 2).sum(), nan=np.inf)

    if degree:
        return fit_up_to(degree)
    most_terms = min(len(values) / _RUNS_PER_TERM, MAX_TERMS)
    higher = [highest for highest in range(2, MAX_DEGREE + 1) if term_count(len(bases), highest) <= most_terms]
    return min(map(fit_up_to, [1, *higher]), key=error)


def by_selection(bases: list[Polynomials], training: Training, values: Array, degree: int | None, rng: Rng) -> Solution:
    """Fit the few terms that matter, among candidates up to a degree."""
    terms, candidates = _search_degrees(bases, training, values, degree or MAX_DEGREE)
    fit = least_squares(term_values(bases, terms, training.points), values)
    if len(values) > _MOST_SELECTION_RUNS:  # with so many runs for each term, choosing them flatters little
        return Solution(terms, fit.coefficients, fit.held_out)
    held_out = _cross_validate_selection(term_values(bases, candidates, training.points), values, rng)
    return Solution(terms, fit.coefficients, held_out)


def _search_degrees(
    bases: list[Polynomials], training: Training, values: Array, highest: int
) -> tuple[list[Term], list[Term]]:
    """Select terms among candidates of ever higher degree, until that stops helping.

    Returns the best selection, and the candidates that it was made from.
    """
    room = int(np.clip(_MOST_VALUES / len(values), _FEWEST_CANDIDATES, _MOST_CANDIDATES))
    rows = some_rows(len(values), _MOST_SELECTION_RUNS)
    candidates = best_candidates = best_terms = [CONSTANT_TERM]
    best_score = math.inf
    fruitless_degrees = 0
    for degree in range(1, highest + 1):
        if degree == 1 or term_count(len(bases), degree) <= room:
            candidates = all_terms(bases, training.category_counts, degree)
        else:
            candidates = _promising_terms(bases, training.category_counts, degree, best_terms, candidates, room)
        selection = select(term_values(bases, candidates, training.points[rows]), values[rows])

        has_helped = selection.score < best_score - _NOTABLE_GAIN
        fruitless_degrees = 0 if has_helped else fruitless_degrees + 1
        if selection.score < best_score:
            best_score = selection.score
            best_terms = [candidates[row] for row in selection.rows]
            best_candidates = candidates
        patience = _LOW_DEGREE_PATIENCE if degree < _LOW_DEGREES else _PATIENCE
        if fruitless_degrees > patience or best_score < _EXACT_SCORE:
            break
    return best_terms, best_candidates


def _promising_terms(
    bases: list[Polynomials],
    category_counts: list[int],
    degree: int,
    chosen: list[Term],
    earlier: list[Term],
    room: int,
) -> list[Term]:
    """The candidates of a degree that has too many terms to try them all.

    They are the terms chosen so far, the powers of single inputs, the neighbours of the terms that were chosen first,
    and the first of the earlier candidates.
    """
    single_degree = min(degree, _SINGLE_DEGREE_OF_MANY) if len(bases) > _MANY_INPUTS else degree
    can_be_raised = [term for term in chosen if sum(power for _, power in term) < degree]
    parents = can_be_raised[: 1 + _PARENTS_ROOM * room // len(bases)]  # each has a neighbour for each input
    neighbours = raised(parents, bases, category_counts)[: _CHILDREN_ROOM * room]
    carried = earlier[: room // _CARRIED_ROOM_DIVISOR]
    return without_repeats([*chosen, *single_input_terms(bases, single_degree), *neighbours, *carried])


def _cross_validate_selection(candidates: Array, values: Array, rng: Rng) -> Array:
    """Held-out predictions from folds that each select their own terms among the (p, n) values of candidates.

    Leave-one-out would be flattering, because the terms were chosen on the run that it leaves out.
    """
    held_out = np.empty(len(values))
    for kept, held in folds(len(values), _FOLDS_OF_FEW_RUNS if len(values) < _FEW_RUNS else _FOLDS, rng):
        is_flat = np.ptp(values[kept]) == 0
        rows = [0] if is_flat else select(candidates[:, kept], values[kept]).rows
        selected = candidates[rows]
        held_out[held] = least_squares(selected[:, kept], values[kept]).coefficients @ selected[:, held]
    return held_out
