"""Applying one reader to a run's directory."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from uqflow.coupling.readers.choice import Choice
from uqflow.coupling.readers.found import Findings, ReadError
from uqflow.coupling.readers.plugged import by_plugin
from uqflow.coupling.readers.rows import by_response, by_row
from uqflow.coupling.readers.structured import by_json, by_xpath
from uqflow.coupling.readers.tables import by_table
from uqflow.coupling.readers.text import by_key, by_regex, forbidden
from uqflow.disks import exists
from uqflow.tables.numbers import NotANumber

KINDS: dict[str, Callable[[str, Mapping[str, Any]], Findings]] = {
    "key": by_key,
    "regex": by_regex,
    "column": by_table,
    "row": by_row,
    "json": by_json,
    "xpath": by_xpath,
    "reader": by_plugin,
    "response": by_response,
}
_TAIL_BYTES = 1500
_TAIL_LINES = 10
"""Of each of a failed run's two logs, this much is stored in the ledger."""


class Reading(NamedTuple):
    value: Any
    """A number, [times, values], or the text of an error."""
    lines: list[int]
    """The line that it came from, or the first and the last; 0 where the file has no lines to speak of."""


def read(directory: str, spec: Mapping[str, Any], notes: list[str] | None = None) -> Reading:
    """Read one output, and add any warning about its value to ``notes``.

    A ``fail_if`` check that passes gives 0, or None if its file is not there.
    """
    name = spec["file"]
    path = f"{directory}/{name}"
    try:
        if "fail_if" in spec:
            return _check(path, spec)
        (kind,) = KINDS.keys() & spec.keys()
        choice = Choice(spec["pick"])
        chosen = choice.among(KINDS[kind](path, spec))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return Reading(f"the run has no file {name}", [])
    except (ReadError, NotANumber, PermissionError) as error:
        return Reading(f"in {name}, {error}", [])
    if chosen is None:
        why = f": {choice.note}" if choice.note else ""
        return Reading(f"{name} has no value for {kind} '{spec[kind]}'{why}", [])
    if choice.note and notes is not None:
        notes.append(f"in {name}, {choice.note}")
    return Reading(*chosen)


def _check(path: str, spec: Mapping[str, Any]) -> Reading:
    if not exists(path):
        return Reading(None, [])
    if (hit := forbidden(path, spec)) is None:
        return Reading(0, [])
    text, line = hit
    return Reading(f"fail_if: {spec['file']} says: {text}", [line])


def log_tail(directory: str) -> str:
    """The last lines that a run printed."""
    tails = []
    for name in ("stdout", "stderr"):
        try:
            with open(os.path.join(directory, name), "rb") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
                tails += file.read().decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]
        except OSError:
            continue
    return "\n".join("".join(c if c.isprintable() or c == "\t" else "?" for c in line) for line in tails)
