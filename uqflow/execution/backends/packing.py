"""Fitting runs onto the nodes of a job."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from uqflow.execution.backends.slurm_job import NodeSize
from uqflow.execution.options import Execution


def share(execution: Execution, size: NodeSize) -> int:
    """The cores that a run holds on each of its nodes. Where the study states its memory, it holds at least the same
    part of the node's cores as of its memory, so that one account serves for both."""
    cores = execution.cores_per_run // execution.nodes_per_run
    if "memory" not in execution.model_fields_set or not execution.memory:
        return cores
    return max(cores, math.ceil(size.cores * execution.memory / execution.nodes_per_run / size.memory))


def most_runs(execution: Execution, sizes: Iterable[NodeSize]) -> int:
    """How many runs fit at once. No run can use a node twice, so k runs get at most k places from each."""
    places = [size.cores // share(execution, size) for size in sizes]
    runs = sum(places) // execution.nodes_per_run
    while (usable := sum(min(count, runs) for count in places) // execution.nodes_per_run) < runs:
        runs = usable
    return runs


def choose(
    execution: Execution, sizes: Mapping[str, NodeSize], taken: Mapping[str, int], tightly: bool
) -> dict[str, int] | None:
    """The cores for one more run, by node; None if there is no room.

    The emptiest nodes are chosen, which spreads the load on memory and leaves no node stranded without a partner.
    ``tightly`` chooses the fullest instead, which leaves whole nodes for larger runs.
    """
    shares = {name: share(execution, size) for name, size in sizes.items()}
    free = {name: size.cores - taken.get(name, 0) for name, size in sizes.items()}
    fitting = [name for name in sizes if free[name] >= shares[name]]
    if len(fitting) < execution.nodes_per_run:
        return None
    chosen = set(sorted(fitting, key=free.__getitem__, reverse=not tightly)[: execution.nodes_per_run])
    return {name: shares[name] for name in sizes if name in chosen}  # in the job's order, as Slurm sorts them too
