"""A runner whose job is ended under it."""

import time

from uqflow.execution.worker import task
from uqflow.execution.worker.runner import DEADLINE
from uqflow.ledger.journal import Batch, BatchRun, Events, Journal
from uqflow.study.study import load_study


def test_a_script_that_exits_well_just_before_its_runner_is_signalled_gives_no_result(project, monkeypatch):
    """The script's child signals the runner when it is cleared away, which is after the script has ended."""
    child = "(trap 'kill $PPID; exit' TERM; touch ready; while :; do sleep 0.05; done) &"
    project.solver(f"{child}\nuntil test -f ready; do sleep 0.01; done; echo y 99")
    project.write("results/study/flight/a.job", load_study(project.file).model.prepared.config.to_json())
    journal = Journal(str(project.out), "a")
    journal.issue(Batch("a.job", "", [BatchRun("0" * 32, 1, '{"x": 0.5}')], hosts=("node1",)))
    monkeypatch.setenv(DEADLINE, str(time.time()))
    try:
        answer = task.run_batch(str(project.out), "a", session="test", model="a.job")
    finally:
        task.end_session("test")
    assert project.lines() == ["0.5"]
    assert (answer.closed, Events.parse(answer.events).outcomes) == ("lost", [])
