import json
import sys

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM

import uqflow
from uqflow.study import registry

BASE = {"inputs": {"x": NORMAL}, "model": {"formula": {"y": "x"}}}


def test_a_steps_numbers_depend_on_the_seed_and_its_name_alone(tmp_path):
    def table(steps, seed=0):
        return uqflow.run(BASE | {"steps": steps}, out=tmp_path, seed=seed, report=False).table("a")

    design = {"design": "lhs", "size": 5}
    assert table({"a": design}).equals(table({"s": {"propagation": "statistics", "of": "a"}, "b": design, "a": design}))
    assert not table({"a": design}).equals(table({"a": design}, seed=1))
    assert not (tmp_path / "b.csv").exists()


def test_the_number_of_workers_changes_nothing(project):
    project.solver(steps={"runs": {"design": "lhs", "size": 40}, "s": {"propagation": "statistics", "of": "runs"}})
    one, three = (project.run(out=project.folder / str(n), workers=n) for n in (1, 3))
    assert dict(one) == dict(three)
    assert project.lines("1/runs.csv") == project.lines("3/runs.csv")


def test_the_table_round_trips_and_the_json_is_strict(tmp_path):
    steps = {"runs": {"design": "srs", "size": 50}, "s": {"propagation": "statistics", "of": "runs"}}
    study = {"inputs": {"x": NORMAL, "c": 2}, "model": {"formula": {"y": "sqrt(x)", "k": "c"}}, "steps": steps}
    results = uqflow.run(study, out=tmp_path, report=False)
    table = results.table("runs")
    assert list(table) == ["x", "c", "y", "k", "status"]
    assert np.array_equal(table.y, np.sqrt(table.x.where(table.x >= 0)), equal_nan=True)
    stored = json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)
    assert stored["format"] == 1
    assert stored["steps"] == dict(results) == dict(uqflow.load_results(tmp_path))
    assert stored["runs"] == {"executed": 50, "reused": 0, "failed": (table.x < 0).sum()}
    assert results["s"]["outputs"]["k"]["skewness"] is None


def test_a_formula_counts_distinct_points(tmp_path):
    design = {"design": "srs", "size": 99}
    study = BASE | {
        "inputs": {"x": {"distribution": "integer", "min": 1, "max": 4}},
        "steps": {"a": design, "b": design},
    }
    assert uqflow.run(study, out=tmp_path, report=False).runs["executed"] == 4


def test_the_users_files_are_never_overwritten(project):
    project.write("runs.csv", "mine")
    project.study(**BASE, steps={"runs": {"design": "srs", "size": 2}})
    with pytest.raises(uqflow.StudyError, match="would overwrite"):
        project.run(out=project.folder)
    assert project.lines("runs.csv") == ["mine"]


@pytest.fixture
def plugin(project, monkeypatch):
    project.write("site/demo-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: demo\nVersion: 1\n")
    points = "propagation.top = demo:Top\npropagation.crash = demo:Crash\ndesign.broken = absent:Nothing\n"
    project.write("site/demo-1.dist-info/entry_points.txt", "[uqflow.methods]\n" + points)
    source = '''
    from dataclasses import dataclass
    from uqflow.plugin import Method, Of, Result

    @dataclass
    class TopResult(Result):
        value: float

    class Top(Method):
        """The largest output."""
        of: Of
        def run(self, context):
            return TopResult(context.sample(self.of).runs.scalar(None)[1].max())

    class Crash(Method):
        def run(self, context):
            return 1 / 0
    '''
    project.write("site/demo.py", source)
    monkeypatch.syspath_prepend(project.folder / "site")
    registry.families.cache_clear()
    yield
    registry.families.cache_clear()
    sys.modules.pop("demo", None)


def test_plugins_and_a_step_that_fails_alone(project, plugin):
    steps = {
        "bad": {"propagation": "crash"},
        "top": {"propagation": "top", "of": "runs"},
        "runs": {"design": "srs", "size": 9},
    }
    project.study(inputs={"x": UNIFORM}, model=BASE["model"], steps=steps)
    with pytest.raises(uqflow.StepError, match="bad: ZeroDivisionError") as caught:
        project.run()
    results = caught.value.results
    assert results["top"]["value"] == results.table("runs").y.max() == project.stored()["steps"]["top"]["value"]
    done = project.cli("run", project.file)
    assert done.exit_code == 3
    assert "Traceback" not in done.output
    listed = project.cli("methods").output
    assert "The largest output." in listed
    assert "demo fails to load design.broken" in listed
    assert "wilks" in listed
