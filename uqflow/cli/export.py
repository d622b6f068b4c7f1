"""A stored step's table, written for another tool."""

from __future__ import annotations

from pathlib import Path

from uqflow.errors import StudyError, unknown
from uqflow.study.results import load_results
from uqflow.tables.export import export_table


def export_step(directory: Path, step: str, file: Path, form: str | None) -> int:
    """The number of rows written."""
    results = load_results(directory)
    tables = {name: directory / fields["table"] for name, fields in results.items() if "table" in fields}
    if step not in tables:
        raise StudyError(unknown("step with a table", step, tables))
    if file.resolve() in (path.resolve() for path in tables.values()):
        raise StudyError(f"{file} is one of the study's own tables; choose another name")
    if file.is_dir():
        raise StudyError(f"{file} is a folder; name a file, such as {step}.xlsx")
    table = results.table(step)
    export_table(file, step, {name: column.to_numpy() for name, column in table.items()}, form)
    return len(table)
