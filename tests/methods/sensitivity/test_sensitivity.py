import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, compute, refusal
from scipy import stats

import uqflow

ANGLES = {name: {"distribution": "uniform", "min": -np.pi, "max": np.pi} for name in "abc"}
ISHIGAMI = "sin(a) * (1 + 0.1 * c^4) + 7 * sin(b)^2"
FIRST, TOTAL = [0.313905, 0.442411, 0], [0.557589, 0.442411, 0.243684]
THREE = dict.fromkeys("abc", NORMAL)


def analyse(inputs, formula, method, runs=None, seed=0, more=None, **options):
    steps = {"runs": {"design": "srs", "size": runs, "quality": False}} if runs else {}
    steps["s"] = {"sensitivity": method} | options | ({"of": "runs"} if runs else {})
    results = compute(inputs, formula, steps, seed, **(more or {}))
    return {
        kind: np.array(list(v.values())) if isinstance(v, dict) else v for kind, v in results["s"].outputs["y"].items()
    }, results


def test_ishigami_with_second_order():
    found, results = analyse(ANGLES, "1e6 + " + ISHIGAMI, "sobol", size=8192, second_order=True)
    assert np.allclose([found["first"], found["total"], found["second"]], [FIRST, TOTAL, [0, 0.243684, 0]], atol=0.01)
    assert results["s"].calls == 8192 * 8
    assert not results["s"].warnings


def test_the_g_function_and_a_group():
    a = np.array([0, 1, 4.5, 9])
    parts = 1 / (3 * (1 + a) ** 2)
    inputs, formula, variance = (
        {"x": {**UNIFORM, "size": 4}, "a": a},
        "prod((abs(4*x - 2) + a) / (1 + a))",
        (1 + parts).prod() - 1,
    )
    assert np.allclose(analyse(inputs, formula, "sobol", size=4096)[0]["first"], parts / variance, atol=0.01)
    grouped = analyse(inputs, formula, "sobol", size=4096, groups={"pair": ["x[0]", "x[1]"]})[0]
    assert grouped["first"][0] == pytest.approx(((1 + parts[:2]).prod() - 1) / variance, abs=0.01)


@pytest.mark.parametrize(
    ("method", "options", "kind", "exact"),
    [
        ("sobol", {"size": 256}, "total", TOTAL),
        ("sobol", {"runs": 500}, "first", FIRST),
        ("shapley", {"size": 600}, "shapley", np.add(FIRST, TOTAL) / 2),
    ],
)
def test_intervals_hold_over_repeats(method, options, kind, exact):
    found = [analyse(ANGLES, ISHIGAMI, method, seed=seed, **options)[0] for seed in range(100)]
    intervals = np.array([f[f"{kind}_interval"] for f in found])
    assert ((intervals[..., 0] <= exact) & (exact <= intervals[..., 1])).mean(axis=0).min() >= 0.88
    assert np.allclose(np.mean([f[kind] for f in found], axis=0), exact, atol=0.015)


def test_the_known_traps():
    with pytest.raises(uqflow.StepError, match=r"\d+ of 320 runs failed.*drop_failed"):
        analyse(THREE, "sqrt(a + 1.5)", "sobol", size=64)
    found, results = analyse(THREE, "sqrt(a + 1.5)", "sobol", drop_failed=True)
    assert found["total"] == pytest.approx([1, 0, 0], abs=0.05)
    assert "left out" in results["s"].warnings[0]
    found, results = analyse(THREE, "(a + 1) - a", "sobol")
    assert list(found["first"]) == [None] * 3
    assert "constant" in results["s"].warnings[0]
    assert "not converged" in analyse(ANGLES, ISHIGAMI, "sobol", size=32)[1]["s"].warnings[0]
    assert "shapley" in refusal(THREE, "a", {"s": {"sensitivity": "sobol"}}, correlation=[["a", "b", 0.5]])


def test_dependent_inputs_may_share_a_group():
    found = analyse(
        THREE, "a + b + c", "sobol", groups={"ab": ["a", "b"]}, more={"correlation": [["a", "b", 0.48258]]}
    )[0]
    assert found["first"] == pytest.approx([0.75, 0.25], abs=0.01)


def test_a_series_is_weighed_by_its_variance():
    found = analyse({"a": NORMAL, "b": NORMAL, "u": [1, 0], "v": [0, 2]}, "a * u + b * v", "sobol")[0]
    assert found["total"] == pytest.approx([0.2, 0.8], abs=0.01)


@pytest.mark.parametrize("idle", [0, 4])
def test_shapley_effects_of_a_linear_gaussian_model(idle):
    inputs = THREE | {f"x{k}": NORMAL for k in range(idle)}
    found = analyse(inputs, "a + 2 * c", "shapley", size=60_000, more={"correlation": [["a", "b", 0.48258]]})[0]
    assert found["shapley"] == pytest.approx([0.875 / 5, 0.125 / 5, 0.8] + [0] * idle, abs=0.012)


@pytest.mark.parametrize(
    "group",
    [{"copula": "clayton", "tau": 0.5}, {"copula": "frank", "tau": -0.5}, {"copula": "student", "tau": 0.5, "dof": 3}],
)
def test_shapley_under_other_copulas(group):
    more = {"copulas": {"g": group | {"inputs": ["a", "b"]}}}
    explained = analyse({"a": UNIFORM, "b": UNIFORM}, "a", "shapley", size=20_000, more=more)[0]["shapley"][1]
    points = compute({"a": UNIFORM, "b": UNIFORM}, "a", {"d": {"design": "srs", "size": 50_000}}, **more)[
        "d"
    ].sample.points
    assert explained == pytest.approx(
        stats.binned_statistic(points[:, 1], points[:, 0], bins=50).statistic.var() * 6, abs=0.015
    )


def test_morris():
    found, results = analyse(dict.fromkeys("abc", UNIFORM), "3 * a - b^2", "morris", size=2000)
    # The effect of b is -(b + b'), for a move round the circle by a quarter to three quarters: its variance is 5 / 48.
    assert np.allclose([found["mu"], found["mu_star"]], [[3, -1, 0], [3, 1, 0]], atol=0.02)
    assert found["sigma"] == pytest.approx([0, (5 / 48) ** 0.5, 0], abs=0.02)
    assert results["s"].calls == 8000


def test_regression_against_its_definition():
    found, results = analyse(THREE, "exp(a) + b", "regression", runs=200, more={"correlation": [["a", "c", 0.5]]})
    x, y = results["runs"].sample.points, results["runs"].sample.runs.scalars["y"]
    for plain, partial, columns in (
        ("src", "pcc", np.column_stack([x, y])),
        ("srrc", "prcc", stats.rankdata(np.column_stack([x, y]), axis=0)),
    ):
        z = stats.zscore(columns)
        precision = np.linalg.inv(np.corrcoef(z.T))
        assert found[plain] == pytest.approx(np.linalg.lstsq(z[:, :3], z[:, 3])[0])
        assert found[partial] == pytest.approx(-precision[3, :3] / np.sqrt(precision[3, 3] * np.diag(precision)[:3]))
    assert "too low" in analyse(ANGLES, ISHIGAMI, "regression", runs=200)[1]["s"].warnings[0]


def test_hsic_against_its_definition():
    found, results = analyse(THREE, "a^2 + 0.3 * b", "hsic", runs=150)
    sample, centring = results["runs"].sample, np.eye(150) - 1 / 150
    columns = stats.zscore(stats.rankdata(np.column_stack([sample.points, sample.runs.scalars["y"]]), axis=0))
    *inputs, output = (centring @ np.exp(-(np.subtract.outer(x, x) ** 2) / 2) @ centring for x in columns.T)
    assert found["r2_hsic"] == pytest.approx(
        [(k * output).sum() / np.linalg.norm(k) / np.linalg.norm(output) for k in inputs]
    )
    assert found["hsic"] == pytest.approx([(k * output).mean() for k in inputs])
    assert found["p_value"][0] < 1e-6
    assert found["p_value"][2] > 0.01


def test_every_method_in_a_report(tmp_path):
    inputs = {"a": NORMAL, "w": {"distribution": "discrete", "values": ["p", "q"]}, "t": [1, 2]}
    steps = {"runs": {"design": "lhs", "size": 60}, "given": {"sensitivity": "sobol", "of": "runs"}}
    steps |= {kind: {"sensitivity": kind, "of": "runs"} for kind in ("regression", "hsic")}
    steps |= {kind: {"sensitivity": kind, "size": 32} for kind in ("sobol", "morris", "shapley")}
    formula = {"y": "a + (w == 'p')", "flat": "1", "curve": "t * a"}
    results = uqflow.run({"inputs": inputs, "model": {"formula": formula}, "steps": steps}, out=tmp_path)
    assert "shown" not in str(results.warnings)
    assert len(list(tmp_path.glob("figures/*.y-indices.svg"))) == 6
