"""Reading one number from text: rightly, or not at all."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

# Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
_MANTISSA = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_NUMBER = re.compile(rf"({_MANTISSA})(?:[eEdDqQ]([+-]?[0-9]+)|([+-][0-9]{{3}})(?![0-9.]))?")
_ORDINARY = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]*)?(?:[eE][+-]?[0-9]{1,2})?")
"""The usual case, which ``float`` reads rightly and which is too short to overflow."""
NOT_FINITE = re.compile(r"[+-]?(?:nan[qs]?|inf(?:inity)?)\b(?:\(\w*\))?|[+-]?1\.#[a-z]+\d*|\*{3,}", re.IGNORECASE)
# What cannot follow a number without changing it: more of a number, or a SPICE scale suffix.
_RUNS_ON = re.compile(
    r"[.,:/'_][0-9]|#|[xX][0-9a-fA-F]|[eEdD][+-]?(?!\w)|(?:[mM]eg|MEG|[fpnuµmkgt])\b|"
    r"[+-][0-9]{1,2}(?![0-9.])| [eEdD][+-][0-9]|\s?[x*\xd7]\s?10\^"
)
_TOUCHING = re.compile(r"(?<=[0-9.])(?=[+-][0-9]*\.)|(?<=[0-9.])(?=\*{3})|(?<=\*{3})(?=[^*])")
"""Where two Fortran fields meet with no space: before a sign, or at either end of an overflowed field."""
_DECIMAL_COMMA = re.compile(r"(?<=[0-9]),(?=[0-9])")
URANIE_FAILURE = "1.234567890"
"""What Uranie's launcher writes for each output of a failed run."""
_MOST_QUOTED = 40
"""Characters of a refused text that its message shows."""


class NotANumber(ValueError):
    """The text does not hold one finite number beyond doubt."""


def _value(match: re.Match[str]) -> float:
    mantissa, exponent, bare_exponent = match.groups()
    if bare_exponent and "." not in mantissa:  # 12-100 is more likely a name or a range
        raise NotANumber(f"'{match[0]}' is not a number")
    value = float(f"{mantissa}e{exponent or bare_exponent or 0}")
    if not math.isfinite(value):
        raise NotANumber(f"'{match[0]}' is not finite")
    return value


def _refusal(text: str) -> NotANumber:
    if not text:
        return NotANumber("the value is empty")
    if text.startswith("***"):
        return NotANumber("the field overflowed (*****)")
    if match := NOT_FINITE.match(text):
        return NotANumber(f"'{match[0]}' is not finite")
    hint = "; if the comma is decimal, add decimal: ','" if _DECIMAL_COMMA.search(text) else ""
    return NotANumber(f"'{text[:_MOST_QUOTED]}' is not a number{hint}")


def _plain(text: str, decimal: str) -> str:
    text = text.strip().replace("\u2212", "-")
    return _DECIMAL_COMMA.sub(".", text, count=1) if decimal == "," else text


def to_number(text: str, decimal: str = ".") -> float:
    """The number that is the whole of ``text``."""
    if _ORDINARY.fullmatch(text):
        return float(text)
    text = _plain(text, decimal)
    if match := _NUMBER.fullmatch(text):
        return _value(match)
    raise _refusal(text)


def runs_on(number: str, rest: str) -> bool:
    """Whether the text after a number would change its value."""
    next_in_list = rest.startswith(",") and not number.strip().lstrip("+-").isdigit()
    return bool(_RUNS_ON.match(rest)) and not next_in_list


def leading_number(text: str, decimal: str = ".") -> float:
    """The number that ``text`` starts with; a unit, a comment or a touching field may follow."""
    if _ORDINARY.fullmatch(text):
        return float(text)
    text = _plain(text, decimal)
    match = _NUMBER.match(text)
    if not match or NOT_FINITE.match(text):
        raise _refusal(text)
    if runs_on(match[0], text[match.end() :]):
        raise _refusal(text.split()[0])
    return _value(match)


def starts_like_number(text: str) -> bool:
    """Whether a value stands at the start of ``text``, be it NaN or an overflowed field."""
    text = text.replace("\u2212", "-")
    return bool(_NUMBER.match(text) or NOT_FINITE.match(text))


def looks_like_number(cell: str) -> bool:
    """Whether a cell is meant as a number, be it NaN, an overflowed field or one with a decimal comma."""
    cell = _plain(cell, ",")
    return bool(_NUMBER.fullmatch(cell) or NOT_FINITE.fullmatch(cell))


def is_uranie_failure(cell: str) -> bool:
    return cell.startswith("1.23456789") and looks_like_number(cell) and to_number(cell) == float(URANIE_FAILURE)


def is_half_numbers(cells: Sequence[str]) -> bool:
    """Whether at least half the cells are meant as numbers, as in a row of data."""
    return 2 * sum(map(looks_like_number, cells)) >= len(cells)


def split_fields(line: str) -> list[str]:
    """Split on white space, and between Fortran fields that touch, as in ``1.0E+00-2.0E+00``."""
    fields: list[str] = []
    for word in line.split():
        parts = _TOUCHING.split(word)
        if len(parts) > 1 and all(map(looks_like_number, parts)):
            fields += parts
        else:
            fields.append(word)
    return fields
