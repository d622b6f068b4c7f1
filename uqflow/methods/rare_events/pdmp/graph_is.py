"""Graph-informed importance sampling for processes [Chennetier].

The *committor* xi(v) is the chance of failing before the horizon from the regime v. Multiplying the rate of each jump
v -> w by xi(w) / xi(v) would give an estimate with no variance. ``uqflow.pdmp.steering`` approximates xi, and tunes it
on a few rounds of trajectories. Those that follow, steered by the tuned xi, alone make the estimate.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from uqflow.errors import StepError, StudyError, listing
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.rare_events.details import Stage
from uqflow.methods.rare_events.estimate import Estimate
from uqflow.methods.rare_events.pdmp.missions import estimate_mission
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.models.model import Model
from uqflow.numerics.arrays import Rng
from uqflow.options import Count
from uqflow.pdmp.committor import MAX_REGIMES
from uqflow.pdmp.routes import find_routes, inputs_that_decide, inputs_used
from uqflow.pdmp.steering import Steering
from uqflow.pdmp.trajectories import simulate

_CHAIN_ROUNDS, _HITTING_TIME_ROUNDS = 2, 6
"""Of tuning. The chain's committor already knows the rates, whereas hitting times know only the graph."""
_ROUND_DIVISOR, _LARGEST_ROUND = 20, 5000
"""A round takes a twentieth of the budget, up to this many trajectories: it has only a few parameters to tune."""
_LEAST_BUDGET = 200
"""A round then has ten trajectories."""
_NAMES_SHOWN = 6


@dataclass(frozen=True)
class Round(Stage):
    """One round of tuning."""

    trajectories: int
    failed: int


class GraphIs(RareEvent):
    """For a process: jumps toward failure are made likelier, by an approximation of each regime's chance of failing,
    and every trajectory is weighed exactly. The budget counts trajectories, those of the tuning too."""

    takes_process = True

    committor: Literal["chain", "hitting_time"] = "chain"
    """From the linear system of the regimes' own chain, or the paper's family on a random walk's hitting times."""
    size: Annotated[Count, Field(le=20_000)] | None = None
    """Trajectories in each round of tuning; by default a twentieth of the budget."""

    @property
    def _rounds(self) -> int:
        return _CHAIN_ROUNDS if self.committor == "chain" else _HITTING_TIME_ROUNDS

    def least_budget(self, dimension: int) -> int:
        return max(_LEAST_BUDGET, (self._rounds + 1) * (self.size or 0))

    def plan(self, plan: Plan) -> Forecast:
        if plan.process is None:
            raise StudyError("this method is for a model of kind 'process'; use rare_event: auto")
        if (regimes := plan.process.regimes) > MAX_REGIMES:
            raise StudyError(
                f"the process has {regimes:,} regimes, and the limit is {MAX_REGIMES:,}; merge components, "
                "or use monte_carlo"
            )
        return super().plan(plan)

    def mission(self, context: Context, budget: int) -> tuple[Estimate, int]:
        """If the process has uncertain inputs, first search their tails for other routes to failure."""
        model, rng, system = context.model, context.rng, context.model.process.system
        if not (names := inputs_used(system)):
            return self._steered(model, Steering(system, self.committor), budget, rng)
        try:
            search = find_routes(system, rng)
            found, calls = self._steered(model, Steering(system, self.committor, search), budget, rng)
        except StepError as error:
            # If the fault is not peculiar to the tails, this raises it again.
            found, calls = self._steered(model, Steering(system, self.committor), budget, rng)
            found.warnings.append(
                f"Far in the tails of {listing(names, _NAMES_SHOWN)}, {error}. So a route to failure that opens only "
                "there may be missing; correct that, or truncate their laws."
            )
            return found, calls
        if not search.is_thorough and (deciding := inputs_that_decide(system)):
            found.warnings.append(
                f"The process has too many regimes to search the tails of {listing(deciding, _NAMES_SHOWN)}, so a "
                "route to failure that opens only there may be missing. Merge components, or make each a constant at a "
                "severe value to see what it changes."
            )
        return found, calls

    def _steered(self, model: Model, steering: Steering, budget: int, rng: Rng) -> tuple[Estimate, int]:
        """Tune the steering, and spend the rest of the budget on the estimate."""
        size = self.size or min(budget // _ROUND_DIVISOR, _LARGEST_ROUND)
        system, rounds = model.process.system, []
        for _ in range(self._rounds):
            trajectories = simulate(system, size, rng, steering.policy(), exposures=True)
            steering.learn(trajectories)
            rounds.append(Round(size, int(trajectories.failed.sum())))
        steering = _recalled(steering, model)
        on_tuning = self._rounds * size
        found, done = estimate_mission(model, budget - on_tuning, rng, steering, self.target_cv)
        found.stages = rounds
        found.details.theta = steering.tunings[0].theta
        weights = found.details.trajectories
        if weights and weights.variance_ratio:  # compare at the trajectories really simulated, the tuning's too
            weights.variance_ratio *= (budget - on_tuning) / (done + on_tuning)
        return found, done + on_tuning


def _recalled(steering: Steering, model: Model) -> Steering:
    """The ledger finds a chunk by the steering's description, to the last bit, so it is recalled as that text."""
    text = json.dumps(steering.described()).encode()
    recalled = model.recall(np.frombuffer(text, dtype=np.uint8)).astype(np.uint8).tobytes()
    return steering if recalled == text else Steering.from_description(model.process.system, json.loads(recalled))
