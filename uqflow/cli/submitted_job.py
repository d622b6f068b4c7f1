"""The command of the job that `uqflow submit` sends: `uqflow run`, and the chain of jobs that carries it on.

A job cannot count on acting at its end, since it may be killed outright or lose its node. So its first act is to queue
its successor, which Slurm holds until this job has ended badly. Whoever learns that the chain must stop then stops it:
this job, by cancelling the successor; or, if this job had no time to, the successor, by exiting at once.
"""

from __future__ import annotations

import argparse
import json
import shlex
import signal
import sys
from contextlib import suppress
from pathlib import Path

from uqflow.cli import commands
from uqflow.cli.shared import INTERRUPTED, UNFINISHED
from uqflow.errors import StepError, StudyError
from uqflow.execution.backends import submission
from uqflow.execution.backends.slurm_job import JobStatus, ask, job_status, own_job_id
from uqflow.execution.backends.submission import Job
from uqflow.ledger.journal import Batch, Events, journals
from uqflow.ledger.survey import survey
from uqflow.study.results import read_results

_SITE_FAULTS = ("NODE_FAIL", "BOOT_FAIL", "PREEMPTED")
"""A job that ends so may have had no time to finish a run, which says nothing of the next job's chances."""
_NO_PROGRESS = "finished no run; raise execution.walltime, or see its log"


def progress_mark(results: Path) -> str:
    """Changes whenever a run finishes: each new run has a higher number, whether it is in the ledger or a journal."""
    found = survey(results)
    numbers = [found.last_number]
    for journal in journals(str(results)):
        text = journal.read()
        if finished := len(Events.parse(text.events).outcomes):
            numbers += [run.number for run in Batch.from_stored(json.loads(text.batch)).runs[:finished]]
    return f"{max(numbers)}-{found.last_block}"


def ending(status: JobStatus) -> str:
    """The state that a job has, or is about to have. COMPLETING hides it, but the reason tells."""
    if status.was_preempted:
        return "PREEMPTED"
    if status.state != "COMPLETING":
        return status.state
    return {"TimeLimit": "TIMEOUT", "NodeDown": "NODE_FAIL", "None": "CANCELLED"}.get(status.reason, "FAILED")


def _ending_of(job_id: str) -> str:
    """Empty if Slurm cannot say. The controller soon forgets a job, and not every site keeps accounts."""
    with suppress(StepError):
        if status := job_status(job_id):
            return ending(status)
        words = ask(["sacct", "--noheader", "--allocations", "--parsable2", "--format=State", "-j", job_id]).split()
        return words[0] if words else ""
    return ""


def reason_to_stop(ended: str, has_progressed: bool) -> str | None:
    """Why no job may follow one that left its study unfinished, and has ``ended`` in this state of Slurm's."""
    if ended == "CANCELLED":
        return "was cancelled"
    if not has_progressed and ended not in _SITE_FAULTS:
        return _NO_PROGRESS
    return None


def _verdict(exit_status: int, results: Path, job_id: str, mark: str) -> str | None:
    """Why no job may follow this one, once `uqflow run` has ended in it."""
    if exit_status == 0:
        return "has finished the study"
    ended = _ending_of(job_id)
    if ended in ("RUNNING", ""):  # otherwise Slurm has ended the job, and any error follows from that
        if exit_status == INTERRUPTED and ended:
            return "was interrupted"
        if exit_status != INTERRUPTED and not (exit_status == UNFINISHED and _wants_a_new_job(results)):
            return "ended with an error"
    return reason_to_stop(ended, has_progressed=progress_mark(results) != mark)


def _wants_a_new_job(results: Path) -> bool:
    try:
        return bool(read_results(results)["state"] == "interrupted")
    except StudyError:
        return False


def _queue_successor(results: Path, job_id: str, left: int, mark: str) -> Job | None:
    arguments = [f"--resubmit={left}", f"--after={job_id}", f"--mark={mark}"]
    try:
        job = submission.submit_successor(results, job_id, arguments, _say)
    except (StepError, OSError) as error:
        _say(f"The next job could not be queued: {error}")
        return None
    _say(f"Job {job.id} is queued to go on, should job {job_id} leave the study unfinished.")
    return job


def _cancel(job: Job) -> None:
    try:
        submission.cancel(job, _say)
    except StepError as error:
        _say(f"Job {job.id} is still queued; end it with `{shlex.join(job.cancel_command)}`. {error}")


def _run(arguments: list[str]) -> int:
    """`uqflow run`, in this process so that Slurm's signals reach it. After it, nothing may interrupt us."""
    try:
        commands.main(["run", *arguments])
    except SystemExit as end:
        return int(end.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception:  # a fault of uqflow's own, which must end the chain like any other error
        sys.excepthook(*sys.exc_info())
        return UNFINISHED
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
    return 0


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--resubmit", type=int, default=0, help="how many jobs may still follow")
    parser.add_argument("--after", help="the job before this one")
    parser.add_argument("--mark", help="the study's progress when that job began")
    options, arguments = parser.parse_known_args()
    results, job_id = options.out, own_job_id()
    mark = progress_mark(results) if options.after or options.resubmit else ""
    if options.after and (reason := reason_to_stop(_ending_of(options.after), mark != options.mark)):
        _say(f"This job does nothing: job {options.after} {reason}.")
        return UNFINISHED
    successor = _queue_successor(results, job_id, options.resubmit - 1, mark) if options.resubmit else None

    exit_status = _run([*arguments, f"--out={results}"])

    if not options.resubmit:
        if options.after and exit_status:
            _say("No job follows: this was the last that --resubmit allowed.")
    elif reason := _verdict(exit_status, results, job_id, mark):
        _say(f"No job follows: job {job_id} {reason}.")
        if successor:
            _cancel(successor)
    elif successor:
        _say(f"Job {successor.id} goes on with the study.")
    else:  # a limit on the user's jobs may have passed by now
        _queue_successor(results, job_id, options.resubmit - 1, mark)
    return exit_status


if __name__ == "__main__":
    sys.exit(main())
