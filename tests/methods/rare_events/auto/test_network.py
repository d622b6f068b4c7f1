"""The network's hand-written gradient, and the space and scale that it works in."""

import numpy as np
import pytest
from scipy import special, stats

from uqflow.methods.rare_events.auto.index_scale import IndexScale
from uqflow.methods.rare_events.auto.network import (
    HIDDEN_DECAY,
    HUBER_THRESHOLD,
    MarginNetwork,
    Parameters,
    backpropagate,
    forward,
)
from uqflow.methods.rare_events.auto.reduced_space import ReducedSpace
from uqflow.methods.rare_events.estimate import Curve


@pytest.mark.parametrize("dimension", [3, 25])
@pytest.mark.parametrize("name", Parameters._fields)
def test_backpropagation_against_finite_differences(dimension, name):
    rng, decay, step = np.random.default_rng(0), 0.01, 1e-6
    points, radial = rng.standard_normal((40, dimension)), rng.standard_normal(40)
    first = MarginNetwork(points, points[:, 0], rng).parameters
    parameters = Parameters(*(part + 0.1 * rng.standard_normal(part.shape) for part in first))  # in double precision

    def predict():
        return forward(parameters, np.column_stack([points @ parameters.projection, radial]))[0]

    targets = predict() + HUBER_THRESHOLD * np.linspace(-1.5, 2.5, 40)  # on both branches of Huber's loss

    def loss():
        penalty = decay * ((parameters.projection**2).sum() + (parameters.weights1**2).sum())
        penalty += HIDDEN_DECAY * (parameters.weights2**2).sum()
        return special.huber(HUBER_THRESHOLD, predict() - targets).mean() + penalty / 2

    gradient = Parameters(*(np.full_like(part, np.nan) for part in parameters))
    backpropagate(parameters, points, radial, targets, decay, gradient)

    weights, derivatives = getattr(parameters, name), getattr(gradient, name)
    for index in rng.permutation(weights.size)[:20]:
        weights.flat[index] += step
        above = loss()
        weights.flat[index] -= 2 * step
        below = loss()
        weights.flat[index] += step
        assert derivatives.flat[index] == pytest.approx((above - below) / (2 * step), rel=1e-5, abs=1e-9)


def test_training_finds_the_one_direction_that_matters():
    rng, direction = np.random.default_rng(0), np.full(25, 0.2)
    points = rng.standard_normal((1000, 25))
    values = np.abs(points @ direction)
    network = MarginNetwork(points, values, rng)
    network.train(points, values, np.ones(1000), 800)
    space, fresh = network.reduced_space(), rng.standard_normal((500, 25))
    assert abs(space.basis[0] @ direction) > 0.99
    assert network.predict(space, space.reduce(fresh)) == pytest.approx(np.abs(fresh @ direction), abs=0.2)


def test_the_reduced_space_keeps_the_standard_normal_law():
    rng = np.random.default_rng(0)
    space = ReducedSpace(stats.ortho_group.rvs(8, random_state=rng)[:2])
    reduced = rng.standard_normal((3000, 3))
    points = space.expand(reduced, rng)
    assert space.reduce(points) == pytest.approx(reduced, abs=1e-9)
    assert stats.kstest(points.ravel(), "norm").pvalue > 0.01
    assert stats.kstest(space.squared_radius(reduced), stats.chi2(8).cdf).pvalue > 0.01


def test_the_index_scale_undoes_a_monotone_change_of_the_output():
    def margin(x):
        return np.exp(x) - np.exp(3)

    tail, plain = np.linspace(0, 4, 41), stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    scale = IndexScale.fit(Curve(margin(tail), stats.norm.sf(tail)), margin(plain), margin(np.linspace(-3, 4, 701)))
    x = np.linspace(-1, 3.5, 19)
    assert scale(margin(x)) == pytest.approx(x - 3, abs=0.08)
    assert scale(np.array([-np.inf, np.inf])) == pytest.approx([-2.33 - 3, 1], abs=0.1)
