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
SUMS = ("hits", "first", "second", "fourth", "largest")


def sums(paths: Trajectories) -> dict[str, float]:
    """All that an estimate needs of a chunk: sums of powers of the failing trajectories' weights."""
    weights = np.exp(paths.log_weights[paths.failed])
    return dict(
        zip(SUMS, (len(weights), *((weights**power).sum() for power in (1, 2, 4)), weights.max(initial=0)), strict=True)
    )


class ProcessModel(Model):
    def __init__(self, system: System, description: dict[str, Any], fingerprint: str) -> None:
        """``description`` is the part of the study from which a worker can build the system again."""
        super().__init__({}, fingerprint=fingerprint)
        self.process, self.system, self.description = self, system, description
        self.spread: Callable[[str, Array], dict[str, Array]] | None = None
        """Runs ``chunk`` on the study's workers, for a task and each of some seeds."""

    def chunks(self, seeds: Array, steering: Steering | None) -> dict[str, Array]:
        if self.spread and len(seeds) > 3:
            task = self.description | {"fingerprint": self.fingerprint}
            task |= steering.described() if steering else {"family": "", "theta": None}
            if not (self.system.is_steady and self.system.has_thresholds_only):
                task["stops_at_switches"] = True  # so that a ledger's chunks from before steps did so are not reused
            return self.spread(json.dumps(task, sort_keys=False), seeds)
        policy = steering.policy() if steering else None
        found = [sums(simulate(self.system, CHUNK, np.random.default_rng(seed), policy)) for seed in seeds.tolist()]
        return {name: np.array([chunk[name] for chunk in found]) for name in SUMS}


@lru_cache(maxsize=1)
def _built(task: str) -> tuple[System, Policy | None]:
    given, problems = json.loads(task), Problems()
    folder = Path(given["folder"])
    inputs = read_inputs(given["inputs"], folder, problems)
    copulas = read_dependence(given["correlation"], given["copulas"], inputs, folder, problems)
    problems.raise_any()
    system = System(parse(SystemOptions, given["process"]), Inputs(inputs.variables, inputs.constants, copulas), folder)
    return system, Steering.from_description(system, given).policy() if given["theta"] else None


def chunk(task: str, seed: int) -> dict[str, float]:
    """What a worker runs."""
    system, policy = _built(task)
    return sums(simulate(system, CHUNK, np.random.default_rng(seed), policy))
