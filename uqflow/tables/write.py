"""Writing CSV in which every double round-trips and no text becomes a spreadsheet formula."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path

import numpy as np
from pydantic_core import to_json

from uqflow.errors import StudyError
from uqflow.files import atomic
from uqflow.numerics.arrays import Array
from uqflow.tables.numbers import looks_like_number

_CELLS_AT_ONCE = 500_000
"""A long table is turned into text in pieces of so many cells, which bounds the memory that it takes."""


def inert(text: str) -> str:
    """Text behind an apostrophe if a spreadsheet would take it for a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not looks_like_number(text)
    return "'" + text if is_formula else text


def active(text: str) -> str:
    """The inverse of ``inert``."""
    return text[1:] if text.startswith("'") and inert(text[1:]) == text else text


def quoted(text: str) -> str:
    """For formats that have no way to escape a quote or a line end."""
    if set(text) & set('"\r\n'):
        raise StudyError(f"this format cannot hold the text {text!r}; export CSV, xlsx or Parquet")
    return f'"{text}"'


def _cell(value: object) -> bytes:
    text = "" if value is None else inert(str(value))
    if any(sign in text for sign in ',;"\n\r\t') or text != text.strip():
        text = '"' + text.replace('"', '""') + '"'
    return text.encode(errors="replace")


def _pieces(columns: list[Array]) -> list[bytes]:
    """For each row, the text of these neighbouring columns of one type."""
    if columns[0].dtype.kind in "fiu":
        # pydantic's JSON writer prints the shortest exact digits several times faster than repr.
        text = to_json(np.column_stack(columns).tolist(), inf_nan_mode="null")
        return text.removeprefix(b"[[").removesuffix(b"]]").replace(b"null", b"").split(b"],[")
    values = [column.tolist() for column in columns]
    known = {value: _cell(value) for column in values for value in set(column)}
    cells = [[known[value] for value in column] for column in values]
    return [b",".join(row) for row in zip(*cells, strict=True)]


def csv_pieces(columns: Mapping[str, Array]) -> Iterator[bytes]:
    """The columns as CSV. A value that does not exist is an empty cell."""
    groups = [list(group) for _, group in groupby(columns.values(), key=lambda column: column.dtype.kind)]
    size = len(groups[0][0])
    step = max(1, _CELLS_AT_ONCE // len(columns))
    yield b",".join(map(_cell, columns)) + b"\n"
    for start in range(0, size, step):
        pieces = [_pieces([column[start : start + step] for column in group]) for group in groups]
        yield b"\n".join(map(b",".join, zip(*pieces, strict=True))) + b"\n"


def write_csv(path: Path, columns: Mapping[str, Array]) -> None:
    with atomic(path) as file:
        file.writelines(csv_pieces(columns))
