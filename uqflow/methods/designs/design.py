"""What all designs share: draw points, run them, and say how that went."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from uqflow.errors import StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Context, Forecast, Method, ModelStep, Plan, Quantity, Result
from uqflow.methods.designs import figures
from uqflow.methods.designs.quality import is_cheap, quality
from uqflow.methods.designs.undeclared_failures import undeclared_failures
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.model import Runs
from uqflow.numerics.arrays import Array
from uqflow.report.views import Section
from uqflow.wording import count


class Drawn(NamedTuple):
    points: Array
    weights: Array | None = None
    warnings: tuple[str, ...] = ()


@dataclass
class DesignResult(Result):
    size: int
    failed: int
    failures: list[dict[str, Any]]
    quality: dict[str, Any] | None


class Design(Method):
    evaluate: bool = True
    """With false, the points are drawn and written, and nothing runs."""
    quality: bool | None = None
    """Whether to measure how well the points fill the space; by default up to 3,000 points."""
    model: ModelStep = None

    def count(self, plan: Plan) -> int:
        """The number of points, without drawing them."""
        raise NotImplementedError

    def scheme(self, inputs: Inputs) -> Scheme:
        raise NotImplementedError

    def draw(self, context: Context) -> Drawn:
        raise NotImplementedError

    def plan(self, plan: Plan) -> Forecast:
        return self.forecast(plan, self.count(plan) if plan.inputs.dimension else 0)

    def forecast(self, plan: Plan, size: int) -> Forecast:
        if not plan.inputs.dimension:
            raise StudyError("every input is a constant, so there is nothing to vary; give one a distribution")
        plan.check_size(size)
        if self.quality and size > 200_000:
            raise StudyError(f"the quality of {size:,} points would take hours; the limit is 200,000", "quality")
        scheme = self.scheme(plan.inputs)
        return Forecast(size * self.evaluate, scheme=scheme, size=size, evaluated=self.evaluate, outputs=plan.outputs)

    def run(self, context: Context) -> DesignResult:
        return self.evaluated(self.draw(context), context)

    def evaluated(self, drawn: Drawn, context: Context, caveats: Sequence[str] = ()) -> DesignResult:
        """``caveats`` are the warnings that every step which reads the runs should repeat."""
        points, weights, warnings = drawn
        runs = context.model(points) if self.evaluate else Runs({}, {}, np.full(len(points), None, dtype=object))
        if not self.model:
            caveats = [*caveats, *undeclared_failures(runs)]
        sample = Sample(context.inputs, points, self.scheme(context.inputs), runs, weights, tuple(caveats))
        return self.result(sample, list(warnings))

    def result(self, sample: Sample, warnings: list[str]) -> DesignResult:
        warnings += [caveat for caveat in sample.caveats if caveat not in warnings]
        if failures := sample.failures():
            reasons = "; ".join(f"{group['count']:,} x {group['reason']}" for group in failures[:3])
            warnings.append(f"{sample.runs.failed:,} of {count(len(sample), 'run')} failed: {reasons}.")
        wanted = is_cheap(*sample.points.shape) if self.quality is None else self.quality
        measured = quality(sample.inputs.to_unit(sample.points), sample.inputs) if wanted and len(sample) > 1 else None
        return DesignResult(len(sample), sample.runs.failed, failures, measured, warnings=warnings, sample=sample)

    def quantities(self, result: DesignResult) -> dict[str, Quantity]:
        return {"failed runs": Quantity(result.failed)} if self.evaluate else {}

    def show(self, result: DesignResult, context: Context, section: Section) -> None:
        assert result.sample is not None
        outcome = "not run" if not self.evaluate else f"{result.failed:,} failed" if result.failed else "none failed"
        section.answer(f"{count(result.size, 'point')} from {result.sample.scheme.description}; {outcome}.")
        if result.failures:
            figures.show_failures(result.sample, result.failures, context, section)
        figures.show_points(result.sample, context, section)
        if result.quality:
            figures.show_quality(result.quality, result.sample.inputs, section)
