"""Reading the user's table of experiments: which columns are conditions, and which are measurements."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from uqflow.errors import StudyError, listing, unknown
from uqflow.inputs.columns import check_constants, column_values, locate
from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import state_text
from uqflow.methods.calibration.observations import Observations
from uqflow.models.model import Output
from uqflow.numerics.arrays import Array
from uqflow.tables.table import Table

EVERY_OUTPUT = ""
"""In the option ``noise``, the key under which a single number for all outputs is kept."""
_MOST_LISTED = 8
"""Names in a warning."""
_SAME_CHANCE = 1 + 1e-9
"""Chances within this factor of each other differ only by rounding."""


class _Conditions(NamedTuple):
    points: Array
    """(rows of the table, inputs)."""
    columns: set[int]
    """Those of the table that name an input or a constant."""
    absent: list[str]
    """The inputs that are neither parameters nor in the table, as a warning names them."""


class _Measurement(NamedTuple):
    row: int
    output: int
    time: float
    value: float
    noise: float


def read_observations(
    table: Table,
    inputs: Inputs,
    parameters: list[int],
    outputs: Mapping[str, Output] | None,
    noise: Mapping[str, float],
) -> Observations:
    """The measurements in a table. ``outputs`` is None where only a run can tell what the model gives."""
    conditions = _read_conditions(table, inputs, parameters, outputs or ())
    time = table.find("time")
    columns = _measured_columns(table, outputs, conditions.columns | {time})
    for name in noise:
        if name != EVERY_OUTPUT and name not in columns:
            raise StudyError(unknown("observed output", name, columns), "noise")

    measurements: list[_Measurement] = []
    for index, (name, column) in enumerate(columns.items()):
        if outputs and outputs[name].series and time is None:
            raise _header_error(table, f"{name} is a series; add a column 'time'")
        stated = noise.get(name, noise.get(EVERY_OUTPUT, np.nan))
        measurements += _read_measurements(table, index, column, table.find(f"{name}_std"), stated)
    if not measurements:
        raise _header_error(table, f"no column holds measurements; name one after an output ({listing(outputs or ())})")

    rows, output_of, times, values, sigmas = np.array(measurements).T
    distinct, experiments = np.unique(conditions.points[rows.astype(int)], axis=0, return_inverse=True)
    experiments = experiments.ravel()  # NumPy 2.0.0 gives a column
    used = {time, *conditions.columns, *columns.values(), *(table.find(f"{name}_std") for name in columns)}
    return Observations(
        parameters=parameters,
        conditions=distinct,
        experiments=experiments,
        outputs=list(columns),
        output_of=output_of.astype(int),
        times=times,
        values=values,
        noise=sigmas,
        warnings=_table_warnings(table, conditions.absent, used),
    )


def _header_error(table: Table, message: str) -> StudyError:
    return StudyError(message, file=table.path, line=table.header_line)


def _read_conditions(table: Table, inputs: Inputs, parameters: list[int], outputs: Collection[str]) -> _Conditions:
    """Each row's values of the inputs. An input that has no column takes its typical value."""
    used = check_constants(table, inputs)
    absent = []
    points = np.repeat(_typical_point(inputs), len(table.rows), axis=0)
    for index, (name, law) in enumerate(zip(inputs.names, inputs.laws, strict=True)):
        column = locate(table, name, [*inputs.names, *outputs])
        if index in parameters:
            if column is not None:
                raise _header_error(table, f"'{name}' is both a parameter and a condition; remove one")
        elif column is not None:
            points[:, index] = column_values(table, column, law)
            used.add(column)
        elif law.discrete and len(points):
            absent.append(state_text(inputs, index, points[0, index]))
        else:
            absent.append(name)
    return _Conditions(points, used, absent)


def _typical_point(inputs: Inputs) -> Array:
    """The medians, (1, inputs), but the likeliest category for a categorical input.

    Categories have no order, and the one in the middle may be the rarest.
    """
    point = inputs.medians()
    for column, law in enumerate(inputs.laws):
        if law.labels:
            values, chances = law.atoms
            if chances.max() > chances[values == law.median][0] * _SAME_CHANCE:
                point[0, column] = values[chances.argmax()]
    return point


def _measured_columns(table: Table, outputs: Collection[str] | None, taken: set[int | None]) -> dict[str, int]:
    """The column of each measured output. If the outputs are not known yet, every column not ``taken`` is one."""
    if outputs is None:
        return {
            name: column
            for column, name in enumerate(table.names)
            if name and column not in taken and not name.endswith("_std")
        }
    found = {name: locate(table, name, list(outputs)) for name in outputs}
    return {name: column for name, column in found.items() if column is not None and column not in taken}


def _read_measurements(
    table: Table, output: int, column: int, std_column: int | None, stated: float
) -> Iterator[_Measurement]:
    """One for each cell of the column that is not empty. A column of uncertainties overrides the ``stated`` noise."""
    time = table.find("time")
    for row, cell in enumerate(table.cells(column)):
        if not cell:
            continue
        sigma = stated
        if std_column is not None:
            sigma = table.number(row, std_column)
            if sigma <= 0:
                raise table.error(row, std_column, "an uncertainty must be above 0; correct it")
        instant = table.number(row, time) if time is not None and table.rows[row][time] else np.nan
        yield _Measurement(row, output, instant, table.number(row, column), sigma)


def _table_warnings(table: Table, absent: list[str], used: set[int | None]) -> list[str]:
    """Warnings for the inputs that the table lacks, and for the columns that nothing reads."""
    warnings = list(table.notes)
    if absent:
        warnings.append(
            "These inputs are neither parameters nor in the observations, and stay at their medians: "
            f"{listing(absent, _MOST_LISTED)}. The intervals leave out their uncertainty; give each a column, list it "
            "under 'parameters', or make it a constant."
        )
    ignored = [name for column, name in enumerate(table.names) if name and column not in used]
    if ignored:
        warnings.append(
            f"These columns of {table.path.name} name no input or output, and are ignored: {listing(ignored)}."
        )
    return warnings
