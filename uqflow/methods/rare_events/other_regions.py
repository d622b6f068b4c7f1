"""A search, after the estimate is made, for failure regions that it leaves out.

Every method follows the margin uphill, and so misses a region that no slope leads to: a second failure mode that is
quiet until it is near, a threshold, a corner where the solver fails. The search has three steps, in normal space.

1. *Probes* lie far out, so that a region as likely as the one found holds about a tenth of them, in any dimension.
2. A probe that fails, or whose margin has risen, is *followed*: runs with one input at a time put back show which
   inputs matter to it, and so does its gradient. Each gives a direction u, and bisection gives the distance r at which
   the event begins.
3. The half-space {u . x > r} is *weighed*: its probability is Phi(-r), and a few draws from it give the share that
   fails. If the estimate has far less than that in the same half-space, it is too low.

Finding nothing proves nothing. A finding rests on runs of the model, and is seldom a false alarm. The search is
uqflow's own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from uqflow.methods.batches import Found, Task, side_by_side
from uqflow.methods.rare_events.estimate import LOG_GUARD, Estimate
from uqflow.methods.rare_events.event import LimitState, Probed
from uqflow.numerics.arrays import Array, Rng
from uqflow.wording import number

REGION_LEFT_OUT = (
    "the event also happens in a region that the estimate leaves out, so it is too low; use auto or subset"
)
"""What a method says if it sees such a region by itself. A finding of this search replaces it."""
NOT_RARE = 0.2
"""Over this probability, a method's own runs see every region that matters."""
_MOST_PROBES = 40
"""A region that holds a tenth of the probes then escapes them all 1 time in 70."""
_FEWEST_PROBES = 2
"""One of each kind."""
_PROBING_SHARE = 0.4
"""Of the runs, when they are too few for all the probes."""
_MOST_FOLLOWED = 3
"""Following a probe takes up to two runs for each input, and failing probes mostly lead to the same region."""
_BEYOND = 0.4
"""Probes reach this many standard deviations past the distance at which a region stops mattering."""
_MOVED_SHARE = 0.4
"""The share of the inputs that a corner probe moves. Either kind of probe has this variance, times its reach^2."""
_RISE = 0.3
"""A safe probe is followed if its margin has come this share of the way from the usual one to the limit."""
_STEP = 0.3
"""Of the gradient at a probe: long, since the output may be rounded or noisy."""
_MULTIPLES = np.array([1, 1.5, 2.2, 3.3, 5, 8, 12, 20, 35, 60, 120, 400, 2e3, 2e4, 5e5, 1e8])
"""Bisection chooses among the distances whose half-spaces hold these multiples of a negligible probability."""
_WEIGHING_RUNS = 12
"""They give a half-space's failing share roughly, which will do beside a test that allows a factor of 2."""
_EXPLAINED_FACTOR, _EXPLAINED_POINTS = 2, 3
"""What an estimate has in a half-space is itself uncertain, by this factor and by this many of its heaviest points."""
_SHARE_RISK = 0.2
"""The failing share is taken at its lower 80% bound. A stricter one would let real regions pass on so few runs."""
_TELLING_MISSES = 3
"""If more draws than this are all safe, the failing run was a speck, not a region."""
_KEPT_TO_WEIGH, _MOST_LEADS = 8, 3
"""Runs that following leaves for the three directions that it tries, for bisection, and for a draw or two."""
_ROUGH = 0.15
"""Over this coefficient of variation, an estimate may also be far off in the region that it did find."""
_LEAST_SHARE = 0.01
"""However precise the estimate, a region under this share of it is not looked for."""
_LARGE_BUDGET_SHARE, _SMALL_BUDGET_SHARE, _MOST_BUDGET_SHARE = 0.06, 0.15, 0.3
"""What the search may take. Taking 6% of the runs from a method widens its interval by 3%."""
_LEAST_RUNS_PER_INPUT = 3
"""To probe, and to follow one probe both ways."""
_NEAR_RADIUS = 1.3
"""A probe within this multiple of the probes' reach needs no following."""
_LEAST_MOVE, _SHORTEST_PROBE = 1e-3, 0.1
"""As shares of the reach. A smaller move of one input is dropped, to save its run; a shorter probe is replaced."""
_KNOWN_COMPARED = 500
"""About this many of the estimate's failing points are enough to tell whether a probe is like them."""
_INPUTS_NAMED, _NAMED_MOVE_DIVISOR = 3, 3
"""A warning names up to 3 inputs, each of which moves at least a third as far as the first."""


def reserve_for(dimension: int, budget: int) -> int:
    """The runs to set aside: what the search can use, within 6% of a large budget and 15% of a small one.

    With many inputs even one probe takes more than that to follow, and it may have up to 30%.
    """
    useful = _MOST_PROBES + _MOST_FOLLOWED * (2 * dimension + _KEPT_TO_WEIGH + _WEIGHING_RUNS)
    affordable = min(_SMALL_BUDGET_SHARE * budget, max(_MOST_PROBES, _LARGE_BUDGET_SHARE * budget))
    needed = min(_MOST_BUDGET_SHARE * budget, _LEAST_RUNS_PER_INPUT * dimension + _FEWEST_PROBES, _MOST_PROBES)
    return int(min(useful, max(affordable, needed)))


def negligible_beside(probability: float, cv: float) -> float:
    """A probability that could be left out of an estimate without making its interval wrong."""
    return probability * float(np.clip(np.nan_to_num(cv), _LEAST_SHARE, 1))


@dataclass(frozen=True)
class Region:
    """A part of the event that an estimate leaves out."""

    point: Array
    """A failing point on its near side, in normal space."""
    probability: float | None
    """Rough, and more often too low than too high. None if no runs were left to weigh it."""

    def where(self, limit: LimitState) -> str:
        """The values of the few inputs that lead there."""
        point, usual = limit.from_normal(np.array([self.point, np.zeros(limit.dimension)]))
        scores, usual_scores = limit.inputs.to_scores(np.array([point, usual]))
        moves = np.abs(scores - usual_scores)
        furthest = np.argsort(-moves)[:_INPUTS_NAMED]
        names = [limit.inputs.names[k] for k in furthest if moves[k] >= moves.max() / _NAMED_MOVE_DIVISOR]
        values = limit.inputs.describe(point)
        shown = {name: values[name] if isinstance(values[name], str) else number(values[name]) for name in names}
        return ", ".join(f"{name} = {value}" for name, value in shown.items())

    def problem(self, limit: LimitState, mass: float = 1.0) -> str:
        """Why the estimate has not converged. ``mass`` is that of the stratum in which the region was found."""
        if self.probability is None:
            return (
                f"the event also happens far out, near {self.where(limit)}, and too few runs were left to tell whether "
                "that matters; raise the budget"
            )
        return (
            f"the event also happens in a region that the estimate leaves out, near {self.where(limit)}, so it is too "
            f"low by at least about {number(mass * self.probability, 1)}. Give each way to fail an output and a step "
            "of its own, or try auto with a larger budget"
        )


def find_other_region(limit: LimitState, found: Estimate, negligible: float, rng: Rng) -> Region | None:
    """Spend some of the calls that are left on looking for a region of over ``negligible`` probability."""
    if not _is_worth_probing(found, negligible) or (limit.left <= _FEWEST_PROBES and not limit.probed):
        return None
    failed_before = limit.failed - (int(np.isinf(limit.probed.margins).sum()) if limit.probed else 0)
    region = _Search(limit, found, negligible, rng).run()
    if region is None:
        limit.failed_far_out += limit.failed - failed_before
    return region


def run_with_probes(limit: LimitState, points: Array, foreseen: Estimate, rng: Rng) -> Array:
    """The margins of a method's last sample (n, d). The probes are run in the same round, if they can be.

    They are then placed by the estimate that a surrogate foresees. A stratum's depend on the others' estimates.
    """
    negligible, left = negligible_beside(foreseen.probability, foreseen.cv), limit.left - len(points)
    if limit.is_stratum or left <= _FEWEST_PROBES or not _is_worth_probing(foreseen, negligible):
        return limit(points)
    search = _Search(limit, foreseen, negligible, rng)
    probes = search.first_points(left)
    margins, of_probes = np.split(limit(np.vstack([points, probes])), [len(points)])
    limit.probed = Probed(probes, of_probes, search.radius)
    return margins


def _is_worth_probing(found: Estimate, negligible: float) -> bool:
    return 0 < negligible < NOT_RARE and found.probability <= NOT_RARE


def _beyond_plane(direction: Array, distance: float, size: int, rng: Rng) -> Array:
    """Draws (size, d) of the standard normal law, given that they lie past the plane, stratified by their depth."""
    points = rng.standard_normal((size, len(direction)))
    along = -ndtri(ndtr(-distance) * (np.arange(size) + 1 - rng.random(size)) / size)
    return points + np.outer(along - points @ direction, direction)


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), LOG_GUARD)


def _scaled_differences(margin: float, others: Array) -> Array:
    """``margin`` less each of the others, scaled so that the largest is 1 unless all are 0. A failed run gives 0."""
    with np.errstate(invalid="ignore"):
        differences = np.nan_to_num(margin - others, posinf=0, neginf=0)
    return differences / (np.abs(differences).max() or 1)


@dataclass
class _Search:
    """The three steps above, around one estimate."""

    limit: LimitState
    found: Estimate
    negligible: float
    rng: Rng
    _promised: int = 0
    """The most runs that the leads now being followed will take."""

    @property
    def radius(self) -> float:
        """A half-space further than this from the origin is negligible."""
        return -float(ndtri(max(self.negligible, LOG_GUARD)))

    @property
    def _distances(self) -> Array:
        """Those at which the event may be found to begin. They fall from the radius."""
        return np.append(self.radius, -ndtri(np.minimum(self.negligible * _MULTIPLES[1:], 0.5)))

    def first_points(self, left: int) -> Array:
        """The origin, and as many probes as ``left`` runs allow."""
        dimension = self.limit.dimension
        to_follow = dimension + _KEPT_TO_WEIGH + _WEIGHING_RUNS
        affordable = max(int(_PROBING_SHARE * left), left - to_follow, _FEWEST_PROBES)
        return self.limit.recall(np.vstack([np.zeros(dimension), self._probes(min(_MOST_PROBES, affordable))]))

    def _probed(self) -> Probed:
        """Those that the method has run, unless they fall short of the radius and there are runs for others."""
        limit = self.limit
        if limit.probed and (limit.probed.radius + _BEYOND / 2 > self.radius or limit.left <= _FEWEST_PROBES):
            return limit.probed
        points = self.first_points(limit.left)
        return Probed(points, limit(points), self.radius)

    def run(self) -> Region | None:
        limit, probed = self.limit, self._probed()
        probes, margins = probed.points[1:], probed.margins[1:]
        usual = max(probed.margins[0], np.median(np.minimum(probed.margins, 0)))
        suspects = limit.recall(np.array(self._suspects(probes, margins, usual), dtype=int)).tolist()
        if suspects and margins[suspects[0]] >= 0 and not self._can_follow(probes[suspects[0]]):
            return Region(probes[suspects[0]], None)
        for direction in self._follow(probes[suspects], margins[suspects]):
            if direction is not None and (region := self._weigh(direction)):
                return region
        return self._known_region() if self.found.cv > _ROUGH else None

    def _follow(self, probes: Array, margins: Array) -> Iterator[Array | None]:
        """A failing direction, or None, from each kind of lead of each probe.

        Each is sought only once those before have shown no region; or, with the study's batch, all in two rounds.
        """
        tasks = [
            self._lead_on(leads_from(probe, margin))
            for probe, margin in zip(probes, margins, strict=True)
            for leads_from in (self._by_putting_back, self._by_gradient)
        ]
        if self.limit.batch:
            yield from self._together(*tasks)
        else:
            for task in tasks:
                yield from self._together(task)

    def _lead_on(self, leads: Task[list[Array]]) -> Task[Array | None]:
        return (yield from self._failing((yield from leads)))

    def _together(self, *tasks: Task[Found]) -> list[Found]:
        found = side_by_side(tasks, self.limit)
        self._promised = 0
        return found

    @property
    def _free(self) -> int:
        return self.limit.left - self._promised

    def _known_region(self) -> Region | None:
        """Chains that stumble on a region late give it far too little weight, so weigh the one that is known too."""
        found = self.found
        if not len(found.points) or self.limit.left <= _KEPT_TO_WEIGH:
            return None
        deepest = found.points[found.margins.argmax()]
        (by_gradient,) = self._together(self._by_gradient(deepest, self.limit(deepest[None])[0]))
        (direction,) = self._together(self._failing([found.weights @ found.points, *by_gradient]))
        return None if direction is None else self._weigh(direction)

    def _can_follow(self, probe: Array) -> bool:
        """A probe near the radius is its own direction. One further out needs a run for every few inputs it moves."""
        is_near = np.linalg.norm(probe) < _NEAR_RADIUS * (self.radius + _BEYOND)
        return bool(is_near or self.limit.left - _KEPT_TO_WEIGH >= np.sqrt(np.count_nonzero(probe)))

    def _probes(self, size: int) -> Array:
        """Up to ``size`` probes. Half are corners, which move a few inputs all the way; half are a wide normal sample.

        They are built in units of the reach. Each input goes up in as many corners as it goes down in.
        """
        dimension, reach = self.limit.dimension, self.radius + _BEYOND
        count = size - size // 2
        moved = min(count // 2, int(np.ceil(_MOVED_SHARE * count / 2)))
        signs = np.repeat([1.0, -1.0, 0.0], [moved, moved, count - 2 * moved])
        corners = self.rng.permuted(np.tile(signs[:, None], dimension), axis=0)
        spread = np.sqrt(_MOVED_SHARE) * self.rng.standard_normal((size - count, dimension))
        probes = np.vstack([corners, np.clip(spread, -1, 1)])
        # The region that is known needs no probes, and would hide the others.
        known = _unit(self.found.weights @ self.found.points)
        probes -= np.outer(np.maximum(probes @ known, 0), known)
        probes[np.abs(probes) < _LEAST_MOVE] = 0
        lengths = np.linalg.norm(probes, axis=1, keepdims=True)
        replacement = -known if known.any() else np.ones(dimension)
        probes = np.where(lengths > _SHORTEST_PROBE, probes, replacement)
        # No probe falls short of the reach, and no single input goes past it.
        return np.unique(reach * np.where(lengths > 1, np.clip(probes, -1, 1), _unit(probes)), axis=0)

    def _suspects(self, probes: Array, margins: Array, usual: float) -> list[int]:
        """Failing probes, the least like the known failures first; then the safe one that came nearest."""
        failing, safe = np.flatnonzero(margins >= 0), np.flatnonzero(margins < 0)
        known = self.found.points[:: max(1, len(self.found.points) // _KNOWN_COMPARED)]
        likeness = (_unit(probes[failing]) @ _unit(known).T).max(axis=1, initial=-1)
        rows = list(failing[np.argsort(likeness)])
        if safe.size and margins[safe].max() > (1 - _RISE) * usual:
            rows.append(safe[margins[safe].argmax()])
        return rows[:_MOST_FOLLOWED]

    def _failing(self, leads: list[Array]) -> Task[Array | None]:
        """Of these directions, the best in which the event happens at its ``_first_distance``."""
        tried = _unit(np.reshape([lead for lead in leads if lead.any()], (-1, self.limit.dimension)))[: self.limit.left]
        margins = yield self._distances[[self._first_distance(direction) for direction in tried]][:, None] * tried
        return tried[margins.argmax()] if (margins >= 0).any() else None

    def _by_putting_back(self, probe: Array, margin: float) -> Task[list[Array]]:
        """Leads that hold across a threshold: the inputs without which the probe would be safe, and the secant.

        If there are more inputs than runs to spare, they are put back in blocks.
        """
        moved = np.flatnonzero(probe)
        count = min(len(moved), self._free - _KEPT_TO_WEIGH)
        if count < 2:
            self._promised += 1
            return [probe] if self._free >= 0 else []
        self._promised += count + _MOST_LEADS
        parts = np.zeros((count, len(probe)))  # each row is one block's share of the probe
        parts[np.arange(len(moved)) % count, moved] = probe[moved]
        margins = yield probe - parts
        secant = (_scaled_differences(margin, margins) / (parts**2).sum(axis=1)) @ parts
        if margin < 0:
            return [secant, probe]
        return [parts[margins < 0].sum(axis=0), secant, probe]

    def _by_gradient(self, probe: Array, margin: float) -> Task[list[Array]]:
        """The lead to a region that is bounded by a plane, however many inputs it takes."""
        dimension = self.limit.dimension
        if not np.isfinite(margin) or self._free < dimension + _KEPT_TO_WEIGH:
            return []
        self._promised += dimension + 1
        return [_scaled_differences(margin, (yield probe - _STEP * np.eye(dimension)))]

    def _explained(self, direction: Array, distance: float) -> tuple[float, float]:
        """The estimate's probability in the half-space past this distance, and the most that it could account for."""
        found = self.found
        counted = float(found.weights[found.points @ direction >= distance].sum())
        most = _EXPLAINED_FACTOR * counted + _EXPLAINED_POINTS * found.weights.max(initial=0) + self.negligible
        return counted, most

    def _first_distance(self, direction: Array) -> int:
        """Which of the distances a direction is tried at: the radius.

        With the study's batch it is the furthest whose half-space the estimate does not explain. A safe run there
        saves the rounds of a bisection that could find only a region that is known.
        """
        if not self.limit.batch:
            return 0
        is_news = [ndtr(-distance) > self._explained(direction, distance)[1] for distance in self._distances]
        return is_news.index(True) if any(is_news) else len(is_news) - 1

    def _distance(self, direction: Array) -> float:
        """About where the event begins along a direction in which it happens at its ``_first_distance``.

        It is found by bisection; or, with the study's batch and runs to spare, by trying several distances at once.
        """
        limit, distances = self.limit, self._distances
        low, high = self._first_distance(direction) + 1, len(distances)  # the first safe one is among low, ..., high
        while low < high and limit.left:
            to_spare = (limit.left - _WEIGHING_RUNS) // 2
            count = max(1, min(limit.batch or 1, high - low, to_spare))
            tried = low + (high - low) * np.arange(1, count + 1) // (count + 1)
            is_safe = limit(np.outer(distances[tried], direction)) < 0
            high = tried[is_safe].min(initial=high)
            low = tried[tried < high].max(initial=low - 1) + 1
        return float(distances[low - 1])

    def _weigh(self, direction: Array) -> Region | None:
        """The region in this direction, if it holds clearly more probability than the estimate has there."""
        distance = self._distance(direction)
        half_space = float(ndtr(-distance))
        counted, explained = self._explained(direction, distance)
        if half_space <= explained:
            return None
        size = min(_WEIGHING_RUNS, self.limit.left)
        hits = int((self.limit(_beyond_plane(direction, distance, size, self.rng)) >= 0).sum()) if size else 0
        # A quantile of the failing share's beta law. The run on the near side counts as one more hit.
        least_share = betaincinv(hits + 1, size - hits + 0.5, _SHARE_RISK)
        if half_space * least_share <= explained or (size > _TELLING_MISSES and not hits):
            return None
        return Region(distance * direction, half_space * (hits + 1) / (size + 1) - counted)
