"""Runs that were made elsewhere: outputs, and if need be the inputs' laws, from the columns of a table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from uqflow.errors import StudyError
from uqflow.inputs.columns import locate
from uqflow.inputs.joint import Inputs, Variable
from uqflow.inputs.law import Law, finite_law
from uqflow.models.model import Failure, Runs
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array
from uqflow.tables.cells import components, folded, without_unit
from uqflow.tables.numbers import NOT_FINITE, looks_like_number
from uqflow.tables.table import Table

_BOOKKEEPING = re.compile(r"|eval_id|interface|status|id|index|run|row|unnamed: \d+|.*n__iter__")
_NO_VALUE = re.compile(r"|n/?a|null|none|fail\w*|#[\w/]+[!?]?", re.IGNORECASE)
_SUCCESS = ("ok", "success", "succeeded", "done", "completed", "finished", "converged")
_FAILURE = re.compile(r"fail|error|time ?out|timed out|crash|abort|diverge|kill|ko$|nok$|not ")
_OWN_LAW = "as in "
_MOST_DISCRETE_VALUES = 10
_ROWS_PER_DISCRETE_VALUE = 3
"""A column of numbers is a discrete input if it has no more values than the former, and this many rows for each."""
Columns = dict[str, int | list[int]]
"""By output, its column, or those of a series."""


def is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(folded(name)))


def _holds_numbers(cells: list[str]) -> bool:
    """Dates and labels such as 1a are categories; numbers in groups of three digits are not."""
    return any(looks_like_number(cell) or re.fullmatch(r"[+-]?\d{1,3}(\D\d{3})+([.,]\d+)?", cell) for cell in cells)


def places(columns: Columns) -> set[int]:
    return {place for found in columns.values() for place in (found if isinstance(found, list) else [found])}


def output_columns(table: Table, names: Sequence[str], taken: Collection[int]) -> Columns:
    """The named outputs; or, with no names, every column of numbers that is not ``taken`` by an input."""
    vectors = components(table.names)
    found: Columns = {}
    for name in names:
        column = locate(table, name, [*names, *(table.names[index] for index in taken)])
        if name in vectors:
            found[name] = vectors[name]
        else:
            found[name] = table.require(name) if column is None else column
        if places({name: found[name]}) & set(taken):
            raise StudyError(f"'{name}' is the column of an input; name another", "outputs")
    if not names:
        found |= {name: columns for name, columns in vectors.items() if columns[0] not in taken}
        for index in sorted(set(range(len(table.names))) - places(found) - set(taken)):
            if not is_bookkeeping(name := table.names[index]) and _holds_numbers(table.cells(index)):
                found[without_unit(name)] = table.require(without_unit(name))
    if not found:
        raise StudyError(f"{table.path.name} has no column of outputs; add one, or a 'model' section to compute them")
    return found


def _stated_failures(table: Table) -> Array:
    """For each row, its ``Failure`` if the table's format or its status column says that it failed, or else None."""
    failures = np.full(len(table.rows), None, dtype=object)
    for row, reason in table.failed.items():
        failures[row] = Failure(reason)
    status = table.find("status")
    if status is None:
        return failures
    for row, word in enumerate(map(folded, table.cells(status))):
        if _FAILURE.match(word):
            failures[row] = failures[row] or Failure(f"its status is {word}")
        elif word not in _SUCCESS:
            raise table.error(row, status, f"is '{word}' a success? Write ok or failed, or rename the column")
    return failures


def runs_from(table: Table, columns: Columns) -> Runs:
    """A row is a failed run if its status says so, or if an output has no value in it."""
    failures = _stated_failures(table)

    def values(name: str, row: int, wanted: list[int]) -> Array:
        """One output in one row. Where it has no value, this marks the row as failed."""
        cells = [table.rows[row][column] for column in wanted]
        while len(cells) > 1 and not cells[-1]:  # a shorter series
            cells.pop()
        if not failures[row] and any(_NO_VALUE.fullmatch(cell) or NOT_FINITE.fullmatch(cell) for cell in cells):
            failures[row] = Failure(f"{name} has no value")
        return np.array([] if failures[row] else [table.number(row, column) for column in wanted[: len(cells)]])

    runs = Runs({}, {}, failures)
    read = {
        name: [values(name, row, found if isinstance(found, list) else [found]) for row in range(len(failures))]
        for name, found in columns.items()
    }
    for name, rows in read.items():  # only now are all the failures known
        rows = [np.empty(0) if failure else row for row, failure in zip(rows, failures, strict=True)]
        if isinstance(columns[name], list):
            runs.series[name] = Series([np.arange(len(row), dtype=float) for row in rows], rows)
        else:
            runs.scalars[name] = np.array([row[0] if len(row) else np.nan for row in rows])
    return runs


def inputs_from(table: Table, outputs: Sequence[str]) -> Inputs:
    """Every other column as an independent input that has the law of its own values."""
    variables = []
    constants = {}
    taken = places(output_columns(table, outputs, ()))
    for index, title in enumerate(table.names):
        if index in taken or is_bookkeeping(title):
            continue
        name = without_unit(title)
        cells = table.cells(index)
        if "" in cells:
            raise table.error(
                cells.index(""), index, "an input has no value here; if it is an output, add it to 'outputs'"
            )
        is_categorical = not _holds_numbers(cells)
        values: list = cells if is_categorical else table.numbers(index)
        counts = Counter(values)
        if len(counts) == 1:
            constants[name] = values[0]
            continue
        if is_categorical:
            law = finite_law(range(len(counts)), list(counts.values()), tuple(counts))
        elif len(counts) <= min(_MOST_DISCRETE_VALUES, len(cells) // _ROWS_PER_DISCRETE_VALUE):
            law = finite_law(list(counts), list(counts.values()))
        else:
            law = _interpolated(np.array(values))
        variables.append(Variable(name, law, declared={"distribution": f"{_OWN_LAW}{table.path.name}"}))
    return Inputs(variables, constants)


def has_own_laws(inputs: Inputs) -> bool:
    """Whether the inputs' laws were taken from a table's columns."""
    return all(str(variable.declared.get("distribution")).startswith(_OWN_LAW) for variable in inputs.variables)


def _interpolated(values: Array) -> Law:
    """The law whose distribution function joins, by straight lines, the middles of the empirical one's jumps.

    It reaches 0 and 1 half a mean gap beyond the extreme values, so that every value has a finite normal score.
    """
    knots, counts = np.unique(values, return_counts=True)
    gap = np.ptp(knots) / (len(knots) - 1)
    knots = np.r_[knots[0] - gap / 2, knots, knots[-1] + gap / 2]
    below = np.r_[0, (np.cumsum(counts) - counts / 2) / len(values), 1]
    return Law(
        cdf=lambda x: np.interp(x, knots, below),
        sf=lambda x: 1 - np.interp(x, knots, below),
        ppf=lambda p: np.interp(p, below, knots),
        isf=lambda q: np.interp(1 - q, below, knots),
        low=knots[0],
        high=knots[-1],
    )
