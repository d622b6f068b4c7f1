"""The targets of cross-entropy's levels."""

import numpy as np
import pytest
from scipy import optimize, stats

from uqflow.methods.rare_events.importance.targets import EVENT, lowest_passing, sharp_target, smooth_target

MARGINS = np.random.default_rng(0).standard_normal(1000) - 4


@pytest.mark.parametrize("delta", [1.5, 3])
def test_sigma_against_scipy(delta):
    def excess_variation(sigma):
        return stats.variation(stats.norm.cdf(MARGINS / sigma)) - delta

    sigma = smooth_target(MARGINS, np.zeros(1000), None, delta).sigma
    assert sigma == pytest.approx(optimize.bisect(excess_variation, 0.5, 100), rel=2e-5)


def test_bisection_without_a_crossing():
    assert lowest_passing(lambda value: False, 0, 1) == 1
    assert lowest_passing(lambda value: True, 0, 1) == pytest.approx(0, abs=1e-6)


def test_a_sharp_target_keeps_a_tenth_and_steps_over_ties():
    assert np.isfinite(sharp_target(MARGINS).log_indicator(MARGINS)).sum() == 100
    assert sharp_target(np.array([-2.0] * 99 + [-1.0])).threshold == -1
    assert sharp_target(MARGINS + 4) == EVENT
