import numpy as np
import pytest
from helpers import ROOT, compute
from scipy import linalg, stats

import uqflow
from uqflow.pdmp import model
from uqflow.study.document import Document

POOL = Document.read(ROOT / "studies/pool/study.yaml").content["model"]["process"]
BACKUP = {
    "states": ["idle", "running", "broken"],
    "transitions": [
        {"from": "idle", "to": "running", "when": "heat >= 50", "on_demand": {"probability": 0.1, "to": "broken"}},
        {"from": "running", "to": "idle", "when": "heat <= 30"},
        {"from": "running", "to": "broken", "rate": "0.002 * exp(heat / 40)"},
        {"from": "broken", "to": "idle", "rate": 0.05},
    ],
}
HEATED = {
    "horizon": 100,
    "components": {"pump": {"failure_rate": "0.002 * heat / 20", "repair_rate": 0.05}, "backup": BACKUP},
    "variables": {
        "heat": {"initial": 20, "rate": "4 - (0.2 * pump + 0.15 * (backup == 'running') + 0.0002 * heat) * heat"}
    },
    "failure": "heat >= 100",
    "tolerance": 1e-4,
}


def probability(process, method="graph_is", seed=0, inputs=None, **options):
    return compute(inputs or {}, None, {"p": {"rare_event": method} | options}, seed, model={"process": process})["p"]


def test_the_pool_by_default(tmp_path):
    results = uqflow.run(ROOT / "studies/pool", out=tmp_path)
    found = results["boil"]
    assert abs(found["probability"] / 2.128e-6 - 1) < 3 * found["cv"]
    assert found["details"]["variance_ratio"] > 100_000
    assert found["details"]["components"]["hx1"] > 10 * found["details"]["components"]["grid"]
    assert not results.warnings


@pytest.mark.parametrize("committor", ["chain", "hitting_time"])
def test_the_loss_of_cooling_against_the_matrix_exponential(committor):
    found = probability(POOL | {"failure": "not cooling"}, committor=committor, budget=20_000)
    assert abs(found.probability / 2.8154e-4 - 1) < 3 * found.cv < 0.3


@pytest.mark.parametrize("method", ["monte_carlo", "graph_is"])
def test_load_sharing(method):
    components = {
        name: {"failure_rate": f"0.01 if {other} else 0.04", "repair_rate": 0.3} for name, other in ("ab", "ba")
    }
    exact = linalg.expm(20 * np.array([[-0.02, 0.02, 0], [0.3, -0.34, 0.04], [0, 0, 0]]))[0, 2]
    found = probability({"horizon": 20, "components": components, "failure": "not (a or b)"}, method, budget=40_000)
    assert abs(found.probability / exact - 1) < 3 * found.cv < 0.1


def test_jump_times_follow_a_rate_that_follows_an_equation(project):
    project.write("wear.py", "def hazard(x): return 1e-3 * x**2\n")
    process = {"horizon": 2, "components": {"a": {"failure_rate": "k * hazard(x)"}}, "failure": "not a"}
    process |= {"variables": {"x": {"initial": 1, "rate": "x"}}, "functions": str(project.folder / "wear.py")}
    found = probability(process, inputs={"k": 2}, budget=20_000)
    assert abs(found.probability / -np.expm1(-1e-3 * np.expm1(4)) - 1) < 3 * found.cv < 0.05


def test_a_thermostat_is_asked_the_right_number_of_times():
    """It switches on at times 2, 6 and 10, and the last is within the horizon only if the crossings are exact."""
    on = {"from": "off", "to": "on", "when": "x >= 2", "on_demand": {"probability": 1e-3, "to": "stuck"}}
    switch = {"states": ["off", "on", "stuck"], "transitions": [on, {"from": "on", "to": "off", "when": "x <= 0"}]}
    process = {
        "components": {"s": switch},
        "variables": {"x": {"initial": 0, "rate": "-1 if s == 'on' else 1"}},
        "failure": "s == 'stuck'",
    }
    for horizon, demands in ((10 + 1e-6, 3), (10 - 1e-6, 2)):
        found = probability(process | {"horizon": horizon}, budget=20_000)
        assert abs(found.probability / (1 - 0.999**demands) - 1) < 3 * found.cv < 0.05


def test_no_bias_with_state_dependent_rates_and_failures_on_demand():
    plain, tilted = probability(HEATED, "monte_carlo", budget=60_000), probability(HEATED, budget=4000)
    assert abs(plain.probability - tilted.probability) < 3 * np.hypot(plain.cv, tilted.cv) * plain.probability
    assert tilted.cv < plain.cv < 0.1


def test_workers_give_the_same_number(tmp_path):
    process = {"horizon": 1, "components": {"a": {"failure_rate": "k"}}, "failure": "not a"}
    inputs, budget = {"k": {"distribution": "exponential", "rate": 99}}, 6 * model.CHUNK
    study = {
        "inputs": inputs,
        "model": {"process": process},
        "steps": {"p": {"rare_event": "graph_is", "budget": budget}},
    }
    spread = uqflow.run(study, out=tmp_path, report=False)["p"]
    assert spread["probability"] == probability(process, inputs=inputs, budget=budget).probability
    assert stats.norm.sf(abs(spread["probability"] / 0.01 - 1) / spread["cv"]) > 1e-3
    assert (tmp_path / "flight").exists()


def test_chatter_is_an_error():
    jumps = [{"from": "off", "to": "on", "when": "x >= 1"}, {"from": "on", "to": "off", "when": "x < 1"}]
    process = {"horizon": 9, "components": {"s": {"states": ["off", "on"], "transitions": jumps}}, "failure": "x > 5"}
    with pytest.raises(uqflow.StepError, match="chatters near time 1"):
        probability(
            process | {"variables": {"x": {"initial": 0, "rate": "-1 if s == 'on' else 1"}}}, "monte_carlo", budget=5
        )


@pytest.mark.parametrize(
    ("change", "method", "message"),
    [
        ({"failure": "heet > 1"}, "graph_is", "did you mean 'heat'"),
        ({"failure": "backup == 'runing'"}, "graph_is", "did you mean 'running'"),
        ({}, "subset", "graph_is or monte_carlo"),
        (
            {"components": HEATED["components"] | {f"c{n}": {"failure_rate": 1} for n in range(30)}},
            "graph_is",
            "6,442,450,944 regimes",
        ),
    ],
)
def test_refusals(change, method, message):
    with pytest.raises(uqflow.StudyError, match=message):
        probability(HEATED | change, method)


@pytest.mark.parametrize(("failure", "message"), [("h == 50", "use >="), ("h - 50", "not a condition")])
def test_a_condition_that_could_be_stepped_over_is_refused(failure, message):
    process = {
        "horizon": 100,
        "components": {"a": {"failure_rate": 0.1}},
        "variables": {"h": {"initial": 1, "rate": 1}},
    }
    with pytest.raises(uqflow.StudyError, match=message):
        probability(process | {"failure": failure})


@pytest.mark.parametrize("window", ["(time - s) * (time - s) < 0.01", "(time - s) * (s + 0.2 - time) > 0"])
def test_a_short_phase_written_as_a_product(project, window):
    process = {"horizon": 100, "components": {"e": {"failure_rate": f"1 if {window} else 0"}}, "failure": "not e"}
    inputs = {"s": {"distribution": "uniform", "min": 10, "max": 90}}
    project.study(inputs=inputs, model={"process": process}, steps={"p": {"rare_event": "monte_carlo", "budget": 2000}})
    assert project.run()["p"]["probability"] == pytest.approx(1 - np.exp(-0.2), abs=0.03)
