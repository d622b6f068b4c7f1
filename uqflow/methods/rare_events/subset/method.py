"""The subset simulation step."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field

from uqflow.errors import StudyError
from uqflow.methods.base import Forecast, Plan
from uqflow.methods.rare_events.estimate import Estimate
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.methods.rare_events.subset.kernels import Kernel, load_kernel
from uqflow.methods.rare_events.subset.simulation import Ladder
from uqflow.numerics.arrays import Rng
from uqflow.options import Count, Number, parse


class Subset(RareEvent):
    """Subset simulation: Markov chains climb to the event through ever rarer levels. It assumes little and takes any
    dimension, but needs thousands of runs."""

    size: Annotated[Count, Field(ge=40)] | None = None
    """Points in each level; by default the budget is shared among the levels."""
    kernel: str = "conditional"
    """conditional, componentwise, random_walk, or a plugin's, such as vae."""
    kernel_options: dict[str, Any] = {}
    """For a plugin's kernel."""
    share: Annotated[Number, Field(ge=0.01, le=0.5)] = 0.1
    """The part of each level that starts the next."""
    moves: Annotated[Count, Field(le=100)] = 1
    """Moves between one kept point of a chain and the next."""

    def calls(self, dimension: int) -> int:
        return self.budget or (12 * self.size * self.moves if self.size else self.default_budget)

    def least_budget(self, dimension: int) -> int:
        return self.size or 100

    def _kernel(self) -> Kernel:
        key = "kernel"
        try:
            kind, key = load_kernel(self.kernel), "kernel_options"
            return kind(parse(kind.Settings, self.kernel_options))
        except StudyError as error:
            raise error.under(key) from None

    def plan(self, plan: Plan) -> Forecast:
        self._kernel()
        return super().plan(plan)

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        ladder = Ladder(
            limit,
            limit.dimension,
            limit.left,
            rng,
            self.size,
            self.share,
            self.moves,
            self._kernel(),
            reserve=limit.reserve,
        ).climb()
        found = ladder.estimate()
        if self.kernel == "random_walk" and limit.dimension > 8 * self.moves and len(ladder.levels) > 1:
            found.problems.append(
                f"a random walk hardly moves in {limit.dimension} dimensions; use kernel: conditional"
            )
        return found
