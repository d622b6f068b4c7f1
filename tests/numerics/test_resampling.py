import numpy as np
import pytest

from uqflow.numerics.resampling import random_rows, some_rows, systematic


def test_systematic_counts_are_unbiased_and_within_one_of_their_means():
    probabilities, rng = np.array([0.07, 0, 0.5, 0.31, 0.12]), np.random.default_rng(0)
    counts = np.array([np.bincount(systematic(probabilities, 10, rng), minlength=5) for _ in range(2000)])
    assert np.abs(counts - 10 * probabilities).max() < 1
    assert counts.mean(axis=0) == pytest.approx(10 * probabilities, abs=0.04)


def test_random_rows_are_different_rising_and_equally_likely():
    rng = np.random.default_rng(0)
    choices = np.array([random_rows(10, 3, rng) for _ in range(2000)])
    assert (np.diff(choices) > 0).all()
    assert np.bincount(choices.ravel()) / 2000 == pytest.approx([0.3] * 10, abs=0.04)


def test_some_rows_repeat_and_are_all_where_there_are_few():
    assert np.array_equal(some_rows(1000, 20), some_rows(1000, 20))
    assert some_rows(4, 20).tolist() == [0, 1, 2, 3]
