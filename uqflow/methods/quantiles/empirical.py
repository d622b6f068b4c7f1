"""The empirical quantile: the order statistic of rank ceil(level * n)."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Method, Of, OutputName, Plan, Quantity, Result
from uqflow.methods.held_out import widened
from uqflow.methods.quantiles.reporting import sided, tail_of
from uqflow.numerics.order_statistics import bracketing_ranks, empirical_rank
from uqflow.options import Probability
from uqflow.report.views import Section
from uqflow.wording import count, digits_for, percent, span


@dataclass
class EmpiricalResult(Result):
    output: str
    value: Any
    rank: Any
    interval: Any
    size: int


class Empirical(Method):
    """A quantile estimated from a table of runs, with a distribution-free interval. It is not a bound."""

    q2_needed = 0.99

    of: Of
    output: OutputName = None
    level: Probability = 0.95
    """The share of the output below the value (upper), above it (lower), or between the pair (both)."""
    side: Literal["upper", "lower", "both"] = "upper"
    """Which tail is cut off."""
    confidence: Probability = 0.95
    """Of the interval."""

    def levels(self) -> list[Fraction]:
        level = Fraction(str(self.level))
        return {"upper": [level], "lower": [1 - level], "both": [(1 - level) / 2, (1 + level) / 2]}[self.side]

    def plan(self, plan: Plan) -> Forecast:
        plan.sample(self.of)
        plan.check_output(self.output, self.of)
        return Forecast()

    def run(self, context: Context) -> EmpiricalResult:
        sample = context.sample(self.of)
        name, values = sample.successful().runs.scalar(self.output)
        ordered, size = np.sort(values), len(values)
        ranks = [empirical_rank(level, size) for level in self.levels()]
        intervals = [
            [rank and ordered[rank - 1] for rank in bracketing_ranks(size, float(level), self.confidence)]
            for level in self.levels()
        ]
        if held_out := context.held_out.get(name):
            centres = [ordered[rank - 1] for rank in ranks]
            intervals = [
                widened(ends, c, held_out.quantile_reach(c)) for ends, c in zip(intervals, centres, strict=True)
            ]
        warnings = sample.warnings("this quantile", name)
        if any(None in interval for interval in intervals):
            warnings.append(
                f"With {count(size, 'run')} this quantile is at the edge of the sample: its interval is open on one "
                "side, and the true value may lie far beyond. Use more runs, or quantile: wilks for a bound."
            )
        found = [[ordered[rank - 1] for rank in ranks], ranks, intervals]
        value, rank, interval = (pair if self.side == "both" else pair[0] for pair in found)
        rows = np.argsort(values)
        beyond = [
            rows[:rank] if level < 0.5 else rows[rank - 1 :] for level, rank in zip(self.levels(), ranks, strict=True)
        ]
        decisive = tail_of(sample.successful().points[np.concatenate(beyond)])
        return EmpiricalResult(name, value, rank, interval, size, warnings=warnings, decisive=decisive)

    def quantities(self, result: EmpiricalResult) -> dict[str, Quantity]:
        return sided(f"quantile of {result.output}", result.value)

    def show(self, result: EmpiricalResult, context: Context, section: Section) -> None:
        name, sample = result.output, context.sample(self.of).successful()
        values = sample.runs.scalars[name]
        panels = [charts.histogram(values, context.label(name)), charts.cdf(values, context.label(name))]
        pairs = (
            zip(result.value, result.interval, strict=True)
            if self.side == "both"
            else [(result.value, result.interval)]
        )
        for level, (value, interval) in zip(self.levels(), pairs, strict=True):
            within = "" if None in interval else f" ({percent(self.confidence)} interval {span(*interval)})"
            amount = context.amount(name, value, digits_for(value, values.std()))
            section.answer(f"The {percent(float(level))} quantile of {name} is about {amount}{within}.")
            for panel in panels:
                panel.rule(x=value, label=f"{percent(float(level))} quantile")
        if not sample.scheme.independent:
            section.note(f"The interval treats the runs as independent; they are {sample.scheme.description}.")
        section.figure("quantile", f"The quantile on the distribution of {name}.", panels)
