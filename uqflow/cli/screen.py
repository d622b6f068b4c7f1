"""Printing in which users' text stays text: no markup, no emoji codes, no control characters."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_WIDEST_PROSE = 120


class Screen:
    def __init__(self, stderr: bool = False) -> None:
        self.console = Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)

    def say(self, text: str = "", style: str = "", indent: int = 0, wrap: bool = False) -> None:
        """With ``wrap``, prose is folded to a terminal's width. In a log a line always stays whole."""
        for line in _CONTROL.sub("?", text).split("\n"):
            margin = " " * indent
            if wrap and self.console.is_terminal and not line.startswith(" "):
                width = min(self.console.width, _WIDEST_PROSE)
                folded = textwrap.wrap(line, width - indent - 2, break_long_words=False, break_on_hyphens=False)
                line = f"\n{margin}  ".join(folded)
            self.console.print(Text((margin + line).rstrip(), style))

    def warn(self, text: str, indent: int = 0) -> None:
        self.say(f"warning: {text}", "yellow", indent, wrap=True)

    def error(self, text: str, indent: int = 0) -> None:
        self.say(f"error: {text}", "red", indent, wrap=True)

    def log(self, text: str, indent: int = 0) -> None:
        for line in text.splitlines():
            self.say(f"| {line}", "dim", indent)

    def table(self, rows: Iterable[Sequence[str]], header: Sequence[str] = (), indent: int = 2) -> None:
        every = [header, *rows] if header else list(rows)
        widths = [max(map(len, column)) for column in zip(*every, strict=True)]
        for row in every:
            line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
            self.say(line, "dim" if row is header else "", indent)
