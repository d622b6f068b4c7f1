import numpy as np
import pytest
from scipy.spatial.distance import cdist

from uqflow.numerics.arrays import is_constant, squared_distances


@pytest.mark.parametrize(
    ("values", "expected"), [([0, 0], True), ([0.1 + 0.2, 0.3], True), ([1e-30, 2e-30], False), ([1e9, 1e9 + 1], False)]
)
def test_constant_up_to_rounding(values, expected):
    assert is_constant(np.array(values)) == expected


def test_squared_distances_against_scipy():
    points = np.random.default_rng(0).normal(size=(30, 4))
    squares = squared_distances(points[:10], points)
    assert squares == pytest.approx(cdist(points[:10], points, "sqeuclidean"))
    assert squares.min() >= 0
