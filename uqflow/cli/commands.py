"""The entry point of the command line."""

from __future__ import annotations

import gc
import signal
import sys
from typing import Any

import click

from uqflow import __version__
from uqflow.cli import nightly_commands, reference_commands, results_commands, study_commands, submit
from uqflow.cli.shared import INTERRUPTED, UNFINISHED, WRONG, screen
from uqflow.errors import StepError, StudyError, unknown

_COMMANDS = [
    study_commands.init,
    study_commands.validate,
    study_commands.try_,
    study_commands.run,
    submit.submit,
    results_commands.status,
    results_commands.report,
    nightly_commands.baseline,
    nightly_commands.check,
    results_commands.forget,
    results_commands.predict,
    results_commands.export,
    reference_commands.methods,
    reference_commands.schema,
]
"""In the order of `uqflow --help`."""


class _Commands(click.Group):
    """Suggests the command that was meant, and turns uqflow's errors into messages and exit statuses."""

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
                screen(stderr=True).error(str(problem))
            ctx.exit(WRONG)
        except BrokenPipeError:
            raise
        except (StepError, OSError) as error:
            screen(stderr=True).error(str(error))
            ctx.exit(UNFINISHED)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. Finished runs are kept: run the same command to resume.", err=True)
            ctx.exit(INTERRUPTED)


@click.group(
    cls=_Commands,
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="uqflow")
def commands() -> None:
    """Uncertainty quantification for slow solvers, from one YAML study.

    Exit status: 0 done, 1 check found a change, 2 the study or the call is wrong, 3 a step could not finish,
    130 interrupted.
    """


def main(arguments: list[str] | None = None) -> None:
    # A shell ignores SIGINT in background jobs, and a batch system or CI sends SIGTERM: both stop cleanly.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # Collecting garbage while the libraries load, and again at exit, is a quarter of a small study's time.
    gc.set_threshold(100_000, 20, 50)
    try:
        commands(arguments, prog_name="uqflow")
    finally:
        gc.freeze()
