import math

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

import uqflow
from uqflow.methods.metamodels.kriging.correlations import correlation
from uqflow.methods.metamodels.kriging.likelihood import Settings, _Criterion, fit_gaussian_process
from uqflow.numerics.arrays import squared_distances

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((5, 2))
Y = np.sin(6 * X[:, 0]) + np.abs(X[:, 1] - 0.5)
REGULARITIES = [0.5, 1.5, 2.5, 3.5, 1.2, math.inf]


@pytest.mark.parametrize("regularity", REGULARITIES)
def test_kernels_against_scikit_learn(regularity):
    assert np.allclose(correlation(squared_distances(NEW, X), regularity)[0], Matern(nu=regularity)(NEW, X), atol=1e-9)


@pytest.mark.parametrize("regularity", REGULARITIES)
@pytest.mark.parametrize(
    "settings", [Settings(), Settings(degree=1, criterion="likelihood"), Settings(criterion="loo"), Settings(noise=0.1)]
)
def test_gradients_against_finite_differences(regularity, settings):
    criterion, logs = _Criterion(X, Y, np.ones(30), settings), np.log([0.3, 0.5, 1e-2])
    expected = approx_fprime(logs, lambda at: criterion(at, regularity)[0], 1e-6)
    assert criterion(logs, regularity)[1] == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_prediction_leave_one_out_updating_and_simulation():
    process = fit_gaussian_process(X, Y, Settings([1.5]), RNG)
    flat = ConstantKernel(1e5 * process.variance)  # an unknown constant trend
    kernel = ConstantKernel(process.variance) * Matern(process.lengths, nu=1.5) + flat

    def peer(x, y, at):
        regressor = GaussianProcessRegressor(kernel, alpha=process.nugget * process.variance, optimizer=None)
        return np.array(regressor.fit(process.scaling(x), y).predict(process.scaling(at), return_std=True))

    assert np.allclose([process.predict(NEW), process.std(NEW)], peer(X, Y, NEW), atol=1e-4)
    assert np.allclose(np.array(process.leave_one_out())[:, :1], peer(X[1:], Y[1:], X[:1]), atol=1e-4)
    grown = process.updated(NEW[:2], np.array([0.3, 0.4]))
    assert np.allclose(
        [grown.predict(NEW[2:]), grown.std(NEW[2:])],
        peer(np.vstack([X, NEW[:2]]), np.append(Y, [0.3, 0.4]), NEW[2:]),
        atol=1e-4,
    )
    assert process.simulate(NEW, 20_000, RNG).std(axis=1) == pytest.approx(process.std(NEW), rel=0.03)


@pytest.mark.parametrize("options", [{}, {"noise": True, "criterion": "loo"}, {"noise": 0.1, "trend": "quadratic"}])
@pytest.mark.filterwarnings("ignore:y. a noise of")
def test_noise_is_found_and_the_intervals_hold(options):
    rng = np.random.default_rng(1)
    x = rng.random((300, 2))
    model = uqflow.Metamodel("kriging", options).fit(x, np.sin(6 * x[:, 0]) * x[:, 1] + rng.normal(0, 0.1, 300))
    found = model.results_["outputs"]["y"]
    assert found["noise"] == pytest.approx(0.1, rel=0.15) and found["coverage"] == pytest.approx(0.95, abs=0.03)
    assert np.allclose(model.predict(NEW), np.sin(6 * NEW[:, 0]) * NEW[:, 1], atol=0.08)


def test_points_that_nearly_coincide():
    x = np.vstack([X, X + 1e-12])
    assert np.allclose(
        uqflow.Metamodel("kriging", {"kernel": "gaussian"}).fit(x, x.sum(axis=1) ** 2).predict(NEW),
        NEW.sum(axis=1) ** 2,
        atol=1e-3,
    )
