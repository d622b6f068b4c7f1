"""Applying one reader to a run's directory."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

from uqflow.coupling.readers.choice import Choice
from uqflow.coupling.readers.found import Findings, ReadError
from uqflow.coupling.readers.plugged import by_plugin
from uqflow.coupling.readers.rows import by_response, by_row
from uqflow.coupling.readers.structured import by_json, by_xpath
from uqflow.coupling.readers.tables import by_table
from uqflow.coupling.readers.text import by_key, by_regex, forbidden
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


def read(directory: str, spec: Mapping[str, Any], notes: list[str] | None = None) -> tuple[Any, list[int]]:
    """A number, [times, values] or the text of an error; and the lines that it came from.

    A ``fail_if`` check that passes gives 0, or None if its file is not there. Any doubt about the value is added to
    ``notes``.
    """
    name = spec["file"]
    path = f"{directory}/{name}"
    try:
        if "fail_if" in spec:
            if not os.path.exists(path):
                return None, []
            hit = forbidden(path, spec)
            return (f"fail_if: {name} says: {hit[0]}", [hit[1]]) if hit else (0, [])
        (kind,) = KINDS.keys() & spec.keys()
        choice = Choice(spec["pick"])
        chosen = choice.among(KINDS[kind](path, spec))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return f"the run has no file {name}", []
    except (ReadError, NotANumber, PermissionError) as error:
        return f"in {name}, {error}", []
    if chosen is None:
        return f"{name} has no value for {kind} '{spec[kind]}'" + (f": {choice.note}" if choice.note else ""), []
    if choice.note and notes is not None:
        notes.append(f"in {name}, {choice.note}")
    return chosen


def log_tail(directory: str) -> str:
    """The last lines that a run printed."""
    tails = []
    for name in ("stdout", "stderr"):
        try:
            with open(os.path.join(directory, name), "rb") as file:
                file.seek(max(0, file.seek(0, 2) - 1500))
                tails += file.read().decode(errors="replace").strip().splitlines()[-10:]
        except OSError:
            continue
    return "\n".join("".join(c if c.isprintable() or c == "\t" else "?" for c in line) for line in tails)
