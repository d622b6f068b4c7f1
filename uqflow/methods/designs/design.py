"""What all designs share: draw points, run them, and say how that went."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from uqflow.errors import StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Context, Forecast, Method, ModelStep, Plan, Quantity, Result
from uqflow.methods.designs import figures
from uqflow.methods.designs.quality import Quality, is_cheap, quality
from uqflow.methods.designs.undeclared_failures import undeclared_failures
from uqflow.methods.sample import FailureGroup, Sample, Scheme
from uqflow.models.model import Runs
from uqflow.numerics.arrays import Array
from uqflow.report.views import Section
from uqflow.wording import count

MOST_POINTS_FOR_QUALITY = 200_000
"""The cost grows as n^2, so this is a hundred times the 20,000 points that ``benchmarks/designs.py quality`` times."""
_REASONS_IN_A_WARNING = 3


class Drawn(NamedTuple):
    """What a design has chosen."""

    points: Array
    """With shape (n, d), in the inputs' own units."""
    weights: Array | None = None
    """With shape (n,), for a quadrature."""
    warnings: tuple[str, ...] = ()


@dataclass
class DesignResult(Result):
    size: int
    failed: int
    failures: list[FailureGroup]
    quality: Quality | None


class Design(Method):
    """The base of every design. A subclass supplies ``count``, ``scheme`` and ``draw``."""

    evaluate: bool = True
    """With false, the points are drawn and written, and nothing runs."""
    quality: bool | None = None
    """Whether to measure how well the points fill the space; by default up to 3,000 points."""
    model: ModelStep = None

    def count(self, plan: Plan) -> int:
        """The number of points, without drawing them."""
        raise NotImplementedError

    def scheme(self, inputs: Inputs) -> Scheme:
        """How the points are chosen, for the steps that read the table."""
        raise NotImplementedError

    def draw(self, context: Context) -> Drawn:
        """Choose the points, with ``context.rng`` as the only source of randomness."""
        raise NotImplementedError

    def plan(self, plan: Plan) -> Forecast:
        size = self.count(plan) if plan.inputs.dimension else 0  # with no inputs, ``forecast`` refuses the step
        return self.forecast(plan, size)

    def forecast(self, plan: Plan, size: int) -> Forecast:
        """Check that a design of this size is feasible, and say what it costs."""
        if not plan.inputs.dimension:
            raise StudyError("every input is a constant, so there is nothing to vary; give one a distribution")
        plan.check_size(size)
        if self.quality and size > MOST_POINTS_FOR_QUALITY:
            raise StudyError(
                f"the quality of {size:,} points would take hours; the limit is {MOST_POINTS_FOR_QUALITY:,}", "quality"
            )
        runs = size if self.evaluate else 0
        return Forecast(runs, scheme=self.scheme(plan.inputs), size=size, evaluated=self.evaluate, outputs=plan.outputs)

    def run(self, context: Context) -> DesignResult:
        return self.evaluated(self.draw(context), context)

    def evaluated(self, drawn: Drawn, context: Context, caveats: Sequence[str] = ()) -> DesignResult:
        """Run the model on the points. ``caveats`` are warnings that every step which reads the runs should repeat."""
        points, weights, warnings = drawn
        if self.evaluate:
            runs = context.model(points)
        else:
            runs = Runs(scalars={}, series={}, failures=np.full(len(points), None, dtype=object))
        if not self.model:  # only a solver marks its failures with odd values; a metamodel does not
            caveats = [*caveats, *undeclared_failures(runs)]
        sample = Sample(context.inputs, points, self.scheme(context.inputs), runs, weights, tuple(caveats))
        return self.result(sample, list(warnings))

    def result(self, sample: Sample, warnings: list[str]) -> DesignResult:
        """Sum up a finished table: its failed runs and, if wanted, its quality."""
        warnings += [caveat for caveat in sample.caveats if caveat not in warnings]
        failures = sample.failures()
        if failures:
            reasons = "; ".join(f"{group['count']:,} x {group['reason']}" for group in failures[:_REASONS_IN_A_WARNING])
            warnings.append(f"{sample.runs.failed:,} of {count(len(sample), 'run')} failed: {reasons}.")
        wants_quality = is_cheap(*sample.points.shape) if self.quality is None else self.quality
        measured = None
        if wants_quality and len(sample) > 1:
            measured = quality(sample.inputs.to_unit(sample.points), sample.inputs)
        return DesignResult(len(sample), sample.runs.failed, failures, measured, warnings=warnings, sample=sample)

    def quantities(self, result: DesignResult) -> dict[str, Quantity]:
        return {"failed runs": Quantity(result.failed)} if self.evaluate else {}

    def show(self, result: DesignResult, context: Context, section: Section) -> None:
        assert result.sample is not None
        if not self.evaluate:
            outcome = "not run"
        elif result.failed:
            outcome = f"{result.failed:,} failed"
        else:
            outcome = "none failed"
        section.answer(f"{count(result.size, 'point')} from {result.sample.scheme.description}; {outcome}.")
        if result.failures:
            figures.show_failures(result.sample, result.failures, context, section)
        figures.show_points(result.sample, context, section)
        if result.quality:
            figures.show_quality(result.quality, result.sample.inputs, section)
