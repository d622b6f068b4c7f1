"""`uqflow submit` on a real Slurm."""

import re
import shutil

import pytest
from helpers import Project, needs, wait_until
from three_nodes import GATE, PATIENCE, cluster, fail_node, jobs, slurm, wrap  # noqa: F401

pytestmark = [pytest.mark.slurm, needs("sbatch"), pytest.mark.usefixtures("cluster")]
NOTE_JOB = 'echo $SLURM_JOB_ID >> "$home/jobs"'


def submit(project, *flags):
    result = project.cli("submit", "study.yaml", "--no-report", *flags)
    assert result.exit_code == 0, result.output
    return re.match(r"Submitted job (\d+)", result.stdout)[1]


def logs(project):
    sent = project.lines("results/study/jobs/submitted.txt")
    return [path.read_text() for job in sent if (path := project.out / f"jobs/uqflow-{job}.log").exists()]


def wait_for_the_end():
    wait_until(lambda: not jobs(), 2 * PATIENCE)


def state_of(job):
    return slurm("squeue", "-h", "--states=all", "-j", job, "-o", "%T")


def test_a_job_is_queued_then_runs_on_all_its_nodes_and_ends_its_chain(project):
    body = f'echo $SLURMD_NODENAME $LOADED >> "$home/nodes"; {GATE}; echo "y = $x"'
    execution = {"backend": "slurm", "workers": None, "cores_per_run": 8, "prologue": "export LOADED=yes"}
    project.solver(body, execution=execution | {"directives": "--hold", "queue": "debug"})
    job = submit(project, "--nodes", 3, "--resubmit", 2, "--seed", 7, "--set", "steps.runs.size=4")
    assert f"study: queued\nJob {job} is queued (JobHeldUser)." in project.cli("status", "study.yaml").output
    again = project.cli("submit", "study.yaml", "--nodes", 1)
    assert (again.exit_code, f"job {job} is already pending" in again.output) == (2, True)
    slurm("scontrol", "release", job)
    wait_until(lambda: len(project.lines("nodes")) == 3, PATIENCE)
    assert sorted(project.lines("nodes")) == ["node1 yes", "node2 yes", "node3 yes"]
    assert f"Job {job} is running on node[1-3], with" in project.cli("status", "study.yaml").output
    project.write("go", "")
    wait_for_the_end()
    assert (state_of(job), len(logs(project))) == ("COMPLETED", 1)
    assert project.run(seed=7, overrides={"steps.runs.size": 4}).runs == {"executed": 0, "reused": 4, "failed": 0}


def test_studies_go_on_past_a_real_walltime(project, tmp_path):
    """Three at once, since each takes over a minute. One stops in time, one is ended by Slurm under a run, and one
    never finishes a run."""
    execution = {"workers": 1, "walltime": "1m"}
    careful, caught, stuck = project, Project(tmp_path / "caught"), Project(tmp_path / "stuck")
    careful.solver(f"{NOTE_JOB}; sleep 24; echo y 1", size=2, execution=execution)
    caught.solver(f'{NOTE_JOB}; test $(wc -l < "$home/jobs") = 2 && sleep 999; echo y 1', size=3, execution=execution)
    stuck.solver("sleep 999", execution=execution)
    first = [submit(study, "--nodes", 1, "--resubmit", 3) for study in (careful, caught, stuck)]
    wait_for_the_end()

    assert "too little for a run, which has taken 24" in logs(careful)[0]
    assert len(set(careful.lines("jobs"))) == len(careful.lines()) == len(logs(careful)) == 2
    assert "1 run executed, 1 reused, 0 failed" in logs(careful)[1]
    assert state_of(first[1]) == state_of(first[2]) == "TIMEOUT"
    assert "2 runs executed, 1 reused, 0 failed" in logs(caught)[1]
    assert len(caught.lines()) == 4
    assert "finished no run; raise execution.walltime" in logs(stuck)[-1]
    assert len(stuck.lines()) == 1


def test_the_chain_outlives_a_killed_driver_and_its_node_retries_once_and_is_bounded(project):
    body = f"{NOTE_JOB}; test $x = 0.1 && exit 1; test $x = 0.9 || {GATE}; echo y 1"
    project.solver(body, steps=project.points(0.1, 0.9), execution={"workers": 1})
    project.run()
    project.solver(body, steps=project.points(0.1, 0.9, 0.5), execution={"workers": 1})
    before = len(project.lines())

    def kill_driver_after(calls):
        wait_until(lambda: len(project.lines()) == before + calls, PATIENCE)
        (driver,) = project.processes("submitted_job")
        driver.kill()

    submit(project, "--nodes", 1, "--resubmit", 2, "--retry-failed")
    kill_driver_after(2)
    wait_until(lambda: len(project.lines()) == before + 3, PATIENCE)
    fail_node(slurm("squeue", "-h", "-j", project.lines("jobs")[-1], "-o", "%N"))
    kill_driver_after(4)
    wait_for_the_end()
    assert project.lines()[before:] == ["0.1", "0.5", "0.5", "0.5"]
    assert len(logs(project)) == 3


@pytest.mark.parametrize("signal", [[], ["--signal=KILL"]])
def test_cancelling_a_job_ends_the_chain(project, signal):
    project.solver(f"test $x = 0.1 || {GATE}; echo y 1", steps=project.points(0.1, 0.2), execution={"workers": 1})
    job = submit(project, "--nodes", 1, "--resubmit", 3)
    wait_until(lambda: len(project.lines()) == 2, PATIENCE)
    assert sorted(jobs().values()) == ["PENDING", "RUNNING"]
    slurm("scancel", *signal, job)
    wait_for_the_end()
    assert f"job {job} was cancelled" in logs(project)[-1]
    assert len(project.lines()) == 2


def test_an_error_ends_the_chain_which_a_lost_answer_does_not_double(project, monkeypatch):
    """Each sbatch submits, and then says that it timed out."""
    lost = f'{shutil.which("sbatch")} "$@" >/dev/null; echo "sbatch: error: Socket timed out" >&2; exit 1'
    wrap(project, monkeypatch, "sbatch", lost)
    project.solver("exit 1", stop_after_failures=2)
    submit(project, "--nodes", 1, "--resubmit", 3)
    wait_for_the_end()
    (log,) = logs(project)
    assert "ended with an error" in log
