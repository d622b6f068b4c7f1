"""A user's regex with its first group widened to any value, to find the lines that it only just misses."""

from __future__ import annotations

import re
from functools import cache

from uqflow.tables.labels import NO_VALUE
from uqflow.tables.numbers import NOT_FINITE

_ANY_VALUE = (
    r"(?<![\w.+-])([<>~]?[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?(?![\d.])"
    rf"|(?i:{NO_VALUE.pattern}|{NOT_FINITE.pattern})(?!\S))"
)
_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\((?:\?P<\w+>|\?)?|.", re.DOTALL)
"""An escape, a class of characters, the opening of a group, or one character."""
_PADDING = re.compile(r"(?<=[=:])(?<!\?[=:])(?:(?: |\\s)[+*]?)+$")
"""The spaces between = and a value, which vary with its sign and width."""


def first_group(regex: str) -> tuple[int, int] | None:
    """Where the first capturing group starts and ends in the text of a regex."""
    start = None
    depth = 0
    for token in _TOKEN.finditer(regex):
        if start is None and token[0].startswith("(") and token[0] != "(?":
            start = token.start()
        if start is not None and token[0].startswith("("):
            depth += 1
        elif start is not None and token[0] == ")":
            depth -= 1
            if depth == 0:
                return start, token.end()
    return None


def takes_any_word(regex: str) -> bool:
    span = first_group(regex)
    return span is not None and regex[span[0] : span[1]] in (r"(\S+)", r"(\S*)", "(.*)", "(.+)")


@cache
def widened(regex: str) -> re.Pattern[str] | None:
    """None if the regex misses nothing, or has nothing but its group to tell its lines by."""
    if (span := first_group(regex)) is None:
        return None
    before, after = regex[: span[0]], regex[span[1] :]
    padded = _PADDING.search(before)
    if takes_any_word(regex) and (not padded or padded[0].endswith("*")):
        return None
    if not (before + after).strip("^$"):
        return None
    lead = before[: padded.start()] if padded else before
    try:
        return re.compile(rf"{lead}[ \t]*{_ANY_VALUE}{after}", re.MULTILINE)
    except re.error:  # the rest refers to the group by its name
        return None
