"""The jobs that a driver has in a batch system: submitting, listing and cancelling them, with none left behind.

Each command is called in the background, and at most one of each sort at a time. From before a job is submitted until
it is known to be over, a file ``NAME.open`` stands beside its script, for the next driver if this one is killed.
"""

from __future__ import annotations

import contextlib
import json
import shlex
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from uqflow.execution.backends.queues import QUEUES
from uqflow.execution.backends.queues.base import JobState, Phase, Queue
from uqflow.execution.backends.queues.commands import Background, Backoff, Refusal, SiteError
from uqflow.wording import count

FOLDER = "jobs"
"""In the results directory."""
_RECORD = ".open"
_TO_BE_LISTED = 2.0
"""Seconds for a job that was just submitted to appear in the batch system's list."""
_LATE_ARRIVAL = 60.0
"""Seconds after which a job whose submission failed is looked for again: a busy controller may act on it late."""
LAST_SUBMISSION = 10.0
"""Seconds that closing waits for a submission under way, before it kills the command and looks for the job by name."""
LAST_CANCELLATION = 30.0
"""Seconds for which a driver that ends, or that finds another's jobs, tries to cancel them."""
_LOG_BYTES = 1 << 16
"""How much of the end of a log is read. The batch system's last words are there."""


@dataclass(eq=False)
class Job:
    script: Path
    id: str | None = None
    """None until a submission, or a search by name, has given it."""
    refusal: SiteError | None = None
    """Why there is no such job, once that is known."""
    submitted: float = field(default_factory=time.monotonic)
    state: JobState = field(default_factory=lambda: JobState(Phase.PENDING))
    """A job that is no longer listed has ended, with no word for how."""
    state_since: float = field(default_factory=time.monotonic)
    seen_at: float = 0.0
    """When the latest listing that gave ``state`` was asked for."""
    lost_at: float = 0.0
    """When its worker went, if it has. It then matters how the job ended."""

    @property
    def name(self) -> str:
        return self.script.stem

    @property
    def log(self) -> Path:
        return self.script.with_suffix(".log")

    def log_tail(self) -> str:
        try:
            with open(self.log, "rb") as file:
                file.seek(max(0, self.log.stat().st_size - _LOG_BYTES))
                return file.read().decode(errors="replace")
        except OSError:
            return ""


class Jobs:
    """One thread uses it. Only ``close`` waits for the batch system."""

    def __init__(self, backend: str, notice: Callable[[str], None]) -> None:
        self.system = QUEUES[backend]
        self._backend, self._notice = backend, notice
        self._wanted: dict[str, Job] = {}
        self._unwanted: dict[Job, float] = {}
        """Each with the time from which to cancel it."""
        self.submitting: Job | None = None
        """No other job is submitted until this one has an id or a refusal."""
        self.doubt: SiteError | None = None
        """How its submission failed, if the job may exist all the same."""
        self._submission: Background[str | None] | None = None
        self._listing: Background[dict[str, JobState]] | None = None
        self._listed: list[Job] = []
        self.listed_at = time.monotonic()
        self._cancellation: Background[None] | None = None
        self._cancelled: list[Job] = []
        self._search_backoff, self._list_backoff, self._cancel_backoff = (Backoff(notice) for _ in range(3))

    def submit(self, job: Job) -> None:
        assert self.submitting is None
        self._record(job)
        self._wanted[job.name] = self.submitting = job
        self._submission = Background(partial(self.system.submit, job.script))

    def refresh(self) -> None:
        """Ask for the jobs' states, unless that is under way or has just failed."""
        if self._listing is None and self._list_backoff.is_due:
            self.listed_at = time.monotonic()
            self._listed = [job for job in self._wanted.values() if job.id]
            if self._listed:
                self._listing = Background(partial(_states, self.system, self._listed))

    def release(self, job: Job) -> None:
        if self._wanted.pop(job.name, None) is None:
            return
        if job.state.phase is Phase.ENDED and job.state.word:
            _forget(job)
        else:
            self._unwanted[job] = 0.0

    def poll(self) -> None:
        """Take in the answers that have come, and call the commands that are due."""
        self._take_submission()
        if self.submitting and self._submission is None and self._search_backoff.is_due:
            self._submission = Background(partial(self.system.find, self.submitting.name, self.submitting.script))
        self._take_listing()
        self._take_cancellation()
        self._start_cancellation(time.monotonic())

    def _take_submission(self) -> None:
        job, task = self.submitting, self._submission
        if job is None or task is None or not task.future.done():
            return
        self._submission = None
        try:
            job.id = task.future.result()
        except SiteError as error:
            if self.doubt is None and error.may_have_acted:
                self.doubt = error
                return
            if self.doubt and error.will_pass:  # of the search
                self._search_backoff.failed("submit jobs", self.doubt)
                return
            self.doubt = self.doubt or error
        job.submitted = time.monotonic()
        doubt, self.doubt, self.submitting = self.doubt, None, None
        self._search_backoff.reset()
        if job.id:
            self._record(job)
            return
        assert doubt
        job.refusal = doubt
        self._wanted.pop(job.name, None)
        if doubt.refusal is Refusal.FULL:
            self._unwanted.pop(job, None)
            job.script.unlink(missing_ok=True)  # a limit may refuse one a minute for days
            _forget(job)
        else:
            self._unwanted[job] = job.submitted + _LATE_ARRIVAL

    def _take_listing(self) -> None:
        task = self._listing
        if task is None or not task.future.done():
            return
        self._listing = None
        try:
            states = task.future.result()
        except SiteError as error:
            self._list_backoff.failed("list the jobs", error)
            return
        self._list_backoff.reset()
        for job in self._listed:
            if job.id not in states and task.began - job.submitted < _TO_BE_LISTED:
                continue
            state = states.get(job.id or "", JobState(Phase.ENDED))
            if state != job.state:
                job.state, job.state_since = state, task.began
            job.seen_at = task.began

    def _start_cancellation(self, due_by: float) -> None:
        if self._cancellation is None and self._cancel_backoff.is_due:
            self._cancelled = [job for job, at in self._unwanted.items() if at <= due_by and job is not self.submitting]
            if self._cancelled:
                self._cancellation = Background(partial(_cancel, self.system, self._cancelled))

    def _take_cancellation(self) -> None:
        task = self._cancellation
        if task is None or not task.future.done():
            return
        self._cancellation = None
        try:
            task.future.result()
        except SiteError as error:
            self._cancel_backoff.failed(f"cancel {count(len(self._cancelled), 'job')}", error)
            return
        self._cancel_backoff.reset()
        for job in self._cancelled:
            del self._unwanted[job]
            _forget(job)

    def close(self) -> None:
        """Cancel every job, or else tell the user how to."""
        try:
            if self._listing:
                self._listing.finish(0)
            if self._submission:
                self._submission.finish(LAST_SUBMISSION)
                with contextlib.suppress(OSError):  # a full disk must not keep jobs alive
                    self._take_submission()
            self.submitting = None
            for job in list(self._wanted.values()):
                self.release(job)
            self._cancel_backoff.reset()
            deadline = time.monotonic() + LAST_CANCELLATION
            while self._unwanted and time.monotonic() < deadline:
                self._start_cancellation(float("inf"))
                if self._cancellation:
                    self._cancellation.finish(deadline - time.monotonic())
                    self._take_cancellation()
                else:
                    time.sleep(0.1)
        finally:
            self._report([*self._wanted.values(), *self._unwanted])

    def _report(self, left: list[Job]) -> None:
        if ids := [job.id for job in left if job.id]:
            lines = "; ".join(map(shlex.join, self.system.cancel_lines(ids)))
            self._notice(f"Could not cancel {count(len(ids), 'job')}. Run `{lines}`, or run the study again.")
        if names := [job.name for job in left if not job.id]:
            self._notice(f"Could not check for a job named {', '.join(names)}. Cancel it, or run the study again.")

    def _record(self, job: Job) -> None:
        record = {"backend": self._backend, "id": job.id, "folder": str(job.script.parent.resolve())}
        job.script.with_suffix(_RECORD).write_text(json.dumps(record))


def _forget(job: Job) -> None:
    with contextlib.suppress(OSError):
        job.script.with_suffix(_RECORD).unlink()


def _states(system: type[Queue], jobs: list[Job]) -> dict[str, JobState]:
    states = system.states({job.id for job in jobs if job.id})
    lost = [job.id for job in jobs if job.id and job.lost_at and job.id not in states]
    return states | {job: system.last_state(job) for job in lost}


def _identify(system: type[Queue], jobs: list[Job]) -> dict[str, Job]:
    """By id, searching for those that have none. A site that does not offer the search has nothing to find."""
    for job in jobs:
        try:
            job.id = job.id or system.find(job.name, job.script)
        except SiteError as error:
            if error.will_pass:
                raise
    return {job.id: job for job in jobs if job.id}


def _cancel(system: type[Queue], jobs: list[Job]) -> None:
    if found := _identify(system, jobs):
        system.cancel(list(found))


def cancel_left_jobs(results: Path, notice: Callable[[str], None]) -> None:
    """Cancel the jobs that an earlier driver left waiting. Those that run finish their runs, and end by themselves."""
    folder = results / FOLDER
    left: dict[str, list[Job]] = {}
    for path in folder.glob(f"*{_RECORD}"):
        with contextlib.suppress(ValueError):  # it is empty if the driver was killed while writing it
            record = json.loads(path.read_text())
            if record["folder"] == str(folder.resolve()):  # a copy of a running study must not cancel the original's
                left.setdefault(record["backend"], []).append(Job(path.with_suffix(".sh"), record["id"]))
    for backend, jobs in left.items():
        try:
            cancelled = Background(partial(_cancel_waiting, QUEUES[backend], jobs)).finish(LAST_CANCELLATION).result()
        except (SiteError, OSError) as error:
            notice(f"Cannot check for jobs that an earlier run left in the queue: {error}")
            continue
        if cancelled:
            notice(f"Cancelled {count(cancelled, 'job')} that an earlier run left in the queue.")
        for job in jobs:
            _forget(job)


def _cancel_waiting(system: type[Queue], jobs: list[Job]) -> int:
    found = _identify(system, jobs)
    states = system.states(found) if found else {}
    # The name is checked too, since the number may by now be another job's.
    ours = [job for job, state in states.items() if state.name and found[job].name.startswith(state.name)]
    if waiting := [job for job in ours if states[job].phase is Phase.PENDING]:
        system.cancel(waiting)
    return len(waiting)
