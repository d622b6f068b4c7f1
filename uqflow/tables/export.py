"""Writing columns in each format that other tools read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from uqflow.errors import StudyError, listing
from uqflow.files import atomic
from uqflow.numerics.arrays import Array
from uqflow.tables.salome import salome_lines
from uqflow.tables.write import csv_pieces, inert, quoted
from uqflow.tables.xlsx import write_workbook

SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".txt": "txt", ".dat": "salome", ".xlsx": "xlsx", ".parquet": "parquet"}


def export_table(path: Path, name: str, columns: Mapping[str, Array], form: str | None = None) -> None:
    """A column of text has the type object. Without ``form``, the file's suffix tells it."""
    if not (form := form or SUFFIXES.get(path.suffix.lower())):
        raise StudyError(f"the name {path.name} tells no format; end it in {listing(SUFFIXES)}, or add --format")
    with atomic(path) as file:
        if form == "csv":
            file.writelines(csv_pieces(columns))
        elif form == "xlsx":
            write_workbook(file, columns)
        elif form == "parquet":
            _write_parquet(file, columns)
        else:
            lines = salome_lines(name, columns) if form == "salome" else _plain_lines(columns, form)
            file.writelines(f"{line}\n".encode() for line in lines)


def _write_parquet(file: IO[bytes], columns: Mapping[str, Array]) -> None:
    import pandas as pd

    try:
        pd.DataFrame(columns).to_parquet(file, engine="pyarrow", index=False)
    except ImportError:
        raise StudyError("Parquet needs the pyarrow package; run 'pip install pyarrow', or export CSV") from None


def _plain_lines(columns: Mapping[str, Array], form: str) -> Iterator[str]:
    """Between tabs or spaces. Dakota's tables number their rows and have no status: a failed run has nan."""

    def cell(value: object) -> str:
        if not isinstance(value, str):
            return "" if form == "tsv" and value != value else repr(value)
        bare = value.split() == [value] and not set(value) & set('",;')
        return inert(value) if bare else quoted(inert(value))

    if form == "dakota":
        size = len(next(iter(columns.values())))
        counted = {"%eval_id": np.arange(1, size + 1), "interface": np.full(size, "NO_ID", dtype=object)}
        columns = counted | {name: values for name, values in columns.items() if name != "status"}
    for row in (columns, *zip(*(values.tolist() for values in columns.values()), strict=True)):
        yield ("\t" if form == "tsv" else " ").join(map(cell, row))
