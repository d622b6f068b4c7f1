"""Values of the inputs, from the columns of a user's table."""

from __future__ import annotations

import numpy as np

from uqflow.errors import Problems, StudyError, closest, unknown
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.numerics.arrays import Array
from uqflow.tables.cells import folded
from uqflow.tables.table import Table
from uqflow.tables.write import inert


def column_values(table: Table, column: int, law: Law) -> Array:
    """A column as points hold it: numbers, or the positions of words."""
    if not law.labels:
        values = np.array(table.numbers(column))
        if law.integer and (broken := np.flatnonzero(values != np.round(values))).size:
            raise table.error(int(broken[0]), column, f"{values[broken[0]]:g} is not a whole number; round it")
        return values
    words = [str(label) for label in law.labels]
    codes = {form(word): code for form in (folded, inert, str) for code, word in enumerate(words)}
    found = [codes.get(cell, codes.get(folded(cell))) for cell in table.cells(column)]
    if None in found:
        row = found.index(None)
        raise table.error(row, column, unknown("word", table.rows[row][column], words))
    return np.array(found, dtype=float)


def locate(table: Table, name: str, taken: list[str]) -> int | None:
    """The column for ``name``, never one that is exactly another of the ``taken`` names: t is not T."""
    column = table.find(name)
    return None if column is None or (table.names[column] != name and table.names[column] in taken) else column


def points_from(table: Table, inputs: Inputs) -> tuple[Array, set[int]]:
    """The table's points, and the columns that they came from."""
    problems = Problems()
    points, used = np.empty((len(table.rows), inputs.dimension)), set()
    for index, (name, law) in enumerate(zip(inputs.names, inputs.laws, strict=True)):
        with problems.under():
            if (column := locate(table, name, [*inputs.names, *inputs.constants])) is None:
                guess = closest(name, set(table.names) - set(inputs.names))
                cure = f"did you mean the column '{guess}'? Rename it" if guess else "add one"
                raise StudyError(f"no column for the input '{name}'; {cure}", file=table.path, line=table.header_line)
            points[:, index] = column_values(table, column, law)
            used.add(column)
    problems.found = problems.found[:20]
    problems.raise_any()
    return points, used


def check_constants(table: Table, inputs: Inputs) -> set[int]:
    """The columns that are named after constants. They must agree with them, or they would be ignored unnoticed."""
    used = set()
    for name, values in inputs.columns(inputs.medians()).items():
        if name in inputs.names or (column := locate(table, name, inputs.names)) is None:
            continue
        value = values.tolist()[0]
        cells: list = table.numbers(column) if values.dtype != object else [folded(c) for c in table.cells(column)]
        expected = (value,) if values.dtype != object else (folded(str(value)), folded(inert(str(value))))
        if (row := next((row for row, cell in enumerate(cells) if cell not in expected), None)) is not None:
            raise table.error(row, column, f"the study fixes {name} at {value}; to vary it, give it a distribution")
        used.add(column)
    return used
