"""The fast updates of the chaos's regressions, against fits that are made again from scratch."""

import numpy as np
import pytest

from uqflow.methods.metamodels.chaos.regression import least_squares, select

RNG = np.random.default_rng(0)
TERMS = np.vstack([np.ones(40), RNG.normal(size=(11, 40)) + RNG.normal(size=40)])  # correlated with each other
TARGETS = 2 + 3 * TERMS[7] - TERMS[2] + 0.5 * TERMS[9] + 0.05 * RNG.normal(size=40)


def fitted(rows, runs=slice(None)):
    return np.linalg.lstsq(TERMS[rows][:, runs].T, TARGETS[runs])[0] @ TERMS[rows]


def test_a_term_that_repeats_earlier_ones_is_left_out():
    fit = least_squares(np.vstack([TERMS[:3], TERMS[1] + TERMS[2]]), TARGETS)
    assert fit.rank == 3
    assert fit.coefficients == pytest.approx([*np.linalg.lstsq(TERMS[:3].T, TARGETS)[0], 0])
    assert fit.held_out == pytest.approx([fitted([0, 1, 2], np.arange(40) != run)[run] for run in range(40)])


def test_selection_adds_the_best_term_each_time_and_stops_at_the_true_ones():
    rows = select(TERMS, TARGETS).rows
    assert sorted(rows) == [0, 2, 7, 9]
    for known in range(1, len(rows)):
        errors = [np.linalg.norm(TARGETS - fitted([*rows[:known], row])) for row in range(len(TERMS))]
        assert rows[known] == np.argmin(errors)
