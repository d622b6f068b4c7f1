"""Warnings for likely sentinels among measurements, where the cure is to empty the cell."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from uqflow.errors import StudyError, listing
from uqflow.tables.sentinels import find_sentinels
from uqflow.tables.table import Table


def sentinel_warnings(table: Table, columns: Iterable[int], cure: str = "empty those cells") -> list[str]:
    """Columns that hold anything but numbers and empty cells are passed over."""
    numbers = {}
    for column in columns:
        try:
            values = [table.number(row, column) if cell else np.nan for row, cell in enumerate(table.cells(column))]
        except StudyError:
            continue
        numbers[table.names[column]] = np.array(values)
    return [
        f"In {table.path.name}, {listing(found.columns, 5)} is {found.value:.10g} on line "
        f"{listing([table.lines[row] for row in found.rows], 5)}, unlike its other values. If that marks a missing "
        f"value, {cure}: it counts as a number."
        for found in find_sentinels(numbers)
        if found.value != 0  # a measurement may well be zero
    ]
