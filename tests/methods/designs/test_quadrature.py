import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, inputs_of

from uqflow.methods.base import Context
from uqflow.methods.designs.quadrature import Gauss
from uqflow.methods.designs.smolyak import Smolyak
from uqflow.models.model import Model


@pytest.mark.parametrize("design", [Gauss(levels=3), Smolyak(level=2)], ids=["gauss", "smolyak"])
def test_the_polynomial_through_the_runs_reproduces_a_quadratic(design):
    def quadratic(points):
        a, b, c, n = points.T
        return 1 + a * b - 2 * c**2 + np.exp(n) * a  # any function of the discrete input

    inputs = inputs_of({"a": NORMAL, "b": UNIFORM, "c": NORMAL, "n": {"distribution": "integer", "min": 1, "max": 3}})
    rng = np.random.default_rng(0)
    runs = quadratic(design.draw(Context(inputs, Model(), rng)).points)
    elsewhere = inputs.sample(20, rng)
    assert runs @ design.interpolation(inputs, elsewhere) == pytest.approx(quadratic(elsewhere))
