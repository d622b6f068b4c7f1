"""On a real Slurm whose node is this machine."""

import signal
import socket
import ssl
import subprocess

import psutil
import pytest
from helpers import needs, wait_until

from uqflow import StepError

pytestmark = [pytest.mark.slurm, needs("sbatch")]
SLURM = {"backend": "slurm", "host": "127.0.0.1", "memory": "500MB"}
GATED = 'echo $SLURM_JOB_ID >> "$home/jobs"; until test -f "$home/go"; do sleep 0.05; done; echo "y = $x"'


def queued():
    names = subprocess.check_output(["squeue", "--me", "-h", "-o", "%j"], text=True).split()
    return [name for name in names if name.startswith("uqflow-")]


@pytest.fixture(autouse=True)
def jobs_are_released():
    yield
    wait_until(lambda: not queued(), 30)


def test_the_table_is_the_local_one(project):
    body = 'test "$SLURM_CPUS_PER_TASK$LOADED$OMP_NUM_THREADS" = 4yes2 -o -z "$SLURM_JOB_ID" && echo "y = $x"'
    execution = SLURM | {"workers": 4, "runs_per_job": 2, "cores_per_run": 2, "prologue": "export LOADED=yes"}
    project.solver(body, size=30, execution=execution)
    on_slurm = project.run().table("runs")
    local = project.run(out=project.folder / "local", overrides={"execution.backend": "local"}).table("runs")
    assert on_slurm.equals(local)
    assert set(local.status) == {"ok"}
    assert len(list(project.out.glob("jobs/*.sh"))) == 2


def test_only_the_needed_jobs_start_every_port_is_tls_and_ctrl_c_releases_them(project):
    project.solver(GATED, size=1, execution=SLURM | {"workers": 5})
    driver = project.start()
    wait_until(project.lines)
    assert len(queued()) == 1
    ours = {process.pid for process in project.processes()}
    ports = [c.laddr for c in psutil.net_connections() if c.pid in ours and c.status == psutil.CONN_LISTEN]
    assert [port.ip for port in ports] == ["127.0.0.1"] * 2  # the scheduler and the worker
    keyless = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    keyless.check_hostname, keyless.verify_mode = False, ssl.CERT_NONE
    for port in ports:
        with keyless.wrap_socket(socket.create_connection(port, 10)) as link:
            try:
                assert link.recv(1) == b""
            except (ssl.SSLError, ConnectionError):
                continue
    assert [path.stat().st_mode & 0o077 for path in project.out.glob("jobs/.keys*/*")] == [0]
    driver.send_signal(signal.SIGINT)
    output = driver.communicate()[0]
    assert "Traceback" not in output, output
    assert driver.returncode == 130, output
    wait_until(lambda: not project.processes(), 30)
    assert not list(project.out.glob("jobs/.keys*"))


def test_a_cancelled_job_is_replaced_even_if_the_solver_then_exits_zero(project):
    project.solver(f"trap 'echo y = 99; exit 0' TERM; {GATED}", size=2, execution=SLURM)
    driver = project.start()
    wait_until(lambda: len(project.lines("jobs")) == 2)
    subprocess.check_call(["scancel", project.lines("jobs")[0]])
    wait_until(lambda: len(project.lines("jobs")) == 3)
    project.write("go", "")
    assert "2 runs executed, 0 reused, 0 failed" in driver.communicate()[0]
    assert project.run().table("runs").y.max() < 1


def test_a_point_that_kills_its_job_is_one_failed_run(project):
    body = "test $x = 0.2 && kill -KILL $SLURM_TASK_PID && sleep 60; sleep 0.3; echo y 1"  # as for want of memory
    project.solver(body, steps=project.points(0.1, 0.2, 0.3, 0.4), execution=SLURM | {"runs_per_job": 2})
    assert list(project.run().table("runs").status) == ["ok", "failed", "ok", "ok"]


def test_workers_retire_before_their_walltime(project):
    body = 'echo $SLURM_JOB_ID >> "$home/jobs"; sleep 3; echo y 1'
    project.solver(body, size=5, execution=SLURM | {"workers": 1, "walltime": "12s"})
    assert project.run().runs == {"executed": 5, "reused": 0, "failed": 0}
    assert len(project.lines()) == 5
    assert len(set(project.lines("jobs"))) >= 2


def test_runs_that_finish_after_the_driver_died_are_adopted(project):
    project.solver(GATED, size=2, execution=SLURM)
    driver = project.start()
    wait_until(lambda: len(project.lines()) == 2)
    driver.kill()
    logs = list(project.out.glob("jobs/*.log"))
    wait_until(lambda: all("Stopping worker" in log.read_text() for log in logs))
    project.write("go", "")
    wait_until(lambda: not queued())
    assert project.run().runs == {"executed": 0, "reused": 2, "failed": 0}
    assert len(project.lines()) == 2


def test_jobs_that_die_at_start_up(project):
    project.solver(execution=SLURM | {"prologue": ["echo 'module: not found'", "exit 1"]})
    with pytest.raises(StepError, match=r"(?s)no worker could start.*jobs/uqflow-.*\.log.*module: not found"):
        project.run()


def test_the_study_goes_on_with_the_one_job_that_starts(project):
    project.solver("sleep 1; echo y 1", execution=SLURM | {"workers": 3, "prologue": "mkdir only-one || exit 1"})
    assert project.run().runs == {"executed": 6, "reused": 0, "failed": 0}


def test_jobs_that_never_start(project):
    project.solver(execution=SLURM | {"directives": "--hold", "start_timeout": 12})
    driver = project.start()
    output = driver.communicate()[0]
    assert driver.returncode == 3
    assert "No worker for 10" in output
    assert "JobHeldUser" in output
