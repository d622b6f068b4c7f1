import numpy as np
import pytest
from scipy.special import softmax

from uqflow.numerics.weights import effective_size, normalised


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize(("weights", "size"), [([1, 1, 1, 1], 4), ([3, 0, 0], 1), ([1, 2, 3], 36 / 14), ([0, 0], 0)])
def test_the_effective_size_at_any_scale(weights, size, scale):
    assert effective_size(scale * np.array(weights, dtype=float)) == pytest.approx(size)


@pytest.mark.parametrize("shift", [-5000, 0, 5000])
def test_weights_from_logarithms_that_would_overflow(shift):
    logs = np.array([0.5, -1, 2, -np.inf])
    assert normalised(logs + shift) == pytest.approx(softmax(logs))
