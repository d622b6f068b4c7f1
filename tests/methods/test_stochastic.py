"""`stochastic: true` in each kind of method, for a solver that takes its seed and for one that cannot."""

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM

import uqflow

RUNS = {"runs": {"design": "lhs", "size": 500, "quality": False}}


def run(tmp_path, body, steps, inputs=None):
    """``body`` is a vectorised function of a, b and standard normal noise. Such a function gets no seed."""
    rng = np.random.default_rng(1)
    model = {"python": lambda a, b: body(a, b, rng.standard_normal(len(a))), "vectorized": True, "stochastic": True}
    study = {"inputs": inputs or {"a": NORMAL, "b": NORMAL}, "model": model, "steps": steps}
    results = uqflow.run(study, out=tmp_path)
    assert "could not all be shown" not in str(results.warnings)
    return results


@pytest.mark.parametrize(("method", "kind"), [("sobol", "total"), ("sobol", "first"), ("shapley", "shapley")])
def test_an_idle_input_is_not_blamed_for_the_noise(tmp_path, method, kind):
    found = run(tmp_path, lambda a, b, noise: a + noise, {"s": {"sensitivity": method, "size": 16384}})["s"]
    assert found["outputs"]["y"][kind] == pytest.approx({"a": 0.5, "b": 0}, abs=0.035)
    assert found["outputs"]["y"]["noise_share"] == pytest.approx(0.5, abs=0.035)


def test_noise_that_no_seed_removes_is_named(tmp_path):
    steps = {"screen": {"sensitivity": "morris"}, "linear": {"propagation": "taylor"}}
    results = run(tmp_path, lambda a, b, noise: a + noise, steps)
    assert all("solver's noise" in results[name]["warnings"][0] for name in steps)
    slight = run(tmp_path, lambda a, b, noise: a + 0.1 * b + 0.1 * noise, steps)["linear"]
    assert slight["outputs"]["y"]["mean_interval"][0] < 0 < slight["outputs"]["y"]["mean_interval"][1]
    assert slight["outputs"]["y"]["std"] == pytest.approx(1.02**0.5, rel=0.05)
    assert not slight["warnings"]


@pytest.mark.parametrize("kind", ["command", "function"])
def test_differences_share_their_seed(project, kind):
    project.write("m.py", "import random\ndef f(a, b):\n    return a + random.gauss(0, 0.1)\n")
    line = "awk 'BEGIN { srand({{ seed }}); printf \"y %.15g\\n\", {{ a }} + 0 * {{ b }} + 0.1 * rand() }'"
    model = {"python": "m.py:f"} if kind == "function" else {"command": line, "outputs": {"y": {"key": "y"}}}
    steps = {"screen": {"sensitivity": "morris", "size": 6}}
    project.study(inputs={"a": UNIFORM, "b": UNIFORM}, model=model | {"stochastic": True}, steps=steps)
    forecast = project.cli("validate", "study.yaml").output
    results = project.run()
    found = results["screen"]["outputs"]["y"]
    assert found["mu_star"] == pytest.approx({"a": 1, "b": 0}, abs=1e-9)
    assert found["noise"] > 0.005
    assert results.runs["executed"] == 30
    assert "30 runs" in forecast
    assert not results.warnings
    assert project.run().runs["executed"] == 0


def test_a_repeated_point_is_run_again_in_a_later_batch(project):
    project.write("m.py", "import random\ndef f(w):\n    return random.random()\n")
    steps = {"p": {"rare_event": "monte_carlo", "event": "y > 0.5", "size": 5, "budget": 40}}
    inputs = {"w": {"distribution": "discrete", "values": [0, 1]}}
    project.study(inputs=inputs, model={"python": "m.py:f", "stochastic": True}, steps=steps)
    assert project.run().runs["executed"] == 40


@pytest.mark.parametrize("kind", ["kriging", "chaos", "polynomial"])
def test_draws_from_a_metamodel_keep_the_noise(tmp_path, kind):
    steps = RUNS | {"m": {"metamodel": kind, "of": "runs"}, "many": {"design": "srs", "size": 20_000, "model": "m"}}
    steps |= {"s": {"propagation": "statistics", "of": "many"}, "i": {"sensitivity": "sobol", "model": "m"}}
    results = run(tmp_path, lambda a, b, noise: a + 0.7 * noise, steps)
    assert results["s"]["outputs"]["y"]["std"] == pytest.approx(1.49**0.5, rel=0.07)
    assert results["i"]["outputs"]["y"]["noise_share"] == pytest.approx(0.49 / 1.49, abs=0.08)
    assert not results["m"]["warnings"]
    assert not results["s"]["warnings"]
    if kind == "chaos":
        assert results["m"]["outputs"]["y"]["std"] == pytest.approx(1.49**0.5, rel=0.07)


@pytest.mark.parametrize(("repeats", "warning"), [(12, "is poor"), (0, "may be detail")])
def test_detail_that_the_runs_cannot_follow_does_not_pass_for_noise(tmp_path, repeats, warning):
    steps = {"runs": {"design": "lhs", "size": 100}, "m": {"metamodel": "polynomial", "of": "runs", "repeats": repeats}}
    results = run(tmp_path, lambda a, b, noise: a + np.sin(90 * a * b) + 0.01 * noise, steps)
    assert warning in results["m"]["warnings"][0]
    assert results.runs["executed"] <= 100 + repeats


def test_noise_that_grows_with_an_input_does_so_in_the_draws(tmp_path):
    steps = RUNS | {"m": {"metamodel": "polynomial", "of": "runs"}}
    steps["many"] = {"design": "srs", "size": 5000, "model": "m"}
    table = run(tmp_path, lambda a, b, noise: 5 * a + b * noise, steps, {"a": UNIFORM, "b": UNIFORM}).table("many")
    noise = table.y - 5 * table.a
    assert [noise[table.b < 0.25].std(), noise[table.b > 0.75].std()] == pytest.approx([0.144, 0.878], rel=0.35)


def test_an_optimum_is_no_lucky_draw(tmp_path):
    def body(a, b, noise):
        return {"mass": a**2 + b**2, "stress": 3 - a - b + 0.3 * noise}

    side = {"distribution": "uniform", "min": -2, "max": 2}
    step = {"optimization": "ego", "minimize": "mass", "constraints": "stress < 1", "budget": 40}
    best = run(tmp_path, body, {"best": step}, {"a": side, "b": side})["best"]
    assert best["value"] == pytest.approx(2, abs=0.3)
    assert best["calls"] == 40
    assert "fresh runs at the best point break it" in best["warnings"][0]
    best = run(
        tmp_path, lambda a, b, noise: a**2 + b**2 + noise, {"best": {**step, "minimize": "y", "constraints": []}}
    )
    mean_there = best["best"]["point"]["a"] ** 2 + best["best"]["point"]["b"] ** 2
    assert best["best"]["interval"][0] <= mean_there <= min(1, best["best"]["interval"][1])
