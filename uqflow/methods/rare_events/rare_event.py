"""What all rare-event steps share: the event, the budget, and the way from a method's estimate to the result."""

from __future__ import annotations

from typing import ClassVar, Literal

import numpy as np

from uqflow.errors import StudyError
from uqflow.formulas.expression import CONSTANTS
from uqflow.formulas.syntax import Node
from uqflow.methods.base import Context, Forecast, Method, ModelStep, Plan, Quantity
from uqflow.methods.batches import Rounds
from uqflow.methods.rare_events.details import as_entries
from uqflow.methods.rare_events.display import answer, show_estimate
from uqflow.methods.rare_events.estimate import INTERVAL_IN_ERRORS, Estimate
from uqflow.methods.rare_events.event import LimitState, read_event
from uqflow.methods.rare_events.pdmp.missions import show_mission
from uqflow.methods.rare_events.result import RareEventResult, decisive, drivers, likeliest
from uqflow.methods.rare_events.stratified import estimate_with_checks, rounds_with_checks
from uqflow.numerics.arrays import Rng
from uqflow.options import Count, Positive
from uqflow.report.views import Section
from uqflow.wording import count, percent

_LEAST_BUDGET = 100
"""Two of subset simulation's smallest levels, and a few probes."""
_NOTABLE_ROUNDING = 0.05
"""Rounding that moves a probability by over this share, and by over its standard error, is reported."""


class RareEvent(Method):
    """The base of the methods. Each gives ``estimate``, or for a process ``mission``."""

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
        """The budget, given or by default."""
        return self.budget or self.default_budget

    def least_budget(self, dimension: int) -> int:
        return _LEAST_BUDGET

    def rounds(self, dimension: int, budget: int, batch: int | None) -> Rounds:
        """A forecast for ``estimate``, given the study's batch."""
        return Rounds(1, budget)

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        """The method itself. It may be called once for each stratum, and should leave ``limit.reserve`` unspent."""
        raise NotImplementedError

    def checked_estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        """The method, within strata and followed by probes if it ``needs_checks``."""
        if self.needs_checks:
            return estimate_with_checks(limit, self.estimate, self.least_budget, rng)
        return self.estimate(limit, rng)

    def mission(self, context: Context, budget: int) -> tuple[Estimate, int]:
        """For a method that takes a process: the estimate, and the trajectories that it took."""
        raise NotImplementedError

    def _parsed_event(self, where: Plan | Context) -> Node:
        outputs = where.outputs if isinstance(where, Plan) else where.model.outputs
        try:
            return read_event(self.event, where.inputs, outputs)
        except StudyError as error:
            raise error.under("event") from None

    def plan(self, plan: Plan) -> Forecast:
        dimension = plan.inputs.dimension
        if plan.process:
            if self.event:
                raise StudyError("a process's event is its 'failure'; remove this", "event")
        else:
            if not self.event:
                raise StudyError("this is missing; add it, as in sag > 2.5", "event")
            self._parsed_event(plan)
            if not dimension:
                raise StudyError("every input is a constant, so nothing is uncertain; give one a distribution")
        calls, least = self.calls(dimension), self.least_budget(dimension)
        if calls < least:
            raise StudyError(f"this needs a budget of at least {least:,}", "budget")
        if plan.process:
            return Forecast(calls, at_most=True)
        forecast = Forecast(plan.check_size(calls, "budget"), at_most=True)
        if self.needs_checks:
            return forecast.in_rounds(rounds_with_checks(plan, calls, self.rounds))
        return forecast.in_rounds(self.rounds(dimension, calls, plan.batch))

    def run(self, context: Context) -> RareEventResult:
        if process := context.model.process:
            found, calls = self.mission(context, self.calls(0))
            process.tally.executed += calls
            return self._result(found, calls)

        inputs, event = context.inputs, self._parsed_event(context)
        budget = self.calls(inputs.dimension)
        limit = LimitState(event, inputs, context.model, budget, self.failed_runs == "event", context.batch)
        found = self.checked_estimate(limit, context.rng)
        _allow_for_rounding(limit, found)
        found.warnings += limit.warnings
        result = self._result(found, limit.calls, limit.failed)
        # Failures among the probes for other regions are no news, unless they turn out to be such a region.
        if limit.failed > limit.failed_far_out:
            result.warnings.append(self._on_failed_runs(result))
        not_outputs = {*inputs.arguments(inputs.medians()), *CONSTANTS} - set(context.model.outputs or ())
        result.outputs_named = [name for name in event.names() if name not in not_outputs]
        if found.weights.sum() > 0:
            result.decisive = decisive(inputs, found.points, found.weights, found.cv)
            result.drivers = drivers(inputs, found)
            result.likeliest = likeliest(inputs, found.points)
        return result

    def _result(self, found: Estimate, calls: int, failed: int = 0) -> RareEventResult:
        meets_target = not self.target_cv or found.cv <= self.target_cv  # a cv of NaN meets none
        if not meets_target and not found.problems:
            found.problems.append(
                f"the coefficient of variation is over its target of {self.target_cv:g}; raise the budget"
            )
        total = found.weights.sum()
        return RareEventResult(
            probability=None if np.isnan(found.probability) else found.probability,
            cv=found.cv,
            interval=found.interval,
            calls=calls,
            converged=not found.problems,
            failed=failed,
            failed_share=float(found.weights[np.isinf(found.margins)].sum() / total) if total else 0.0,
            levels=[as_entries(stage) for stage in found.stages],
            drivers={},
            likeliest=[],
            details=found.details.flattened(),
            estimate=found,
            warnings=found.convergence_warnings() + found.warnings,
        )

    def _on_failed_runs(self, result: RareEventResult) -> str:
        how_many = f"{result.failed:,} of {count(result.calls, 'run')} failed"
        if self.failed_runs == "safe":
            return f"{how_many}; they count as safe, which may understate it."
        if not result.failed_share:  # an approximation weighs no run
            return f"{how_many}; they count as the event."
        return f"{how_many}; they count as the event, and make {percent(result.failed_share, 2)} of its probability."

    def outputs_read(self, result: RareEventResult) -> list[str] | None:
        return result.outputs_named

    def quantities(self, result: RareEventResult) -> dict[str, Quantity]:
        """A probability's error is skewed, and its logarithm's is not, so nightly checks test the latter."""
        quantities = {"probability": Quantity(result.probability)}
        if result.probability and result.interval and result.interval[0]:
            low, high = np.log10(result.interval)
            error = (high - low) / INTERVAL_IN_ERRORS
            quantities["log10 of the probability"] = Quantity(np.log10(result.probability), error)
        return quantities

    def show(self, result: RareEventResult, context: Context, section: Section) -> None:
        if process := context.model.process:
            system = process.system
            section.answer(answer(result, f"{system.options.failure} by time {system.horizon:g}"))
            show_mission(system, result.estimate, section)
        else:
            section.answer(answer(result, self.event))
            show_estimate(result, section)


def _allow_for_rounding(limit: LimitState, found: Estimate) -> None:
    """Widen the interval, and perhaps warn, if the output is printed with few digits.

    The limit is then unknown by half a printed step, which moves the probability by the share step / 2 * decay. Unless
    the method gives the decay, it is that of an exponential tail: one over the failing runs' mean excess.
    """
    step, known = limit.printed_step(counts_too=False), np.isfinite(found.margins)
    if not step or not found.weights[known].sum() or all(law.discrete for law in limit.inputs.laws):
        return
    decay = found.decay
    if decay is None:
        margins = found.margins[known]
        # The true limit lies half a step under the first printed value in the event.
        mean_excess = np.average(margins, weights=found.weights[known]) - min(margins.min(), step) + step / 2
        decay = (1 - found.probability) / mean_excess  # an event that is nearly certain has no tail to lose
    share = step / 2 * decay
    if found.interval:
        found.interval = found.interval[0] / (1 + share), min(1.0, found.interval[1] * (1 + share))
    if share > max(_NOTABLE_ROUNDING, np.nan_to_num(found.cv)):
        found.warnings.append(
            f"The output is printed with so few digits that their rounding moves the probability by about "
            f"{share:.0%}; have the solver print more."
        )
