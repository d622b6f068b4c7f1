"""The probability that a process fails before its horizon, from trajectories, and how that is shown.

Trajectories that are steered toward failure carry likelihood ratios w. The estimate from n of them is sum(w) / n over
those that fail [Chennetier, equation 1], and its cv^2 is sum(w^2) / sum(w)^2 - 1 / n. So a chunk of trajectories need
only return a few sums, which lets workers share the chunks.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from uqflow.methods import charts
from uqflow.methods.rare_events.details import FailureCauses, FailureSequence, TrajectoryWeights
from uqflow.methods.rare_events.estimate import FEWEST_HITS, Estimate, binomial, log_interval
from uqflow.models.model import Model
from uqflow.numerics.arrays import Array, Rng
from uqflow.pdmp.model import CHUNK, sums
from uqflow.pdmp.steering import Steering
from uqflow.pdmp.system import System
from uqflow.pdmp.trajectories import DRAWN, Trajectories, simulate
from uqflow.report.views import Panel, Section, thinned
from uqflow.wording import percent

_SEEDS = 2**52
"""A chunk's seed is its point in the ledger, so a double must hold it exactly."""
_FEWEST_CHUNKS = 4
"""With a target, each batch adds half to the sample, and at least this many chunks, so that workers can share them."""
_FEWEST_EFFECTIVE, _LARGEST_SHARE = 50, 0.1
"""Stricter than for points: poor steering can give an estimate that is far too low, with weights that look fair."""
_SEQUENCES_KEPT, _SEQUENCES_SHOWN = 20, 10
_VARIABLES_SHOWN, _TRAJECTORIES_SHOWN, _POINTS_SHOWN = 6, 8, 300
"""What a report has room for. The trajectories are so many that fail, and so many that survive."""


class _Sums(NamedTuple):
    """For each chunk, over its failing trajectories: their count, the sums of w, w^2 and w^4, and the largest w."""

    hits: Array
    first: Array
    second: Array
    fourth: Array
    largest: Array

    @classmethod
    def named(cls, given: Mapping[str, Any]) -> _Sums:
        return cls(*(np.atleast_1d(given[name]) for name in cls._fields))

    def followed_by(self, more: _Sums) -> _Sums:
        return _Sums(*(np.append(own, other) for own, other in zip(self, more, strict=True)))

    def meet(self, target_cv: float | None) -> bool:
        """Whether the cv is within the target, even without its term -1 / n."""
        if not target_cv or self.hits.sum() <= FEWEST_HITS:
            return False
        return bool(self.second.sum() ** 0.5 <= target_cv * self.first.sum())


def estimate_mission(
    model: Model, size: int, rng: Rng, steering: Steering | None = None, target_cv: float | None = None
) -> tuple[Estimate, int]:
    """The estimate from up to ``size`` trajectories, and how many it took.

    The first chunk takes the odd ones too. It is simulated here and kept whole, to show how the process fails.
    """
    later_chunks = max(0, size // CHUNK - 1)
    done = size - later_chunks * CHUNK
    policy = steering.policy() if steering else None
    trajectories = simulate(model.process.system, done, rng, policy)
    totals = _Sums.named(sums(trajectories))
    seeds = model.recall(rng.integers(_SEEDS, size=later_chunks))  # a simulation draws more or less as rounding falls
    while len(seeds) and not totals.meet(target_cv):
        count = max(_FEWEST_CHUNKS, done // CHUNK // 2) if target_cv else len(seeds)
        batch, seeds = seeds[:count], seeds[count:]
        totals = totals.followed_by(_Sums.named(model.process.chunks(batch, steering)))
        done += CHUNK * len(batch)

    if policy is None:
        found = binomial(int(totals.hits.sum()), done, np.empty(0), np.empty(0))
    else:
        found = _weighted_estimate(totals, done, size)
    found.details.causes = _causes(model.process.system, trajectories)
    found.trajectories = trajectories
    return found, done


def _weighted_estimate(totals: _Sums, done: int, size: int) -> Estimate:
    """From ``done`` steered trajectories. Its variance is compared with that of ``size`` plain ones."""
    first, second, fourth = totals.first.sum(), totals.second.sum(), totals.fourth.sum()
    found = Estimate.without_points(min(1.0, first / done))
    if not first:
        found.problems.append("no trajectory failed; check 'critical', or raise the budget")
        return found
    found.cv = float(np.sqrt(max(second / first**2 - 1 / done, 0)))
    freedom = second**2 / fourth if fourth else 0  # the fourth powers of tiny weights can underflow
    found.interval = log_interval(found.probability, found.cv, freedom)
    effective, largest = first**2 / second, totals.largest.max() / first
    variance_ratio = (1 - found.probability) / (found.probability * found.cv**2 * size) if found.cv else None
    found.details.trajectories = TrajectoryWeights(effective, largest, variance_ratio)
    if effective < _FEWEST_EFFECTIVE or largest > _LARGEST_SHARE:
        found.problems.append(
            f"the weights are worth only {effective:.0f} trajectories, so it may be far too low; raise the budget"
        )
    return found


def _causes(system: System, trajectories: Trajectories) -> FailureCauses:
    """The likeliest sequences, without the jumps that were undone before the end; and each component's part."""
    rows = np.flatnonzero(trajectories.failed)
    if not rows.size:
        return FailureCauses([], {})
    weights = np.exp(trajectories.log_weights[rows] - trajectories.log_weights[rows].max())
    weights /= weights.sum()
    last_jumps = np.zeros(trajectories.modes.shape, dtype=int)  # the turn at which each component last jumped
    for turn, (ids, components, *_) in enumerate(trajectories.jumps, 1):
        last_jumps[ids, components] = turn

    final_modes = trajectories.modes[rows]
    shares: defaultdict[tuple[str, ...], float] = defaultdict(float)
    for modes, turns, weight in zip(final_modes.tolist(), last_jumps[rows], weights.tolist(), strict=True):
        changed = [component for component in np.argsort(turns).tolist() if modes[component] != 0]
        sequence = tuple(f"{system.components[k]} {system.states[k][modes[k]]}" for k in changed)
        shares[sequence] += weight
    likeliest = sorted(shares, key=lambda sequence: -shares[sequence])[:_SEQUENCES_KEPT]
    return FailureCauses(
        [FailureSequence(list(sequence), shares[sequence]) for sequence in likeliest],
        dict(zip(system.components, weights @ (final_modes != 0), strict=True)),
    )


def show_mission(system: System, found: Estimate, section: Section) -> None:
    """The notes, tables and figures of a process's estimate."""
    weights, causes = found.details.trajectories, found.details.causes
    if weights and weights.variance_ratio:
        section.note(f"Its variance is about {weights.variance_ratio:,.0f} times below that of plain Monte Carlo.")
    if causes and causes.sequences:
        rows = [
            [percent(sequence.share, 2), ", ".join(sequence.jumps) or "no jump"]
            for sequence in causes.sequences[:_SEQUENCES_SHOWN]
        ]
        section.table("The likeliest failure sequences, without jumps that were undone", ["share", "sequence"], rows)
        series = {"": (np.array(list(causes.components.values())), None)}
        panel = charts.ranked_bars(system.components, "share of failures", series)
        section.figure(
            "components", "How often each component is out of its first state when the mission fails.", [panel]
        )
    assert found.trajectories is not None
    panels = _trajectory_panels(system, found.trajectories)
    section.figure("trajectories", "Some of the trajectories that were simulated.", panels)


def _trajectory_panels(system: System, trajectories: Trajectories) -> list[Panel]:
    """A panel for each variable, over time."""
    ids, times, variables = (np.concatenate(column) for column in zip(*trajectories.drawn, strict=True))
    failed = trajectories.failed[:DRAWN]
    panels = []
    for column, name in enumerate(list(system.options.variables)[:_VARIABLES_SHOWN]):
        panel = Panel("time", name)
        for label, colour, is_chosen in (("survives", "grey", ~failed), ("fails", "red", failed)):
            for trajectory in np.flatnonzero(is_chosen)[:_TRAJECTORIES_SHOWN]:
                rows = np.flatnonzero(ids == trajectory)
                rows = rows[thinned(len(rows), _POINTS_SHOWN)]
                panel.line(times[rows], variables[rows, column], label, colour)
        panels.append(panel)
    return panels
