"""The commands that describe uqflow itself: methods and schema."""

from __future__ import annotations

import click

from uqflow.cli.shared import screen
from uqflow.errors import StudyError, unknown


@click.command()
@click.argument("name", required=False)
def methods(name: str | None) -> None:
    """List the methods and their options: all, or those of NAME."""
    from uqflow.cli import reference
    from uqflow.cli.summaries import print_methods

    every = list(reference.methods())
    chosen = [method for method in every if name in (None, method.family, method.name)]
    if not chosen:
        names = dict.fromkeys(known for method in every for known in (method.family, method.name))
        raise StudyError(unknown("family or method", name, names))
    print_methods(screen(), chosen)


@click.command()
def schema() -> None:
    """Print the JSON Schema of a study, for editors."""
    import json

    from uqflow.cli.reference import json_schema

    click.echo(json.dumps(json_schema(), indent=1))
