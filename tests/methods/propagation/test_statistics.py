import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, compute
from scipy import stats

from uqflow import StepError
from uqflow.models.series import Series

TWO = {"a": NORMAL, "b": UNIFORM}


def summary(formula, design, inputs=TWO, seed=0):
    results = compute(inputs, formula, {"runs": design, "s": {"propagation": "statistics", "of": "runs"}}, seed)
    return results["s"], results["runs"].sample


def test_against_scipy():
    result, sample = summary("1e9 + exp(a) + round(b)", {"design": "srs", "size": 200})
    found, y = result.outputs["y"], sample.runs.scalars["y"]
    expected = [200, y.mean(), y.std(ddof=1), stats.skew(y), stats.kurtosis(y, fisher=False), y.min(), y.max()]
    assert [found[key] for key in ("count", "mean", "std", "skewness", "kurtosis", "min", "max")] == pytest.approx(
        expected
    )
    assert found["quantiles"]["0.95"] == np.sort(y)[189]
    assert found["correlations"]["pearson"]["a"] == pytest.approx(
        stats.pearsonr(sample.points[:, 0], y - 1e9).statistic
    )
    assert found["correlations"]["spearman"]["b"] == pytest.approx(stats.spearmanr(sample.points[:, 1], y).statistic)
    runs = found["convergence"]["runs"][10]
    assert found["convergence"]["std"][10] == pytest.approx(y[:runs].std(ddof=1))


@pytest.mark.parametrize("design", [{"design": "srs", "size": 40}, {"design": "halton", "size": 30, "replicates": 6}])
def test_intervals_hold_over_repeats(design):
    found = [summary("exp(a / 2)", design | {"quality": False}, seed=seed)[0].outputs["y"] for seed in range(300)]
    assert 0.9 < np.mean([low < np.exp(1 / 8) < high for low, high in (f["mean_interval"] for f in found)]) < 0.985


def test_a_hypercubes_intervals_say_what_they_assume():
    plain = summary("a + b", {"design": "lhs", "size": 400})[0]
    honest = summary("a + b", {"design": "lhs", "size": 50, "replicates": 8})[0]
    assert "assume independent" in plain.intervals
    assert "8 independent replicates" in honest.intervals
    assert np.ptp(honest.outputs["y"]["mean_interval"]) < np.ptp(plain.outputs["y"]["mean_interval"]) / 4


def test_quadrature_weights():
    found = summary("a^2", {"design": "gauss", "levels": 5})[0].outputs["y"]
    assert [found[key] for key in ("mean", "std", "skewness", "kurtosis")] == pytest.approx([1, 2**0.5, 8**0.5, 15])
    with pytest.raises(StepError, match="needs every point"):
        summary("log(a)", {"design": "gauss"})


@pytest.mark.parametrize(
    ("formula", "design", "message"),
    [
        ("sqrt(b - 0.1)", {"design": "lhs", "size": 50}, "5 of 50 runs failed"),
        ("a", {"design": "factorial", "levels": 4}, "not a sample"),
        ("1 / a", {"design": "srs", "size": 500}, "few runs dominate"),
        ("2", {"design": "srs", "size": 10}, "same in every run"),
        ("a", {"design": "srs", "size": 1}, "very uncertain"),
    ],
)
def test_warnings(formula, design, message):
    assert message in " ".join(summary(formula, design)[0].warnings)


def test_series_on_different_grids_get_bands(project):
    source = """
    import numpy as np
    def f(b):
        time = np.linspace(0, 2 + b, 20 + int(30 * b))
        return {"ramp": {"time": time, "values": b * time}}
    """
    project.write("model.py", source)
    steps = {"runs": {"design": "lhs", "size": 100}, "s": {"propagation": "statistics", "of": "runs"}}
    project.study(inputs={"b": UNIFORM}, model={"python": "model.py:f"}, steps=steps)
    result = project.run()["s"]
    time = np.array(result["outputs"]["ramp"]["time"])
    assert time[0] == 0
    assert 2 <= time[-1] <= 2.01
    assert "which all of them cover" in result["warnings"][0]
    assert np.allclose(result["outputs"]["ramp"]["mean"], time / 2, rtol=0.01)
    assert np.allclose(result["outputs"]["ramp"]["quantiles"]["0.95"], 0.945 * time, rtol=0.006)


def test_series_with_no_common_time():
    with pytest.raises(StepError, match="no time in common"):
        Series([np.array([0, 1]), np.array([2, 3])], [np.zeros(2)] * 2).on_grid()
