import numpy as np
import pytest
from helpers import UNIFORM, compute
from scipy import integrate

from uqflow.methods.optimization.search import _log_expected_improvement

BRANIN = "(b - 5.1 / (4 * pi^2) * a^2 + 5 / pi * a - 6)^2 + 10 * (1 - 1 / (8 * pi)) * cos(a) + 10"
RANGES = {"a": {"distribution": "uniform", "min": -5, "max": 10}, "b": {"distribution": "uniform", "min": 0, "max": 15}}
SQUARE = {"a": UNIFORM, "b": UNIFORM}


def search(inputs, formula, **options):
    return compute(inputs, formula, {"o": {"optimization": "ego"} | options})["o"]


@pytest.mark.parametrize("z", [-60, -3, 0, 2])
def test_expected_improvement_against_its_integral(z):
    """EI sqrt(2 pi) is s exp(-z^2 / 2) times the integral of t exp(z t - t^2 / 2) over t > 0."""
    std = 0.5
    integral = integrate.quad(lambda t: t * np.exp(z * t - t**2 / 2), 0, np.inf, epsabs=0)[0]
    expected = np.log(std * integral) - z**2 / 2
    assert _log_expected_improvement(np.array([z * std]), np.array([std]))[0] == pytest.approx(expected, abs=1e-8)


def test_branin():
    result = search(RANGES, BRANIN, minimize="y", budget=40)
    assert result.value == pytest.approx(0.397887, rel=0.01)
    assert result.calls == len(result.sample) == 40


def test_a_constraint():
    result = search(SQUARE, {"y": "a + b", "r": "a^2 + b^2"}, maximize="y", constraints="r <= 0.5", budget=28)
    assert 0.99 < result.value <= 1
    assert result.outputs["r"] <= 0.5


def test_it_steers_away_from_failed_runs():
    result = search(SQUARE, "(a - 0.3)^2 + sin(5 * b) + 0 * sqrt(0.6 - a)", minimize="y", budget=40)
    assert result.value == pytest.approx(-1, abs=0.005)
    assert 0 < result.failed < 12


def test_categories_and_integers_are_never_run_twice_and_it_resumes(project):
    project.write("m.py", "def f(n, w): return (n - 3)**2 + (w == 'b')\n")
    inputs = {
        "n": {"distribution": "integer", "min": 1, "max": 6},
        "w": {"distribution": "discrete", "values": ["a", "b"]},
    }
    project.study(
        inputs=inputs, model={"python": "m.py:f"}, steps={"o": {"optimization": "ego", "minimize": "y", "budget": 30}}
    )
    results = project.run(report=True)
    assert results["o"]["point"] == {"n": 3, "w": "a"}
    assert results.runs["executed"] == 12
    assert results["o"]["calls"] < 20
    assert project.run().runs["executed"] == 0
    assert not results.warnings
