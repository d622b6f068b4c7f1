"""Gaussian mixtures against SciPy's densities, and on samples whose law is known."""

import numpy as np
import pytest
from scipy import stats

from uqflow.numerics.mixtures import Gaussian, Mixture, clusters, fit_mixture


def test_densities_against_scipy():
    rng = np.random.default_rng(0)
    mean, points = rng.standard_normal(4), rng.standard_normal((10, 4))
    directions, variances = stats.ortho_group.rvs(4, random_state=rng)[:2], np.array([0.3, 2.5])
    axes = np.array([0.5, 1, 2, 3])
    mixture = Mixture([Gaussian(mean, variances, directions), Gaussian(-mean, axes)], [1, 3])

    projected = stats.multivariate_normal(mean, np.eye(4) + directions.T * (variances - 1) @ directions)
    density = 0.25 * projected.pdf(points) + 0.75 * stats.multivariate_normal(-mean, np.diag(axes)).pdf(points)
    assert np.exp(mixture.log_ratio(points)) == pytest.approx(stats.norm.pdf(points).prod(axis=1) / density)
    assert np.cov(mixture.parts[0].sample(20_000, rng).T) == pytest.approx(projected.cov, abs=0.06)


def test_a_fit_follows_the_weights():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.normal(-4, 1, (1000, 2)), rng.normal(4, 0.5, (1000, 2))])
    fitted = fit_mixture(points, np.repeat([1.0, 3.0], 1000), 2, rng)
    light, heavy = (fitted.parts[index] for index in np.argsort(fitted.shares))
    assert sorted(fitted.shares) == pytest.approx([0.25, 0.75], abs=0.001)
    assert light.mean == pytest.approx([-4, -4], abs=0.1)
    assert heavy.variances == pytest.approx([0.25, 0.25], rel=0.15)


def test_more_clusters_than_different_points():
    points = np.repeat([[0.0], [1.0], [5.0]], 4, axis=0)
    labels = clusters(points, np.ones(12), 8, np.random.default_rng(0))
    assert sorted(map(list, labels.reshape(3, 4))) == [[0] * 4, [1] * 4, [2] * 4]
