"""What every metamodel promises."""

import numpy as np
import pandas as pd
import pytest
from helpers import NORMAL, UNIFORM, compute
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import uqflow

KINDS = [
    {"metamodel": "polynomial", "degree": 2},
    *({"metamodel": kind} for kind in ("chaos", "kriging", "neural_network", "auto")),
]
INPUTS = {
    "big": {"distribution": "uniform", "min": 1e9, "max": 1e9 + 1e3},
    "tiny": {"distribution": "normal", "mean": 0, "std": 1e-9},
    "w": {"distribution": "discrete", "values": ["a", "b", "c"]},
    "t": [1, 2, 3],
}
FORMULA = {
    "y": "1e7 + ((big - 1e9) / 1e3)^2 + tiny * 1e9 + (w == 'b') + 0 * sqrt(big - 1e9 - 20)",
    "flat": "2",
    "curve": "t * tiny",
}


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind["metamodel"])
def test_contract(project, kind):
    steps = {"runs": {"design": "lhs", "size": 100}, "more": {"design": "srs", "size": 50}}
    steps |= {"m": kind | {"of": "runs", "test": "more"}, "cheap": {"design": "srs", "size": 20, "model": "m"}}
    project.study(inputs=INPUTS, model={"formula": FORMULA}, steps=steps)
    results = project.run(report=True)
    found = results["m"]["outputs"]
    assert all(found[name][key] > 0.99 for name in FORMULA for key in ("q2", "q2_test"))
    assert "2 of 100 runs failed" in results["m"]["warnings"][0]
    assert "shown" not in str(results.warnings)
    assert results["cheap"]["metamodel"] == "m"
    assert results.runs["executed"] == 150
    table, loaded = results.table("cheap"), results.metamodel("m")
    assert np.allclose(loaded.predict(table, output="y") - 1e7, table.y - 1e7, atol=1e-5)
    assert np.allclose(loaded.predict(table, output="curve"), np.outer(table.tiny, [1, 2, 3]), rtol=0, atol=5e-10)
    assert (
        project.cli("predict", project.out / "m.metamodel.npz", project.out / "cheap.csv", "--out", "p.csv").exit_code
        == 0
    )
    assert np.allclose(pd.read_csv(project.folder / "p.csv").y - 1e7, table.y - 1e7, atol=1e-5)


@pytest.mark.parametrize("method", ["polynomial", "chaos", "kriging", "neural_network"])
def test_noise_has_no_q2_even_with_repeated_points(method):
    rng = np.random.default_rng(0)
    x, y = np.tile(rng.random((40, 8)), (2, 1)), np.tile(rng.normal(size=40), 2)
    with pytest.warns(UserWarning):
        assert uqflow.Metamodel(method).fit(x, y).results_["outputs"]["y"]["q2"] < 0.15


def test_scikit_learns_conventions(tmp_path):
    x = np.random.default_rng(0).random((60, 2))
    y = np.column_stack([np.sin(4 * x[:, 0]), x.prod(axis=1)])
    model = clone(uqflow.Metamodel("kriging", {"kernel": "matern"}))
    assert cross_val_score(model, x, y[:, 0], cv=3).min() > 0.999
    model.fit(x, y).save(tmp_path / "m.npz")
    mean, std = uqflow.Metamodel.load(tmp_path / "m.npz").predict(x, return_std=True)
    assert np.allclose(mean, y, atol=1e-4)
    assert std.shape == (60, 2)
    assert model.sample_y(x, 3, output="y0").shape == (60, 3)
    with pytest.raises(ValueError, match="takes 2"):
        model.predict(x[:, :1])


@pytest.mark.filterwarnings("ignore:1 of 10 runs failed", "ignore:No run has x0 = 9")
def test_from_python_a_nan_is_a_failed_run_and_an_infinity_is_refused():
    x = np.arange(10.0)[:, None]
    model = uqflow.Metamodel("polynomial").fit(x, np.append(2 * x[:9, 0], np.nan))
    assert model.predict([[9.0]]) == pytest.approx(18)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(x, np.append(x[:9, 0], np.inf))


def test_a_weak_metamodel_is_flagged_in_the_steps_that_rest_on_it(tmp_path):
    steps = {
        "runs": {"design": "lhs", "size": 50},
        "line": {"metamodel": "polynomial", "of": "runs"},
        "cheap": {"design": "srs", "size": 500, "model": "line"},
        "summary": {"propagation": "statistics", "of": "cheap"},
        "far": {"quantile": "empirical", "of": "cheap"},
        "bound": {"quantile": "wilks", "model": "line"},
    }
    results = uqflow.run({"inputs": {"x": UNIFORM}, "model": {"formula": "exp(x)"}, "steps": steps}, out=tmp_path)
    assert results["summary"]["metamodel"] == "line"
    assert not results["summary"]["warnings"]
    assert "needs about 0.99" in results["far"]["warnings"][0]
    assert "not for the solver" in results["bound"]["warnings"][0]


def test_polynomial_diagnostics_against_the_normal_equations():
    rng = np.random.default_rng(0)
    x = rng.normal(5, 2, (50, 2))
    y = 1 + x[:, 0] ** 2 - 3 * x.prod(axis=1) + rng.normal(size=50)
    found = uqflow.Metamodel("polynomial", {"degree": 2}).fit(x, y).results_["outputs"]["y"]
    matrix = np.column_stack([np.ones(50), x, x[:, 0] ** 2, x.prod(axis=1), x[:, 1] ** 2])
    coefficients, (squares,), *_ = np.linalg.lstsq(matrix, y)
    assert list(found["coefficients"]) == ["1", "x0", "x1", "x0^2", "x0*x1", "x1^2"]
    assert [c["value"] for c in found["coefficients"].values()] == pytest.approx(coefficients)
    assert [c["std"] for c in found["coefficients"].values()] == pytest.approx(
        np.sqrt(squares / 44 * np.diag(np.linalg.inv(matrix.T @ matrix)))
    )
    left_out = [matrix[k] @ np.linalg.lstsq(np.delete(matrix, k, 0), np.delete(y, k))[0] for k in range(50)]
    assert found["q2"] == pytest.approx(1 - np.mean((y - left_out) ** 2) / y.var())


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"design": "lhs", "size": 60}, {}),
        ({"design": "lhs", "size": 60}, {"solver": "least_squares"}),
        ({"design": "gauss", "levels": 4}, {}),
        ({"design": "smolyak", "level": 3}, {}),
    ],
)
def test_chaos_reads_moments_and_indices_from_its_coefficients(design, options):
    inputs = {"a": NORMAL, "b": {"distribution": "gamma", "shape": 4, "scale": 1}, "c": UNIFORM}
    found = compute(inputs, "a^2 * b", {"runs": design, "m": {"metamodel": "chaos", "of": "runs"} | options})[
        "m"
    ].outputs["y"]
    assert (found["mean"], found["std"] ** 2) == pytest.approx((4, 44))
    assert [*found["first"].values(), *found["total"].values()] == pytest.approx(
        np.array([32, 4, 0, 40, 12, 0]) / 44, abs=1e-8
    )


def test_sparse_chaos_on_ishigami():
    inputs = {"x": {"distribution": "uniform", "min": -np.pi, "max": np.pi, "size": 3}}
    steps = {"runs": {"design": "lhs", "size": 200}, "m": {"metamodel": "chaos", "of": "runs"}}
    found = compute(inputs, "sin(x[0]) * (1 + 0.1 * x[2]^4) + 7 * sin(x[1])^2", steps)["m"].outputs["y"]
    assert list(found["total"].values()) == pytest.approx([0.557589, 0.442411, 0.243684], abs=1e-4)
