"""What several commands share: exit statuses, arguments and options."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from uqflow.errors import StudyError

if TYPE_CHECKING:
    from uqflow.cli.screen import Screen

# Exit statuses, as `uqflow --help` explains them.
CHANGED = 1
WRONG = 2
UNFINISHED = 3
INTERRUPTED = 130

PATH = click.Path(path_type=Path, readable=False)
study_argument = click.argument("study", type=PATH)
directory_argument = click.argument("directory", metavar="DIR", type=PATH)
out_option = click.option(
    "--out", metavar="DIR", type=PATH, help="Results directory [results/<name>/ beside the study]."
)
workers_option = click.option("--workers", metavar="N", type=click.IntRange(1), help="Runs at a time.")
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
seed_option = click.option("--seed", metavar="N", type=click.IntRange(0), help="In place of the study's seed.")
retry_option = click.option("--retry-failed", is_flag=True, help="Run the points that failed before again.")
no_report_option = click.option("--no-report", is_flag=True, help="Skip report.html.")
set_option = click.option(
    "--set", "assignments", metavar="a.b=value", multiple=True, help="Override a key of the study."
)


def screen(stderr: bool = False) -> Screen:
    from uqflow.cli.screen import Screen

    return Screen(stderr)


def parse_overrides(assignments: tuple[str, ...]) -> dict[str, Any]:
    """The values of --set, by dotted key."""
    from uqflow.study.document import parse_value

    overrides = {}
    for assignment in assignments:
        key, sign, value = assignment.partition("=")
        if not sign or not key.strip():
            raise StudyError(f"--set takes key=value, as in --set steps.runs.size=500, not '{assignment}'")
        overrides[key.strip()] = parse_value(value)
    return overrides
