"""Reading a delimited table as people save it."""

from __future__ import annotations

import csv
import re
from collections import Counter
from pathlib import Path
from typing import Literal, NamedTuple

from uqflow.errors import StudyError, listing
from uqflow.files import decode, read_bytes
from uqflow.options import Options
from uqflow.tables import salome
from uqflow.tables.cells import DELIMITERS, SPACES, split
from uqflow.tables.labels import is_no_value
from uqflow.tables.missing_marks import sentinel_warnings
from uqflow.tables.numbers import is_half_numbers, looks_like_number, starts_like_number
from uqflow.tables.summary_rows import set_summaries_aside
from uqflow.tables.table import Table
from uqflow.tables.xlsx import sheet_rows

MAX_BYTES = 1 << 30
Row = tuple[int, list[str]]
"""A line number, and the cells there."""

_ZIP_SIGNATURE = b"PK\3\4"
# A table's layout is guessed from its first lines alone, so that a long file costs no more than a short one.
_LINES_FOR_DELIMITER, _HEADERS_TRIED, _ROWS_UNDER_HEADER = 300, 30, 59
_ROWS_FOR_WIDTH, _LATEST_HEADER = 200, 100
_MOST_DATA_ABOVE_HEADER = 2
"""A title may have a line or two of numbers, such as a date. With more, the supposed header is a row of the data."""
_UNIT_OR_BOUND = re.compile(r"[(\[].*[)\]]|[<>~].*")
_RULED = re.compile(r"[-=+: ]{3,}")


class _Merit(NamedTuple):
    """How well a delimiter makes a table of some lines. Merits compare field by field."""

    has_header: bool
    fitting_share: float
    """Of the rows, those that are as wide as the header and hold a number. It is rounded, so that near ties go on."""
    numeric_share: float
    """Of the cells."""


_NO_MERIT = _Merit(False, 0.0, 0.0)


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
    if data.startswith(_ZIP_SIGNATURE):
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
        delimiter = hint[1]  # Excel's way to state it
        lines[0] = ""
    else:
        delimiter = _delimiter([line for line in lines[:_LINES_FOR_DELIMITER] if line.strip()])
    return _assemble(path, _rows(path, lines, delimiter))


def _delimiter(lines: list[str]) -> str:
    """The delimiter under which a line of names is followed by rows that are as wide and hold numbers."""
    merits = {delimiter: _merit(lines, delimiter) for delimiter in DELIMITERS}
    chosen = max(DELIMITERS, key=lambda delimiter: merits[delimiter])
    return chosen if merits[chosen].has_header else ";"  # one column, whose commas and spaces divide nothing


def _merit(lines: list[str], delimiter: str) -> _Merit:
    """With the best of the first lines for a header."""
    rows = [split(line.lstrip("#% "), delimiter) for line in lines]
    best = _NO_MERIT
    for index, header in enumerate(rows[:_HEADERS_TRIED]):
        if _filled(header) < 2 or any(map(looks_like_number, header[1:])):
            continue
        below = rows[index + 1 : index + 1 + _ROWS_UNDER_HEADER]
        body = [row for row in below if len(row) > 1]
        if 2 * len(body) <= len(below):
            continue  # the delimiter must divide most of them
        numeric_shares = [sum(map(looks_like_number, row)) / max(1, _filled(row)) for row in body]
        if delimiter == SPACES and not any(numeric_shares):
            continue  # spaces divide any prose
        fitting = sum(len(row) == len(header) and share > 0 for row, share in zip(body, numeric_shares, strict=True))
        best = max(best, _Merit(True, round(fitting / len(body), 1), sum(numeric_shares) / len(body)))
    return best


def _rows(path: Path, lines: list[str], delimiter: str) -> list[Row]:
    """The rows that hold anything, each with its line number."""
    if delimiter == SPACES:
        lines = [lines[0].lstrip("#%"), *lines[1:]]  # the header may be written as a comment
        rows = [(number, split(line, SPACES)) for number, line in enumerate(lines, 1)]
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
        for cell in cells:
            if "\n" not in cell:
                continue
            swallowed = [line.split(delimiter) for line in cell.split("\n")[1:]]
            if any(len(row) >= max(2, len(cells)) and any(map(looks_like_number, row)) for row in swallowed):
                message = "a quoted cell runs on over what looks like other rows; close or remove its quote"
                raise StudyError(message, file=path, line=number - len(swallowed))


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _header_index(path: Path, rows: list[Row]) -> int:
    """Tell the header from a title above it."""
    widths = Counter(_filled(cells) for _, cells in rows[1:_ROWS_FOR_WIDTH])
    [(width, _)] = widths.most_common(1)
    tried = rows[: min(len(rows) - 1, _LATEST_HEADER)]
    start = next((index for index, (_, cells) in enumerate(tried) if _could_be_header(cells, width)), None)
    if start is None or sum(_is_data(cells, width) for _, cells in rows[:start]) > _MOST_DATA_ABOVE_HEADER:
        raise StudyError(
            "found no line that names each column; add one, and with decimal commas use semicolons",
            file=path,
            line=rows[0][0],
        )
    _, last_cells = rows[-1]
    if width == 1 and _is_data(last_cells, width):
        # A title is as wide as the header here, so the header is the last line of text.
        for _, cells in rows[start + 1 : -1]:
            if starts_like_number(cells[0]) or _UNIT_OR_BOUND.fullmatch(cells[0]) or is_no_value(cells[0]):
                break
            start += 1
    return start


def _is_data(cells: list[str], width: int) -> bool:
    return not cells[0].startswith("#") and _filled(cells) >= width - 1 and any(map(looks_like_number, cells))


def _could_be_header(cells: list[str], width: int) -> bool:
    """The first of several cells may be empty or a number, as above a column of row labels."""
    names_needed = width if cells[0] else width - 1
    names = cells[1:] if len(cells) > 1 else cells
    return _filled(cells) >= names_needed and not any(map(looks_like_number, names))


def _passed_over(path: Path, above: list[Row], remarks: list[Row], width: int) -> list[str]:
    """A note on the lines above the header, and one on the comments, that have the form of a row."""

    def could_be_row(cells: list[str]) -> bool:
        return len(cells) == width and is_half_numbers(cells)

    def note(lines: list[int], why: str, cure: str) -> str:
        return f"Line {listing(lines, 5)} of {path.name} could be a row, but {why}, and is left out. {cure}"

    notes = []
    if titles := [number for number, cells in above if could_be_row(cells) and looks_like_number(cells[0])]:
        notes.append(note(titles, "stands above the columns' names", "Move it below them, or remove it."))
    if comments := [number for number, cells in remarks if could_be_row(cells)]:
        notes.append(note(comments, "starts with #", "Remove the #, or the line."))
    return notes


def _assemble(path: Path, rows: list[Row]) -> Table:
    """Set aside a title, comments, repeated headers and a row of units."""
    if len(rows) < 2:
        raise StudyError("a table needs a line of column names and at least one row", file=path)
    start = _header_index(path, rows)
    header_line, header = rows[start]
    names = [header[0].lstrip("#% "), *header[1:]]
    body: list[Row] = []
    remarks: list[Row] = []
    for number, cells in rows[start + 1 :]:
        if cells == header:
            continue
        if _is_remark(cells, len(names)):
            remarks.append((number, cells))
        else:
            body.append((number, cells))
    notes = _passed_over(path, rows[:start], remarks, len(names))
    if _starts_with_units(body):
        units_line, _ = body.pop(0)
        notes.append(f"Line {units_line} of {path.name} holds no number, and was taken for a row of units.")
    if not body:
        raise StudyError("the table has no rows; add some below the column names", file=path, line=header_line)
    width = 1 + max((index for index, name in enumerate(names) if name), default=0)  # without unnamed last columns
    for number, cells in body:
        if len(cells) < width or any(cells[len(names) :]):
            raise StudyError(
                f"this row has {len(cells)} cells and the header has {width}; make them agree "
                "(with decimal commas, separate the columns by semicolons)",
                file=path,
                line=number,
            )
    lines = [number for number, _ in body]
    return Table(path, names[:width], [cells[:width] for _, cells in body], lines, header_line, notes=notes)


def _starts_with_units(body: list[Row]) -> bool:
    """Whether the first row holds no number, and the second does."""
    if len(body) < 2:
        return False
    (_, first), (_, second) = body[:2]
    return not any(map(starts_like_number, first)) and any(map(looks_like_number, second))


def _is_remark(cells: list[str], width: int) -> bool:
    """A comment or a ruled line. A full row that starts with #N/A or #1 is neither."""
    comment = cells[0] == "#" or cells[0].startswith("# ") or (cells[0].startswith("#") and len(cells) != width)
    return comment or all(_RULED.fullmatch(cell) for cell in cells if cell)
