"""A column of a file that is nothing but a table: a Salome file or a workbook."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from uqflow.coupling.readers.columns import by_column
from uqflow.coupling.readers.found import Findings, Found, ReadError, ReadWarning, check_times, lines
from uqflow.errors import StudyError

_HEAD_LINES = 50
"""A Salome file's header is looked for in this many lines."""


def by_table(path: str, spec: Mapping[str, Any]) -> Findings:
    """Any other file is scanned as it streams by."""
    head = list(islice(lines(path), _HEAD_LINES))
    if path.lower().endswith(".xlsx") or any(line.lstrip().startswith("#") for line in head):
        from uqflow.tables.salome import header

        if path.lower().endswith(".xlsx") or header(head):
            try:
                return iter(list(_whole(path, spec)))
            except StudyError as error:
                raise ReadError(error.problems[0].message) from None
    return by_column(path, spec)


def _whole(path: str, spec: Mapping[str, Any]) -> Findings:
    from uqflow.tables.cells import components
    from uqflow.tables.read import read_table

    def columns(wanted: str | int) -> list[int]:
        """One column, or those of a vector."""
        if isinstance(wanted, str):
            return components(table.names).get(wanted) or [table.require(wanted)]
        if wanted > len(table.names):
            raise ReadError(f"a row has only {len(table.names)} columns")
        return [wanted - 1]

    table = read_table(Path(path), spec.get("decimal"), summaries=spec["pick"] == "last")
    if table.failed:
        raise ReadError(f"there is {next(iter(table.failed.values()))}")
    places = columns(spec["column"])
    times = columns(spec["time"]) if "time" in spec else None
    check_times(times, places)
    yield from (ReadWarning(note.removesuffix(".")) for note in table.notes)
    for row, line in enumerate(table.lines):
        length = max((index + 1 for index, place in enumerate(places) if table.rows[row][place]), default=1)
        for index, place in enumerate(places[:length]):  # vectors may differ in length
            time = partial(float, table.number(row, times[index])) if times else None
            yield Found(partial(float, table.number(row, place)), line, time)
