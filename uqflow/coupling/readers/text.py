"""Values found in free text, by a key or a regular expression."""

from __future__ import annotations

import heapq
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, partial
from operator import attrgetter
from typing import Any, NamedTuple

from uqflow.coupling.readers.found import Doubt, Findings, Found, ReadError, chunks
from uqflow.coupling.readers.widening import widened
from uqflow.tables.labels import NO_VALUE
from uqflow.tables.numbers import NOT_FINITE, leading_number, runs_on, starts_like_number, to_number

_OVERLAP = 1 << 15
"""The longest match that is sure to be found in a file too large to search at once."""
_CUT_AFTER = re.compile(r"\d|[eEdD][+-]?\d|[+-]\d{3}(?![\d.])")
_CUT_BEFORE = re.compile(r"(?:\d|\d\.|(?<![^\W\d_eEdD])-|(?<![\w.])\.)$")
_DAMAGED_VALUE = re.compile(rf"""(?i:{NO_VALUE.pattern})\s*$|(?:["']|[<>~]=?\s*)[+-]?\.?\d""")
"""After a key and spaces, these are no prose: a mark of a missing value, a quoted number, or a bound."""


def matches(path: str, pattern: re.Pattern[str], needle: str = "") -> Iterator[tuple[re.Match[str], int]]:
    """Every match with its line number. Text without ``needle`` is passed over quickly."""
    pieces = chunks(path)
    text, start, line = next(pieces, ""), 0, 1
    while True:
        following = next(pieces, None)
        limit = len(text) + 1 if following is None else max(start, len(text) - _OVERLAP)
        counted = 0
        for match in pattern.finditer(text, start) if needle in text else ():
            if match.start() >= limit:
                break
            position = max(match.start(), match.start(1) if pattern.groups else 0)
            line += text.count("\n", counted, position)
            counted, start = position, match.end()
            yield match, line
        if following is None:
            return
        start = max(start, limit)
        kept = max(0, start - 200)  # what ^ and look-behinds may need
        line += text.count("\n", counted, kept) - text.count("\n", kept, counted)
        text, start = text[kept:] + following, start - kept


@cache
def _key_pattern(key: str) -> tuple[re.Pattern[str], str]:
    key = key.strip()
    words = r"[ \t]+".join(map(re.escape, key.split()))
    before = r"(?<!\w)(?<!\w[./-])" if re.match(r"\w", key) else ""
    separator = r"[ \t=:]+" if re.search(r"\w$", key) else r"[ \t=:]*"
    return re.compile(rf"{before}{words}({separator})(?=(.{{0,80}}))"), key.split()[0]


def by_key(path: str, spec: Mapping[str, Any]) -> Findings:
    """After ``=`` or ``:`` a value is due, and anything else there is an error; after spaces it may be prose."""
    for match, line in matches(path, *_key_pattern(spec["key"])):
        numbered = not match[1].strip() and re.match(r"\d+\s*=", match[2])  # "stress 2 = 9" is another key
        if match[1].strip() or (starts_like_number(match[2]) and not numbered):
            yield Found(partial(leading_number, match[2].lstrip("\"'"), spec.get("decimal", ".")), line)
        elif _DAMAGED_VALUE.match(match[2]):
            yield Doubt.about(
                line,
                match[0] + match[2],
                "has the key but no plain number, and was left out; if the "
                "run has failed, say so with fail_if, or else use a regex",
            )


def by_regex(path: str, spec: Mapping[str, Any]) -> Findings:
    """A line that the regex misses only for the form of its value, such as a minus sign, is a doubt."""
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
            yield Doubt.about(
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

    lead, last = "", 0
    for match, line in matches(path, re.compile(spec["regex"], re.MULTILINE)):
        if match[1] is not None:
            text, (start, end) = match.string, match.span(1)
            lead, last = text[match.start() : start][-80:], line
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
