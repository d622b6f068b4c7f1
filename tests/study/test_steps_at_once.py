"""Steps that share the workers."""

import signal
import threading
import time

import numpy as np
import pytest
from helpers import wait_until

from uqflow import StepError
from uqflow.execution.turns import Turns
from uqflow.monitor import Monitor
from uqflow.plugin import Forecast, Method, Result
from uqflow.study import registry
from uqflow.study.engine import execute
from uqflow.study.study import load_study

GATED = 'until test -f "$home/go"; do sleep 0.02; done; echo "y = $x"'


class Chain(Method):
    """Asks for one point after another. It is slow to think, so that another step could cut in."""

    points: list[float]
    endless: bool = False

    def plan(self, plan):
        return Forecast(len(self.points), rounds=len(self.points))

    def run(self, context):
        for x in self.points:
            THINKING.append(x)
            time.sleep(0.01)
            assert [x] == THINKING
            THINKING.clear()
            context.model(np.array([[x]]))
        while self.endless:
            THINKING[:] = ["for ever"]
        return Result()


THINKING = []


@pytest.fixture
def chain(monkeypatch):
    load = registry.load
    monkeypatch.setattr(registry, "load", lambda family, kind: Chain if kind == "chain" else load(family, kind))
    THINKING.clear()
    return lambda *points, **more: {"propagation": "chain", "points": list(points), **more}


def test_steps_run_at_once_and_status_shows_each(project):
    steps = {"a": {"design": "srs", "size": 2}, "b": {"design": "lhs", "size": 2}}
    project.solver(GATED, steps=steps | {"of_a": {"propagation": "statistics", "of": "a"}}, execution={"workers": 4})
    driver = project.start()
    wait_until(lambda: len(project.lines()) == 4)
    wait_until(lambda: project.cli("status", project.out).output.count("0/2 runs, 0 failed, 2 running") == 2)
    assert "not done" in project.cli("status", project.out).output.partition("of_a")[2]
    project.write("go", "")
    log = driver.communicate()[0]
    assert driver.returncode == 0, log
    assert "a: 2/2 runs" in log
    assert "b: 2/2 runs" in log


def test_an_adaptive_step_goes_before_a_design_and_a_shared_point_runs_once(project, chain):
    design = project.points(*(k / 16 for k in range(1, 13)))
    project.solver('sleep 0.1; echo "y = $x"', steps=design | {"search": chain(0.9, 0.75)}, execution={"workers": 1})
    results = project.run()
    order = list(map(float, project.lines()))
    assert order[0] == 0.9
    assert order.index(0.75) < 8  # it is the design's last point
    assert len(order) == len(set(order)) == 13
    assert list(results) == ["runs", "search"]
    assert project.stored()["runs"] == {"executed": 13, "reused": 0, "failed": 0}


def test_only_one_step_computes_at_a_time(project, chain):
    project.solver(steps={f"s{k}": chain(k / 8, k / 8 + 0.01, k / 8 + 0.02) for k in range(4)})
    project.run()
    assert len(project.lines()) == 12


def test_numbers_are_those_of_each_step_alone_whatever_the_workers(project):
    steps = {
        "runs": {"design": "lhs", "size": 8},
        "summary": {"propagation": "statistics", "of": "runs"},
        "slope": {"propagation": "taylor"},
        "risk": {"rare_event": "form", "event": "y > 0.99"},
    }
    body = 'sleep 0.00$(($$ % 10)); echo "y = $x"'
    project.solver(body, steps=steps, execution={"workers": 5})
    together = project.run()
    for names in (["runs", "summary"], ["slope"], ["risk"]):
        project.solver(body, steps={name: steps[name] for name in names}, execution={"workers": 1})
        alone = project.run(out=project.folder / names[0])
        assert dict(alone) == {name: together[name] for name in names}


def test_a_step_that_fails_stops_only_those_that_need_it(project):
    steps = {"bad": {"rare_event": "form", "event": "y > 2"}, "runs": {"design": "srs", "size": 3}}
    steps["fit"] = {"metamodel": "kriging", "of": "gone"}
    steps["gone"] = {"design": "table", "file": "points.csv"}
    project.write("points.csv", "x\n" + "".join(f"0.12{k}\n" for k in range(9)))
    project.solver('case $x in 0.12?) exit 1;; esac; echo "y = $x"', steps=steps, stop_after_failures=0)
    with pytest.raises(StepError) as caught:
        project.run()
    assert "error" in caught.value.results["fit"]
    assert caught.value.results["runs"]["failed"] == 0


def test_an_interruption_ends_the_step_that_computes_and_those_that_wait(project, chain):
    class Impatient(Monitor):
        def progress(self, step, progress):
            if THINKING == ["for ever"]:
                signal.raise_signal(signal.SIGINT)

    body = 'test $x = 0.5 || sleep 60; echo "y = $x"'
    project.solver(body, steps={"thinks": chain(0.5, endless=True), "waits": {"design": "srs", "size": 1}})
    with pytest.raises(KeyboardInterrupt):
        execute(load_study(project.file), project.out, Impatient(), report=False)
    assert not [thread for thread in threading.enumerate() if thread.name == "uqflow-step"]
    assert project.stored()["state"] == "interrupted"
    assert project.stored()["runs"]["executed"] == 1
    assert not project.processes("sleep")


def test_the_turn_goes_to_the_highest_priority_and_then_to_the_first_to_ask():
    turns, served = Turns(), []

    def wait_for_turn(name, priority):
        with turns.held(priority):
            served.append(name)

    threads = [threading.Thread(target=wait_for_turn, args=pair) for pair in [("a", 1), ("b", 5), ("c", 1), ("d", 9)]]
    with turns.held(0):
        for waiting, thread in enumerate(threads, 1):
            thread.start()
            wait_until(lambda waiting=waiting: len(turns._claims) == waiting)
    for thread in threads:
        thread.join()
    assert served == ["d", "b", "a", "c"]


def test_new_runs_that_all_fail_stop_the_study_though_old_successes_are_reused(project):
    body = 'test -f "$home/licence" && echo "y = $x"'
    project.write("licence", "")
    project.solver(body, steps=project.points(0.5, 0.25), stop_after_failures=3, execution={"workers": 1})
    project.run()
    (project.folder / "licence").unlink()
    project.points(0.5, 0.25, *(k / 100 for k in range(60, 100)))
    with pytest.raises(StepError, match="the first 3 new runs all failed"):
        project.run()
    assert len(project.lines()) < 2 + 6


def test_the_stop_names_the_way_on_for_points_that_are_expected_to_fail(project):
    body = 'test $x = 0.5 && echo "y = $x"'
    project.solver(body, steps=project.points(0.5), stop_after_failures=2, execution={"workers": 1})
    project.run()
    project.points(0.5, 0.1, 0.2, 0.3, 0.4)
    with pytest.raises(StepError, match=r"set model\.stop_after_failures to 0"):
        project.run()
    assert project.run(overrides={"model.stop_after_failures": 0})["runs"]["failed"] == 4
    assert project.lines().count("0.5") == 1


def test_failures_that_are_tried_again_do_not_stop_the_study(project):
    body = 'test $x = 0.5 && echo "y = $x"'
    project.solver(body, steps=project.points(0.5, 0.1, 0.2, 0.3), stop_after_failures=2, execution={"workers": 1})
    project.run()
    assert project.run(retry_failed=True)["runs"]["failed"] == 3
    assert len(project.lines()) == 7


def test_failing_new_runs_let_a_run_in_progress_finish(project):
    wait_for_failures = 'until test $(wc -l < "$home/calls") -ge 4; do sleep 0.02; done; sleep 0.7'
    body = f'case $x in 0.5) ;; 0.9) {wait_for_failures};; *) exit 1;; esac; echo "y = $x"'
    project.solver(body, steps=project.points(0.5), stop_after_failures=2)
    project.run()
    project.points(0.5, 0.1, 0.2, 0.9, *(k / 100 for k in range(30, 45)))
    with pytest.raises(StepError, match="new runs all failed"):
        project.run(workers=3)
    assert project.stored()["runs"]["executed"] == project.stored()["runs"]["failed"] + 1
