"""A method's estimate made safe: stratum by stratum if discrete inputs have rare values, and checked afterwards.

With strata of mass m_k and probabilities p_k within them, p = sum m_k p_k. A small Monte Carlo pilot in each stratum
shows where the budget is needed. Where the event is common, plain sampling goes on; where it is rare, the method runs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from uqflow.methods.rare_events.estimate import REGION_LEFT_OUT, Estimate, binomial, exceedance, interval_of_sum
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.other_regions import find_other_region, negligible_beside, reserve_for
from uqflow.methods.rare_events.strata import Stratum, stratify
from uqflow.numerics.arrays import Array, Rng

Estimator = Callable[[LimitState, Rng], Estimate]

MOST_STRATA = 12
_RUNS_PER_STRATUM = 25
"""A small budget gets fewer strata, with about this many runs for each."""
_PILOT_SHARE, _SMALLEST_PILOT, _LARGEST_PILOT = 0.15, 4, 100
_COMMON = 0.1
"""If the event happens in this share of a pilot, plain sampling does as well as any method."""
_UNSEEN = 0.002
"""A stratum whose whole mass is under this share of the probability gets no run. Its mass widens the interval."""
_SETTLED = 0.01
"""A stratum gets no more runs once its interval is narrower than this share of the probability."""
_LEAST_WEIGHT = 0.3
"""A pilot that never reached the event says little, so its stratum gets at least this share of the largest budget."""
_CV_PER_RUN = 20
"""Times the root of the runs, about the coefficient of variation of subset simulation, the least precise method."""
_MATTERS = 0.25
"""A stratum's problems are the step's if it holds this share of the probability, or could double it."""


def estimate_with_checks(
    limit: LimitState, method: Estimator, least_budget: Callable[[int], int], rng: Rng
) -> Estimate:
    """``least_budget`` gives the fewest runs that the method takes in a dimension."""
    if strata := strata_for(limit):
        return _by_strata(limit, strata, method, least_budget, rng)
    limit.reserve = reserve_for(limit.dimension, limit.left)
    found = method(limit, rng)
    if region := find_other_region(limit, found, negligible_beside(found.probability, found.cv), rng):
        others = [problem for problem in found.problems if problem != REGION_LEFT_OUT]  # this says the same, and where
        found.problems = [*others, region.problem(limit)]
    return found


def strata_for(limit: LimitState) -> list[Stratum]:
    return stratify(limit.inputs, int(np.clip(limit.left // _RUNS_PER_STRATUM, 2, MOST_STRATA)))


def pilot_size(budget: int, strata: int) -> int:
    return int(np.clip(_PILOT_SHARE * budget / strata, _SMALLEST_PILOT, _LARGEST_PILOT))


def listed_states(limit: LimitState, stratum: Stratum, runs_kept: int) -> tuple[Array, Array] | None:
    """The points and probabilities of a stratum that can be run in full, and still leave ``runs_kept``."""
    return None if limit.model.stochastic else stratum.states(limit.left - runs_kept)


@dataclass
class _Part:
    """One stratum, and what is known of the event within it."""

    stratum: Stratum
    limit: LimitState
    found: Estimate
    how: str = "left out"
    """Or listed, sampled, or method."""
    points: list[Array] = field(default_factory=list)
    margins: list[Array] = field(default_factory=list)
    """Of its plain samples, batch by batch."""

    @classmethod
    def unseen(cls, whole: LimitState, stratum: Stratum) -> _Part:
        nothing = np.empty(0)
        found = Estimate(0.0, np.nan, (0.0, 1.0), np.empty((0, len(stratum.free))), nothing, nothing)
        return cls(stratum, whole.within(stratum), found)

    @property
    def probability(self) -> float:
        """Of being in the stratum and in the event; so are the ``bounds``."""
        return self.stratum.mass * self.found.probability

    @property
    def bounds(self) -> Array:
        return self.stratum.mass * np.array(self.found.interval or (self.found.probability,) * 2)

    def run_in_full(self, points: Array, masses: Array) -> None:
        self.limit.budget += len(points)
        margins = self.limit.at(points)
        hit, self.how = margins >= 0, "listed"
        exact = min(1.0, float(masses[hit].sum()))
        normal = self.limit.inputs.to_normal(points[hit])
        self.found = Estimate(exact, 0.0, (exact, exact), normal, margins[hit], masses[hit])

    def sample(self, size: int, rng: Rng) -> None:
        self.limit.budget += size
        self.points.append(rng.standard_normal((size, self.limit.dimension)))
        self.margins.append(self.limit(self.points[-1]))
        points, margins = np.concatenate(self.points), np.concatenate(self.margins)
        hit, self.how = margins >= 0, "sampled"
        self.found = binomial(int(hit.sum()), len(hit), points[hit], margins[hit])

    def run_method(self, method: Estimator, budget: int, rng: Rng) -> None:
        self.limit.budget += budget
        self.limit.reserve = reserve_for(self.limit.dimension, budget)
        self.found, self.how = method(self.limit, rng), "method"

    def error_per_run(self) -> float:
        """A guess, from the pilot, of the standard error that the stratum would add with a single run."""
        margins = np.concatenate(self.margins)
        size, hits = len(margins), int((margins >= 0).sum())
        share = (hits + 0.5) / (size + 1)
        if not hits:  # as if the margin were normal
            known = margins[np.isfinite(margins)]
            share = min(share, float(ndtr(known.mean() / known.std())) if known.size and known.std() else 0.0)
        return self.stratum.mass * min(np.sqrt(share * (1 - share)), _CV_PER_RUN * share)

    def failing_points(self) -> Array:
        """In the normal space of all the inputs."""
        if self.how == "listed":
            return self.found.points
        return self.limit.inputs.to_normal(self.stratum.from_normal(self.found.points))


def _by_strata(
    limit: LimitState, strata: list[Stratum], method: Estimator, least_budget: Callable[[int], int], rng: Rng
) -> Estimate:
    parts = [_Part.unseen(limit, stratum) for stratum in strata]
    _run_pilots(limit, parts, rng)
    _share_budget(limit, parts, method, least_budget, rng)
    rough = _combined(parts)
    negligible = negligible_beside(rough.probability, rough.cv)
    missed = []
    for part in (part for part in parts if part.how == "method"):
        if region := find_other_region(part.limit, part.found, negligible / part.stratum.mass, rng):
            missed.append(
                f"in the states with {part.stratum.description}, {region.problem(part.limit, part.stratum.mass)}"
            )
        elif rough.probability and not part.found.probability and part.limit.lowest < part.limit.highest < 0:
            # The method followed the output and the probes looked far out, so not reaching the event is no fault. An
            # output that does not move gives neither anything to go by.
            part.found.problems = []
    limit.failed_far_out += sum(part.limit.failed_far_out for part in parts)
    found = _combined(parts)
    found.problems += missed
    return found


def _run_pilots(limit: LimitState, parts: list[_Part], rng: Rng) -> None:
    size = pilot_size(limit.left, len(parts))
    for index, part in enumerate(parts):
        later = len(parts) - 1 - index
        if states := listed_states(limit, part.stratum, later * size):
            part.run_in_full(*states)
        elif part.stratum.mass > _UNSEEN * sum(other.bounds[0] for other in parts):
            part.sample(min(size, limit.left), rng)


def _share_budget(
    limit: LimitState, parts: list[_Part], method: Estimator, least_budget: Callable[[int], int], rng: Rng
) -> None:
    """The stratum with most at stake goes first, since what it finds may show that others do not matter."""

    def needs(part: _Part) -> int:
        """The fewest runs for the method; 0 where plain sampling will do."""
        dimension = part.limit.dimension
        return least_budget(dimension) if part.found.probability < _COMMON and dimension else 0

    waiting = sorted((part for part in parts if part.how == "sampled"), key=lambda part: -part.error_per_run())
    largest = max((part.error_per_run() for part in waiting), default=0) or 1.0
    left = limit.left
    while True:
        known = sum(part.bounds[0] for part in parts)
        waiting = [part for part in waiting if np.ptp(part.bounds) > _SETTLED * known]
        if not waiting or not left:
            return
        weights = [max(_LEAST_WEIGHT, np.sqrt(part.error_per_run() / largest)) for part in waiting]
        part, budget = waiting.pop(0), max(1, int(left * weights[0] / sum(weights)))
        budget = min(budget, max(left - sum(needs(other) for other in waiting), budget // 4, 1))
        if 0 < (least := needs(part)) <= left:
            budget = max(budget, least)
            part.run_method(method, budget, rng)
        else:
            part.sample(budget, rng)
        left -= budget


def _combined(parts: list[_Part]) -> Estimate:
    probability = min(1.0, sum(part.probability for part in parts))
    error = np.linalg.norm([part.probability * np.nan_to_num(part.found.cv) for part in parts])
    low, high = interval_of_sum([part.probability for part in parts], [part.bounds for part in parts])
    found = Estimate(
        probability,
        float(error / probability) if probability else np.nan,
        (low, min(1.0, high)),
        np.concatenate([part.failing_points() for part in parts]),
        np.concatenate([part.found.margins for part in parts]),
        np.concatenate([part.stratum.mass * part.found.weights for part in parts]),
        strata=[(part.stratum.mass, part.found) for part in parts],
    )
    for part in parts:
        is_unbounded = part.found.interval is None
        if is_unbounded or part.probability >= _MATTERS * probability or part.bounds[1] >= probability:
            found.problems += [f"in the states with {part.stratum.description}, {text}" for text in part.found.problems]
            found.warnings += part.found.warnings
    if not probability:
        found.problems = found.problems[:1]
        if any(part.found.interval is None for part in parts):
            found.interval = None
    by_method = [part for part in parts if part.how == "method"]
    if by_method:
        leading = max(by_method, key=lambda part: part.probability).found
        found.levels = leading.levels
        found.details = {key: value for key, value in leading.details.items() if key in ("route", "why")}
    if found.margins.any():
        found.curve = exceedance(found.margins, found.weights)
    found.decay = max(parts, key=lambda part: part.probability).found.decay
    found.details["strata"] = [
        {
            "states": part.stratum.description,
            "mass": part.stratum.mass,
            "probability": None if part.how == "left out" else part.found.probability,
            "calls": part.limit.calls,
            "how": part.how,
        }
        for part in parts
    ]
    return found
