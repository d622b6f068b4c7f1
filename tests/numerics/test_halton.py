from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import qmc

from uqflow.numerics.halton import halton

PRIMES = [2, 3, 5, 7, 11, 13, 17]


def radical_inverse(index, base):
    digits = np.base_repr(index, base)
    return Fraction(int(digits[::-1], base), base ** len(digits))


@pytest.mark.parametrize("size", [1, 8, 9, 343, 500])
def test_plain_points_are_the_floats_nearest_to_their_exact_values(size):
    exact = [[float(radical_inverse(index, base)) for base in PRIMES] for index in range(1, size + 1)]
    assert halton(size, len(PRIMES)).tolist() == exact


def test_plain_points_are_scipys_after_the_origin():
    assert np.allclose(halton(500, 40), qmc.Halton(40, scramble=False).random(501)[1:], rtol=0, atol=1e-15)


@pytest.mark.parametrize("digits", [1, 2, 3])
def test_scrambled_points_share_their_leading_digits_as_scipys_do(digits):
    ours = halton(200, 3, np.random.default_rng(0))
    theirs = qmc.Halton(3, seed=0).random(200)
    for column, base in enumerate(PRIMES[:3]):
        our_cells = np.floor(ours[:, column] * base**digits)
        their_cells = np.floor(theirs[:, column] * base**digits)
        assert np.array_equal(np.equal.outer(our_cells, our_cells), np.equal.outer(their_cells, their_cells))


def test_scrambled_points_are_as_even_as_scipys():
    ours = [qmc.discrepancy(halton(128, 5, np.random.default_rng(seed))) for seed in range(20)]
    theirs = [qmc.discrepancy(qmc.Halton(5, seed=seed).random(128)) for seed in range(20)]
    assert np.mean(ours) == pytest.approx(np.mean(theirs), rel=0.15)


def test_scrambled_points_fill_each_stratum():
    strata = np.floor(27 * halton(27, 2, np.random.default_rng(0))[:, 1])
    assert sorted(strata) == list(range(27))


def test_scrambled_points_are_the_released_ones():
    assert halton(3, 3, np.random.default_rng(0))[-1].tolist() == [
        0.3491217798843752,
        0.7205804285203063,
        0.46015524581948763,
    ]
