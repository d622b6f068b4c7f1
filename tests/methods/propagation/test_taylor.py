import numpy as np
import pytest
from helpers import NORMAL, compute, refusal

STEP = {"t": {"propagation": "taylor"}}


def test_a_linear_model_with_covariance():
    inputs = {
        "a": {"distribution": "normal", "mean": 1, "std": 2},
        "b": NORMAL,
        "n": {"distribution": "integer", "min": 1, "max": 4},
    }
    result = compute(inputs, "3 * a - b + n", STEP, correlation=[["a", "b", 0.5]])["t"]
    found, covariance = result.outputs["y"], -6 * 2 * np.sin(np.pi / 12)
    variance = 36 + 1 + 1.25 + 2 * covariance
    assert (found["mean"], found["variance"]) == pytest.approx((5.5, variance))
    assert found["shares"] == pytest.approx(
        {"a": (36 + covariance) / variance, "b": (1 + covariance) / variance, "n": 1.25 / variance}
    )
    assert result.calls == 7 + 12
    assert not result.warnings


def test_the_covariance_is_that_of_the_inputs_and_not_of_their_ranks():
    law = {"distribution": "lognormal", "mu_log": 0, "sigma_log": 1}
    found = compute({"a": law, "b": law}, "a + b", STEP, correlation=[["a", "b", 0.5]])["t"].outputs["y"]
    assert found["variance"] == pytest.approx(2 * np.e * (np.e - 1 + np.expm1(2 * np.sin(np.pi / 12))))


@pytest.mark.parametrize(("spread", "step", "warned"), [(0.05, 0.05, False), (1e-3, 1, False), (1e-6, 1, True)])
def test_a_solver_that_prints_six_digits(spread, step, warned):
    result = compute({"x": {"distribution": "normal", "mean": 1.3, "std": spread}}, "round(1e5 * x^3) / 1e5", STEP)["t"]
    assert result.step == step
    assert any("digits" in warning for warning in result.warnings) == warned
    if not warned:
        assert result.outputs["y"]["std"] == pytest.approx(3 * 1.3**2 * spread, rel=2e-3)


@pytest.mark.parametrize("formula", ["a^2", "a * b", "exp(a)"])
def test_a_curved_model_gets_a_warning(formula):
    assert "far from linear" in " ".join(compute({"a": NORMAL, "b": NORMAL}, formula, STEP)["t"].warnings)


def test_a_categorical_input_is_refused():
    assert "no slope" in refusal({"w": {"distribution": "discrete", "values": ["a", "b"]}}, "w == 'a'", STEP)
