"""Excel workbooks. They are written without openpyxl, which keeps 16 digits of a double where 17 are needed."""

from __future__ import annotations

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any
from xml.sax.saxutils import escape

from uqflow.errors import StudyError, listing, unknown
from uqflow.numerics.arrays import Array

MAX_UNPACKED = 1 << 30
MAX_ROWS, MAX_COLUMNS = 1_048_575, 16_384
"""The size of a sheet in Excel, less the row of names."""
_SCHEMAS = "http://schemas.openxmlformats.org"
_LINK = (
    f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships"><Relationship Id="rId1" '
    f'Type="{_SCHEMAS}/officeDocument/2006/relationships/%s" Target="%s"/></Relationships>'
)
_TYPE = (
    '<Override PartName="/xl/%s.xml" ContentType="application/vnd.openxmlformats-officedocument.spreadsheetml.%s+xml"/>'
)
_PARTS = {
    "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types"><Default Extension="rels" '
    'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    f"{_TYPE % ('workbook', 'sheet.main')}{_TYPE % ('worksheets/sheet1', 'worksheet')}</Types>",
    "_rels/.rels": _LINK % ("officeDocument", "xl/workbook.xml"),
    "xl/_rels/workbook.xml.rels": _LINK % ("worksheet", "worksheets/sheet1.xml"),
    "xl/workbook.xml": f'<workbook xmlns="{_SCHEMAS}/spreadsheetml/2006/main" '
    f'xmlns:r="{_SCHEMAS}/officeDocument/2006/relationships">'
    '<sheets><sheet name="runs" sheetId="1" r:id="rId1"/></sheets></workbook>',
}


def sheet_rows(path: Path, data: bytes, sheet: str | None) -> tuple[list[tuple[int, list[str]]], list[str]]:
    """The numbered rows that hold anything, as text, and notes on how they were chosen."""
    try:
        _check_archive(path, data)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that openpyxl passes over
            return _read(path, data, sheet)
    except (StudyError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook surfaces as any error of zipfile, XML or openpyxl
        raise StudyError(f"this is not a readable workbook ({error}); save it as xlsx or CSV", file=path) from None


def _check_archive(path: Path, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED:
            raise StudyError(f"unpacked, this is over the limit of {MAX_UNPACKED >> 20:,} MB; use CSV", file=path)
        for name in archive.namelist():
            if name.endswith((".xml", ".rels")) and b"<!DOCTYPE" in archive.read(name).replace(b"\0", b""):
                raise StudyError("the workbook declares XML entities, which are not expanded; save it again", file=path)


def _read(path: Path, data: bytes, sheet: str | None) -> tuple[list[tuple[int, list[str]]], list[str]]:
    import openpyxl

    # openpyxl gives either the stored values of formulas or their text, so the workbook is opened twice.
    values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sources = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=False)
    for page in (*values.worksheets, *sources.worksheets):
        page.reset_dimensions()  # some writers state them wrongly
    filled = [page.title for page in values.worksheets if any(cell is not None for cell in _cells(page))]
    if sheet is not None and sheet not in filled:
        raise StudyError(unknown("sheet", sheet, filled), file=path)
    if not filled:
        return [], []
    notes = []
    if sheet is None:
        numeric = (name for name in filled if any(isinstance(cell, int | float) for cell in _cells(values[name])))
        sheet = next(numeric, filled[0])
        if len(filled) > 1:
            notes.append(f"{path.name} has the sheets {listing(filled)}; '{sheet}' was read. Choose one with 'sheet'.")
    rows = []
    for number, (row, source) in enumerate(zip(values[sheet].values, sources[sheet].values, strict=True), 1):
        if any(_lacks_value(cell, text) for cell, text in zip(row, source, strict=True)):
            raise StudyError("a formula has no stored value; open and save the workbook", file=path, line=number)
        cells = [_text(cell) for cell in row]
        if any(cells):
            rows.append((number, cells))
    return _aligned(rows), notes


def _cells(page: Any) -> Iterator[Any]:
    for row in page.values:
        yield from row


def _lacks_value(value: Any, source: Any) -> bool:
    """Whether a cell is a formula that was never computed. One that holds "" may have given an empty text."""
    return value is None and str(source).startswith("=") and '""' not in source


def _aligned(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """The rows all of one width, without the empty columns on their left."""
    width = max((len(cells) for _, cells in rows), default=0)
    margin = min((next(place for place, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    return [(number, (cells + [""] * width)[margin:width]) for number, cells in rows]


def _text(cell: Any) -> str:
    if isinstance(cell, float):  # with an exponent, its point cannot be taken for a mark of thousands
        text = repr(cell)
        return text if "e" in text else text + "e0"
    return "" if cell is None else str(cell).strip()


def write_workbook(file: IO[bytes], columns: Mapping[str, Array]) -> None:
    """Text goes in as inline strings, which are never formulas."""
    from openpyxl.utils import get_column_letter

    if len(next(iter(columns.values()))) > MAX_ROWS or len(columns) > MAX_COLUMNS:
        raise StudyError(f"a sheet holds {MAX_ROWS:,} rows of {MAX_COLUMNS:,} columns; export CSV or Parquet")
    letters = [get_column_letter(index + 1) for index in range(len(columns))]

    def row(number: int, values: Iterable[Any]) -> bytes:
        cells = []
        for letter, value in zip(letters, values, strict=True):
            if isinstance(value, str):
                text = escape(re.sub(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]", "?", value))
                cells.append(f'<c r="{letter}{number}" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>')
            elif not math.isnan(value):
                cells.append(f'<c r="{letter}{number}"><v>{value!r}</v></c>')
        return f'<row r="{number}">{"".join(cells)}</row>'.encode()

    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in _PARTS.items():
            archive.writestr(name, text)
        with archive.open("xl/worksheets/sheet1.xml", "w") as page:
            page.write(f'<worksheet xmlns="{_SCHEMAS}/spreadsheetml/2006/main"><sheetData>'.encode() + row(1, columns))
            for number, values in enumerate(zip(*(column.tolist() for column in columns.values()), strict=True), 2):
                page.write(row(number, values))
            page.write(b"</sheetData></worksheet>")
