"""The choice of each stage's power."""

import numpy as np
import pytest

from uqflow.methods.calibration.tempering import next_rise


@pytest.mark.parametrize("gap", [10, 1e12])
def test_a_rise_keeps_two_fifths_of_the_draws_that_have_not_failed(gap):
    """With one weight of 1 and nine of w, the effective size (1 + 9w)^2 / (1 + 9w^2) is 4 at 45w^2 + 18w - 3 = 0."""
    rise = next_rise(np.array([0, *[-gap] * 9, -np.inf, -np.inf]), power_left=1.0)
    assert not rise.is_last
    assert np.exp(-rise.size * gap) == pytest.approx(np.roots([45, 18, -3]).max())


def test_the_last_rise_takes_what_is_left():
    rise = next_rise(np.array([0, -0.1, -0.2]), power_left=0.3)
    assert rise.is_last
    assert rise.size == pytest.approx(0.3)
