"""Rows that sum up the others, as people add them below a table, and which are no experiment or run."""

from __future__ import annotations

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from uqflow.errors import StudyError, listing
from uqflow.tables.labels import statistic_named
from uqflow.tables.numbers import looks_like_number
from uqflow.tables.table import Table

FEWEST_ROWS = 3
"""Of two rows, a third is often the sum or the mean by design, as in loads of 500, 1000 and 1500."""
MOST_ROWS = 20_000
"""Longer tables are written by programs, and only their labels are looked at."""
ROWS_AT_THE_END = 8
"""Room for a sum, a mean, a deviation, the extremes and a few more."""
COINCIDENCE = 0.003
"""An unlabelled row is reported if an ordinary one would agree so well with less than this probability."""
_ROUNDED_TERMS = 0.005
"""A sum made before its terms were rounded may differ from theirs by up to this share."""
_ROWS_SAMPLED = 100
"""Enough to see how a column is printed."""
_LARGEST_TERM = 1e150
"""Past this, sums of squares overflow."""
_LARGEST_EXPONENT = 300
"""Of a last digit's worth, so that it stays a finite number."""
_FLOAT_ROUNDING = 1e-12
"""A share of a sum that allows for the order in which a spreadsheet added it up."""
_NEARLY_CERTAIN = 0.99
"""A chance of 1 marks an agreement that says nothing. Any other stays under it, and so counts for a labelled row."""
_FUNCTIONS: dict[str, Callable[[Sequence[float]], float]] = {"sum": math.fsum, "mean": statistics.fmean}


class _Comparison(NamedTuple):
    """One cell of a row, against the same column in other rows."""

    statistic: str | None
    """Which of them it equals, if any."""
    chance: float
    """Roughly, the probability that an ordinary value would."""


def set_summaries_aside(table: Table) -> None:
    """Leave out the rows that are surely summaries, and note those and the rows that only may be."""
    labelled = _labelled_rows(table)
    ordinary = [row for row in range(len(table.rows)) if row not in labelled]
    if len(ordinary) < 2:
        return
    sure = {row: f"'{table.rows[row][labelled[row]]}'" for row in _labelled_summaries(table, labelled, ordinary)}
    last = len(table.rows) - 1
    if last not in labelled and (statistic := _statistic_of_last_row(table, ordinary)):
        if _lacks_its_label(table, last, ordinary[:-1]):
            sure[last] = f"the {statistic} of the rows above"
        else:
            _warn_of_row(table, last, f"holds the {statistic} of the rows above")
    if sure:
        shown = listing([f"{table.lines[row]} ({what})" for row, what in sure.items()], 5)
        table.notes.append(
            f"In {table.path.name}, line {shown} is taken for a summary of other rows, and left out. Remove it from "
            "the file; or, if it is data, give it another label."
        )
        table.remove(sure)


def _labelled_summaries(table: Table, labelled: dict[int, int], ordinary: list[int]) -> list[int]:
    """A label among the ordinary rows is a category, such as an "average" grade, unless its rows are all subtotals."""
    by_label = defaultdict(list)
    for row, column in labelled.items():
        by_label[table.rows[row][column]].append(row)
    sure: set[int] = set()
    at_an_end: dict[int, str] = {}
    for label, rows in by_label.items():
        if any(ordinary[0] < row < ordinary[-1] for row in rows) or len(rows) > ROWS_AT_THE_END:
            if all(_is_confirmed(table, row, labelled, ordinary) for row in rows):
                sure.update(rows)
        else:
            sure.update(row for row in rows if _is_confirmed(table, row, labelled, ordinary))
            at_an_end |= dict.fromkeys(rows, label)
    below = {row for row in at_an_end if row > ordinary[-1]}
    if sure & below:  # a deviation or a maximum goes with its neighbours
        sure |= below
    for row, label in at_an_end.items():
        suspect = ("sum", "mean") if row in below else ("sum",)  # a first row called "mean" is often the nominal case
        if row not in sure and statistic_named(label) in suspect:
            _warn_of_row(table, row, f"is labelled '{label}'")
    return sorted(sure)


def _warn_of_row(table: Table, row: int, why: str) -> None:
    text = f"Line {table.lines[row]} of {table.path.name} {why}, yet counts as data. If it is a summary, remove it."
    table.notes.append(text)
    table.caveats.append(text)


def _labelled_rows(table: Table) -> dict[int, int]:
    """The rows that have a summary's label, with its column."""
    size = len(table.rows)
    found: dict[int, int] = {}
    first = 0 if size <= MOST_ROWS else size - ROWS_AT_THE_END
    for row in range(first, size):
        for column, cell in enumerate(table.rows[row]):
            if cell and cell[0] not in "0123456789-+." and statistic_named(cell):
                found.setdefault(row, column)
    return found


def _is_confirmed(table: Table, row: int, labelled: dict[int, int], ordinary: list[int]) -> bool:
    """Whether a row has its label among numbers, or holds the sum or mean of the block above it or of all rows."""
    column = labelled[row]
    opens_the_row = not any(table.rows[row][:column])
    if opens_the_row and all(looks_like_number(table.rows[other][column]) for other in ordinary[:_ROWS_SAMPLED]):
        return True
    start = row  # of the block, which goes up to the previous labelled row
    while start > 0 and start - 1 not in labelled:
        start -= 1
    fewest = 2 if statistic_named(table.rows[row][column]) == "sum" else FEWEST_ROWS
    for rows in (list(range(start, row)), ordinary):
        if len(rows) >= fewest:
            telling = [found for found in _compare(table, row, rows) if found.statistic is None or found.chance < 1]
            agreeing = sum(found.statistic is not None for found in telling)
            if agreeing > len(telling) / 2:
                return True
    return False


def _statistic_of_last_row(table: Table, ordinary: list[int]) -> str | None:
    if not FEWEST_ROWS < len(ordinary) <= MOST_ROWS:
        return None
    found = []
    for comparison in _compare(table, ordinary[-1], ordinary[:-1]):
        if comparison.statistic is None:
            return None
        found.append(comparison)
    if math.prod(comparison.chance for comparison in found) > COINCIDENCE:
        return None
    return min(found, key=lambda comparison: comparison.chance).statistic


def _lacks_its_label(table: Table, row: int, others: list[int]) -> bool:
    empty = [column for column, cell in enumerate(table.rows[row]) if not cell]
    return any(all(table.rows[other][column] for other in others) for column in empty)


def _compare(table: Table, row: int, others: list[int]) -> Iterator[_Comparison]:
    """For each column of numbers in which the row has one, apart from columns that count the rows."""
    for column, cell in enumerate(table.rows[row]):
        filled = [other for other in others if table.rows[other][column]]
        try:
            value = table.number(row, column)
            values = [table.number(other, column) for other in filled]
        except StudyError:
            continue
        counts_rows = all(after - before == 1 for before, after in pairwise([*values, value]))
        if len(values) > 1 and not counts_rows and max(map(abs, values)) < _LARGEST_TERM:
            cells = [cell, *(table.rows[other][column] for other in filled[:_ROWS_SAMPLED])]
            yield _compare_cell(value, values, min(map(_last_digit, cells)))


def _compare_cell(value: float, values: list[float], unit: float) -> _Comparison:
    """``unit`` is the worth of the last digit that the column prints."""
    low, high = min(values), max(values)
    for statistic, function in _FUNCTIONS.items():
        expected = function(values)
        tolerance = unit / 2 + _FLOAT_ROUNDING * abs(expected)
        if unit < 1:  # the terms were rounded too, and their errors add up as the root of their number
            terms = math.sqrt(len(values)) if statistic == "sum" else 1
            tolerance += min(terms * unit / 2, _ROUNDED_TERMS * abs(expected))
        if abs(value - expected) > tolerance:
            continue
        if low == high == expected or (statistic == "mean" and math.isclose(expected - low, high - expected)):
            return _Comparison(statistic, 1.0)  # the centre point of a design is such a mean
        if not low <= expected <= high and expected != 0:  # one value in n lies beyond all the others
            return _Comparison(statistic, min(1.0, tolerance / abs(expected)) / len(values))
        spread = statistics.pstdev(values)
        if spread == 0:  # constant values, whose sum or mean is off by rounding
            return _Comparison(statistic, _NEARLY_CERTAIN if tolerance > 0 else 0.0)
        return _Comparison(statistic, min(_NEARLY_CERTAIN, tolerance / spread))
    return _Comparison(None, 1.0)


def _last_digit(cell: str) -> float:
    """What one unit of a number's last digit is worth: 10 for 1.25e3."""
    decimals = re.search(r"[.,](\d+)(?:[eEdD]|$)", cell)
    exponent = re.search(r"[eEdD]([+-]?\d{1,3})$", cell)
    power = int(exponent[1]) if exponent else 0
    if decimals:
        power -= len(decimals[1])
    return 10.0 ** min(_LARGEST_EXPONENT, power)
