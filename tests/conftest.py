import os
import subprocess
import sys
import textwrap

import pytest
from helpers import Project
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs every solver, so there a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("UQFLOW_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "étude 1"
    folder.mkdir()
    project = Project(folder)
    yield project
    project.end_processes()


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    if sys.platform != "linux" or subprocess.call(["mount", "-t", "tmpfs", "-o", "size=2m", "none", disk]):
        pytest.skip("mounting a small disk needs root on Linux")
    yield disk
    subprocess.call(["umount", "-l", disk])


@pytest.fixture
def write(tmp_path):
    def write(content, name="file.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else textwrap.dedent(content).encode())
        return tmp_path / name

    return write
