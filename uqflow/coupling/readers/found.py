"""What readers share: files read in bounded memory, and the records of what is found in them."""

from __future__ import annotations

import codecs
import os
from collections.abc import Callable, Iterator, Mapping, Sized
from functools import partial
from typing import Any, NamedTuple

from uqflow.files import wide_encoding
from uqflow.tables.numbers import to_number

CHUNK = 1 << 22
"""The bytes that are read at a time."""
_SMALL = 1 << 16
"""The first two reads are only this large, since most files are small and a large buffer takes time to get."""
_CARRIED_OVER = 1000
"""Where a piece has no line end, this many characters are left for the next, so that the last word is whole there."""
_LATIN_1 = {0xDC00 + byte: byte for byte in range(0x80, 0x100)}
"""From the surrogates that stand for bytes outside UTF-8, to the Latin-1 characters of those bytes."""
MAX_SERIES = 5_000_000
MAX_DOCUMENT = 256 << 20


class ReadError(ValueError):
    """A file does not hold what the study says it does."""


class Found(NamedTuple):
    """A place that should hold a value. Only the places that are picked need to."""

    value: Callable[[], float]
    line: int = 0
    time: Callable[[], float] | None = None


class ReadWarning(NamedTuple):
    """Something that could make the value wrong, such as a line that may be data and was not read."""

    text: str
    """The cause and the cure."""
    line: int = 0
    """Where a value could have stood; 0 if the warning bears on every value."""

    @classmethod
    def about(cls, line: int, content: str, what: str) -> ReadWarning:
        """A warning that quotes the start of its line."""
        shown = "".join(c if c.isprintable() else "?" for c in " ".join(content.split())[:50])
        return cls(f"line {line} ('{shown}') {what}", line)


Findings = Iterator[Found | ReadWarning]


def chunks(path: str) -> Iterator[str]:
    """A file's text in pieces that end at a line end, where there is one. Bytes outside UTF-8 are Latin-1."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        rest = ""
        data = os.read(descriptor, _SMALL)
        following = os.read(descriptor, _SMALL)
        if not following and data.isascii() and b"\0" not in data and b"\r" not in data:  # the usual case
            yield data.decode()
            return
        wide = wide_encoding(data)
        decoder = codecs.getincrementaldecoder(wide or "utf-8")("replace" if wide else "surrogateescape")
        data = data.removeprefix("\ufeff".encode(wide or "utf-8"))
        while data:
            text = rest + decoder.decode(data, not following)
            if not text.isascii() and _has_stray_bytes(text):
                text = text.translate(_LATIN_1)
            cut = _end_of_piece(text) if following else len(text)
            text, rest = text[:cut], text[cut:]
            yield text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
            data, following = following, os.read(descriptor, CHUNK)
    finally:
        os.close(descriptor)


def _end_of_piece(text: str) -> int:
    line_end = text.rfind("\n")
    return line_end + 1 if line_end >= 0 else max(0, len(text) - _CARRIED_OVER)


def _has_stray_bytes(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return True
    return False


def lines(path: str) -> Iterator[str]:
    for text in chunks(path):
        if text:
            yield from text.removesuffix("\n").split("\n")


def document(path: str) -> bytes:
    """A file that has to be parsed whole."""
    with open(path, "rb") as file:
        if file.seek(0, os.SEEK_END) > MAX_DOCUMENT:
            raise ReadError(f"the file is over the limit of {MAX_DOCUMENT >> 20} MB for JSON and XML")
        file.seek(0)
        return file.read()


def check_times(times: Sized | None, values: Sized) -> None:
    if times is not None and len(times) != len(values):
        raise ReadError(f"there are {len(times)} times for {len(values)} values")


def paired(values: list[tuple[str, int]], times: list[str] | None, spec: Mapping[str, Any]) -> Iterator[Found]:
    """The places of values, each given as its text and its line, with their times if there are any."""
    check_times(times, values)
    number = partial(to_number, decimal=spec.get("decimal", "."))
    for index, (text, line) in enumerate(values):
        yield Found(partial(number, text), line, partial(number, times[index]) if times else None)
