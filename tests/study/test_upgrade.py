"""An upgrade neither costs runs nor is called a regression of the solver without saying so."""

import json
from fnmatch import filter as matching

import pytest
from helpers import NORMAL

from uqflow.monitor import Monitor
from uqflow.study import revisions
from uqflow.study.engine import execute
from uqflow.study.registry import BUILT_IN
from uqflow.study.revisions import CHANGES, REVISION, Change
from uqflow.study.study import load_study

WHY = "it is better now"


@pytest.fixture
def changed(monkeypatch):
    def change(methods, effect="points"):
        monkeypatch.setattr(revisions, "CHANGES", [Change(REVISION, methods, effect, WHY)])

    return change


def rewrite(path, edit):
    content = json.loads(path.read_text())
    edit(content)
    path.write_text(json.dumps(content))


def test_every_change_names_a_method_and_a_known_revision():
    assert all(matching(BUILT_IN, pattern) for change in CHANGES for pattern in change.methods.split())
    assert all(1 < change.revision <= REVISION for change in CHANGES)


def older_baseline(project, steps, shift=0):
    """As the first release recorded it, with nothing beyond each first batch."""

    def age(baseline):
        baseline["format"] = 1
        del baseline["revision"]
        for step in baseline["steps"].values():
            step.pop("batches", None)
            step.pop("others", None)
            step.pop("converged", None)

    solver(project, f"x + {shift}")
    project.study(inputs={"x": NORMAL}, model={"python": "model.py:f", "vectorized": True}, steps=steps)
    project.cli("baseline", "study.yaml")
    rewrite(project.folder / "study.baseline.json", age)


def solver(project, body):
    project.write("model.py", f"import numpy as np\ndef f(x):\n    return {body}\n")


def check(project, body):
    solver(project, body)
    done = project.cli("check", "study.yaml")
    return done.exit_code, done.stdout


def test_an_older_baseline_still_catches_a_tail_and_says_who_may_have_moved_it(project, changed):
    older_baseline(project, {"risk": {"rare_event": "form", "event": "y > 4"}})
    changed("design.lhs")
    code, output = check(project, "x + 0.025 * (x > 3)")
    assert code == 1
    assert "regression: risk: probability went from 3.1671e-05 to 3.519e-05" in output
    changed("rare_event.*")
    assert check(project, "x")[0] == 0
    code, output = check(project, "x + (x > 2)")
    assert code == 1
    assert "method changed: risk: probability" in output
    assert WHY in output
    assert "regression:" not in output
    assert "regression: risk: y moved" in check(project, "x + 0.001")[1]


def test_other_points_of_a_new_method_pass_with_a_note(project, changed):
    steps = {"runs": {"design": "lhs", "size": 50}, "summary": {"propagation": "statistics", "of": "runs"}}
    older_baseline(project, steps, shift=0.1)
    rewrite(project.folder / "study.baseline.json", lambda old: old["steps"]["runs"]["runs"].update(points=0))
    changed("design.lhs")
    code, output = check(project, "x")
    assert code == 0
    assert "note: runs: Its points differ" in output
    assert "note: summary: mean of y went" in output
    assert WHY in output
    assert "record the baseline again" in output
    assert check(project, "x + 2")[0] == 1


def test_the_blocks_of_format_1_are_means(project):
    def as_means(baseline):
        runs = baseline["steps"]["runs"]["runs"]
        runs["blocks"] = [[size, failed, total / size] for size, failed, _, total, *_ in runs["blocks"]]

    older_baseline(project, {"runs": {"design": "srs", "size": 3100}})
    rewrite(project.folder / "study.baseline.json", as_means)
    assert check(project, "x")[0] == 0
    assert "after row 2,000" in check(project, "x + 0.001 * (np.arange(len(x)) == 3000)")[1]


class Listener(Monitor):
    """Notes how many runs had started at each notice, and can stop the study at a step."""

    def __init__(self, project, stop_at=None):
        self.project, self.stop_at, self.heard = project, stop_at, []

    def step(self, name, label):
        if name == self.stop_at:
            raise KeyboardInterrupt

    def notice(self, text):
        if WHY in text:
            self.heard.append(len(self.project.lines()))


def test_a_run_says_before_it_pays_again_and_only_then(project, changed):
    steps = {"kept": {"design": "lhs", "size": 2}, "moved": {"design": "lhs", "size": 2}}
    project.solver(steps=steps | {"plain": {"design": "srs", "size": 1}})
    project.run()
    rewrite(project.out / "results.json", lambda old: old["provenance"].pop("revision"))
    project.cli("forget", project.out, "3-5")  # as if those steps now asked for other points
    changed("design.lhs")

    with pytest.raises(KeyboardInterrupt):
        execute(load_study(project.file), project.out, Listener(project, stop_at="moved"), report=False)
    store = execute(load_study(project.file), project.out, listener := Listener(project), report=False)
    warned = [name for name, fields in store.content["steps"].items() if WHY in "".join(fields["warnings"])]
    assert listener.heard == [5]
    assert len(project.lines()) == 8
    assert warned == ["moved"]
    assert project.stored()["provenance"]["revision"] == REVISION
    assert not project.run().warnings
