"""The main route of `auto`: learn the margin with a network, and let the network guide importance sampling.

It starts from two independent subset simulations, the *explorations*.

1. The network is trained on the first, and in few dimensions on a wide sample too. The second is held out.
2. In each *round*, a batch is run where the network foresees failure. The batch measures its error, and joins its
   training set.
3. After two rounds, the held-out failing points show what the proposal would miss. They then join the training set,
   and rounds go on while they pay.
4. If the network cannot hold the event, the rest of the budget goes to subset simulation. Otherwise it goes to one
   last sample from the network's proposal, which alone makes the estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from uqflow.methods.rare_events.auto.index_scale import IndexScale
from uqflow.methods.rare_events.auto.network import FULL_RANK_UP_TO, MarginNetwork
from uqflow.methods.rare_events.auto.reduced_space import ReducedSpace
from uqflow.methods.rare_events.auto.routes import by_subset
from uqflow.methods.rare_events.auto.settings import AutoSettings
from uqflow.methods.rare_events.details import Route, Stage
from uqflow.methods.rare_events.estimate import LOG_GUARD, Curve, Estimate
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.importance.candidates import OPTIMISM, Candidates, Chosen, covering_mixture
from uqflow.methods.rare_events.subset.estimator import subset_curve, subset_estimate
from uqflow.methods.rare_events.subset.simulation import Level, SubsetSimulation
from uqflow.numerics.arrays import Array, Rng, few_threads


@dataclass(frozen=True)
class Round(Stage):
    """One batch of refinement, and the estimate that it gives by itself."""

    runs: int
    """All that had been made when it ended."""
    probability: float
    cv: float
    error: float = field(metadata={"key": "network's error"})


@dataclass(frozen=True)
class _Proposal:
    """Where the network, as it was last trained, would have the model run."""

    space: ReducedSpace
    candidates: Candidates
    """Their points are in ``space``."""
    error: float
    """A candidate's score is the network's prediction over this."""


class _TrainingSet:
    """The runs that the network learns from: points (n, d) and margins (n,)."""

    def __init__(self, dimension: int) -> None:
        self.points, self.margins = np.empty((0, dimension)), np.empty(0)

    def add(self, points: Array, margins: Array) -> None:
        self.points = np.concatenate([self.points, points])
        self.margins = np.concatenate([self.margins, margins])

    def add_levels(self, levels: list[Level]) -> None:
        for level in levels:
            # A chain repeats its point at each rejected move. One coordinate is enough to tell points apart.
            _, distinct = np.unique(level.points[:, 0], return_index=True)
            self.add(level.points[distinct], level.margins[distinct])


def by_network(limit: LimitState, explorations: list[SubsetSimulation], rng: Rng, settings: AutoSettings) -> Estimate:
    """Take the four steps above."""
    budget = limit.left + sum(exploration.calls for exploration in explorations)
    # If only one reached the event, that is the one to learn from.
    learnt, held_out = sorted(explorations, key=lambda exploration: not exploration.reached)
    training = _TrainingSet(limit.dimension)
    training.add_levels(learnt.levels)
    training.add(held_out.levels[0].points, held_out.levels[0].margins)  # plain draws, which give no region away
    if limit.dimension <= FULL_RANK_UP_TO:
        points = _wide_sample(limit.dimension, budget, rng, settings)
        training.add(points, limit(points))
    if (training.margins >= 0).sum() < settings.fewest_failures:
        return by_subset(limit, explorations, "the first levels did not reach the event", rng, settings)

    learning = _Learning(limit, learnt, held_out, training, budget, rng, settings)
    if why_given_up := learning.refine():
        return by_subset(limit, explorations, why_given_up, rng, settings)

    found = learning.last_sample()
    found.stages = learning.rounds
    found.curve = _joined_curve(found, subset_curve(learnt))
    found.details.route = Route("network", "a network could learn the output")
    if _both_found_more(explorations, found, settings.disagreement):
        found.problems.append(
            "both subset simulations found a larger probability, so a region may be missing; use subset"
        )
    return found


def _wide_sample(dimension: int, budget: int, rng: Rng, settings: AutoSettings) -> Array:
    """Normal points (n, d), each with a standard deviation of its own that is well over 1."""
    size = min(budget // settings.wide_divisor, settings.most_wide_runs)
    widest = settings.most_wide_deviation + settings.most_wide_deviation / np.sqrt(dimension)
    deviations = rng.uniform(settings.least_wide_deviation, widest, (size, 1))
    return deviations * rng.standard_normal((size, dimension))


def round_size(budget: int, batch: int | None, settings: AutoSettings) -> int:
    """The runs of a round of refinement. The study's batch can enlarge it, but a smaller one could measure no error."""
    usual = budget // settings.batch_divisor
    return min(max(usual, min(batch or 0, budget // settings.least_batch_divisor)), settings.largest_batch)


def another_round_may_pay(rounds: list[Round], settings: AutoSettings) -> bool:
    """Whether the network is still rough, and is either improving or too poor to stop with."""
    previous, latest = rounds[-2:]
    still_rough = latest.error > settings.good_error
    last_round_helped = latest.error < settings.least_gain * previous.error
    estimate_is_good = latest.cv < settings.good_cv  # false for the NaN of a round that saw no failure
    return len(rounds) < settings.most_rounds and still_rough and (last_round_helped or not estimate_is_good)


class _Learning:
    """The network, its training set, and the rounds so far."""

    def __init__(
        self,
        limit: LimitState,
        learnt: SubsetSimulation,
        held_out: SubsetSimulation,
        training: _TrainingSet,
        budget: int,
        rng: Rng,
        settings: AutoSettings,
    ) -> None:
        self.limit, self.budget, self.rng, self.settings = limit, budget, rng, settings
        self.learnt, self.held_out, self.training = learnt, held_out, training
        self.batch = round_size(budget, limit.batch, settings)
        self.rounds: list[Round] = []
        self.error = settings.first_error
        """The network's root mean square error near the limit, on runs that it had not seen."""
        self.scale = IndexScale.fit(subset_curve(learnt), learnt.levels[0].margins, training.margins)
        plain_points = np.concatenate([learnt.levels[0].points, held_out.levels[0].points])
        plain_margins = np.concatenate([learnt.levels[0].margins, held_out.levels[0].margins])
        self.network = MarginNetwork(plain_points, self.scale(plain_margins), rng)

    def refine(self) -> str | None:
        """Run the rounds. If the network should then be given up, say why."""
        settings = self.settings
        proposal = self._retrain(settings.long_training, settings.candidates)
        for _ in range(settings.blind_rounds):
            self._run_round(proposal)
            proposal = self._retrain(settings.short_training, settings.candidates)

        missed = self.limit.recall(self._missed_share(proposal))
        self.training.add_levels(self.held_out.levels[1:])
        has_new_region = missed > settings.most_missed
        least_rounds = settings.blind_rounds + (2 if has_new_region else 1)
        is_up_to_date = missed == 0  # the held-out runs then have nothing to teach

        while len(self.rounds) < least_rounds or self._can_go_on():
            if not is_up_to_date:
                steps = settings.long_training if self.error > settings.poor_error else settings.short_training
                proposal = self._retrain(steps, settings.candidates)
            if has_new_region and self.limit.recall(self.network.is_saturated()):
                if len(self.rounds) >= settings.saturated_rounds:
                    return "the event depends on more directions than the network can hold"
                least_rounds = max(least_rounds, len(self.rounds) + settings.recovery_rounds)
            self._run_round(proposal)
            is_up_to_date = False
        return None if self._beats_subset_simulation() else "the network did not learn the output well enough"

    def last_sample(self) -> Estimate:
        """Train once more, and spend the rest of the budget on the sample that makes the estimate."""
        limit, settings = self.limit, self.settings
        size = settings.last_candidates_per_run * limit.left
        size = int(np.clip(size, settings.fewest_last_candidates, settings.most_last_candidates))
        if limit.left > settings.fewest_last_candidates:
            size += 2 * limit.left  # the candidates must still outnumber the runs
        proposal = self._retrain(settings.last_training, size)
        chosen = proposal.candidates.choose(limit.left, self.rng, settings.defensive_share).shortened(limit.spendable)
        chosen = self._to_run(chosen, proposal)
        return chosen.estimate(limit(chosen.points))

    def _to_run(self, chosen: Chosen, proposal: _Proposal) -> Chosen:
        """The same choice, with its points in the whole space."""
        return self.limit.recall(chosen._replace(points=proposal.space.expand(chosen.points, self.rng)))

    def _can_go_on(self) -> bool:
        has_runs_to_spare = self.limit.left > self.settings.last_sample_share * self.budget
        return has_runs_to_spare and another_round_may_pay(self.rounds, self.settings)

    def _retrain(self, steps: int, size: int) -> _Proposal:
        """Train the network further on all the runs, and draw ``size`` candidates where it foresees failure."""
        settings = self.settings
        values = self.scale(self.training.margins)
        emphasis = 1 + settings.limit_emphasis * np.exp(-(values**2) / settings.emphasis_width)
        # At a reliability index b the density falls by a factor e every 1 / b. However rough the network, a wider band
        # than that would draw the runs away from the limit, toward the origin.
        error = min(self.error, 1 / max(1, self.scale.limit_index))
        with few_threads():
            self.network.train(self.training.points, values, emphasis, steps)
            space = self.network.reduced_space()

            def score(reduced: Array) -> Array:
                return self.network.predict(space, reduced) / error

            def optimistic(reduced: Array) -> Array:
                return score(reduced) + OPTIMISM

            source = covering_mixture(score, optimistic, self._anchors(space), self.rng)
            return _Proposal(space, Candidates.draw(source, score, size, self.rng), error)

    def _anchors(self, space: ReducedSpace) -> Array:
        """The failing runs nearest to the origin, in the reduced space."""
        failing = space.reduce(self.training.points[self.training.margins >= 0])
        count = min(max(self.settings.fewest_anchors, len(failing) // 2), self.settings.most_anchors)
        return failing[np.argsort((failing**2).sum(axis=1))[:count]]

    def _run_round(self, proposal: _Proposal) -> None:
        """Run one batch, and measure the network's error on it."""
        settings = self.settings
        chosen = proposal.candidates.choose(self.batch, self.rng, settings.round_defensive_share)
        chosen = self._to_run(chosen, proposal)
        margins = self.limit(chosen.points)
        self.training.add(chosen.points, margins)

        values, predicted = self.scale(margins), chosen.scores * proposal.error
        near = np.minimum(np.abs(values), np.abs(predicted)) < max(settings.near_limit, proposal.error)
        if near.sum() > settings.fewest_near:
            measured = np.sqrt(np.mean((values - predicted)[near] ** 2))
            self.error = float(np.clip(measured, settings.least_error, settings.most_error))
        found = chosen.estimate(margins)
        self.rounds.append(Round(self.limit.calls, found.probability, found.cv, self.error))

    def _missed_share(self, proposal: _Proposal) -> float:
        """The share of the held-out failing points where the last sample would hardly ever go."""
        if not self.held_out.reached:
            return 0.0
        last, candidates = self.held_out.levels[-1], proposal.candidates
        reduced = proposal.space.reduce(last.points[last.kept])
        log_weights = candidates.log_weights(
            candidates.source.log_ratio(reduced), candidates.score(reduced), self.settings.defensive_share
        )
        too_heavy = np.log(self.settings.missed_weight * max(self.rounds[-1].probability, LOG_GUARD))
        return float(np.mean(log_weights > too_heavy))

    def _beats_subset_simulation(self) -> bool:
        """Compare cv * sqrt(runs), which does not depend on the runs, for the better of the last two rounds."""
        of_subset = [
            np.nan_to_num(subset_estimate(exploration).cv, nan=self.settings.unreached_cv) * np.sqrt(exploration.calls)
            for exploration in (self.learnt, self.held_out)
        ]
        best_cv = min(np.nan_to_num(recent.cv, nan=np.inf) for recent in self.rounds[-2:])
        return bool(best_cv * np.sqrt(self.batch) < self.settings.needed_advantage * np.mean(of_subset))


def _both_found_more(explorations: list[SubsetSimulation], found: Estimate, factor: float) -> bool:
    if not found.interval or not all(exploration.reached for exploration in explorations):
        return False
    intervals = [subset_estimate(exploration).interval for exploration in explorations]
    return all(interval is not None and interval[0] > factor * found.interval[1] for interval in intervals)


def _joined_curve(found: Estimate, explored: Curve) -> Curve:
    """The exploration's exceedance curve below the limit, and the last sample's above it."""
    safe, tail = explored.margins < 0, found.curve or Curve.empty()
    return Curve(
        np.append(explored.margins[safe], tail.margins),
        np.append(np.maximum(explored.probabilities[safe], found.probability), tail.probabilities),
    )
