"""Values of the inputs, from the columns of a user's table."""

from __future__ import annotations

import numpy as np

from uqflow.errors import Problems, closest, unknown
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.numerics.arrays import Array
from uqflow.tables.cells import folded
from uqflow.tables.table import Table
from uqflow.tables.write import inert

_MOST_PROBLEMS = 20
"""A table for another study lacks every column, and a screenful of errors says so."""


def column_values(table: Table, column: int, law: Law) -> Array:
    """A column as points hold it: numbers, or the positions of categories among the law's labels."""
    if law.labels:
        return _category_codes(table, column, [str(label) for label in law.labels])
    values = np.array(table.numbers(column))
    if law.integer:
        fractional = np.flatnonzero(values != np.round(values))
        if fractional.size:
            row = int(fractional[0])
            raise table.error(row, column, f"{values[row]:g} is not a whole number; round it")
    return values


def _category_codes(table: Table, column: int, labels: list[str]) -> Array:
    """A cell may hold a label in another letter case, or as uqflow's own CSV writes it. The exact label wins."""
    codes: dict[str, int] = {}
    for spelling in (folded, inert, str):
        codes |= {spelling(label): code for code, label in enumerate(labels)}
    found = []
    for row, cell in enumerate(table.cells(column)):
        code = codes.get(cell, codes.get(folded(cell)))
        if code is None:
            raise table.error(row, column, unknown("category", cell, labels))
        found.append(code)
    return np.array(found, dtype=float)


def locate(table: Table, name: str, taken: list[str]) -> int | None:
    """The column for ``name``, never one that is exactly another of the ``taken`` names: t is not T."""
    column = table.find(name)
    if column is None:
        return None
    belongs_to_another = table.names[column] != name and table.names[column] in taken
    return None if belongs_to_another else column


def points_from(table: Table, inputs: Inputs) -> tuple[Array, set[int]]:
    """The table's (rows, dimension) points, and the columns that they came from."""
    problems = Problems()
    points = np.empty((len(table.rows), inputs.dimension))
    used = set()
    for index, (name, law) in enumerate(zip(inputs.names, inputs.laws, strict=True)):
        with problems.under():
            column = locate(table, name, [*inputs.names, *inputs.constants])
            if column is None:
                guess = closest(name, set(table.names) - set(inputs.names))
                cure = f"did you mean the column '{guess}'? Rename it" if guess else "add one"
                raise table.header_error(f"no column for the input '{name}'; {cure}")
            points[:, index] = column_values(table, column, law)
            used.add(column)
    problems.found = problems.found[:_MOST_PROBLEMS]
    problems.raise_any()
    return points, used


def check_constants(table: Table, inputs: Inputs) -> set[int]:
    """The columns that are named after constants. They must agree with them, or they would be ignored unnoticed."""
    used = set()
    for name, values in inputs.columns(inputs.medians()).items():
        if name in inputs.names:
            continue
        column = locate(table, name, inputs.names)
        if column is None:
            continue
        value = values.tolist()[0]
        if values.dtype == object:
            spellings = (folded(str(value)), folded(inert(str(value))))
            agrees = [folded(cell) in spellings for cell in table.cells(column)]
        else:
            agrees = [number == value for number in table.numbers(column)]
        if not all(agrees):
            row = agrees.index(False)
            raise table.error(row, column, f"the study fixes {name} at {value}; to vary it, give it a distribution")
        used.add(column)
    return used
