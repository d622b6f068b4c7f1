"""An axis: its range, its ticks, and the way from values to pixels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uqflow.numerics.arrays import Array

CHARACTER = 6.3
"""The mean width of a character, in pixels."""
MARGIN = 0.04
"""The room left at each end of an axis, as a share of the range of its values."""
_FEWEST_CHARACTERS = 3
_FEW_LABELS = 4
_WIDE_PAD, _NARROW_PAD = 0.5, 0.3
"""The room beyond the first and last label, in steps between labels: wide for bars, and for few labels."""
_CONSTANT = 1e-12
"""Values whose range is a smaller share of their size differ only by rounding."""
_AROUND_CONSTANT, _AROUND_ZERO = 0.05, 0.5
"""The axis of a constant reaches this share of it to each side; that of zero, this far."""
_ROUND_STEPS = (1, 2, 2.5, 5, 10)
_PLAIN_FROM, _PLAIN_UNTIL, _PLAIN_DIGITS = 1e-3, 1e6, 6
"""Numbers of these sizes are written without an exponent, which takes so many digits."""
_MOST_DIGITS = 16


class Tick(NamedTuple):
    value: float
    text: str


def shortened(text: str, pixels: float) -> str:
    """The text, cut short with an ellipsis if it would be wider than this."""
    room = max(_FEWEST_CHARACTERS, int(pixels / CHARACTER))
    return text if len(text) <= room else text[: room - 1] + "\u2026"


class Scale:
    """``low`` and ``high`` are the axis's ends, as logarithms if it is ``log``; ``start`` and ``end`` their pixels.

    With ``labels``, the positions 0, 1, 2... show those in place of numbers.
    """

    def __init__(self, values: Array, log: bool, labels: Sequence[str] | None, margin: float = MARGIN) -> None:
        self.log = log
        self.labels = labels
        self.start, self.end = 0.0, 1.0
        known = self._transformed(values)
        known = known[np.isfinite(known)]
        low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
        if labels:
            pad = _WIDE_PAD if len(labels) < _FEW_LABELS or margin == 0 else _NARROW_PAD
            self.low = min(low, 0) - pad
            self.high = max(high, len(labels) - 1) + pad
        else:
            pad = _pad(low, high, margin)
            starts_at_zero = low == 0 and high > 0 and not log
            self.low = low if starts_at_zero else low - pad
            self.high = high + pad

    def _transformed(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log10(values) if self.log else np.asarray(values, dtype=float)

    def pixels(self, values: Array) -> Array:
        return self.start + (self._transformed(values) - self.low) / (self.high - self.low) * (self.end - self.start)

    def pixel(self, value: float) -> float:
        return float(self.pixels(np.array(value)))

    def ticks(self, most: int) -> list[Tick]:
        if self.labels:
            step = math.ceil(len(self.labels) / max(most, 1))
            return [Tick(float(place), self.labels[place]) for place in range(0, len(self.labels), step)]
        if not self.log:
            return _round_ticks(self.low, self.high, most)
        first, last = math.ceil(self.low), math.floor(self.high)
        if last > first:
            step = math.ceil((last - first + 1) / most)
            return [Tick(10.0**k, _short(10.0**k, 1)) for k in range(first, last + 1, step)]
        return [tick for tick in _round_ticks(10**self.low, 10**self.high, most) if tick.value > 0]


def _pad(low: float, high: float, margin: float) -> float:
    if high - low > _CONSTANT * abs(high):
        return margin * (high - low)
    pad = abs(high) * _AROUND_CONSTANT
    return pad if pad > 0 else _AROUND_ZERO


def _short(value: float, digits: int) -> str:
    """A number with no padding: 2.5e7, not 2.50e+07."""
    if value == 0 or _PLAIN_FROM <= abs(value) < _PLAIN_UNTIL:
        return f"{value:.{max(digits, _PLAIN_DIGITS)}g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if "." in mantissa:
        mantissa = mantissa.rstrip("0").removesuffix(".")
    return f"{mantissa}e{int(exponent)}"


def _round_ticks(low: float, high: float, most: int) -> list[Tick]:
    """The multiples of the finest round step that gives at most so many."""
    decade = 10.0 ** math.floor(math.log10((high - low) / most))
    for factor in _ROUND_STEPS:
        step = factor * decade
        multiples = range(math.ceil(low / step), math.floor(high / step) + 1)
        if len(multiples) <= most:
            break
    digits = math.ceil(math.log10(max(abs(low), abs(high)) / step)) + 2  # down to the step's own two, as in 2.5
    digits = min(_MOST_DIGITS, max(1, digits))
    return [Tick(k * step, _short(k * step, digits)) for k in multiples]
