"""The commands that take a study: init, validate, try and run."""

from __future__ import annotations

import math
import os
import sys
from functools import partial
from pathlib import Path

import click

from uqflow.cli import shared
from uqflow.cli.shared import UNFINISHED, parse_overrides, screen
from uqflow.errors import StepError, StudyError


@click.command()
def init() -> None:
    """Write a working study, solver and deck into this folder."""
    from importlib.resources import files

    starter = [file for file in files("uqflow.cli").joinpath("starter").iterdir() if file.is_file()]
    if taken := sorted(file.name for file in starter if os.path.lexists(file.name)):
        raise StudyError(f"this folder already has {', '.join(taken)}; run init in an empty one")
    for file in starter:
        Path(file.name).write_bytes(file.read_bytes())
    click.echo(f"Wrote {', '.join(sorted(file.name for file in starter))}. Next: uqflow run study.yaml")


@click.command()
@shared.study_argument
@shared.set_option
def validate(study: Path, assignments: tuple[str, ...]) -> None:
    """Check a study, and print its cost and job script."""
    from uqflow.cli.plan import print_plan
    from uqflow.execution.backends.queues import example_script
    from uqflow.study.study import load_study

    loaded = load_study(study, parse_overrides(assignments))
    print_plan(screen(), loaded)
    if loaded.model.prepared and (script := example_script(loaded.execution, loaded.model.prepared.config)):
        screen().say("Each worker's job script:", "bold")
        screen().say(script)


@click.command("try")
@shared.study_argument
@shared.out_option
@shared.set_option
def try_(study: Path, out: Path | None, assignments: tuple[str, ...]) -> None:
    """Run once at the medians, showing decks, command and values read."""
    from uqflow.cli.status import place_to_write
    from uqflow.cli.summaries import print_trial
    from uqflow.cli.trial import try_study
    from uqflow.study.study import load_study

    loaded = load_study(study, parse_overrides(assignments))
    for warning in loaded.warnings:
        screen().warn(warning)
    trial = try_study(loaded, partial(place_to_write, loaded.results_directory(out), screen().warn))
    print_trial(screen(), trial)
    sys.exit(0 if trial.outcome.status == "ok" else UNFINISHED)


@click.command()
@shared.study_argument
@shared.out_option
@shared.workers_option
@shared.scheduler_option
@shared.seed_option
@shared.set_option
@shared.retry_option
@click.option("--retry-up-to", type=float, default=math.inf, hidden=True)  # for the jobs of `uqflow submit`
@shared.no_report_option
def run(
    study: Path,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    seed: int | None,
    assignments: tuple[str, ...],
    retry_failed: bool,
    retry_up_to: float,
    no_report: bool,
) -> None:
    """Run a study, or resume it."""
    from contextlib import closing

    from uqflow.cli.progress import TerminalMonitor
    from uqflow.cli.summaries import print_results
    from uqflow.study.engine import execute, settings
    from uqflow.study.study import load_study

    loaded = load_study(study, settings(parse_overrides(assignments), seed, workers, scheduler))
    for warning in loaded.warnings:
        screen(stderr=True).warn(warning)
    with closing(TerminalMonitor()) as monitor:
        store = execute(
            loaded,
            loaded.results_directory(out),
            monitor,
            retry_failed=retry_failed,
            retry_up_to=retry_up_to,
            report=not no_report,
        )
    print_results(screen(), store)
    if failed := [name for name, fields in store.content["steps"].items() if "error" in fields]:
        raise StepError(f"could not finish {', '.join(failed)}")
