"""Running a method safely: stratum by stratum if discrete inputs have rare values, and with probes afterwards.

With strata of mass m_k and probabilities p_k within them, p = sum m_k p_k. A small Monte Carlo pilot in each stratum
shows where the budget is needed. Where the event is common, plain sampling goes on; where it is rare, the method runs.

The best budgets would be proportional to the strata's standard errors for one run. A pilot knows those poorly, so their
square roots are used, with a floor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Plan
from uqflow.methods.batches import Rounds
from uqflow.methods.rare_events.details import StratumSummary, Treatment
from uqflow.methods.rare_events.estimate import Estimate, binomial, exceedance, interval_of_sum
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.other_regions import REGION_LEFT_OUT, find_other_region, negligible_beside, reserve_for
from uqflow.methods.rare_events.strata import Stratum, stratify
from uqflow.numerics.arrays import Array, Rng

Estimator = Callable[[LimitState, Rng], Estimate]

MOST_STRATA = 12
"""Each is a decade or more rarer than the one before, so the last holds only what is improbable indeed."""
_RUNS_PER_STRATUM = 25
"""A small budget gets fewer strata, with about this many runs for each."""
_PILOT_SHARE, _SMALLEST_PILOT, _LARGEST_PILOT = 0.15, 4, 100
"""The pilots together take this share of the budget. They only rank the strata, for which 100 runs each are plenty."""
_LEAST_KEPT_DIVISOR = 4
"""A stratum gives up runs so that later ones can have their least budgets, but keeps a quarter of its share."""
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
_USUALLY_SEARCHED = 2
"""For forecasts: the strata in which the method runs. In rarer ones the event is mostly common, or cannot matter."""


def estimate_with_checks(
    limit: LimitState, method: Estimator, least_budget: Callable[[int], int], rng: Rng
) -> Estimate:
    """Run the method, in strata if there are any, and look for regions that it left out.

    ``least_budget`` gives the fewest runs that the method takes in a dimension.
    """
    if strata := strata_for(limit):
        return _by_strata(limit, strata, method, least_budget, rng)
    limit.reserve = reserve_for(limit.dimension, limit.left)
    found = method(limit, rng)
    if region := find_other_region(limit, found, negligible_beside(found.probability, found.cv), rng):
        others = [problem for problem in found.problems if problem != REGION_LEFT_OUT]  # this says the same, and where
        found.problems = [*others, region.problem(limit)]
    return found


def rounds_with_checks(plan: Plan, budget: int, of_method: Callable[[int, int, int | None], Rounds]) -> Rounds:
    """A forecast for ``estimate_with_checks``, from the method's own for a dimension, a budget and a batch.

    The probes take one round, and more only if they find something to follow. Each stratum has a pilot too.
    """
    strata = len(_affordable_strata(plan.inputs, budget))
    times = min(strata, _USUALLY_SEARCHED) or 1
    own = of_method(plan.inputs.dimension, budget // times, plan.batch)
    return own._replace(number=strata + times * (own.number + 1))


def strata_for(limit: LimitState) -> list[Stratum]:
    """As many strata as the budget can serve; none if no discrete input has a rare value."""
    return _affordable_strata(limit.inputs, limit.left)


def _affordable_strata(inputs: Inputs, budget: int) -> list[Stratum]:
    return stratify(inputs, int(np.clip(budget // _RUNS_PER_STRATUM, 2, MOST_STRATA)))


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
    how: Treatment = "left out"
    points: list[Array] = field(default_factory=list)
    margins: list[Array] = field(default_factory=list)
    """Of its plain samples, batch by batch."""

    @classmethod
    def unseen(cls, whole: LimitState, stratum: Stratum) -> _Part:
        """Before any run, when the event's probability in it could be anything."""
        found = Estimate.without_points(0.0, len(stratum.free))
        found.interval = 0.0, 1.0
        return cls(stratum, whole.within(stratum), found)

    @property
    def probability(self) -> float:
        """Of being in the stratum and in the event; so are the ``bounds``."""
        return self.stratum.mass * self.found.probability

    @property
    def bounds(self) -> Array:
        found = self.found
        return self.stratum.mass * np.array(found.interval or (found.probability, found.probability))

    def run_in_full(self, points: Array, masses: Array) -> None:
        self.limit.budget += len(points)
        margins = self.limit.at(points)
        hit = margins >= 0
        exact = min(1.0, float(masses[hit].sum()))
        normal = self.limit.inputs.to_normal(points[hit])
        self.found = Estimate(exact, 0.0, (exact, exact), normal, margins[hit], masses[hit])
        self.how = "listed"

    def sample(self, size: int, rng: Rng) -> None:
        self.limit.budget += size
        self.points.append(rng.standard_normal((size, self.limit.dimension)))
        self.margins.append(self.limit(self.points[-1]))
        points, margins = np.concatenate(self.points), np.concatenate(self.margins)
        hit = margins >= 0
        self.found = binomial(int(hit.sum()), len(hit), points[hit], margins[hit])
        self.how = "sampled"

    def run_method(self, method: Estimator, budget: int, rng: Rng) -> None:
        self.limit.budget += budget
        self.limit.reserve = reserve_for(self.limit.dimension, budget)
        self.found = method(self.limit, rng)
        self.how = "method"

    def error_per_run(self) -> float:
        """A guess, from the pilot, of the standard error that the stratum would add with a single run."""
        margins = np.concatenate(self.margins)
        size, hits = len(margins), int((margins >= 0).sum())
        share = (hits + 0.5) / (size + 1)  # the mean under Jeffreys' prior, which is never 0
        if not hits:
            known = margins[np.isfinite(margins)]
            if not known.size or not known.std():
                return 0.0
            share = min(share, float(ndtr(known.mean() / known.std())))  # as if the margin were normal
        # Plain sampling's error, or the method's if that is less.
        return self.stratum.mass * min(np.sqrt(share * (1 - share)), _CV_PER_RUN * share)

    def failing_points(self) -> Array:
        """In the normal space of all the inputs."""
        if self.how == "listed":
            return self.found.points
        return self.limit.inputs.to_normal(self.stratum.from_normal(self.found.points))

    def placed(self, problem: str) -> str:
        return f"in the states with {self.stratum.description}, {problem}"

    def summary(self) -> StratumSummary:
        probability = None if self.how == "left out" else self.found.probability
        return StratumSummary(self.stratum.description, self.stratum.mass, probability, self.limit.calls, self.how)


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
            missed.append(part.placed(region.problem(part.limit, part.stratum.mass)))
        elif rough.probability and not part.found.probability and part.limit.lowest < part.limit.highest < 0:
            # The method followed the output and the probes looked far out, so not reaching the event is no fault. An
            # output that does not move gives neither anything to go by.
            part.found.problems = []
    limit.failed_far_out += sum(part.limit.failed_far_out for part in parts)
    found = _combined(parts)
    found.problems += missed
    return found


def _run_pilots(limit: LimitState, parts: list[_Part], rng: Rng) -> None:
    """Run each stratum in full if it is a short list. Else sample it, unless it is too improbable to matter."""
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
    """Spend the rest of the budget on the sampled strata.

    The one with most at stake goes first, since what it finds may show that others do not matter.
    """

    def needs(part: _Part) -> int:
        """The fewest runs for the method; 0 where plain sampling will do."""
        dimension = part.limit.dimension
        return least_budget(dimension) if part.found.probability < _COMMON and dimension else 0

    waiting = sorted((part for part in parts if part.how == "sampled"), key=lambda part: -part.error_per_run())
    largest = max((part.error_per_run() for part in waiting), default=0) or 1.0  # if all are 0, they share evenly
    left = limit.left  # counted here, since what a method leaves unspent is kept for its probes
    while True:
        known = sum(part.bounds[0] for part in parts)
        waiting = [part for part in waiting if np.ptp(part.bounds) > _SETTLED * known]
        if not waiting or not left:
            return
        weights = [max(_LEAST_WEIGHT, np.sqrt(part.error_per_run() / largest)) for part in waiting]
        part = waiting.pop(0)
        own_share = max(1, int(left * weights[0] / sum(weights)))
        spare = left - sum(needs(other) for other in waiting)
        budget = min(own_share, max(spare, own_share // _LEAST_KEPT_DIVISOR, 1))
        least = needs(part)
        if 0 < least <= left:
            budget = max(budget, least)
            part.run_method(method, budget, rng)
        else:
            part.sample(budget, rng)
        left -= budget


def _combined(parts: list[_Part]) -> Estimate:
    """The sum over the strata, whose estimates are independent."""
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
            found.problems += [part.placed(problem) for problem in part.found.problems]
            found.warnings += part.found.warnings
    if not probability:
        found.problems = found.problems[:1]  # each stratum would say that it saw no event
        if any(part.found.interval is None for part in parts):
            found.interval = None
    by_method = [part for part in parts if part.how == "method"]
    if by_method:
        leading = max(by_method, key=lambda part: part.probability).found
        found.stages = leading.stages
        found.details.route = leading.details.route
    if found.margins.any():
        found.curve = exceedance(found.margins, found.weights)
    found.decay = max(parts, key=lambda part: part.probability).found.decay
    found.details.strata = [part.summary() for part in parts]
    return found
