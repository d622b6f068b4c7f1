"""The commands, and what they print.

``commands`` is the entry point. The ``..._commands`` modules only take arguments and print; each command imports what
it needs when it is called, so that --help answers at once.
"""

from uqflow.cli.commands import main

__all__ = ["main"]
