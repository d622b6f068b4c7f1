"""What the calibration methods share: their options, their result, and how the fit is shown."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from uqflow.errors import StudyError, unknown
from uqflow.inputs.joint import Inputs
from uqflow.methods import charts
from uqflow.methods.base import HIDDEN, Context, Decisive, Method, ModelStep, Plan, Quantity, Result
from uqflow.methods.calibration.observations import Observations, read_observations
from uqflow.models.model import Output
from uqflow.numerics.arrays import Array
from uqflow.numerics.resampling import some_rows
from uqflow.options import SHORTHAND, OneOrMore, Positive
from uqflow.report.views import Panel, Section
from uqflow.tables.read import TableOptions
from uqflow.wording import count, digits_for, span

_MOST_DECISIVE = 2000
_MEDIAN_TO_STD = 1.48
"""From the median size of normal errors. A metamodel's largest errors are at its edges, where few estimates lie."""


@dataclass
class CalibrationResult(Result):
    parameters: dict[str, dict[str, Any]]
    correlation: Array
    noise: dict[str, float]
    """For each output whose uncertainty was not given."""
    calls: int
    converged: bool
    diagnostics: dict[str, Any]
    data: Observations = field(metadata=HIDDEN)
    band: Array = field(metadata=HIDDEN)
    """For each measured number: its 2.5% predictive quantile, its fit, and its 97.5% quantile."""


class Calibration(Method, TableOptions):
    q2_needed = 0.999
    wants_noise = False

    observations: str
    """A table with a row for each experiment. Columns named after inputs are its conditions, and those named after
    outputs its measurements; <output>_std holds uncertainties, and time the instants of a series."""
    parameters: Annotated[OneOrMore[str], Field(min_length=1)]
    """The inputs to calibrate. Their laws are the bounds and the priors."""
    noise: Annotated[
        dict[str, Positive], BeforeValidator(lambda v: v if isinstance(v, dict) else {"": v}), SHORTHAND
    ] = {}
    """The measurements' standard deviation, or a mapping by output. Where none is given, it is estimated."""
    model: ModelStep = None

    def read(self, inputs: Inputs, outputs: Mapping[str, Output] | None, folder: Path) -> Observations:
        known = {name: [column] for column, name in enumerate(inputs.names)}
        known |= {variable.name: list(range(inputs.dimension))[at] for variable, at in inputs.blocks()}
        for name in self.parameters:
            if name in inputs.constants or (name in known and inputs.laws[known[name][0]].discrete):
                raise StudyError(f"'{name}' cannot vary continuously; give it a continuous distribution", "parameters")
            if name not in known:
                raise StudyError(unknown("input", name, known), "parameters")
        columns = list(dict.fromkeys(column for name in self.parameters for column in known[name]))
        data = read_observations(
            self.read_table(folder / self.observations),
            inputs,
            columns,
            None if outputs is None else dict(outputs),
            self.noise,
        )
        for index in data.unknown_noise:
            if (data.output_of == index).sum() <= len(columns) / len(data.outputs) or len(data.values) <= len(columns):
                raise StudyError(
                    f"{data.outputs[index]} has too few measurements to estimate their noise; give 'noise'",
                    "observations",
                )
        return data

    def planned(self, plan: Plan) -> Observations:
        return self.read(plan.inputs, plan.outputs, plan.folder)

    def outputs_read(self, result: CalibrationResult) -> list[str]:
        return result.data.outputs

    def quantities(self, result: CalibrationResult) -> dict[str, Quantity]:
        """A quarter of its own uncertainty is more than a sampler's noise moves an estimate."""
        return {name: Quantity(found["estimate"], found["std"] / 4) for name, found in result.parameters.items()}

    def show(self, result: CalibrationResult, context: Context, section: Section) -> None:
        for name, found in result.parameters.items():
            estimate = context.amount(name, found["estimate"], digits_for(found["estimate"], found["std"]))
            known = np.isfinite(found["std"])
            section.answer(
                f"{name} is {estimate} "
                + (f"(95% interval {span(*found['interval'])})." if known else "in one of many fits that are as good.")
            )
        for name, sigma in result.noise.items():
            section.answer(f"The noise of {name} is estimated at {context.amount(name, sigma, 3)}.")
        panels = [self._prior_panel(result, context, index) for index in range(min(len(result.parameters), 12))]
        section.figure("parameters", "Each parameter before and after the measurements.", panels)
        for index, name in enumerate(result.data.outputs[:6]):
            caption = f"The fit of {name} with its 95% predictive band, and the residuals."
            section.figure(f"{name}-fit", caption, _fit_panels(result, context, index))

    def posterior(self, result: CalibrationResult, index: int, panel: Panel) -> tuple[float, float]:
        """Draw one parameter's law after the measurements, and return its range."""
        raise NotImplementedError

    def _prior_panel(self, result: CalibrationResult, context: Context, index: int) -> Panel:
        column = result.data.parameters[index]
        law, panel = context.inputs.laws[column], Panel(context.label(context.inputs.names[column]), "density")
        low, high = self.posterior(result, index, panel)
        start, end = np.clip(law.from_unit(np.array([0.002, 0.998])), low - 4 * (high - low), high + 4 * (high - low))
        x = np.linspace(min(start, low), max(end, high), 120)
        with np.errstate(all="ignore"):
            return panel.line(x, np.gradient(law.tails(x)[0], x), "prior", "grey")


def decisive(data: Observations, parameters: Array, leverage: Array) -> Decisive:
    """The experiments at these rows of parameters, each with its measurements' share in the estimate."""
    parameters = parameters[: max(1, _MOST_DECISIVE // len(data.conditions))]
    weights = np.bincount(data.experiments, leverage + 1e-12, len(data.conditions))
    return Decisive(data.points(parameters), np.tile(weights / weights.sum() / len(parameters), len(parameters)))


def held_values(data: Observations, held: Array) -> list[str]:
    """``held`` says, for each measurement, whether the fit compares it with a short run's end value."""
    return [
        f"At the estimate, the runs of {name} do not cover {count(int(own.sum()), 'measurement')}, at times "
        f"{data.times[own].min():g} to {data.times[own].max():g}; their end values are held there."
        for index, name in enumerate(data.outputs)
        if (own := held & (data.output_of == index)).any()
    ]


def metamodel_error(data: Observations, sigma: Array, context: Context) -> list[str]:
    """A metamodel errs alike at neighbouring measurements, so n of them do not average its error e out as they do
    their own: it can move an estimate by sqrt(n) e / sigma standard deviations, whatever the Q2."""
    for index, name in enumerate(data.outputs):
        if (held_out := context.held_out.get(name)) is None:
            continue
        error = _MEDIAN_TO_STD * np.median(np.abs(held_out.observed - held_out.predicted))
        if held_out.noise_share:  # the residuals are then mostly noise, which the fit has averaged
            error = held_out.moment_reach() / 2 * held_out.observed.std(axis=0).mean()
        if np.linalg.norm(error / sigma[data.output_of == index]) > 1:
            return [
                f"The metamodel's error on {name}, about {context.amount(name, error, 2)}, is not in the intervals, "
                "and is large enough to matter beside these measurements. Fit it to more runs, or over narrower ranges."
            ]
    return []


def _fit_panels(result: CalibrationResult, context: Context, index: int) -> list[Panel]:
    data, name = result.data, result.data.outputs[index]
    own = np.flatnonzero(data.output_of == index)
    own = own[some_rows(len(own), charts.MOST_POINTS)]
    varying = np.flatnonzero(np.ptp(data.conditions, axis=0))
    if timed := not np.isnan(data.times[own]).any():
        label, x = "time", data.times[own]
    elif len(varying) == 1:
        label, x = context.label(context.inputs.names[varying[0]]), data.conditions[data.experiments[own], varying[0]]
    else:
        label, x = "measurement, in the order of its fit", np.argsort(np.argsort(result.band[1, own])) + 1.0
    fit, groups = Panel(label, context.label(name)), data.experiments[own] * timed
    for group in np.unique(groups)[:12]:
        rows = np.flatnonzero(groups == group)[np.argsort(x[groups == group])]
        low, middle, high = result.band[:, own[rows]]
        fit.band(x[rows], low, high, "95% predictive band").line(x[rows], middle, "fit")
    residuals = (
        Panel(label, "measured - fitted")
        .rule(y=0, colour="grey")
        .points(x, (data.values - result.band[1])[own], colour=1)
    )
    return [fit.points(x, data.values[own], "measured", 1), residuals]
