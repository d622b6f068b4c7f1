"""What all rare-event methods share: the event, the budget, the result and how it is shown."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from uqflow.errors import StudyError
from uqflow.formulas.expression import CONSTANTS
from uqflow.formulas.syntax import Node
from uqflow.inputs.joint import Inputs
from uqflow.methods import charts
from uqflow.methods.base import HIDDEN, Context, Decisive, Forecast, Method, ModelStep, Plan, Quantity, Result
from uqflow.methods.rare_events.estimate import Estimate
from uqflow.methods.rare_events.event import LimitState, read_event
from uqflow.methods.rare_events.pdmp.missions import show_mission
from uqflow.methods.rare_events.stratified import estimate_with_checks
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Count, Positive
from uqflow.pdmp.model import ProcessModel
from uqflow.report.views import Panel, Section
from uqflow.wording import count, number, percent, span

_MOST_DECISIVE = 2000
_NOTABLE_ROUNDING = 0.05
"""Rounding that moves a probability by over this share, and by over its standard error, is reported."""


@dataclass
class RareEventResult(Result):
    probability: float | None
    """None where FORM or SORM found no design point, and no run came near the limit."""
    cv: float
    interval: tuple[float, float] | None
    calls: int
    converged: bool
    failed: int
    failed_share: float
    """The part of the probability that is made of failed runs."""
    levels: list[dict[str, float]]
    drivers: dict[str, dict[str, float]]
    """For each input, the mean and deviation of its normal score given the event; 0 and 1 if it plays no part."""
    likeliest: list[dict[str, Any]]
    details: dict[str, Any]
    estimate: Estimate = field(metadata=HIDDEN)
    outputs_named: list[str] | None = field(default=None, metadata=HIDDEN)


class RareEvent(Method):
    q2_needed = None
    default_budget: ClassVar[int] = 10_000
    needs_checks: ClassVar[bool] = True
    """Whether it follows the margin, and so needs strata to see rare states, and probes to see other regions."""

    event: str = ""
    """A comparison of outputs, such as sag > 2.5, or several joined by `and` and `or`. A process has its own."""
    budget: Count | None = None
    """The most model calls; by default 10,000, or what `size` needs, or 200 for active_kriging."""
    target_cv: Positive | None = None
    """A result with a larger coefficient of variation has not converged. monte_carlo stops once it is met."""
    failed_runs: Literal["event", "safe"] = "event"
    """What a failed run counts as."""
    model: ModelStep = None

    def calls(self, dimension: int) -> int:
        return self.budget or self.default_budget

    def least_budget(self, dimension: int) -> int:
        return 100

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        raise NotImplementedError

    def checked_estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        if self.needs_checks:
            return estimate_with_checks(limit, self.estimate, self.least_budget, rng)
        return self.estimate(limit, rng)

    def mission(self, model: ProcessModel, budget: int, rng: Rng) -> tuple[Estimate, int]:
        """For a method that takes a process: the estimate, and the trajectories that it took."""
        raise NotImplementedError

    def tree(self, where: Plan | Context) -> Node:
        try:
            return read_event(
                self.event, where.inputs, where.outputs if isinstance(where, Plan) else where.model.outputs
            )
        except StudyError as error:
            raise error.under("event") from None

    def plan(self, plan: Plan) -> Forecast:
        dimension = plan.inputs.dimension
        if bool(self.event) == bool(plan.process):
            raise StudyError(
                "a process's event is its 'failure'; remove this"
                if self.event
                else "this is missing; add it, as in sag > 2.5",
                "event",
            )
        if not plan.process:
            self.tree(plan)
        if not plan.process and not dimension:
            raise StudyError("every input is a constant, so nothing is uncertain; give one a distribution")
        if self.calls(dimension) < (least := self.least_budget(dimension)):
            raise StudyError(f"this needs a budget of at least {least:,}", "budget")
        return Forecast(
            self.calls(dimension) if plan.process else plan.check_size(self.calls(dimension), "budget"), at_most=True
        )

    def run(self, context: Context) -> RareEventResult:
        inputs = context.inputs
        if process := context.model.process:
            found, calls = self.mission(process, self.calls(0), context.rng)
            process.tally.executed += calls
            return self.result(found, calls, 0)
        limit = LimitState(
            self.tree(context), inputs, context.model, self.calls(inputs.dimension), self.failed_runs == "event"
        )
        found = self.checked_estimate(limit, context.rng)
        allow_for_rounding(limit, found)
        found.warnings += limit.warnings
        result = self.result(found, limit.calls, limit.failed, limit.failed_far_out)
        not_outputs = {*inputs.arguments(inputs.medians()), *CONSTANTS} - set(context.model.outputs or ())
        result.outputs_named = [name for name in limit.event.names() if name not in not_outputs]
        if found.weights.sum() > 0:
            result.decisive = decisive(inputs, found.points, found.weights, found.cv)
            shares, scores = found.weights / found.weights.sum(), inputs.couple(found.points)
            shift = shares @ scores
            spread = np.sqrt(shares @ (scores - shift) ** 2) if len(shares) > 1 else np.full(inputs.dimension, np.nan)
            result.drivers = {
                name: {"shift": a, "spread": b} for name, a, b in zip(inputs.names, shift, spread, strict=True)
            }
            nearest = np.unique(found.points[np.argsort((found.points**2).sum(axis=1))[:50]], axis=0)
            nearest = nearest[np.argsort((nearest**2).sum(axis=1))[:3]]
            result.likeliest = [inputs.describe(point) for point in inputs.from_normal(nearest)]
        return result

    def result(self, found: Estimate, calls: int, failed: int, failed_far_out: int = 0) -> RareEventResult:
        """Failures among the probes for other regions are no news, unless they turn out to be such a region."""
        if self.target_cv and not found.cv <= self.target_cv and not found.problems:
            found.problems.append(
                f"the coefficient of variation is over its target of {self.target_cv:g}; raise the budget"
            )
        warnings = [f"Not converged: {problem}." for problem in found.problems] + found.warnings
        share = float(found.weights[np.isinf(found.margins)].sum() / (found.weights.sum() or 1))
        if failed > failed_far_out:
            counted = "count as the event"
            if share:  # an approximation weighs no run
                counted += f", and make {percent(share, 2)} of its probability"
            warnings.append(
                f"{failed:,} of {count(calls, 'run')} failed; they "
                + (f"{counted}." if self.failed_runs == "event" else "count as safe, which may understate it.")
            )
        probability = None if np.isnan(found.probability) else found.probability
        figures = probability, found.cv, found.interval, calls, not found.problems, failed, share
        return RareEventResult(*figures, found.levels, {}, [], found.details, found, warnings=warnings)

    def outputs_read(self, result: RareEventResult) -> list[str] | None:
        return result.outputs_named

    def quantities(self, result: RareEventResult) -> dict[str, Quantity]:
        """A probability's error is skewed, and its logarithm's is not."""
        quantities = {"probability": Quantity(result.probability)}
        if result.probability and result.interval and result.interval[0]:
            low, high = np.log10(result.interval)
            quantities["log10 of the probability"] = Quantity(np.log10(result.probability), (high - low) / 3.92)
        return quantities

    def answer(self, result: RareEventResult, section: Section, event: str) -> None:
        runs = count(result.calls, "run")
        if result.probability is None:
            section.answer(f"There is no probability to give: none of {runs} came near the limit of {event}.")
            return
        if result.interval and not result.interval[1]:
            section.answer(f"{event} cannot happen: every state was run, in {runs}.")
            return
        if not result.probability:
            bound = (
                f"; its probability is under {number(result.interval[1], 2)} (95% interval)" if result.interval else ""
            )
            section.answer(f"{event} was not seen in {runs}{bound}.")
            return
        within = (
            f"95% interval {span(*result.interval, digits=3)}, from " if result.interval else "an approximation from "
        )
        if result.interval and result.interval[0] == result.interval[1]:
            within = "exactly, from "
        verdict = "" if result.converged else " It has not converged."
        section.answer(f"The probability that {event} is {number(result.probability, 3)} ({within}{runs}).{verdict}")

    def show(self, result: RareEventResult, context: Context, section: Section) -> None:
        found, panels = result.estimate, []
        if process := context.model.process:
            self.answer(result, section, f"{process.system.options.failure} by time {process.system.horizon:g}")
            return show_mission(process.system, found, section)
        self.answer(result, section, self.event)
        show_strata(result.details.get("strata", []), section)
        if result.levels:
            section.table(
                "Levels",
                ["level", *result.levels[0]],
                [[k, *level.values()] for k, level in enumerate(result.levels, 1)],
            )
        if (
            found.curve is not None
            and len(found.curve[0]) > 1
            and (np.isfinite(found.curve[0]) & (found.curve[1] > 0)).any()
        ):
            panel = Panel("margin", "probability of exceeding it", log_y=True).line(*found.curve)
            panels.append(panel.rule(x=0, label="the event"))
        panels += weight_panels(found, section)
        section.figure(
            "estimate",
            "The exceedance curve of the event's margin, and for importance sampling how evenly the failing "
            "runs share the probability.",
            panels,
        )
        show_drivers(result, section)


def decisive(inputs: Inputs, normal: Array, weights: Array, cv: float) -> Decisive:
    """From weighted points of normal space. Many are thinned to fewer, evenly by their weight."""
    shares = weights / weights.sum()
    if len(shares) > _MOST_DECISIVE:
        marks = (np.arange(_MOST_DECISIVE) + 0.5) / _MOST_DECISIVE
        rows, counts = np.unique(np.searchsorted(np.cumsum(shares), marks), return_counts=True)
        normal, shares = normal[rows], counts / _MOST_DECISIVE
    return Decisive(inputs.from_normal(normal), shares, float(np.nan_to_num(cv)))


def allow_for_rounding(limit: LimitState, found: Estimate) -> None:
    """An output that is printed with few digits leaves the limit unknown by half a printed step.

    That moves the probability by the share step / 2 * decay, where the decay of an exponential tail is one over the
    mean excess of the failing runs. The interval is widened by that share, and a large one brings a warning.
    """
    step, known = limit.printed_step(counts_too=False), np.isfinite(found.margins)
    if not step or not found.weights[known].sum() or all(law.discrete for law in limit.inputs.laws):
        return
    margins = found.margins[known]
    excess = np.average(margins, weights=found.weights[known]) - min(margins.min(), step) + step / 2
    share = step / 2 * (found.decay if found.decay is not None else (1 - found.probability) / excess)
    if found.interval:
        found.interval = found.interval[0] / (1 + share), min(1.0, found.interval[1] * (1 + share))
    if share > max(_NOTABLE_ROUNDING, np.nan_to_num(found.cv)):
        found.warnings.append(
            f"The output is printed with so few digits that their rounding moves the probability by about "
            f"{share:.0%}; have the solver print more."
        )


def show_strata(strata: list[dict[str, Any]], section: Section) -> None:
    if strata:
        section.note("Discrete inputs have rare values, so the states below were studied apart, and added up.")
        header = ["states with", "their probability", "the event's, in them", "runs", "how"]
        section.table("Strata", header, [list(stratum.values()) for stratum in strata])


def weight_panels(found: Estimate, section: Section) -> list[Panel]:
    if "effective_size" not in found.details:
        return []
    section.note(
        f"The {count(len(found.weights), 'failing run')} of the last sample are worth "
        f"{found.details['effective_size']:,.0f} of "
        f"equal weight; the heaviest makes {percent(found.details['largest_weight'], 2)} of the total."
    )
    shares = np.cumsum(np.sort(found.weights)[::-1]) / found.weights.sum()
    places = np.unique(np.geomspace(1, len(shares), 80).astype(int))
    panel = Panel("failing runs, heaviest first", "share of the total", log_x=True).line(places, shares[places - 1])
    return [panel.line(places, places / len(shares), "equal weights", "grey", dashed=True)]


def show_drivers(result: RareEventResult, section: Section) -> None:
    if not result.drivers:
        return
    names = list(result.drivers)
    shift, spread = (np.array([driver[key] for driver in result.drivers.values()]) for key in ("shift", "spread"))
    series = {"shift of the mean": (shift, None)} | (
        {"change in the spread": (spread - 1, None)} if np.isfinite(spread).all() else {}
    )
    panel = charts.ranked_bars(names, "in standard deviations of normal space", series)
    section.figure("drivers", "How the inputs differ in the runs where the event happens.", [panel])
    rows = [[name, *(point[name] for point in result.likeliest)] for name in panel.y_labels or []]
    section.table(
        "The likeliest failing points found", ["input", *(f"point {k + 1}" for k in range(len(result.likeliest)))], rows
    )
