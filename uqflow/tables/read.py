"""Reading a delimited table as people save it."""

from __future__ import annotations

import csv
import re
from collections import Counter
from pathlib import Path
from typing import Literal

from uqflow.errors import StudyError, listing
from uqflow.files import decode, read_bytes
from uqflow.options import Options
from uqflow.tables import salome
from uqflow.tables.cells import DELIMITERS, SPACES, split
from uqflow.tables.labels import is_no_value
from uqflow.tables.missing_marks import sentinel_warnings
from uqflow.tables.numbers import looks_like_number, starts_like_number
from uqflow.tables.summary_rows import set_summaries_aside
from uqflow.tables.table import Table
from uqflow.tables.xlsx import sheet_rows

MAX_BYTES = 1 << 30
Row = tuple[int, list[str]]


class TableOptions(Options):
    """What every section that names a table may say of it."""

    decimal: Literal[".", ","] | None = None
    """The decimal sign, where the file leaves it in doubt."""
    sheet: str | None = None
    """For a workbook: the sheet; by default the first that holds numbers."""

    def read_table(self, path: Path) -> Table:
        """With a note for any likely mark of a missing measurement, such as -999."""
        table = read_table(path, self.decimal, self.sheet)
        table.notes += sentinel_warnings(table, range(len(table.names)))
        return table


def read_table(path: Path, decimal: str | None = None, sheet: str | None = None, summaries: bool = False) -> Table:
    """Read a workbook, a Salome or Dakota table, CSV, TSV or columns between spaces. The content tells which.

    Rows such as a total are left out, with a note, unless ``summaries`` keeps them.
    """
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"PK\3\4"):
        rows, notes = sheet_rows(path, data, sheet)
        table = _assemble(path, rows)
        table.notes += notes
    elif sheet is not None:
        raise StudyError(f"{path.name} is not a workbook; remove this", "sheet")
    else:
        table = _text_table(path, decode(data))
    table.decimal = decimal
    if not summaries:
        set_summaries_aside(table)
    return table


def _text_table(path: Path, text: str) -> Table:
    if "\0" in text:
        raise StudyError("this is not a text table; save it as CSV or xlsx", file=path)
    lines = text.split("\n")
    if salome.header(lines):
        return salome.read_salome(path, lines)
    if hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        delimiter, lines[0] = hint[1], ""
    else:
        delimiter = _delimiter([line for line in lines[:300] if line.strip()])
    return _assemble(path, _rows(path, lines, delimiter))


def _delimiter(lines: list[str]) -> str:
    """The delimiter under which a line of names is followed by rows that are as wide and hold numbers."""

    def merit(delimiter: str) -> tuple[float, float]:
        rows = [split(line.lstrip("#% "), delimiter) for line in lines]
        best = 0.0, 0.0
        for index, header in enumerate(rows[:30]):
            body = [row for row in rows[index + 1 : index + 60] if len(row) > 1]
            if _filled(header) > 1 and body and not any(map(looks_like_number, header[1:])):
                numeric = [sum(map(looks_like_number, row)) / max(1, _filled(row)) for row in body]
                fitting = sum(len(row) == len(header) and share > 0 for row, share in zip(body, numeric, strict=True))
                if 2 * len(body) > len(rows[index + 1 : index + 60]) and (delimiter != SPACES or any(numeric)):
                    best = max(best, (round(fitting / len(body), 1), 1e-9 + sum(numeric) / len(body)))
        return best

    merits = {delimiter: merit(delimiter) for delimiter in DELIMITERS}
    chosen = max(merits, key=merits.__getitem__)
    return chosen if any(merits[chosen]) else ";"  # one column, whose commas and spaces divide nothing


def _rows(path: Path, lines: list[str], delimiter: str) -> list[Row]:
    """The rows that hold anything, each with its line number."""
    if delimiter == SPACES:
        rows = [
            (number, split(line.lstrip("#%") if number == 1 else line, SPACES)) for number, line in enumerate(lines, 1)
        ]
    else:
        reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise StudyError(f"{error}; look for a quote left open", file=path, line=reader.line_num) from None
        _check_quotes(path, rows, delimiter)
    return [(number, cells) for number, cells in rows if any(cells)]


def _check_quotes(path: Path, rows: list[Row], delimiter: str) -> None:
    """A quote that is left open takes the rows after it into one cell."""
    for number, cells in rows:
        for cell in (cell for cell in cells if "\n" in cell):
            swallowed = [line.split(delimiter) for line in cell.split("\n")[1:]]
            if any(len(row) >= max(2, len(cells)) and any(map(looks_like_number, row)) for row in swallowed):
                message = "a quoted cell runs on over what looks like other rows; close or remove its quote"
                raise StudyError(message, file=path, line=number - len(swallowed))


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _header_index(path: Path, rows: list[Row]) -> int:
    """Tell the header from a title above it."""
    width = Counter(_filled(cells) for _, cells in rows[1:200]).most_common(1)[0][0]

    def is_data(cells: list[str]) -> bool:
        return not cells[0].startswith("#") and _filled(cells) >= width - 1 and any(map(looks_like_number, cells))

    def heads(index: int) -> bool:
        cells = rows[index][1]
        return _filled(cells) >= width - (not cells[0]) and not any(map(looks_like_number, cells[1:] or cells))

    start = next((index for index in range(min(len(rows) - 1, 100)) if heads(index)), None)
    if start is None or sum(is_data(cells) for _, cells in rows[:start]) > 2:
        raise StudyError(
            "found no line that names each column; add one, and with decimal commas use semicolons",
            file=path,
            line=rows[0][0],
        )
    if width == 1:  # a title is as wide as the header here, so the header is the last line of text
        while start + 2 < len(rows) and not starts_like_number(rows[start + 1][1][0]) and is_data(rows[-1][1]):
            if re.fullmatch(r"[(\[].*[)\]]|[<>~].*", text := rows[start + 1][1][0]) or is_no_value(text):
                break
            start += 1
    return start


def _passed_over(path: Path, above: list[Row], remarks: list[Row], width: int) -> list[str]:
    """A note on the lines above the header, and the comments, that have the form of a row."""

    def could_be_row(cells: list[str]) -> bool:
        return len(cells) == width and 2 * sum(map(looks_like_number, cells)) >= width

    titles = [number for number, cells in above if could_be_row(cells) and looks_like_number(cells[0])]
    comments = [number for number, cells in remarks if could_be_row(cells)]
    return [
        f"Line {listing(numbers, 5)} of {path.name} could be a row, but {why}, and is left out. {cure}"
        for numbers, why, cure in (
            (titles, "stands above the columns' names", "Move it below them, or remove it."),
            (comments, "starts with #", "Remove the #, or the line."),
        )
        if numbers
    ]


def _assemble(path: Path, rows: list[Row]) -> Table:
    """Set aside a title, comments, repeated headers and a row of units."""
    if len(rows) < 2:
        raise StudyError("a table needs a line of column names and at least one row", file=path)
    start = _header_index(path, rows)
    header_line, names = rows[start]
    names = [name.lstrip("#% ") if index == 0 else name for index, name in enumerate(names)]
    body: list[Row] = []
    remarks: list[Row] = []
    for row in rows[start + 1 :]:
        if row[1] != rows[start][1]:
            (remarks if _is_remark(row[1], len(names)) else body).append(row)
    notes = _passed_over(path, rows[:start], remarks, len(names))
    if len(body) > 1 and not any(map(starts_like_number, body[0][1])) and any(map(looks_like_number, body[1][1])):
        notes.append(f"Line {body[0][0]} of {path.name} holds no number, and was taken for a row of units.")
        body = body[1:]
    if not body:
        raise StudyError("the table has no rows; add some below the column names", file=path, line=header_line)
    named = max(index for index, name in enumerate(names) if name or not index) + 1
    for number, cells in body:
        if len(cells) < named or any(cells[len(names) :]):
            raise StudyError(
                f"this row has {len(cells)} cells and the header has {named}; make them agree "
                "(with decimal commas, separate the columns by semicolons)",
                file=path,
                line=number,
            )
    return Table(
        path, names[:named], [row[:named] for _, row in body], [number for number, _ in body], header_line, notes=notes
    )


def _is_remark(cells: list[str], width: int) -> bool:
    """A comment or a ruled line. A full row that starts with #N/A or #1 is neither."""
    comment = cells[0] == "#" or cells[0].startswith("# ") or (cells[0].startswith("#") and len(cells) != width)
    return comment or all(re.fullmatch(r"[-=+: ]{3,}|", cell) for cell in cells)
