"""Uranie's Salome tables: `#KEY:` header lines, then rows of numbers, texts and vectors."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from uqflow.errors import StudyError, listing
from uqflow.numerics.arrays import Array
from uqflow.tables.cells import components
from uqflow.tables.numbers import URANIE_FAILURE, is_half_numbers, is_uranie_failure
from uqflow.tables.table import Table
from uqflow.tables.write import inert, quoted

_KEYED = re.compile(r"#\s*(NAME|TITLE|DATE|COLUMN_\w+)\s*:(.*)", re.IGNORECASE)
_CELL = re.compile(r'"([^"]*)"|(\[[^\]]*\]|\S+)')
"""A quoted text; or else a vector in brackets, or a bare value."""
_MOST_TITLE_LINES = 5
"""So many lines of plain text may stand above the header."""


class HeaderLine(NamedTuple):
    line: int
    fields: list[str]


def header(lines: Iterable[str]) -> dict[str, HeaderLine]:
    """Each header key's line and fields; empty unless these lines open a Salome table."""
    found: dict[str, HeaderLine] = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if keyed := _KEYED.fullmatch(line):
            found[keyed[1].upper()] = HeaderLine(number, _fields(keyed[2]))
        elif line.startswith("#") and "|" in line:
            found.setdefault("BARE", HeaderLine(number, _fields(line[1:])))  # names with no key before them
        elif line and not line.startswith("#") and (found or number > _MOST_TITLE_LINES):
            if "BARE" in found and "|" not in line:  # with bars in its rows too, it is an ordinary table
                found.setdefault("COLUMN_NAMES", found["BARE"])
            break
    return found if "COLUMN_NAMES" in found else {}


def _fields(text: str) -> list[str]:
    return [field.strip() for field in text.split("|")]


def rows(lines: Iterable[str], path: Path, keys: Mapping[str, HeaderLine]) -> Iterator[tuple[int, list]]:
    """Each row's line and cells; a vector is a list. Unlike Uranie, this reads on past a blank line."""
    start, titles = keys["COLUMN_NAMES"]
    names = titles if titles[-1] else titles[:-1]  # the line may end with a bar
    types = [kind.upper() for kind in keys["COLUMN_TYPES"].fields] if "COLUMN_TYPES" in keys else []
    types += [""] * len(names)  # for columns whose type is not stated
    for number, line in enumerate(map(str.strip, lines), 1):
        keyed = _KEYED.fullmatch(line)
        if keyed and keyed[1].upper() == "COLUMN_NAMES" and _fields(keyed[2]) != titles:
            raise StudyError("a table with other columns starts here; split the file", file=path, line=number)
        if number <= start or not line or line.startswith("#"):
            continue
        cells: list = [bare or quoted for quoted, bare in _CELL.findall(line)]
        if len(cells) != len(names):
            message = f"this row has {len(cells)} cells and the header has {len(names)}; make them agree"
            raise StudyError(message, file=path, line=number)
        for index, cell in enumerate(cells):
            if types[index] == "V" or (not types[index] and cell.startswith("[")):
                cells[index] = [item.strip() for item in cell.strip("[]").split(",")]
        yield number, cells


def read_salome(path: Path, lines: list[str]) -> Table:
    """A vector becomes one column for each component, and the mark of a failed run an empty cell."""
    keys = header(lines)
    header_line, titles = keys["COLUMN_NAMES"]
    body = list(rows(lines, path, keys))
    if not body:
        raise StudyError("the table has no rows; add some below the column names", file=path, line=header_line)
    table = Table(path, [], [[] for _ in body], [number for number, _ in body], header_line)
    _, first_cells = body[0]
    width = len(first_cells)
    for index, name in enumerate(titles[:width]):
        if not name.endswith("n__iter__"):  # Uranie's own count of the rows
            _add_column(table, name, [cells[index] for _, cells in body])
    if unread := _unread_rows(lines, header_line, width):
        table.notes.append(
            f"Line {listing(unread, 5)} of {path.name} could be a row, but stands above the columns' names or starts "
            "with #, and is left out. Move it, or quote its first cell."
        )
    if table.failed:
        where = listing([table.lines[row] for row in sorted(table.failed)], 5)
        table.notes.append(
            f"{path.name} has {URANIE_FAILURE}, Uranie's mark of a failed run, on line {where}; it is no value."
        )
    return table


def _add_column(table: Table, name: str, cells: list[str | list[str]]) -> None:
    """Vectors shorter than the longest are filled up with empty cells."""
    size = max((len(cell) for cell in cells if isinstance(cell, list)), default=0)
    names = [f"{name}[{index}]" for index in range(size)] if size else [name]
    table.names += names
    for row, cell in enumerate(cells):
        items = cell if isinstance(cell, list) else [cell]
        if any(map(is_uranie_failure, items)):
            table.failed[row] = f"Uranie's {URANIE_FAILURE}, the mark of a failed run"
            items = []
        table.rows[row] += items + [""] * (len(names) - len(items))


def _unread_rows(lines: list[str], header_line: int, width: int) -> list[int]:
    """The lines that have the form of a row, but are text above the header or comments below it."""
    found = []
    for number, line in enumerate(map(str.strip, lines), 1):
        is_comment = line.startswith("#")
        is_unread = is_comment if number > header_line else not is_comment
        if is_unread and not _KEYED.fullmatch(line):
            cells = line.split()
            if len(cells) == width and cells[0] != "#" and is_half_numbers(cells):
                found.append(number)
    return found


def salome_lines(name: str, columns: Mapping[str, Array]) -> Iterator[str]:
    """The components of a vector become one column again."""
    vectors = components(list(columns))
    vector_starting_at = {places[0]: vector for vector, places in vectors.items()}
    later_components = {index for places in vectors.values() for index in places[1:]}
    texts = [_texts(values) for values in columns.values()]
    titles, types, cells = [], [], []
    for index, (title, values) in enumerate(columns.items()):
        if index in vector_starting_at:
            vector = vector_starting_at[index]
            parts = zip(*(texts[place] for place in vectors[vector]), strict=True)
            titles.append(vector)
            types.append("V")
            cells.append([f"[{','.join(part)}]" for part in parts])
        elif index not in later_components:
            titles.append(title)
            types.append("S" if values.dtype == object else "D")
            cells.append(texts[index])
    if barred := [title for title in titles if "|" in title]:
        raise StudyError(f"a Salome table cannot have a column called '{barred[0]}'; export another format")
    yield from (f"#NAME: {name}", f"#COLUMN_NAMES: {'| '.join(titles)}", f"#COLUMN_TYPES: {'|'.join(types)}", "")
    yield from map(" ".join, zip(*cells, strict=True))


def _texts(values: Array) -> list[str]:
    if values.dtype == object:
        return [quoted(inert(value)) for value in values]
    return [URANIE_FAILURE if math.isnan(value) else repr(value) for value in values.tolist()]
