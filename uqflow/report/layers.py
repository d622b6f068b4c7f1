"""Drawing each kind of layer that a ``Panel`` can hold, and its mark in a legend. Sizes are in pixels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from uqflow.numerics.arrays import Array
from uqflow.report import shapes
from uqflow.report.scales import Scale, shortened

Layer = Mapping[str, Any]
"""One of ``Panel.layers``, as JSON holds it."""

PALETTE = ("#1f6fb2", "#e08a00", "#1a9272", "#8b5bb5", "#6b4b3e", "#56b4e9")
_NAMED = {"grey": "#8d949c", "red": "#cc2f3a"}
_WHISKER_COLOUR = "#222222"
BASELINE_DROP = 4
"""A text whose baseline is this far under a point is level with it."""
LEGEND_MARK = 16
_FEW_LINES, _FEW_POINTS, _SOME_POINTS = 50, 30, 150
"""The more lines or points a layer has, the fainter and smaller they are."""
_NAME_GAP, _NAME_WIDTH = 7, 100
_BARS_SHARE = 0.7
"""Of the step between two labels, this much holds the bars of all the layers."""
_THICKEST_BAR = 18


def values_of(layer: Layer, key: str) -> Array:
    """Empty if the layer has none. A null becomes NaN."""
    values = layer.get(key)
    return np.array([] if values is None else values, dtype=float)


def _colour(layer: Layer) -> str:
    colour = layer["colour"]
    return PALETTE[colour % len(PALETTE)] if isinstance(colour, int) else _NAMED.get(colour, _NAMED["grey"])


def draw_layers(layers: Sequence[Layer], across: Scale, up: Scale) -> Iterator[str]:
    bar_layers = sum(layer["kind"] == "bars" for layer in layers)
    bars_drawn = 0
    for layer in layers:
        if layer["kind"] == "bars":
            yield from _bars(layer, across, up, bars_drawn, bar_layers)
            bars_drawn += 1
        else:
            yield from _layer(layer, across, up)


def _layer(layer: Layer, across: Scale, up: Scale) -> Iterator[str]:
    colour = _colour(layer)
    x, y = across.pixels(values_of(layer, "x")), up.pixels(values_of(layer, "y"))
    match layer["kind"]:
        case "line":
            dashes = ' stroke-dasharray="5 3"' if layer["dashed"] else ""
            yield shapes.stroke(shapes.line_path(x, y), colour, width=1.7, attributes=dashes)
        case "lines":
            opacity = 0.6 if len(y) < _FEW_LINES else 0.25
            yield f'<g fill="none" stroke="{colour}" stroke-width="0.8" stroke-opacity="{opacity}">'
            yield from (f'<path d="{shapes.line_path(x, row)}"/>' for row in y)
            yield "</g>"
        case "points":
            yield _points(x, y, colour)
        case "band":
            low, high = up.pixels(values_of(layer, "low")), up.pixels(values_of(layer, "high"))
            known = np.isfinite(x + low + high)
            outline = shapes.line_path(np.r_[x[known], x[known][::-1]], np.r_[low[known], high[known][::-1]])
            yield shapes.fill(outline, colour, opacity=0.22)
        case "histogram":
            outline = shapes.line_path(np.repeat(x, 2), np.r_[up.start, np.repeat(y, 2), up.start])
            yield shapes.fill(outline, colour, opacity=0.4)
        case "rule":
            if layer["x"] is not None and np.isfinite(x):
                yield shapes.stroke(f"M{x:.1f} {up.start:.0f}V{up.end:.0f}", colour, width=1.5)
            if layer["y"] is not None and np.isfinite(y):
                yield shapes.stroke(f"M{across.start:.0f} {y:.1f}H{across.end:.0f}", colour, width=1.2)
        case "names":
            yield from _names(x, y, layer["names"], middle=(across.start + across.end) / 2)


def _points(x: Array, y: Array, colour: str) -> str:
    width: float
    if x.size <= _FEW_POINTS:
        width, opacity = 7, 0.9
    elif x.size <= _SOME_POINTS:
        width, opacity = 4.5, 0.7
    else:
        width, opacity = 3.2, 0.6
    return shapes.stroke(shapes.dots_path(x, y), colour, width, f' stroke-linecap="round" stroke-opacity="{opacity}"')


def _names(xs: Array, ys: Array, names: Sequence[str], middle: float) -> Iterator[str]:
    """Each beside its point, towards the middle of the panel."""
    for x, y, name in zip(xs, ys, names, strict=True):
        if not np.isfinite(x + y):
            continue
        if x > middle:
            yield shapes.text(x - _NAME_GAP, y + BASELINE_DROP, shortened(name, _NAME_WIDTH), "end")
        else:
            yield shapes.text(x + _NAME_GAP, y + BASELINE_DROP, shortened(name, _NAME_WIDTH), "start")


def _bars(layer: Layer, across: Scale, up: Scale, place: int, places: int) -> Iterator[str]:
    """At each label, the bars of several layers stand side by side: this one at ``place`` of ``places``."""
    ends = across.pixels(values_of(layer, "x"))
    share = _BARS_SHARE / places
    heights = up.pixels(np.arange(len(ends)) - _BARS_SHARE / 2 + (place + 0.5) * share)
    thickness = round(min(_THICKEST_BAR, share * abs(up.end - up.start) / (up.high - up.low)), 1)
    zero = across.start if across.log else across.pixel(0.0)
    yield shapes.stroke(shapes.spans_path(np.full(len(ends), zero), ends, heights), _colour(layer), thickness)
    if layer["intervals"] is not None:
        low, high = across.pixels(values_of(layer, "intervals").T)
        yield shapes.stroke(shapes.spans_path(low, high, heights), _WHISKER_COLOUR, width=1.2)


def legend_mark(layer: Layer, x: float, y: float) -> str:
    """A sample of the layer, ``LEGEND_MARK`` wide, from x."""
    colour = _colour(layer)
    dash = f"M{x:.0f} {y}h{LEGEND_MARK}"
    match layer["kind"]:
        case "points":
            dot = f"M{x + LEGEND_MARK / 2:.0f} {y}h0"
            return shapes.stroke(dot, colour, width=7, attributes=' stroke-linecap="round"')
        case "band":
            return shapes.stroke(dash, colour, width=9, attributes=' stroke-opacity="0.3"')
        case "histogram":
            return shapes.stroke(dash, colour, width=9, attributes=' stroke-opacity="0.4"')
        case "bars":
            return shapes.stroke(dash, colour, width=9)
        case _:
            return shapes.stroke(dash, colour, width=2)
