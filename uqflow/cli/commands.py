"""The command line: arguments and printing. Each command imports what it needs, so that --help answers at once."""

from __future__ import annotations

import gc
import os
import re
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from uqflow import __version__
from uqflow.errors import StepError, StudyError, unknown

if TYPE_CHECKING:
    from uqflow.cli.screen import Screen

CHANGED, WRONG, UNFINISHED, INTERRUPTED = 1, 2, 3, 130

_PATH = click.Path(path_type=Path, readable=False)
_study = click.argument("study", type=_PATH)
_directory = click.argument("directory", metavar="DIR", type=_PATH)
_out = click.option("--out", metavar="DIR", type=_PATH, help="Results directory [results/<name>/ beside the study].")
_workers = click.option("--workers", metavar="N", type=click.IntRange(1), help="Runs at a time.")
_scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
_set = click.option("--set", "assignments", metavar="a.b=value", multiple=True, help="Override a key of the study.")


def _screen(stderr: bool = False) -> Screen:
    from uqflow.cli.screen import Screen

    return Screen(stderr)


def _overrides(assignments: tuple[str, ...]) -> dict[str, Any]:
    from uqflow.study.document import parse_value

    overrides = {}
    for assignment in assignments:
        key, sign, value = assignment.partition("=")
        if not sign or not key.strip():
            raise StudyError(f"--set takes key=value, as in --set steps.runs.size=500, not '{assignment}'")
        overrides[key.strip()] = parse_value(value)
    return overrides


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in self.commands and not args[0].startswith("-") and not ctx.resilient_parsing:
            hint = f"to run a study, write: uqflow run {args[0]}"
            ctx.fail(hint if args[0].endswith((".yaml", ".yml")) else unknown("command", args[0], self.commands))
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except StudyError as error:
            for problem in error.problems:
                _screen(stderr=True).error(str(problem))
            ctx.exit(WRONG)
        except BrokenPipeError:
            raise
        except (StepError, OSError) as error:
            _screen(stderr=True).error(str(error))
            ctx.exit(UNFINISHED)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. Finished runs are kept: run the same command to resume.", err=True)
            ctx.exit(INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="uqflow")
def commands() -> None:
    """Uncertainty quantification for slow solvers, from one YAML study.

    Exit status: 0 done, 1 check found a change, 2 the study or the call is wrong, 3 a step could not finish,
    130 interrupted.
    """


@commands.command()
def init() -> None:
    """Write a working study, solver and deck into this folder."""
    from importlib.resources import files

    starter = [file for file in files("uqflow.cli").joinpath("starter").iterdir() if file.is_file()]
    if taken := sorted(file.name for file in starter if os.path.lexists(file.name)):
        raise StudyError(f"this folder already has {', '.join(taken)}; run init in an empty one")
    for file in starter:
        Path(file.name).write_bytes(file.read_bytes())
    click.echo(f"Wrote {', '.join(sorted(file.name for file in starter))}. Next: uqflow run study.yaml")


@commands.command()
@_study
@_set
def validate(study: Path, assignments: tuple[str, ...]) -> None:
    """Check a study, and print its cost and job script."""
    from uqflow.cli.summaries import print_plan
    from uqflow.execution.backends.queues import example_script
    from uqflow.study.study import load_study

    loaded = load_study(study, _overrides(assignments))
    print_plan(_screen(), loaded)
    if loaded.model.prepared and (script := example_script(loaded.execution, loaded.model.prepared.config)):
        _screen().say("Each worker's job script:", "bold")
        _screen().say(script)


@commands.command("try")
@_study
@_out
@_set
def try_(study: Path, out: Path | None, assignments: tuple[str, ...]) -> None:
    """Run once at the medians, showing decks, command and values read."""
    from uqflow.cli.summaries import print_trial
    from uqflow.cli.trial import try_study
    from uqflow.study.study import load_study

    loaded = load_study(study, _overrides(assignments))
    for warning in loaded.warnings:
        _screen().warn(warning)
    trial = try_study(loaded, loaded.results_directory(out))
    print_trial(_screen(), trial)
    sys.exit(0 if trial.outcome.status == "ok" else UNFINISHED)


@commands.command()
@_study
@_out
@_workers
@_scheduler
@click.option("--seed", metavar="N", type=click.IntRange(0), help="In place of the study's seed.")
@_set
@click.option("--retry-failed", is_flag=True, help="Run the points that failed before again.")
@click.option("--no-report", is_flag=True, help="Skip report.html.")
def run(
    study: Path,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    seed: int | None,
    assignments: tuple[str, ...],
    retry_failed: bool,
    no_report: bool,
) -> None:
    """Run a study, or resume it."""
    from contextlib import closing

    from uqflow.cli.progress import TerminalMonitor
    from uqflow.cli.summaries import print_results
    from uqflow.study.engine import execute, settings
    from uqflow.study.study import load_study

    loaded = load_study(study, settings(_overrides(assignments), seed, workers, scheduler))
    for warning in loaded.warnings:
        _screen(stderr=True).warn(warning)
    with closing(TerminalMonitor()) as monitor:
        store = execute(loaded, loaded.results_directory(out), monitor, retry_failed=retry_failed, report=not no_report)
    print_results(_screen(), store)
    if failed := [name for name, fields in store.content["steps"].items() if "error" in fields]:
        raise StepError(f"could not finish {', '.join(failed)}")


@commands.command()
@_directory
def status(directory: Path) -> None:
    """Show progress and failures of a running or finished study."""
    from uqflow.cli.status import read_status, results_directory
    from uqflow.cli.summaries import print_status

    print_status(_screen(), read_status(results_directory(directory)))


@commands.command()
@_directory
def report(directory: Path) -> None:
    """Write a study's report.html again from its results."""
    from uqflow.cli.status import results_directory
    from uqflow.study.store import report_again

    click.echo(report_again(results_directory(directory)))


_studies = click.argument("paths", metavar="STUDY_OR_FOLDER...", nargs=-1, required=True, type=_PATH)
_nightly_out = click.option("--out", metavar="DIR", type=_PATH, help="Put all results, histories and the page here.")
_resume = click.option("--resume", is_flag=True, help="Finish an interrupted call instead of starting afresh.")


@commands.command()
@_studies
@_nightly_out
@_workers
@_scheduler
@_resume
def baseline(
    paths: tuple[Path, ...], out: Path | None, workers: int | None, scheduler: str | None, resume: bool
) -> None:
    """Run studies afresh and record <study>.baseline.json."""
    from contextlib import closing

    from uqflow.cli.progress import TerminalMonitor
    from uqflow.nightly.suite import Nightly, find_studies
    from uqflow.study.engine import settings

    monitor, codes = TerminalMonitor(), []
    nightly = Nightly(settings(None, None, workers, scheduler), monitor, out, resume)
    for file in find_studies(paths):
        try:
            with closing(monitor):
                path, warnings = nightly.record(file)
        except (StudyError, StepError) as error:
            _screen(stderr=True).error(str(error))
            codes.append(WRONG if isinstance(error, StudyError) else UNFINISHED)
            continue
        for warning in warnings:
            _screen().warn(warning)
        _screen().say(f"Recorded {path}")
    sys.exit(max(codes, default=0))


@commands.command()
@_studies
@click.option("--junit", metavar="FILE", type=_PATH, help="Also write JUnit XML.")
@click.option(
    "--false-alarm",
    metavar="RATE",
    default=0.01,
    show_default=True,
    type=click.FloatRange(0, 0.5, min_open=True),
    help="The chance of any statistical alarm in an unchanged suite.",
)
@click.option("--seed", metavar="N", type=click.IntRange(0), help="Draw other points, and compare statistically.")
@_nightly_out
@_workers
@_scheduler
@_resume
def check(
    paths: tuple[Path, ...],
    junit: Path | None,
    false_alarm: float,
    seed: int | None,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    resume: bool,
) -> None:
    """Run studies afresh and compare them with their baselines."""
    from contextlib import closing

    from uqflow.cli.progress import TerminalMonitor
    from uqflow.cli.summaries import print_suite, short_path
    from uqflow.nightly.publish import page_path, write_junit, write_page
    from uqflow.nightly.suite import Nightly, find_studies
    from uqflow.study.engine import settings

    files = find_studies(paths)
    with closing(TerminalMonitor()) as monitor:
        suite = Nightly(settings(None, seed, workers, scheduler), monitor, out, resume).check(files, false_alarm)
    print_suite(_screen(), suite, false_alarm)
    if junit:
        write_junit(junit, suite)
    write_page(page := page_path(paths, out), suite, false_alarm)
    _screen().say(f"Page: {short_path(page)}")
    verdicts = {checked.findings.verdict for checked in suite}
    nothing_ran = verdicts == {"error"} and not any(checked.directory for checked in suite)
    sys.exit(0 if verdicts == {"pass"} else WRONG if nothing_ran else CHANGED)


@commands.command()
@_directory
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
    forgotten = status.forget(
        status.results_directory(directory), ranges, reason or ("" if failed else None), everything
    )
    click.echo(
        f"Forgot {forgotten:,} run{'s' * (forgotten != 1)}; their directories stay. Run the study to replace them."
    )


@commands.command()
@click.argument("metamodel", type=_PATH)
@click.argument("table", type=_PATH)
@click.option("--out", metavar="FILE", type=_PATH, help="Write the CSV here instead of printing it.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal sign, where it is in doubt.")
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
        _screen(stderr=True).warn(warning)
    if out:
        write_csv(out, columns)
    else:
        sys.stdout.buffer.writelines(csv_pieces(columns))


@commands.command()
@_directory
@click.argument("step")
@click.argument("file", type=_PATH)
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


@commands.command()
@click.argument("name", required=False)
def methods(name: str | None) -> None:
    """List the methods and their options: all, or those of NAME."""
    from uqflow.cli import reference
    from uqflow.cli.summaries import print_methods

    every = list(reference.methods())
    if not (chosen := [method for method in every if name is None or name in method[:2]]):
        raise StudyError(unknown("family or method", name, dict.fromkeys(word for m in every for word in m[:2])))
    print_methods(_screen(), chosen)


@commands.command()
def schema() -> None:
    """Print the JSON Schema of a study, for editors."""
    import json

    from uqflow.cli.reference import json_schema

    click.echo(json.dumps(json_schema(), indent=1))


def main() -> None:
    # A shell ignores SIGINT in background jobs, and a batch system or CI sends SIGTERM: both stop cleanly.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # Collecting garbage while the libraries load, and again at exit, is a quarter of a small study's time.
    gc.set_threshold(100_000, 20, 50)
    try:
        commands(prog_name="uqflow")
    finally:
        gc.freeze()
