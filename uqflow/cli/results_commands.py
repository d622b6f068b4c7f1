"""The commands that take what a study has left: status, report, forget, predict and export."""

from __future__ import annotations

import re
import sys
from pathlib import Path

import click

from uqflow.cli import shared
from uqflow.cli.shared import PATH, screen
from uqflow.errors import StudyError
from uqflow.wording import count


@click.command()
@shared.directory_argument
def status(directory: Path) -> None:
    """Show progress and failures of a running or finished study."""
    from uqflow.cli.status import read_status, results_directory
    from uqflow.cli.summaries import print_status

    print_status(screen(), read_status(results_directory(directory)))


@click.command()
@shared.directory_argument
@click.option("--out", metavar="DIR", type=PATH, help="Write it in this folder instead.")
def report(directory: Path, out: Path | None) -> None:
    """Write a study's report.html again from its results."""
    from uqflow.cli.status import place_to_write, results_directory
    from uqflow.report.page import write_report
    from uqflow.study.store import read_for_report

    directory = results_directory(directory)
    content, views = read_for_report(directory)
    if out is None or out.resolve() == directory.resolve():
        out = place_to_write(directory, screen(stderr=True).warn)
    click.echo(write_report(out, content, views))


@click.command()
@shared.directory_argument
@click.argument("runs", nargs=-1)
@click.option("--failed", is_flag=True, help="Every failed run.")
@click.option("--reason", metavar="TEXT", help="The failed runs whose reason holds this text.")
@click.option("--all", "everything", is_flag=True, help="Every run.")
def forget(directory: Path, runs: tuple[str, ...], failed: bool, reason: str | None, everything: bool) -> None:
    """Forget chosen runs, so that they are run again.

    RUNS are numbers or ranges, as in 12 40-45: those that status shows and that run directories bear.
    """
    from uqflow.cli import status

    ranges = []
    for text in runs:
        if not (match := re.fullmatch(r"(\d{1,12})(?:-(\d{1,12}))?", text)):
            raise StudyError(f"'{text}' is not a run; write numbers or ranges, as in 12 40-45")
        ranges.append(range(int(match[1]), int(match[2] or match[1]) + 1))
    if not (ranges or failed or reason or everything):
        raise StudyError("name the runs to forget, or use --failed, --reason or --all")
    if not reason:
        reason = "" if failed else None  # every reason holds the empty text
    forgotten = status.forget(status.results_directory(directory), ranges, reason, everything, screen(stderr=True).warn)
    click.echo(f"Forgot {count(forgotten, 'run')}; their directories stay. Run the study to replace them.")


@click.command()
@click.argument("metamodel", type=PATH)
@click.argument("table", type=PATH)
@click.option("--out", metavar="FILE", type=PATH, help="Write the CSV here instead of printing it.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal sign, where it is ambiguous.")
@click.option("--sheet", metavar="NAME", help="The sheet, if the table is a workbook.")
def predict(metamodel: Path, table: Path, out: Path | None, decimal: str | None, sheet: str | None) -> None:
    """Predict at a table's rows with a saved metamodel."""
    from uqflow.cli.predict import predict_table
    from uqflow.tables.read import read_table
    from uqflow.tables.write import csv_pieces, write_csv

    if out and out.exists() and any(path.exists() and out.samefile(path) for path in (metamodel, table)):
        raise StudyError(f"the predictions would overwrite {out}; choose another --out")
    columns, warnings = predict_table(metamodel, read_table(table, decimal, sheet))
    for warning in warnings:
        screen(stderr=True).warn(warning)
    if out:
        write_csv(out, columns)
    else:
        sys.stdout.buffer.writelines(csv_pieces(columns))


@click.command()
@shared.directory_argument
@click.argument("step")
@click.argument("file", type=PATH)
@click.option(
    "--format",
    "form",
    type=click.Choice(["csv", "tsv", "txt", "salome", "dakota", "xlsx", "parquet"]),
    help="By default the file's suffix tells; .dat is salome.",
)
def export(directory: Path, step: str, file: Path, form: str | None) -> None:
    """Write a step's table of runs in another format."""
    from uqflow.cli.export import export_step
    from uqflow.cli.status import results_directory

    click.echo(f"Wrote {export_step(results_directory(directory), step, file, form):,} rows to {file}")
