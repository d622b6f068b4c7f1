"""The scheduler backend, on the very commands of docker/compose.yaml as plain processes on loopback."""

import os
import shlex
import shutil
import socket
import subprocess
import sys

import pytest
import yaml
from helpers import ROOT, wait_until

from uqflow import StepError

COMPOSE = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())


class Cluster:
    def __init__(self, project):
        self.project = project
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.address = f"tcp://127.0.0.1:{self.port}"
        self.start("scheduler")

    def line(self, service):
        line = COMPOSE["services"][service]["command"].replace("8786", str(self.port))
        line = line.replace("--host scheduler", "--host 127.0.0.1").replace("//scheduler", "//127.0.0.1")
        return [sys.executable, "-m", *shlex.split(line), *["--host", "127.0.0.1"] * (service == "worker")]

    def start(self, service, *more):
        return self.project.spawn([*self.line(service), *more], stdout=subprocess.DEVNULL)


@pytest.fixture
def cluster(project):
    return Cluster(project)


def test_the_compose_file_publishes_nothing_and_is_not_root():
    assert all("ports" not in service and service["user"] == "uqflow" for service in COMPOSE["services"].values())
    assert "USER uqflow" in (ROOT / "docker/Dockerfile").read_text()


def test_the_compose_commands_give_the_local_table(project, cluster):
    shutil.copytree(ROOT / "studies/flowrate", project.folder / "flowrate", ignore=shutil.ignore_patterns("results"))
    cluster.start("worker")
    driver = project.spawn(cluster.line("driver"))
    assert "0 reused, 0 failed" in driver.communicate()[0]
    assert project.cli("run", "flowrate", "--out", "local", "--no-report").exit_code == 0
    assert project.lines("flowrate/results/flowrate/runs.csv") == project.lines("local/runs.csv")
    assert not project.processes("uqflow.execution.worker.runner")


def test_runs_outlive_a_killed_driver_and_a_killed_worker_costs_no_failure(project, cluster):
    project.solver(
        'until test -f "$home/go$x"; do sleep 0.05; done; echo "y = $x"', steps=project.points(0.1, 0.2, 0.3)
    )
    first = cluster.start("worker", "--nthreads", "2", "--no-nanny")
    driver = project.start("--scheduler", cluster.address)
    wait_until(lambda: len(project.lines()) == 2)
    driver.kill()
    driver.wait()
    project.write("go0.1", "")  # this one ends with no driver; the other is still running at the resume
    driver = project.start("--scheduler", cluster.address)
    wait_until(lambda: len(project.lines()) == 3)
    project.write("go0.2", "")
    wait_until(lambda: "2 ok" in project.cli("status", project.out).output)
    os.kill(first.pid, 9)
    wait_until(lambda: not project.processes("solver.sh"))
    project.write("go0.3", "")
    cluster.start("worker")
    assert "1 run executed, 2 reused, 0 failed" in driver.communicate()[0]
    assert sorted(project.lines()) == ["0.1", "0.2", "0.3", "0.3"]


def test_cores_per_run_limits_the_runs_on_a_worker_and_no_worker_is_an_error(project, cluster):
    execution = {"backend": "scheduler", "address": cluster.address, "cores_per_run": 2}
    project.solver('mkdir "$home/busy" || exit 1; sleep 0.2; rmdir "$home/busy"; echo y 1', execution=execution)
    with pytest.raises(StepError, match=r"no worker came.*dask worker"):
        project.run(overrides={"execution.start_timeout": 0.5})
    cluster.start("worker", "--nthreads", "3")
    assert project.run().runs == {"executed": 6, "reused": 0, "failed": 0}
