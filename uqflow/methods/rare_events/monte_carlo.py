"""Plain Monte Carlo."""

from __future__ import annotations

import numpy as np

from uqflow.methods.rare_events.estimate import Estimate, binomial, exceedance
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.pdmp.missions import estimate_mission
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.numerics.arrays import Rng
from uqflow.options import Count
from uqflow.pdmp.model import ProcessModel

_MOST_KEPT = 20_000


def plain_sampling(limit: LimitState, rng: Rng, target_cv: float | None = None, batch: int | None = None) -> Estimate:
    size = hits = 0
    failing, every = [], []
    batch = batch or max(100, 5_000_000 // limit.dimension)
    while limit.spendable and not (target_cv and hits >= 10 and (1 - hits / size) / hits <= target_cv**2):
        points = rng.standard_normal(
            (min(limit.spendable, batch, max(200, size // 4) if target_cv else batch), limit.dimension)
        )
        margins = limit(points)
        failing += [(points[margins >= 0], margins[margins >= 0])] * (hits < _MOST_KEPT)
        every.append(margins)
        size, hits = size + len(margins), hits + int((margins >= 0).sum())
    estimate = binomial(hits, size, *(np.concatenate(side) for side in zip(*failing, strict=True)))
    estimate.curve = exceedance(np.concatenate(every), np.full(size, 1 / size))
    return estimate


class MonteCarlo(RareEvent):
    """Counts the event among independent runs. Its interval is exact, and gives an upper bound if it never happens."""

    takes_process = True
    needs_checks = False

    size: Count | None = None
    """Runs in each batch; without a budget, the number of runs."""

    def calls(self, dimension: int) -> int:
        return self.budget or self.size or self.default_budget

    def least_budget(self, dimension: int) -> int:
        return 1

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        return plain_sampling(limit, rng, self.target_cv, self.size)

    def mission(self, model: ProcessModel, budget: int, rng: Rng) -> tuple[Estimate, int]:
        return estimate_mission(model, budget, rng, target_cv=self.target_cv)
