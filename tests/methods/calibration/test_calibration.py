import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, compute, refusal
from scipy import optimize, stats

import uqflow

X = np.linspace(0, 1, 12)
Y = 1 + 0.5 * X + np.random.default_rng(0).normal(0, 0.1, 12)
MATRIX = np.column_stack([np.ones(12), X])
INPUTS = {"a": NORMAL, "b": NORMAL, "x": UNIFORM}


@pytest.fixture
def step(write):
    def step(method, text=None, **options):
        text = text or "x,y\n" + "".join(f"{x},{y}\n" for x, y in zip(X, Y, strict=True))
        return {"c": {"calibration": method, "observations": str(write(text)), "parameters": ["a", "b"]} | options}

    return step


def fields(result, key):
    return np.array([found[key] for found in result.parameters.values()])


def test_least_squares_against_curve_fit(step):
    result = compute(INPUTS, "a * exp(b * x)", step("least_squares"))["c"]
    best, covariance = optimize.curve_fit(lambda x, a, b: a * np.exp(b * x), X, Y)
    assert fields(result, "estimate") == pytest.approx(best, rel=1e-4)
    assert not result.warnings
    assert result.diagnostics["covariance"] == pytest.approx(covariance, rel=1e-3)
    assert fields(result, "interval")[:, 1] == pytest.approx(
        best + stats.t.ppf(0.975, 10) * np.sqrt(covariance.diagonal()), rel=1e-3
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("1 + (a + b) * x", {}, "cannot tell a, b apart"),
        ("a + x / 2", {}, "cannot determine b"),
        ("a + b * x", {"noise": 0.01}, "times the stated uncertainties"),
        ("a * exp(b * x)", {"budget": 240}, "Not converged"),
    ],
)
def test_warnings(step, formula, options, message):
    result = compute(INPUTS, formula, step("least_squares", **options))["c"]
    assert message in result.warnings[0]
    assert result.calls <= options.get("budget", np.inf)


def test_the_conjugate_gaussian_case(step, tmp_path):
    steps = step("bayesian", noise=0.1, size=2000) | {"s": {"propagation": "statistics", "of": "c"}}
    results = uqflow.run({"inputs": INPUTS, "model": {"formula": "a + b * x"}, "steps": steps}, out=tmp_path / "out")
    covariance = np.linalg.inv(np.eye(2) + MATRIX.T @ MATRIX / 0.01)
    mean, table = covariance @ MATRIX.T @ Y / 0.01, results.table("c")
    assert results["c"]["converged"]
    assert not results.warnings
    assert (table[["a", "b"]].mean() - mean).abs().max() < 0.01
    assert np.allclose(table[["a", "b"]].cov(), covariance, rtol=0.12)
    assert results["s"]["outputs"]["y"]["mean"] == pytest.approx(mean @ [1, 0.5], abs=0.015)


def test_an_inferred_noise_gives_students_posterior(step):
    wide = {"distribution": "uniform", "min": -9, "max": 9}
    result = compute(INPUTS | {"a": wide, "b": wide}, "a + b * x", step("bayesian", size=4000))["c"]
    best, (squares,), *_ = np.linalg.lstsq(MATRIX, Y)
    half = stats.t.ppf(0.975, 10) * np.sqrt(squares / 10 * np.linalg.inv(MATRIX.T @ MATRIX).diagonal())
    assert fields(result, "interval") == pytest.approx(np.column_stack([best - half, best + half]), abs=0.025)


def test_two_modes_get_their_shares(step):
    inputs = {"a": {"distribution": "normal", "mean": 0.5, "std": 1}}
    result = compute(inputs, "a^2", step("bayesian", "y,y_std\n1,0.02\n", parameters="a", size=4000))["c"]
    draws = result.sample.points[:, 0]
    assert np.mean(draws > 0) == pytest.approx(1 / (1 + np.exp(-1)), abs=0.03)
    assert result.converged
    assert np.abs(draws).std() == pytest.approx(0.01, rel=0.1)


def test_a_series_through_the_launcher_and_again_from_the_ledger(project):
    project.write("m.py", "def f(a, x): return {'curve': {'time': [0, 10], 'values': [x, x + 10 * a]}}\n")
    project.write("seen.csv", "x;time;curve\n0;2;0,61\n0;4;1,19\n1;5;2,5\n")
    steps = {"c": {"calibration": "least_squares", "observations": "seen.csv", "parameters": "a"}}
    project.study(inputs={"a": NORMAL, "x": UNIFORM}, model={"python": "m.py:f"}, steps=steps)
    results = project.run(report=True)
    assert results["c"]["parameters"]["a"]["estimate"] == pytest.approx(13.48 / 45)
    assert not results.warnings
    assert project.run().runs["executed"] == 0


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,z\n1,2\n", {}, "no column holds measurements"),
        ("x,y\n1,2\n", {}, "too few measurements"),
        (None, {"parameters": "aa"}, "did you mean 'a'"),
    ],
)
def test_refusals(step, text, options, message):
    assert message in refusal(INPUTS, "a + b * x", step("bayesian", text, **options))


def test_a_fit_among_many_valleys_is_right_or_warns(project):
    inputs = {"a": UNIFORM | {"min": 0, "max": 10}, "x": UNIFORM}
    step = {"calibration": "least_squares", "observations": "o.csv", "parameters": ["a"]}
    project.study(inputs=inputs, model={"formula": "sin(a * x)"}, steps={"fit": step})
    rng = np.random.default_rng(0)
    for truth in np.linspace(1, 9, 8):
        x = rng.uniform(0, 10, 15)
        rows = np.column_stack([x, np.sin(truth * x) + 0.1 * rng.standard_normal(15)])
        project.write("o.csv", "x,y\n" + "".join(f"{at},{value}\n" for at, value in rows))
        fit = project.run()["fit"]
        assert fit["warnings"] or fit["parameters"]["a"]["estimate"] == pytest.approx(truth, abs=0.05)
