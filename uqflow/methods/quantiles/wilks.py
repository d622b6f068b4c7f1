"""Wilks' tolerance bounds. For several outputs, the box of their own bounds holds Wald's nested region, and so has
at least its confidence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from uqflow.errors import StepError, StudyError
from uqflow.methods import charts
from uqflow.methods.base import Context, Decisive, Forecast, Method, ModelStep, OptionalStep, Plan, Quantity, Result
from uqflow.methods.quantiles.reporting import sided, tail_of
from uqflow.methods.sample import Sample, Scheme
from uqflow.numerics.arrays import Array
from uqflow.numerics.order_statistics import confidence, most_excluded, smallest_size
from uqflow.options import Count, OneOrMore, Probability
from uqflow.report.views import Section
from uqflow.wording import bound, count, digits_for, percent

_OWN_SAMPLE = Scheme("a simple random sample", independent=True)


@dataclass
class WilksResult(Result):
    value: Any
    """For several outputs, by name."""
    rank: Any
    size: int
    order: int
    achieved_confidence: float
    failed: int
    outputs: dict[str, dict[str, Any]]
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
    side: Literal["upper", "lower", "both"] = "upper"
    """An upper bound, a lower bound, or a pair."""
    order: Count | None = None
    """Take the order-th most extreme run: more runs, a tighter bound. By default 1, or with `of` the highest valid."""
    size: Count | None = None
    """Without `of`: draw this many runs instead of the fewest."""
    model: ModelStep = None

    @property
    def _names(self) -> list[str | None]:
        return list(dict.fromkeys(self.output)) if self.output else [None]

    @property
    def _cuts(self) -> int:
        return len(self._names) * (2 if self.side == "both" else 1)

    def _needed(self, order: int | None = None) -> int:
        return smallest_size((order or self.order or 1) * self._cuts, self.level, self.confidence)

    def _too_few(self, size: int | None) -> str | None:
        if size is None or size >= self._needed():
            return None
        wish = f"{percent(self.level)} with {percent(self.confidence)} confidence" + f" at order {self.order}" * bool(
            self.order
        )
        return f"{count(size, 'run')} cannot bound {wish}; that needs a size of at least {self._needed()}"

    def plan(self, plan: Plan) -> Forecast:
        if self.of is None:
            size: int | None = plan.check_size(self.size or self._needed(), "level")
        else:
            if self.size or self.model:
                raise StudyError(
                    f"the runs are those of '{self.of}'; remove this key, or 'of'", "size" if self.size else "model"
                )
            table, scheme = plan.table(self.of)
            size = table.size
            if not scheme.independent:
                cure = (
                    "if they are, give it 'independent: true'" if scheme.representative is None else "use design: srs"
                )
                raise StudyError(
                    f"Wilks' guarantee needs independent runs, and '{self.of}' is {scheme.description}, whose runs are "
                    f"not{' known to be' * (scheme.representative is None)} independent; {cure}, or remove 'of' to "
                    f"draw {self._needed()} new runs",
                    "of",
                )
        for name in self._names:
            plan.check_output(name, self.of)
        if problem := self._too_few(size):
            raise StudyError(problem, "of" if self.of else "size")
        return Forecast() if self.of else Forecast(size or 0, scheme=_OWN_SAMPLE, size=size, outputs=plan.outputs)

    def run(self, context: Context) -> WilksResult:
        if self.of:
            sample = context.sample(self.of)
        else:
            points = context.inputs.sample(self.size or self._needed(), context.rng)
            sample = Sample(context.inputs, points, _OWN_SAMPLE, context.model(points))
        size, failed = len(sample), sample.runs.failed
        if problem := self._too_few(size):
            raise StepError(problem)
        order = self.order or most_excluded(size, self.level, self.confidence) // self._cuts
        outputs = {}
        for wanted in self._names:
            name, values = sample.runs.scalar(wanted)
            outputs[name] = self._cut(values, order)
        warnings = list(sample.caveats)
        if failed >= order:
            warnings.append(
                f"There is no finite bound: {failed:,} of {count(size, 'run')} failed and count as the worst case. "
                f"Mend them and use --retry-failed, or use {self._needed(failed + 1)} runs at order {failed + 1}."
            )
        elif failed:
            warnings.append(
                f"{failed:,} of {count(size, 'run')} failed and count as the worst case, which widens the bound."
            )
        value, rank = ({name: found[key] for name, found in outputs.items()} for key in ("value", "rank"))
        if len(outputs) == 1:
            value, rank = value[name], rank[name]
        achieved = confidence(size, order * self._cuts, self.level)
        own = None if self.of else sample
        result = WilksResult(value, rank, size, order, achieved, failed, outputs, warnings=warnings, sample=own)
        result.decisive = self._beyond(sample.successful(), list(outputs), order)
        return result

    def revisit(self, result: WilksResult, earlier: Mapping[str, Any]) -> None:
        if (first := earlier.get("grown_from") or earlier["size"]) < result.size:
            result.grown_from = first
            result.warnings.append(
                f"This sample has grown from {first:,} to {count(result.size, 'run')} since a bound was first seen. If "
                "runs were added because that bound did not pass, the confidence is lower than stated. Fix the size "
                "beforehand, and draw it with a new seed in a new results directory."
            )

    def _beyond(self, sample: Sample, names: list[str], order: int) -> Decisive:
        """The runs at or beyond the bounds."""
        rows = []
        for name in names:
            rising = np.argsort(sample.runs.scalars[name])
            if self.side != "upper":
                rows.append(rising[:order])
            if self.side != "lower":
                rows.append(rising[-order:])
        return tail_of(sample.points[np.concatenate(rows)])

    def _cut(self, values: Array, order: int) -> dict[str, Any]:
        """A failed run is NaN, and counts as beyond every other on each side."""
        bounds, ranks = [], []
        for sign in {"lower": [1], "upper": [-1], "both": [1, -1]}[self.side]:
            extreme = sign * np.sort(np.where(np.isnan(values), -np.inf, sign * values))[order - 1]
            bounds.append(extreme if np.isfinite(extreme) else None)
            ranks.append(order if sign == 1 else len(values) + 1 - order)
        return {"value": bounds, "rank": ranks} if self.side == "both" else {"value": bounds[0], "rank": ranks[0]}

    def quantities(self, result: WilksResult) -> dict[str, Quantity]:
        return {
            k: q for name, found in result.outputs.items() for k, q in sided(f"bound of {name}", found["value"]).items()
        }

    def show(self, result: WilksResult, context: Context, section: Section) -> None:
        runs = (result.sample or context.sample(self.of or "")).successful().runs
        claims = []
        for name, found in result.outputs.items():
            bounds = found["value"] if self.side == "both" else [found["value"]]
            if None in bounds:
                section.answer(f"No bound can be given for {name}: too many runs failed.")
                return
            values = runs.scalars[name]
            upward = {"lower": [False], "upper": [True], "both": [False, True]}[self.side]
            digits = digits_for(bounds[0], values.std()) + 1
            texts = [context.amount(name, bound(b, up, digits)) for b, up in zip(bounds, upward, strict=True)]
            relation = {"lower": "at least", "upper": "at most", "both": "between"}[self.side]
            claims.append(f"{name} is {relation} {' and '.join(texts)}")
            panels = [charts.histogram(values, context.label(name)), charts.cdf(values, context.label(name))]
            panels[1].rule(
                y={"upper": self.level, "lower": 1 - self.level}.get(self.side, (1 + self.level) / 2), colour="grey"
            )
            for index, value in enumerate(bounds):
                panels[0].rule(x=value, label="Wilks bound" * (not index))
                panels[1].rule(x=value)
            section.figure(name, f"The bound on the distribution of {name}.", panels)
        section.note(
            "The confidence is that of a size and a seed fixed beforehand. Adding runs, or drawing again, until the "
            "bound passes a limit makes false claims far more often."
        )
        section.answer(
            f"With {percent(self.confidence)} confidence, {' and '.join(claims)} in at least {percent(self.level)} of "
            f"cases (Wilks, order {result.order}, {count(result.size, 'run')})."
        )
