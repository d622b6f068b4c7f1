"""A far quantile, by the machinery of ``rare_event: auto``. The method is uqflow's own.

1. A pilot subset simulation finds a threshold that the output passes a few times more often than the quantile.
2. `auto` estimates the probability of passing it. Its weighted failing points give P(y >= t) for every higher t, with
   a standard error.
3. The quantile is where that curve falls to 1 - level. Its interval is where the curve's lower and upper bounds do.

A lower quantile is the upper one of minus the output.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from uqflow.errors import StepError
from uqflow.methods.base import HIDDEN, Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity, Result
from uqflow.methods.rare_events.auto.method import SETTINGS, auto_rounds, estimate_automatically, least_auto_budget
from uqflow.methods.rare_events.estimate import (
    FEWEST_HITS,
    INTERVAL_IN_ERRORS,
    WEIGHTS_ALLOWANCE,
    Curve,
    Estimate,
    exceedance,
)
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.one_output import OneOutput
from uqflow.methods.rare_events.result import decisive
from uqflow.methods.rare_events.stratified import estimate_with_checks, listed_states, rounds_with_checks, strata_for
from uqflow.methods.rare_events.subset.estimator import subset_curve
from uqflow.methods.rare_events.subset.simulation import SubsetSimulation, subset_rounds
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Count, Probability
from uqflow.report.views import Panel, Section
from uqflow.wording import count, percent, span

_PILOT_DIVISOR, _SMALLEST_PILOT = 5, 450
"""The pilot takes a fifth of the budget, and enough for about ten of the smallest levels."""
_LOOSER = 5
"""The event that is sampled is this much likelier than the quantile's, so that the quantile lies in it even if the
pilot is off by a factor of several. A fifth of the failing points then lie beyond the quantile."""
_FAINT = 0.01
"""A stratum whose whole mass is under this share of that event's probability cannot move the pilot's threshold."""
_ERRORS_EACH_SIDE = 2.1 * WEIGHTS_ALLOWANCE
"""Standard errors on each side of the interval: a little over 1.96, since they are themselves estimated."""
_CHAIN_LENGTH = 8
"""A chain of subset simulation has about ten related points. To be safe, this many count as one independent point."""
_CURVE_POINTS, _CURVE_LEFT_OUT = 100, 5
"""Of the figure, which leaves out the few highest points since they are mostly noise."""


@dataclass
class ExtremeResult(Result):
    output: str
    value: float | None
    interval: list[float | None]
    size: int
    calls: int
    converged: bool
    curve: Curve = field(metadata=HIDDEN)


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
        forecast = Forecast(plan.check_size(self.budget, "budget"), at_most=True)
        decades = -np.log10(min(0.5, _LOOSER * (1 - self.level)))
        pilot = subset_rounds(self._pilot_runs, SETTINGS.level_share, decades=decades)
        later = rounds_with_checks(plan, self.budget - self._pilot_runs, auto_rounds)
        return forecast.in_rounds(later._replace(number=pilot.number + later.number))

    @property
    def _pilot_runs(self) -> int:
        return max(_SMALLEST_PILOT, self.budget // _PILOT_DIVISOR)

    @property
    def _sign(self) -> int:
        return 1 if self.side == "upper" else -1

    def run(self, context: Context) -> ExtremeResult:
        inputs, chance = context.inputs, 1 - self.level
        model = OneOutput(context.model, self.output, self._sign, context.batch)
        pilot = model.reaches(0.0, inputs, self._pilot_runs)
        threshold, pilot_curve = _pilot(pilot, min(0.5, _LOOSER * chance), context.rng)
        if not np.isfinite(threshold):
            raise StepError("failed runs, which count as the worst case, are likelier than this tail; mend them")
        limit = model.reaches(threshold, inputs, self.budget - pilot.calls)
        found = estimate_with_checks(limit, estimate_automatically, least_auto_budget, context.rng)

        tail = _Tail.of(found)
        margin = tail.crossing(chance)
        is_exact = found.cv == 0 and bool(found.strata)  # every state was run
        if margin is None or not (is_exact or tail.has_points_around(margin, chance)):
            found.problems.append("too few runs lie around the quantile; raise the budget")
        # A printed value stands for all those that round to it.
        rounding = 0.0 if is_exact else limit.printed_step(counts_too=False) / 2
        inner = self._as_output(tail.crossing(chance, -_ERRORS_EACH_SIDE), threshold, -rounding)
        outer = self._as_output(tail.crossing(chance, _ERRORS_EACH_SIDE), threshold, rounding)

        calls, failed = pilot.calls + limit.calls, pilot.failed + limit.failed
        result = ExtremeResult(
            output=model.output or "",
            value=self._as_output(margin, threshold),
            interval=[inner, outer] if self.side == "upper" else [outer, inner],
            size=calls,
            calls=calls,
            converged=not found.problems,
            curve=self._curve(pilot_curve, tail, threshold),
            warnings=found.convergence_warnings(),
        )
        if failed > limit.failed_far_out:
            result.warnings.append(f"{count(failed, 'run')} failed and count as the worst case.")
        if margin is not None:
            beyond = found.margins >= margin
            result.decisive = decisive(inputs, found.points[beyond], found.weights[beyond], tail.error_at(margin))
        return result

    def _as_output(self, margin: float | None, threshold: float, shift: float = 0.0) -> float | None:
        if margin is None:
            return None
        return self._sign * (margin + threshold + shift) + 0.0  # adding 0 turns -0 into 0

    def _curve(self, pilot_curve: Curve, tail: _Tail, threshold: float) -> Curve:
        """For the figure, in the output's own values: the pilot's curve up to the threshold, and then the tail."""
        below = pilot_curve.margins < threshold
        shown = slice(None, -_CURVE_LEFT_OUT, max(1, len(tail.margins) // _CURVE_POINTS))
        return Curve(
            self._sign * np.append(pilot_curve.margins[below], (tail.margins[::-1] + threshold)[shown]),
            np.append(pilot_curve.probabilities[below], tail.probabilities[::-1][shown]),
        )

    def quantities(self, result: ExtremeResult) -> dict[str, Quantity]:
        low, high = result.interval
        error = None if low is None or high is None else (high - low) / INTERVAL_IN_ERRORS
        return {f"quantile of {result.output}": Quantity(result.value, error)}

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


def _pilot(limit: LimitState, chance: float, rng: Rng) -> tuple[float, Curve]:
    """A value that the output reaches with about this chance, and the exceedance curve up to it."""
    strata = [stratum for stratum in strata_for(limit) if stratum.mass > _FAINT * chance]
    if not strata:
        simulation = _simulate(limit, chance, rng)
        return simulation.quantile, subset_curve(simulation)

    # A stratum needs a level of subset simulation for each decade between its mass and the chance.
    efforts = [1 + max(0.0, np.log10(stratum.mass / chance)) for stratum in strata]
    all_values, all_weights = [], []
    for index, stratum in enumerate(strata):
        part = limit.within(stratum)
        part.budget = int(limit.left * efforts[index] / sum(efforts[index:]))
        if states := listed_states(part, stratum, 0):
            points, masses = states
            all_values.append(part.at(points))
            all_weights.append(stratum.mass * masses)
            continue
        levels = _simulate(part, min(0.5, chance / stratum.mass), rng).levels
        for level in levels:  # the next level stands for the points that this one kept
            own = level.margins if level is levels[-1] else level.margins[~level.kept]
            all_values.append(own)
            all_weights.append(np.full(len(own), stratum.mass * level.mass / len(level.margins)))

    values, weights = np.concatenate(all_values), np.concatenate(all_weights)
    order = np.argsort(-values, kind="stable")
    place = min(int(np.searchsorted(np.cumsum(weights[order]), chance)), len(values) - 1)
    return float(values[order[place]]), exceedance(values, weights)


def _simulate(limit: LimitState, chance: float, rng: Rng) -> SubsetSimulation:
    return SubsetSimulation(
        limit, limit.dimension, limit.budget, rng, share=SETTINGS.level_share, tail_probability=chance
    ).run()


@dataclass(frozen=True)
class _Tail:
    """The exceedance curve at each of an estimate's failing points, from the highest margin down."""

    margins: Array
    probabilities: Array
    log_errors: Array
    """The standard error of each probability's logarithm."""

    @classmethod
    def of(cls, found: Estimate) -> _Tail:
        order = np.argsort(-found.margins, kind="stable")
        probabilities = np.cumsum(found.weights[order])
        # The points come stratum by stratum. At each, a stratum adds the variance of its own points that lie as high.
        strata = found.strata or [(1.0, found)]
        owners = np.repeat(np.arange(len(strata)), [len(part.weights) for _, part in strata])[order]
        variances = np.zeros(len(order))
        for index, (mass, part) in enumerate(strata):
            variances += mass**2 * _variances(part)[np.cumsum(owners == index)]
        return cls(found.margins[order], probabilities, np.sqrt(np.log1p(variances / probabilities**2)))

    def crossing(self, chance: float, errors: float = 0) -> float | None:
        """The highest margin that is reached with over this chance, once the curve is moved by so many ``errors``.

        None if there is no such margin, or it is a failed run's.
        """
        likelier = np.flatnonzero(self.probabilities * np.exp(errors * self.log_errors) > chance)
        if not likelier.size or not np.isfinite(self.margins[likelier[0]]):
            return None
        return float(self.margins[likelier[0]])

    def has_points_around(self, margin: float, chance: float) -> bool:
        """Whether enough points lie beyond the quantile, or, for an output that has an atom there, on it."""
        beyond, on_it = (self.probabilities <= chance).sum(), (self.margins == margin).sum()
        return bool(max(beyond, on_it) >= FEWEST_HITS)

    def error_at(self, margin: float) -> float:
        return self.log_errors[np.flatnonzero(self.margins >= margin)[-1]]


def _variances(found: Estimate) -> Array:
    """The variance of the summed weights of the 0, 1, 2... highest margins: (n + 1,).

    Such a sum is the whole probability times a share s. The first has the estimate's own cv. The second is a ratio of
    sums, so by the delta method it adds (1 - s)^2 sum(w^2) over those points, and s^2 sum(w^2) over the others.
    """
    if found.cv == 0 and found.interval and found.interval[0] == found.interval[1]:  # every state was run
        return np.zeros(len(found.weights) + 1)
    weights = np.append(0, found.weights[np.argsort(-found.margins, kind="stable")])
    sums, squares = np.cumsum(weights), np.cumsum(weights**2)
    share = sums / found.probability if found.probability else sums
    of_share = squares * (1 - share) ** 2 + (squares[-1] - squares) * share**2
    route = found.details.route
    if route and route.name == "subset":
        of_share = _CHAIN_LENGTH * of_share
    return (np.nan_to_num(found.cv) * sums) ** 2 + of_share
