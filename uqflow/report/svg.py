"""Drawing a figure of ``uqflow.report.views`` as SVG.

Matplotlib would take longer to load and draw than a small study takes to run (``benchmarks/report.py``). Written
directly, the figures are also small, and their text stays text.

This module lays out the panels, their axes and the legend. Its lengths are in pixels, chosen for the font's size.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any, NamedTuple

import numpy as np

from uqflow.report import shapes
from uqflow.report.layers import BASELINE_DROP, draw_layers, legend_mark, values_of
from uqflow.report.scales import CHARACTER, MARGIN, Scale, Tick, shortened

_Data = Mapping[str, Any]
_FONT = 'font-family="Helvetica, Arial, sans-serif" font-size="11.5" fill="#30363d"'
_GRID_COLOUR, _AXIS_COLOUR = "#e6e9ed", "#9aa1a9"

# The size of a panel.
_PAGE_WIDTH = 900
_WIDTH_ALONE, _WIDTH_IN_ROW, _WIDTH_IN_MATRIX = 560, 450, 250
_MANY_X_LABELS = 5
"""A panel with more is as wide as the page allows."""
_MOST_COLUMNS = 3
_MOST_HEIGHT, _HEIGHT_BY_WIDTH, _HEIGHT_ADDED = 290, 0.6, 45
_BETWEEN_BAR_GROUPS, _BAR_HEIGHT, _AROUND_BARS = 10, 8, 70

# The room around its axes, and what is written there.
_ROOM_RIGHT, _ROOM_BELOW, _ROOM_ABOVE, _ROOM_FOR_TITLE = 14, 40, 8, 20
_ROOM_LEFT, _ROOM_FOR_Y_NAME = 12, 18
_X_TICK_DROP, _X_NAME_DROP, _Y_TICK_GAP = 15, 32, 5
_EDGE_TO_BASELINE = 12
"""Of the title, the name of the y axis and the legend."""
_TITLE_INSET, _Y_NAME_INSET = 20, 10

# Ticks.
_MOST_X_TICKS, _MOST_Y_TICKS, _MOST_Y_LABELS = 7, 6, 30
_X_LABEL_WIDTH, _Y_LABEL_WIDTH, _BETWEEN_X_TICKS = 50, 130, 16

# The legend.
_LEGEND_INDENT, _LEGEND_LINE, _BELOW_LEGEND = 40.0, 16, 6
_LEGEND_TEXT_WIDTH, _MARK_TO_TEXT, _AROUND_LEGEND_TEXT = 240, 21, 36


class _Box(NamedTuple):
    left: float
    top: float
    width: float
    height: float


class _Axes:
    """One panel."""

    def __init__(self, panel: _Data) -> None:
        self.panel = panel
        layers = panel["layers"]
        kinds = [layer["kind"] for layer in layers]
        self.bar_layers = kinds.count("bars")
        xs = [values_of(layer, key).ravel() for layer in layers for key in ("x", "intervals")]
        ys = [values_of(layer, key).ravel() for layer in layers for key in ("y", "low", "high")]
        # Bars and densities rise from zero, so their axis includes it.
        xs.append(np.zeros(1 if self.bar_layers else 0))
        ys.append(np.zeros(1 if "histogram" in kinds or panel["y"] == "density" else 0))
        self.x = Scale(np.concatenate(xs), panel["log_x"], panel["x_labels"])
        self.y = Scale(np.concatenate(ys), panel["log_y"], panel["y_labels"], 0 if self.bar_layers else MARGIN)
        ticks = self.y.ticks(_MOST_Y_LABELS if panel["y_labels"] else _MOST_Y_TICKS)
        self.y_ticks = [Tick(tick.value, shortened(tick.text, _Y_LABEL_WIDTH)) for tick in ticks]

    def left_margin(self) -> float:
        """The room that the y axis needs for its ticks and its name."""
        margin = _ROOM_LEFT + CHARACTER * max((len(tick.text) for tick in self.y_ticks), default=0)
        return margin + _ROOM_FOR_Y_NAME if self.panel["y"] else margin

    def bars_height(self) -> int:
        if not self.bar_layers:
            return 0
        return len(self.y.labels or ()) * (_BETWEEN_BAR_GROUPS + _BAR_HEIGHT * self.bar_layers)

    def draw(self, box: _Box, left_margin: float, name_x: bool, name_y: bool) -> Iterator[str]:
        panel = self.panel
        top = box.top + (_ROOM_FOR_TITLE if panel["title"] else _ROOM_ABOVE)
        bottom = box.top + box.height - _ROOM_BELOW
        self.x.start = box.left + left_margin
        self.x.end = box.left + box.width - _ROOM_RIGHT
        self.y.start, self.y.end = (top, bottom) if self.bar_layers else (bottom, top)  # bars are read downwards
        yield from self._grid_and_ticks(top, bottom)
        middle = (self.x.start + self.x.end) / 2
        if name_x:
            yield shapes.text(middle, bottom + _X_NAME_DROP, shortened(panel["x"], box.width))
        title = shortened(panel["title"], box.width - _TITLE_INSET)
        yield shapes.text(middle, box.top + _EDGE_TO_BASELINE, title, attributes=' font-weight="600"')
        if name_y:
            turned = f' transform="translate({box.left + _EDGE_TO_BASELINE:.0f} {(top + bottom) / 2:.0f}) rotate(-90)"'
            yield shapes.text(0, 0, shortened(panel["y"], box.height - _Y_NAME_INSET), attributes=turned)
        yield from draw_layers(panel["layers"], self.x, self.y)

    def _grid_and_ticks(self, top: float, bottom: float) -> Iterator[str]:
        x, y = self.x, self.y
        x_ticks = self._x_ticks()
        grid = [f"M{x.pixel(tick.value):.1f} {top:.0f}V{bottom:.0f}" for tick in x_ticks]
        if not self.bar_layers:
            grid += [f"M{x.start:.0f} {y.pixel(tick.value):.1f}H{x.end:.0f}" for tick in self.y_ticks]
        yield shapes.stroke("".join(grid), _GRID_COLOUR, width=1)
        yield shapes.stroke(f"M{x.start:.0f} {top:.0f}V{bottom:.0f}H{x.end:.0f}", _AXIS_COLOUR, width=1)
        for tick in x_ticks:
            yield shapes.text(x.pixel(tick.value), bottom + _X_TICK_DROP, tick.text)
        for tick in self.y_ticks:
            yield shapes.text(x.start - _Y_TICK_GAP, y.pixel(tick.value) + BASELINE_DROP, tick.text, "end")

    def _x_ticks(self) -> list[Tick]:
        """As many as fit side by side. Labels are cut to fit, and numbers never are."""
        room = self.x.end - self.x.start
        if self.x.labels:
            ticks = self.x.ticks(int(room / _X_LABEL_WIDTH) + 1)
            return [Tick(tick.value, shortened(tick.text, room / len(ticks))) for tick in ticks]
        longest = max((len(tick.text) for tick in self.x.ticks(_MOST_X_TICKS)), default=1)
        fitting = int(room / (CHARACTER * longest + _BETWEEN_X_TICKS))
        return self.x.ticks(max(2, min(_MOST_X_TICKS, fitting)))


def _legend(panels: list[_Axes], width: float) -> tuple[list[str], int]:
    """An entry for each label, in lines of this width; and the height that they take."""
    layers = {layer["label"]: layer for axes in panels for layer in axes.panel["layers"] if layer["label"]}
    if not layers:
        return [], 0
    parts = []
    x, y = _LEGEND_INDENT, _EDGE_TO_BASELINE
    for label, layer in layers.items():
        text = shortened(label, _LEGEND_TEXT_WIDTH)
        needed = _AROUND_LEGEND_TEXT + CHARACTER * len(text)
        if x + needed > width:
            x, y = _LEGEND_INDENT, y + _LEGEND_LINE
        parts += [legend_mark(layer, x, y - BASELINE_DROP), shapes.text(x + _MARK_TO_TEXT, y, text, "start")]
        x += needed
    return parts, y + _BELOW_LEGEND


def _default_columns(cells: int) -> int:
    return 2 if cells == 2 * 2 else min(cells, _MOST_COLUMNS)  # four make a square


def _panel_width(panels: list[_Axes], columns: int, is_matrix: bool) -> float:
    if any(len(axes.x.labels or ()) > _MANY_X_LABELS for axes in panels):
        wanted = _PAGE_WIDTH
    elif is_matrix:
        wanted = _WIDTH_IN_MATRIX
    elif columns > 1:
        wanted = _WIDTH_IN_ROW
    else:
        wanted = _WIDTH_ALONE
    return min(_PAGE_WIDTH / columns, wanted)


def _panel_height(panels: list[_Axes], width: float, is_matrix: bool) -> float:
    for_bars = max((axes.bars_height() for axes in panels), default=0) + _AROUND_BARS
    if not is_matrix and all(axes.bar_layers for axes in panels):
        return for_bars
    return max(for_bars, min(_MOST_HEIGHT, _HEIGHT_BY_WIDTH * width + _HEIGHT_ADDED))


def draw(figure: _Data) -> str:
    """A whole SVG document, which can also stand inside a page.

    A figure with empty cells is a matrix, such as one of scatter plots, and names only the axes at its edges.
    """
    cells = [None if panel is None else _Axes(panel) for panel in figure["panels"]]
    panels = [cell for cell in cells if cell is not None]
    is_matrix = len(panels) < len(cells)
    columns = figure["columns"] or _default_columns(len(cells))
    rows = math.ceil(len(cells) / columns)
    width = _panel_width(panels, columns, is_matrix)
    height = _panel_height(panels, width, is_matrix)
    parts, legend_height = _legend(panels, width * columns)
    for index, cell in enumerate(cells):
        if cell is None:
            continue
        row, column = divmod(index, columns)
        box = _Box(column * width, legend_height + row * height, width, height)
        margin = max(other.left_margin() for other in cells[column::columns] if other is not None)  # to align them
        parts += cell.draw(box, margin, name_x=row == rows - 1 or not is_matrix, name_y=column == 0 or not is_matrix)
    return _document(parts, figure["caption"], width * columns, legend_height + rows * height)


def _document(parts: list[str], caption: str, width: float, height: float) -> str:
    size = f'width="{width:.0f}" height="{height:.0f}" viewBox="0 0 {width:.0f} {height:.0f}"'
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} role="img" {_FONT}>'
        f'<title>{escape(caption)}</title><rect width="100%" height="100%" fill="#fff"/>{"".join(parts)}</svg>'
    )
