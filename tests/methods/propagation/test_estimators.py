"""The estimators behind `statistics` and `fit`, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import stats

from uqflow.methods.propagation.density import kernel_density
from uqflow.methods.propagation.intervals import _lognormal_kurtosis, from_replicates, l_skewness
from uqflow.methods.propagation.statistics import _tail_index

PROBABILITIES = (np.arange(20_000) + 0.5) / 20_000


@pytest.mark.parametrize(
    ("law", "exact"), [(stats.norm(), 0), (stats.expon(), 1 / 3), (stats.gumbel_l(), -np.log2(9 / 8))]
)
def test_l_skewness(law, exact):
    assert l_skewness(law.ppf(PROBABILITIES)) == pytest.approx(exact, abs=1e-3)


def test_a_lognormal_laws_kurtosis_follows_from_its_l_skewness():
    law = stats.lognorm(0.4)
    assert _lognormal_kurtosis(l_skewness(law.ppf(PROBABILITIES))) == pytest.approx(law.stats("k") + 3, rel=0.05)


def test_hills_estimate_finds_the_power_of_a_tail():
    assert _tail_index(stats.t(2).ppf(PROBABILITIES)) == pytest.approx(2, rel=0.05)


def test_without_skewness_replicates_give_students_interval():
    half = np.random.default_rng(0).normal(size=(3, 10))
    replicates = 5 + np.vstack([half, -half])
    interval, _ = from_replicates(replicates.ravel(), np.repeat(np.arange(6), 10))
    assert interval == pytest.approx(tuple(stats.ttest_1samp(replicates.mean(axis=1), 0).confidence_interval()))


def test_the_binned_density_is_scipys_at_the_same_bandwidth():
    values = np.random.default_rng(0).gamma(3, size=500)
    found = kernel_density(values)
    exact = stats.gaussian_kde(values, found["bandwidth"] / values.std(ddof=1))
    assert found["density"] == pytest.approx(exact(found["x"]), abs=3e-4)
