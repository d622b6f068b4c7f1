"""What Slurm sites do, on a real Slurm. Each fault is in a wrapper around the real command, or is Slurm's own."""

import os
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import needs, wait_until

from uqflow import StepError
from uqflow.execution import dispatch, losses
from uqflow.execution.backends import batch
from uqflow.execution.backends.queues import commands, slurm
from uqflow.execution.backends.queues.base import TERMINATED
from uqflow.execution.executor import Executor
from uqflow.execution.launcher import Launcher
from uqflow.execution.run_queue import Request
from uqflow.ledger.ledger import Ledger
from uqflow.ledger.lock import DriverLock
from uqflow.monitor import Monitor
from uqflow.study.study import load_study

pytestmark = [pytest.mark.slurm, needs("sbatch")]
REAL = {name: shutil.which(name) for name in ("sbatch", "squeue", "scancel")}
SLURM = {"backend": "slurm", "host": "127.0.0.1", "memory": "500MB", "workers": 1}
HELD = SLURM | {"directives": "--hold"}
NOTE_JOB = 'echo $SLURM_JOB_ID >> "$home/jobs"'
GATED = f'{NOTE_JOB}; until test -f "$home/go"; do sleep 0.05; done; echo "y = $x"'
TIMED_OUT = "echo 'sbatch: error: Batch job submission failed: Socket timed out on send/recv operation' >&2; exit 1"
AWAY = "echo 'error: Unable to contact slurm controller (connect failure)' >&2; exit 1"
ONE_JOB_AT_A_TIME = f"""
if {REAL["squeue"]} -h -o %j | grep -q uqflow-; then
  echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2
  echo 'sbatch: error: Batch job submission failed: Job violates accounting/QOS policy' >&2; exit 1
fi"""


def queued(fields="%j"):
    env = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    rows = subprocess.check_output([REAL["squeue"], "--me", "-h", "-o", f"%j|{fields}"], text=True, env=env)
    return [row.partition("|")[2] for row in rows.splitlines() if row.startswith("uqflow-")]


def all_ran(size):
    return {"executed": size, "reused": 0, "failed": 0}


@pytest.fixture(autouse=True)
def no_job_is_left_behind():
    yield
    try:
        wait_until(lambda: not queued(), 30)
    finally:
        for job in queued("%i"):
            subprocess.call([REAL["scancel"], job])


@pytest.fixture
def wrap(project, monkeypatch):
    """Put shell lines before a real command, which they may call as `real`. `call` counts the command's calls."""
    monkeypatch.setenv("PATH", str(project.folder / "bin"), prepend=":")

    def wrap(name, lines):
        start = f'home="{project.folder}"; echo "$*" >> "$home/{name}"; call=$(wc -l < "$home/{name}")'
        real = f'real() {{ {REAL[name]} "$@"; }}'
        project.write(f"bin/{name}", f'#!/bin/bash\n{start}\n{real}\n{lines}\nreal "$@"\n', executable=True)

    return wrap


def test_a_limit_on_jobs_is_reported_and_outlasts_the_first_job(project, wrap):
    wrap("sbatch", ONE_JOB_AT_A_TIME)
    body = f'{NOTE_JOB}; until test $(wc -l < "$home/sbatch") -gt 4; do sleep 0.1; done; echo y 1'
    project.solver(body, size=2, execution=SLURM | {"workers": 2, "walltime": "5s"})
    output = project.start().communicate()[0]
    assert "2 runs executed, 0 reused, 0 failed" in output
    assert "QOSMaxSubmitJobPerUserLimit" in output
    assert len(set(project.lines("jobs"))) > 1


def test_a_controller_that_is_away_for_a_while(project, wrap):
    wrap("sbatch", f'test -f "$home/back" || {{ {AWAY}; }}')
    wrap("squeue", f'test $call -gt 3 && touch "$home/back" || {{ {AWAY}; }}')
    project.solver(size=2, execution=SLURM)
    output = project.start().communicate()[0]
    assert "2 runs executed" in output
    assert "will try again" in output
    assert "Unable to contact slurm controller" in output


@pytest.mark.parametrize("fault", [TIMED_OUT, "sleep 600", "exit 0"], ids=["says so", "hangs", "prints nothing"])
def test_a_submission_that_seems_to_fail_is_not_made_twice(project, wrap, monkeypatch, fault):
    monkeypatch.setattr(commands, "COMMAND_SECONDS", 3)
    wrap("sbatch", f'real "$@" > /dev/null; {fault}')
    project.solver(size=2, execution=SLURM)
    assert project.run().runs == all_ran(2)
    assert len(project.lines("sbatch")) == 1


def test_submit_script_retries_and_submits_once(project, wrap):
    wrap("sbatch", f'test $call = 1 && {{ {AWAY}; }}; real "$@" > /dev/null; {TIMED_OUT}')
    script = project.write("job.sh", "#!/bin/sh\n#SBATCH -J uqflow-once --hold\n")
    notices = []
    job = slurm.submit_script(script, "uqflow-once", notices.append)
    assert queued("%i") == [job]
    assert "Unable to contact" in notices[0]
    slurm.Slurm.cancel([job])


def test_a_final_refusal_stops_with_slurms_words(project):
    project.solver(execution=SLURM | {"queue": "nowhere"})
    with pytest.raises(StepError, match="invalid partition specified: nowhere"):
        project.run()


def test_a_banner_filters_and_a_failed_scancel_leave_no_job(project, wrap, monkeypatch):
    for name in ("SQUEUE_PARTITION", "SQUEUE_ACCOUNT", "SCANCEL_PARTITION"):
        monkeypatch.setenv(name, "other")
    monkeypatch.setenv("SQUEUE_STATES", "running")
    wrap("sbatch", "echo 'You have used 4711 of 9000 hours'; echo 2026")
    wrap("scancel", f"test $call = 1 && {{ {AWAY}; }}")
    project.solver(execution=HELD | {"start_timeout": 6})
    output = project.start().communicate()[0]
    assert "1 job pending (JobHeldUser)" in output
    assert "Cannot cancel 1 job" in output
    assert len(project.lines("sbatch")) == 1
    assert not queued()
    assert not list(project.out.glob("jobs/*.open"))


def test_jobs_on_another_cluster(project, wrap):
    """A second cluster needs Slurm's database, so the wrappers make this one answer only to --clusters=far."""
    wrap("sbatch", 'grep -v clusters "${@: -1}" | real --parsable | sed "s/$/;far/"; exit')
    only_far = """[[ " $* " = *" --clusters=far "* ]] || exit 0
        for word; do shift; [[ $word = --clusters=* ]] || set -- "$@" "$word"; done"""
    wrap("squeue", f"{only_far}; echo 'CLUSTER: far'")
    wrap("scancel", only_far)
    project.solver(execution=SLURM | {"directives": ["--hold", "--clusters=far"], "start_timeout": 5})
    with pytest.raises(StepError, match=r"1 job pending \(JobHeldUser\)"):
        project.run()
    assert len(project.lines("sbatch")) == 1
    assert not queued()


def test_a_job_that_will_never_start(project, wrap, monkeypatch):
    monkeypatch.setattr(batch, "TO_STAY_HOPELESS", 0)
    wrap("squeue", 'real "$@" | sed s/JobHeldUser/QOSMinCpuNotSatisfied/; exit')
    project.solver(execution=HELD | {"workers": 3})
    with pytest.raises(StepError, match=r"can never start \(QOSMinCpuNotSatisfied\)"):
        project.run()


def test_the_study_outranks_the_environment_and_the_job_that_the_driver_is_in(project, wrap, monkeypatch):
    outer = {"SLURM_JOB_ID": "999999", "SLURM_MEM_PER_CPU": "100", "SLURM_NTASKS_PER_NODE": "64"}
    site = {"SBATCH_PARTITION": "nowhere", "SBATCH_TIMELIMIT": "1", "SBATCH_ACCOUNT": "site", "SBATCH_WAIT": "1"}
    for name, value in (outer | site).items():
        monkeypatch.setenv(name, value)
    body = 'srun true && squeue -h -j $SLURM_JOB_ID -o "%P %l %a" > "$home/job" && echo y 1'
    project.solver(body, size=1, execution=SLURM | {"queue": "debug", "walltime": "10m"})
    assert project.run().runs == all_ran(1)
    assert project.lines("job") == ["debug 10:00 site"]


def test_a_site_that_refuses_mem_and_cuts_the_walltime(project, wrap):
    wrap("sbatch", 'grep -q -e --mem= "${@: -1}" && { echo "do not use --mem" >&2; exit 1; }; set -- --time=2 "$@"')
    body = "echo y $((${UQFLOW_JOB_END%.*} - $(date +%s)))"
    project.solver(body, size=1, execution=SLURM | {"omit_directives": "--mem"})
    assert 0 < project.run().table("runs").y.item() <= 120


def test_hanging_commands_do_not_hold_up_the_worker_that_there_is(project, wrap):
    wrap("sbatch", "test $call = 1 || sleep 600")
    wrap("squeue", 'test -n "$SLURM_JOB_ID" -o -f "$home/go" || sleep 600')
    project.solver(size=5, execution=SLURM | {"workers": 2})
    driver = project.start()
    wait_until(lambda: len(project.lines()) == 5)
    project.write("go", "")
    assert "5 runs executed" in driver.communicate()[0]
    assert len(project.lines("sbatch")) == 2
    assert not project.processes("sbatch")


def test_ctrl_c_during_a_submission(project, wrap):
    wrap("sbatch", 'real "$@" > /dev/null; sleep 600')
    project.solver(execution=HELD)
    driver = project.start()
    wait_until(queued)
    driver.send_signal(signal.SIGINT)
    output = driver.communicate()[0]
    assert driver.returncode == 130, output
    assert not queued()


def test_the_next_run_cancels_the_waiting_jobs_of_a_killed_driver(project):
    project.solver(size=2, execution=HELD | {"workers": 2})
    driver = project.start()
    wait_until(lambda: len(queued()) == 2)
    driver.kill()
    driver.wait()
    assert "Cancelled 2 jobs" in project.start("--set", "execution.backend=local").communicate()[0]
    assert not queued()


def test_a_suspension_is_no_part_of_the_run(project, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL", "2s")  # in place of Dask's five minutes
    project.solver(GATED, size=1, timeout=6, execution=SLURM)
    driver = project.start()
    wait_until(lambda: project.lines("jobs"))
    subprocess.check_call(f"scontrol suspend {project.lines('jobs')[0]}; sleep 10", shell=True)
    project.write("go", "")
    subprocess.check_call(["scontrol", "resume", project.lines("jobs")[0]])
    assert "1 run executed, 0 reused, 0 failed" in driver.communicate()[0]
    assert len(project.lines()) == 1


def test_cancelled_jobs_and_failed_nodes_do_not_fail_a_point(project):
    project.solver(GATED, size=1, execution=SLURM)
    driver = project.start()
    for loss in range(1, losses.MAX_LOSSES + 1):
        wait_until(lambda loss=loss: len(project.lines("jobs")) == loss)
        if loss == 1:
            (node,) = queued("%N")
            subprocess.check_call(["scontrol", "update", f"nodename={node}", "state=down", "reason=test"])
            subprocess.check_call(["scontrol", "update", f"nodename={node}", "state=resume"])
        else:
            subprocess.check_call(["scancel", project.lines("jobs")[-1]])
    wait_until(lambda: len(project.lines("jobs")) > losses.MAX_LOSSES)
    project.write("go", "")
    output = driver.communicate()[0]
    assert "1 run executed, 0 reused, 0 failed" in output
    assert re.findall(r"lost to the site \((\w+)\)", output) == ["NODE_FAIL"] + ["CANCELLED"] * (losses.MAX_LOSSES - 1)
    assert any(TERMINATED in log.read_text() for log in project.out.glob("jobs/*.log"))  # which PBS relies on


@pytest.fixture
def partitions():
    """Jobs in `urgent` preempt those in `spare`, which get some grace, up to Slurm's next half-minute look."""
    for settings in ("PartitionName=spare GraceTime=2", "PartitionName=urgent PriorityTier=2"):
        subprocess.check_call(["scontrol", "create", *settings.split(), "Nodes=ALL"])
    yield
    for name in ("spare", "urgent"):
        subprocess.call([REAL["scancel"], "--partition", name])
        wait_until(lambda name=name: not subprocess.call(["scontrol", "delete", f"PartitionName={name}"]))


@pytest.mark.parametrize("then", ["exit 1", "{ echo y 0; exit 0; }"], ids=["fails", "prints half an answer"])
def test_preemption_that_ends_the_solvers_step_first(project, partitions, monkeypatch, then):
    for module in (dispatch, losses):
        monkeypatch.setattr(module, "MAX_LOSSES", 1)
    preempt = f"{NOTE_JOB}; sbatch -p urgent -w $SLURMD_NODENAME --exclusive -o /dev/null --wrap true"
    body = f"""export home; test -f "$home/jobs" || srun sh -c '{preempt}; sleep 60' || {then}; echo y 1"""
    project.solver(body, size=1, execution=SLURM | {"queue": "spare"})
    assert project.run().runs == all_ran(1)
    assert len(project.lines()) == 2


def test_a_worker_that_goes_silent_while_its_job_runs_on_is_the_sites_loss(project, wrap, monkeypatch):
    monkeypatch.setattr(batch, "TO_END", 2)
    for module in (dispatch, losses):
        monkeypatch.setattr(module, "MAX_LOSSES", 1)
    wrap("squeue", 'real "$@" | sed -E "s/FAILED|COMPLETING/RUNNING/"; exit')
    body = f'test -f "$home/jobs" || {{ {NOTE_JOB}; kill -KILL $SLURM_TASK_PID; sleep 60; }}; echo y 1'
    project.solver(body, size=1, execution=SLURM)
    assert project.run().runs == all_ran(1)
    assert len(project.lines()) == 2


class Caller:
    """Asks for one run at x = 0.5."""

    def __init__(self, reader):
        self.reader = reader

    def inputs(self, rows):
        return ['{"x": 0.5}']

    def accept(self, record, adopted):
        self.reading = record.outcome.readings[self.reader]
        return True

    def review(self, running):
        return None


def run_kinds(project, *changes):
    """One request for each change to the study's execution, all at once."""
    study = load_study(project.file)
    project.out.mkdir(parents=True)
    lock, ledger = DriverLock(project.out), Ledger(project.out)
    executor = Executor(study.execution, ledger, Monitor())
    try:
        requests = []
        for number, change in enumerate(changes):
            launcher = Launcher(study.model.prepared, study.execution.model_copy(update=change), study.inputs, executor)
            requests.append(Request(launcher.served, Caller(launcher.config.readers[0].key), {f"{number:032x}": 0}))
            executor.dispatcher.add(requests[-1])
        executor.run_until(lambda: all(request.ended.done() for request in requests))
        return requests
    finally:
        executor.close()
        ledger.close()
        lock.release()


def test_two_kinds_of_job_run_at_once_and_a_third_is_refused(project):
    meet = f'{NOTE_JOB}; until test $(wc -l < "$home/jobs") = 2; do sleep 0.05; done'
    project.solver(f"{meet}; echo y $SLURM_CPUS_PER_TASK", timeout=60, execution=SLURM)
    small, refused, large = run_kinds(project, {}, {"queue": "nowhere"}, {"cores_per_run": 3})
    assert (small.caller.reading, large.caller.reading) == (1, 3)
    assert "invalid partition" in str(refused.ended.exception())


def test_two_kinds_take_turns_under_a_limit_of_one_job(project, wrap, monkeypatch):
    monkeypatch.setattr(batch, "LINGER", float("inf"))
    wrap("sbatch", ONE_JOB_AT_A_TIME)
    project.solver("echo y $SLURM_CPUS_PER_TASK", execution=SLURM | {"start_timeout": 60})
    assert [request.caller.reading for request in run_kinds(project, {}, {"cores_per_run": 2})] == [1, 2]


def test_a_study_run_from_a_thread(project):
    project.solver(size=1, execution=SLURM)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(project.run).result().runs == all_ran(1)
