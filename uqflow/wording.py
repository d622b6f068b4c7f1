"""Numbers, counts and durations as they read in a sentence."""

from __future__ import annotations

import math

_LARGEST_WRITTEN_OUT = 1e7
"""Under this, 123456 reads better than 1.235e+05."""


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "n/a"
    if 10**digits <= abs(value) < _LARGEST_WRITTEN_OUT:
        return f"{value:.0f}"
    return f"{value:.{digits}g}"


def as_in_yaml(value: object) -> str:
    """A single value, much as a study would write it."""
    if value is None:
        return "null"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def digits_for(centre: float | None, spread: float | None) -> int:
    """Enough significant digits to see two digits of ``spread`` beside ``centre``: from 4 to a double's 15."""
    if not centre or not spread or not math.isfinite(centre / spread):
        return 4
    return min(15, max(4, math.ceil(math.log10(abs(centre / spread))) + 2))


def span(low: float | None, high: float | None, *, digits: int = 4) -> str:
    if low is not None and high is not None:
        digits = max(digits, digits_for(high, high - low))
    return f"{number(low, digits)} to {number(high, digits)}"


def bound(value: float, upward: bool, digits: int = 6) -> str:
    """A bound rounded on its safe side, so that the printed figure is still a bound."""
    from decimal import ROUND_CEILING, ROUND_FLOOR, Context

    rounded = Context(prec=digits, rounding=ROUND_CEILING if upward else ROUND_FLOOR).create_decimal(repr(float(value)))
    return f"{float(rounded):.{digits}g}"


def percent(share: float, digits: int = 10) -> str:
    rounded = float(f"{100 * share:.{digits}g}")
    return f"{rounded:.{max(digits, 6)}g}%"  # so that two digits of 100 are not 1e+02


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}" + ("" if n == 1 else "s")


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.{2 if seconds < 10 else 3}g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02d} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60:02d} min"
