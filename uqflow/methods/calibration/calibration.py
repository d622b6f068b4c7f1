"""What the calibration methods share: their options, their result, and how the fit is shown."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, TypedDict

import numpy as np
from pydantic import BeforeValidator, Field

from uqflow.errors import StudyError, unknown
from uqflow.inputs.joint import Inputs
from uqflow.methods import charts
from uqflow.methods.base import HIDDEN, Context, Decisive, Method, ModelStep, Plan, Quantity, Result
from uqflow.methods.calibration.observations import Observations
from uqflow.methods.calibration.reading import EVERY_OUTPUT, read_observations
from uqflow.models.model import Output
from uqflow.numerics.arrays import Array
from uqflow.numerics.resampling import some_rows
from uqflow.options import SHORTHAND, OneOrMore, Positive
from uqflow.report.views import Panel, Section
from uqflow.tables.read import TableOptions
from uqflow.wording import count, digits_for, span

LOWER, UPPER = 0.025, 0.975
"""The probabilities at the ends of a 95% interval."""

_MOST_DECISIVE = 2000
"""Points at which the engine checks that a metamodel has runs nearby. It bounds the cost of that check."""
_MEDIAN_TO_STD = 1.48
"""The deviation of normal errors over their median size, 1 / Phi^-1(0.75). The median is used because a metamodel's
largest errors are at its edges, where few estimates lie."""

# These keep the figures legible.
_MOST_PARAMETERS_SHOWN = 12
_MOST_OUTPUTS_SHOWN = 6
_MOST_CURVES_SHOWN = 12
_PRIOR_TAILS = (0.002, 0.998)
"""The prior is drawn between these quantiles..."""
_PRIOR_REACH = 4
"""...but no further from the posterior than so many of its widths, or the posterior would be a mere spike."""
_PRIOR_POINTS = 120


class ParameterEstimate(TypedDict):
    """One parameter's entry in results.json."""

    estimate: float
    std: float
    """NaN if the data do not determine the parameter."""
    interval: Any
    """The two ends of its 95% interval."""


@dataclass
class CalibrationResult(Result):
    parameters: dict[str, ParameterEstimate]
    correlation: Array
    """(p, p), between the parameters."""
    noise: dict[str, float]
    """The estimated deviation, for each output whose uncertainty was not given."""
    calls: int
    converged: bool
    diagnostics: Mapping[str, Any]
    data: Observations = field(metadata=HIDDEN)
    band: Array = field(metadata=HIDDEN)
    """(3, m). For each measurement: its 2.5% predictive quantile, its fit, and its 97.5% quantile."""


def _by_output(noise: Any) -> Any:
    return noise if isinstance(noise, dict) else {EVERY_OUTPUT: noise}


class Calibration(Method, TableOptions):
    q2_needed = 0.999
    wants_noise = False

    observations: str
    """A table with a row for each experiment. Columns named after inputs are its conditions, and those named after
    outputs its measurements; <output>_std holds uncertainties, and time the instants of a series."""
    parameters: Annotated[OneOrMore[str], Field(min_length=1)]
    """The inputs to calibrate. Their laws are the bounds and the priors."""
    noise: Annotated[dict[str, Positive], BeforeValidator(_by_output), SHORTHAND] = {}
    """The measurements' standard deviation, or a mapping by output. Where none is given, it is estimated."""
    model: ModelStep = None

    def read(self, inputs: Inputs, outputs: Mapping[str, Output] | None, folder: Path) -> Observations:
        """Read the table, and refuse it if a noise that is not given cannot be estimated from it."""
        columns = self._parameter_columns(inputs)
        data = read_observations(self.read_table(folder / self.observations), inputs, columns, outputs, self.noise)
        for index in data.unknown_noise:
            # The fit uses up a measurement for each parameter. The noise needs one more, in all and for this output.
            own = (data.output_of == index).sum()
            if len(data.values) <= len(columns) or own <= len(columns) / len(data.outputs):
                raise StudyError(
                    f"{data.outputs[index]} has too few measurements to estimate their noise; give 'noise'",
                    "observations",
                )
        return data

    def _parameter_columns(self, inputs: Inputs) -> list[int]:
        """The parameters' columns among the inputs. The name of a vector stands for all its components."""
        known = {name: [column] for column, name in enumerate(inputs.names)}
        known |= {variable.name: list(range(inputs.dimension))[at] for variable, at in inputs.blocks()}
        for name in self.parameters:
            if name in inputs.constants or (name in known and inputs.laws[known[name][0]].discrete):
                raise StudyError(f"'{name}' cannot vary continuously; give it a continuous distribution", "parameters")
            if name not in known:
                raise StudyError(unknown("input", name, known), "parameters")
        return list(dict.fromkeys(column for name in self.parameters for column in known[name]))

    def planned(self, plan: Plan) -> Observations:
        return self.read(plan.inputs, plan.outputs, plan.folder)

    def outputs_read(self, result: CalibrationResult) -> list[str]:
        return result.data.outputs

    def quantities(self, result: CalibrationResult) -> dict[str, Quantity]:
        """Each estimate. A quarter of its deviation stands for its error, which is more than a sampler's noise."""
        return {name: Quantity(found["estimate"], found["std"] / 4) for name, found in result.parameters.items()}

    def show(self, result: CalibrationResult, context: Context, section: Section) -> None:
        for name, found in result.parameters.items():
            estimate = context.amount(name, found["estimate"], digits_for(found["estimate"], found["std"]))
            if np.isfinite(found["std"]):
                section.answer(f"{name} is {estimate} (95% interval {span(*found['interval'])}).")
            else:
                section.answer(f"{name} is {estimate} in one of many fits that are as good.")
        for name, sigma in result.noise.items():
            section.answer(f"The noise of {name} is estimated at {context.amount(name, sigma, 3)}.")
        shown = min(len(result.parameters), _MOST_PARAMETERS_SHOWN)
        panels = [self._parameter_panel(result, context, index) for index in range(shown)]
        section.figure("parameters", "Each parameter before and after the measurements.", panels)
        for index, name in enumerate(result.data.outputs[:_MOST_OUTPUTS_SHOWN]):
            caption = f"The fit of {name} with its 95% predictive band, and the residuals."
            section.figure(f"{name}-fit", caption, _fit_panels(result, context, index))

    def draw_posterior(self, result: CalibrationResult, index: int, panel: Panel) -> tuple[float, float]:
        """Draw one parameter's law after the measurements, and return the range that it covers."""
        raise NotImplementedError

    def _parameter_panel(self, result: CalibrationResult, context: Context, index: int) -> Panel:
        column = result.data.parameters[index]
        prior = context.inputs.laws[column]
        panel = Panel(context.label(context.inputs.names[column]), "density")
        low, high = self.draw_posterior(result, index, panel)
        reach = _PRIOR_REACH * (high - low)
        start, end = np.clip(prior.from_unit(np.array(_PRIOR_TAILS)), low - reach, high + reach)
        x = np.linspace(min(start, low), max(end, high), _PRIOR_POINTS)
        with np.errstate(all="ignore"):
            density = np.gradient(prior.tails(x)[0], x)
            return panel.line(x, density, "prior", "grey")


def estimated_noise(data: Observations, sigma: Array) -> dict[str, float]:
    """The noise of each output that had none stated, from the deviation of each measurement, (m,)."""
    return {data.outputs[index]: sigma[data.output_of == index][0] for index in data.unknown_noise}


def decisive(data: Observations, parameters: Array, leverage: Array) -> Decisive:
    """The points that decide the result: the experiments at these parameters (n, p).

    An experiment's weight is the sum of its measurements' leverages (m,).
    """
    parameters = parameters[: max(1, _MOST_DECISIVE // len(data.conditions))]
    weights = np.bincount(data.experiments, leverage + 1e-12, len(data.conditions))  # the leverages may all be 0
    return Decisive(data.points(parameters), np.tile(weights / weights.sum() / len(parameters), len(parameters)))


def held_warnings(data: Observations, held: Array) -> list[str]:
    """A warning for each output with measurements that are compared with a short run's end value; ``held`` is (m,)."""
    warnings = []
    for index, name in enumerate(data.outputs):
        times = data.times[held & (data.output_of == index)]
        if times.size:
            warnings.append(
                f"At the estimate, the runs of {name} do not cover {count(len(times), 'measurement')}, at times "
                f"{times.min():g} to {times.max():g}; their end values are held there."
            )
    return warnings


def metamodel_warnings(data: Observations, sigma: Array, context: Context) -> list[str]:
    """A warning if the step runs on a metamodel whose error can move an estimate by over one standard deviation.

    A metamodel errs alike at neighbouring measurements, so n of them do not average its error e out as they do their
    own. It can move an estimate by sqrt(n) e / sigma standard deviations, whatever the Q2.
    """
    for index, name in enumerate(data.outputs):
        held_out = context.held_out.get(name)
        if held_out is None:
            continue
        if held_out.noise_share:
            # Single residuals are then mostly the solver's noise, which the fit has averaged. Half of what the
            # metamodel adds to the interval of a mean stands for its error.
            error = held_out.moment_reach() / 2 * held_out.observed.std(axis=0).mean()
        else:
            error = _MEDIAN_TO_STD * np.median(np.abs(held_out.observed - held_out.predicted))
        if np.linalg.norm(error / sigma[data.output_of == index]) > 1:
            return [
                f"The metamodel's error on {name}, about {context.amount(name, error, 2)}, is not in the intervals, "
                "and is large enough to matter beside these measurements. Fit it to more runs, or over narrower ranges."
            ]
    return []


def _fit_panels(result: CalibrationResult, context: Context, index: int) -> list[Panel]:
    """One output's measurements with the fit, and its residuals."""
    data = result.data
    own = np.flatnonzero(data.output_of == index)
    own = own[some_rows(len(own), charts.MOST_POINTS)]
    label, x, curve_of = _abscissa(result, context, own)
    fit = Panel(label, context.label(data.outputs[index]))
    for curve in np.unique(curve_of)[:_MOST_CURVES_SHOWN]:
        rows = np.flatnonzero(curve_of == curve)
        rows = rows[np.argsort(x[rows])]
        low, middle, high = result.band[:, own[rows]]
        fit.band(x[rows], low, high, "95% predictive band").line(x[rows], middle, "fit")
    fit.points(x, data.values[own], "measured", 1)
    residuals = Panel(label, "measured - fitted").rule(y=0, colour="grey")
    residuals.points(x, (data.values - result.band[1])[own], colour=1)
    return [fit, residuals]


def _abscissa(result: CalibrationResult, context: Context, measurements: Array) -> tuple[str, Array, Array]:
    """What to draw these measurements along: the axis's label, each one's place on it, and the curve that it is on."""
    data = result.data
    experiments, times = data.experiments[measurements], data.times[measurements]
    if not np.isnan(times).any():
        return "time", times, experiments
    one_curve = np.zeros(len(measurements), dtype=int)
    varying = np.flatnonzero(np.ptp(data.conditions, axis=0))
    if len(varying) == 1:
        return context.label(context.inputs.names[varying[0]]), data.conditions[experiments, varying[0]], one_curve
    ranks = np.argsort(np.argsort(result.band[1, measurements])) + 1.0
    return "measurement, in the order of its fit", ranks, one_curve
