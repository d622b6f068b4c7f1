"""Workers that are jobs of a batch system: requested as the work needs them, replaced, and released."""

from __future__ import annotations

import math
import os
import shutil
import socket
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from uqflow.errors import StepError
from uqflow.execution.backends.base import Backend, Resources
from uqflow.execution.backends.keys import make_keys, security
from uqflow.execution.backends.queues import QUEUES
from uqflow.execution.backends.queues.base import JobState, Phase, Queue
from uqflow.execution.backends.servers import OwnCluster
from uqflow.execution.options import Execution
from uqflow.monitor import Monitor
from uqflow.wording import count

MAX_FALSE_STARTS = 3
"""After this many jobs in a row that give no worker, no more are submitted."""
LINGER = 60.0
"""Seconds for which a job that is not needed is kept, in case the next batch needs it."""
_TO_CONNECT = 600.0
"""Seconds for a running job to get through its prologue and connect its worker."""
_TO_BE_LISTED = 2.0
"""Seconds for a job that was just submitted to appear in the batch system's list."""
_TO_STAY_HOPELESS = 5.0
"""Seconds for which a job must keep a hopeless reason for pending before it is given up."""
_SLOWEST_LISTING = 60.0
"""Seconds. The jobs are listed less often the longer they have waited, to spare the batch system, but this often."""
_SUBMITTED_AT_ONCE = 20
"""Each submission is a command that holds up the driver, which must also feed the workers that it has."""
_LONGEST_WAIT = 7 * 86400
"""The default of ``execution.start_timeout``."""


@dataclass
class _WorkerJob:
    name: str
    id: str
    resources: Resources
    submitted: float = field(default_factory=time.monotonic)
    state: JobState = field(default_factory=lambda: JobState(Phase.PENDING))
    state_since: float = field(default_factory=time.monotonic)
    worker: str | None = None
    joined: float = 0.0
    retiring: bool = False


class BatchBackend(Backend):
    has_workers_for_each_model = True

    def __init__(self, execution: Execution, monitor: Monitor, session: str, results: Path) -> None:
        super().__init__(execution, monitor, session)
        self.queues: dict[Resources, Queue] = {}
        self.folder = results / "jobs"
        self.keys = self.folder / f".keys-{session}"
        for old in self.folder.glob(".keys-*"):  # of a driver that was killed
            shutil.rmtree(old, ignore_errors=True)
        make_keys(self.keys)
        try:
            where = {"interface": execution.interface} if execution.interface else {"host": _host(execution)}
            self._own = OwnCluster(
                where | {"protocol": "tls", "port": 0, "security": security(self.keys)}, execution.dashboard
            )
        except (OSError, ValueError, RuntimeError) as error:
            shutil.rmtree(self.keys)
            raise StepError(
                f"the scheduler cannot listen ({error}); set execution.host or execution.interface"
            ) from error
        self.client = self._own.client
        self.jobs: dict[str, _WorkerJob] = {}
        self._submitted = self._false_starts = 0
        self._last_trouble = ""
        self._next_listing = self._next_submission = 0.0
        self._surplus_since: dict[Resources, float] = {}
        self._by_worker: dict[str, _WorkerJob] = {}

    @property
    def queue(self) -> Queue:
        """For the commands that are the same for every kind of job."""
        return next(iter(self.queues.values()))

    def tend(self, waiting: Mapping[Resources, int]) -> None:
        for resources in waiting.keys() - self.queues.keys():
            self.queues[resources] = QUEUES[self.execution.backend](resources.execution, resources.timeout)
        self._meet_workers()
        if time.monotonic() > self._next_listing and any(job.worker is None for job in self.jobs.values()):
            self._watch_queue()
        self._release([job for job in self.jobs.values() if job.retiring and not self._cores_taken(job)])
        active = [job for job in self.jobs.values() if not job.retiring]
        for resources in self.queues:
            self._resize(resources, [job for job in active if job.resources is resources], waiting.get(resources, 0))
        if waiting and not self.jobs and self._false_starts >= MAX_FALSE_STARTS:
            raise StepError(f"no worker could start. {self._last_trouble}")
        states = ", ".join(
            sorted({"starting" if j.state.phase is Phase.RUNNING else f"pending ({j.state.reason})" for j in active})
        )
        why = f"{count(len(active), 'job')} {states}; scripts and logs are in {self.folder}"
        self.wait_for_workers(bool(waiting) and not self._by_worker, why, limit=_LONGEST_WAIT)

    def workers_for(self, resources: Resources) -> list[str]:
        return [worker for worker, job in self._by_worker.items() if job.resources is resources and not job.retiring]

    def _cores_taken(self, job: _WorkerJob) -> int:
        return self.taken[job.worker] if job.worker else 0

    def is_new(self, worker: str) -> bool:
        return time.monotonic() - self._by_worker[worker].joined < 1

    def retire(self, worker: str) -> None:
        if worker in self._by_worker:
            self._by_worker[worker].retiring = True

    def close(self) -> None:
        try:
            self._release(list(self.jobs.values()))
            self._own.close()
        finally:
            shutil.rmtree(self.keys, ignore_errors=True)

    def _meet_workers(self) -> None:
        present = {state.name: address for address, state in list(self._own.cluster.scheduler.workers.items())}
        for job in list(self.jobs.values()):
            if job.worker is None and job.name in present:
                job.worker, job.joined = present[job.name], time.monotonic()
                self._false_starts = 0
                self._by_worker[job.worker] = job
                self.cores[job.worker] = self.queues[job.resources].cores
            elif job.worker and job.name not in present:
                self.monitor.notice(f"Job {job.id} ended or lost its worker; its runs are queued again.")
                self._release([job])
                self._false_starts = min(self._false_starts, MAX_FALSE_STARTS - 1)

    def _watch_queue(self) -> None:
        """Find the jobs that ended before their worker came, or that never will start."""
        now = time.monotonic()
        waiting = [job for job in self.jobs.values() if job.worker is None]
        self._next_listing = now + min(_SLOWEST_LISTING, max(1, (now - max(job.submitted for job in waiting)) / 10))
        try:
            states = {i: s for i, s in self.queue.states([job.id for job in waiting]).items() if not s.is_over}
        except StepError as error:
            self.monitor.notice(f"Cannot list the jobs: {error}")
            self._next_listing = now + _SLOWEST_LISTING
            return
        for job in waiting:
            state = states.get(job.id)
            if state and state != job.state:
                job.state, job.state_since = state, now
            if state is None and now - job.submitted > _TO_BE_LISTED:
                self._false_start(job, "ended before its worker started")
            elif job.state.hopeless and now - job.state_since > _TO_STAY_HOPELESS:
                self._false_start(job, f"can never start ({job.state.reason}); check walltime, memory and cores")
            elif job.state.phase is Phase.RUNNING and now - job.state_since > _TO_CONNECT:
                self._false_start(job, "runs, but its worker does not connect; set execution.host or interface")

    def _false_start(self, job: _WorkerJob, what: str) -> None:
        log = self.folder / f"{job.name}.log"
        tail = log.read_text(errors="replace").strip().splitlines()[-10:] if log.exists() else []
        self._release([job])
        where = f"Its log is {log}" if log.exists() else f"Its script is {log.with_suffix('.sh')}; it wrote no log"
        self._trouble("\n".join([f"Job {job.id} {what}. {where}", *(f"  | {line}" for line in tail)]))

    def _trouble(self, text: str) -> None:
        self._false_starts += 1
        self._last_trouble = text
        if self._false_starts == MAX_FALSE_STARTS and self._by_worker:
            self.monitor.notice(f"Going on with {count(len(self._by_worker), 'job')}. {text}")

    def _resize(self, resources: Resources, active: list[_WorkerJob], waiting: int) -> None:
        now = time.monotonic()
        queue = self.queues[resources]
        needed = waiting * resources.execution.cores_per_run + sum(map(self._cores_taken, active))
        wanted = math.ceil(needed / queue.cores)
        if len(active) <= wanted:
            self._surplus_since.pop(resources, None)
        elif now - self._surplus_since.setdefault(resources, now) > LINGER:
            idle = sorted((job for job in active if not self._cores_taken(job)), key=lambda job: job.joined)
            self._release(idle[: len(active) - wanted])
        if self._false_starts >= MAX_FALSE_STARTS or now < self._next_submission:
            return
        for _ in range(min(wanted - len(active), _SUBMITTED_AT_ONCE)):
            self._submitted += 1
            name = f"uqflow-{self.session[:6]}-{self._submitted}"
            script = self.folder / f"{name}.sh"
            script.write_text(queue.script(name, self._own.cluster.scheduler_address, self.keys, resources.study_dir))
            try:
                self.jobs[name] = _WorkerJob(name, queue.submit(script), resources)
            except StepError as error:
                self._trouble(str(error))
                self._next_submission = now + 1
                return
            self._next_listing = min(self._next_listing, now + 1)

    def _release(self, jobs: list[_WorkerJob]) -> None:
        if jobs:
            self.queue.cancel([job.id for job in jobs])
        for job in jobs:
            del self.jobs[job.name]
            self._by_worker.pop(job.worker or "", None)
            self.cores.pop(job.worker or "", None)


def _host(execution: Execution) -> str:
    """One address of this machine. Dask's default would be every interface, named after a public route."""
    return socket.gethostbyname(execution.host or os.uname().nodename)
