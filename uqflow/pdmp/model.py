"""A process as a study's model, and its trajectories in chunks that any worker can simulate."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.errors import Problems
from uqflow.inputs.dependence import read_dependence
from uqflow.inputs.joint import Inputs
from uqflow.inputs.section import read_inputs
from uqflow.models.model import Model
from uqflow.numerics.arrays import Array
from uqflow.options import parse
from uqflow.pdmp.options import SystemOptions
from uqflow.pdmp.steering import Steering
from uqflow.pdmp.system import System
from uqflow.pdmp.trajectories import Policy, Trajectories, simulate

CHUNK = 50_000
"""Trajectories that are simulated together, from one seed: enough for NumPy's overhead not to count, and few enough to
fit in memory. It is fixed, so that a result does not depend on the number of workers."""
_MOST_LOCAL_CHUNKS = 3
"""So few are not worth the start of workers."""


def sums(paths: Trajectories) -> dict[str, float]:
    """All that an estimate needs of a chunk, named as the outputs of a run on a worker.

    They are the number of failing trajectories, the sums of three powers of their weights, and the largest weight.
    """
    weights = np.exp(paths.log_weights[paths.failed])
    return {
        "hits": len(weights),
        "first": weights.sum(),
        "second": (weights**2).sum(),
        "fourth": (weights**4).sum(),
        "largest": weights.max(initial=0),
    }


class ProcessModel(Model):
    """The model of a study with a ``process``. It has no outputs, and gives trajectories in place of runs."""

    def __init__(self, system: System, description: dict[str, Any], fingerprint: str) -> None:
        """``description`` is the part of the study from which a worker can build the system again."""
        super().__init__({}, fingerprint=fingerprint)
        self.process = self
        self.system, self.description = system, description
        self.spread: Callable[[str, Array], dict[str, Array]] | None = None
        """Runs ``chunk`` on the study's workers, for a task and each of some seeds."""

    def chunks(self, seeds: Array, steering: Steering | None) -> dict[str, Array]:
        """Simulate a chunk for each of one or more seeds, here or on the workers. Each of the ``sums`` is (seeds,)."""
        if self.spread and len(seeds) > _MOST_LOCAL_CHUNKS:
            return self.spread(self._task(steering), seeds)
        policy = steering.policy() if steering else None
        found = [_simulate_chunk(self.system, policy, seed) for seed in seeds.tolist()]
        return {name: np.array([one[name] for one in found]) for name in found[0]}

    def _task(self, steering: Steering | None) -> str:
        """The JSON from which a worker builds the system and the policy. The ledger finds a chunk by this text."""
        task = self.description | {"fingerprint": self.fingerprint}
        task |= steering.described() if steering else {"family": "", "theta": None}
        if not (self.system.is_steady and self.system.has_thresholds_only):
            task["stops_at_switches"] = True  # a ledger's chunks from before steps did so must not be reused
        return json.dumps(task)


def _simulate_chunk(system: System, policy: Policy | None, seed: int) -> dict[str, float]:
    return sums(simulate(system, CHUNK, np.random.default_rng(seed), policy))


@lru_cache(maxsize=1)
def _built(task: str) -> tuple[System, Policy | None]:
    """A task's system and policy. They are kept, since a worker gets many chunks of one task in a row."""
    given = json.loads(task)
    folder = Path(given["folder"])
    problems = Problems()
    marginals = read_inputs(given["inputs"], folder, problems)
    copulas = read_dependence(given["correlation"], given["copulas"], marginals, folder, problems)
    problems.raise_any()
    inputs = Inputs(marginals.variables, marginals.constants, copulas)
    system = System(parse(SystemOptions, given["process"]), inputs, folder)
    policy = Steering.from_description(system, given).policy() if given["theta"] else None
    return system, policy


def chunk(task: str, seed: int) -> dict[str, float]:
    """Simulate one chunk on a worker, which finds this function by its module and name."""
    system, policy = _built(task)
    return _simulate_chunk(system, policy, seed)
