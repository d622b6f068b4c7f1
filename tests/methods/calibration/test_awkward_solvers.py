"""Calibration on solvers that round, are random, stop early or fail, and on models that are far from linear."""

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM
from scipy import optimize, stats

import uqflow

X = np.linspace(1, 10, 10)
NOISE = np.array([0.3, -1.1, 0.9, 0.2, -0.6, 1.4, -1.2, 0.1, 0.7, -0.7])
RANGE = UNIFORM | {"max": 10}
LINE = {"a": RANGE, "b": UNIFORM | {"max": 2}, "x": RANGE}
MATRIX = np.column_stack([np.ones(10), X])
Y = 5 + X + NOISE


def fields(found, key):
    return np.array([parameter[key] for parameter in found["parameters"].values()])


def vectorized(project, body, **more):
    file = project.write("m.py", f"import numpy as np\nrng = np.random.default_rng(0)\ndef f(a, b, x): return {body}\n")
    return {"python": f"{file}:f", "vectorized": True} | more


@pytest.mark.parametrize(
    "prior", [{"distribution": "loguniform", "min": 1e-7, "max": 0.1}, UNIFORM | {"min": 1e-9, "max": 10}]
)
def test_the_step_does_not_follow_a_wide_prior(calibrate, prior):
    """log10(k) is a mean of ten measurements."""
    columns = {"x": X, "y": np.log10(3e-5 * X) + NOISE / 20}
    found = calibrate({"k": prior, "x": RANGE}, "log10(k * x)", columns, "k", noise=0.05)
    assert fields(found, "estimate") == pytest.approx(3e-5, rel=1e-4)
    assert not found["warnings"]
    assert fields(found, "std") == pytest.approx(3e-5 * np.log(10) * 0.05 / np.sqrt(10), rel=0.005)


@pytest.mark.parametrize(
    "body",
    ["np.round(1000 + a + b * x)", "np.round(7 * (a + b * x)) / 7 + 1000"],
    ids=["four digits", "digits that do not show"],
)
def test_a_rounded_solver_has_the_smooth_ones_intervals(calibrate, project, body):
    wide = LINE | {"a": UNIFORM | {"min": -30, "max": 40}, "b": UNIFORM | {"min": -5, "max": 5}}
    found = calibrate(wide, vectorized(project, body), {"x": X, "y": 1000 + Y}, ["a", "b"], noise=1)
    std = np.sqrt(np.linalg.inv(MATRIX.T @ MATRIX).diagonal())
    assert fields(found, "std") == pytest.approx(std, rel=0.12)
    assert not found["warnings"]
    assert (np.abs(fields(found, "estimate") - np.linalg.lstsq(MATRIX, Y)[0]) < 0.7 * std).all()


def test_repeated_measurements_do_not_average_the_rounding_out(calibrate, project):
    columns = {"x": np.ones(10), "y": 1005.3 + NOISE / 100}
    inputs = LINE | {"a": UNIFORM | {"min": -30, "max": 40}, "b": 0}
    found = calibrate(inputs, vectorized(project, "np.round(1000 + a + b * x)"), columns, "a", noise=0.01)
    assert fields(found, "std") == pytest.approx(1 / np.sqrt(12), rel=0.1)


def test_a_random_solvers_noise_is_in_the_intervals(calibrate, project):
    """The estimate rests on the mean of 32 runs, each with a deviation of 0.4."""
    model = vectorized(project, "a + b * x + 0.4 * rng.standard_normal(len(x))", stochastic=True)
    found = calibrate(LINE, model, {"x": X, "y": 5 + X + NOISE / 100}, ["a", "b"], noise=0.01)
    std = np.hypot(0.01, 0.4 / np.sqrt(32)) * np.sqrt(np.linalg.inv(MATRIX.T @ MATRIX).diagonal())
    assert fields(found, "std") == pytest.approx(std, rel=0.3)
    assert not found["warnings"]
    assert (np.abs(fields(found, "estimate") - [5, 1]) < 3 * std).all()
    found = calibrate(LINE, model, {"x": X, "y": 5 + X}, ["a", "b"], "bayesian", noise=0.01, size=100, budget=20_000)
    assert not found["converged"]
    assert "The solver's noise is the likely cause" in found["warnings"][0]


def test_common_seeds_give_exact_slopes_under_a_large_noise(project):
    project.write("m.py", "import numpy as np\ndef f(a): return a + 30 * np.random.normal()\n")
    project.write("seen.csv", "y\n5\n")
    step = {"calibration": "least_squares", "observations": "seen.csv", "parameters": "a", "noise": 1, "budget": 60}
    project.study(inputs={"a": NORMAL}, model={"python": "m.py:f", "stochastic": True}, steps={"c": step})
    found = project.run()["c"]
    low, high = found["parameters"]["a"]["interval"]
    assert low < 5 < high
    assert 5 < found["parameters"]["a"]["std"] < 20
    assert not found["warnings"]
    assert project.run().runs["executed"] == 0


def test_an_interval_follows_the_profile_of_a_curved_model(calibrate):
    x, y = X, 5 * X / (10 + X) + NOISE / 6
    inputs = {"top": UNIFORM | {"max": 100}, "half": UNIFORM | {"max": 200}, "x": RANGE}
    found = calibrate(inputs, "top * x / (half + x)", {"x": x, "y": y}, ["top", "half"], noise=1 / 6)

    def squares(half):
        return np.linalg.lstsq((x / (half + x))[:, None], y)[1][0] * 36

    best = optimize.minimize_scalar(squares, bounds=(1, 100))
    sides = ((1, best.x), (best.x, 200))
    ends = [optimize.brentq(lambda h: squares(h) - best.fun - stats.chi2.ppf(0.95, 1), *side) for side in sides]
    assert found["parameters"]["half"]["interval"] == pytest.approx(ends, rel=0.02)


def test_a_second_optimum_is_named(calibrate):
    found = calibrate({"a": UNIFORM | {"min": -3, "max": 3}, "x": RANGE}, "a^2 * x", {"x": X, "y": 4 * X}, "a", noise=1)
    assert f"Another fit is about as good, with a = {-round(fields(found, 'estimate')[0])}" in found["warnings"][0]


def test_failed_runs_that_hide_the_optimum(calibrate):
    columns = {"x": X, "y": 5 + X + NOISE / 10}
    assert not calibrate(LINE, "a + b * x + 0 * sqrt(1.5 - b)", columns, ["a", "b"])["warnings"]
    found = calibrate(LINE, "a + b * x + 0 * sqrt(0.98 - b)", columns, ["a", "b"])
    assert "held back by failed runs" in found["warnings"][0]


def stops_early(a):
    """A ramp to time 10, which ends at time 6 if it is steep."""
    end = 6 if a > 2 else 10
    return {"y": {"time": [0, end], "values": [0, a * end]}}


def test_a_run_that_stops_early_is_a_failed_trial(calibrate):
    inputs, model = {"a": UNIFORM | {"max": 3}}, {"python": stops_early}
    found = calibrate(inputs, model, {"time": X, "y": X + NOISE / 10}, "a")
    assert fields(found, "estimate") == pytest.approx(1 + X @ NOISE / 10 / (X @ X))
    assert not found["warnings"]
    with pytest.raises(uqflow.StepError, match="y is observed outside the times of a run"):
        calibrate(inputs, model, {"time": 2 * X, "y": X}, "a")


def test_held_values_are_reported(calibrate):
    model = {"python": stops_early, "outputs": {"y": {"short_runs": "hold"}}}
    found = calibrate({"a": UNIFORM | {"max": 3}}, model, {"time": X, "y": 2.5 * np.minimum(X, 6)}, "a", noise=0.1)
    assert fields(found, "estimate") == pytest.approx(2.5)
    assert "do not cover 4 measurements, at times 7 to 10" in found["warnings"][0]


def test_a_nuisance_category_takes_its_likeliest_value(calibrate):
    grade = {"distribution": "discrete", "values": ["p", "q", "r"], "weights": [0.48, 0.04, 0.47]}
    found = calibrate({"a": RANGE, "grade": grade}, "a + (grade == 'q')", {"y": [5]}, "a", noise=0.1)
    assert fields(found, "estimate") == pytest.approx(5)
    assert "grade = p" in found["warnings"][0]


def test_an_estimate_where_the_metamodel_has_no_run(write, tmp_path):
    fit = {"calibration": "least_squares", "observations": str(write("y\n60\n")), "parameters": "a", "noise": 0.1}
    steps = {
        "runs": {"design": "lhs", "size": 20},
        "m": {"metamodel": "chaos", "of": "runs"},
        "c": fit | {"model": "m"},
    }
    study = {"inputs": {"a": NORMAL}, "model": {"formula": "10 * a"}, "steps": steps}
    assert "where no run of the solver does" in uqflow.run(study, out=tmp_path / "o", report=False)["c"]["warnings"][0]
