"""A resumed step is given the batches and the choices that it made before."""

import importlib
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, inputs_of

from uqflow import StepError
from uqflow.plugin import Forecast, Method, Result
from uqflow.study import registry
from uqflow.study.replay import OTHER_POINTS, equal_but_for_rounding


@dataclass
class Processor:
    """What differs between machines, as the method below feels it."""

    rounding: float = 0.0
    luck: int = 0
    stops_at: int | None = None


class Proposal(NamedTuple):
    points: np.ndarray
    goes_on: bool


@dataclass
class Searched(Result):
    pairs: list
    last_draw: float


@pytest.fixture
def machine(monkeypatch):
    processor = Processor()

    class Search(Method):
        recalls: bool = True

        def plan(self, plan):
            return Forecast(20, rounds=5)

        def run(self, context):
            pairs, points = [], context.rng.random((3, 1))
            for done in range(10):
                if done == processor.stops_at:
                    raise StepError("stopped")
                outputs = context.model(points * (1 + processor.rounding)).scalars["y"]
                pairs += np.c_[points, outputs].tolist()
                size = 2 + processor.luck
                proposal = Proposal(context.rng.random((size, 1)) * outputs.max(), done < size)
                points, goes_on = context.model.recall(proposal) if self.recalls else proposal
                if not goes_on:
                    break
            return Searched(pairs, context.rng.random())

    load = registry.load
    monkeypatch.setattr(registry, "load", lambda family, kind: Search if kind == "search" else load(family, kind))
    return processor


def search(project, **options):
    steps = {"s": {"propagation": "search"} | options}
    project.solver('echo "y = $x"; echo "half = 0.5"', steps=steps)


def test_a_finished_step_repeats_no_run_and_gives_the_same_result_on_another_processor(project, machine):
    search(project)
    first = project.run()["s"]
    machine.rounding, machine.luck = 1e-13, 2
    assert project.run()["s"] == first
    assert len(project.lines()) == 3 + 2 + 2


def test_an_interrupted_step_goes_on_from_its_runs(project, machine):
    search(project)
    machine.stops_at = 2
    with pytest.raises(StepError):
        project.run()
    paid = project.lines()
    machine.rounding, machine.luck, machine.stops_at = 1e-13, 1, None
    result = project.run()["s"]
    x, y = np.transpose(result["pairs"])
    assert x == pytest.approx(y, rel=1e-12)  # each point has its own run
    assert set(map(float, paid)) <= set(y)
    assert len(project.lines()) == len(y)
    assert not result["warnings"]


def test_a_method_that_does_not_recall_says_that_it_pays_again(project, machine):
    search(project, recalls=False)
    project.run()
    machine.luck = 1
    result = project.run()["s"]
    assert result["warnings"] == [OTHER_POINTS]
    assert np.transpose(result["pairs"])[0] == pytest.approx(np.transpose(result["pairs"])[1])
    assert not project.run()["s"]["warnings"]


@pytest.mark.parametrize(
    "change",
    [{"model.outputs.y.key": "half"}, {"seed": 1}, {"inputs.x.max": 2}, {"steps.s.recalls": True}],
    ids=["outputs", "seed", "law", "options"],
)
def test_after_a_change_the_step_chooses_afresh(project, machine, change):
    search(project)
    project.run()
    machine.luck = 1
    resumed = project.run(overrides=change)["s"]
    assert resumed == project.run(overrides=change, out=project.folder / "fresh")["s"]


WEIGHTED = """
    from dataclasses import dataclass

    import numpy as np

    from uqflow.plugin import Forecast, Method, Result
    from weighted.weights import WEIGHT

    @dataclass
    class Mean(Result):
        mean: float

    class Weighted(Method):
        def plan(self, plan):
            return Forecast(2)

        def run(self, context):
            points, weights = context.model.recall((np.array([[0.25], [0.75]]), np.full(2, WEIGHT)))
            return Mean(float(weights @ context.model(points).scalars["y"]))
"""


def test_a_mended_plugin_is_not_given_the_weights_of_its_faulty_self(project, monkeypatch):
    project.write("site/weighted/__init__.py", WEIGHTED)
    project.solver(steps={"s": {"propagation": "weighted"}})
    monkeypatch.syspath_prepend(project.folder / "site")
    monkeypatch.setattr(registry, "load", lambda family, kind: importlib.import_module("weighted").Weighted)
    means = []
    for weight in ("1", "1 / 2"):
        project.write("site/weighted/weights.py", f"WEIGHT = {weight}")
        means.append(project.run()["s"]["mean"])
        del sys.modules["weighted"], sys.modules["weighted.weights"]
    assert means == [1, 0.5]
    assert len(project.lines()) == 2


def test_forgetting_all_runs_forgets_the_choices(project, machine):
    search(project)
    project.run()
    project.cli("forget", project.out, "--all")
    machine.luck = 1
    assert len(project.run()["s"]["pairs"]) == 3 + 3 * 3


@pytest.mark.parametrize(
    ("law", "recorded", "same", "other"),
    [
        (NORMAL, 0.0, 1e-15, 1e-7),
        (UNIFORM, 0.5, 0.5 + 1e-12, 0.5 + 1e-8),
        ({"distribution": "normal", "mean": 1e9, "std": 1e-3}, 1e9, 1e9 + 2e-7, 1e9 + 1e-5),
        ({"distribution": "loguniform", "min": 1e-20, "max": 1}, 1e-18, 1e-18 * (1 + 1e-12), 2e-18),
        ({"distribution": "integer", "min": 0, "max": 10**12}, 10**11, 10**11, 10**11 + 1),
    ],
)
def test_only_rounding_is_forgiven(law, recorded, same, other):
    points = np.array([[same], [other]], dtype=float)
    assert equal_but_for_rounding(points, np.full((2, 1), float(recorded)), inputs_of({"x": law})).tolist() == [
        True,
        False,
    ]
