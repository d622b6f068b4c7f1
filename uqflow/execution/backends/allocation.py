"""The nodes of the Slurm job that the driver is in, with a worker on each."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping
from pathlib import Path

from uqflow.errors import StepError, listing
from uqflow.execution.backends import packing
from uqflow.execution.backends.base import Backend, NeedsNewJob, Resources, Slot
from uqflow.execution.backends.jobs import FOLDER
from uqflow.execution.backends.node import EndingSteps, Node
from uqflow.execution.backends.servers import SecureCluster
from uqflow.execution.backends.slurm_job import NodeSize, address_towards, job_status, own_job_id, own_nodes
from uqflow.execution.options import Execution
from uqflow.execution.worker.placement import host_names
from uqflow.execution.worker.site_check import PROBE_SECONDS
from uqflow.monitor import Monitor
from uqflow.wording import count

MAX_FAILURES = 3
"""A node is given up when this many of its probes and starts fail in a row, while the controller answers."""
_ASK_SELDOM = 60.0
_ASK_SOON = 2.0
"""Seconds between two questions about the job, whose limit can be raised and whose nodes can fail: as a rule, and
after trouble."""
_TO_CONNECT = 600.0
"""Seconds for a worker to get through the prologue and connect."""
_TO_FOLLOW_RUNNER = 5.0
"""Seconds. When a node fails, its worker goes this soon after its runners; if not, only a runner died."""
_TO_GATHER = 60.0
"""Seconds for which runs that span nodes wait for a worker that is starting."""
_STARTED_AT_ONCE = 20
"""Each ``srun`` asks the controller for a step, and hundreds at once would flood it."""
_LONGEST_WAIT = 3600
"""The default of ``execution.start_timeout``, which only a controller that stays away can reach."""
_TO_END_RUNS = 15.0
"""Seconds for the workers to end their solvers when the study is interrupted."""


class AllocationBackend(Backend):
    """Each worker is a job step of its own, so it can be lost and started again alone. These steps overlap all others,
    and leave the cores to the solvers' steps. Cores are counted by node, since a node outlives its worker."""

    def __init__(self, execution: Execution, monitor: Monitor, session: str, results: Path) -> None:
        super().__init__(execution, monitor, session)
        self.job_id = own_job_id()
        folder = results / FOLDER
        self._first_sizes = own_nodes(os.environ)
        self.nodes = {
            name: Node(name, size, folder / f"uqflow-{self.job_id}-{name}.log")
            for name, size in self._first_sizes.items()
        }
        """Those that have not been lost."""
        host = execution.host or (None if execution.interface else address_towards(list(self.nodes)))
        self._own = SecureCluster(execution, host, folder, session)
        self.client = self._own.client
        self._ending = EndingSteps()
        self._ends_at = math.inf
        self._asked_at = -math.inf
        self._unanswered: str | None = None
        """Why the last question about the job got no answer."""
        self._kinds: set[Resources] = set()
        self._with_stale_steps: set[str] = set()
        """A step that spanned a dead node never completes, and Slurm counts its cores on the others as taken."""
        self._node_of: dict[str, str] = {}
        """By address, of every worker that has connected."""
        self._last_loss = ""

    # The account of cores

    def _sizes(self) -> list[NodeSize]:
        return [node.size for node in self.nodes.values()]

    def most_runs(self, resources: Resources) -> int:
        fitting = max(1, packing.most_runs(resources.execution, self._sizes()))
        return min(fitting, resources.execution.workers or fitting)

    def reserve(self, resources: Resources) -> Slot | None:
        if resources.execution.nodes_per_run > 1 and any(map(_is_about_to_join, self.nodes.values())):
            return None  # the first nodes to connect would be filled, and leave the last with no partner
        ready = {name: node.size for name, node in self.nodes.items() if node.is_ready}
        tightly = len(self._kinds) > 1 and resources.execution.nodes_per_run == 1
        if not (cores := packing.choose(resources.execution, ready, self.taken, tightly)):
            return None
        hosts = tuple(cores)
        worker = self.nodes[hosts[0]].worker
        assert worker
        return self.hold(Slot(worker, cores, hosts, overlap=not self._with_stale_steps.isdisjoint(hosts)))

    def release(self, slot: Slot) -> None:
        super().release(slot)
        if len(slot.hosts) > 1 and not all(host in self.nodes and self.nodes[host].is_ready for host in slot.hosts):
            self._with_stale_steps.update(slot.hosts)

    def is_lost(self, slot: Slot) -> bool:
        first = self.nodes.get(slot.hosts[0])
        return first is None or first.worker != slot.worker

    def has_lost_a_node(self, slot: Slot) -> bool:
        return any(host not in self.nodes for host in slot.hosts)

    def suspect(self, slot: Slot) -> None:
        for host in self.nodes.keys() & slot.hosts:
            self.nodes[host].is_suspect = True
        if len(slot.hosts) > 1:
            self._with_stale_steps.update(slot.hosts)

    def has_explained(self, worker: str, seconds: float) -> bool:
        node = self.nodes.get(self._node_of[worker])
        return node is None or (seconds > _TO_FOLLOW_RUNNER and not node.is_suspect)

    def fault_of_site(self, worker: str) -> str | None:
        name = self._node_of[worker]
        return None if name in self.nodes else f"{name} was lost"

    def time_left(self) -> float:
        if self._asked_at == -math.inf:
            self._ask_about_job()
        return self._ends_at - time.monotonic()

    # Keeping a worker on each node

    def tend(self, waiting: Mapping[Resources, int]) -> None:
        self._kinds.update(waiting)
        in_trouble = self._unanswered or any(node.is_suspect for node in self.nodes.values())
        if time.monotonic() - self._asked_at > (_ASK_SOON if in_trouble else _ASK_SELDOM):
            self._ask_about_job()
        present = self._own.workers_by_name()
        for node in list(self.nodes.values()):
            self._watch_worker(node, present)
            self._watch_probe(node)
        for resources in waiting:
            self._check_fit(resources.execution)
        if waiting and not self._unanswered:
            self._start_workers(next(iter(waiting)).study_dir)
        is_alone = bool(waiting) and not any(node.is_ready for node in self.nodes.values())
        why = self._unanswered or f"they are starting; their logs are in {self._own.keys.parent}"
        self.wait_for_workers(is_alone, why, limit=_LONGEST_WAIT)

    def _ask_about_job(self) -> None:
        """Learn when the job ends, and which nodes it still has."""
        before = time.monotonic()
        try:
            status = job_status(self.job_id)
        except StepError as error:
            if not self._unanswered:
                self.monitor.notice(f"Slurm does not answer, and will be asked again: {error}")
            self._unanswered = str(error)
            return
        finally:
            self._asked_at = time.monotonic()
        self._unanswered = None
        if status is None or status.state not in ("RUNNING", "CONFIGURING", "SUSPENDED", "RESIZING"):
            raise NeedsNewJob(f"job {self.job_id} has ended")
        self._ends_at = before + status.seconds_left
        for name in sorted(self.nodes.keys() - host_names(status.node_list)):
            self._lose(self.nodes[name], "Slurm has taken it out of the job.")

    def _watch_worker(self, node: Node, present: Mapping[str, str]) -> None:
        if node.step is None:
            return
        has_ended = node.step.process.poll() is not None
        if node.worker_name in present and not has_ended:
            if node.worker is None:
                node.worker, node.failures = present[node.worker_name], 0
                self._node_of[node.worker] = node.name
        elif node.worker:
            self._end_worker(node)
            node.is_suspect = True
            self.monitor.notice(f"The worker on {node.name} has ended; its runs are queued again.")
        elif has_ended:
            self._end_worker(node)
            self._note_failure(node, "Its worker does not start.")
        elif node.step.age > (self.execution.start_timeout or _TO_CONNECT):
            self._end_worker(node)
            self._note_failure(node, "Its worker does not connect; set execution.host or execution.interface.")

    def _watch_probe(self, node: Node) -> None:
        if not node.is_suspect or node.name not in self.nodes:
            return
        if node.probe is None:
            if time.monotonic() > node.not_before:
                node.start_probe()
            return
        status = node.probe.process.poll()
        if status is None and node.probe.age < PROBE_SECONDS:
            return
        self._ending.end(node.probe)
        node.probe = None
        if status == 0:
            node.is_suspect, node.failures = False, 0
        else:
            self._note_failure(node, "Slurm cannot start a process on it.")

    def _note_failure(self, node: Node, what: str) -> None:
        """A failure counts against the node only if the controller is there."""
        if time.monotonic() - self._asked_at > _ASK_SOON:
            self._ask_about_job()
        if not self._unanswered:
            node.failures += 1
        node.not_before = time.monotonic() + _ASK_SOON * node.failures
        if node.failures >= MAX_FAILURES:
            self._lose(node, f"{what} {node.log_tail()}")

    def _start_workers(self, study_dir: str) -> None:
        arguments = [self._own.cluster.scheduler_address, "--keys", str(self._own.keys), "--walltime", "inf"]
        if self.execution.interface:
            arguments += ["--interface", self.execution.interface]
        now = time.monotonic()
        lacking = [node for node in self.nodes.values() if node.step is None and not node.is_suspect]
        for node in [node for node in lacking if now > node.not_before][:_STARTED_AT_ONCE]:
            node.start_worker(arguments, self.execution.prologue, study_dir)

    def _end_worker(self, node: Node) -> None:
        self._ending.end(node.step)
        node.step = node.worker = None

    def _lose(self, node: Node, why: str) -> None:
        if self.nodes.pop(node.name, None) is None:
            return
        self._end_worker(node)
        self._ending.end(node.probe)
        self._last_loss = f"{node.name} is lost. {why}"
        if self.nodes:
            self.monitor.notice(f"Going on with {count(len(self.nodes), 'node')}: {self._last_loss}")

    def _check_fit(self, execution: Execution) -> None:
        """Stop if such a run cannot be placed even on empty nodes."""
        if packing.most_runs(execution, self._sizes()):
            return
        if not packing.most_runs(execution, self._first_sizes.values()):
            raise StepError(_too_large(execution, self._first_sizes))
        if not self._node_of:
            raise StepError(f"no worker could start. {self._last_loss}")
        if not self.taken.total():  # smaller runs may finish first
            raise NeedsNewJob(f"job {self.job_id} has too few nodes left for a run", self._last_loss)

    def close(self) -> None:
        try:
            # The dispatcher has stopped the batches. A solver that was killed outright could leave its steps running.
            self._own.wait_for_tasks(_TO_END_RUNS)
            for node in self.nodes.values():
                self._ending.end(node.step, node.probe)
            self._ending.wait()
        finally:
            self._own.close()


def _is_about_to_join(node: Node) -> bool:
    return node.starts == 1 and node.worker is None and node.step is not None and node.step.age < _TO_GATHER


def _too_large(execution: Execution, sizes: Mapping[str, NodeSize]) -> str:
    nodes = execution.nodes_per_run
    cores = execution.cores_per_run // nodes
    where = f"each of {nodes} nodes" if nodes > 1 else "one node"
    if sum(size.cores >= cores for size in sizes.values()) >= nodes:
        return f"a run needs more memory on {where} than the job has; ask Slurm for more, or lower execution.memory"
    has = listing((f"{size.cores} on {name}" for name, size in sizes.items()), 4)
    return (
        f"a run needs {count(cores, 'core')} on {where}, but the job has {has}; "
        "ask Slurm for more, or change execution.cores_per_run or nodes_per_run"
    )
