"""The empirical quantile: of n sorted runs, the one of rank ceil(level * n) [Gaudier2014, "Quantile empirique"].

Its interval lies between two other runs, whose ranks hold for any law; ``numerics.order_statistics`` finds them.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Method, Of, OutputName, Plan, Quantity, Result
from uqflow.methods.held_out import widened
from uqflow.methods.quantiles.reporting import Side, one_or_pair, sided, tail_of
from uqflow.numerics.order_statistics import empirical_rank, quantile_interval
from uqflow.options import Probability
from uqflow.report.views import Section
from uqflow.wording import count, digits_for, percent, span


@dataclass
class EmpiricalResult(Result):
    """With ``side: both``, each of ``value``, ``rank`` and ``interval`` is a list of the lower and the upper one."""

    output: str
    value: Any
    rank: Any
    interval: Any
    size: int


class Empirical(Method):
    """A quantile estimated from a table of runs, with a distribution-free interval. It is not a bound."""

    q2_needed = 0.99  # more than for moments, since a tail is where a metamodel is worst

    of: Of
    output: OutputName = None
    level: Probability = 0.95
    """The share of the output below the value (upper), above it (lower), or between the pair (both)."""
    side: Side = "upper"
    """Which tail is cut off."""
    confidence: Probability = 0.95
    """Of the interval."""

    def _levels(self) -> list[Fraction]:
        """The share of the output under each quantile, as an exact fraction so that no rank is off by rounding."""
        level = Fraction(str(self.level))
        if self.side == "upper":
            return [level]
        if self.side == "lower":
            return [1 - level]
        return [(1 - level) / 2, (1 + level) / 2]

    def plan(self, plan: Plan) -> Forecast:
        plan.sample(self.of)
        plan.check_output(self.output, self.of)
        return Forecast()

    def run(self, context: Context) -> EmpiricalResult:
        table = context.sample(self.of)
        sample = table.successful()
        name, values = sample.runs.scalar(self.output)
        rising_rows = np.argsort(values)
        ordered, size = values[rising_rows], len(values)
        quantiles, ranks, intervals, rows_beyond = [], [], [], []
        for level in self._levels():
            rank = empirical_rank(level, size)
            quantile = ordered[rank - 1]
            interval = quantile_interval(ordered, float(level), self.confidence)
            if name in context.held_out:
                interval = widened(interval, quantile, context.held_out[name].quantile_reach(quantile))
            quantiles.append(quantile)
            ranks.append(rank)
            intervals.append(interval)
            rows_beyond.append(rising_rows[:rank] if level < 0.5 else rising_rows[rank - 1 :])
        warnings = table.warnings("this quantile", name)
        if any(None in interval for interval in intervals):
            warnings.append(
                f"With {count(size, 'run')} this quantile is at the edge of the sample: its interval is open on one "
                "side, and the true value may lie far beyond. Use more runs, or quantile: wilks for a bound."
            )
        return EmpiricalResult(
            output=name,
            value=one_or_pair(quantiles),
            rank=one_or_pair(ranks),
            interval=one_or_pair(intervals),
            size=size,
            warnings=warnings,
            decisive=tail_of(sample.points[np.concatenate(rows_beyond)]),
        )

    def quantities(self, result: EmpiricalResult) -> dict[str, Quantity]:
        return sided(f"quantile of {result.output}", result.value)

    def show(self, result: EmpiricalResult, context: Context, section: Section) -> None:
        name, sample = result.output, context.sample(self.of).successful()
        values = sample.runs.scalars[name]
        panels = [charts.histogram(values, context.label(name)), charts.cdf(values, context.label(name))]
        if self.side == "both":
            quantiles, intervals = result.value, result.interval
        else:
            quantiles, intervals = [result.value], [result.interval]
        for level, value, interval in zip(self._levels(), quantiles, intervals, strict=True):
            within = "" if None in interval else f" ({percent(self.confidence)} interval {span(*interval)})"
            amount = context.amount(name, value, digits_for(value, values.std()))
            section.answer(f"The {percent(float(level))} quantile of {name} is about {amount}{within}.")
            for panel in panels:
                panel.rule(x=value, label=f"{percent(float(level))} quantile")
        if not sample.scheme.independent:
            section.note(f"The interval treats the runs as independent; they are {sample.scheme.description}.")
        section.figure("quantile", f"The quantile on the distribution of {name}.", panels)
