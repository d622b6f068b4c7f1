"""One method for any event: explore, learn the margin, and end with importance sampling on the model itself.

1. Two independent subset simulations find the event. In few dimensions a wide sample adds regions that no slope leads
   to.
2. A network learns the margin, put on the scale of the reliability index so that no monotone change of the output
   matters. It is refined on batches drawn where it foresees failure.
3. The second subset simulation, which the network has not seen, shows what the proposal would miss, and is then
   learnt too. If the network cannot hold the event, the rest of the budget goes to subset simulation.
4. The last runs are drawn from a defensive proposal that is fixed beforehand, and they alone make the estimate.

With under a thousand runs and few inputs, kriging takes the place of steps 1 to 3.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from uqflow.errors import listing
from uqflow.methods.base import Context
from uqflow.methods.rare_events.auto.network import FULL_RANK_UP_TO, Reduction, Ridge
from uqflow.methods.rare_events.estimate import Estimate, log_interval
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.importance.candidates import Pool, covering
from uqflow.methods.rare_events.kriging.bayesian_is import second_stage
from uqflow.methods.rare_events.kriging.surrogate import Learner
from uqflow.methods.rare_events.monte_carlo import plain_sampling
from uqflow.methods.rare_events.rare_event import RareEvent, RareEventResult
from uqflow.methods.rare_events.subset.simulation import Ladder
from uqflow.numerics.arrays import Array, Rng, few_threads
from uqflow.numerics.mixtures import clusters
from uqflow.report.views import Section
from uqflow.wording import count, percent

_DEFENCE = 0.15
_MOST_EXPLORED = 6000


def least_budget(dimension: int) -> int:
    return min(100, 4 * dimension + 20)


def estimate_anyhow(limit: LimitState, rng: Rng) -> Estimate:
    if limit.left < 1000 and limit.dimension <= 12 and limit.left >= 4 * limit.dimension + 20:
        return _by_kriging(limit, rng)
    if limit.left < 1000:
        return _by_subset(limit, [], rng, "the budget is too small to learn the output of so many inputs")
    share = min(int(0.17 * limit.left), max(_MOST_EXPLORED, limit.left // 30))
    ladders = [Ladder(limit, limit.dimension, share, rng, share=0.15).climb()]
    if ladders[0].estimate().probability > 0.3:
        found = plain_sampling(limit, rng)
        found.details = {"route": "monte_carlo", "why": "the event is not rare"}
        return found
    ladders.append(Ladder(limit, limit.dimension, share, rng, share=0.15).climb())
    highest = max(ladders, key=lambda ladder: ladder.levels[-1].floor)
    for _ in range(3):  # a very rare event may lie a level or two further
        if not any(ladder.reached for ladder in ladders):
            highest.budget += share // 4
            highest.climb()
    return _Learning(limit, ladders, rng).finish()


def _by_kriging(limit: LimitState, rng: Rng) -> Estimate:
    total = limit.left
    learner, batch = Learner(limit, max(2 * limit.dimension + 6, total // 5), rng), max(4, total // 25)
    while limit.left - batch >= max(0.45 * total, total - 300):
        learner.enrich(learner.pool(4000), batch)
    found = second_stage(limit, learner.pool(40_000), 0.0, _DEFENCE, rng)
    found.details = {"route": "kriging", "why": "few runs and few inputs"} | {
        k: v for k, v in found.details.items() if k in ("effective_size", "largest_weight")
    }
    return found


def _by_subset(limit: LimitState, earlier: list[Ladder], rng: Rng, why: str) -> Estimate:
    """Spend the rest on subset simulation, and average with the earlier ones that arrived, by their runs."""
    last = Ladder(limit, limit.dimension, limit.left, rng, reserve=limit.reserve).climb()
    found = last.estimate()
    if found.probability and found.probability < 1 and (arrived := [ladder for ladder in earlier if ladder.reached]):
        parts = [ladder.estimate() for ladder in (last, *arrived)]
        shares = np.array([ladder.calls for ladder in (last, *arrived)]) ** 1.5
        shares = shares / shares.sum()
        probability = float(shares @ [part.probability for part in parts])
        found.weights = found.weights * probability / found.probability
        found.probability, found.cv = probability, float(np.linalg.norm(shares * [part.cv for part in parts]))
        found.interval = log_interval(probability, found.cv, 12)
    found.details = {"route": "subset", "why": why}
    return found


@dataclass
class _Learning:
    limit: LimitState
    ladders: list[Ladder]
    rng: Rng
    points: list[Array] = field(default_factory=list)
    margins: list[Array] = field(default_factory=list)
    error: float = 0.3
    """Of the network near the limit, on runs that it had not seen."""
    rounds: list[dict[str, float]] = field(default_factory=list)

    def finish(self) -> Estimate:
        limit, rng, total = self.limit, self.rng, self.limit.left + sum(ladder.calls for ladder in self.ladders)
        self.ladders.sort(key=lambda ladder: not ladder.reached)
        self._take(self.ladders[0])
        self.points.append(self.ladders[1].levels[0].points)
        self.margins.append(self.ladders[1].levels[0].margins)
        if limit.dimension <= FULL_RANK_UP_TO:
            scales = rng.uniform(1.3, 2 + 2 / np.sqrt(limit.dimension), (min(total // 10, 1000), 1))
            self._run(scales * rng.standard_normal((len(scales), limit.dimension)))
        if (np.concatenate(self.margins) >= 0).sum() < 5:
            return _by_subset(limit, self.ladders, rng, "the first levels did not reach the event")
        self._set_scale()
        first = [
            np.concatenate([getattr(ladder.levels[0], key) for ladder in self.ladders]) for key in ("points", "margins")
        ]
        self.network = Ridge(first[0], self._scaled(first[1]), rng)
        batch, pool = min(total // 16, 1500), self._pool(4000, 15_000)
        for _ in range(2):
            self._refine(pool, batch)
            pool = self._pool(2000, 15_000)
        missed = self._missed(pool, self.ladders[1])
        self._take(self.ladders[1])
        least = 3 + (missed > 0.1)
        while len(self.rounds) < least or (self._improving() and limit.left > 0.3 * total):
            pool = self._pool(4000 if self.error > 0.2 else 2000, 15_000) if missed or len(self.rounds) > 2 else pool
            if missed > 0.1 and self.network.is_saturated():
                # A network that has met new regions often sheds its spare directions within a few rounds.
                if len(self.rounds) >= 5:
                    why = "the event depends on more directions than the network can hold"
                    return _by_subset(limit, self.ladders, rng, why)
                least = max(least, len(self.rounds) + 2)
            self._refine(pool, batch)
        spreads = [np.nan_to_num(ladder.estimate().cv, nan=3) * np.sqrt(ladder.calls) for ladder in self.ladders]
        if not min(np.nan_to_num(past["cv"], nan=np.inf) for past in self.rounds[-2:]) * np.sqrt(batch) < 0.7 * np.mean(
            spreads
        ):
            return _by_subset(limit, self.ladders, rng, "the network did not learn the output well enough")
        pool = self._pool(
            3000, int(np.clip(40 * limit.left, 100_000, 400_000)) + 2 * limit.left * (limit.left > 100_000)
        )
        rows, log_weights = pool.shortened(*pool.choose(limit.left, rng, _DEFENCE), limit.spendable)
        points = self.reduction.expand(pool.points[rows], rng)
        return self._explained(pool.estimate(rows, log_weights, points, limit(points)))

    def _improving(self) -> bool:
        """Whether another round is likely to pay: the network is still rough, and the last one helped."""
        before, last = (past["network's error"] for past in self.rounds[-2:])
        return len(self.rounds) < 7 and last > 0.15 and (last < 0.85 * before or not self.rounds[-1]["cv"] < 0.25)

    def _take(self, ladder: Ladder) -> None:
        for level in ladder.levels[ladder is not self.ladders[0] :]:
            distinct = np.unique(level.points[:, 0], return_index=True)[1]
            self.points.append(level.points[distinct])
            self.margins.append(level.margins[distinct])

    def _run(self, points: Array) -> Array:
        self.points.append(points)
        self.margins.append(self.limit(points))
        return self.margins[-1]

    def _set_scale(self) -> None:
        """Knots that take the margin to its reliability index, less the event's, as the first ladder saw it."""
        margins, above = self.ladders[0].curve()
        bulk = np.sort(self.ladders[0].levels[0].margins)
        shares = np.array([0.01, 0.05, 0.15, 0.3, 0.5])
        margins, above = (
            np.append(bulk[(shares * len(bulk)).astype(int)], margins[above < 0.45]),
            np.append(1 - shares, above[above < 0.45]),
        )
        knots: list[float] = []
        indices = [-np.inf]
        for margin, index in zip(margins, -ndtri(above), strict=True):
            if np.isfinite(margin) and index > indices[-1] + 0.3 and (not knots or margin > knots[-1]):
                knots.append(margin)
                indices.append(index)
        indices = indices[1:] or [0.0]
        every = np.concatenate(self.margins)
        knots = knots or [-1.0]
        slope = (indices[-1] - indices[-2]) / (knots[-1] - knots[-2]) if len(knots) > 1 else np.inf
        beyond = every[np.isfinite(every) & (every > knots[-1])]
        for margin in np.unique(np.quantile(beyond, [0.3, 0.6, 0.8, 0.95], method="lower")) if beyond.size else ():
            indices.append(indices[-1] + float(np.clip(slope * (margin - knots[-1]), 0.02, 0.7)))
            knots.append(margin)
        self.knots = np.array(knots), np.array(indices)
        # Where the output moves in steps, the limit lies halfway between the two values around it.
        sides = every[every < 0].max(initial=-np.inf), every[every >= 0].min()
        self.offset = float(np.mean(np.interp(sides, *self.knots)))

    def _scaled(self, margins: Array) -> Array:
        values = np.interp(margins, *self.knots) - self.offset
        return np.where(margins >= 0, np.maximum(values, np.where(np.isinf(margins), 0.5, 0)), np.minimum(values, 0))

    def _pool(self, steps: int, size: int) -> Pool:
        points, margins = np.concatenate(self.points), np.concatenate(self.margins)
        values = self._scaled(margins)
        with few_threads():
            self.network.train(points, values, 1 + 2 * np.exp(-(values**2) / 0.5), steps)
            self.reduction: Reduction = self.network.reduction()
            # However rough the network, a wider band than this would draw the runs away from a very rare event.
            reduction, error = self.reduction, min(self.error, 1 / max(1, self.offset))
            self.band = error

            def score(reduced: Array) -> Array:
                return self.network.predict(reduction, reduced) / error

            failing = reduction.reduce(points[margins >= 0])
            nearest = failing[np.argsort((failing**2).sum(axis=1))[: max(20, len(failing) // 2)]]
            source = covering(score, lambda at: score(at) + 1.5, reduction.dimension, self.rng, nearest[:1000])
            return Pool.draw(source, score, size, self.rng)

    def _refine(self, pool: Pool, size: int) -> None:
        rows, log_weights = pool.choose(size, self.rng, 0.3)
        points = self.reduction.expand(pool.points[rows], self.rng)
        values, predicted = self._scaled(margins := self._run(points)), pool.scores[rows] * self.band
        if (near := np.minimum(np.abs(values), np.abs(predicted)) < max(0.3, self.band)).sum() > 10:
            self.error = float(np.clip(np.sqrt(np.mean((values - predicted)[near] ** 2)), 0.01, 1.5))
        found = pool.estimate(rows, log_weights, points, margins)
        self.rounds.append(
            {"runs": self.limit.calls, "probability": found.probability, "cv": found.cv, "network's error": self.error}
        )

    def _missed(self, pool: Pool, ladder: Ladder) -> float:
        """The share of a ladder's failing points where the proposal would put under a hundredth of what they need."""
        last = ladder.levels[-1]
        if not ladder.reached:
            return 0.0
        reduced = self.reduction.reduce(last.points[last.kept])
        log_weights = pool.log_weights(pool.source.log_ratio(reduced), pool.score(reduced), _DEFENCE, 0.0)
        return float(np.mean(log_weights > np.log(100 * max(self.rounds[-1]["probability"], 1e-300))))

    def _explained(self, found: Estimate) -> Estimate:
        rough = [ladder.estimate() for ladder in self.ladders if ladder.reached]
        if (
            found.interval
            and len(rough) > 1
            and all(part.interval and part.interval[0] > 1.5 * found.interval[1] for part in rough)
        ):
            found.problems.append(
                "both subset simulations found a larger probability, so a region may be missing; use subset"
            )
        found.levels = self.rounds
        margins, above = self.ladders[0].curve()
        tail = found.curve or (np.empty(0), np.empty(0))
        found.curve = (
            np.append(margins[margins < 0], tail[0]),
            np.append(np.maximum(above[margins < 0], found.probability), tail[1]),
        )
        found.details = {"route": "network", "why": "a network could learn the output"} | found.details
        return found


def _structure(found: Estimate, names: list[str], rng: Rng) -> dict[str, Any]:
    """The directions in which the failing runs differ from all runs, and the separate regions that they form."""
    shares = found.weights / found.weights.sum()
    strengths, vectors = np.linalg.eigh((found.points * shares[:, None]).T @ found.points)
    reach = 1.5 * np.sqrt(len(names) * (shares**2).sum()) + 0.1
    clear = np.flatnonzero((strengths > (1 + reach) ** 2) | (strengths < 0.7 * max(0, 1 - reach) ** 2))[::-1][:8]
    directions = []
    for vector, strength in zip(vectors.T[clear], strengths[clear], strict=True):
        vector = vector * np.sign(shares @ found.points @ vector or 1)
        leading = [k for k in np.argsort(-np.abs(vector))[:5] if abs(vector[k]) > 0.2 * np.abs(vector).max()]
        directions.append(
            {"root_mean_square": np.sqrt(max(strength, 0)), "inputs": {names[k]: vector[k] for k in leading}}
        )
    wide = found.points @ vectors[:, clear[strengths[clear] > 1]]
    regions = [1.0]
    if wide.shape[1]:
        labels = clusters(wide, shares, min(12, len(wide)), rng)
        groups = [(shares[labels == k].sum(), shares[labels == k] @ wide[labels == k]) for k in np.unique(labels)]
        merged: list[list[Any]] = []
        for share, total in sorted(groups, key=lambda group: -group[0]):  # clusters under 45 degrees apart are one
            close = [
                other for other in merged if other[1] @ total > 0.7 * np.linalg.norm(other[1]) * np.linalg.norm(total)
            ]
            if close:
                close[0][0] += share
            else:
                merged.append([share, total])
        regions = sorted((share for share, _ in merged if share > 0.01), reverse=True)
    return {"directions": directions, "regions": regions}


class Auto(RareEvent):
    """Takes only the event and the budget. It finds the failure regions, learns the output, and ends with importance
    sampling on the model itself; where that would not be safe, it falls back on subset simulation."""

    def least_budget(self, dimension: int) -> int:
        return least_budget(dimension)

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        return estimate_anyhow(limit, rng)

    def checked_estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        found = super().checked_estimate(limit, rng)
        found.details = {"route": "monte_carlo", "why": "no stratum needed more"} | found.details
        if len(found.weights) >= 20 and limit.dimension <= 2000:
            found.details |= _structure(found, limit.inputs.names, rng)
        return found

    def show(self, result: RareEventResult, context: Context, section: Section) -> None:
        super().show(result, context, section)
        details = result.details
        routes = {
            "network": "importance sampling guided by a network",
            "kriging": "importance sampling guided by kriging",
        }
        text = f"It chose {routes.get(details['route'], details['route'])}: {details['why']}."
        if "regions" in details:
            shares = f" ({listing(percent(share, 2) for share in details['regions'])})" * (len(details["regions"]) > 1)
            text += (
                f" The failing runs form {count(len(details['regions']), 'region')}{shares}, "
                f"along {count(len(details['directions']), 'direction')}."
            )
            rows = [
                [d["root_mean_square"], ", ".join(f"{w:+.2f} {name}" for name, w in d["inputs"].items())]
                for d in details["directions"]
            ]
            section.table("Directions, in normal space", ["reach (1 for all runs)", "largest components"], rows)
        section.answer(text)
