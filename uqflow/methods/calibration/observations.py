"""A table of experiments, and the model's predictions for it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from uqflow.errors import StepError, StudyError, listing, unknown
from uqflow.inputs.columns import check_constants, column_values, locate
from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import state_text
from uqflow.models.model import Model, Output, Runs
from uqflow.numerics.arrays import Array
from uqflow.tables.table import Table

_TIME_SLACK = 1e-3
"""A measurement may lie this share of a run's span beyond its end, since solvers print times with few digits."""


@dataclass
class Predictions:
    """Of some trials. A trial is one set of values of the parameters, and takes a run for each experiment."""

    values: Array
    """With a row for each trial and a column for each measured number; NaN where a run fails or stops too early."""
    held: Array
    """Likewise: whether the number is a short run's end value, held."""
    runs: Runs
    failure: str = ""
    """Why one of the trials failed, if any did."""


@dataclass
class Observations:
    """One entry for each measured number."""

    parameters: list[int]
    conditions: Array
    """The distinct experiments as points, with the parameters still to fill in."""
    experiments: Array
    outputs: list[str]
    output_of: Array
    times: Array
    values: Array
    noise: Array
    """NaN where it is not given."""
    warnings: list[str]

    @property
    def unknown_noise(self) -> list[int]:
        return np.unique(self.output_of[np.isnan(self.noise)]).tolist()

    def points(self, parameters: Array) -> Array:
        """Every experiment for the first row of parameters, then for the second, and so on."""
        points = np.tile(self.conditions, (len(parameters), 1))
        points[:, self.parameters] = np.repeat(parameters, len(self.conditions), axis=0)
        return points

    def predict(self, model: Model, parameters: Array, seeds: Array | None = None) -> Predictions:
        """``seeds`` has a row for each row of parameters, and a column for each experiment."""
        points, count = self.points(parameters), len(self.conditions)
        runs = model(points) if seeds is None else model.seeded(points, seeds.ravel())
        shape = len(parameters), len(self.values)
        found = Predictions(np.full(shape, np.nan), np.zeros(shape, dtype=bool), runs)
        if runs.failed:
            found.failure = runs.failures[~runs.ok][0].reason
        for index, name in enumerate(self.outputs) if runs.ok.any() else ():
            own = np.flatnonzero(self.output_of == index)
            if name in runs.scalars:
                found.values[:, own] = runs.scalars[name].reshape(-1, count)[:, self.experiments[own]]
            elif name not in runs.series:
                raise StepError("the observations have an " + unknown("output", name, [*runs.scalars, *runs.series]))
            elif np.isnan(self.times[own]).any():
                raise StepError(f"{name} is a series, so the observations need a column 'time'")
            else:
                for experiment in np.unique(self.experiments[own]).tolist():
                    self._read_series(found, name, experiment, own[self.experiments[own] == experiment])
        return found

    def _read_series(self, found: Predictions, name: str, experiment: int, places: Array) -> None:
        """Fill in one experiment's measurements of a series. A trial whose run misses one fails, unless it is held."""
        rows = np.arange(experiment, len(found.runs), len(self.conditions))
        trials = np.flatnonzero(found.runs.ok[rows])
        if not trials.size:
            return
        series, times = found.runs.series[name].take(rows[trials]), self.times[places]
        starts, ends = (side[:, None] for side in series.spans())
        beyond = np.abs(times - np.clip(times, starts, ends)) > _TIME_SLACK * (ends - starts)
        values = series.at(times)
        if found.runs.series[name].short_runs == "hold":
            found.held[np.ix_(trials, places)] = beyond
        elif beyond.any():
            values[beyond], first = np.nan, beyond.any(axis=1).argmax()
            found.failure = (
                f"{name} is observed outside the times of a run, {starts[first, 0]:g} to {ends[first, 0]:g}; lengthen "
                "the runs, or give the output 'short_runs: hold'"
            )
        found.values[np.ix_(trials, places)] = values


def read_observations(
    table: Table,
    inputs: Inputs,
    parameters: list[int],
    outputs: dict[str, Output] | None,
    noise: dict[str, float],
) -> Observations:
    path = table.path
    used, fixed = check_constants(table, inputs), []
    points = np.repeat(_typical_point(inputs), len(table.rows), axis=0)
    for index, (name, law) in enumerate(zip(inputs.names, inputs.laws, strict=True)):
        if (column := locate(table, name, [*inputs.names, *(outputs or ())])) is None:
            if index not in parameters:
                fixed.append(state_text(inputs, index, points[0, index]) if law.discrete and len(points) else name)
        elif index in parameters:
            raise StudyError(
                f"'{name}' is both a parameter and a condition; remove one", file=path, line=table.header_line
            )
        else:
            points[:, index] = column_values(table, column, law)
            used.add(column)
    time = table.find("time")
    columns = _measured(table, outputs, used | {time})
    for name in noise.keys() - columns.keys() - {""}:
        raise StudyError(unknown("observed output", name, columns), "noise")
    entries = []
    for index, (name, column) in enumerate(columns.items()):
        spread = table.find(f"{name}_std")
        used |= {column, -1 if spread is None else spread}
        if outputs and outputs[name].series and time is None:
            raise StudyError(f"{name} is a series; add a column 'time'", file=path, line=table.header_line)
        for row in (row for row, cell in enumerate(table.cells(column)) if cell):
            sigma = noise.get(name, noise.get("", np.nan)) if spread is None else table.number(row, spread)
            if spread is not None and sigma <= 0:
                raise table.error(row, spread, "an uncertainty must be above 0; correct it")
            instant = table.number(row, time) if time is not None and table.rows[row][time] else np.nan
            entries.append((row, index, instant, table.number(row, column), sigma))
    if not entries:
        raise StudyError(
            f"no column holds measurements; name one after an output ({listing(outputs or ())})",
            file=path,
            line=table.header_line,
        )
    rows, output_of, times, values, sigmas = np.array(entries).T
    conditions, experiments = np.unique(points[rows.astype(int)], axis=0, return_inverse=True)
    warnings = list(table.notes)
    if fixed:
        warnings.append(
            "These inputs are neither parameters nor in the observations, and stay at their medians: "
            f"{listing(fixed, 8)}. The intervals leave out their uncertainty; give each a column, list it under "
            "'parameters', or make it a constant."
        )
    if ignored := [name for column, name in enumerate(table.names) if name and column not in used and column != time]:
        warnings.append(f"These columns of {path.name} name no input or output, and are ignored: {listing(ignored)}.")
    return Observations(
        parameters, conditions, experiments, list(columns), output_of.astype(int), times, values, sigmas, warnings
    )


def _typical_point(inputs: Inputs) -> Array:
    """The medians. Words have no order, and the one in the middle may be the rarest, so the likeliest stands in."""
    point = inputs.medians()
    for column, law in enumerate(inputs.laws):
        if law.labels:
            values, chances = law.atoms
            if chances.max() > chances[values == law.median][0] * (1 + 1e-9):
                point[0, column] = values[chances.argmax()]
    return point


def _measured(table: Table, outputs: Collection[str] | None, taken: set[int | None]) -> dict[str, int]:
    """Where the outputs are not known before a run, every other column is taken for one."""
    if outputs is None:
        return {
            name: at for at, name in enumerate(table.names) if name and at not in taken and not name.endswith("_std")
        }
    found = {name: locate(table, name, list(outputs)) for name in outputs}
    return {name: column for name, column in found.items() if column is not None and column not in taken}
