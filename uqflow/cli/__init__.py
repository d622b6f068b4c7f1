"""The commands, and what they print."""

from uqflow.cli.commands import main

__all__ = ["main"]
