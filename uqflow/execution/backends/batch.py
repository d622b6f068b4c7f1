"""Workers that are jobs of a batch system: requested as the work needs them, replaced, and released."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from uqflow.execution.backends.base import Backend, Resources
from uqflow.execution.backends.jobs import FOLDER, Job, Jobs
from uqflow.execution.backends.queues.base import NAME_PREFIX, Phase, Queue
from uqflow.execution.backends.queues.commands import Backoff, Refusal, SiteError
from uqflow.execution.backends.servers import SecureCluster
from uqflow.execution.options import Execution
from uqflow.monitor import Monitor
from uqflow.wording import count

MAX_FALSE_STARTS = 3
"""After this many jobs of a kind in a row that give no worker, its runs make do with the workers they have, or stop."""
LINGER = 60.0
"""Seconds for which a job that is not needed is kept, in case the next batch needs it."""
_ANOTHER_TRY = 600.0
"""Seconds after which runs that make do with too few workers ask for one more."""
_TO_CONNECT = 600.0
"""Seconds for a running job to get through its prologue and connect its worker."""
TO_STAY_HOPELESS = 5.0
"""Seconds for which a job must keep a hopeless reason for pending before it is given up."""
_SLOWEST_LISTING = 60.0
"""Seconds. The jobs are listed less often the longer they have waited, to spare the batch system, but this often."""
TO_FOLLOW_RUNNER = 5.0
"""Seconds. When the site ends a job, its worker goes this soon after its runners; if not, only a runner died."""
TO_END = 60.0
"""Seconds for a job to end once its worker has died. If it runs on, the worker is alive but cut off from us."""
_LONGEST_WAIT = 7 * 86400
"""The default of ``execution.start_timeout``."""
_LOG_LINES = 10
"""Of a job that gave no worker, so many are shown."""


@dataclass(eq=False)
class _Kind:
    """The jobs for one ``Resources``. A site may take one kind and refuse another."""

    resources: Resources
    queue: Queue
    backoff: Backoff
    jobs: list[_WorkerJob] = field(default_factory=list)
    refusal: SiteError | None = None
    """Of its latest submission."""
    false_starts: int = 0
    trouble: str = ""
    """What the latest false start was."""
    troubled_at: float = 0.0
    surplus_since: float | None = None

    def allow_another_try(self) -> None:
        self.false_starts = min(self.false_starts, MAX_FALSE_STARTS - 1)


@dataclass(eq=False, kw_only=True)
class _WorkerJob(Job):
    kind: _Kind
    worker: str | None = None
    joined: float = 0.0
    retiring: bool = False
    was_suspended: bool = False


class BatchBackend(Backend):
    has_workers_for_each_model = True

    def __init__(self, execution: Execution, monitor: Monitor, session: str, results: Path) -> None:
        super().__init__(execution, monitor, session)
        self.folder = results / FOLDER
        self._own = SecureCluster(execution, execution.host, self.folder, session)
        self.keys = self._own.keys
        self.client = self._own.client
        self._site = Jobs(execution.backend, monitor.notice)
        self._kinds: dict[Resources, _Kind] = {}
        self._submitted = 0
        self._newest: _WorkerJob | None = None
        """Until the outcome of its submission has been acted on."""
        self._by_worker: dict[str, _WorkerJob] = {}
        self._lost: dict[str, _WorkerJob] = {}
        """By their workers, which have gone. They are not cancelled before the batch system has said why."""
        self._faults: dict[str, str] = {}
        """By worker, the site's words for those that it ended."""

    def tend(self, waiting: Mapping[Resources, int]) -> None:
        for resources in waiting:
            if resources not in self._kinds:
                execution = resources.execution.model_copy(update={"interface": self.execution.interface})
                queue = self._site.system(execution, resources.timeout)
                self._kinds[resources] = _Kind(resources, queue, Backoff(self.monitor.notice))
        self._site.poll()
        self._take_submission()
        self._follow_jobs()
        self._explain_losses()
        if time.monotonic() - self._site.listed_at > self._listing_interval():
            self._site.refresh()
        short = [kind for kind in self._kinds.values() if self._resize(kind, waiting.get(kind.resources, 0))]
        if short and self._newest is None and self._site.submitting is None:
            self._submit(min(short, key=lambda kind: len(kind.jobs)))
        is_working = any(map(self.workers_for, waiting)) or any(self.taken.values())
        alone = bool(waiting) and not is_working
        self.wait_for_workers(alone, self._why_waiting(waiting) if alone else "", limit=_LONGEST_WAIT)

    def refusal(self, resources: Resources) -> str | None:
        kind = self._kinds.get(resources)
        if kind and not kind.jobs and kind.false_starts >= MAX_FALSE_STARTS:
            return f"no worker could start. {kind.trouble}"
        return None

    def workers_for(self, resources: Resources) -> list[str]:
        jobs = self._kinds[resources].jobs if resources in self._kinds else []
        return [job.worker for job in jobs if job.worker and not job.retiring]

    def is_new(self, worker: str) -> bool:
        return time.monotonic() - self._by_worker[worker].joined < 1

    def retire(self, worker: str) -> None:
        if worker in self._by_worker:
            self._by_worker[worker].retiring = True

    def has_explained(self, worker: str, seconds: float) -> bool:
        if worker in self._by_worker:
            return seconds > TO_FOLLOW_RUNNER
        return worker not in self._lost

    def fault_of_site(self, worker: str) -> str | None:
        return self._faults.get(worker)

    def close(self) -> None:
        try:
            self._site.close()
        finally:
            self._own.close()

    # What has become of the jobs

    def _take_submission(self) -> None:
        job = self._newest
        if job is None or self._site.submitting is job:
            return
        self._newest = None
        kind = job.kind
        kind.refusal = job.refusal
        if job.refusal is None:
            kind.backoff.reset()
            return
        self._drop(job)
        kind.backoff.failed("submit more jobs", job.refusal)
        if not job.refusal.will_pass:
            self._trouble(kind, str(job.refusal))

    def _follow_jobs(self) -> None:
        present = self._own.workers_by_name()
        for job in [job for kind in self._kinds.values() for job in kind.jobs]:
            is_listed_as_ended = job.state.phase is Phase.ENDED and bool(job.state.word)
            if job.worker is None and job.name in present:
                self._welcome(job, present[job.name])
            elif job.worker is None:
                self._check_start(job)
            elif job.name not in present or is_listed_as_ended:
                self.monitor.notice(f"Job {job.id} ended or lost its worker; its runs are queued again.")
                self._drop(job)
                job.lost_at = time.monotonic()
                self._lost[job.worker] = job
            elif job.retiring and not self._cores_taken(job):
                self._release(job)
            elif job.state.phase is Phase.SUSPENDED and not job.was_suspended:
                job.was_suspended = True
                self.monitor.notice(f"Job {job.id} is suspended. Its runs wait, and the pause is not counted.")

    def _welcome(self, job: _WorkerJob, worker: str) -> None:
        job.worker, job.joined = worker, time.monotonic()
        job.kind.false_starts = 0
        self._by_worker[worker] = job
        self.cores[worker] = job.kind.queue.cores
        self._faults.pop(worker, None)  # of an earlier worker with the same port

    def _check_start(self, job: _WorkerJob) -> None:
        """Give up a job that ended before its worker came, or that never will start."""
        state = job.state
        lasted = job.seen_at - job.state_since
        if state.phase is Phase.ENDED or (state.phase is Phase.ENDING and lasted > TO_END):
            fault = self._site.system.fault_of_site(state, job.log_tail())
            if fault and "CANCELLED" not in fault:  # whoever cancels job after job wants them to stop coming
                self.monitor.notice(f"The site ended job {job.id} as it started ({fault}); it is replaced.")
                self._release(job)
            else:
                self._false_start(job, "ended before its worker started" + (f" ({state.word})" if state.word else ""))
        elif state.hopeless and lasted > TO_STAY_HOPELESS:
            check = "check queue, account, walltime, memory and cores"
            self._false_start(job, f"can never start ({state.reason or state.word}); {check}")
        elif state.phase is Phase.RUNNING and lasted > _TO_CONNECT:
            self._false_start(job, "runs, but its worker does not connect; set execution.host or interface")

    def _false_start(self, job: _WorkerJob, what: str) -> None:
        tail = job.log_tail().strip().splitlines()[-_LOG_LINES:]
        where = f"Its log is {job.log}" if job.log.exists() else f"Its script is {job.script}; it wrote no log"
        self._release(job)
        self._trouble(job.kind, "\n".join([f"Job {job.id} {what}. {where}", *(f"  | {line}" for line in tail)]))

    def _trouble(self, kind: _Kind, text: str) -> None:
        kind.false_starts += 1
        kind.trouble, kind.troubled_at = text, time.monotonic()
        if kind.false_starts == MAX_FALSE_STARTS and (workers := self.workers_for(kind.resources)):
            self.monitor.notice(f"Going on with {count(len(workers), 'job')}. {text}")

    def _explain_losses(self) -> None:
        """Find out whether it was the site that ended the jobs whose workers have gone."""
        for worker, job in list(self._lost.items()):
            since_loss = job.seen_at - job.lost_at
            if job.state.phase is Phase.ENDED and (job.state.word or since_loss > 0):
                fault = self._site.system.fault_of_site(job.state, job.log_tail())
            elif since_loss > TO_END or job.refusal:
                fault = self._site.system.fault_of_site(job.state, job.log_tail())
                if not job.state.is_over and not job.refusal:
                    fault = fault or f"it is listed as {job.state.word}, but its node does not answer"
            else:
                continue
            if fault:
                self._faults[worker] = fault
                self.monitor.notice(f"Job {job.id} was lost to the site ({fault}); that is not held against its runs.")
            del self._lost[worker]
            self._site.release(job)

    def _listing_interval(self) -> float:
        """A tenth of the time for which the most recent question has been open."""
        asked = [job.submitted for kind in self._kinds.values() for job in kind.jobs if job.worker is None]
        asked += [job.lost_at for job in self._lost.values()]
        return min(_SLOWEST_LISTING, max(1.0, (time.monotonic() - max(asked, default=-math.inf)) / 10))

    def _why_waiting(self, waiting: Mapping[Resources, int]) -> str:
        kinds = [self._kinds[resources] for resources in waiting]
        jobs = [job for kind in kinds for job in kind.jobs if job.id and not job.retiring]
        parts = [str(kind.refusal) for kind in kinds if kind.refusal]
        if jobs:
            parts.append(f"{count(len(jobs), 'job')} {', '.join(sorted(set(map(_describe, jobs))))}")
        elif not parts:
            parts.append(str(self._site.doubt or "the batch system has yet to answer a submission"))
        return f"{'; '.join(dict.fromkeys(parts))}; scripts and logs are in {self.folder}"

    # More jobs, and fewer

    def _cores_taken(self, job: _WorkerJob) -> int:
        return self.taken[job.worker] if job.worker else 0

    def _resize(self, kind: _Kind, waiting: int) -> bool:
        """Release the jobs that have long been spare, and say whether to submit one more."""
        now = time.monotonic()
        active = [job for job in kind.jobs if not job.retiring]
        needed = waiting * kind.resources.execution.cores_per_run + sum(map(self._cores_taken, active))
        wanted = math.ceil(needed / kind.queue.cores)
        if len(active) <= wanted:
            kind.surplus_since = None
        elif kind.surplus_since is None:
            kind.surplus_since = now
        elif now - kind.surplus_since > LINGER or self._keeps_another_out(kind):
            idle = sorted((job for job in active if not self._cores_taken(job)), key=lambda job: job.joined)
            for job in idle[: len(active) - wanted]:
                self._release(job)
        if len(active) >= wanted:
            kind.refusal = None
            return False
        if kind.jobs and now - kind.troubled_at > _ANOTHER_TRY:
            kind.allow_another_try()
        if kind.false_starts == MAX_FALSE_STARTS - 1 and any(job.worker is None for job in active):
            return False  # the last try is one job, not hundreds
        return kind.false_starts < MAX_FALSE_STARTS and kind.backoff.is_due

    def _keeps_another_out(self, kind: _Kind) -> bool:
        """Whether another kind has no job at all, for a limit on their number."""
        refusals = (other.refusal for other in self._kinds.values() if other is not kind and not other.jobs)
        return any(error and error.refusal is Refusal.FULL for error in refusals)

    def _submit(self, kind: _Kind) -> None:
        self._submitted += 1
        name = f"{NAME_PREFIX}{self.session[:6]}-{self._submitted}"
        text = kind.queue.script(name, self._own.cluster.scheduler_address, self.keys, kind.resources.study_dir)
        self._newest = _WorkerJob(self.folder / f"{name}.sh", kind=kind)
        self._newest.script.write_text(text)
        kind.jobs.append(self._newest)
        self._site.submit(self._newest)

    def _release(self, job: _WorkerJob) -> None:
        self._drop(job)
        self._site.release(job)

    def _drop(self, job: _WorkerJob) -> None:
        """Count on a job no more."""
        if job in job.kind.jobs:
            job.kind.jobs.remove(job)
        if job.worker:
            self._by_worker.pop(job.worker, None)
            self.cores.pop(job.worker, None)
            job.kind.allow_another_try()
            for kind in self._kinds.values():  # under a limit on jobs, there is now room for one
                kind.backoff.reset()


def _describe(job: Job) -> str:
    if job.state.phase is Phase.RUNNING:
        return "starting"
    detail = job.state.reason or job.state.word
    return f"{job.state.phase.value} ({detail})" if detail else job.state.phase.value
