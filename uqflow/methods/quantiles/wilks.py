"""Wilks' tolerance bounds [Gaudier2014, "Méthode de Wilks"].

The bound of order r is the r-th most extreme of n independent runs. ``numerics.order_statistics`` gives its confidence
from the number of blocks that it leaves out, which is r for each side of each output.

That count is exact for Wald's region, which cuts one output after another among the runs that are left. Here each
output is cut among all the runs. The box of those bounds holds Wald's region, and so has at least its confidence.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypedDict

import numpy as np
from pydantic import Field

from uqflow.errors import StepError, StudyError
from uqflow.methods import charts
from uqflow.methods.base import Context, Decisive, Forecast, Method, ModelStep, OptionalStep, Plan, Quantity, Result
from uqflow.methods.quantiles.reporting import Side, one_or_pair, sided, tail_of
from uqflow.methods.sample import Sample, Scheme
from uqflow.numerics.arrays import Array
from uqflow.numerics.order_statistics import confidence, most_excluded, smallest_size
from uqflow.options import Count, OneOrMore, Probability
from uqflow.report.views import Panel, Section
from uqflow.wording import bound, count, digits_for, percent

_OWN_SAMPLE = Scheme("a simple random sample", independent=True)
_RELATIONS = {"lower": "at least", "upper": "at most", "both": "between"}


class Bound(TypedDict):
    """One output's entry in results.json. With ``side: both``, each field is a list of the lower and the upper one."""

    value: Any
    """None where too many runs failed."""
    rank: Any
    """From 1, among all the runs."""


@dataclass
class WilksResult(Result):
    value: Any
    """For several outputs, by name."""
    rank: Any
    size: int
    order: int
    achieved_confidence: float
    failed: int
    outputs: dict[str, Bound]
    grown_from: int | None = None
    """The smallest size at which this step gave a bound in its results directory, if smaller than now."""


class Wilks(Method):
    """A bound that holds a share `level` of the output with a given confidence, whatever its distribution.

    It needs independent runs. Failed runs count as the worst case.
    """

    q2_needed = None

    of: OptionalStep = None
    """A design of independent runs. Without it, the step draws the smallest sample that will do."""
    output: Annotated[OneOrMore[str], Field(min_length=1)] | None = None
    """The output, needed only where there are several; or a list, whose bounds then hold all together."""
    level: Probability = 0.95
    """The share of the output that the bound holds."""
    confidence: Probability = 0.95
    """The chance that it does."""
    side: Side = "upper"
    """An upper bound, a lower bound, or a pair."""
    order: Count | None = None
    """Take the order-th most extreme run: more runs, a tighter bound. By default 1, or with `of` the highest valid."""
    size: Count | None = None
    """Without `of`: draw this many runs instead of the fewest."""
    model: ModelStep = None

    @property
    def _names(self) -> list[str | None]:
        """The outputs to bound, each once. None stands for the only one there is."""
        return list(dict.fromkeys(self.output)) if self.output else [None]

    @property
    def _ends(self) -> list[str]:
        """The ends at which each output is bounded."""
        return ["lower", "upper"] if self.side == "both" else [self.side]

    @property
    def _blocks_per_order(self) -> int:
        return len(self._names) * len(self._ends)

    def _size_for(self, order: int) -> int:
        return smallest_size(order * self._blocks_per_order, self.level, self.confidence)

    @property
    def _least_size(self) -> int:
        """The fewest runs that give a bound, at the stated order or else the first."""
        return self._size_for(1 if self.order is None else self.order)

    @property
    def _own_size(self) -> int:
        """The number of runs to draw where there is no ``of``."""
        return self._least_size if self.size is None else self.size

    def _size_problem(self, size: int | None) -> str | None:
        """What is wrong with this number of runs, if it is known."""
        if size is None or size >= self._least_size:
            return None
        wish = f"{percent(self.level)} with {percent(self.confidence)} confidence"
        if self.order:
            wish += f" at order {self.order}"
        return f"{count(size, 'run')} cannot bound {wish}; that needs a size of at least {self._least_size}"

    def plan(self, plan: Plan) -> Forecast:
        if self.of is None:
            own_size = plan.check_size(self._own_size, "level")
            size: int | None = own_size
            forecast = Forecast(own_size, scheme=_OWN_SAMPLE, size=own_size, outputs=plan.outputs)
        else:
            size = self._checked_table(plan, self.of).size
            forecast = Forecast()
        for name in self._names:
            plan.check_output(name, self.of)
        if problem := self._size_problem(size):
            raise StudyError(problem, "of" if self.of else "size")
        return forecast

    def _checked_table(self, plan: Plan, of: str) -> Forecast:
        """The forecast of the step that has the runs, which must be independent."""
        if self.size or self.model:
            key = "size" if self.size else "model"
            raise StudyError(f"the runs are those of '{of}'; remove this key, or 'of'", key)
        table, scheme = plan.table(of)
        if scheme.independent:
            return table
        if scheme.representative is None:
            fault = "not known to be independent; if they are, give it 'independent: true'"
        else:
            fault = "not independent; use design: srs"
        raise StudyError(
            f"Wilks' guarantee needs independent runs, and '{of}' is {scheme.description}, whose runs are {fault}, "
            f"or remove 'of' to draw {self._least_size} new runs",
            "of",
        )

    def run(self, context: Context) -> WilksResult:
        if self.of:
            sample = context.sample(self.of)
        else:
            points = context.inputs.sample(self._own_size, context.rng)
            sample = Sample(context.inputs, points, _OWN_SAMPLE, context.model(points))
        size = len(sample)
        if problem := self._size_problem(size):
            raise StepError(problem)
        order = self.order
        if order is None:
            order = most_excluded(size, self.level, self.confidence) // self._blocks_per_order
        outputs = {}
        for wanted in self._names:
            name, values = sample.runs.scalar(wanted)
            outputs[name] = self._bound(values, order)
        if len(outputs) == 1:
            value, rank = outputs[name]["value"], outputs[name]["rank"]
        else:
            value = {name: found["value"] for name, found in outputs.items()}
            rank = {name: found["rank"] for name, found in outputs.items()}
        return WilksResult(
            value=value,
            rank=rank,
            size=size,
            order=order,
            achieved_confidence=confidence(size, order * self._blocks_per_order, self.level),
            failed=sample.runs.failed,
            outputs=outputs,
            warnings=[*sample.caveats, *self._failure_warnings(sample, order)],
            sample=None if self.of else sample,
            decisive=self._beyond(sample.successful(), list(outputs), order),
        )

    def _bound(self, values: Array, order: int) -> Bound:
        """From one output's (n,) values. A failed run is NaN, and counts as beyond every other run at each end."""
        failed = np.isnan(values)
        bounds, ranks = [], []
        for end in self._ends:
            if end == "lower":
                worst, rank = -np.inf, order
            else:
                worst, rank = np.inf, len(values) + 1 - order
            value = np.sort(np.where(failed, worst, values))[rank - 1]
            bounds.append(value if np.isfinite(value) else None)
            ranks.append(rank)
        return Bound(value=one_or_pair(bounds), rank=one_or_pair(ranks))

    def _failure_warnings(self, sample: Sample, order: int) -> list[str]:
        failed = sample.runs.failed
        if not failed:
            return []
        fact = f"{failed:,} of {count(len(sample), 'run')} failed and count as the worst case"
        if failed < order:
            return [f"{fact}, which widens the bound."]
        return [
            f"There is no finite bound: {fact}. Mend them and use --retry-failed, or use "
            f"{self._size_for(failed + 1)} runs at order {failed + 1}."
        ]

    def _beyond(self, sample: Sample, names: list[str], order: int) -> Decisive:
        """The runs at or beyond the bounds."""
        rows = []
        for name in names:
            rising = np.argsort(sample.runs.scalars[name])
            for end in self._ends:
                rows.append(rising[:order] if end == "lower" else rising[-order:])
        return tail_of(sample.points[np.concatenate(rows)])

    def revisit(self, result: WilksResult, earlier: Mapping[str, Any]) -> None:
        """Warn if the sample has grown since a bound was seen: each look is one more chance of a false claim."""
        first = earlier.get("grown_from") or earlier["size"]
        if first < result.size:
            result.grown_from = first
            result.warnings.append(
                f"This sample has grown from {first:,} to {count(result.size, 'run')} since a bound was first seen. If "
                "runs were added because that bound did not pass, the confidence is lower than stated. Fix the size "
                "beforehand, and draw it with a new seed in a new results directory."
            )

    def quantities(self, result: WilksResult) -> dict[str, Quantity]:
        quantities: dict[str, Quantity] = {}
        for name, found in result.outputs.items():
            quantities |= sided(f"bound of {name}", found["value"])
        return quantities

    def show(self, result: WilksResult, context: Context, section: Section) -> None:
        sample = context.sample(self.of) if self.of else result.sample
        assert sample is not None
        scalars = sample.successful().runs.scalars
        claims = []
        for name, found in result.outputs.items():
            bounds = found["value"] if self.side == "both" else [found["value"]]
            if None in bounds:
                section.answer(f"No bound can be given for {name}: too many runs failed.")
                return
            digits = digits_for(bounds[0], scalars[name].std()) + 1
            texts = [
                context.amount(name, bound(value, upward=end == "upper", digits=digits))
                for value, end in zip(bounds, self._ends, strict=True)
            ]
            claims.append(f"{name} is {_RELATIONS[self.side]} {' and '.join(texts)}")
            panels = self._panels(scalars[name], bounds, context.label(name))
            section.figure(name, f"The bound on the distribution of {name}.", panels)
        section.note(
            "The confidence is that of a size and a seed fixed beforehand. Adding runs, or drawing again, until the "
            "bound passes a limit makes false claims far more often."
        )
        section.answer(
            f"With {percent(self.confidence)} confidence, {' and '.join(claims)} in at least {percent(self.level)} of "
            f"cases (Wilks, order {result.order}, {count(result.size, 'run')})."
        )

    def _panels(self, values: Array, bounds: list[float], label: str) -> list[Panel]:
        """The bounds on the histogram and on the CDF, where a grey line marks the share to be held."""
        share_below = {"upper": self.level, "lower": 1 - self.level, "both": (1 + self.level) / 2}[self.side]
        histogram = charts.histogram(values, label)
        cdf = charts.cdf(values, label).rule(y=share_below, colour="grey")
        for index, value in enumerate(bounds):
            histogram.rule(x=value, label="Wilks bound" if index == 0 else "")  # once in the legend
            cdf.rule(x=value)
        return [histogram, cdf]
