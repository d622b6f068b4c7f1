"""Drawing a figure of ``uqflow.report.views`` as SVG.

Matplotlib would take longer to load and draw than a small study takes to run (``benchmarks/report.py``). Written
directly, the figures are also small, and their text stays text.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from uqflow.numerics.arrays import Array
from uqflow.report.scales import CHARACTER, Scale, shortened

PALETTE = ("#1f6fb2", "#e08a00", "#1a9272", "#8b5bb5", "#6b4b3e", "#56b4e9")
_NAMED = {"grey": "#8d949c", "red": "#cc2f3a"}
_WIDTH = 900
_Data = Mapping[str, Any]


def _colour(layer: _Data) -> str:
    colour = layer["colour"]
    return PALETTE[colour % len(PALETTE)] if isinstance(colour, int) else _NAMED.get(colour, _NAMED["grey"])


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    safe = escape(re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text))
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{more}>{safe}</text>'


def _array(values: Any) -> Array:
    return np.array([] if values is None else values, dtype=float)


def _path(x: Array, y: Array, dots: bool = False) -> str:
    """A line breaks where a value is missing."""
    pieces, joined = [], False
    for a, b in zip(x.tolist(), y.tolist(), strict=True):
        if np.isfinite(a + b):
            pieces.append(f"M{a:.1f} {b:.1f}h0" if dots else f"{'L' if joined else 'M'}{a:.1f} {b:.1f}")
        joined = bool(np.isfinite(a + b))
    return "".join(pieces)


def _stroke(path: str, colour: str, width: float, more: str = "") -> str:
    return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"{more}/>'


def _fill(path: str, colour: str, opacity: float) -> str:
    return f'<path d="{path}z" fill="{colour}" fill-opacity="{opacity}"/>' if path else ""


class _Axes:
    def __init__(self, panel: _Data) -> None:
        self.panel, self.layers = panel, panel["layers"]
        self.bars = [layer for layer in self.layers if layer["kind"] == "bars"]
        xs = [_array(layer.get(key)).ravel() for layer in self.layers for key in ("x", "intervals")]
        ys = [_array(layer.get(key)).ravel() for layer in self.layers for key in ("y", "low", "high")]
        grounded = any(layer["kind"] == "histogram" for layer in self.layers) or panel["y"] == "density"
        self.x = Scale(np.concatenate([*xs, [0.0] * bool(self.bars)]), panel["log_x"], panel["x_labels"])
        self.y = Scale(
            np.concatenate([*ys, [0.0] * grounded]), panel["log_y"], panel["y_labels"], 0.04 * (not self.bars)
        )
        self.y_ticks = [(value, shortened(text, 130)) for value, text in self.y.ticks(30 if panel["y_labels"] else 6)]
        self.margin = 12 + CHARACTER * max((len(text) for _, text in self.y_ticks), default=0) + 18 * bool(panel["y"])

    def draw(
        self, left: float, top: float, width: float, height: float, margin: float, named: tuple[bool, bool]
    ) -> Iterator[str]:
        x, y, panel = self.x, self.y, self.panel
        x.start, x.end = left + margin, left + width - 14
        bottom, upper = top + height - 40, top + (20 if panel["title"] else 8)
        y.start, y.end = (upper, bottom) if self.bars else (bottom, upper)
        room = x.end - x.start
        ticks = x.ticks(int(room / 50) + 1 if x.words else 7)
        if not x.words:
            ticks = x.ticks(max(2, min(7, int(room / (CHARACTER * max((len(t) for _, t in ticks), default=1) + 16)))))
        across = [(float(x.pixels(np.array(value))), text) for value, text in ticks]
        up = [(float(y.pixels(np.array(value))), text) for value, text in self.y_ticks]
        grid = [f"M{at:.1f} {upper:.0f}V{bottom:.0f}" for at, _ in across]
        grid += [f"M{x.start:.0f} {at:.1f}H{x.end:.0f}" for at, _ in up if not self.bars]
        yield _stroke("".join(grid), "#e6e9ed", 1)
        yield _stroke(f"M{x.start:.0f} {upper:.0f}V{bottom:.0f}H{x.end:.0f}", "#9aa1a9", 1)
        yield from (
            _text(at, bottom + 15, shortened(text, room / len(across)) if x.words else text) for at, text in across
        )
        yield from (_text(x.start - 5, at + 4, text, "end") for at, text in up)
        middle = (x.start + x.end) / 2
        yield _text(middle, bottom + 32, shortened(panel["x"], width) * named[0])
        yield _text(middle, top + 12, shortened(panel["title"], width - 20), more=' font-weight="600"')
        turned = f' transform="translate({left + 12:.0f} {(upper + bottom) / 2:.0f}) rotate(-90)"'
        yield _text(0, 0, shortened(panel["y"], height - 10) * named[1], more=turned)
        for layer in self.layers:
            yield from self._layer(layer)

    def _layer(self, layer: _Data) -> Iterator[str]:
        kind, colour = layer["kind"], _colour(layer)
        x, y = self.x.pixels(_array(layer.get("x"))), self.y.pixels(_array(layer.get("y")))
        if kind == "line":
            yield _stroke(_path(x, y), colour, 1.7, ' stroke-dasharray="5 3"' * layer["dashed"])
        elif kind == "lines":
            opacity = 0.6 if len(y) < 50 else 0.25
            yield f'<g fill="none" stroke="{colour}" stroke-width="0.8" stroke-opacity="{opacity}">'
            yield from (f'<path d="{_path(x, row)}"/>' for row in y)
            yield "</g>"
        elif kind == "points":
            size, opacity = (7, 0.9) if x.size <= 30 else (4.5, 0.7) if x.size <= 150 else (3.2, 0.6)
            yield _stroke(_path(x, y, dots=True), colour, size, f' stroke-linecap="round" stroke-opacity="{opacity}"')
        elif kind == "band":
            low, high = (self.y.pixels(_array(layer[key])) for key in ("low", "high"))
            known = np.isfinite(x + low + high)
            yield _fill(_path(np.r_[x[known], x[known][::-1]], np.r_[low[known], high[known][::-1]]), colour, 0.22)
        elif kind == "histogram":
            yield _fill(_path(np.repeat(x, 2), np.r_[self.y.start, np.repeat(y, 2), self.y.start]), colour, 0.4)
        elif kind == "rule":
            if layer["x"] is not None and np.isfinite(x):
                yield _stroke(f"M{x:.1f} {self.y.start:.0f}V{self.y.end:.0f}", colour, 1.5)
            if layer["y"] is not None and np.isfinite(y):
                yield _stroke(f"M{self.x.start:.0f} {y:.1f}H{self.x.end:.0f}", colour, 1.2)
        elif kind == "names":
            for a, b, name in zip(x, y, layer["names"], strict=True):
                if np.isfinite(a + b):
                    right = a > (self.x.start + self.x.end) / 2
                    yield _text(a + (-7 if right else 7), b + 4, shortened(name, 100), "end" if right else "start")
        elif kind == "bars":
            yield from self._bars(layer, x, colour)

    def _bars(self, layer: _Data, ends: Array, colour: str) -> Iterator[str]:
        share = 0.7 / len(self.bars)
        order = next(index for index, other in enumerate(self.bars) if other is layer)
        heights = self.y.pixels(np.arange(len(ends)) - 0.35 + (order + 0.5) * share)
        thickness = round(min(18, share * abs(self.y.end - self.y.start) / (self.y.high - self.y.low)), 1)
        zero = self.x.start if self.x.log else float(self.x.pixels(np.array(0.0)))
        spans = [(np.full(len(ends), zero), ends, colour, thickness)]
        if layer["intervals"] is not None:
            low, high = self.x.pixels(_array(layer["intervals"]).T)
            spans.append((low, high, "#222222", 1.2))
        for starts, stops, ink, width in spans:
            known = zip(starts, stops, heights, strict=True)
            yield _stroke("".join(f"M{a:.1f} {at:.1f}H{b:.1f}" for a, b, at in known if np.isfinite(a + b)), ink, width)


def _legend(panels: list[_Data], width: float) -> tuple[list[str], int]:
    """The entries, and the height that they take."""
    layers = {layer["label"]: layer for panel in panels for layer in panel["layers"] if layer["label"]}
    parts, x, y = [], 40.0, 12
    for label, layer in layers.items():
        text = shortened(label, 240)
        if x + (needed := 36 + CHARACTER * len(text)) > width:
            x, y = 40.0, y + 16
        weight = {"points": 7, "band": 9, "bars": 9, "histogram": 9}.get(layer["kind"], 2)
        look = {
            "points": ' stroke-linecap="round"',
            "band": ' stroke-opacity="0.3"',
            "histogram": ' stroke-opacity="0.4"',
        }
        mark = f"M{x + 8:.0f} {y - 4}h0" if layer["kind"] == "points" else f"M{x:.0f} {y - 4}h16"
        parts += [_stroke(mark, _colour(layer), weight, look.get(layer["kind"], "")), _text(x + 21, y, text, "start")]
        x += needed
    return parts, (y + 6) * bool(layers)


def draw(figure: _Data) -> str:
    """A whole SVG document, which can also stand inside a page."""
    cells = [panel and _Axes(panel) for panel in figure["panels"]]
    columns = figure["columns"] or min(len(cells), 2 if len(cells) == 4 else 3)
    is_matrix = None in cells
    wide = any(len(cell.panel["x_labels"] or ()) > 5 for cell in cells if cell)
    width = min(_WIDTH / columns, _WIDTH if wide else 250 if is_matrix else 450 if columns > 1 else 560)
    most_bars = max((len(c.panel["y_labels"] or ()) * (10 + 8 * len(c.bars)) for c in cells if c and c.bars), default=0)
    height = max(most_bars + 70, 0 if all(c and c.bars for c in cells) else min(290, 0.6 * width + 45))
    parts, top = _legend([cell.panel for cell in cells if cell], width * columns)
    rows = -(-len(cells) // columns)
    for index, cell in enumerate(cells):
        if cell:
            row, column = divmod(index, columns)
            margin = max(other.margin for other in cells[column::columns] if other)
            named = (row == rows - 1, column == 0) if is_matrix else (True, True)
            parts += cell.draw(column * width, top + row * height, width, height, margin, named)
    size = f"{width * columns:.0f}", f"{top + rows * height:.0f}"
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{size[0]}" height="{size[1]}" viewBox="0 0 {" ".join(size)}" '
        f'role="img" font-family="Helvetica, Arial, sans-serif" font-size="11.5" fill="#30363d">'
        f'<title>{escape(figure["caption"])}</title><rect width="100%" height="100%" fill="#fff"/>'
        + "".join(part for part in parts if not part.endswith("></text>"))
        + "</svg>"
    )
