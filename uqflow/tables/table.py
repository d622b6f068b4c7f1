"""A table of text cells that remembers where each came from."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from uqflow.errors import StudyError, unknown
from uqflow.tables.cells import find_column
from uqflow.tables.numbers import NotANumber, looks_like_number, to_number

_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
"""As in 1,234: the comma may be decimal, or group thousands."""
_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u00a0\u202f\u2019.,])\d{3}(?:\1\d{3})*(?:[.,]\d+)?")
"""A number in groups of three digits. It captures the sign between them."""


class _Cell(NamedTuple):
    row: int
    column: int
    text: str


@dataclass
class Table:
    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    header_line: int
    decimal: str | None = None
    """The decimal sign, where the user or the format states it."""
    notes: list[str] = field(default_factory=list)
    """What the user should know of how the file was read."""
    caveats: list[str] = field(default_factory=list)
    """Those of the notes that cast doubt on whatever is computed from the rows."""
    failed: dict[int, str] = field(default_factory=dict)
    """The rows that the format marks as failed runs, each with the reason."""

    def remove(self, rows: Collection[int]) -> None:
        kept = sorted(set(range(len(self.rows))) - set(rows))
        self.failed = {new: self.failed[old] for new, old in enumerate(kept) if old in self.failed}
        self.rows = [self.rows[row] for row in kept]
        self.lines = [self.lines[row] for row in kept]

    def find(self, name: str) -> int | None:
        found = find_column(self.names, name)
        if len(found) > 1:
            raise self.header_error(f"{len(found)} columns are called '{name}'; rename one")
        return found[0] if found else None

    def require(self, name: str) -> int:
        if (index := self.find(name)) is None:
            raise self.header_error(unknown("column", name, self.names))
        return index

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def number(self, row: int, column: int) -> float:
        cell = self.rows[row][column]
        decimal = self._decimal_sign if "," in cell else (self.decimal or ".")
        if (groups := _GROUPS.fullmatch(cell)) and groups[1] != decimal:
            cell = cell.replace(groups[1], "")
        try:
            return to_number(cell, decimal)
        except NotANumber as error:
            raise self.error(row, column, f"{error}; correct it or remove the row") from None

    def numbers(self, column: int) -> list[float]:
        return [self.number(row, column) for row in range(len(self.rows))]

    def error(self, row: int, column: int, message: str) -> StudyError:
        return StudyError(f"column '{self.names[column]}': {message}", file=self.path, line=self.lines[row])

    def header_error(self, message: str) -> StudyError:
        return StudyError(message, file=self.path, line=self.header_line)

    def _numeric_cells(self) -> Iterator[_Cell]:
        for row, cells in enumerate(self.rows):
            for column, cell in enumerate(cells):
                if looks_like_number(cell) or _GROUPS.fullmatch(cell):
                    yield _Cell(row, column, cell)

    @cached_property
    def _decimal_sign(self) -> str:
        """Asked once a number holds a comma: is that its decimal sign, or does it group thousands?"""
        if self.decimal:
            return self.decimal
        first_for: dict[str, _Cell] = {}  # the first cell that speaks for a decimal comma, a point, or either
        for cell in self._numeric_cells():
            if _AMBIGUOUS.fullmatch(cell.text):
                first_for.setdefault("either", cell)
            elif cell.text.count(",") == 1 and cell.text.rfind(",") > cell.text.rfind("."):
                first_for.setdefault(",", cell)
            elif "." in cell.text or "," in cell.text:
                first_for.setdefault(".", cell)
        unclear = first_for.get(".") if "," in first_for else first_for.get("either")
        if unclear is not None:
            row, column, text = unclear
            raise self.error(row, column, f"'{text}' can be read in two ways; add decimal: ',' or decimal: '.'")
        return "," if "," in first_for else "."
