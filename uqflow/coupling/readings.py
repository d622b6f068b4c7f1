"""A run's readings as the ledger stores them, and what becomes of them when uqflow's own readers are corrected."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

from uqflow.coupling.readers.reading import read
from uqflow.coupling.readers.widening import takes_any_word
from uqflow.coupling.run_config import Reader
from uqflow.ledger.fingerprint import digest

REVISION = 2
"""Raise this when a reader may give another value for the same file, so that kept runs are read again. Say in
``_earlier_fault`` which of the earlier readings cannot be trusted."""


def reading_key(spec: Mapping[str, Any], revision: int = REVISION) -> str:
    return digest(spec if revision == 1 else [spec, revision])[:12]


def read_all(directory: str, readers: Iterable[Reader]) -> dict[str, Any]:
    """Each reader's value under its key, and any warning about it under its note's key."""
    readings = {}
    for reader in readers:
        notes: list[str] = []
        readings[reader.key] = read(directory, reader.spec, notes).value
        if notes:
            readings[reader.note_key] = notes[0]
    return readings


def read_missing(directory: str, readers: Iterable[Reader], stored: Mapping[str, Any]) -> dict[str, Any] | None:
    """The readings that a finished run lacks; None if only running it again can give them.

    Where its file is gone, what an earlier revision read stands, with a note if it is suspect.
    """
    readings: dict[str, Any] = {}
    for reader in readers:
        if reader.key in stored:
            continue
        earlier_keys = (reading_key(reader.spec, revision) for revision in range(REVISION - 1, 0, -1))
        earlier = next((key for key in earlier_keys if key in stored), None)
        if earlier and not os.path.exists(os.path.join(directory, reader.spec["file"])):
            readings[reader.key] = stored[earlier]
            if fault := _earlier_fault(reader.spec):
                readings[reader.note_key] = (
                    f"an earlier uqflow read it, which {fault}, and {reader.spec['file']} was not kept to be read "
                    "again. To replace these runs, use `uqflow forget --all`"
                )
        elif os.path.isdir(directory):
            readings |= read_all(directory, [reader])
        else:
            return None
    return readings


def _earlier_fault(spec: Mapping[str, Any]) -> str | None:
    if spec.get("pick") == "mean" and ("time" in spec or "reader" in spec):
        return "took the plain mean of the values and not their average over time"
    if "column" in spec or "row" in spec:
        return "could leave out a row that has a word among its numbers"
    if "regex" in spec and not takes_any_word(spec["regex"]):
        return "did not report the lines whose value the regex misses"
    return None
