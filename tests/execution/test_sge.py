"""On a real Grid Engine whose node is this machine."""

import shutil
import signal
import subprocess

import pytest
from helpers import needs, wait_until

from uqflow import StepError
from uqflow.execution import dispatch, losses

pytestmark = [pytest.mark.sge, needs("qconf")]
SGE = {"backend": "sge", "host": "127.0.0.1", "memory": "4GB", "workers": 1, "directives": ["-V"]}
NOTE_JOB = 'echo $JOB_ID >> "$home/jobs"'


def queued():
    return [row for row in subprocess.check_output(["qstat"], text=True).splitlines() if "uqflow-" in row]


@pytest.fixture(autouse=True)
def no_job_is_left_behind():
    yield
    wait_until(lambda: not queued(), 60)


@pytest.fixture
def one_loss_is_too_many(monkeypatch):
    for module in (dispatch, losses):
        monkeypatch.setattr(module, "MAX_LOSSES", 1)


def test_the_table_is_the_local_one(project):
    body = 'test "$NSLOTS$OMP_NUM_THREADS" = 42 -o -z "$JOB_ID" && echo "y = $x"'
    project.solver(body, execution=SGE | {"workers": 4, "runs_per_job": 2, "cores_per_run": 2, "memory": "2GB"})
    on_sge = project.run().table("runs")
    local = project.run(out=project.folder / "local", overrides={"execution.backend": "local"}).table("runs")
    assert on_sge.equals(local)
    assert set(local.status) == {"ok"}


def test_a_deleted_job_is_not_held_against_its_run(project, one_loss_is_too_many):
    body = f'test -f "$home/jobs" || {{ {NOTE_JOB}; qdel $JOB_ID; sleep 60; }}; echo y 1'
    project.solver(body, size=1, execution=SGE | {"prologue": f"PATH={shutil.which('qdel')[:-5]}:$PATH"})
    assert project.run().runs == {"executed": 1, "reused": 0, "failed": 0}
    assert len(project.lines()) == 2


@pytest.mark.parametrize(
    ("body", "walltime"), [("kill -KILL $(cut -d' ' -f4 /proc/$PPID/stat); sleep 60", "1h"), ("sleep 600", "20s")]
)
def test_a_point_that_kills_its_worker_or_outlasts_its_job_fails(project, one_loss_is_too_many, body, walltime):
    project.solver(body, size=1, execution=SGE | {"walltime": walltime})
    assert "worker died" in project.run()["runs"]["failures"][0]["reason"]
    assert len(project.lines()) == 1


def test_a_final_refusal_stops_with_grid_engines_words(project):
    project.solver(execution=SGE | {"queue": "nowhere"})
    with pytest.raises(StepError, match='unknown queue "nowhere"'):
        project.run()


def test_ctrl_c_deletes_a_waiting_job_whose_number_was_never_printed(project, monkeypatch):
    project.write("bin/qsub", f'#!/bin/sh\n{shutil.which("qsub")} -h "$@" > /dev/null\n', executable=True)
    monkeypatch.setenv("PATH", str(project.folder / "bin"), prepend=":")
    project.solver(execution=SGE)
    driver = project.start()
    wait_until(queued)
    driver.send_signal(signal.SIGINT)
    output = driver.communicate()[0]
    assert driver.returncode == 130, output
    assert not queued()
