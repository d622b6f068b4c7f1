"""A method that chooses its points as it goes has no checkpoint: run again, it finds its runs in the ledger."""

import pytest
from helpers import NORMAL, UNIFORM

from uqflow.models.blocks import BlockModel

EVENT = {"event": "y > 13", "budget": 1500}
ADAPTIVE = {
    "propagation.taylor": {},
    "propagation.expectation": {"budget": 256},
    "quantile.extreme": {"level": 0.99, "budget": 3000},
    **{
        f"rare_event.{name}": EVENT
        for name in ("monte_carlo", "form", "sorm", "subset", "cross_entropy", "bayesian_is", "auto")
    },
    "rare_event.active_kriging": EVENT | {"budget": 36},
    "calibration.least_squares": {"observations": "seen.csv", "parameters": ["a"]},
    "calibration.bayesian": {"observations": "seen.csv", "parameters": ["a"], "noise": 0.1, "size": 100},
    "optimization.ego": {"minimize": "y", "budget": 14},
}


@pytest.mark.parametrize("method", ADAPTIVE)
def test_an_interrupted_method_resumes_from_the_ledger(project, method, monkeypatch):
    family, name = method.split(".")
    project.write("seen.csv", "b,y\n0.1,11.05\n0.5,11.2\n0.7,11.5\n0.9,11.8\n")
    project.write("f.py", "def f(a, b):\n    return 10 + a + b**2\n")
    model, step = {"python": "f.py:f", "vectorized": True}, {family: name} | ADAPTIVE[method]
    project.study(inputs={"a": NORMAL, "b": UNIFORM}, model=model, steps={"it": step})
    monkeypatch.setattr("uqflow.execution.recorded_blocks.WORTH_KEEPING", 0)
    whole = project.run(out=project.folder / "whole")
    call, sizes = BlockModel.__call__, []

    def interrupted(self, points):
        runs = call(self, points)
        if len(sizes) == 1 or self.tally.executed == whole.runs["executed"]:
            raise KeyboardInterrupt
        sizes.append(len(points))
        return runs

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(BlockModel, "__call__", interrupted)
        project.run()
    before, resumed = project.stored()["runs"]["executed"], project.run()
    assert resumed["it"] == whole["it"]
    assert (resumed.runs["reused"], resumed.runs["executed"]) == (before, whole.runs["executed"] - before)
