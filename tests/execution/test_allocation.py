"""`backend: allocation` on a real Slurm of three nodes with 8 cores each."""

import signal
import sys
from collections import Counter

import pytest
from helpers import needs, wait_until
from three_nodes import GATE, PATIENCE, cluster, fail_node, jobs, output_of, salloc, slurm, wrap  # noqa: F401

pytestmark = [pytest.mark.slurm, needs("sbatch"), pytest.mark.usefixtures("cluster")]
ALLOCATION = {"backend": "allocation", "workers": None}
NOTE_NODE = 'echo $SLURMD_NODENAME >> "$home/nodes"'


def test_unequal_nodes_are_filled_and_each_srun_stays_on_its_own(project):
    """In a user's own script, whose shape and memory must not pass to the steps. Nine runs at the gate
    also show that no step waits for another."""
    inner = 'echo $0 $SLURMD_NODENAME $SLURM_CPUS_ON_NODE $LOADED $OMP_NUM_THREADS >> "$home/nodes"'
    body = f"export home; srun sh -c '{inner}; {GATE}' $SLURMD_NODENAME && echo \"y = $x\""
    project.solver(body, size=12, execution=ALLOCATION | {"cores_per_run": 2, "prologue": "export LOADED=yes"})
    project.write("job.sh", f"#!/bin/sh\nexec {sys.executable} -m uqflow run study.yaml --no-report\n")
    shape = ["--nodes=3", "--ntasks=18", "--distribution=block", "--mem-per-cpu=100"]
    output_of(project.spawn(["sbatch", "--output=log", *shape, "job.sh"]))
    wait_until(lambda: len(project.lines("nodes")) == 9, PATIENCE)
    by_node = {f"node{n} node{n} 2 yes 2": runs for n, runs in ((1, 4), (2, 4), (3, 1))}
    assert Counter(project.lines("nodes")) == by_node
    project.write("go", "")
    wait_until(lambda: not jobs(), PATIENCE)
    assert "12 runs executed, 0 reused, 0 failed" in project.lines("log")[-2]
    table = project.run().table("runs")  # outside the job, since nothing is left to run
    assert list(table.y) == pytest.approx(list(table.x))


def test_a_lost_node_and_a_killed_worker_cost_no_failed_run(project):
    execution = ALLOCATION | {"cores_per_run": 8, "host": "127.0.0.1"}
    project.solver(f'{NOTE_NODE}; {GATE}; echo "y = $x"', size=5, execution=execution)
    driver = salloc(project, "--nodes=3", "--exclusive")
    wait_until(lambda: len(project.lines("nodes")) == 3, PATIENCE)
    fail_node("node2")
    (worker,) = (p for p in project.processes("--name node3-1") if "python" in p.name())
    worker.kill()
    wait_until(lambda: project.lines("nodes").count("node3") == 2, PATIENCE)
    project.write("go", "")
    output = output_of(driver)
    assert "5 runs executed, 0 reused, 0 failed" in output
    assert "Going on with 2 nodes: node2 is lost" in output
    assert project.lines("nodes").count("node2") == 1
    assert len(project.lines()) == 7


def test_workers_caps_the_runs_and_ctrl_c_leaves_no_step_in_the_job(project):
    body = f"export home; srun sh -c '{NOTE_NODE}; {GATE}'"
    project.solver(body, execution=ALLOCATION | {"workers": 2})
    script = f"{sys.executable} -m uqflow run study.yaml; echo $? > status; until test -f leave; do sleep 0.1; done"
    shell = project.spawn(["salloc", "--nodes=1", "--exclusive", "sh", "-c", script])
    wait_until(lambda: len(project.lines("nodes")) == 2, PATIENCE)
    (driver,) = (p for p in project.processes("-m uqflow run") if "python" in p.name())
    driver.send_signal(signal.SIGINT)
    wait_until(lambda: project.lines("status") == ["130"], PATIENCE)
    wait_until(lambda: not slurm("squeue", "--steps", "-h"))
    assert list(jobs().values()) == ["RUNNING"]
    assert len(project.lines()) == 2
    assert not list(project.out.glob("jobs/.keys*"))
    project.write("leave", "")
    output_of(shell)


def test_an_absent_controller_costs_no_node_and_no_failed_run(project, monkeypatch):
    """It is away for the worker's first starts, and again when the solver calls srun."""
    away = """
    if test -s "$home/away"; then
        sed -i 1d "$home/away"
        echo "srun: error: Unable to confirm allocation for job 1: Unable to contact slurm controller" >&2; exit 1
    fi"""
    wrap(project, monkeypatch, "srun", away)
    wrap(project, monkeypatch, "squeue", away)
    project.write("away", "\n" * 2)
    body = 'mkdir "$home/once" && echo > "$home/away"; srun echo "y = $x"'
    project.solver(body, size=1, execution=ALLOCATION)
    output = output_of(salloc(project, "--nodes=1"))
    assert "Slurm does not answer" in output
    assert "the site failed under it: srun: error: Unable to confirm" in output
    assert "1 run executed, 0 reused, 0 failed" in output


def test_a_timeout_spent_waiting_for_a_stale_step_is_not_the_solvers(project, monkeypatch):
    waiting = "echo 'srun: Job 1 step creation temporarily disabled, retrying' >&2; sleep 60"
    wrap(project, monkeypatch, "srun", f'if test "$1" = --version && mkdir "$home/once"; then {waiting}; fi')
    project.solver("srun --version && echo y 1", size=1, timeout=3, execution=ALLOCATION)
    assert "1 run executed, 0 reused, 0 failed" in output_of(salloc(project, "--nodes=1"))
    assert len(project.lines()) == 2


@pytest.mark.parametrize(
    ("execution", "message"),
    [
        ({"cores_per_run": 9}, "a run needs 9 cores on one node, but the job has 8 on node1"),
        ({"prologue": ["echo 'module: not found'", "exit 1"]}, "| module: not found"),
    ],
)
def test_a_job_in_which_nothing_can_run(project, execution, message):
    project.solver(execution=ALLOCATION | execution)
    assert message in output_of(salloc(project, "--nodes=1", "--exclusive"), status=3)
    assert project.stored()["state"] == "failed"
