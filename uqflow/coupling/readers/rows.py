"""Values known by their position: on a row of numbers, or in a Dakota results file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import takewhile
from typing import Any

from uqflow.coupling.readers.found import Findings, Found, ReadError, ReadWarning, lines, paired
from uqflow.tables.labels import is_no_value
from uqflow.tables.numbers import is_uranie_failure, looks_like_number, split_fields, starts_like_number, to_number

Field = tuple[str, int]
"""The text of a value, and its line."""
_ENCLOSED = re.compile(r"""(?:[(\[][^\d)\]]*[)\]][\s=:]*|[(\["'<>~]\s*)[+-]?\.?\d""")
"""Numbers after a unit, or in brackets or quotes."""


def by_row(path: str, spec: Mapping[str, Any]) -> Findings:
    def fields(row: str | int) -> list[Field | ReadWarning]:
        decimal = spec.get("decimal", ".")
        return list(_nth_line(path, row, decimal) if isinstance(row, int) else _labelled(path, row, decimal))

    found = fields(spec["row"])
    times = (
        [field[0] for field in fields(spec["time"]) if not isinstance(field, ReadWarning)] if "time" in spec else None
    )
    places = paired([field for field in found if not isinstance(field, ReadWarning)], times, spec)
    for field in found:
        yield field if isinstance(field, ReadWarning) else next(places)


def _labelled(path: str, label: str, decimal: str) -> Iterator[Field | ReadWarning]:
    """The values on every line that starts with this label."""
    for number, line in enumerate(map(str.strip, lines(path)), 1):
        if not (start := re.match(rf"{re.escape(label)}[\s=:,;]+", line)):
            continue
        rest = line[start.end() :]
        words = _words(rest, decimal, "," in start[0][len(label) :])
        if starts_like_number(rest):
            yield from _values(words, number, line)
        elif _ENCLOSED.match(rest) or (words and is_no_value(words[0]) and not set(rest) <= set("- ")):
            yield ReadWarning.about(
                number, line, "has the label but no number next to it, and was left out; use a regex"
            )


def _nth_line(path: str, wanted: int, decimal: str) -> Iterator[Field | ReadWarning]:
    """The values on the nth line that starts with a number."""
    count = 0
    uncounted: dict[
        int, ReadWarning
    ] = {}  # by their number of words, the first lines that are numbers but for one word
    for number, line in enumerate(map(str.strip, lines(path)), 1):
        if not starts_like_number(line):
            words = _words(line, decimal)
            if len(words) > 1 and all(map(looks_like_number, words[1:])) and not re.search("[:=]", line):
                what = "starts with a word, and was not counted as a line of numbers; if it is one, use a regex"
                uncounted.setdefault(len(words), ReadWarning.about(number, line, what)._replace(line=0))
            continue
        count += 1
        if count == wanted:
            words = _words(line, decimal)
            if len(words) in uncounted:
                yield uncounted[len(words)]
            yield from _values(words, number, line)
            return


def _words(line: str, decimal: str, commas: bool = False) -> list[str]:
    """Up to a comment. Commas divide only where they cannot be decimal signs."""
    line = re.split(r"(?<!\.)#(?!N/A)|!|//", line)[0].strip()
    if decimal == "." and ("." in line or ", " in line or re.search(r",[^\s;]*,", line)):
        commas = True
    return split_fields(re.sub("[;,]" if commas else ";", " ", line))


def _values(words: list[str], number: int, line: str) -> Iterator[Field | ReadWarning]:
    """The numbers up to the first word, which may be a unit or a remark."""
    fields = list(takewhile(starts_like_number, words))
    if any(map(is_uranie_failure, fields)):
        raise ReadError("there is Uranie's mark of a failed run")
    rest = words[len(fields) :]
    if rest and (any(map(looks_like_number, rest[1:2])) or (is_no_value(rest[0]) and rest[0] != "-")):
        yield ReadWarning.about(number, line, f"was read only up to '{rest[0][:20]}'; for what follows, use a regex")
    yield from ((text, number) for text in fields)


def by_response(path: str, spec: Mapping[str, Any]) -> Iterator[Found]:
    """Dakota takes values in order and ignores their labels; labels that contradict that order are an error here."""
    names = spec["responses"]
    values: list[tuple[str, int]] = []
    for number, line in enumerate(lines(path), 1):
        before, gradient, _ = line.partition("[")
        for word in split_fields(before):
            if not values and word.lower().startswith("fail"):
                raise ReadError("the driver reports a failure")
            if looks_like_number(word):
                values.append((word, number))
            elif not values:
                raise ReadError(f"'{word[:40]}' stands where the first value is due")
            elif _names_another(word, names, len(values) - 1):
                raise ReadError(f"value {len(values)} is labelled {word}; list the outputs in the driver's order")
        if gradient:
            break
    if len(values) != len(names):
        raise ReadError(f"there are {len(values)} values for {len(names)} outputs")
    text, line_number = values[names.index(spec["response"])]
    if "," in text:
        raise ReadError(f"'{text}' has a decimal comma; have the driver write points, as with LC_ALL=C")
    yield Found(partial(to_number, text), line_number)


def _names_another(label: str, names: list[str], own: int) -> bool:
    """Whether the label of the value at index ``own`` is the name of another output."""
    if own < len(names) and label == names[own]:
        return False
    return any(name.casefold() == label.casefold() for index, name in enumerate(names) if index != own)
