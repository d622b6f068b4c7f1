import math

import numpy as np
import pytest
from helpers import UNIFORM, compute
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

import uqflow
from uqflow.methods.metamodels.kriging.correlations import correlation, correlation_and_slope
from uqflow.methods.metamodels.kriging.likelihood import Settings, fit_gaussian_process
from uqflow.numerics.arrays import squared_distances

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((5, 2))
Y = np.sin(6 * X[:, 0]) + np.abs(X[:, 1] - 0.5)
REGULARITIES = [0.5, 1.5, 2.5, 3.5, 1.2, math.inf]


@pytest.mark.parametrize("regularity", REGULARITIES)
def test_correlations_against_scikit_learn(regularity):
    assert np.allclose(correlation(squared_distances(NEW, X), regularity), Matern(nu=regularity)(NEW, X), atol=1e-9)


@pytest.mark.parametrize("regularity", REGULARITIES)
def test_slopes_against_finite_differences(regularity):
    distances, step = np.array([0.05, 0.5, 2.0]), 1e-5
    fall = correlation((distances - step) ** 2, regularity) - correlation((distances + step) ** 2, regularity)
    assert correlation_and_slope(distances**2, regularity)[1] == pytest.approx(fall / (2 * step) / distances, rel=1e-6)


def test_prediction_leave_one_out_updating_and_simulation():
    gp = fit_gaussian_process(X, Y, Settings([1.5]), RNG)
    flat = ConstantKernel(1e5 * gp.variance)  # an unknown constant trend
    kernel = ConstantKernel(gp.variance) * Matern(gp.lengths, nu=1.5) + flat

    def peer(x, y, at):
        regressor = GaussianProcessRegressor(kernel, alpha=gp.nugget * gp.variance, optimizer=None)
        return np.array(regressor.fit(gp.scaling(x), y).predict(gp.scaling(at), return_std=True))

    assert np.allclose([gp.predict(NEW), gp.std(NEW)], peer(X, Y, NEW), atol=1e-4)
    assert np.allclose(np.array(gp.leave_one_out())[:, :1], peer(X[1:], Y[1:], X[:1]), atol=1e-4)
    grown = gp.updated(NEW[:2], np.array([0.3, 0.4]))
    assert np.allclose(
        [grown.predict(NEW[2:]), grown.std(NEW[2:])],
        peer(np.vstack([X, NEW[:2]]), np.append(Y, [0.3, 0.4]), NEW[2:]),
        atol=1e-4,
    )
    assert gp.simulate(NEW, 20_000, RNG).std(axis=1) == pytest.approx(gp.std(NEW), rel=0.03)


@pytest.mark.parametrize("options", [{}, {"noise": True, "criterion": "loo"}, {"noise": 0.1, "trend": "quadratic"}])
@pytest.mark.filterwarnings("ignore:y. a noise of")
def test_noise_is_found_and_the_intervals_hold(options):
    rng = np.random.default_rng(1)
    x = rng.random((300, 2))
    model = uqflow.Metamodel("kriging", options).fit(x, np.sin(6 * x[:, 0]) * x[:, 1] + rng.normal(0, 0.1, 300))
    found = model.results_["outputs"]["y"]
    assert found["noise"] == pytest.approx(0.1, rel=0.15)
    assert found["coverage"] == pytest.approx(0.95, abs=0.03)
    assert np.allclose(model.predict(NEW), np.sin(6 * NEW[:, 0]) * NEW[:, 1], atol=0.08)


def test_points_that_nearly_coincide():
    x = np.vstack([X, X + 1e-12])
    assert np.allclose(
        uqflow.Metamodel("kriging", {"kernel": "gaussian"}).fit(x, x.sum(axis=1) ** 2).predict(NEW),
        NEW.sum(axis=1) ** 2,
        atol=1e-3,
    )


def test_a_categorical_input_that_matters_has_a_short_length():
    inputs = {"x": UNIFORM, "grade": {"distribution": "discrete", "values": ["a", "b", "c"]}}
    steps = {"runs": {"design": "lhs", "size": 40}, "gp": {"metamodel": "kriging", "of": "runs"}}
    found = compute(inputs, "sin(6 * x) * (1 - 2 * (grade == 'a'))", steps)["gp"].outputs["y"]
    assert found["lengths"]["grade"] < 20  # that of the last category, which is like the second, is in the thousands
