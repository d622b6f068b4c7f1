"""What a results directory says of its study, running or not; and forgetting runs in it."""

from __future__ import annotations

import json
import math
import os
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from uqflow.errors import StepError, StudyError, listing
from uqflow.execution.backends import submission
from uqflow.execution.pending import PendingBatches
from uqflow.ledger import ledger as ledger_file
from uqflow.ledger.journal import Events, journals
from uqflow.ledger.ledger import FailedRun, Ledger
from uqflow.ledger.lock import DriverLock, running_driver
from uqflow.ledger.outcome import run_directory
from uqflow.ledger.survey import survey
from uqflow.models.model import reason_group
from uqflow.study import results
from uqflow.study.activity import Activity, read_activity
from uqflow.study.study import load_study, study_file
from uqflow.wording import duration


@dataclass
class FailureGroup:
    """The runs that failed for one reason. The log, the inputs and the directory are the first one's."""

    reason: str
    numbers: list[int]
    log: str
    inputs: dict[str, Any]
    directory: Path | None


@dataclass
class Status:
    content: dict[str, Any]
    state: str
    """queued, running, done, failed, interrupted, or killed."""
    activity: Activity = field(default_factory=Activity)
    counts: Counter[str] = field(default_factory=Counter)
    """Runs of the current model in the ledger, by status."""
    older: int = 0
    """Runs of earlier versions of the model."""
    unrecorded: int = 0
    """Finished runs that a dead driver left in journals."""
    seconds: float = 0.0
    failures: list[FailureGroup] = field(default_factory=list)
    jobs: list[str] = field(default_factory=list)
    """A sentence on each job of `uqflow submit` that is queued or running."""


def results_directory(path: Path) -> Path:
    """A study stands for its default results directory."""
    if (path / results.FILE).exists() or study_file(path).is_dir() or not path.exists():
        return path
    return path.parent if path.name == results.FILE else load_study(path).results_directory()


def place_to_write(directory: Path, notify: Callable[[str], None]) -> Path:
    """For a command that is not the driver: the results directory, or a new folder if that is in use or read-only."""
    if running_driver(directory) is not None:
        why = "a study is running in"
    elif directory.exists() and not os.access(directory, os.W_OK):
        why = "you cannot write to"
    else:
        return directory
    notify(f"Since {why} {directory}, this goes to a temporary folder. Choose another with --out.")
    return Path(tempfile.mkdtemp(prefix="uqflow-"))


def read_status(directory: Path) -> Status:
    """It writes nothing in the directory, and never holds its driver up."""
    jobs, is_submitted = _submitted_jobs(directory)
    is_running = running_driver(directory) is not None  # first, or a driver that ends just now would seem killed
    if jobs and not (directory / results.FILE).exists():
        nothing = {"name": directory.name, "steps": {}, "provenance": {"steps": []}}
        return Status(nothing, "queued" if is_submitted else "not started", jobs=jobs)
    content = results.read_results(directory)
    if is_running:
        status = Status(content, "running", read_activity(directory))
    else:
        status = Status(content, "killed" if content["state"] == "running" else content["state"])
        for journal in journals(str(directory)):
            status.unrecorded += len(Events.parse(journal.read().events).outcomes)
        if is_submitted and status.state != "done":
            status.state = "queued"
    status.jobs = jobs
    found = survey(directory)
    status.counts, status.seconds, status.older = found.counts, found.seconds, found.older
    status.failures = _grouped(directory, found.failures)
    return status


def _submitted_jobs(directory: Path) -> tuple[list[str], bool]:
    """What there is to say of the jobs of `uqflow submit`, and whether any is queued or running."""
    if not (sent := submission.submitted(directory)):
        return [], False
    try:
        live = submission.live_jobs(directory)
    except StepError as error:
        return [f"Job {sent[-1].id} was submitted, but Slurm cannot be asked about it: {error}"], False
    sentences = []
    for job in live:
        if job.state == "PENDING":
            sentences.append(f"Job {job.id} is queued ({job.reason}).")
        else:
            left = f", with {duration(job.seconds_left)} left" if math.isfinite(job.seconds_left) else ""
            log = submission.log_of(directory, job.id)
            sentences.append(f"Job {job.id} is {job.state.lower()} on {job.node_list}{left}; its log is {log}")
    if not live:
        started = [job for job in sent if submission.log_of(directory, job.id).exists()]
        log_text = f"; the last log is {submission.log_of(directory, started[-1].id)}" if started else "."
        sentences.append(f"No job is queued or running{log_text}")
    return sentences, bool(live)


def _grouped(directory: Path, failures: list[FailedRun]) -> list[FailureGroup]:
    by_reason = defaultdict(list)
    for failure in failures:
        by_reason[reason_group(failure.reason)].append(failure)
    groups = []
    for members in sorted(by_reason.values(), key=len, reverse=True):
        first = members[0]
        path = directory / run_directory(first.number)
        numbers = [member.number for member in members]
        groups.append(
            FailureGroup(first.reason, numbers, first.log, json.loads(first.inputs), path if path.is_dir() else None)
        )
    return groups


def forget(
    directory: Path, ranges: Sequence[range], reason: str | None, everything: bool, notify: Callable[[str], None]
) -> int:
    """Drop runs from the ledger, by number or because their reason for failing holds ``reason``. Files stay."""
    if not (directory / ledger_file.FILE).exists():
        raise StudyError(f"{directory} holds no ledger; name the results directory of a study that has run a solver")
    lock = DriverLock(directory, notify)
    try:
        with closing(Ledger(directory, lock)) as ledger:
            batches = PendingBatches(directory, ledger)
            batches.adopt()
            if everything:
                for pending in batches.open:
                    pending.journal.delete()  # its runner then gives up
                ledger.forget_trails()
            known = ledger.numbers()
            if absent := [span.start for span in ranges if not any(number in span for number in known)]:
                raise StudyError(
                    f"the ledger has no run {listing(absent)}; see details/<step>.runs.csv for the numbers"
                )
            chosen = {number for number in known if everything or any(number in span for span in ranges)}
            if reason is not None:
                chosen |= {run.number for run in ledger.failures(ledger.current_model()) if reason in run.reason}
            ledger.forget(chosen)
            return len(chosen)
    finally:
        lock.release()
