"""The subset simulation step."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field

from uqflow.errors import StudyError
from uqflow.methods.base import Forecast, Plan
from uqflow.methods.batches import Rounds
from uqflow.methods.rare_events.estimate import Estimate
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.methods.rare_events.subset.estimator import subset_estimate
from uqflow.methods.rare_events.subset.kernels import BUILT_IN, Kernel, load_kernel
from uqflow.methods.rare_events.subset.simulation import SMALLEST_LEVEL, SubsetSimulation, share_for, subset_rounds
from uqflow.numerics.arrays import Rng
from uqflow.options import Count, Number, parse

_LEVELS_ALLOWED = 12
"""With a size and no budget. At the usual share, they reach a probability of about 1e-12."""
_WALK_DIMENSIONS_PER_MOVE = 8
"""A random walk needs moves in proportion to the dimension to forget its seed, and a chain has only about ten points.
benchmarks/rare_events.py subset shows it sound with 2 inputs and far off with 100; the bound between is a judgement."""


class Subset(RareEvent):
    """Subset simulation: Markov chains climb to the event through ever rarer levels. It assumes little and takes any
    dimension, but needs thousands of runs."""

    size: Annotated[Count, Field(ge=SMALLEST_LEVEL)] | None = None
    """Points in each level; by default the budget is shared among the levels."""
    kernel: str = "conditional"
    """conditional, componentwise, random_walk, or a plugin's, such as vae."""
    kernel_options: dict[str, Any] = {}
    """For a plugin's kernel."""
    share: Annotated[Number, Field(ge=0.01, le=0.5)] | None = None
    """The part of each level that starts the next; by default 0.1, and up to 0.2 to fill the study's batch."""
    moves: Annotated[Count, Field(le=100)] = 1
    """Moves between one kept point of a chain and the next."""

    def calls(self, dimension: int) -> int:
        return self.budget or (_LEVELS_ALLOWED * self.size * self.moves if self.size else self.default_budget)

    def least_budget(self, dimension: int) -> int:
        return self.size or super().least_budget(dimension)

    def _kernel(self) -> Kernel:
        try:
            kind = load_kernel(self.kernel)
        except StudyError as error:
            raise error.under("kernel") from None
        try:
            return kind(parse(kind.Settings, self.kernel_options))
        except StudyError as error:
            raise error.under("kernel_options") from None

    def plan(self, plan: Plan) -> Forecast:
        self._kernel()
        return super().plan(plan)

    def _share(self, budget: int, batch: int | None) -> float:
        return self.share or share_for(budget, batch, self.size)

    def rounds(self, dimension: int, budget: int, batch: int | None) -> Rounds:
        return subset_rounds(budget, self._share(budget, batch), self.size, self.moves)

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        simulation = SubsetSimulation(
            limit,
            limit.dimension,
            limit.left,
            rng,
            size=self.size,
            share=self._share(limit.left, limit.batch),
            moves=self.moves,
            kernel=self._kernel(),
            reserve=limit.reserve,
            recall=None if self.kernel in BUILT_IN else limit.recall,
        ).run()
        found = subset_estimate(simulation)
        is_too_slow = self.kernel == "random_walk" and limit.dimension > _WALK_DIMENSIONS_PER_MOVE * self.moves
        if is_too_slow and len(simulation.levels) > 1:
            found.problems.append(
                f"a random walk hardly moves in {limit.dimension} dimensions; use kernel: conditional"
            )
        return found
