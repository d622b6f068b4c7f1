"""An axis: its range, its ticks, and the way from values to pixels."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from uqflow.numerics.arrays import Array

CHARACTER = 6.3
"""The mean width of a character, in pixels."""


def shortened(text: str, pixels: float) -> str:
    room = max(3, int(pixels / CHARACTER))
    return text if len(text) <= room else text[: room - 1] + "\u2026"


class Scale:
    def __init__(self, values: Array, log: bool, words: Sequence[str] | None, margin: float = 0.04) -> None:
        self.log, self.words = log, words
        self.start, self.end = 0.0, 1.0
        known = self._transformed(values)
        known = known[np.isfinite(known)]
        low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
        if words:
            pad = 0.5 if len(words) < 4 or not margin else 0.3
            self.low, self.high = min(low, 0) - pad, max(high, len(words) - 1) + pad
        else:
            pad = margin * (high - low) if high - low > 1e-12 * abs(high) else abs(high) * 0.05 or 0.5
            self.low, self.high = low - pad * bool(low or log or high == low), high + pad

    def _transformed(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log10(values) if self.log else np.asarray(values, dtype=float)

    def pixels(self, values: Array) -> Array:
        return self.start + (self._transformed(values) - self.low) / (self.high - self.low) * (self.end - self.start)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        if self.words:
            step = math.ceil(len(self.words) / max(most, 1))
            return [(float(place), self.words[place]) for place in range(0, len(self.words), step)]
        if not self.log:
            return _round_ticks(self.low, self.high, most)
        first, last = math.ceil(self.low), math.floor(self.high)
        if last > first:
            return [(10.0**k, _short(10.0**k, 1)) for k in range(first, last + 1, math.ceil((last - first + 1) / most))]
        return [tick for tick in _round_ticks(10**self.low, 10**self.high, most) if tick[0] > 0]


def _short(value: float, digits: int) -> str:
    if not value or 1e-3 <= abs(value) < 1e6:
        return f"{value:.{max(digits, 6)}g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa.rstrip('0').removesuffix('.') if '.' in mantissa else mantissa}e{int(exponent)}"


def _round_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    decade = 10.0 ** math.floor(math.log10((high - low) / most))
    steps = [factor * decade for factor in (1, 2, 2.5, 5, 10)]
    step = next((s for s in steps if math.floor(high / s) - math.ceil(low / s) < most), steps[-1])
    digits = min(16, max(1, math.ceil(math.log10(max(abs(low), abs(high)) / step)) + 2))
    return [(k * step, _short(k * step, digits)) for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
