import numpy as np
import pytest
from helpers import UNIFORM

import uqflow
from uqflow.files import file_name

SOURCE = "import numpy as np\ndef f(x):\n    return {'y': np.where(x > 0.5, -1.0, x + 2), 'z': x}\n"


def function(x):
    return {"y": np.where(x > 0.5, -1.0, x + 2), "z": x}


@pytest.mark.parametrize(
    "model",
    [
        {"formula": {"y": "-1 if x > 0.5 else x + 2", "z": "x"}},
        {"python": "model.py:f"},
        {"python": "model.py:f", "vectorized": True},
        {"python": function},
        {"python": function, "vectorized": True},
    ],
    ids=["formula", "python", "vectorized", "object", "vectorized object"],
)
def test_every_kind_of_model(project, monkeypatch, model):
    project.write("model.py", SOURCE)
    monkeypatch.chdir(project.folder)
    study = {"inputs": {"x": UNIFORM}, "model": model, "steps": {"runs": {"design": "lhs", "size": 20}}}
    results = uqflow.run(study, workers=1, report=False)
    assert "add 'failure_value: -1' to the model" in results["runs"]["warnings"][0]
    assert not results.runs["failed"]
    results = uqflow.run(study | {"model": model | {"failure_value": -1}}, workers=1, report=False)
    table = results.table("runs")
    assert results.runs["failed"] == 10
    assert list(table.z.isna()) == list(table.x > 0.5)
    assert results["runs"]["warnings"] == ["10 of 20 runs failed: 10 x y is -1, the failure_value."]
    assert results.runs["executed"] == (0 if model == {"python": "model.py:f"} else 20)


def test_on_a_solver_it_costs_no_run_until_the_failures_are_retried(project):
    body = 'if [ $x = 0.1 -o -f "$home/mended" ]; then echo y 5; else echo y 1.00000002E+30; fi'
    project.solver(body, steps=project.points(0.1, 0.2, 0.3), keep="none")
    marked = {"model.failure_value": [-1, 1e30]}
    assert project.run().runs == {"executed": 3, "reused": 0, "failed": 0}
    assert project.run(overrides=marked).runs == {"executed": 0, "reused": 3, "failed": 2}
    assert "2 x y is 1e+30, the failure_value" in project.cli("status", project.out).output
    assert project.run().runs == {"executed": 0, "reused": 3, "failed": 0}
    assert "failure_value" not in project.cli("status", project.out).output
    assert project.cli("try", "study.yaml", "--set", "model.failure_value=1e30").exit_code != 0
    project.write("mended", "")
    assert project.run(overrides=marked, retry_failed=True).runs == {"executed": 2, "reused": 1, "failed": 0}


def run(tmp_path, function, **model):
    study = {"inputs": {"x": UNIFORM}, "model": {"python": function, **model}}
    return uqflow.run(study | {"steps": {"runs": {"design": "lhs", "size": 10}}}, out=tmp_path, report=False)


def test_a_series_that_holds_the_value(tmp_path):
    def curve(x):
        return [x, x + 1, -999 if x > 0.7 else x + 2]

    assert "failure_value: -999" in run(tmp_path, curve)["runs"]["warnings"][0]
    assert run(tmp_path, curve, failure_value=-999).runs["failed"] == 3


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_functions_repeated_times(tmp_path, vectorized):
    def mixed(x):
        return {"y": {"time": [1, 1, 2, 2], "values": np.add.outer(x, [0, 9, 1, 8])}}

    (warning,) = run(tmp_path, mixed, vectorized=vectorized)["runs"]["warnings"]
    assert "repeated with different values: 1, 2" in warning


def test_series_with_long_names_keep_their_own_files(tmp_path):
    names = ["a" * 70 + end for end in "12"]
    run(tmp_path, lambda x: {name: [x, x] for name in names})
    assert len(list(tmp_path.glob("details/runs.series.*"))) == 2
    assert file_name("a" * 60) == "a" * 60
    assert len(file_name(names[0])) == 60
