import numpy as np
import pytest
from helpers import NORMAL, compute
from scipy import stats

import uqflow
from uqflow.inputs.fitting import DEFAULT_CANDIDATES, _statistics, fit_laws


@pytest.mark.parametrize(
    ("name", "truth", "fixed"),
    [
        ("normal", stats.norm(1, 2), {}),
        ("lognormal", stats.lognorm(0.7), {"floc": 0}),
        ("weibull", stats.weibull_min(3, 0, 1e5), {"floc": 0}),
        ("gamma", stats.gamma(2, 0, 1e-6), {"floc": 0}),
        ("exponential", stats.expon(0, 3), {"floc": 0}),
        ("gumbel", stats.gumbel_r(-5, 2), {}),
    ],
)
def test_the_true_law_wins_with_scipys_likelihood(name, truth, fixed):
    values = truth.rvs(1500, random_state=1)
    best = fit_laws(values, DEFAULT_CANDIDATES, np.random.default_rng(0))[0]
    peer = truth.dist(*truth.dist.fit(values, **fixed))
    assert best.distribution == name
    assert best.p_value > 0.01
    assert best.bic == pytest.approx(len(best.parameters) * np.log(1500) - 2 * peer.logpdf(values).sum(), abs=0.01)


def test_the_statistics_are_scipys():
    values = np.random.default_rng(0).normal(size=40)
    anderson_darling, kolmogorov_smirnov = _statistics(stats.norm.cdf(values)[None, :])
    known = {"known_params": {"loc": 0, "scale": 1}, "n_mc_samples": 1}
    assert anderson_darling[0] == pytest.approx(stats.goodness_of_fit(stats.norm, values, **known).statistic)
    assert kolmogorov_smirnov[0] == pytest.approx(stats.kstest(values, "norm").statistic)


def test_the_tests_allow_for_fitted_parameters():
    rng = np.random.default_rng(0)
    fits = [fit_laws(rng.gumbel(size=30), ["gumbel"], rng)[0] for _ in range(150)]
    for p_values in ([fit.p_value for fit in fits], [fit.ks_p_value for fit in fits]):
        assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_an_input_fitted_to_measurements(write, tmp_path):
    values = stats.logistic(10, 2).rvs(400, random_state=0)
    data = write("id;load\n" + "".join(f"{n};{str(value).replace('.', ',')}\n" for n, value in enumerate(values)))
    inputs = {"x": {"distribution": "fit", "data": data, "column": "load", "candidates": ["uniform", "Logistic"]}}
    steps = {"d": {"design": "sobol", "size": 1024}}
    results = uqflow.run(
        {"inputs": inputs, "model": {"formula": "x"}, "steps": steps}, out=tmp_path / "out", report=False
    )
    assert results.table("d").x.mean() == pytest.approx(values.mean(), abs=0.1)
    assert '"distribution": "Logistic"' in (tmp_path / "out/results.json").read_text()


def test_fitting_an_output():
    steps = {"runs": {"design": "srs", "size": 3000}, "fit": {"propagation": "fit", "of": "runs"}}
    result = compute({"x": NORMAL}, {"skewed": "exp(x / 2)", "split": "x + 4 * sign(x)"}, steps)["fit"]
    skewed = result.outputs["skewed"]
    assert skewed["best"] == "lognormal"
    assert skewed["candidates"][0].parameters["sigma_log"] == pytest.approx(0.5, rel=0.05)
    assert (
        np.abs(skewed["kernel_density"]["density"] - stats.lognorm(0.5).pdf(skewed["kernel_density"]["x"])).max() < 0.1
    )
    assert any("split" in warning and "rejected" in warning for warning in result.warnings)
