"""Managing jobs, against stand-ins for the commands of PBS and LSF. No job really runs."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import wait_until

from uqflow.execution.backends import jobs
from uqflow.execution.backends.jobs import Job, Jobs, cancel_left_jobs
from uqflow.execution.backends.queues import QUEUES, commands, slurm
from uqflow.execution.backends.queues.base import TERMINATED, JobState, Phase
from uqflow.execution.backends.queues.commands import Backoff, Refusal, SiteError

# Each job is a file in queue/, named by its number, which holds its name and its state.
SUBMIT = 'n=$((100 + $(wc -l < "$log"))); echo "$(sed -n "s/^#NAME //p" $script) $waiting" > "$queue/$n"'
EACH_JOB = 'for file in "$queue"/*; do test -f "$file" || continue; read name state < "$file"; n=${file##*/};'
CANCEL = 'for n; do rm "$queue/$n" || failed=1; done; exit $failed'
STAND_INS = {
    "qsub": f'script=$1 waiting=Q; {SUBMIT}; after; echo "$n.server"',
    "qstat": f'{EACH_JOB} printf "%s.server me q %.10s -- 1 1 2gb 01:00 %s --\\n" $n $name $state; done',
    "qselect": f"{EACH_JOB} if test $name = $4; then echo $n.server; fi; done",
    "qdel": CANCEL,
    "bsub": f'waiting=PEND; {SUBMIT}; after; echo "Job <$n> is submitted to default queue <normal>."',
    "bjobs": f'{EACH_JOB} echo "$n me $state q login - $name Jan 1 10:00"; done\n'
    'test -n "$n" || { echo "No unfinished job found" >&2; exit 255; }',
    "bkill": CANCEL,
}
COMMANDS = {
    "pbs": {"submit": "qsub", "list": "qstat", "cancel": "qdel"},
    "lsf": {"submit": "bsub", "list": "bjobs", "cancel": "bkill"},
}
AWAY = {
    "pbs": "echo 'cannot connect to server head (errno=111)' >&2; exit 1",
    "lsf": "echo 'LSF is down. Please wait ...' >&2; exit 255",
}


class Site:
    def __init__(self, project, backend):
        self.project, self.backend = project, backend
        self.queue = project.folder / "queue"
        self.queue.mkdir()
        self.away = AWAY[backend]
        self.notices = []
        self.jobs = Jobs(backend, self.notices.append)
        for name in STAND_INS:
            self.install(name)

    def install(self, name, before=":", after=":"):
        name = COMMANDS[self.backend].get(name, name)
        start = f'queue="{self.queue}" log="{self.project.folder}/{name}"; echo >> "$log"; call=$(wc -l < "$log")'
        text = f"#!/bin/sh\n{start}\nafter() {{ {after}; }}\n{before}\n{STAND_INS[name]}\n"
        self.project.write(f"bin/{name}", text, executable=True)

    def start(self, name="uqflow-abcdef-1"):
        job = Job(self.project.write(f"results/study/jobs/{name}.sh", f"#NAME {name}\n"))
        self.jobs.submit(job)
        return job

    def submit(self, name="uqflow-abcdef-1"):
        job = self.start(name)
        self.until(lambda: self.jobs.submitting is None)
        return job

    def until(self, condition):
        wait_until(lambda: self.jobs.poll() or condition(), 20)

    @property
    def queued(self):
        return sorted(os.listdir(self.queue))

    @property
    def records(self):
        return list(self.project.out.glob("jobs/*.open"))


@pytest.fixture(params=COMMANDS)
def site(request, project, monkeypatch):
    monkeypatch.setenv("PATH", str(project.folder / "bin"), prepend=":")
    monkeypatch.setattr(commands, "FIRST_DELAY", 0.01)
    monkeypatch.setattr(jobs, "_TO_BE_LISTED", 0)
    return Site(project, request.param)


def test_a_banner_is_not_taken_for_the_job(site):
    site.install("submit", before="echo 'Maintenance on 24 May'; echo 4711")
    assert site.submit().id == "101"
    site.jobs.close()
    assert (site.queued, site.records, site.notices) == ([], [], [])


def test_a_submission_that_times_out_yet_submits_is_found_once_the_server_is_back(site):
    site.install("submit", after=site.away)
    for name in ("list", "qselect"):
        site.install(name, before=f"test $call -lt 3 && {{ {site.away}; }}")
    assert site.submit().id == "101"
    assert site.queued == ["101"]
    assert len(site.notices) == 1
    assert "Cannot submit jobs for now" in site.notices[0]


def test_a_job_that_appears_long_after_its_submission_failed_is_cancelled(site):
    site.install("submit", before=site.away)
    assert site.submit().refusal.will_pass
    site.project.write("queue/555", "uqflow-abcdef-1 Q\n")
    site.jobs.close()
    assert site.queued == []


def test_closing_in_the_middle_of_a_hanging_submission(site, monkeypatch):
    monkeypatch.setattr(jobs, "LAST_SUBMISSION", 0)
    site.install("submit", after="sleep 600")
    site.start()
    site.until(lambda: site.queued and (site.queue / "101").read_text())
    site.jobs.close()
    assert site.queued == []
    wait_until(lambda: not site.project.processes())


def test_a_dead_job_is_seen_even_if_it_was_the_only_one(site):
    job = site.submit()
    (site.queue / job.id).unlink()
    site.jobs.refresh()
    site.until(lambda: job.seen_at)
    assert job.state.phase is Phase.ENDED
    site.jobs.close()  # cancelling it fails, which is no news
    assert site.notices == []


def test_a_listing_that_fails_ends_no_job(site):
    job = site.submit()
    site.install("list", before=site.away)
    site.jobs.refresh()
    site.until(lambda: site.notices)
    assert job.state.phase is Phase.PENDING


def test_a_failed_cancellation_is_tried_again(site):
    site.install("cancel", before=f"test $call -lt 3 && {{ {site.away}; }}")
    site.jobs.release(site.submit())
    site.until(lambda: not site.records)
    assert site.queued == []
    assert "Cannot cancel 1 job" in site.notices[0]


def test_a_job_that_cannot_be_cancelled_is_named_and_the_next_driver_cancels_it(site, monkeypatch):
    monkeypatch.setattr(jobs, "LAST_CANCELLATION", 0.2)
    site.install("cancel", before="echo Unauthorized >&2; exit 1")
    site.submit()
    site.jobs.close()
    assert f"Run `{COMMANDS[site.backend]['cancel']} 101`" in site.notices[-1]
    monkeypatch.setattr(jobs, "LAST_CANCELLATION", 30)
    site.install("cancel")
    cancel_left_jobs(site.project.out, site.notices.append)
    assert (site.queued, site.records) == ([], [])


def test_only_a_killed_drivers_own_waiting_jobs_are_cancelled(site):
    _, running, reused = (site.submit(f"uqflow-abcdef-{n}") for n in (1, 2, 3))
    (site.queue / running.id).write_text(f"{running.name} RUN\n")
    (site.queue / reused.id).write_text((site.queue / reused.id).read_text().replace("abcdef", "012345"))
    cancel_left_jobs(shutil.copytree(site.project.out, site.project.folder / "copy"), site.notices.append)
    assert len(site.queued) == 3
    cancel_left_jobs(site.project.out, site.notices.append)
    assert site.queued == [running.id, reused.id]


@pytest.mark.parametrize(
    ("words", "refusal"),
    [
        ("sbatch: error: AssocMaxSubmitJobLimit\nJob violates accounting/QOS policy (job submit limit", Refusal.FULL),
        ("sbatch: error: QOSMaxWallDurationPerJobLimit\nJob violates accounting/QOS policy (job submit limit", None),
        ("qsub: would exceed queue generic's per-user limit of jobs in 'Q' state", Refusal.FULL),
        ("qsub: Maximum number of jobs already in queue for user", Refusal.FULL),
        ("qsub: Job violates queue and/or server resource limits", None),
        ("User <me>: Pending job threshold reached. Retrying in 60 seconds...", Refusal.FULL),
        ("Socket timed out on send/recv operation", Refusal.AWAY),
        ("Invalid account or account/partition combination specified", None),
    ],
)
def test_refusals_that_pass_and_those_that_do_not(words, refusal):
    with pytest.raises(SiteError) as caught:
        commands.call(["sh", "-c", 'echo "$WORDS" >&2; exit 1'], env=os.environ | {"WORDS": words})
    assert caught.value.refusal is (refusal or Refusal.FINAL)
    assert words in str(caught.value)


def test_the_delay_doubles_up_to_a_minute_and_the_user_is_told_once():
    notices, delays = [], []
    backoff = Backoff(notices.append)
    for _ in range(8):
        backoff.failed("submit", SiteError("away", Refusal.AWAY))
        delays.append(backoff.delay)
    assert delays == [1, 2, 4, 8, 16, 32, 60, 60]
    assert len(notices) == 1


@pytest.mark.parametrize(
    ("backend", "word", "log", "is_the_sites"),
    [
        ("slurm", "PREEMPTED", "", True),
        ("slurm", "", "*** JOB 7 ON n1 CANCELLED AT 2026-01-01T10:00:00 DUE TO PREEMPTION ***", True),
        ("slurm", "", "*** JOB 7 ON n1 CANCELLED AT 2026-01-01T10:00:00 DUE TO TIME LIMIT ***", False),
        ("slurm", "CANCELLED", "slurmstepd: error: Exceeded job memory limit", False),
        ("slurm", "OUT_OF_MEMORY", "", False),
        ("slurm", "TIMEOUT", "", False),
        ("pbs", "", TERMINATED, True),
        ("pbs", "", f"=>> PBS: job killed: walltime 602 exceeded limit 600\n{TERMINATED}", False),
        ("pbs", "", "", False),
        ("lsf", "", "TERM_PREEMPT: job killed after preemption.", True),
        ("lsf", "", "TERM_MEMLIMIT: job killed after reaching LSF memory usage limit.", False),
    ],
)
def test_who_ended_a_job(backend, word, log, is_the_sites):
    assert bool(QUEUES[backend].fault_of_site(JobState(Phase.ENDED, word), log)) == is_the_sites


@pytest.mark.parametrize(
    ("reason", "hopeless"),
    [
        *((reason, True) for reason in ("QOSMinGRES", "AssocMaxMemPerNode", "QOSNotAllowed", "AccountNotAllowed")),
        *((reason, False) for reason in ("Priority", "QOSMaxJobsPerUserLimit", "QOSMaxCpuPerUserLimit")),
    ],
)
def test_slurms_reasons_for_pending(monkeypatch, reason, hopeless):
    monkeypatch.setattr(slurm, "call", lambda line, env: f"Welcome 2 you\n12|PENDING|{reason}|uqflow-1\n")
    assert slurm.Slurm.states(["12"])["12"].hopeless == hopeless


def test_only_the_variables_that_override_a_header_are_dropped(write, monkeypatch):
    for name in ("QOS", "CONSTRAINT", "MEM_PER_CPU", "ACCOUNT", "RESERVATION"):
        monkeypatch.setenv(f"SBATCH_{name}", "site")
    env = slurm.submission_environment(write("#!/bin/sh\n#SBATCH --hold -qlong --constraint a\n#SBATCH --mem=1G\n"))
    assert {name for name in env if name.startswith("SBATCH_")} == {"SBATCH_ACCOUNT", "SBATCH_RESERVATION"}


def test_the_first_script_may_be_made_in_any_thread_and_leaves_ctrl_c_alone():
    code = """if True:
        import signal
        from concurrent.futures import ThreadPoolExecutor
        from uqflow.execution.backends.queues.base import _dask_jobqueue
        before = signal.signal, signal.getsignal(signal.SIGINT)
        assert ThreadPoolExecutor(1).submit(_dask_jobqueue).result().slurm.SLURMJob
        assert (signal.signal, signal.getsignal(signal.SIGINT)) == before
    """
    subprocess.check_call([sys.executable, "-c", code])
