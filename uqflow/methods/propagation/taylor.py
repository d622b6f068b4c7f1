"""The first-order variance formula, var(y) = g' C g, for the gradient g at the means and the inputs' covariance C.

``slopes`` has the equations. This step chooses the runs, and checks the plane against a few far ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import stdtrit

from uqflow.errors import StepError, StudyError
from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity, Result
from uqflow.methods.batches import RunsAhead
from uqflow.methods.designs.far_checks import (
    DEFAULT_CHECKS,
    Checks,
    Formula,
    check_coordinates,
    contradicted,
    incomplete_checks,
)
from uqflow.methods.propagation.fields import ScalarTaylor, SeriesTaylor
from uqflow.methods.propagation.figures import IN_BRIEF, describe_series, draw_series
from uqflow.methods.propagation.moments import moment_quantities
from uqflow.methods.propagation.slopes import CorrelationBlock, Plane, Stencil, correlation_blocks
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.series import Series
from uqflow.options import Number
from uqflow.report.views import Section
from uqflow.wording import digits_for, percent, span

FINE_STEP = 0.05
"""In standard deviations. A central difference's error falls as the square of the step, but rounding's grows as its
inverse."""
COARSE_STEP = 1.0
"""Where rounding or noise would drown the fine step. A nearly linear model is still so at this distance."""
REPLICATES = 10
"""Of every run, for a stochastic solver. Each costs as much as the first, and ten give the noise's deviation at one
point to about a quarter."""
MOST_NOISE_ERROR = 0.04
"""The relative standard error that noise may leave on the standard deviation; 10% is then seldom reached."""
_ERRORS_IN_AN_INTERVAL = 3
"""A 95% interval from ten replicates is 4.5 standard errors wide. They know that error only roughly, so nightly checks
are given a third of the width, which is half as much again."""
_SCHEME = Scheme("steps around the means", representative=False)


@dataclass
class TaylorResult(Result):
    outputs: dict[str, ScalarTaylor | SeriesTaylor]
    calls: int
    step: float


class Taylor(Method):
    """The mean and standard deviation of a model that is nearly linear, and each input's share of the variance, from
    two runs an input. For a stochastic solver each run is made ten times, and the noise has a share of its own."""

    output: OutputName = None
    step: Annotated[Number, Field(gt=0, le=3)] | None = None
    """The finite-difference step, in standard deviations. By default 0.05; or 1 for a stochastic solver, and in a
    second round for one that prints too few digits."""
    checks: Checks = DEFAULT_CHECKS
    model: ModelStep = None

    def _steps(self, stochastic: bool) -> list[float]:
        """The steps to try in turn, until rounding does not blur the slopes."""
        if self.step:
            return [self.step]
        return [COARSE_STEP] if stochastic else [FINE_STEP, COARSE_STEP]

    def _calls(self, dimension: int, rounds: int, stochastic: bool) -> int:
        """Every round has the same centre, which is run once."""
        replicates = REPLICATES if stochastic else 1
        return (1 + 2 * dimension * rounds) * replicates + self.checks

    def plan(self, plan: Plan) -> Forecast:
        plan.check_output(self.output, scalar=False)
        for variable in plan.inputs.variables:
            if variable.law.discrete and variable.declared.get("distribution") != "integer":
                raise StudyError(
                    f"there is no slope along {variable.name}, which takes a few values; use a design and statistics"
                )
        rounds = len(self._steps(plan.stochastic))
        calls = self._calls(plan.inputs.dimension, rounds, plan.stochastic)
        checks_apart = self.checks and not _checks_ahead(plan.batch, plan.stochastic)
        return Forecast(plan.check_size(calls), at_most=rounds > 1, rounds=2 if checks_apart else 1)

    def run(self, context: Context) -> TaylorResult:
        inputs, stochastic = context.inputs, context.model.stochastic
        blocks = correlation_blocks(inputs)
        if self.checks:
            points = inputs.from_normal(check_coordinates(self.checks, inputs.dimension))
            if _checks_ahead(context.batch, stochastic):
                context = replace(context, model=RunsAhead(context.model, points))
        rounds = 0
        for step in self._steps(stochastic):
            planes, warnings = self._planes(context, Stencil.around_means(inputs, step), blocks)
            rounds += 1
            if not any(plane.is_blurred for plane in planes.values()):
                break
        curved = [name for name, plane in planes.items() if plane.is_curved]
        if self.checks:
            runs = context.model(points)
            formulas = {
                name: Formula(plane.at(points), plane.mean, plane.variance.sum(), plane.times, plane.scatter)
                for name, plane in planes.items()
            }
            curved += contradicted(formulas, runs)
            warnings += incomplete_checks(formulas, runs)
        for name, plane in planes.items():
            warnings += _warnings(name, plane, is_curved=name in curved)
        outputs = {name: _fields(plane, inputs.names) for name, plane in planes.items()}
        return TaylorResult(outputs, self._calls(inputs.dimension, rounds, stochastic), step, warnings=warnings)

    def _planes(
        self, context: Context, stencil: Stencil, blocks: list[CorrelationBlock]
    ) -> tuple[dict[str, Plane], list[str]]:
        """Run the stencil. Returns each output's plane, and warnings of what was done to align the series."""
        replicates = REPLICATES if context.model.stochastic else 1
        points = np.tile(stencil.points, (replicates, 1))
        if context.model.stochastic:  # the runs of a replicate share a seed, so that noise cancels in their differences
            seeds = np.repeat(context.rng.integers(2**32, size=replicates), len(stencil.points))
            runs = context.model.seeded(points, seeds)
        else:
            runs = context.model(points)
        sample = Sample(context.inputs, points, _SCHEME, runs)
        if failures := sample.failures():
            raise StepError(f"the formula needs every run, and {runs.failed} failed: {failures[0]['reason']}")
        planes, warnings = {}, []
        for name, output in sample.outputs(self.output).items():
            if isinstance(output, Series):
                aligned = output.aligned(name, may_leave_out=False)
                times, values = aligned.times, aligned.values
                warnings += aligned.warnings
            else:
                times, values = None, output[:, None]
            planes[name] = Plane(stencil, blocks, values.reshape(replicates, len(stencil.points), -1), times)
        return planes, warnings

    def quantities(self, result: TaylorResult) -> dict[str, Quantity]:
        quantities: dict[str, Quantity] = {}
        for name, found in result.outputs.items():
            if "time" in found:
                continue
            mean_error = std_error = None
            if "noise_share" in found:
                mean_error = float(np.ptp(found["mean_interval"])) / _ERRORS_IN_AN_INTERVAL
                std_error = float(np.ptp(found["std_interval"])) / _ERRORS_IN_AN_INTERVAL
            quantities |= moment_quantities(name, found["mean"], found["std"], mean_error, std_error)
        return quantities

    def show(self, result: TaylorResult, context: Context, section: Section) -> None:
        panels = []
        for index, (name, found) in enumerate(result.outputs.items()):
            if "time" in found:
                describe_series(name, found, context, section)
                if index < IN_BRIEF:
                    draw_series(name, found, context, section)
            else:
                section.answer(_sentence(name, found, context))
                shares = np.array(list(found["shares"].values()))
                label = f"share of the variance of {name}"
                panels.append(charts.ranked_bars(context.inputs.names, label, {"": (shares, None)}))
        caption = "Each input's share, which includes half of each of its covariance terms."
        section.figure("shares", caption, panels[:IN_BRIEF])


def _checks_ahead(batch: int | None, stochastic: bool) -> bool:
    """Whether the checks run in the stencil's round. A stochastic solver's stencil has seeds, and they have none.

    They do so only with the study's batch, since a nightly baseline holds each step's first round as it was.
    """
    return bool(batch) and not stochastic


def _sentence(name: str, found: ScalarTaylor, context: Context) -> str:
    mean = context.amount(name, found["mean"], digits_for(found["mean"], found["std"]))
    if "mean_interval" in found:
        mean += f" (95% interval {span(*found['mean_interval'])})"
    text = f"To first order, {name} has mean {mean} and standard deviation {context.amount(name, found['std'])}"
    if found["std"]:
        shares = np.array(list(found["shares"].values()))
        leader = int(np.argmax(np.nan_to_num(shares)))
        text += f"; {context.inputs.names[leader]} brings {percent(shares[leader], 3)} of the variance"
        if "noise_share" in found:
            text += f", and the solver's noise {percent(found['noise_share'], 2)}"
    return text + "."


def _fields(plane: Plane, names: list[str]) -> ScalarTaylor | SeriesTaylor:
    if plane.times is not None:
        return SeriesTaylor(time=plane.times, mean=plane.mean, std=np.sqrt(plane.variance))
    mean, variance, noise = plane.mean[0], plane.variance[0], plane.noise[0]
    total = variance if variance else np.nan  # a constant output has no shares
    fields = ScalarTaylor(
        mean=mean,
        std=np.sqrt(variance),
        variance=variance,
        gradient=dict(zip(names, plane.gradient[:, 0], strict=True)),
        shares=dict(zip(names, plane.parts[:, 0] / total, strict=True)),
    )
    if plane.replicates > 1:
        student = stdtrit(plane.replicates - 1, 0.975) * np.array([-1, 1])
        fields["noise_share"] = noise / total
        fields["mean_interval"] = mean + student * np.sqrt(noise / plane.replicates)
        fields["std_interval"] = fields["std"] * np.exp(student * plane.noise_error())
    return fields


def _warnings(name: str, plane: Plane, is_curved: bool) -> list[str]:
    warnings = []
    if plane.is_blurred:
        warnings.append(
            f"{name} changes too little for the digits that the solver prints, so its slopes are unreliable."
        )
    error = plane.noise_error()
    if plane.times is not None and plane.variance.any():  # a series has no intervals, so its mean's error counts too
        error = max(error, np.sqrt(plane.noise.sum() / plane.replicates / plane.variance.sum()))
    if error > MOST_NOISE_ERROR:
        warnings.append(
            f"The solver's noise leaves the moments of {name} known only to within {percent(2 * error, 2)} of its "
            "spread; use a design and statistics."
        )
    elif is_curved:  # under loud noise, curvature cannot be told
        warnings.append(f"{name} is far from linear here, so this formula may be far off; use a design and statistics.")
    return warnings
