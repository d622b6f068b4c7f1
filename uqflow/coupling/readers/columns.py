"""A column of a table that a solver prints, possibly in pages, among other text and other tables."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from uqflow.coupling.readers.found import Findings, Found, ReadError, ReadWarning, lines
from uqflow.coupling.readers.row_form import RowForm, Verdict, count_numbers, reads_as_message
from uqflow.tables.cells import DELIMITERS, SPACES, find_column, split
from uqflow.tables.numbers import looks_like_number, to_number

_RULE = re.compile(r"[\s\-=+|_]*")
"""A line that is blank, or drawn."""
_NAME_WITH_UNIT = re.compile(r"\S+(?: [(\[][^\s]*[)\]])?")
_NUMBERED_REMARK = re.compile(r"\s*#(?:\d|N/A)")
"""A comment sign that may be part of a row's first cell, as in ``#7``."""
_LINES_RECALLED = 1000
"""How many of the lines just above the first row are judged again once the form of the rows is known."""
_LEFT_OUT = "could be a row of the table, and was left out; if it is one, read the values with a regex"


class Line(NamedTuple):
    number: int
    text: str


def by_column(path: str, spec: Mapping[str, Any]) -> Findings:
    named = any(isinstance(spec.get(key), str) for key in ("column", "time"))
    scanner = _UnderHeader(spec) if named else _Numbered(spec)
    for number, text in enumerate(lines(path), 1):
        yield from scanner.scan(Line(number, text))


def _cells(line: str, delimiter: str) -> list[str]:
    return split(line.strip().strip("|") if delimiter == "|" else line, delimiter)


def _trimmed(cells: list[str], width: int) -> list[str]:
    """Without the empty cells that a delimiter at the end of the line makes."""
    while cells and not cells[-1] and len(cells) != width:
        cells.pop()
    return cells


class _Header(NamedTuple):
    names: list[str]
    places: list[int]
    """Of the wanted columns among the names."""
    delimiter: str


def _header(line: str, wanted: list[Any], delimiters: Sequence[str]) -> _Header | None:
    """The line as a header, if some way of splitting it names the wanted columns."""
    if not all(column.split()[0].casefold() in line.casefold() for column in wanted if isinstance(column, str)):
        return None
    line = line.lstrip("#%! ").removeprefix("COLUMN_NAMES:")
    ways = [
        (_cells(line, delimiter), delimiter) for delimiter in delimiters if delimiter != SPACES and delimiter in line
    ]
    between_spaces = _cells(line, SPACES) if '"' in line else _NAME_WITH_UNIT.findall(line)
    ways.append((between_spaces, SPACES))
    ways.append((re.split(r"\s{2,}", line.strip()), SPACES))  # names with spaces in them
    for names, delimiter in ways:
        places = [[column - 1] if isinstance(column, int) else find_column(names, column) for column in wanted]
        if all(places) and not {"=", ":"} & set(names):
            if any(len(found) > 1 for found in places):
                raise ReadError("two columns have that name; choose one by its number")
            return _Header(names, [found[0] for found in places], delimiter)
    return None


class _Scanner:
    """Takes a file line by line, and gives the values in its rows and the warnings about its other lines."""

    def __init__(self, spec: Mapping[str, Any]) -> None:
        self.spec = spec
        self.wanted = [spec[key] for key in ("column", "time") if key in spec]
        self.delimiters = [delimiter for delimiter in DELIMITERS if delimiter != spec.get("decimal")]
        self.delimiter = SPACES
        self.places: list[int] = []
        """Of the wanted column, and then of the times if there are any."""
        self.form: RowForm | None = None
        self.above: deque[Line] = deque(maxlen=_LINES_RECALLED)
        """Until there is a first row: the lines since the last header."""
        self.apart = False
        """Whether a blank or ruled line has come since the last row."""

    def cells(self, text: str) -> list[str]:
        raise NotImplementedError

    def check_width(self, line: Line, cells: list[str]) -> None:
        raise NotImplementedError

    def begin_rows(self, first: list[str], names: list[str]) -> Findings:
        """Learn the form of the rows, and go back over those which could not be told from text without it."""
        self.form = RowForm(first, self.delimiter, self.places, names)
        judged: list[tuple[Line, list[str], Verdict]] = []
        apart = False
        for line in reversed(self.above):
            if _RULE.fullmatch(line.text):
                apart = True
                continue
            cells = self.cells(line.text)
            verdict = self.form.judge(cells, apart) if re.search(r"\d", line.text) else Verdict.TEXT
            if verdict is Verdict.TEXT or not (names or count_numbers(cells)):  # a title, names or units
                break
            is_unsure = apart or len(cells) != len(first) or len(judged) == _LINES_RECALLED - 1
            if is_unsure or _NUMBERED_REMARK.match(line.text):
                verdict = Verdict.POSSIBLE_ROW
            judged.append((line, cells, verdict))
        self.above.clear()
        for line, cells, verdict in reversed(judged):
            yield from self.findings(line, cells, verdict)

    def findings(self, line: Line, cells: list[str], verdict: Verdict) -> Findings:
        if verdict is Verdict.TEXT:
            return
        if verdict is Verdict.POSSIBLE_ROW:
            yield ReadWarning.about(*line, _LEFT_OUT)
            return
        if verdict is Verdict.SUMMARY and self.spec["pick"] != "last":  # as the last row, it may be what is wanted
            yield ReadWarning.about(*line, "looks like a summary, and was left out; to read it, use row or a regex")
            return
        if verdict is Verdict.LIKELY_ROW:
            yield ReadWarning.about(
                *line,
                "may be a message, and was read as a row; if it is not one, read the values with a regex",
            )
        self.check_width(line, cells)
        if max(self.places) >= len(cells):
            raise ReadError(f"a row has only {len(cells)} columns, on line {line.number}")
        self.apart = False
        decimal = self.spec.get("decimal", "," if self.delimiter == ";" else ".")
        value = partial(to_number, cells[self.places[0]], decimal)
        time = partial(to_number, cells[self.places[1]], decimal) if "time" in self.spec else None
        yield Found(value, line.number, time)

    def remark(self, line: Line) -> Iterator[ReadWarning]:
        """A comment is passed over, unless it could be a row whose first cell starts with the comment sign."""
        if not _NUMBERED_REMARK.match(line.text):
            return
        if self.form is None:
            self.above.append(line)
        elif len(cells := self.cells(line.text)) == len(self.form.first) and count_numbers(cells[1:]):
            yield ReadWarning.about(*line, _LEFT_OUT)


class _UnderHeader(_Scanner):
    """The rows below each line that names the wanted columns, up to the header of another table."""

    def __init__(self, spec: Mapping[str, Any]) -> None:
        super().__init__(spec)
        self.names: list[str] = []
        self.previous: list[str] = []
        """The last row."""
        self.heading: list[str] = []
        """The last line of text, if it could be the header of another table."""
        self.in_other_table = False

    def cells(self, text: str) -> list[str]:
        return _trimmed(_cells(text, self.delimiter), len(self.names)) if self.names else []

    def check_width(self, line: Line, cells: list[str]) -> None:
        if len(cells) != len(self.names):
            raise ReadError(f"a row has {len(cells)} cells for {len(self.names)} columns, on line {line.number}")

    def scan(self, line: Line) -> Findings:
        if _RULE.fullmatch(line.text):
            self.apart = True
            return
        is_remark = line.text.lstrip().startswith("#")
        cells = self.cells(line.text.lstrip("# ") if is_remark else line.text)
        has_numbers = any(map(looks_like_number, cells))
        if not has_numbers and (header := _header(line.text, self.wanted, self.delimiters)):
            self._open_table(header)
            return
        if not self.names or self.in_other_table:
            return
        if is_remark:
            yield from self.remark(line)
        elif self.form is None and not self._could_be_first(cells):
            self.above.append(line)
        elif self.form is None:
            yield from self._row(line, cells, Verdict.ROW)
            return
        elif (verdict := self.form.judge(cells, self.apart)) in (Verdict.TEXT, Verdict.POSSIBLE_ROW):
            yield from self.findings(line, cells, verdict)
        else:
            yield from self._row(line, cells, verdict)
            return
        # The line is text. Below a row, it may head another table, as the width of the next row will show.
        is_units = all(cell[:1] in "([" for cell in cells)
        if self.previous and not (self.heading and is_units):
            self.heading = [] if has_numbers or re.search(r"[:!]|\.$", line.text.strip()) else cells

    def _open_table(self, header: _Header) -> None:
        if len(header.names) != len(self.names):
            self.form = None
        self.names, self.places, self.delimiter = header
        self.heading = []
        self.in_other_table = False
        self.apart = False
        self.above.clear()

    def _could_be_first(self, cells: list[str]) -> bool:
        if len(cells) == len(self.names) and count_numbers([cells[at] for at in self.places if at < len(cells)]):
            return True
        return 2 * count_numbers(cells) > len(cells)

    def _row(self, line: Line, cells: list[str], verdict: Verdict) -> Findings:
        heading, self.heading = self.heading, []
        if len(heading) == len(cells):
            self.in_other_table = True
            if len(cells) == len(self.names) and not set(heading) & set(self.names):
                yield from self._question(heading, line, cells)
            return
        if self.form is None:
            self.check_width(line, cells)
            yield from self.begin_rows(cells, self.names)
        self.previous = cells
        yield from self.findings(line, cells, verdict)

    def _question(self, heading: list[str], line: Line, cells: list[str]) -> Iterator[ReadWarning]:
        """Rows as wide as the table's follow words that may be a message, and not another table's header."""
        words = " ".join(heading)[:40]
        starts = [cells[0], self.previous[0]]
        goes_on = count_numbers(starts) == 2 and to_number(starts[0], ",") > to_number(starts[1], ",")
        if goes_on or not self.apart:
            raise ReadError(f"'{words}', above line {line.number}, may be a message or head another table; use a regex")
        if reads_as_message(heading):
            yield ReadWarning.about(
                *line,
                f"and the rows below it were left out, as another table headed '{words}'; if they are this table's, "
                "read the values with a regex",
            )


class _Numbered(_Scanner):
    """Without a header, the first line that is mostly numbers sets the form of the rows."""

    def __init__(self, spec: Mapping[str, Any]) -> None:
        super().__init__(spec)
        self.places = [column - 1 for column in self.wanted]

    def cells(self, text: str) -> list[str]:
        return _trimmed(_cells(text.strip(" "), self.delimiter), len(self.form.first) if self.form else 0)

    def check_width(self, line: Line, cells: list[str]) -> None:
        if self.form and len(cells) != len(self.form.first):
            raise ReadError(
                f"rows have {len(self.form.first)} and {len(cells)} numbers, on line {line.number}; name the column, "
                "or use a regex"
            )

    def scan(self, line: Line) -> Findings:
        if line.text.lstrip().startswith(("#", "%", "!")):
            yield from self.remark(line)
        elif self.form is None:
            if cells := self._as_first_row(line.text):
                yield from self.begin_rows(cells, [])
                yield from self.findings(line, cells, Verdict.ROW)
            else:
                self.above.append(line)
        elif _RULE.fullmatch(line.text):
            self.apart = True
        else:
            cells = self.cells(line.text)
            yield from self.findings(line, cells, self.form.judge(cells, self.apart))

    def _as_first_row(self, text: str) -> list[str]:
        """Its cells, if some delimiter makes it a row; that delimiter is then the table's."""
        for delimiter in self.delimiters:
            cells = _trimmed(_cells(text.strip(" "), delimiter), 0)
            labelled = len(cells) == 2 and delimiter != SPACES and looks_like_number(cells[1])
            if (2 * count_numbers(cells) > len(cells) or labelled) and (len(cells) > 1 or delimiter == SPACES):
                self.delimiter = delimiter
                return cells
        return []
