"""Rare values of discrete inputs are seen by every method."""

import numpy as np
import pytest
from helpers import NORMAL, compute, inputs_of
from scipy import stats

import uqflow
from uqflow.methods.rare_events.strata import stratify

sf = stats.norm.sf
TWO = {"a": NORMAL, "b": NORMAL}


def state(chance, values=(0, 1), **more):
    return {"distribution": "discrete", "values": list(values), "weights": [1 - chance, chance], **more}


def step(inputs, formula, seed=0, **options):
    return compute(inputs, formula, {"p": options}, seed)["p"]


def test_strata_count_the_components_that_are_stuck():
    strata = stratify(inputs_of({"s": state(0.01, size=20)}), 4)
    law = stats.binom(20, 0.01)
    assert [stratum.mass for stratum in strata] == pytest.approx([*law.pmf([0, 1, 2]), law.sf(2)])
    points = strata[2].from_normal(np.random.default_rng(0).standard_normal((4000, 20)))
    assert (points.sum(axis=1) == 2).all()
    assert points.mean(axis=0) == pytest.approx(0.1, abs=0.02)
    assert not strata[0].free
    assert not stratify(inputs_of({"s": state(0.2)}), 4)


@pytest.mark.parametrize(
    "dependence",
    [
        {"correlation": [["a", "s", 0.6]]},
        {"copulas": {"c": {"copula": "gumbel", "inputs": ["a", "s"], "theta": 2}}},
        {"copulas": {"c": {"copula": "frank", "inputs": ["a", "s"], "theta": -5}}},
    ],
)
def test_a_stratum_keeps_the_dependence(dependence):
    inputs, rng = inputs_of({"a": NORMAL, "s": state(0.04)}, **dependence), np.random.default_rng(0)
    plain, stuck = inputs.sample(30_000, rng), stratify(inputs, 4)[1].from_normal(rng.standard_normal((1000, 2)))
    assert stuck[:, 1].all()
    assert stats.ks_2samp(stuck[:, 0], plain[plain[:, 1] == 1, 0]).pvalue > 0.001


@pytest.mark.parametrize(("method", "budget"), [("subset", 5000), ("cross_entropy", 3000), ("bayesian_is", 400)])
def test_a_stuck_valve(method, budget):
    inputs = TWO | {"valve": state(1e-3, ("open", "stuck"))}
    found = step(
        inputs, "(a + b) / sqrt(2) + 4 * (valve == 'stuck')", rare_event=method, event="y > 4.2", budget=budget
    )
    assert abs(found.probability / 4.34e-4 - 1) < 3 * found.cv < 0.35
    assert not found.warnings
    assert found.calls <= budget
    assert found.details["strata"][1]["states"] == "valve = stuck"
    assert found.decisive.weights @ found.decisive.points[:, 2] == pytest.approx(0.97, abs=0.04)


def test_an_event_that_is_impossible_but_in_a_state_at_1e_7(tmp_path):
    steps = {"p": {"rare_event": "subset", "event": "y > 1", "budget": 2000}}
    study = {"inputs": TWO | {"s": state(1e-7)}, "model": {"formula": "s * (20 + a)"}, "steps": steps}
    found = uqflow.run(study, out=tmp_path)["p"]
    # Where s = 0 the output is flat, and no run can tell "impossible" from "rarer than the runs".
    assert found["probability"] == pytest.approx(1e-7)
    assert found["interval"][1] > 1e-3
    assert found["warnings"]


@pytest.mark.parametrize("method", ["auto", "subset", "cross_entropy", "bayesian_is"])
def test_discrete_inputs_alone_are_run_in_full(method, tmp_path):
    steps = {"p": {"rare_event": method, "event": "y >= 3", "budget": 300}}
    study = {"inputs": {"s": state(1e-3, size=6)}, "model": {"formula": "sum(s)"}, "steps": steps}
    found = uqflow.run(study, out=tmp_path)["p"]
    assert found["probability"] == pytest.approx(stats.binom.sf(2, 6, 1e-3))
    assert found["calls"] == 64
    assert not found["warnings"]


@pytest.mark.parametrize(("method", "budget"), [("subset", 100), ("cross_entropy", 200), ("active_kriging", 36)])
def test_the_least_budget_is_kept_and_says_what_it_lacks(method, budget):
    inputs = TWO | {"s": state(1e-3, size=2)}
    found = step(inputs, "a + 6 * s[0] * s[1]", rare_event=method, event="y > 5", budget=budget)
    assert found.calls <= budget
    assert found.interval[0] < 1.128e-6 < found.interval[1]
    assert "in the states with" in found.warnings[0]


def test_a_far_quantile_in_a_rare_state():
    inputs = {"x": NORMAL | {"size": 13}, "s": state(1e-4)}
    found = step(inputs, "x[0] + 10 * s", quantile="extreme", level=1 - 1e-5, budget=1400)
    assert found.interval[0] < 10 + stats.norm.isf(0.1) < found.interval[1] < found.interval[0] + 0.6
    assert found.decisive.points[:, -1].all()
    assert not found.warnings
    found = step({"s": state(1e-3, size=4)}, "sum(s)", quantile="extreme", level=1 - 1e-6, budget=1000)
    assert found.value == 2
    assert found.interval == [2, 2]
    assert not found.warnings


def test_a_mean_that_is_half_made_of_a_state_at_1e_7():
    found = step(TWO | {"s": state(1e-7)}, "max(a - 4, 0) + 70 * s", propagation="expectation", budget=4000)
    exact = stats.norm.pdf(4) - 4 * sf(4) + 7e-6
    assert found.mean == pytest.approx(exact, rel=0.04)
    assert found.calls <= 4000
    assert not found.warnings
    assert step({"s": state(1e-4, size=3)}, "sum(s)", propagation="expectation").mean == pytest.approx(3e-4)
