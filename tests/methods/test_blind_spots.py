"""What a design, a grid or a metamodel cannot see is either brought into view or named."""

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, compute
from scipy import stats

import uqflow

TWO = {"a": NORMAL, "b": NORMAL}
STUCK = {"distribution": "discrete", "values": [0, 1], "weights": [0.9999, 0.0001]}
SUMMARY = {"propagation": "statistics", "of": "runs"}


def run(tmp_path, inputs, formula, **steps):
    return uqflow.run({"inputs": inputs, "model": {"formula": formula}, "steps": steps}, out=tmp_path, report=False)


@pytest.mark.parametrize(("dimension", "size"), [(50, 60), (20, 60), (20, 200)])
def test_a_hypercube_keeps_the_spread_of_a_norm(dimension, size):
    steps = {"runs": {"design": "lhs", "size": size, "quality": False}}
    runs = [compute({"x": NORMAL | {"size": dimension}}, "norm(x)", steps, seed)["runs"] for seed in range(15)]
    spreads = [found.sample.runs.scalars["y"].std(ddof=1) for found in runs]
    assert np.mean(spreads) == pytest.approx(stats.chi(dimension).std(), rel=0.06)


def test_an_optimised_hypercube_warns_of_the_outputs_that_feel_it(tmp_path):
    runs = {"design": "lhs", "size": 50, "optimize": "maximin"}
    results = run(tmp_path, {"x": NORMAL | {"size": 5}}, {"radius": "norm(x)", "line": "sum(x)"}, runs=runs, s=SUMMARY)
    assert "tails of radius may be well off" in results["s"]["warnings"][0]


def test_morris_sees_every_value_and_any_period():
    soil = {"distribution": "discrete", "values": ["clay", "loam", "sand", "peat", "silt"]}
    inputs = {"soil": soil, "stuck": STUCK, "angle": UNIFORM, "x": UNIFORM}
    formula = "x + 5 * (soil == 'sand') + 1000 * stuck + 6 * sin(4 * pi * angle)^2"
    star = compute(inputs, formula, {"s": {"sensitivity": "morris"}})["s"].outputs["y"]["mu_star"]
    assert star["stuck"] == pytest.approx(1000 * np.sqrt(12 * 0.9999 * 0.0001))  # the slope that gives its variance
    assert min(star["soil"], star["angle"]) > 2 * star["x"]


@pytest.mark.parametrize(("method", "kind"), [("sobol", "first"), ("sobol", "total"), ("shapley", "shapley")])
def test_indices_weigh_a_value_too_rare_for_their_sample(method, kind):
    found = compute({"a": NORMAL, "stuck": STUCK}, "a + 100 * stuck", {"s": {"sensitivity": method, "size": 4096}})
    assert found["s"].outputs["y"][kind] == pytest.approx({"a": 0.5, "stuck": 0.5}, abs=0.04)


def test_a_value_that_no_run_has_is_named_by_every_step(tmp_path):
    steps = {"runs": {"design": "lhs", "size": 60}, "s": SUMMARY, "q": {"quantile": "empirical", "of": "runs"}}
    steps |= {"m": {"metamodel": "polynomial", "of": "runs"}, "i": {"sensitivity": "sobol", "model": "m"}}
    results = run(tmp_path, {"a": NORMAL, "stuck": STUCK}, "a + 100 * stuck", **steps)
    for name in list(steps)[1:]:
        assert "No run has stuck = 1 (probability 0.0001)" in str(results[name]["warnings"]), name


def test_a_search_and_a_factorial_try_an_improbable_value():
    steps = {"o": {"optimization": "ego", "maximize": "y", "budget": 12}, "f": {"design": "factorial", "levels": 3}}
    three = STUCK | {"values": [0, 1, 2], "weights": [0.5, 1e-6, 0.5]}
    results = compute({"a": UNIFORM, "k": three}, "a + (k == 1)", steps)
    assert results["o"].point["k"] == 1
    assert set(results["f"].sample.points[:, 1]) == {0, 1, 2}


def test_indices_from_a_table_follow_a_tail():
    steps = {"runs": {"design": "lhs", "size": 20_000, "quality": False}, "s": {"sensitivity": "sobol", "of": "runs"}}
    found = compute(TWO, "30 * max(a - 2.5, 0) + b", steps)["s"].outputs["y"]
    assert found["first"] == pytest.approx({"a": 0.518, "b": 0.482}, abs=0.04)


@pytest.mark.parametrize(
    "formula", ["a + 20 * max(b - 0.5, 0)", "a + 30 * max(b - 2.5, 0)", "a + a * b", "tanh(a) + 0 * b"]
)
def test_taylor_looks_far_from_the_means(formula):
    assert "far from linear" in compute(TWO, formula, {"t": {"propagation": "taylor"}})["t"].warnings[0]
    assert not compute(TWO, formula, {"t": {"propagation": "taylor", "checks": 0}})["t"].warnings


@pytest.mark.parametrize("design", [{"design": "gauss", "levels": 3}, {"design": "smolyak"}])
@pytest.mark.parametrize(
    ("formula", "warned"),
    [("a^2 + a * b + (w == 'q')", False), ("a + 30 * max(b - 2.5, 0)", True), ("abs(a * b)", True)],
)
def test_a_quadrature_says_whether_it_has_converged(design, formula, warned):
    inputs = TWO | {"w": {"distribution": "discrete", "values": ["p", "q"]}}
    found = compute(inputs, formula, {"runs": design, "s": SUMMARY}, correlation=[["a", "b", 0.3]])["s"]
    assert ("not converged" in str(found.warnings)) == warned


def test_a_sparse_grids_impossible_mean_is_not_silent():
    found = compute(
        {"x": UNIFORM | {"size": 8}}, "exp(-6 * sum((x - 0.5)^2))", {"runs": {"design": "smolyak"}, "s": SUMMARY}
    )
    assert found["s"].outputs["y"]["mean"] > 1
    assert "not converged" in found["s"].warnings[0]


@pytest.mark.parametrize(
    ("effect", "variance"),
    [("log(k)", 0.09), ("k^2", np.exp(0.72) - np.exp(0.36)), ("1 / sqrt(k)", np.exp(0.045) - np.exp(0.0225))],
)
def test_chaos_does_not_run_away_on_a_lognormal_input(effect, variance):
    inputs = {"k": {"distribution": "lognormal", "mu_log": 0, "sigma_log": 0.3}, "h": UNIFORM}
    steps = {"runs": {"design": "lhs", "size": 200}, "c": {"metamodel": "chaos", "of": "runs"}}
    result = compute(inputs, effect + " + h", steps, seed=17)["c"]
    assert result.outputs["y"]["std"] ** 2 == pytest.approx(variance + 1 / 12, rel=1e-3)
    assert not result.warnings
    assert result.outputs["y"]["first"]["k"] == pytest.approx(variance / (variance + 1 / 12), rel=1e-3)


def test_an_answer_beyond_the_runs_says_so_whatever_the_q2(tmp_path):
    steps = {"runs": {"design": "lhs", "size": 50}, "gp": {"metamodel": "kriging", "of": "runs"}}
    steps["many"] = {"design": "srs", "size": 20_000, "model": "gp"}
    near = {"median": {"quantile": "empirical", "of": "many", "level": 0.5}}
    near["even"] = {"rare_event": "monte_carlo", "event": "y > 0.5", "model": "gp"}
    far = {"far": {"quantile": "empirical", "of": "many", "level": 0.9995}}
    far["rare"] = {"rare_event": "subset", "event": "y < -5", "model": "gp", "budget": 3000}
    far["least"] = {"optimization": "ego", "minimize": "y", "model": "gp", "budget": 16}
    results = run(tmp_path, TWO, "a + b", **steps, **near, **far)
    assert results["gp"]["outputs"]["y"]["q2"] > 0.99999
    assert not any(results[name]["warnings"] for name in near)
    for name in far:
        assert "where no run of the solver does" in str(results[name]["warnings"]), name


def test_a_metamodels_error_is_in_the_intervals_on_it(tmp_path):
    steps = {"runs": {"design": "srs", "size": 30}, "m": {"metamodel": "polynomial", "of": "runs"}}
    steps |= {"many": {"design": "srs", "size": 200_000, "model": "m"}, "s": SUMMARY | {"of": "many"}}
    found = run(tmp_path, {"x": UNIFORM}, "exp(x)", **steps)["s"]["outputs"]["y"]
    assert abs(found["mean"] - (np.e - 1)) > 2 * found["std"] / np.sqrt(200_000)  # sampling alone would miss
    assert found["mean_interval"][0] < np.e - 1 < found["mean_interval"][1]


def test_a_metamodel_of_a_metamodel_inherits_its_faults(tmp_path):
    steps = {"runs": {"design": "lhs", "size": 20}, "line": {"metamodel": "polynomial", "of": "runs"}}
    steps |= {"cheap": {"design": "lhs", "size": 99, "model": "line"}, "exact": {"metamodel": "chaos", "of": "cheap"}}
    found = run(tmp_path, TWO, "abs(a) + 0.1 * b", **steps, i={"sensitivity": "sobol", "model": "exact"})["i"]
    assert "The metamodel 'line' has Q2" in str(found["warnings"])


def test_a_counts_tail_is_no_missing_state(tmp_path):
    steps = {"runs": {"design": "lhs", "size": 200}, "s": SUMMARY, "screen": {"sensitivity": "morris", "size": 100}}
    results = run(tmp_path, {"n": {"distribution": "Poisson", "parameters": [3]}, "x": UNIFORM}, "n + 4 * x", **steps)
    assert results["screen"]["outputs"]["y"]["mu_star"]["n"] == pytest.approx(6, rel=0.1)
    assert not results.warnings
    seldom = run(tmp_path, {"n": {"distribution": "Poisson", "parameters": [1e-4]}, "x": UNIFORM}, "n + x", **steps)
    assert "No run has n = 1 (probability 0.0001), so" in seldom["s"]["warnings"][0]


def test_a_search_on_a_metamodel_checks_its_constraints_q2(tmp_path):
    steps = {"runs": {"design": "lhs", "size": 30}, "m": {"metamodel": "polynomial", "of": "runs"}}
    steps["o"] = {"optimization": "ego", "minimize": "y", "constraints": "wave < 0.5", "model": "m", "budget": 12}
    results = run(tmp_path, {"x": UNIFORM}, {"y": "x", "wave": "sin(20 * x)", "other": "cos(30 * x)"}, **steps)
    assert "for wave" in str(results["o"]["warnings"])
    assert "for other" not in str(results["o"]["warnings"])


def test_a_poor_fit_from_python_warns():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="is poor"):
        assert (
            "is poor" in uqflow.Metamodel("polynomial").fit(rng.random((30, 3)), rng.random(30)).results_["warnings"][0]
        )


def test_krigings_intervals_hold_on_fresh_points():
    steps = {"runs": {"design": "lhs", "size": 100}, "gp": {"metamodel": "kriging", "of": "runs"}}
    points, held = np.random.default_rng(0).random((2000, 2)), []
    for seed in range(4):
        result = compute({"a": UNIFORM, "b": UNIFORM}, "exp(4 * a * b)", steps, seed)["gp"]
        gp = result.fitted.outputs["y"].predictors[0]
        errors = np.abs(gp.predict(points) - np.exp(4 * points.prod(axis=1)))
        held.append(np.mean(errors <= 1.96 * gp.std(points)))
    assert np.mean(held) > 0.9


def test_a_fitted_law_is_named_by_the_steps_that_it_decides(project):
    project.write("x.csv", "x\n" + "\n".join(map(str, stats.norm.ppf((np.arange(50) + 0.5) / 50))))
    inputs = {"x": {"distribution": "fit", "data": "x.csv", "candidates": "normal"}, "z": NORMAL}
    steps = {"runs": {"design": "srs", "size": 2000}}
    for name in ("y", "other"):
        steps[f"mean_{name}"] = SUMMARY | {"output": name}
        steps[f"tail_{name}"] = {"rare_event": "cross_entropy", "event": f"{name} > 3.09", "budget": 3000}
    project.study(inputs=inputs, model={"formula": {"y": "x", "other": "z"}}, steps=steps)
    results = project.run()
    assert [name for name in steps if "fitted to 50 values" in str(results[name]["warnings"])] == ["mean_y", "tail_y"]


def test_a_wilks_sample_that_has_grown_is_told_so_for_good(tmp_path):
    def warnings(size):
        return str(run(tmp_path, TWO, "a", w={"quantile": "wilks", "size": size}).warnings)

    assert ["grown from 59" in warnings(size) for size in (59, 59, 93, 93)] == [False, False, True, True]
