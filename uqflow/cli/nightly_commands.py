"""The commands of nightly checks: baseline and check."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from uqflow.cli import shared
from uqflow.cli.shared import CHANGED, PATH, UNFINISHED, WRONG, screen
from uqflow.errors import StepError, StudyError

_studies = click.argument("paths", metavar="STUDY_OR_FOLDER...", nargs=-1, required=True, type=PATH)
_nightly_out = click.option("--out", metavar="DIR", type=PATH, help="Put all results, histories and the page here.")
_resume = click.option("--resume", is_flag=True, help="Finish an interrupted call instead of starting afresh.")


@click.command()
@_studies
@_nightly_out
@shared.workers_option
@shared.scheduler_option
@_resume
def baseline(
    paths: tuple[Path, ...], out: Path | None, workers: int | None, scheduler: str | None, resume: bool
) -> None:
    """Run studies afresh and record <study>.baseline.json."""
    from contextlib import closing

    from uqflow.cli.progress import TerminalMonitor
    from uqflow.nightly.suite import Nightly, find_studies
    from uqflow.study.engine import settings

    monitor = TerminalMonitor()
    codes = []
    nightly = Nightly(settings(None, None, workers, scheduler), monitor, out, resume)
    for file in find_studies(paths):
        try:
            with closing(monitor):
                path, warnings = nightly.record(file)
        except (StudyError, StepError) as error:
            screen(stderr=True).error(str(error))
            codes.append(WRONG if isinstance(error, StudyError) else UNFINISHED)
            continue
        for warning in warnings:
            screen().warn(warning)
        screen().say(f"Recorded {path}")
    sys.exit(max(codes, default=0))


@click.command()
@_studies
@click.option("--junit", metavar="FILE", type=PATH, help="Also write JUnit XML.")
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
@shared.workers_option
@shared.scheduler_option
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
    print_suite(screen(), suite, false_alarm)
    if junit:
        write_junit(junit, suite)
    page = page_path(paths, out)
    write_page(page, suite, false_alarm)
    screen().say(f"Page: {short_path(page)}")
    verdicts = {checked.findings.verdict for checked in suite}
    nothing_ran = verdicts == {"error"} and not any(checked.directory for checked in suite)
    if verdicts != {"pass"}:
        sys.exit(WRONG if nothing_ran else CHANGED)
