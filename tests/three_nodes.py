"""For tests on a real Slurm of three nodes, which are all this machine: `NODES=3 .ci/with-slurm`."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import wait_until

PATIENCE = 180
"""Seconds for anything that takes a few on an idle machine."""
GATE = 'until test -f "$home/go"; do sleep 0.1; done'


def slurm(*line):
    return subprocess.check_output(list(map(str, line)), text=True).strip()


def jobs():
    """The state of each job that has not ended, by its number."""
    return dict(line.split() for line in slurm("squeue", "--me", "-h", "-o", "%i %T").splitlines())


def fail_node(name):
    slurm("scontrol", "update", f"NodeName={name}", "State=DOWN", "Reason=test")


@pytest.fixture
def cluster():
    """It also checks that the test leaves no job behind."""
    if slurm("sinfo", "-h", "-N", "-o", "%N").split() != ["node1", "node2", "node3"]:
        pytest.skip("this needs NODES=3 .ci/with-slurm")
    try:
        yield
        wait_until(lambda: not jobs(), 40)
    finally:
        slurm("scancel", "--me")
        for name in slurm("sinfo", "-h", "-N", "-t", "down", "-o", "%N").split():
            slurm("scontrol", "update", f"NodeName={name}", "State=RESUME")


def salloc(project, *options):
    """`uqflow run` in an allocation."""
    run = [sys.executable, "-m", "uqflow", "run", str(project.file), "--no-report"]
    return project.spawn(["salloc", "--no-kill", *options, *run], stdin=subprocess.DEVNULL)


def output_of(process, status=0):
    output = process.communicate(timeout=PATIENCE)[0]
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def wrap(project, monkeypatch, command, fault):
    """Put shell lines before the real command."""
    text = f'#!/bin/sh\nhome="{project.folder}"\n{fault}\nexec {shutil.which(command)} "$@"\n'
    folder = project.write(f"bin/{command}", text, executable=True).parent
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
