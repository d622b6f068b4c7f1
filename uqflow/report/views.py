"""What a step has to show, as plain data. Methods fill it in; the terminal and the report draw it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from uqflow.numerics.arrays import Array
from uqflow.wording import number

MAX_ROWS = 30
"""Of a table that is shown: about a screenful."""
Values = Sequence[float] | Array


def thinned(size: int, most: int) -> Array:
    """Evenly spaced positions out of ``size``, the first and last among them."""
    return np.unique(np.linspace(0, size - 1, min(size, most)).round().astype(int))


@dataclass
class Panel:
    """One pair of axes. A ``colour`` is a number in the palette, or "grey" or "red"."""

    x: str = ""
    y: str = ""
    title: str = ""
    log_x: bool = False
    log_y: bool = False
    x_labels: list[str] | None = None
    """Labels for the positions 0, 1, 2... in place of numbers."""
    y_labels: list[str] | None = None
    layers: list[dict[str, Any]] = field(default_factory=list)

    def _add(self, kind: str, label: str, colour: int | str, **data: Any) -> Self:
        self.layers.append({"kind": kind, "label": label, "colour": colour, **data})
        return self

    def line(self, x: Values, y: Values, label: str = "", colour: int | str = 0, dashed: bool = False) -> Self:
        return self._add("line", label, colour, x=x, y=y, dashed=dashed)

    def lines(self, x: Values, rows: Array, label: str = "", colour: int | str = "grey") -> Self:
        """Many faint lines, one for each row."""
        return self._add("lines", label, colour, x=x, y=rows)

    def points(self, x: Values, y: Values, label: str = "", colour: int | str = 0) -> Self:
        return self._add("points", label, colour, x=x, y=y)

    def band(self, x: Values, low: Values, high: Values, label: str = "", colour: int | str = 0) -> Self:
        return self._add("band", label, colour, x=x, low=low, high=high)

    def histogram(self, edges: Values, heights: Values, label: str = "", colour: int | str = 0) -> Self:
        return self._add("histogram", label, colour, x=edges, y=heights)

    def bars(self, values: Values, intervals: Any = None, label: str = "", colour: int | str = 0) -> Self:
        """Horizontal bars, one for each of ``y_labels`` from the top down, with (low, high) whiskers."""
        return self._add("bars", label, colour, x=values, intervals=intervals)

    def rule(
        self, *, x: float | None = None, y: float | None = None, label: str = "", colour: int | str = "red"
    ) -> Self:
        """A vertical or horizontal line across the panel."""
        return self._add("rule", label, colour, x=x, y=y)

    def names(self, x: Values, y: Values, names: Sequence[str]) -> Self:
        return self._add("names", "", "grey", x=x, y=y, names=list(names))


@dataclass
class Figure:
    name: str
    caption: str
    panels: list[Panel | None]
    columns: int = 0
    """By default up to three."""


@dataclass
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]
    brief: bool
    """Whether the terminal's summary shows it too."""
    omitted: int = 0


def _cell_text(value: Any) -> str:
    return number(value) if value is None or isinstance(value, float) else str(value)


@dataclass
class Section:
    answers: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: list[TextTable] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    logs: list[tuple[str, str]] = field(default_factory=list)

    def answer(self, sentence: str) -> None:
        """A result in a plain sentence, for the top of the report and the terminal."""
        self.answers.append(sentence)

    def note(self, text: str) -> None:
        self.notes.append(text)

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], brief: bool = False) -> None:
        """Put the rows that matter most first: only the first thirty are shown."""
        every = list(rows)
        cells = [[_cell_text(value) for value in row] for row in every[:MAX_ROWS]]
        self.tables.append(TextTable(title, list(header), cells, brief, len(every) - len(cells)))

    def figure(self, name: str, caption: str, panels: Iterable[Panel | None], columns: int = 0) -> None:
        if chosen := list(panels):
            self.figures.append(Figure(name, caption, chosen, columns))

    def log(self, title: str, text: str) -> None:
        self.logs.append((title, text))
