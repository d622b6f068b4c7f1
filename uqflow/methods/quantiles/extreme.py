"""A far quantile, by the machinery of ``rare_event: auto``."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from uqflow.errors import StepError
from uqflow.methods.base import HIDDEN, Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity, Result
from uqflow.methods.rare_events.auto.method import estimate_anyhow, least_budget
from uqflow.methods.rare_events.estimate import WEIGHTS_ALLOWANCE, Estimate, exceedance
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.one_output import OneOutput
from uqflow.methods.rare_events.rare_event import decisive
from uqflow.methods.rare_events.stratified import estimate_with_checks, listed_states, strata_for
from uqflow.methods.rare_events.subset.simulation import Ladder
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Count, Probability
from uqflow.report.views import Panel, Section
from uqflow.wording import count, percent, span

_LOOSER = 5
"""The event that is sampled is this much likelier than the quantile's, so that the quantile is sure to lie in it."""
_FAINT = 0.01
"""A stratum whose whole mass is under this share of that event's probability cannot move the pilot's threshold."""
_Z = 2.1 * WEIGHTS_ALLOWANCE
"""Standard errors on each side of the interval: a little over 1.96, since they are themselves estimated."""
_FEWEST_BEYOND = 10


@dataclass
class ExtremeResult(Result):
    output: str
    value: float | None
    interval: list[float | None]
    size: int
    calls: int
    converged: bool
    curve: tuple[Array, Array] = field(metadata=HIDDEN)


class Extreme(Method):
    """A far quantile, such as that of level 0.999999, with a 95% interval. Failed runs count as the worst case."""

    q2_needed = None

    output: OutputName = None
    level: Annotated[Probability, Field(ge=0.9, le=1 - 1e-12)]
    """The share of the output below the value (upper), or above it (lower)."""
    side: Literal["upper", "lower"] = "upper"
    """Which tail."""
    budget: Annotated[Count, Field(ge=1000)] = 10_000
    """The most model calls."""
    model: ModelStep = None

    def plan(self, plan: Plan) -> Forecast:
        plan.check_output(self.output)
        return Forecast(plan.check_size(self.budget, "budget"), at_most=True)

    def run(self, context: Context) -> ExtremeResult:
        sign, tail = 1 if self.side == "upper" else -1, 1 - self.level
        model, inputs = OneOutput(context.model, self.output, sign), context.inputs
        pilot = model.reaches(0.0, inputs, max(450, self.budget // 5))
        threshold, below = _pilot(pilot, min(0.5, _LOOSER * tail), context.rng)
        if not np.isfinite(threshold):
            raise StepError("failed runs, which count as the worst case, are likelier than this tail; mend them")
        limit = model.reaches(threshold, inputs, self.budget - pilot.calls)
        found = estimate_with_checks(limit, estimate_anyhow, least_budget, context.rng)
        margins, chances, spreads = _tail(found)
        middle, low, high = (_crossing(margins, chances * np.exp(z * spreads), tail) for z in (0, -_Z, _Z))
        is_exact = found.cv == 0 and bool(found.strata)
        is_on_an_atom = middle is not None and (margins == middle).sum() >= _FEWEST_BEYOND
        if middle is None or not (is_exact or is_on_an_atom or (chances <= tail).sum() >= _FEWEST_BEYOND):
            found.problems.append("too few runs lie around the quantile; raise the budget")
        # A printed value stands for all those that round to it.
        half = 0.0 if is_exact else limit.printed_step(counts_too=False) / 2
        value, *interval = (
            None if end is None else sign * (end + threshold + blur) + 0.0  # never -0
            for end, blur in ((middle, 0.0), (low, -half), (high, half))
        )
        warnings = [f"Not converged: {problem}." for problem in found.problems]
        if (failed := pilot.failed + limit.failed) > limit.failed_far_out:
            warnings.append(f"{count(failed, 'run')} failed and count as the worst case.")
        before, step = below[0] < threshold, max(1, len(margins) // 100)
        curve = (
            sign * np.append(below[0][before], (margins[::-1] + threshold)[:-5:step]),
            np.append(below[1][before], chances[::-1][:-5:step]),
        )
        calls = pilot.calls + limit.calls
        result = ExtremeResult(
            model.output or "", value, interval[::sign], calls, calls, not found.problems, curve, warnings=warnings
        )
        if middle is not None:
            beyond = found.margins >= middle
            error = spreads[np.flatnonzero(margins >= middle)[-1]]
            result.decisive = decisive(inputs, found.points[beyond], found.weights[beyond], error)
        return result

    def quantities(self, result: ExtremeResult) -> dict[str, Quantity]:
        low, high = result.interval
        return {
            f"quantile of {result.output}": Quantity(
                result.value, None if low is None or high is None else (high - low) / 3.92
            )
        }

    def show(self, result: ExtremeResult, context: Context, section: Section) -> None:
        name, word = result.output, "at most" if self.side == "upper" else "at least"
        section.answer(
            f"In {percent(self.level, 12)} of cases, {name} is {word} about {context.amount(name, result.value, 5)} "
            f"(95% interval {span(*result.interval)}, from {count(result.calls, 'run')})."
        )
        panel = Panel(context.label(name), "probability beyond", log_y=True).line(*result.curve)
        section.figure(
            "tail",
            f"The tail of {name}.",
            [panel.rule(x=result.value, label="the quantile").rule(y=1 - self.level, colour="grey")],
        )


def _pilot(limit: LimitState, chance: float, rng: Rng) -> tuple[float, tuple[Array, Array]]:
    """A value that the output reaches with about this chance, and the exceedance curve up to it."""
    strata = [stratum for stratum in strata_for(limit) if stratum.mass > _FAINT * chance]
    if not strata:
        ladder = Ladder(limit, limit.dimension, limit.budget, rng, share=0.15, until=chance).climb()
        return ladder.threshold, ladder.curve()
    # A stratum needs a level of subset simulation for each decade between its mass and the chance.
    efforts = [1 + max(0.0, np.log10(stratum.mass / chance)) for stratum in strata]
    samples = []
    for index, stratum in enumerate(strata):
        part = limit.within(stratum)
        part.budget = int(limit.left * efforts[index] / sum(efforts[index:]))
        if states := listed_states(part, stratum, 0):
            samples.append((part.at(states[0]), stratum.mass * states[1]))
            continue
        until = min(0.5, chance / stratum.mass)
        for level in (levels := Ladder(part, part.dimension, part.budget, rng, share=0.15, until=until).climb().levels):
            own = level.margins if level is levels[-1] else level.margins[~level.kept]
            samples.append((own, np.full(len(own), stratum.mass * level.mass / len(level.margins))))
    values, weights = (np.concatenate(side) for side in zip(*samples, strict=True))
    order = np.argsort(-values, kind="stable")
    place = min(int(np.searchsorted(np.cumsum(weights[order]), chance)), len(values) - 1)
    return float(values[order[place]]), exceedance(values, weights)


def _tail(found: Estimate) -> tuple[Array, Array, Array]:
    """From the highest margin down: the chance of reaching each, and the deviation of its logarithm."""
    order = np.argsort(-found.margins, kind="stable")
    margins, chances = found.margins[order], np.cumsum(found.weights[order])
    variances = [mass**2 * _variances(part) for mass, part in found.strata or [(1.0, found)]]
    # Each stratum adds the variance of its own points that come before, in the order of all the margins.
    owners = np.repeat(np.arange(len(variances)), [len(own) - 1 for own in variances])[order]
    total = sum(own[np.cumsum(owners == index)] for index, own in enumerate(variances))
    return margins, chances, np.sqrt(np.log1p(total / chances**2))


def _variances(found: Estimate) -> Array:
    """Of the sum of the weights of the 0, 1, 2... highest margins: the error of the whole, and that of their share."""
    if found.cv == 0 and found.interval and found.interval[0] == found.interval[1]:  # every state was run
        return np.zeros(len(found.weights) + 1)
    weights = np.append(0, found.weights[np.argsort(-found.margins, kind="stable")])
    chances, squares = np.cumsum(weights), np.cumsum(weights**2)
    share = chances / (found.probability or 1)
    within = squares * (1 - share) ** 2 + (squares[-1] - squares) * share**2
    related = 8 if found.details.get("route") == "subset" else 1  # the points of a chain are worth fewer
    return (np.nan_to_num(found.cv) * chances) ** 2 + related * within


def _crossing(margins: Array, chances: Array, tail: float) -> float | None:
    beyond = np.flatnonzero(chances > tail)
    return float(margins[beyond[0]]) if beyond.size and np.isfinite(margins[beyond[0]]) else None
