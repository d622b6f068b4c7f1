"""Nightly checks beyond a step's first batch: tails, adaptive steps, long tables, and other seeds."""

import json

import nightly
import numpy as np
import pytest
from helpers import NORMAL, inputs_of

from uqflow.models.model import Runs
from uqflow.nightly.blocks import scrambled
from uqflow.nightly.recording import Recorder
from uqflow.study.results import plain

INPUTS = {"a": NORMAL | {"mean": 100, "std": 10}, "b": NORMAL | {"mean": 1, "std": 0.02}}
FORM = {"risk": {"rare_event": "form", "event": "y > 150"}}
SUBSET = {"risk": {"rare_event": "subset", "event": "y > 150", "budget": 3000}}


def solver(project, body):
    project.write("model.py", f"import numpy as np\ndef f(a, b):\n    s = a / b\n    return {body}\n")


def record(project, steps, body="s", **model):
    solver(project, body)
    project.study(inputs=INPUTS, model={"python": "model.py:f", "vectorized": True} | model, steps=steps)
    assert project.cli("baseline", "study.yaml").exit_code == 0


def check(project, body, *flags):
    solver(project, body)
    done = project.cli("check", "study.yaml", *flags)
    return done.exit_code, done.stdout


def edit_baseline(project, edit):
    path = project.folder / "study.baseline.json"
    baseline = json.loads(path.read_text())
    edit(baseline["steps"])
    path.write_text(json.dumps(baseline))


@pytest.mark.parametrize("steps", [FORM, SUBSET], ids=["form", "subset"])
def test_a_change_in_the_tail_alone_is_a_regression(project, steps):
    record(project, steps)
    assert check(project, "s")[0] == 0
    code, output = check(project, "s + 4 * np.maximum(s - 135, 0)")
    assert code == 1
    assert "regression: risk: y moved beyond its tolerance" in output
    assert steps is SUBSET or "probability went from 8.3752e-07 to 0.00012462" in output
    assert check(project, "s + 0.015 * np.maximum(s - 135, 0)")[0] == 1  # the probability rises by a tenth
    assert check(project, "s + 0.015 * np.maximum(s - 135, 0)", "--seed", 1)[0] == 1


@pytest.mark.parametrize("method", ["sorm", "subset"])
def test_a_solver_within_its_tolerance_passes_although_the_search_goes_elsewhere(project, method):
    record(project, {"risk": {"rare_event": method, "event": "y > 150", "budget": 3000}}, tolerance="0.1%")
    code, output = check(project, "s * (1 + 9e-4 * np.sin(1e3 * s))")
    assert code == 0
    assert "No run was seen to move beyond its tolerance, but probability" in output
    assert check(project, "s * (1 + 9e-4) + 4 * np.maximum(s - 135, 0)")[0] == 1


def test_a_margin_near_zero_has_room(project):
    record(project, {"risk": {"rare_event": "form", "event": "y < 0"}}, "150 - s", tolerance=1e-4)
    assert check(project, "150 - s * (1 + 1e-6)")[0] == 0


def test_one_late_run_shows_where_its_block_would_hide_it(project):
    record(project, {"runs": {"design": "srs", "size": 100_000}}, tolerance=1e-4)
    assert check(project, "s * (1 + 9.9e-5)")[0] == 0
    code, output = check(project, "s * np.where(np.arange(len(s)) == 70_000, 1.03, 1)")
    assert code == 1
    assert "rows 69,621 to 70,110" in output


def test_a_late_run_that_newly_fails(project):
    record(project, {"risk": {"rare_event": "monte_carlo", "event": "y > 130", "budget": 20_000, "target_cv": 0.01}})
    code, output = check(project, "np.where(s < 66, np.nan, s)")
    assert code == 1
    assert "newly failed" in output


def test_a_ripple_between_the_instants_of_a_series(project):
    curve = "np.outer(s, np.linspace(0, 1, 81))"
    record(project, {"runs": {"design": "srs", "size": 5}}, curve, tolerance=1e-3)
    assert check(project, f"{curve} * (1 + 9e-4 * np.sin(np.arange(81)))")[0] == 0
    code, output = check(project, f"{curve} + (np.arange(81) == 33) - 1.0 * (np.arange(81) == 36)")
    assert code == 1
    assert "y:bend in stretch 4" in output


def test_results_of_identical_runs_must_be_identical(project):
    steps = {"runs": {"design": "srs", "size": 30}, "summary": {"propagation": "statistics", "of": "runs"}}
    record(project, steps | SUBSET | {"linear": {"propagation": "taylor"}})

    def edit(steps):
        steps["linear"]["quantities"]["std of y"][0] *= 1.001
        steps["summary"]["others"]["outputs.y.skewness"] += 0.1
        steps["risk"]["quantities"]["probability"][0] *= 1.01

    edit_baseline(project, edit)
    code, output = check(project, "s")
    assert code == 1
    assert all(f"yet {name} went" in output for name in ("std of y", "outputs.y.skewness", "probability"))


def test_a_step_that_no_longer_converges(project):
    record(project, {"risk": {"rare_event": "monte_carlo", "event": "y > 150", "budget": 200}})
    edit_baseline(project, lambda steps: steps["risk"].update(converged=True))
    code, output = check(project, "s")
    assert code == 1
    assert "regression: risk: It no longer converges" in output


def test_the_hash_that_baselines_rely_on_is_splitmix64():
    """Its first output from the seed 0."""
    assert scrambled(np.array([0]))[0] == 0xE220A8397B1DCDAF


def test_a_recording_is_bounded_and_does_not_depend_on_later_batching():
    points = np.random.default_rng(0).normal(size=(200_100, 1))
    recorded = []
    for batch in (100, 70_000):
        recorder = Recorder(inputs_of({"x": NORMAL}))
        for part in np.split(points, range(100, len(points), batch)):
            recorder.add("step", part, Runs.of({"y": 2 * part[:, 0]}))
        recorded.append(recorder.steps["step"].all_batches())
    small, large = recorded
    assert np.array_equal(small.blocks.checksum, large.blocks.checksum)
    assert small.blocks.size.sum() == 200_000
    assert np.array_equal(small.witnesses.rows, large.witnesses.rows)
    assert points.argmax() in small.witnesses.rows
    assert small.blocks.total.sum() == pytest.approx(2 * points[100:].sum())
    assert len(json.dumps(plain(small.to_json()))) < 50_000


@pytest.mark.parametrize("kind", ["kriging-indices", "noisy-rare-event", "posterior"])
def test_other_seeds_raise_no_alarm_and_catch_a_change(kind):
    assert nightly.measure(nightly.KINDS[kind], nights=3, changed_nights=1) == (0, 1)
