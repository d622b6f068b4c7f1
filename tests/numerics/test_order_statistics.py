import numpy as np
import pytest
from scipy import stats

from uqflow.numerics.order_statistics import (
    bracketing_ranks,
    confidence,
    empirical_rank,
    most_excluded,
    quantile_interval,
    smallest_size,
)


@pytest.mark.parametrize("excluded", [0, 1, 2, 30, 31])
def test_the_confidence_is_binomial(excluded):
    assert confidence(30, excluded, 0.8) == pytest.approx(stats.binom.cdf(30 - excluded, 30, 0.8), rel=1e-9, abs=0)


@pytest.mark.parametrize(("excluded", "size"), [(1, 59), (2, 93), (3, 124)])
def test_wilks_sizes(excluded, size):
    assert smallest_size(excluded, 0.95, 0.95) == size
    assert most_excluded(size, 0.95, 0.95) == excluded
    assert most_excluded(size - 1, 0.95, 0.95) == excluded - 1


@pytest.mark.parametrize(("level", "size", "rank"), [(0.07, 100, 7), (0.95, 200, 190), (0.951, 200, 191), (1e-9, 5, 1)])
def test_the_empirical_rank_is_exact(level, size, rank):
    assert empirical_rank(level, size) == rank


def test_bracketing_ranks_are_the_closest_that_leave_half_the_risk_on_each_side():
    lower, upper = bracketing_ranks(200, 0.9, 0.95)
    runs_below = stats.binom(200, 0.9)
    assert runs_below.cdf(lower - 1) <= 0.025 < runs_below.cdf(lower)
    assert runs_below.sf(upper - 1) <= 0.025 < runs_below.sf(upper - 2)


def test_an_interval_is_open_where_the_runs_are_too_few():
    ordered = np.arange(1.0, 21)
    assert quantile_interval(ordered, 0.5, 0.95) == [6, 15]
    assert quantile_interval(ordered, 0.99, 0.95) == [19, None]
    assert quantile_interval(ordered, 0.01, 0.95) == [None, 2]
