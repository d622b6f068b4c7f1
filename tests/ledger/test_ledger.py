import os
import shutil
import signal
import sqlite3
from collections import Counter
from contextlib import closing

import pytest
from helpers import wait_until

import uqflow
from uqflow import StepError, StudyError
from uqflow.study.study import load_study


def test_what_costs_runs_and_what_does_not(project):
    def cost(**overrides):
        return project.run(overrides=overrides).runs["executed"]

    project.write("mesh/a", "1")
    project.solver('echo "y = $x"; echo "z = 2"', files=["mesh"])
    assert cost() == 6
    assert cost(**{"steps.more": {"propagation": "statistics", "of": "runs"}, "model.timeout": 99}) == 0
    assert cost(**{"steps.runs.size": 8}) == 2
    project.write("deck", "{{ x }}\n# edited\n")
    assert cost() == 6
    project.write("mesh/a", "2")
    assert cost() == 6
    project.write("solver.sh", (project.folder / "solver.sh").read_text() + "# edited\n")
    assert cost() == 6
    assert len(project.lines()) == 26
    moved = shutil.copytree(project.folder, project.folder.parent / "moved")
    assert uqflow.run(moved, report=False).runs == {"executed": 0, "reused": 6, "failed": 0}


def test_a_corrected_reader_reads_the_kept_files(project):
    project.solver('echo "y = $x"', outputs={"y": {"key": "wrong"}})
    assert project.run().runs["failed"] == 6
    results = project.run(overrides={"model.outputs.y.key": "y"})
    assert results.runs == {"executed": 0, "reused": 6, "failed": 0}
    assert len(project.lines()) == 6
    assert list(results.table("runs").y) == list(results.table("runs").x)
    assert project.run(overrides={"model.outputs.y.key": "y", "model.fail_if": "y ="}).runs["failed"] == 6


@pytest.mark.parametrize(("keep", "kept"), [("all", 2), ("failed", 1), ("none", 0)])
def test_keep(project, keep, kept):
    project.solver("echo y 1; echo z 2; test $x = 0.1", steps=project.points(0.1, 0.2), keep=keep)
    project.run()
    assert len(list(project.out.glob("runs/*/*"))) == kept
    results = project.run(overrides={"model.outputs.z": {"key": "z"}})
    assert results.table("runs").z[0] == 2
    assert results.runs["executed"] == (keep != "all")


def test_failed_runs_stand_until_retried_or_forgotten(project):
    project.solver('test $x = 0.1 -o -f "$home/mended" || exit 4; echo y 1', steps=project.points(0.1, 0.2, 0.3))
    assert project.run().runs == {"executed": 3, "reused": 0, "failed": 2}
    assert "2 x exit status 4" in project.cli("status", project.out).output
    project.write("mended", "")
    assert project.run().runs == {"executed": 0, "reused": 3, "failed": 2}
    assert "Forgot 1 run" in project.cli("forget", project.out, 3).output
    assert project.run().runs == {"executed": 1, "reused": 2, "failed": 1}
    assert project.run(retry_failed=True).runs == {"executed": 1, "reused": 2, "failed": 0}
    assert project.cli("forget", project.out, 99).exit_code == 2


def test_retries_and_a_longer_timeout(project):
    body = 'case $x in 0.1) mkdir "$home/once" && exit 1;; 0.2) sleep 1;; esac; echo y 1'
    project.solver(body, steps=project.points(0.1, 0.2), retries=1, timeout=0.5)
    assert list(project.run().table("runs").status) == ["ok", "timeout"]
    assert project.run().runs["executed"] == 0
    assert project.run(overrides={"model.timeout": 20}).runs == {"executed": 1, "reused": 1, "failed": 0}


def test_repeated_points_run_once_unless_the_solver_is_stochastic(project):
    project.solver("echo y = $2", steps=project.points(0.5, 0.5), command="./solver.sh {{ study_dir }} {{ seed }}")
    assert project.run().runs["executed"] == 1
    assert project.run(overrides={"model.stochastic": True}).table("runs").y.nunique() == 2


def test_a_changed_data_file_in_the_command_brings_a_warning(project):
    project.write("data.txt", "y = 1\n")
    project.solver(command="cat {{ study_dir }}/data.txt deck")
    project.run()
    assert not project.run().warnings
    project.write("data.txt", "y = 2\n")
    assert "data.txt changed" in project.run()["runs"]["warnings"][0]


def test_editing_a_staged_file_during_the_study_stops_it(project):
    project.write("mesh", "1")
    project.solver('echo 22 > "$home/mesh"; echo y 1', files=["mesh"])
    with pytest.raises(StepError, match="mesh changed while the study ran"):
        project.run()
    assert "Ledger" not in project.cli("status", project.out).output


@pytest.mark.parametrize(
    "command",
    [
        "A=1 mysolver",
        "timeout 60 mysolver",
        "~/bin/mysolver",
        "bash -c 'true; mysolver'",
        "cd . && nice $HOME/bin/mysolver",
    ],
)
def test_the_solver_is_in_the_fingerprint_however_it_is_started(project, monkeypatch, command):
    monkeypatch.setenv("HOME", str(project.folder))
    monkeypatch.setenv("PATH", str(project.folder / "bin"), prepend=":")
    project.solver(command=command)
    prints = set()
    for version in "12":
        project.write("bin/mysolver", f"#!/bin/sh\necho y {version}\n", executable=True)
        prints.add(load_study(project.file).model.prepared.fingerprint)
    assert len(prints) == 2


@pytest.mark.parametrize(
    ("how", "pause", "size"),
    [(signal.SIGKILL, "sleep 0.1", 30), (signal.SIGKILL, "", 1500), (signal.SIGINT, "sleep 0.1", 30)],
)
def test_after_a_kill_only_the_runs_in_progress_are_repeated(project, how, pause, size):
    project.solver(f'{pause}\necho "y = $x"', size=size)
    driver = project.start()
    wait_until(lambda: len(project.lines()) > size / 3)
    os.killpg(driver.pid, how)
    output = driver.communicate()[0]
    assert driver.returncode == (130 if how == signal.SIGINT else -9)
    assert "Traceback" not in output
    assert "resumes it" in project.cli("status", project.out).output
    results = project.run()
    assert list(results.table("runs").y) == pytest.approx(list(results.table("runs").x), rel=1e-13)
    assert results.runs["reused"] >= size / 3 - 2
    assert len(set(project.lines())) == size
    assert sum(n - 1 for n in Counter(project.lines()).values()) <= 2
    assert not list((project.out / "flight").iterdir())


def test_a_second_driver_is_refused_and_status_works_meanwhile(project):
    body = 'test $x = 0.1 && exit 5; while ! test -f "$home/go"; do sleep 0.05; done; echo y 1'
    project.solver(body, steps=project.points(0.1, 0.2))
    driver = project.start()
    wait_until(lambda: "1 x exit status 5" in project.cli("status", project.out).output)
    assert "study: running" in project.cli("status", project.out).output
    second = project.cli("run", project.file)
    assert second.exit_code == 2
    assert f"process {driver.pid}" in second.output
    project.write("go", "")
    assert driver.wait() == 0
    assert len(project.lines()) == 2


def test_the_ledger_has_no_wal_and_refuses_a_later_format(project):
    project.solver(size=1)
    project.run()
    with closing(sqlite3.connect(project.out / "ledger.sqlite")) as ledger:
        assert ledger.execute("PRAGMA journal_mode").fetchone() == ("delete",)
        ledger.execute("PRAGMA user_version = 99")
    with pytest.raises(StudyError, match="upgrade uqflow"):
        project.run()
