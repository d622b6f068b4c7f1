"""The first-order variance formula, var(y) = g' C g, with the gradient g by central differences at the means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.special import stdtrit

from uqflow.errors import StepError, StudyError
from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity, Result
from uqflow.methods.designs.far_checks import (
    DEFAULT_CHECKS,
    Checks,
    Formula,
    check_coordinates,
    contradicted,
    incomplete_checks,
)
from uqflow.methods.propagation.figures import IN_BRIEF, show_series
from uqflow.methods.propagation.moments import moment_quantities
from uqflow.methods.propagation.slopes import Plane, Stencil, correlation_blocks
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array
from uqflow.options import Number
from uqflow.report.views import Section
from uqflow.wording import digits_for, percent, span

_FINE, _COARSE = 0.05, 1.0
_SCHEME = Scheme("steps around the means", representative=False)
REPLICATES = 10
"""Of every run, for a stochastic solver: the fewest from which the noise's effect on the result can be judged."""
MOST_NOISE_ERROR = 0.04
"""The relative standard error that noise may leave on the standard deviation; 10% is then seldom reached."""


@dataclass
class TaylorResult(Result):
    outputs: dict[str, dict[str, Any]]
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
        if self.step:
            return [self.step]
        return [_COARSE] if stochastic else [_FINE, _COARSE]

    def plan(self, plan: Plan) -> Forecast:
        plan.check_output(self.output, scalar=False)
        for variable in plan.inputs.variables:
            if variable.law.discrete and variable.declared.get("distribution") != "integer":
                raise StudyError(
                    f"there is no slope along {variable.name}, which takes a few values; use a design and statistics"
                )
        rounds = len(self._steps(plan.stochastic))
        runs = (1 + 2 * plan.inputs.dimension * rounds) * (REPLICATES if plan.stochastic else 1)
        return Forecast(plan.check_size(runs + self.checks), at_most=rounds > 1)

    def run(self, context: Context) -> TaylorResult:
        inputs, stochastic = context.inputs, context.model.stochastic
        blocks, replicates, rounds = correlation_blocks(inputs), REPLICATES if stochastic else 1, 0
        for step in self._steps(stochastic):
            planes, warnings = self._planes(context, Stencil.around_means(inputs, step), blocks, replicates)
            rounds += 1
            if not any(plane.is_blurred for plane in planes.values()):
                break
        curved = [name for name, plane in planes.items() if plane.is_curved]
        if self.checks:
            points = inputs.from_normal(check_coordinates(self.checks, inputs.dimension))
            runs = context.model(points)
            formulas = {
                name: Formula(plane.at(points), plane.mean, plane.variance.sum(), plane.times, plane.scatter)
                for name, plane in planes.items()
            }
            curved += contradicted(formulas, runs)
            warnings += incomplete_checks(formulas, runs)
        for name, plane in planes.items():
            warnings += _doubts(name, plane, name in curved)
        calls = (1 + 2 * inputs.dimension * rounds) * replicates + self.checks
        outputs = {name: _fields(plane, inputs.names) for name, plane in planes.items()}
        return TaylorResult(outputs, calls, step, warnings=warnings)

    def _planes(
        self, context: Context, stencil: Stencil, blocks: list[tuple[list[int], Array]], replicates: int
    ) -> tuple[dict[str, Plane], list[str]]:
        """Each output's plane, and what was done to align the series."""
        points = np.tile(stencil.points, (replicates, 1))
        if replicates > 1:
            seeds = np.repeat(context.rng.integers(2**32, size=replicates), len(stencil.points))
            runs = context.model.seeded(points, seeds)
        else:
            runs = context.model(points)
        sample = Sample(context.inputs, points, _SCHEME, runs)
        if failures := sample.failures():
            raise StepError(f"the formula needs every run, and {runs.failed} failed: {failures[0]['reason']}")
        planes, warnings = {}, []
        for name, found in sample.outputs(self.output).items():
            if isinstance(found, Series):
                aligned = found.aligned(name, may_leave_out=False)
                times, values = aligned.times, aligned.values
                warnings += aligned.warnings
            else:
                times, values = None, found[:, None]
            planes[name] = Plane(stencil, blocks, values.reshape(replicates, len(stencil.points), -1), times)
        return planes, warnings

    def quantities(self, result: TaylorResult) -> dict[str, Quantity]:
        quantities = moment_quantities(result.outputs)
        for name, found in result.outputs.items():
            for key in ("mean", "std") if "noise_share" in found else ():
                # Ten replicates know their own errors only roughly, so this is half again the standard error.
                quantities[f"{key} of {name}"] = Quantity(found[key], float(np.ptp(found[f"{key}_interval"])) / 3)
        return quantities

    def show(self, result: TaylorResult, context: Context, section: Section) -> None:
        panels = []
        for index, (name, found) in enumerate(result.outputs.items()):
            if "time" in found:
                show_series(name, found, context, section, draw=index < IN_BRIEF)
                continue
            shares = np.array(list(found["shares"].values()))
            mean = context.amount(name, found["mean"], digits_for(found["mean"], found["std"]))
            if "mean_interval" in found:
                mean += f" (95% interval {span(*found['mean_interval'])})"
            text = f"To first order, {name} has mean {mean} and standard deviation {context.amount(name, found['std'])}"
            if found["std"]:
                first = int(np.argmax(np.nan_to_num(shares)))
                text += f"; {context.inputs.names[first]} brings {percent(shares[first], 3)} of the variance"
                if "noise_share" in found:
                    text += f", and the solver's noise {percent(found['noise_share'], 2)}"
            section.answer(text + ".")
            panels.append(
                charts.ranked_bars(context.inputs.names, f"share of the variance of {name}", {"": (shares, None)})
            )
        section.figure(
            "shares", "Each input's share, which includes half of each of its covariance terms.", panels[:IN_BRIEF]
        )


def _fields(plane: Plane, names: list[str]) -> dict[str, Any]:
    if plane.times is not None:
        return {"time": plane.times, "mean": plane.mean, "std": np.sqrt(plane.variance)}
    variance = plane.variance[0]
    fields = {"mean": plane.mean[0], "std": np.sqrt(variance), "variance": variance}
    fields["gradient"] = dict(zip(names, plane.gradient[:, 0], strict=True))
    fields["shares"] = dict(zip(names, plane.parts[:, 0] / (variance or np.nan), strict=True))
    if plane.replicates > 1:
        fields["noise_share"] = plane.noise[0] / (variance or np.nan)
        student = stdtrit(plane.replicates - 1, 0.975) * np.array([-1, 1])
        fields["mean_interval"] = fields["mean"] + student * np.sqrt(plane.noise[0] / plane.replicates)
        fields["std_interval"] = fields["std"] * np.exp(student * plane.noise_error())
    return fields


def _doubts(name: str, plane: Plane, curved: bool) -> list[str]:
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
    elif curved:
        warnings.append(f"{name} is far from linear here, so this formula may be far off; use a design and statistics.")
    return warnings
