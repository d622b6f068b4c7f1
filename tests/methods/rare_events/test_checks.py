"""Warnings rest on evidence: other regions, the shape of the limit, rounding and noise."""

import numpy as np
import pytest
from helpers import NORMAL, compute
from scipy import stats

import uqflow
from uqflow.methods.base import Context
from uqflow.models.blocks import BlockModel
from uqflow.study.study import load_study

sf = stats.norm.sf
TWO = {"a": NORMAL, "b": NORMAL}


def estimate(inputs, formula, event, method, seed=0, **options):
    return compute(inputs, formula, {"p": {"rare_event": method, "event": event} | options}, seed)["p"]


class Noisy(BlockModel):
    """y is a standard normal sum of the inputs, plus noise."""

    def __init__(self, noise, uses_seed=True):
        super().__init__(self._block)
        self.stochastic, self.noise, self.uses_seed = True, noise, uses_seed
        self.rng, self.draws = np.random.default_rng(0), None

    def _block(self, points):
        draws = self.rng.standard_normal(len(points)) if self.draws is None else self.draws
        return {"y": points.sum(axis=1) / points.shape[1] ** 0.5 + self.noise * draws}

    def seeded(self, points, seeds):
        if self.uses_seed:
            self.draws = np.array([np.random.default_rng(seed).standard_normal() for seed in seeds])
        runs, self.draws = self(points), None
        return runs


def on(model, method, inputs=TWO, **options):
    steps = {"p": {"rare_event": method, "event": "y > 3"} | options}
    study = load_study({"inputs": inputs, "model": {"formula": "0"}, "steps": steps})
    return study.steps[0].method.run(Context(study.inputs, model, study.steps[0].rng(0)))


@pytest.mark.parametrize(("method", "options"), [("form", {}), ("subset", {"budget": 4000})])
@pytest.mark.parametrize(("size", "steep"), [(2, "x[1]"), (10, "sum(x[1:]) / 3"), (40, "x[7]")])
def test_a_misleading_slope_is_never_silent(method, options, size, steep):
    formula = f"max(0.2 * (x[0] - 6), 5 * ({steep} - 3.9))"
    for seed in range(3):
        found = estimate({"x": NORMAL | {"size": size}}, formula, "y > 0", method, seed, **options)
        assert not found.converged


@pytest.mark.parametrize("formula", ["a + 9 * (b > 3)", "a + 0 * sqrt(3 - b)"])
def test_a_threshold_or_a_corner_of_failures_is_named(formula):
    assert "leaves out, near b = 3" in estimate(TWO, formula, "y > 3.5", "sorm").warnings[0]


def test_failures_of_probes_far_from_any_likely_input_are_no_warning():
    found = estimate({"x": NORMAL | {"size": 6}}, "x[0] + 0 * sqrt(7 - norm(x))", "y > 3", "form")
    assert found.failed
    assert not found.warnings


def test_form_gives_no_probability_where_no_run_came_near(tmp_path):
    steps = {"p": {"rare_event": "form", "event": "y < 100", "budget": 150}}
    study = {"inputs": TWO, "model": {"formula": "107 + sin(20 * a) + 0.1 * b"}, "steps": steps}
    found = uqflow.run(study, out=tmp_path)["p"]
    assert found["probability"] is None
    assert found["details"]["index"] is None
    assert len(found["warnings"]) == 1
    assert found["details"]["closest"]["outputs"]["y"] == pytest.approx(106, abs=0.4)


def test_an_approximation_warns_only_if_it_is_off():
    """The exact probability, by quadrature, is 1.040e-3."""
    plane, paraboloid = (estimate(TWO, "a - 0.1 * b^2", "y > 3", method) for method in ("form", "sorm"))
    assert "off by over 10%" in plane.warnings[0]
    assert not paraboloid.warnings
    assert paraboloid.probability == pytest.approx(1.04e-3, rel=0.02)
    assert "No runs were left" in estimate(TWO, "a", "y > 3", "form", budget=22).warnings[0]


@pytest.mark.parametrize("method", ["form", "sorm"])
def test_a_design_point_on_four_printed_digits(method):
    found = estimate(TWO, "round(1000 + 30 * a + 40 * b)", "y > 1150", method)
    assert found.probability == pytest.approx(sf(3), rel=0.06)
    assert not found.warnings


@pytest.mark.parametrize(("event", "limit"), [("y > 1021", 21.5), ("y >= 1021", 20.5), ("979.2 > y", 20.5)])
def test_active_kriging_puts_the_limit_between_two_printed_values(event, limit):
    found = estimate(TWO, "round(1000 + 7 * a)", event, "active_kriging", budget=50, size=30)
    assert found.probability == pytest.approx(sf(limit / 7), rel=0.08)
    assert "so few digits" in found.warnings[0]
    assert found.interval[0] < sf(21 / 7) < found.interval[1]


def test_a_count_is_not_taken_for_a_rounded_value():
    assert not estimate(TWO, "round(10 + 3 * a)", "y >= 19", "subset", budget=2000).warnings


def test_form_counts_noise_as_one_more_input():
    found = on(Noisy(0.5), "form")
    assert found.details["index"] == pytest.approx(3 / 1.25**0.5, abs=0.2)
    assert "noise" in found.warnings[0]
    found = on(Noisy(0.5), "form", size=2000)
    assert found.probability == pytest.approx(sf(3 / 1.25**0.5), rel=0.2)
    assert not found.warnings
    found = on(Noisy(0.0), "sorm")  # a few repeats cannot rule out a rare burst of noise
    assert found.probability == pytest.approx(sf(3), rel=0.01)
    assert "noise" in found.warnings[0]
    with pytest.raises(uqflow.StepError, match="noise hides"):
        on(Noisy(1.0, uses_seed=False), "form")


def test_active_kriging_and_gradients_include_the_noise():
    exact = sf(3 / 1.25**0.5)
    found = on(Noisy(0.5), "active_kriging", budget=300, size=30)
    assert found.interval[0] < exact < found.interval[1]
    assert found.cv < 0.3
    found = on(Noisy(0.5), "cross_entropy", {"x": NORMAL | {"size": 16}}, covariance="gradient", budget=4000)
    assert found.probability == pytest.approx(exact, rel=0.2)
    assert not found.warnings


def test_a_result_says_where_it_is_decided_and_what_it_read():
    inputs = {"a": NORMAL | {"mean": 10}, "limit": 13}
    steps = {"p": {"rare_event": "cross_entropy", "event": "y > limit + 0 * pi * a", "budget": 9000}}
    found = compute(inputs, {"y": "a", "unused": "2 * a"}, steps)["p"]
    assert found.outputs_named == ["y"]
    assert found.decisive.tail_error == found.cv
    assert found.decisive.weights @ found.decisive.points == pytest.approx(10 + stats.norm.pdf(3) / sf(3), abs=0.03)
