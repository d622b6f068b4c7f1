"""Reading a study's ``correlation``: a list of pairs, or a file that holds a matrix."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Literal

from uqflow.errors import Problems, StudyError, unknown
from uqflow.inputs.joint import Inputs
from uqflow.options import Options, parse
from uqflow.tables.cells import find_column
from uqflow.tables.read import read_table
from uqflow.tables.table import Table

Pairs = dict[tuple[int, int], float]
"""Rank correlations by the columns of their two inputs, the lower first."""

_ROUNDING = 1e-9
"""A matrix that a program has computed may miss its unit diagonal, or its symmetry, by this much."""


class MatrixFile(Options):
    file: str
    decimal: Literal[".", ","] | None = None


def read_pairs(correlation: Any, inputs: Inputs, folder: Path) -> Pairs:
    """The correlations that are not zero."""
    if correlation is None:
        return {}
    if isinstance(correlation, str):
        correlation = {"file": correlation}
    if isinstance(correlation, dict):
        matrix = parse(MatrixFile, correlation)
        pairs = _pairs_in_file(folder / matrix.file, matrix.decimal, inputs)
    else:
        pairs = _listed_pairs(correlation, inputs)
    return {pair: value for pair, value in pairs.items() if value != 0}


def dependent_column(name: Any, inputs: Inputs) -> int:
    """The column of a named input, which must be one that can depend on others."""
    name = str(name)
    if name in inputs.constants:
        raise StudyError(f"'{name}' is a constant, so it depends on nothing; give it a distribution")
    if f"{name}[0]" in inputs.names:
        raise StudyError(f"'{name}' is a vector; name one component, in quotes, as in '{name}[0]'")
    if name not in inputs.names:
        raise StudyError(unknown("input", name, inputs.names))
    column = inputs.names.index(name)
    if inputs.laws[column].labels:
        raise StudyError(f"'{name}' takes categories, which have no order to correlate; code them as numbers")
    return column


def _listed_pairs(entries: Any, inputs: Inputs) -> Pairs:
    problems = Problems()
    pairs: Pairs = {}
    for index, entry in enumerate(entries if isinstance(entries, list) else [entries]):
        with problems.under(index):
            if not isinstance(entry, list) or len(entry) != 3 or isinstance(entry[2], bool):
                raise StudyError("write each pair on a line of its own, as in - [young, width, 0.4]")
            *names, value = entry
            if not (isinstance(value, int | float) and -1 < value < 1):
                raise StudyError(f"a correlation lies strictly between -1 and 1, unlike {value}")
            first, second = sorted(dependent_column(name, inputs) for name in names)
            if first == second:
                raise StudyError("name two different inputs")
            if (first, second) in pairs:
                raise StudyError("this pair is repeated; remove one")
            pairs[first, second] = float(value)
    problems.raise_any()
    return pairs


def _pairs_in_file(path: Path, decimal: str | None, inputs: Inputs) -> Pairs:
    """A square table with the inputs' names above it, and maybe down its side. One triangle may be empty."""
    table = read_table(path, decimal, summaries=True)  # an input may be called mean or total
    matrix_start = len(table.names) - len(table.rows)  # 1 if the table's first column names the rows
    if matrix_start not in (0, 1):
        raise table.header_error("a correlation matrix has as many rows as named columns")
    places = range(matrix_start, len(table.names))
    input_at = {place: _input_above(table, place, inputs) for place in places}
    # For each row, the place of its cell on the diagonal.
    diagonal = [table.require(row[0]) for row in table.rows] if matrix_start else list(places)
    if sorted(diagonal) != list(places) or len(set(input_at.values())) < len(places):
        raise table.header_error("each input needs one row and one column; remove the repeats")
    pairs: Pairs = {}
    for row, own_place in enumerate(diagonal):
        for place in places:
            if not table.rows[row][place]:
                continue
            value = _entry(table, row, place, on_diagonal=place == own_place)
            if place == own_place:
                continue
            first, second = sorted((input_at[own_place], input_at[place]))
            mirrored = pairs.setdefault((first, second), value)
            if abs(mirrored - value) > _ROUNDING:
                raise table.error(row, place, f"{value:g} differs from its mirror image; make the matrix symmetric")
    return pairs


def _input_above(table: Table, place: int, inputs: Inputs) -> int:
    """The column of the input that the table's header names at this place, maybe in another letter case."""
    name = table.names[place]
    matches = find_column(inputs.names, name)
    if len(matches) == 1:
        name = inputs.names[matches[0]]
    try:
        return dependent_column(name, inputs)
    except StudyError as error:
        raise table.header_error(str(error)) from None


def _entry(table: Table, row: int, place: int, on_diagonal: bool) -> float:
    value = table.number(row, place)
    is_valid = abs(value - 1) < _ROUNDING if on_diagonal else -1 < value < 1
    if not is_valid:
        raise table.error(row, place, f"{value:g} cannot stand here: the diagonal is 1, the rest between -1 and 1")
    return value
