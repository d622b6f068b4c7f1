"""The numbered equations of ``gaussian_process.py`` and ``criteria.py``, against the textbook's dense matrices."""

import math

import numpy as np
import pytest
from scipy import linalg, optimize, stats
from sklearn.gaussian_process.kernels import Matern
from sklearn.preprocessing import PolynomialFeatures

from uqflow.methods.metamodels.kriging.criteria import Criterion
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.metamodels.predictor import Scaling

RNG = np.random.default_rng(0)
SIZE = 30
X, NEW = RNG.random((SIZE, 2)), RNG.random((5, 2))
Y = np.sin(6 * X[:, 0]) + np.abs(X[:, 1] - 0.5)
REPEATS = RNG.integers(1, 4, SIZE)
LENGTHS, REGULARITY, NUGGET, VARIANCE = np.array([0.3, 0.5]), 2.5, 1e-2, 1.7
LOGS = np.log([*LENGTHS, NUGGET])
CORRELATION = Matern(LENGTHS, nu=REGULARITY)
K = CORRELATION(X) + np.diag(NUGGET / REPEATS)


def trend(points, degree):
    return PolynomialFeatures(degree).fit_transform(points)


def dense_kriging(rows, points, degree):
    """The mean at some points, and the covariance over sigma^2, by solving the kriging system of some of the runs."""
    terms = trend(X[rows], degree)
    system = np.block([[K[np.ix_(rows, rows)], terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    right = np.vstack([CORRELATION(X[rows], points), trend(points, degree).T])
    solved = np.linalg.solve(system, right)
    return solved[: len(rows)].T @ Y[rows], CORRELATION(points) - right.T @ solved


def dense_leave_one_out(degree):
    """Each run's error, and its variance over sigma^2 with the noise, from a kriging that lacks it."""
    fits = [dense_kriging(np.delete(np.arange(SIZE), row), X[[row]], degree) for row in range(SIZE)]
    means = np.array([mean.item() for mean, _ in fits])
    variances = np.array([covariance.item() for _, covariance in fits])
    return Y - means, variances + NUGGET / REPEATS


def gaussian_process(degree):
    terms = np.arange(trend(X, degree).shape[1])
    return GaussianProcess(Scaling.affine(2, 0, 1), X, Y, REPEATS, LENGTHS, REGULARITY, NUGGET, VARIANCE, degree, terms)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_mean_and_covariance(degree):
    gp = gaussian_process(degree)
    mean, covariance = dense_kriging(np.arange(SIZE), NEW, degree)
    assert gp.predict(NEW) == pytest.approx(mean, rel=1e-8)
    assert gp.covariance(NEW) == pytest.approx(VARIANCE * covariance, abs=1e-10)
    assert gp.std(NEW) ** 2 == pytest.approx(VARIANCE * covariance.diagonal(), rel=1e-8)


@pytest.mark.parametrize("degree", [0, 2])
def test_leave_one_out_and_its_criterion(degree):
    errors, variances = dense_leave_one_out(degree)
    predicted, deviations = gaussian_process(degree).leave_one_out()
    assert Y - predicted == pytest.approx(errors, abs=1e-9)
    assert deviations**2 == pytest.approx(VARIANCE * variances, rel=1e-8)
    found = Criterion(X, Y, REPEATS, degree, "loo")(LOGS, REGULARITY)
    assert found.score == pytest.approx(SIZE / 2 * np.log(errors @ errors), rel=1e-8)
    assert found.variance == pytest.approx(np.mean(errors**2 / variances), rel=1e-8)


@pytest.mark.parametrize("known_noise", [None, 0.1])
@pytest.mark.parametrize("kind", ["likelihood", "reml"])
def test_likelihoods_are_normal_densities(kind, known_noise):
    terms = trend(X, 1)
    if kind == "likelihood":
        coefficients = np.linalg.solve(terms.T @ np.linalg.solve(K, terms), terms.T @ np.linalg.solve(K, Y))
        data, correlations, constant = Y - terms @ coefficients, K, 0
    else:  # the restricted likelihood is that of the contrasts of the values that no trend can move
        contrasts = linalg.null_space(terms.T)
        data, correlations = contrasts.T @ Y, contrasts.T @ K @ contrasts
        constant = np.linalg.slogdet(terms.T @ terms)[1] / 2
    constant -= len(data) / 2 * (1 + np.log(2 * np.pi))

    def minus_log_density(log_variance):
        return -stats.multivariate_normal(cov=np.exp(log_variance) * correlations).logpdf(data)

    log_variance = np.log(known_noise**2 / NUGGET) if known_noise else optimize.minimize_scalar(minus_log_density).x
    found = Criterion(X, Y, REPEATS, 1, kind, known_noise)(LOGS, REGULARITY)
    assert found.variance == pytest.approx(np.exp(log_variance), rel=1e-5)
    assert found.score == pytest.approx(minus_log_density(log_variance) + constant, rel=1e-8)


@pytest.mark.parametrize("regularity", [0.5, 1.5, 2.5, 3.5, 1.2, math.inf])
@pytest.mark.parametrize(
    ("degree", "kind", "known_noise"),
    [(0, "reml", None), (1, "likelihood", None), (0, "loo", None), (2, "loo", None), (0, "reml", 0.1)],
)
def test_gradients_against_finite_differences(regularity, degree, kind, known_noise):
    criterion = Criterion(X, Y, REPEATS, degree, kind, known_noise)
    expected = optimize.approx_fprime(LOGS, lambda logs: criterion(logs, regularity).score, 1e-6)
    assert criterion(LOGS, regularity).gradient == pytest.approx(expected, rel=1e-3, abs=1e-3)
