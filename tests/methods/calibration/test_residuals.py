"""What the residuals and the priors say against a calibration's intervals."""

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM
from scipy import signal

X = np.linspace(0, 10, 40)
NOISE = np.random.default_rng(1).standard_normal(40)
LINE = {"a": NORMAL | {"std": 10}, "b": NORMAL | {"std": 10}, "x": UNIFORM | {"max": 10}}
SHUFFLED = np.random.default_rng(2).permutation(X)


@pytest.mark.parametrize("method", ["least_squares", "bayesian"])
@pytest.mark.parametrize(
    ("x", "errors", "message"),
    [
        (X, NOISE, None),
        (X, NOISE + 0.2 * (X - 5) ** 2, "follow a trend along x"),
        (X, NOISE + 2 * np.sin(3 * X), "alike from one to the next along x"),
        (SHUFFLED, signal.lfilter([1], [1, -0.95], NOISE), "along the order of the rows"),
        (X, NOISE * np.exp(X / 2), "The spread of the residuals of y changes along x"),
        (X, NOISE + 9 * (np.arange(40) == 20), "standard deviations from the fit of the others"),
    ],
    ids=["none", "missing term", "wiggle", "drift", "growing spread", "outlier"],
)
def test_patterns(calibrate, method, x, errors, message):
    found = calibrate(LINE, "a + b * x", {"x": x, "y": 1 + x / 2 + errors / 10}, ["a", "b"], method)
    assert [message in warning for warning in found["warnings"]] == ([True] if message else [])


def test_data_made_by_the_model_itself_have_no_pattern(calibrate):
    found = calibrate(LINE, "a * exp(b * x / 100)", {"x": X, "y": 3 * np.exp(-X / 20)}, ["a", "b"])
    assert found["parameters"]["b"]["estimate"] == pytest.approx(-5)
    assert not found["warnings"]


def test_outputs_that_disagree(calibrate):
    columns = {"x": X, "y": X + NOISE / 10, "w": 1.2 * X + NOISE[::-1] / 10}
    found = calibrate(LINE | {"a": 0}, {"formula": {"y": "b * x", "w": "b * x"}}, columns, "b")
    assert "The outputs ask for different values" in found["warnings"][0]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (UNIFORM | {"max": 0.48}, "piled against the end of its prior, 0.48"),
        (NORMAL | {"mean": 0.3, "std": 0.03}, "put b far in the tail of the prior"),
        (UNIFORM | {"min": 0.499, "max": 0.501}, None),  # the data say nothing within it
        (NORMAL | {"mean": -4}, None),  # far out, but the data outweigh it
        ({"distribution": "lognormal", "mu_log": 0, "sigma_log": 2}, None),
    ],
)
def test_a_prior_against_the_data(calibrate, prior, message):
    found = calibrate({"b": prior}, "b", {"y": [0.49, 0.51, 0.5]}, "b", "bayesian", noise=0.04)
    if message:
        assert any(message in warning for warning in found["warnings"]), found["warnings"]
    else:
        assert not found["warnings"]
