"""The probability that a process fails before its horizon, from trajectories, and how that is shown."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from uqflow.methods import charts
from uqflow.methods.rare_events.estimate import Estimate, binomial, log_interval
from uqflow.numerics.arrays import Rng
from uqflow.pdmp.model import CHUNK, ProcessModel, sums
from uqflow.pdmp.steering import Steering
from uqflow.pdmp.system import System
from uqflow.pdmp.trajectories import DRAWN, Trajectories, simulate
from uqflow.report.views import Panel, Section, thinned
from uqflow.wording import percent


def estimate_mission(
    model: ProcessModel, size: int, rng: Rng, steering: Steering | None = None, target_cv: float | None = None
) -> tuple[Estimate, int]:
    """The estimate, and the trajectories that it took. The first chunk is simulated here, and also gives the
    details."""
    chunks, policy = max(0, size // CHUNK - 1), steering.policy() if steering else None
    paths = simulate(model.system, done := size - chunks * CHUNK, rng, policy)
    totals, seeds = {name: np.array([value]) for name, value in sums(paths).items()}, rng.integers(2**52, size=chunks)
    while len(seeds) and not (
        target_cv and totals["hits"].sum() > 10 and totals["second"].sum() ** 0.5 <= target_cv * totals["first"].sum()
    ):
        now, seeds = np.split(seeds, [max(4, done // CHUNK // 2) if target_cv else len(seeds)])
        more = model.chunks(now, steering)
        totals, done = {name: np.append(values, more[name]) for name, values in totals.items()}, done + CHUNK * len(now)
    hits, first, second, fourth = (totals[name].sum() for name in ("hits", "first", "second", "fourth"))
    nothing = np.empty(0)
    found = Estimate(min(1.0, first / done), np.nan, None, nothing, nothing, nothing)
    if policy is None:
        found = binomial(int(hits), done, nothing, nothing)
    elif not first:
        found.problems.append("no trajectory failed; check 'critical', or raise the budget")
    else:
        found.cv = float(np.sqrt(max(second / first**2 - 1 / done, 0)))
        found.interval = log_interval(found.probability, found.cv, second**2 / fourth if fourth else 2)
        effective, largest = first**2 / second, totals["largest"].max() / first
        found.details = {"effective_trajectories": effective, "largest_weight": largest}
        found.details["variance_ratio"] = (
            (1 - found.probability) / (found.probability * found.cv**2 * size) if found.cv else None
        )
        if effective < 50 or largest > 0.1:
            found.problems.append(
                f"the weights are worth only {effective:.0f} trajectories, so it may be far too low; raise the budget"
            )
    found.details |= _explained(model.system, paths)
    found.paths = paths
    return found, done


def _explained(system: System, paths: Trajectories) -> dict[str, Any]:
    """The likeliest sequences, without what was undone before the end; and each component's part in failures."""
    rows = np.flatnonzero(paths.failed)
    if not rows.size:
        return {"sequences": [], "components": {}}
    weights = np.exp(paths.log_weights[rows] - paths.log_weights[rows].max())
    weights /= weights.sum()
    changed_at = np.zeros(paths.modes.shape, dtype=int)
    for turn, (ids, components, *_) in enumerate(paths.jumps, 1):
        changed_at[ids, components] = turn
    shares: defaultdict[tuple[str, ...], float] = defaultdict(float)
    for modes, turns, weight in zip(paths.modes[rows].tolist(), changed_at[rows], weights.tolist(), strict=True):
        shares[
            tuple(
                f"{system.components[c]} {system.states[c][modes[c]]}" for c in np.argsort(turns).tolist() if modes[c]
            )
        ] += weight
    likeliest = sorted(shares.items(), key=lambda item: -item[1])[:20]
    return {
        "sequences": [{"jumps": list(jumps), "share": share} for jumps, share in likeliest],
        "components": dict(zip(system.components, weights @ (paths.modes[rows] != 0), strict=True)),
    }


def show_mission(system: System, found: Estimate, section: Section) -> None:
    paths, details = found.paths, found.details
    if details.get("variance_ratio"):
        section.note(f"Its variance is about {details['variance_ratio']:,.0f} times below that of plain Monte Carlo.")
    if details["sequences"]:
        rows = [
            [percent(sequence["share"], 2), ", ".join(sequence["jumps"]) or "no jump"]
            for sequence in details["sequences"][:10]
        ]
        section.table("The likeliest failure sequences, without jumps that were undone", ["share", "sequence"], rows)
        series = {"": (np.array(list(details["components"].values())), None)}
        panel = charts.ranked_bars(system.components, "share of failures", series)
        section.figure(
            "components", "How often each component is out of its first state when the mission fails.", [panel]
        )
    ids, times, variables = (np.concatenate(side) for side in zip(*paths.drawn, strict=True))
    first, panels = paths.failed[:DRAWN], []
    for column, name in enumerate(list(system.options.variables)[:6]):
        panels.append(Panel("time", name))
        for label, colour, chosen in (
            ("survives", "grey", np.flatnonzero(~first)[:8]),
            ("fails", "red", np.flatnonzero(first)[:8]),
        ):
            for own in (np.flatnonzero(ids == trajectory) for trajectory in chosen):
                own = own[thinned(len(own), 300)]
                panels[-1].line(times[own], variables[own, column], label, colour)
    section.figure("trajectories", "Some of the trajectories that were simulated.", panels)
