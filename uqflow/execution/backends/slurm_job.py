"""What Slurm says of one job: the one that this process is in, or one that `uqflow submit` has sent."""

from __future__ import annotations

import math
import os
import re
import socket
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from uqflow.errors import StepError
from uqflow.execution.backends.queues.commands import call
from uqflow.execution.worker.placement import host_names

_FIELDS = ("JobID", "State", "Reason", "TimeLeft", "PreemptTime", "NodeList")
_FORGOTTEN = "Invalid job id"
"""What ``squeue`` says of a job that ended more than a few minutes ago."""
_ANY_PORT = 9


class JobStatus(NamedTuple):
    id: str
    state: str
    reason: str
    seconds_left: float
    was_preempted: bool
    node_list: str
    """In Slurm's short form. A node that has failed is no longer in it."""


class NodeSize(NamedTuple):
    """The part of a node that a job has."""

    cores: int
    memory: float
    """In bytes; infinite if it is not known."""


def own_job_id() -> str:
    if not all(os.environ.get(name) for name in ("SLURM_JOB_ID", "SLURM_JOB_NODELIST", "SLURM_JOB_CPUS_PER_NODE")):
        raise StepError(
            "backend: allocation uses the nodes of the Slurm job that uqflow is in, and this is in none; "
            "use `uqflow submit STUDY --nodes N`, or run it under salloc or sbatch"
        )
    return os.environ["SLURM_JOB_ID"]


def ask(line: list[str]) -> str:
    """What a command prints, without the user's own filters and choice of cluster, which could hide our job."""
    hiding = ("SQUEUE_", "SINFO_", "SACCT_", "SLURM_CLUSTERS")
    return call(line, env={name: value for name, value in os.environ.items() if not name.startswith(hiding)})


def find_jobs(*filters: str) -> list[JobStatus]:
    """The jobs that these options of ``squeue`` select. Raises ``StepError`` if Slurm does not answer."""
    columns = ",".join(f"{field}:|" for field in _FIELDS)
    try:
        output = ask(["squeue", "--all", "--noheader", f"--Format={columns}", *filters])
    except StepError as error:
        if _FORGOTTEN in str(error):
            return []
        raise
    jobs = []
    for line in output.splitlines():
        cells = [cell.strip() for cell in line.split("|")]
        if len(cells) > len(_FIELDS) and cells[0].isdigit():  # not a banner
            number, state, reason, left, preempted, nodes = cells[: len(_FIELDS)]
            jobs.append(JobStatus(number, state, reason, seconds_in(left), preempted[:1].isdigit(), nodes))
    return jobs


def job_status(job_id: str) -> JobStatus | None:
    """None once Slurm has forgotten the job."""
    return next((job for job in find_jobs("--states=all", f"--jobs={job_id}") if job.id == job_id), None)


def seconds_in(time_left: str) -> float:
    """From [days-][hours:]minutes:seconds. ``squeue`` prints INVALID once the limit has passed."""
    if not (match := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", time_left)):
        return 0.0 if time_left == "INVALID" else math.inf
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def cores_by_node(text: str) -> list[int]:
    """From the form of SLURM_JOB_CPUS_PER_NODE, as in 72(x2),36."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    return [int(cores) for cores, repeats in groups for _ in range(int(repeats or 1))]


def own_nodes(environment: Mapping[str, str]) -> dict[str, NodeSize]:
    """By name, the nodes that the job started with."""
    names = host_names(environment["SLURM_JOB_NODELIST"])
    per_node, per_core = (int(environment.get(name) or 0) for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"))
    whole = {} if per_node or per_core else _node_column(names, "%m")
    sizes = {}
    for name, cores in zip(names, cores_by_node(environment["SLURM_JOB_CPUS_PER_NODE"]), strict=False):
        megabytes = per_node or per_core * cores or int(whole.get(name, 0))
        # Slurm's default for a node whose memory was never configured is 1 MB.
        sizes[name] = NodeSize(cores, megabytes * 2**20 if megabytes > 1 else math.inf)
    return sizes


def address_towards(nodes: Sequence[str]) -> str | None:
    """This machine's address on the route to the nodes. Its name often stands for loopback, or for a login node's
    public side. Connecting a datagram socket only looks the route up, and sends nothing."""
    known = _node_column(nodes, "%o")
    address = None
    for node in nodes[:2]:  # one of them may be this machine, whose route to itself says little
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as route:
            route.connect((known.get(node, node), _ANY_PORT))
            address = route.getsockname()[0]
            if not address.startswith("127."):
                break
    return address


def _node_column(nodes: Sequence[str], field: str) -> dict[str, str]:
    """One field of ``sinfo`` by node; nothing if Slurm does not answer."""
    try:
        output = ask(["sinfo", "--all", "--noheader", "--Node", f"--nodes={','.join(nodes)}", f"--format=%N {field}"])
    except StepError:
        return {}
    return {cells[0]: cells[1] for cells in map(str.split, output.splitlines()) if len(cells) == 2}
