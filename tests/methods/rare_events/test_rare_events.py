import numpy as np
import openturns as ot
import pytest
from helpers import NORMAL, UNIFORM, compute, refusal
from scipy import stats

import uqflow
from uqflow import entry_points
from uqflow.methods.rare_events.kriging.surrogate import KrigingSurrogate
from uqflow.methods.rare_events.kriging.warps import Warp
from uqflow.study.study import load_study

sf = stats.norm.sf
TWO = {"a": NORMAL, "b": NORMAL}
METHODS = {
    "monte_carlo": {"budget": 100_000},
    "form": {"size": 500},
    "sorm": {"size": 500},
    "subset": {"budget": 8000},
    "cross_entropy": {"budget": 2000},
    "bayesian_is": {"budget": 200},
    "active_kriging": {"budget": 40, "size": 10},
    "auto": {"budget": 60},
}


def estimate(inputs, formula, event, method, seed=0, more=None, **options):
    return compute(inputs, formula, {"p": {"rare_event": method, "event": event} | options}, seed, **(more or {}))["p"]


@pytest.mark.parametrize("method", METHODS)
def test_contract(method, tmp_path):
    """Non-normal dependent inputs, the budget, the report, and the same answer twice."""
    law = {"distribution": "lognormal", "mu_log": 0, "sigma_log": 1}
    step = {"rare_event": method, "event": "y > exp(5)"} | METHODS[method]
    study = {
        "inputs": {"a": law, "b": law},
        "correlation": [["a", "b", 0.48258]],
        "model": {"formula": "a * b"},
        "steps": {"p": step},
    }
    results = uqflow.run(study, out=tmp_path)
    found = results["p"]
    assert found["converged"]
    assert abs(found["probability"] / sf(5 / 3**0.5) - 1) < 3.5 * found["cv"] < 1
    assert results.runs["executed"] <= found["calls"] <= load_study(study).steps[0].forecast.runs
    assert found["likeliest"][0]["a"] == pytest.approx(np.exp(2.5), rel=0.6)
    assert "shown" not in str(results.warnings)
    assert dict(uqflow.run(study, out=tmp_path, report=False)) == dict(results)


@pytest.mark.parametrize("method", [*METHODS, "auto by a network"])
@pytest.mark.parametrize(("event", "exact"), [("y > 2", 0), ("y < 2", 1), ("y > 0.1", np.arccos(0.1) / np.pi)])
def test_probabilities_of_zero_one_and_a_half(method, event, exact):
    options = METHODS.get(method, {"budget": 1000})
    inputs = {"a": {"distribution": "uniform", "min": -np.pi / 2, "max": np.pi / 2}, "b": NORMAL}
    found = estimate(inputs, "sin(a)", event, method.split()[0], **options)
    if exact:
        assert found.probability == pytest.approx(exact, abs=0.02 + 3 * found.cv * exact)
        assert found.cv < 0.3
    else:
        assert found.probability == 0
        assert not found.converged
        assert found.warnings[0].startswith("Not converged")


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("subset", {"budget": 3000}),
        ("subset", {"budget": 3000, "kernel": "componentwise"}),
        ("cross_entropy", {"budget": 2000}),
        ("cross_entropy", {"budget": 2000, "smooth": False, "covariance": "diagonal"}),
        ("cross_entropy", {"budget": 3000, "covariance": "eigen"}),
        ("cross_entropy", {"budget": 2000, "covariance": "gradient"}),
        ("cross_entropy", {"budget": 2000, "covariance": "gradient", "gradient": "slope"}),
    ],
)
def test_bias_and_coverage_over_repeats(method, options):
    formula = {"y": "sum(x) / 4", "slope": "0 * x + 0.25"}
    found = [
        estimate({"x": {**NORMAL, "size": 16}}, formula, "y >= 3.5", method, seed, **options) for seed in range(60)
    ]
    assert abs(stats.ttest_1samp([f.probability for f in found], sf(3.5)).statistic) < 3
    assert np.mean([f.interval[0] < sf(3.5) < f.interval[1] for f in found]) >= 0.85
    assert max(f.calls for f in found) <= options["budget"]


def test_monte_carlo_is_exact_and_stops_at_its_target():
    found = estimate(TWO, "a", "y > 1", "monte_carlo", budget=10**6, target_cv=0.05)
    exact = stats.binomtest(round(found.probability * found.calls), found.calls).proportion_ci()
    assert found.interval == pytest.approx(exact)
    assert found.cv <= 0.05
    assert found.calls < 3500
    assert estimate(TWO, "a", "y > 9", "monte_carlo", budget=1000).interval == pytest.approx((0, 1 - 0.025**0.001))


def test_form_and_sorm_against_openturns():
    inputs, text = (
        {"a": {"distribution": "gumbel", "mode": 1, "scale": 0.3}, "b": NORMAL, "c": UNIFORM},
        "a * exp(b / 4) + c^2",
    )
    vector = ot.RandomVector(ot.JointDistribution([ot.Gumbel(0.3, 1), ot.Normal(), ot.Uniform(0, 1)]))
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(ot.SymbolicFunction(list("abc"), [text]), vector), ot.Greater(), 5
    )
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([1, 0, 0.5])
    peer = ot.SORM(solver, event)
    peer.run()
    peer, found = peer.getResult(), estimate(inputs, text, "y > 5", "sorm")
    assert found.details["index"] == pytest.approx(peer.getHasoferReliabilityIndex(), rel=1e-3)
    assert list(found.details["design_point"].values()) == pytest.approx(
        list(peer.getPhysicalSpaceDesignPoint()), rel=0.01
    )
    assert found.probability == pytest.approx(peer.getEventProbabilityHohenbichler(), rel=0.01)
    assert found.interval is None
    assert "approximation" in found.warnings[0]


@pytest.mark.parametrize(("method", "options"), [("form", {}), ("cross_entropy", {"covariance": "mean"})])
def test_a_region_left_out_is_noticed(method, options):
    found = estimate(TWO, "max(a, -3 * a - 8)", "y > 4", method, **options)
    assert found.probability == pytest.approx(sf(4), rel=0.2)
    assert "leaves out" in found.warnings[0]


def test_a_mixture_takes_several_regions():
    found = estimate(TWO, "max(abs(a), abs(b))", "y > 4", "cross_entropy", components=4)
    assert found.converged
    assert found.probability == pytest.approx(4 * sf(4), rel=0.1)


def test_subset_under_ties_a_flat_start_and_too_small_a_budget():
    steps = [estimate(TWO, "floor(max(a, 1))", "y >= 4", "subset", seed, budget=6000).probability for seed in range(40)]
    assert abs(stats.ttest_1samp(steps, sf(4)).statistic) < 3
    assert "flat" in estimate(TWO, "a > 7", "y > 0", "subset").warnings[0]
    assert "budget ended" in estimate(TWO, "a", "y > 7", "subset", size=500, budget=1500).warnings[0]
    assert not estimate({"x": {**NORMAL, "size": 50}}, "sum(x)", "y > 25", "subset", kernel="random_walk").converged


@pytest.mark.parametrize(
    ("event", "exact"),
    [
        ("p > 3e6 or q < -3e-6", 2 * sf(3)),
        ("p > 2e6 and not q < 2e-6", sf(2) ** 2),
        ("max(curve) > 6 and w == 'x'", sf(3) / 2),
    ],
)
def test_joined_events_in_any_unit(event, exact):
    inputs = TWO | {"t": [1, 2], "w": {"distribution": "discrete", "values": ["x", "z"]}}
    found = estimate(inputs, {"p": "1e6 * a", "q": "1e-6 * b", "curve": "t * a"}, event, "subset", budget=30_000)
    assert found.probability == pytest.approx(exact, rel=0.25)


@pytest.mark.parametrize(("method", "budget"), [("monte_carlo", 200_000), ("subset", 30_000), ("auto", 3000)])
def test_failed_runs_count_as_the_event(method, budget):
    found = estimate(TWO, "a + 0 * sqrt(2.5 - b)", "y > 2.5", method, budget=budget)
    assert found.probability == pytest.approx(2 * sf(2.5), rel=0.15)
    assert found.failed_share == pytest.approx(0.5, abs=0.1)
    assert "count as the event" in found.warnings[0]


def test_a_wrong_kriging_costs_precision_but_no_bias(monkeypatch):
    def blind(self):  # it sees the failure on the wrong side
        return Warp(width=1e3), self.fit(-self.points[:, 0] - 2)

    monkeypatch.setattr(KrigingSurrogate, "_choose_warp", blind)
    options = {"size": 10, "budget": 1010, "defensive_share": 0.4}
    found = [estimate(TWO, "a", "y > 2", "bayesian_is", seed, **options).probability for seed in range(30)]
    assert abs(stats.ttest_1samp(found, sf(2)).statistic) < 3
    assert np.var(found) < 1.5 * sf(2) / 1000 / 0.4


def test_auto_finds_two_regions_among_many_inputs():
    found = estimate({"x": {**NORMAL, "size": 36}}, "exp(abs(sum(x)) / 6)", "y > exp(4)", "auto", budget=4000)
    assert found.probability == pytest.approx(2 * sf(4), rel=0.05)
    assert 3760 <= found.calls <= 4000
    assert found.details["route"] == "network"
    assert found.details["regions"] == pytest.approx([0.5, 0.5], abs=0.05)


def test_a_far_quantile(tmp_path):
    steps = {"q": {"quantile": "extreme", "level": 1 - 1e-6, "side": "lower", "budget": 3000}}
    found = uqflow.run({"inputs": TWO, "model": {"formula": "a + b"}, "steps": steps}, out=tmp_path)["q"]
    exact = 2**0.5 * stats.norm.ppf(1e-6)
    assert found["value"] == pytest.approx(exact, abs=0.06)
    assert found["interval"][0] < found["value"] < found["interval"][1]
    assert found["converged"]
    assert not found["warnings"]
    assert found["calls"] <= 3000


def test_an_expectation(tmp_path):
    steps = {"e": {"propagation": "expectation", "budget": 6000}}
    study = {"inputs": {"x": {**NORMAL, "size": 25}}, "model": {"formula": "max(sum(x) / 5 - 2, 0)"}, "steps": steps}
    found = uqflow.run(study, out=tmp_path)["e"]
    assert found["mean"] == pytest.approx(stats.norm.pdf(2) - 2 * sf(2), rel=0.06)
    assert not found["warnings"]


def test_an_adaptive_method_resumes_from_the_ledger(project):
    project.solver(steps={"p": {"rare_event": "subset", "event": "y > 0.99", "budget": 200}})
    first = project.run()
    project.cli("forget", project.out, "150-200")
    again = project.run()
    assert dict(again) == dict(first)
    assert 0 < again.runs["executed"] <= 51


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "yy > 1"}, "did you mean 'y'"),
        ({"event": "y"}, "is a comparison"),
        ({"event": "y > 1", "budget": 5}, "at least 100"),
        ({"event": "y > 1", "kernel": "vae"}, "pip install"),
    ],
)
def test_refusals(monkeypatch, options, message):
    monkeypatch.setattr(entry_points, "installed", lambda group: {})
    assert message in refusal(TWO, "a", {"p": {"rare_event": "subset"} | options})
