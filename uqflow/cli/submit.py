"""The command that sends a study to Slurm as one job."""

from __future__ import annotations

import shlex
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from uqflow.cli import shared
from uqflow.cli.shared import parse_overrides, screen
from uqflow.errors import StudyError
from uqflow.wording import count

if TYPE_CHECKING:
    from uqflow.study.study import Study

_IN_ONE_JOB = "execution.backend=allocation"
_MOST_RESUBMISSIONS = 1000


@click.command()
@shared.study_argument
@click.option("--nodes", metavar="N", type=click.IntRange(1), required=True, help="How many nodes the job has.")
@click.option(
    "--resubmit",
    metavar="N",
    type=click.IntRange(0, _MOST_RESUBMISSIONS),
    default=0,
    help="At the walltime, go on in a new job until the study is done, at most N times.",
)
@shared.out_option
@shared.workers_option
@shared.seed_option
@shared.set_option
@shared.retry_option
@shared.no_report_option
@click.option("--dry-run", is_flag=True, help="Print the job's script, and submit nothing.")
def submit(
    study: Path,
    nodes: int,
    resubmit: int,
    out: Path | None,
    workers: int | None,
    seed: int | None,
    assignments: tuple[str, ...],
    retry_failed: bool,
    no_report: bool,
    dry_run: bool,
) -> None:
    """Run or resume a study as one Slurm job, driver included.

    The queue, account, walltime, prologue and directives are those under execution.
    """
    from uqflow.execution.backends.submission import job_script
    from uqflow.ledger.survey import survey
    from uqflow.study.engine import settings
    from uqflow.study.store import check_directory
    from uqflow.study.study import load_study, study_file

    assignments += (_IN_ONE_JOB,)
    loaded = load_study(study, settings(parse_overrides(assignments), seed, workers, None))
    results = loaded.results_directory(out)
    check_directory(loaded, results)
    _check_nodes(loaded, nodes)
    for warning in loaded.warnings:
        screen(stderr=True).warn(warning)
    if (host := loaded.execution.host) and host != "localhost" and not host.startswith("127."):
        screen(stderr=True).warn(f"execution.host is left out: the driver runs on the job's first node, not on {host}.")
        assignments += ("execution.host=null",)

    flags = [f"--set={assignment}" for assignment in assignments]
    flags += [f"--{name}={value}" for name, value in (("workers", workers), ("seed", seed)) if value is not None]
    if retry_failed:  # only today's failures, or each job would retry those of the job before it
        flags += ["--retry-failed", f"--retry-up-to={survey(results).last_number}"]
    if no_report:
        flags.append("--no-report")
    command = [sys.executable, "-P", "-m", "uqflow.cli.submitted_job", str(study_file(study).absolute())]
    command += [f"--out={results}", f"--resubmit={resubmit}", *flags]
    timeout = loaded.model.prepared.config.timeout if loaded.model.prepared else None
    script = job_script(loaded.name, nodes, loaded.execution, timeout, command)
    if dry_run:
        click.echo(script, nl=False)
    else:
        _send(script, results, nodes, resubmit)


def _check_nodes(study: Study, nodes: int) -> None:
    if (needed := study.execution.nodes_per_run) > nodes:
        raise StudyError(f"each run spans {needed} nodes (execution.nodes_per_run); give --nodes {needed} or more")
    if idle := nodes % needed:
        screen(stderr=True).warn(f"Each run spans {needed} nodes, so {idle} of the {nodes} may stay idle.")


def _send(script: str, results: Path, nodes: int, resubmit: int) -> None:
    from uqflow.cli.summaries import short_path
    from uqflow.execution.backends import submission
    from uqflow.execution.backends.queues.commands import with_retries
    from uqflow.execution.backends.queues.slurm import SUBMIT_PATIENCE
    from uqflow.ledger.lock import running_driver

    ask = partial(submission.live_jobs, results)
    if live := with_retries(ask, "list your jobs", screen(stderr=True).warn, SUBMIT_PATIENCE):
        raise StudyError(
            f"job {live[0].id} is already {live[0].state.lower()} for {results}. "
            f"Wait for it, end it with `scancel {live[0].id}`, or choose another --out"
        )
    if owner := running_driver(results):
        raise StudyError(
            f"another uqflow ({owner}) is already running in {results}. Wait for it, stop it, or choose another --out"
        )
    job = submission.submit(results, script, screen(stderr=True).warn)
    more = f" If the study outlasts it, up to {count(resubmit, 'more job')} will follow." if resubmit else ""
    screen().say(f"Submitted job {job.id}, on {count(nodes, 'node')}.{more}", "bold")
    screen().say(f"Log:    {short_path(submission.log_of(results, job.id))}")
    screen().say(f"Follow: uqflow status {shlex.quote(short_path(results))}")
    screen().say(f"Cancel: {shlex.join(job.cancel_command)}")
