"""Graph-informed importance sampling for processes (Chennetier and others)."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from uqflow.errors import StepError, StudyError, listing
from uqflow.methods.base import Forecast, Plan
from uqflow.methods.rare_events.estimate import Estimate
from uqflow.methods.rare_events.pdmp.missions import estimate_mission
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.numerics.arrays import Rng
from uqflow.options import Count
from uqflow.pdmp.committor import MAX_REGIMES
from uqflow.pdmp.model import ProcessModel
from uqflow.pdmp.routes import find_routes, inputs_that_decide, inputs_used
from uqflow.pdmp.steering import Steering
from uqflow.pdmp.trajectories import simulate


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
        return 2 if self.committor == "chain" else 6

    def least_budget(self, dimension: int) -> int:
        return max(200, (self._rounds + 1) * (self.size or 0))

    def plan(self, plan: Plan) -> Forecast:
        if plan.process is None:
            raise StudyError("this method is for a model of kind 'process'; use rare_event: auto")
        if (regimes := plan.process.regimes) > MAX_REGIMES:
            raise StudyError(
                f"the process has {regimes:,} regimes, and the limit is {MAX_REGIMES:,}; merge components, "
                "or use monte_carlo"
            )
        return super().plan(plan)

    def mission(self, model: ProcessModel, budget: int, rng: Rng) -> tuple[Estimate, int]:
        system = model.system
        if not (names := inputs_used(system)):
            return self._steered(model, Steering(system, self.committor), budget, rng)
        try:
            search = find_routes(system, rng)
            found, calls = self._steered(model, Steering(system, self.committor, search), budget, rng)
        except StepError as error:
            # If the fault is not peculiar to the tails, this raises it again.
            found, calls = self._steered(model, Steering(system, self.committor), budget, rng)
            found.warnings.append(
                f"Far in the tails of {listing(names, 6)}, {error}. So a route to failure that opens only there may be "
                "missing; correct that, or truncate their laws."
            )
            return found, calls
        if not search.is_thorough and (deciding := inputs_that_decide(system)):
            found.warnings.append(
                f"The process has too many regimes to search the tails of {listing(deciding, 6)}, so a route to "
                "failure that opens only there may be missing. Merge components, or make each a constant at a "
                "severe value to see what it changes."
            )
        return found, calls

    def _steered(self, model: ProcessModel, steering: Steering, budget: int, rng: Rng) -> tuple[Estimate, int]:
        size, levels = self.size or min(budget // 20, 5000), []
        for _ in range(self._rounds):
            paths = simulate(model.system, size, rng, steering.policy(), exposures=True)
            steering.learn(paths)
            levels.append({"trajectories": size, "failed": int(paths.failed.sum())})
        spent = self._rounds * size
        found, done = estimate_mission(model, budget - spent, rng, steering, self.target_cv)
        found.levels, found.details["theta"] = [dict(level) for level in levels], steering.tunings[0].theta
        if found.details.get("variance_ratio"):
            found.details["variance_ratio"] *= (budget - spent) / (done + spent)
        return found, done + spent
