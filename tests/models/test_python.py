import numpy as np
import pytest
from helpers import NORMAL, UNIFORM

from uqflow import StepError, StudyError


def python_study(project, source, inputs=None, steps=None, **model):
    project.write("model.py", source)
    steps = steps or {"runs": {"design": "srs", "size": 8}}
    project.study(inputs=inputs or {"x": UNIFORM}, model={"python": "model.py:f"} | model, steps=steps)


@pytest.mark.parametrize("vectorized", [False, True])
def test_arguments_and_outputs(project, vectorized):
    source = """
    import numpy as np
    def f(v, n, w, c):
        assert np.asarray(n).dtype.kind == "i"
        print("chatter")
        return {"y": v.sum(axis=-1) * n + c + (w == "b"), "curve": {"time": [0, 2, 3], "values": v}}
    """
    inputs = {"v": {**NORMAL, "size": 3}, "n": {"distribution": "integer", "min": 1, "max": 4}, "c": 0.5}
    inputs["w"] = {"distribution": "discrete", "values": ["a", "b"]}
    python_study(project, source, inputs, vectorized=vectorized)
    table = project.run().table("runs")
    assert np.allclose(table.y, table.filter(like="v[").sum(axis=1) * table.n + 0.5 + (table.w == "b"))
    assert f"1,2.0,{float(table['v[1]'][0])!r}" in (project.out / "details/runs.series.curve.csv").read_text()


def test_each_way_to_fail_is_one_failed_run(project):
    source = """
    import os, time
    def f(x):
        if x == 0.1: raise ValueError("diverged")
        if x == 0.2: return float("nan")
        if x == 0.3: os.kill(os.getpid(), 11)
        if x == 0.4: time.sleep(60)
        if x == 0.5: return "text"
        return x
    """
    python_study(project, source, steps=project.points(0.1, 0.2, 0.3, 0.4, 0.5, 0.6), timeout=2)
    results = project.run()
    assert list(results.table("runs").status) == ["failed", "failed", "failed", "timeout", "failed", "ok"]
    failures = {failure["rows"][0]: failure for failure in results["runs"]["failures"]}
    assert failures[1]["reason"] == "ValueError: diverged"
    assert "model.py" in failures[1]["log"]
    assert "not finite" in failures[2]["reason"]
    assert "signal 11" in failures[3]["reason"]
    assert not project.processes()


def test_editing_an_imported_module_runs_again(project):
    project.write("physics.py", "K = 2\n")
    python_study(project, "from physics import K\ndef f(x): return K * x\n")
    assert project.run().runs["executed"] == 8
    assert project.run().runs == {"executed": 0, "reused": 8, "failed": 0}
    project.write("physics.py", "K = 3\n")
    table = project.run().table("runs")
    assert np.allclose(table.y, 3 * table.x)


def test_a_function_in_a_package(project):
    project.write("pack/__init__.py", "")
    project.write("pack/base.py", "K = 5\n")
    project.write("pack/m.py", "from .base import K\ndef f(x): return K * x\n")
    python_study(project, "", python="pack.m:f")
    table = project.run().table("runs")
    assert np.allclose(table.y, 5 * table.x)


def test_slow_vectorised_blocks_are_kept(project):
    python_study(project, "import time\ndef f(x):\n    time.sleep(0.6)\n    x *= 2\n    return x\n", vectorized=True)
    first = project.run().table("runs")
    again = project.run()
    assert again.runs == {"executed": 0, "reused": 8, "failed": 0}
    assert again.table("runs").equals(first)
    assert np.allclose(first.y, 2 * first.x)


def test_a_vectorised_function_of_the_wrong_shape(project):
    python_study(project, "def f(x): return x.sum()\n", vectorized=True)
    with pytest.raises(StepError, match=r"shape \(\) for 8 points"):
        project.run()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def f(xx): pass", "did you mean 'x'"),
        ("def f(): pass", "does not take x"),
        ("def ff(x): pass", "did you mean 'ff'"),
        ("\nimport not_there", "model.py:2: importing this file fails"),
        ("def f(x:", "model.py:1: importing this file fails with SyntaxError"),
    ],
)
def test_mistakes_are_found_before_any_run(project, source, message):
    python_study(project, source)
    with pytest.raises(StudyError, match=message):
        project.run()
    assert not project.out.exists()


def test_calls_do_not_share_their_files(project):
    source = """
    import pathlib, time
    def f(x):
        with open("in.txt", "x") as deck:
            deck.write(repr(x))
        time.sleep(0.05)
        return float(pathlib.Path("in.txt").read_text())
    """
    python_study(project, source)
    table = project.run(workers=2).table("runs")
    assert list(table.y) == list(table.x)
