"""Plain Monte Carlo: the share p of n independent runs in which the event happens, with cv^2 = (1 - p) / (n p)."""

from __future__ import annotations

import math

import numpy as np

from uqflow.methods.base import Context
from uqflow.methods.batches import OWN_SIZE, Rounds, whole_batches
from uqflow.methods.rare_events.estimate import FEWEST_HITS, Estimate, binomial, exceedance
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.pdmp.missions import estimate_mission
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.numerics.arrays import Rng
from uqflow.options import Count

_MOST_KEPT = 20_000
"""Failing points only describe the event, so no more batches of them are kept once there are this many."""
_NUMBERS_PER_BATCH, _SMALLEST_BATCH = 5_000_000, 100
"""A batch of points takes 40 MB, unless that leaves it too few to keep the workers busy."""
_SMALLEST_STEP, _GROWTH_DIVISOR = 200, 4
"""With a target, each batch adds a quarter to the sample, and at least 200 runs or the study's batch. That bounds the
overshoot."""


def _meets(target_cv: float | None, hits: int, size: int) -> bool:
    if not target_cv or hits < FEWEST_HITS:
        return False
    return (1 - hits / size) / hits <= target_cv**2


def _next_size(done: int, dimension: int, has_target: bool, own_size: int | None, batch: int | None) -> int:
    """The runs of the round that follows ``done`` runs. The step's ``own_size`` goes before the study's ``batch``."""
    most = own_size or max(_SMALLEST_BATCH, _NUMBERS_PER_BATCH // dimension)
    if not has_target:
        return most
    if batch and not own_size:
        return min(most, whole_batches(done // _GROWTH_DIVISOR, batch))
    return min(most, max(_SMALLEST_STEP, done // _GROWTH_DIVISOR))


def plain_sampling(
    limit: LimitState, rng: Rng, target_cv: float | None = None, own_size: int | None = None
) -> Estimate:
    """Run batches of independent points until the budget is spent, or the target is met."""
    size = hits = 0
    failing_points, failing_margins, all_margins = [], [], []
    while limit.spendable and not _meets(target_cv, hits, size):
        count = min(limit.spendable, _next_size(size, limit.dimension, bool(target_cv), own_size, limit.batch))
        points = rng.standard_normal((count, limit.dimension))
        margins = limit(points)
        hit = margins >= 0
        if hits < _MOST_KEPT:
            failing_points.append(points[hit])
            failing_margins.append(margins[hit])
        all_margins.append(margins)
        size += count
        hits += int(hit.sum())
    estimate = binomial(hits, size, np.concatenate(failing_points), np.concatenate(failing_margins))
    estimate.curve = exceedance(np.concatenate(all_margins), np.full(size, 1 / size))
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

    def rounds(self, dimension: int, budget: int, batch: int | None) -> Rounds:
        """If the whole budget is spent."""
        number = done = 0
        while done < budget:
            size = _next_size(done, dimension, bool(self.target_cv), self.size, batch)
            number, done = number + 1, done + size
            if size == self.size:  # all the others are alike
                number, done = number + math.ceil(max(0, budget - done) / size), budget
        return Rounds(number, budget // number, OWN_SIZE if self.size and number > 1 else "")

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        return plain_sampling(limit, rng, self.target_cv, self.size)

    def mission(self, context: Context, budget: int) -> tuple[Estimate, int]:
        return estimate_mission(context.model, budget, context.rng, target_cv=self.target_cv)
