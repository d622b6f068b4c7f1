import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from helpers import wait_until

from uqflow import StepError
from uqflow.execution import pending
from uqflow.execution.dispatch import MAX_LOSSES
from uqflow.execution.worker import task
from uqflow.ledger.fingerprint import run_key
from uqflow.ledger.journal import Batch, BatchRun, Events, Journal
from uqflow.study.study import load_study

DAEMONS = "(trap '' TERM; sleep 300) & setsid sh -c 'sleep 300 &';"


def test_a_timeout_ends_the_whole_tree(project):
    project.solver(f"{DAEMONS} test $x = 0.1 && sleep 300; echo y 1", steps=project.points(0.1, 0.2), timeout=0.5)
    assert list(project.run().table("runs").status) == ["timeout", "ok"]
    assert not project.processes()


def test_a_suspension_counts_neither_against_the_timeout_nor_as_the_runs_duration(project):
    suspend = "kill -STOP $PPID; sleep 2.5; kill -CONT $PPID"  # the runner, as a batch system stops a whole job
    project.solver(f"{suspend}; sleep 0.1; echo y 1", size=1, timeout=2)
    assert list(project.run().table("runs").status) == ["ok"]
    assert project.stored()["provenance"]["model"]["solver_seconds"] < 2


def test_a_solver_that_waits_for_input_gets_none(project):
    project.solver("read answer || exit 9", size=1, timeout=30)
    assert project.run()["runs"]["failures"][0]["reason"] == "exit status 9"


def test_a_flood_of_output_leaves_memory_flat(project):
    body = 'head -c 600000000 /dev/zero | tr "\\0" .; echo; echo "y = 3"'
    project.solver(body, size=1, keep="none", fail_if="ERROR")
    driver, peak = project.start(), 0
    while driver.poll() is None:
        for process in project.processes():
            try:
                peak = max(peak, process.memory_info().rss)
            except psutil.Error:
                continue
    assert (project.out / "runs.csv").read_text().endswith(",3.0,ok\n")
    assert peak < 300 << 20


def test_nothing_runs_on_after_a_kill_of_the_driver(project):
    project.solver(f'{DAEMONS} echo >> "$home/ready"; sleep 300')
    driver = project.start()
    wait_until(lambda: len(project.lines("ready")) == 2)
    driver.kill()
    wait_until(lambda: not project.processes(), 20)


def test_exit_zero_after_an_error(project):
    checks = [{"file": "log", "pattern": r"\*ERROR"}]
    project.solver(
        'test $x = 0.1 && echo " *ERROR: singular" > log; echo y 1', steps=project.points(0.1, 0.2), fail_if=checks
    )
    (failure,) = project.run()["runs"]["failures"]
    assert failure["rows"] == [1]
    assert "*ERROR: singular" in failure["reason"]


def test_a_killed_worker_is_no_failure_but_a_point_that_always_kills_it_is(project):
    kill = "kill -9 $PPID && sleep 300"
    body = f'case $x in 0.1) mkdir "$home/once" && {kill};; 0.2) {kill};; esac; echo y 1'
    project.solver(body, steps=project.points(0.1, 0.2, 0.3, 0.4))
    results = project.run()
    assert list(results.table("runs").status) == ["ok", "failed", "ok", "ok"]
    assert "worker died" in results["runs"]["failures"][0]["reason"]
    assert sorted(project.lines()) == ["0.1"] * 2 + ["0.2"] * MAX_LOSSES + ["0.3", "0.4"]
    assert not project.processes()


def test_long_runs_in_a_batch_of_short_ones_do_not_wait_for_each_other(project):
    """Each of the two neighbours ends only once the other has started."""
    meet = 'touch "$home/$x"; until test -f "$home/0.5" -a -f "$home/0.6"; do sleep 0.02; done'
    values = [n / 1000 for n in range(1, 300)]
    steps = project.points(*values[:200], 0.5, 0.6, *values[200:])
    project.solver(f"case $x in 0.5|0.6) {meet};; esac; echo y 1", steps=steps, timeout=20)
    assert project.run().runs == {"executed": 301, "reused": 0, "failed": 0}
    assert len(project.lines()) == 301


def issue(project, name, *xs):
    prepared = load_study(project.file).model.prepared
    project.write("results/study/flight/a.job", prepared.config.to_json())
    texts = [json.dumps({"x": x}) for x in xs]
    runs = [BatchRun(run_key(prepared.fingerprint, text), number, text) for number, text in enumerate(texts, 1)]
    journal = Journal(str(project.out), name)
    journal.issue(Batch("a.job", prepared.fingerprint, runs, patience=60))
    return journal


def test_a_task_scheduled_twice_runs_the_solver_once(project):
    project.solver("sleep 0.2; echo y 1")
    issue(project, "twice", 0.5)
    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(lambda _: task.run_batch(str(project.out), "twice", "test", "model"), range(3)))
    task.end_session("test")
    assert sorted(answer.closed for answer in answers) == ["done", "unclaimed", "unclaimed"]
    assert project.lines() == ["0.5"]


def test_a_silent_node_keeps_its_finished_runs_and_loses_the_rest(project, monkeypatch):
    monkeypatch.setattr(pending, "SILENCE", 0.5)
    project.solver(steps=project.points(0.1, 0.2))
    journal = issue(project, "far", 0.1, 0.2)
    journal.claim()
    reader = load_study(project.file).model.prepared.config.readers[0].key
    with open(journal.path("log"), "a") as log:
        log.write('["runner", {"host": "node7", "pid": 1, "token": "t"}]\n\n')
        log.write(f'["run", "ok", "", "", true, {{"{reader}": 42.0}}, 1.0]\n["run", "ok", "", "", tr')
    assert list(project.run().table("runs").y) == [42, 0.2]
    assert project.lines() == ["0.2"]


def test_no_run_starts_without_the_walltime_to_finish(project, monkeypatch):
    project.solver()
    monkeypatch.setenv("UQFLOW_JOB_END", "1")
    issue(project, "late", 0.5)
    answer = task.run_batch(str(project.out), "late", "test", "model")
    task.end_session("test")
    assert Events.parse(answer.events).closed == "retired"
    assert not project.lines()


def test_a_full_disk_stops_the_study_with_the_ledger_intact(project, small_disk):
    project.solver('head -c 200000 /dev/zero > field || exit 1; echo "y = $x"', size=20)
    with pytest.raises(StepError, match="disk is full"):
        project.run(out=small_disk / "out")
    subprocess.check_call(["mount", "-o", "remount,size=20m", small_disk])
    runs = project.run(out=small_disk / "out").runs
    assert runs["reused"] >= 5
    assert runs["failed"] == 0
    assert len(project.lines()) <= 22


def test_the_local_backend_opens_no_network_socket(project):
    project.solver(size=2)
    script = """if True:
        import socket, sys, uqflow
        def watch(event, arguments):
            if event in ("socket.bind", "socket.connect") and arguments[0].family != socket.AF_UNIX:
                print("network:", event, arguments[1])
                raise OSError("refused by the test")
        sys.addaudithook(watch)
        print(uqflow.run("study.yaml", report=False).runs["executed"])
    """
    assert project.spawn([sys.executable, "-c", script]).communicate()[0] == "2\n"
