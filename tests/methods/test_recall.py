"""A method whose fits end elsewhere, as on another processor, asks for the runs that it has already paid for."""

import os
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM
from scipy import optimize, stats

from uqflow.methods.base import Context
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.rare_events.auto import method as auto
from uqflow.methods.rare_events.auto.network import MarginNetwork
from uqflow.methods.rare_events.auto.settings import AutoSettings
from uqflow.methods.rare_events.kriging import active_kriging, bayesian_is, surrogate
from uqflow.methods.rare_events.subset import method as subset
from uqflow.methods.rare_events.subset.kernels import Conditional
from uqflow.models.model import Model
from uqflow.numerics.mixtures import Mixture
from uqflow.pdmp.model import ProcessModel
from uqflow.pdmp.tuning import Tuning
from uqflow.study.replay import ReplayedModel, Trail
from uqflow.study.study import load_study

INPUTS = {"a": NORMAL, "b": NORMAL, "x": UNIFORM}
FORMULA = {"y": "max(a + 0.1 * b^2, -a)", "loss": "max(a - 1.5, 0)", "line": "a + exp(b) * x"}
EVENT = {"event": "y > 3"}
QUICK = AutoSettings(
    long_training=100,
    short_training=50,
    last_training=50,
    candidates=2000,
    fewest_last_candidates=3000,
    most_last_candidates=3000,
    blind_rounds=1,
    most_rounds=2,
    needed_advantage=np.inf,
)


class Unpaid(Exception):
    """The step has asked for a run that it did not ask for before."""


class Solver(Model):
    """Notes its rounds, and keeps the step's trail in place of a ledger."""

    keeps_runs = True

    def __init__(self, step, batch=None):
        self.study = load_study({"inputs": INPUTS, "model": {"formula": FORMULA}, "steps": {"s": step}, "batch": batch})
        super().__init__(self.study.model.outputs)
        self.paid, self.entries, self.rounds_left, self.is_closed = set(), [], np.inf, False

    def __call__(self, points):
        asked = {point.tobytes() for point in points}
        if not self.rounds_left or (self.is_closed and not asked <= self.paid):
            raise Unpaid
        self.rounds_left -= 1
        self.paid |= asked
        return self.study.model.ready(points)

    def trail(self, identity):
        return list(self.entries)

    def extend_trail(self, identity, kept, entries):
        self.entries[kept:] = entries

    def run(self, replays=True):
        (step,), inputs = self.study.steps, self.study.inputs
        rng, monitor = step.rng(0), SimpleNamespace(notice=print)
        trail = Trail(SimpleNamespace(call=lambda action: action(), ledger=self, monitor=monitor), "s")
        model = ReplayedModel(self, "s", inputs, rng, trail) if replays else self
        result = step.method.run(Context(inputs, model, rng, batch=self.study.options.batch))
        trail.save()
        return result


class Learning(Conditional):
    """Stands for a plugin's kernel, whose moves rest on a fit."""


@pytest.fixture
def change_processor(monkeypatch):
    """Makes every kind of fit end a little elsewhere. Until then, it only cuts the methods' own computing."""
    monkeypatch.setattr(auto, "estimate_automatically", partial(auto.estimate_automatically, settings=QUICK))
    monkeypatch.setattr(active_kriging, "_LAST_CANDIDATES", 3000)
    monkeypatch.setattr(active_kriging, "_ROUND_CANDIDATES", 500)
    monkeypatch.setattr(active_kriging, "_SIMULATED_POINTS", 50)
    monkeypatch.setattr(bayesian_is, "SECOND_STAGE_CANDIDATES", 3000)
    monkeypatch.setattr(surrogate, "_PARTICLES", 100)
    monkeypatch.setattr(subset, "load_kernel", lambda name: Learning)

    def nudge(owner, name):
        exact = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: 1.001 * exact(*arguments) + 0.001)

    def change():
        nudge(GaussianProcess, "predict")
        nudge(MarginNetwork, "predict")
        nudge(Mixture, "sample")
        nudge(Learning, "move")
        nudge(Tuning, "_best_theta")
        monkeypatch.setattr(optimize, "least_squares", partial(optimize.least_squares, x_scale=1.001))

    return change


@pytest.mark.parametrize(
    ("step", "batch", "number"),
    [
        ({"rare_event": "auto", "budget": 1000, **EVENT}, 48, "probability"),
        ({"rare_event": "active_kriging", "budget": 40, "size": 12, "target_cv": 0.01, **EVENT}, None, "probability"),
        ({"rare_event": "bayesian_is", "budget": 80, **EVENT}, 48, "probability"),
        ({"rare_event": "cross_entropy", "budget": 800, "components": 2, **EVENT}, None, "probability"),
        ({"rare_event": "subset", "budget": 400, "kernel": "learning", **EVENT}, None, "probability"),
        ({"propagation": "expectation", "output": "loss", "budget": 600}, None, "mean"),
        ({"optimization": "ego", "minimize": "y", "budget": 16}, None, "value"),
        ({"calibration": "least_squares"}, None, "calls"),
        ({"calibration": "bayesian", "size": 100, "budget": 2100}, None, "calls"),
    ],
    ids=lambda value: next(iter(value.values())) if isinstance(value, dict) else "",
)
def test_a_finished_step_repeats_no_run_and_gives_the_same_number(step, batch, number, change_processor, write):
    if "calibration" in step:
        table = write("x,line\n0,1.1\n0.3,2.9\n0.6,5.2\n1,7.8\n")
        step = step | {"observations": str(table), "parameters": ["a", "b"]}
    solver = Solver(step, batch)
    first = solver.run()
    change_processor()
    solver.is_closed = True
    again = solver.run()
    assert getattr(again, number) == pytest.approx(getattr(first, number), rel=1e-12)
    assert again.warnings == first.warnings
    with pytest.raises(Unpaid):  # so the change is one that would have cost runs
        solver.run(replays=False)


def test_an_interrupted_step_keeps_its_runs_and_its_estimate_holds(change_processor):
    solver = Solver({"rare_event": "cross_entropy", "budget": 2000, "event": "a > 3"})
    solver.rounds_left = 2
    with pytest.raises(Unpaid):
        solver.run()
    change_processor()
    solver.rounds_left = np.inf
    result = solver.run()
    assert len(solver.paid) <= result.calls
    assert result.interval[0] < stats.norm.sf(3) < result.interval[1]


def test_the_chunks_of_graph_is_keep_their_key(change_processor, project, monkeypatch):
    asked = []

    def chunks(self, seeds, steering):
        asked.append((self._task(steering), seeds.tolist()))
        return dict.fromkeys(["hits", "first", "second", "fourth", "largest"], np.zeros(len(seeds)))

    monkeypatch.setattr(ProcessModel, "chunks", chunks)
    monkeypatch.setattr("uqflow.methods.rare_events.pdmp.missions.CHUNK", 500)
    components = {name: {"failure_rate": 1e-4, "repair_rate": 0.1} for name in "ab"}
    process = {"horizon": 100, "components": components, "failure": "a + b < 1"}
    project.study(model={"process": process}, steps={"p": {"rare_event": "graph_is", "budget": 2000}})
    project.run()
    change_processor()
    project.run()
    project.run(out=project.folder / "afresh")
    first, again, afresh = asked
    assert first == again != afresh


def test_auto_repeats_no_run_with_other_blas_kernels(project):
    project.write("model.py", "def model(a, b):\n    return a + 0.1 * b * b\n")
    project.study(
        batch=16,
        inputs={"a": NORMAL, "b": NORMAL},
        model={"python": "model.py:model"},
        execution={"workers": 1},
        steps={"p": {"rare_event": "auto", "event": "y > 3.5", "budget": 60}},
    )
    first = project.run()["p"]
    line = [sys.executable, "-m", "uqflow", "run", str(project.file), "--no-report"]
    printed, _ = project.spawn(line, env=os.environ | {"OPENBLAS_CORETYPE": "Sandybridge"}).communicate()
    assert "\n0 runs executed" in printed
    assert project.stored()["steps"]["p"]["probability"] == pytest.approx(first["probability"], rel=1e-9)
