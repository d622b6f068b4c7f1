"""Reading users' text files, and writing ours so that a crash never leaves half of one."""

from __future__ import annotations

import codecs
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from uqflow.disks import retried
from uqflow.errors import StudyError, closest

_LONGEST_NAME = 60
"""With a step's name before it, this keeps a file's name under the usual limit of 255 bytes."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_HEAD_BYTES = 200
_MOSTLY = 0.8
"""Without a mark, a file is UTF-16 if every other byte of its head is zero this often, and the others never are."""
_LARGEST_STORED = 2 << 30


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file's first bytes show it by a byte-order mark or by their zeros."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:_HEAD_BYTES:2], head[1:_HEAD_BYTES:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if len(zeros) > 1 and zeros.count(0) > _MOSTLY * len(zeros) and 0 not in letters:
            return encoding
    return None


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, or else Windows-1252, with plain line ends and no byte-order mark."""
    if wide := wide_encoding(data):
        text = data.decode(wide, "replace")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def missing(path: Path) -> str:
    """The message for a file that is not there, with the neighbour that was likely meant."""
    try:
        guess = closest(path.name, os.listdir(path.parent))
    except OSError:
        guess = None
    return f"there is no file {path}" + (f"; did you mean '{guess}'?" if guess else "; check the path")


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a user's file of at most ``limit`` bytes."""
    try:
        if path.is_dir():
            raise StudyError(f"{path} is a folder; name a file")
        with path.open("rb") as file:
            large = path.stat().st_size > limit
            data = b"" if large else file.read(limit + 1)  # a pipe has no size, and may still be too long
    except FileNotFoundError:
        raise StudyError(missing(path)) from None
    except OSError as error:
        raise StudyError(f"cannot read {path}: {error.strerror}") from None
    if large or len(data) > limit:
        raise StudyError(f"{path} is over the limit of {limit >> 20:,} MB for such a file")
    return data


@contextmanager
def atomic(path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@retried
def write_text(path: Path, text: str, durable: bool = True) -> None:
    with atomic(path, durable) as file:
        file.write(text.encode(errors="replace"))


def write_json(path: Path, content: Any, indent: int | None = 1, durable: bool = True) -> None:
    write_text(path, json.dumps(content, indent=indent, allow_nan=False, ensure_ascii=False) + "\n", durable)


def file_name(text: str) -> str:
    """Text as part of a file's name: distinct texts stay distinct. A long one is cut, and ends in a digest."""
    name = "".join(c if c.isalnum() or c in "_-" else f"%{ord(c):02X}" for c in text)
    if len(name) <= _LONGEST_NAME:
        return name
    ending = "~" + hashlib.sha256(name.encode()).hexdigest()[:10]
    return name[: _LONGEST_NAME - len(ending)] + ending


def check_format(path: Path, found: object, newest: int) -> None:
    """Refuse a stored file that this release cannot read."""
    if not isinstance(found, int) or found < 1:
        raise StudyError("this is not a file that uqflow wrote: it has no format version", file=path)
    if found > newest:
        raise StudyError(f"a later uqflow wrote this (format {found}, not {newest}); upgrade uqflow", file=path)


def read_stored(path: Path, newest: int) -> dict[str, Any]:
    """One of uqflow's own JSON files, in any format version up to ``newest``."""
    try:
        content = json.loads(decode(read_bytes(path, _LARGEST_STORED)))
    except json.JSONDecodeError as error:
        raise StudyError(f"damaged JSON ({error.msg}); restore the file", file=path, line=error.lineno) from None
    check_format(path, content.get("format") if isinstance(content, dict) else None, newest)
    return content
