"""The text that stands for a value in a deck or a command."""

from __future__ import annotations

import re
from collections.abc import Iterator

DEFAULT_WIDTH = 20
"""CalculiX, for one, reads only this many characters of a number, and drops the rest in silence."""
_COARSEST = 5e-3
"""The largest relative error with which a number may be cut to fit: what three significant digits always keep."""
_LARGEST_FIXED_POWER = 30
"""From this power of ten on, a number is only ever written with an exponent."""
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")
"""The start of one of Python's formats, up to its width."""


class DoesNotFit(ValueError):
    """A value cannot be written as its marker asks."""


def _spellings(value: float, digits: int, columns: bool) -> Iterator[str]:
    """Ways to write the value to so many digits, the most usual first."""
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if "." in mantissa:
        mantissa = mantissa.rstrip("0")
    mantissa, power = mantissa.removesuffix("."), int(exponent)
    # In fixed columns Fortran gives a number without a point implied decimals, so one is always written.
    point = "." if columns and "." not in mantissa else ""
    if abs(power) < _LARGEST_FIXED_POWER:
        decimals = max(0, len(mantissa.lstrip("-").replace(".", "")) - 1 - power)
        fixed = f"{value:#.{decimals}f}"
        yield fixed if columns or decimals else fixed + "0"
        if columns:  # .5 for 0.5
            yield re.sub(r"^(-?)0(?=\.\d)", r"\1", fixed)
    yield f"{mantissa}{point}e{exponent}"
    yield f"{mantissa}{point}e{power}"


def fitted(value: float, width: int, columns: bool = False) -> str:
    """The shortest text that round-trips if it has at most ``width`` characters; else the most digits that do."""
    text = repr(value)
    if len(text) <= width and (not columns or "." in text):
        return text
    exact = max(1, len(text.split("e")[0].replace(".", "").strip("-0")))  # its significant digits; zero has one
    for digits in range(min(exact, width), 0, -1):
        for text in _spellings(value, digits, columns):
            if len(text) <= width and abs(float(text) - value) <= _COARSEST * abs(value):
                return text
    raise DoesNotFit(f"{value!r} does not fit in {width} characters")


def value_text(value: object, spec: str = "") -> str:
    """A value under a marker's format: none, a bare width such as ``10``, or Python's, such as ``8.3f``."""
    if isinstance(value, bool):
        value = str(value).lower()
    if isinstance(value, str) and spec in ("'", '"'):  # text between these quotes, as Fortran doubles them
        return value.replace(spec, spec * 2)
    if isinstance(value, str) and spec == "xml":
        return re.sub(r"[&<>'\"]|[^\0-~]", lambda match: f"&#{ord(match[0])};", value)
    if not spec:
        return fitted(value, DEFAULT_WIDTH) if isinstance(value, float) else str(value)
    if spec.isdigit() and isinstance(value, float):
        return fitted(value, int(spec), columns=True).rjust(int(spec))
    try:
        text = format(value, spec)
    except ValueError:
        kind = {float: "a real number", int: "a whole number"}.get(type(value), "text")
        raise DoesNotFit(f"'{spec}' is not a format for {kind}, as 8.3f, 12.5e or 5d are for numbers") from None
    width = _WIDTH.match(spec)
    if width and width[1] and len(text) > int(width[1]):
        raise DoesNotFit(f"{text} does not fit in {width[1]} characters")
    return text
