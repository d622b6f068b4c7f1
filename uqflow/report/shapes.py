"""The few SVG elements that figures are made of. Coordinates are pixels, from the top left."""

from __future__ import annotations

import re
from html import escape

import numpy as np

from uqflow.numerics.arrays import Array

_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def text(x: float, y: float, content: str, anchor: str = "middle", attributes: str = "") -> str:
    """Nothing for an empty text."""
    if not content:
        return ""
    safe = escape(_NOT_IN_XML.sub(" ", content))
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{attributes}>{safe}</text>'


def line_path(x: Array, y: Array) -> str:
    """A line breaks where a value is missing."""
    pieces = []
    command = "M"
    for a, b in zip(x.tolist(), y.tolist(), strict=True):
        if np.isfinite(a + b):
            pieces.append(f"{command}{a:.1f} {b:.1f}")
            command = "L"
        else:
            command = "M"
    return "".join(pieces)


def dots_path(x: Array, y: Array) -> str:
    """Lines of no length, which round caps turn into dots: far shorter than a circle for each."""
    return "".join(f"M{a:.1f} {b:.1f}h0" for a, b in zip(x.tolist(), y.tolist(), strict=True) if np.isfinite(a + b))


def spans_path(starts: Array, stops: Array, heights: Array) -> str:
    """Horizontal lines."""
    spans = zip(starts, stops, heights, strict=True)
    return "".join(f"M{start:.1f} {y:.1f}H{stop:.1f}" for start, stop, y in spans if np.isfinite(start + stop))


def stroke(path: str, colour: str, width: float, attributes: str = "") -> str:
    return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"{attributes}/>'


def fill(path: str, colour: str, opacity: float) -> str:
    return f'<path d="{path}z" fill="{colour}" fill-opacity="{opacity}"/>' if path else ""
