"""Uranie's Salome tables: `#KEY:` header lines, then rows of numbers, words and vectors."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from uqflow.errors import StudyError, listing
from uqflow.numerics.arrays import Array
from uqflow.tables.cells import components
from uqflow.tables.numbers import URANIE_FAILURE, is_uranie_failure, looks_like_number
from uqflow.tables.table import Table
from uqflow.tables.write import inert, quoted

_KEYED = re.compile(r"#\s*(NAME|TITLE|DATE|COLUMN_\w+)\s*:(.*)", re.IGNORECASE)
_CELL = re.compile(r'"([^"]*)"|(\[[^\]]*\]|\S+)')


def header(lines: Iterable[str]) -> dict[str, tuple[int, list[str]]]:
    """Each header key's line and fields; empty unless these lines open a Salome table."""
    found: dict[str, tuple[int, list[str]]] = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if keyed := _KEYED.fullmatch(line):
            found[keyed[1].upper()] = number, _fields(keyed[2])
        elif line.startswith("#") and "|" in line:
            found.setdefault("BARE", (number, _fields(line[1:])))
        elif line and not line.startswith("#") and (found or number > 5):
            if "BARE" in found and "|" not in line:  # with bars in its rows too, it is an ordinary table
                found.setdefault("COLUMN_NAMES", found["BARE"])
            break
    return found if "COLUMN_NAMES" in found else {}


def _fields(text: str) -> list[str]:
    return [field.strip() for field in text.split("|")]


def rows(lines: Iterable[str], path: Path, keys: Mapping[str, tuple[int, list[str]]]) -> Iterator[tuple[int, list]]:
    """Each row's line and cells; a vector is a list. Unlike Uranie, this reads on past a blank line."""
    start, names = keys["COLUMN_NAMES"]
    names = names[: -1 if not names[-1] else None]
    types = [kind.upper() for kind in keys.get("COLUMN_TYPES", (0, []))[1]] + [""] * len(names)
    for number, line in enumerate(map(str.strip, lines), 1):
        keyed = _KEYED.fullmatch(line)
        if keyed and keyed[1].upper() == "COLUMN_NAMES" and _fields(keyed[2]) != keys["COLUMN_NAMES"][1]:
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
    if not (body := list(rows(lines, path, keys))):
        raise StudyError("the table has no rows; add some below the column names", file=path, line=header_line)
    table = Table(path, [], [[] for _ in body], [number for number, _ in body], header_line)
    for index, name in enumerate(titles[: len(body[0][1])]):
        if name.endswith("n__iter__"):
            continue
        cells = [row[index] for _, row in body]
        size = max((len(cell) for cell in cells if isinstance(cell, list)), default=0)
        table.names += [f"{name}[{component}]" for component in range(size)] or [name]
        for row, cell in enumerate(cells):
            items = cell if isinstance(cell, list) else [cell]
            if any(map(is_uranie_failure, items)):
                table.failed[row], items = f"Uranie's {URANIE_FAILURE}, the mark of a failed run", []
            table.rows[row] += items + [""] * (max(size, 1) - len(items))
    if unread := _unread_rows(lines, header_line, len(body[0][1])):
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


def _unread_rows(lines: list[str], header_line: int, width: int) -> list[int]:
    found = []
    for number, line in enumerate(map(str.strip, lines), 1):
        if line.startswith("#") == (number > header_line) and not _KEYED.fullmatch(line):
            cells = line.split()
            if len(cells) == width and cells[0] != "#" and 2 * sum(map(looks_like_number, cells)) >= width:
                found.append(number)
    return found


def salome_lines(name: str, columns: Mapping[str, Array]) -> Iterator[str]:
    """The components of a vector become one column again."""
    vectors = components(list(columns))
    hidden = {index for places in vectors.values() for index in places[1:]}
    first = {places[0]: vector for vector, places in vectors.items()}
    texts = [_texts(values) for values in columns.values()]
    titles: list[str] = []
    types: list[str] = []
    cells = []
    for index, (title, values) in enumerate(columns.items()):
        if index in first:
            parts = zip(*(texts[place] for place in vectors[first[index]]), strict=True)
            titles, types = [*titles, first[index]], [*types, "V"]
            cells.append([f"[{','.join(part)}]" for part in parts])
        elif index not in hidden:
            titles, types = [*titles, title], [*types, "S" if values.dtype == object else "D"]
            cells.append(texts[index])
    if barred := [title for title in titles if "|" in title]:
        raise StudyError(f"a Salome table cannot have a column called '{barred[0]}'; export another format")
    yield from (f"#NAME: {name}", f"#COLUMN_NAMES: {'| '.join(titles)}", f"#COLUMN_TYPES: {'|'.join(types)}", "")
    yield from map(" ".join, zip(*cells, strict=True))


def _texts(values: Array) -> list[str]:
    if values.dtype == object:
        return [quoted(inert(value)) for value in values]
    return [repr(value) if value == value else URANIE_FAILURE for value in values.tolist()]
