"""Values found in free text, by a key or a regular expression."""

from __future__ import annotations

import heapq
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, partial
from operator import attrgetter
from typing import Any, NamedTuple

from uqflow.coupling.readers.found import Findings, Found, ReadError, ReadWarning, chunks
from uqflow.coupling.readers.widening import widened
from uqflow.tables.labels import NO_VALUE
from uqflow.tables.numbers import NOT_FINITE, leading_number, runs_on, starts_like_number, to_number

_OVERLAP = 1 << 15
"""The longest match that is sure to be found in a file too large to search at once."""
_LOOK_BEHIND = 200
"""The characters that are kept before the place where a search goes on, for ^ and look-behinds."""
_CUT_AFTER = re.compile(r"\d|[eEdD][+-]?\d|[+-]\d{3}(?![\d.])")
_CUT_BEFORE = re.compile(r"(?:\d|\d\.|(?<![^\W\d_eEdD])-|(?<![\w.])\.)$")
"""After or before the text that a regex has captured, these show that it is only a part of the number."""
_DAMAGED_VALUE = re.compile(rf"""(?i:{NO_VALUE.pattern})\s*$|(?:["']|[<>~]=?\s*)[+-]?\.?\d""")
"""After a key and spaces, these are no prose: a mark of a missing value, a quoted number, or a bound."""


def matches(path: str, pattern: re.Pattern[str], needle: str = "") -> Iterator[tuple[re.Match[str], int]]:
    """Every match with the number of the line on which its first group starts.

    The file is searched through a sliding window, ``text``. A match that starts in its last ``_OVERLAP`` characters may
    be cut short, and is left for the next window. A window without ``needle`` is passed over quickly.
    """
    pieces = chunks(path)
    text = next(pieces, "")
    start = 0  # where in the window the search goes on
    line = 1  # the line of text[counted]
    while True:
        following = next(pieces, None)
        limit = len(text) + 1 if following is None else max(start, len(text) - _OVERLAP)
        counted = 0
        if needle in text:
            for match in pattern.finditer(text, start):
                if match.start() >= limit:
                    break
                position = max(match.start(), match.start(1) if pattern.groups else 0)
                line += text.count("\n", counted, position)
                counted = position
                start = match.end()
                yield match, line
        if following is None:
            return
        start = max(start, limit)
        kept = max(0, start - _LOOK_BEHIND)
        line += text.count("\n", counted, kept) - text.count("\n", kept, counted)  # one of the two spans is empty
        text = text[kept:] + following
        start -= kept


@cache
def _key_pattern(key: str) -> tuple[re.Pattern[str], str]:
    """A regex for the whole key, whose groups are the separator and the text after it; and the key's first word."""
    key = key.strip()
    words = r"[ \t]+".join(map(re.escape, key.split()))
    before = r"(?<!\w)(?<!\w[./-])" if re.match(r"\w", key) else ""
    separator = r"[ \t=:]+" if re.search(r"\w$", key) else r"[ \t=:]*"
    return re.compile(rf"{before}{words}({separator})(?=(.{{0,80}}))"), key.split()[0]


def by_key(path: str, spec: Mapping[str, Any]) -> Findings:
    """After ``=`` or ``:`` a value is due, and anything else there is an error; after spaces it may be prose."""
    for match, line in matches(path, *_key_pattern(spec["key"])):
        sign, after = match[1].strip(), match[2]
        numbered = not sign and re.match(r"\d+\s*=", after)  # "stress 2 = 9" is another key
        if sign or (starts_like_number(after) and not numbered):
            yield Found(partial(leading_number, after.lstrip("\"'"), spec.get("decimal", ".")), line)
        elif _DAMAGED_VALUE.match(after):
            yield ReadWarning.about(
                line,
                match[0] + after,
                "has the key but no plain number, and was left out; if the "
                "run has failed, say so with fail_if, or else use a regex",
            )


def by_regex(path: str, spec: Mapping[str, Any]) -> Findings:
    """A line that the regex misses only for the form of its value, such as a minus sign, brings a warning."""
    found = _regex_values(path, spec)
    if (wider := widened(spec["regex"])) is None:
        yield from found
        return
    near = (_NearMatch(line, match) for match, line in matches(path, wider) if match[1] is not None)
    read_line = 0
    merged: Iterable[Found | _NearMatch] = heapq.merge(found, near, key=attrgetter("line"))
    for item in merged:
        if isinstance(item, Found):
            read_line = item.line
            yield item
        elif item.line != read_line:
            text = item.match[0].strip().rpartition("\n")[2][-50:]
            yield ReadWarning.about(
                item.line,
                text,
                "fits the regex but for the form of its value, and was left out; if it "
                "is data, take it with \\s*(\\S+)",
            )


class _NearMatch(NamedTuple):
    line: int
    match: re.Match[str]


def _regex_values(path: str, spec: Mapping[str, Any]) -> Iterator[Found]:
    def value(text: str, before: str, after: str) -> float:
        number = to_number(text, spec.get("decimal", "."))
        cut_after = text[-1] != " " and (_CUT_AFTER.match(after) or runs_on(text, after))
        if cut_after or (text[0] not in " +-" and _CUT_BEFORE.search(before)):
            raise ReadError("the regex takes only part of a number; capture its sign and exponent too, as (\\S+) does")
        return number

    lead = ""  # what the last match holds before its value
    last = 0  # and its line
    for match, line in matches(path, re.compile(spec["regex"], re.MULTILINE)):
        if match[1] is not None:
            text = match.string
            start, end = match.span(1)
            lead = text[match.start() : start][-80:]
            last = line
            yield Found(partial(value, match[1], text[max(0, start - 2) : start], text[end : end + 8]), line)
    # A pattern for numbers passes over `y = NaN`, and the last sound iterate would stand for the result.
    if any(map(str.isalpha, lead)):
        words = r"\s*".join(re.sub(r"\d+", r"\\d+", re.escape(word)) for word in lead.split())
        for match, line in matches(path, re.compile(rf"(?<!\w){words}[ \t]*((?i:{NOT_FINITE.pattern}))")):
            if line > last or spec["pick"] != "last":
                yield Found(partial(to_number, match[1]), line)


def forbidden(path: str, spec: Mapping[str, Any]) -> tuple[str, int] | None:
    """The first line that matches a ``fail_if`` pattern, with its number."""
    for match, line in matches(path, re.compile(spec["fail_if"], re.MULTILINE)):
        start = max(match.string.rfind("\n", 0, match.start()) + 1, match.start() - 60)
        return match.string[start : start + 160].split("\n")[0].strip(), line
    return None
