"""A run's readings as the ledger stores them, and what becomes of them when uqflow's own readers are corrected."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

from uqflow.coupling.readers.reading import read
from uqflow.coupling.readers.widening import takes_any_word
from uqflow.coupling.run_config import Reader
from uqflow.disks import exists
from uqflow.ledger.fingerprint import digest

REVISION = 2
"""Raise this when a reader may give another value for the same file, so that kept runs are read again. Say in
``_earlier_fault`` which of the earlier readings cannot be trusted."""
FILES = "files"
"""Beside the readings of a kept run: the names in its directory when it ended. The first release stored none."""
_MOST_FILES = 100
"""More names than this would swell the ledger, and are not stored."""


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


def list_files(directory: str) -> dict[str, Any]:
    """What to store with a kept run, so that a file that is deleted later can be told from one that it never wrote."""
    try:
        names = os.listdir(directory)
    except FileNotFoundError:  # the solver has removed it
        names = []
    return {FILES: names if len(names) <= _MOST_FILES else None}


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
        is_there = exists(os.path.join(directory, reader.spec["file"]))
        if earlier and not is_there:
            readings[reader.key] = stored[earlier]
            if fault := _earlier_fault(reader.spec):
                readings[reader.note_key] = (
                    f"an earlier uqflow read it, which {fault}, and {reader.spec['file']} was not kept to be read "
                    "again. To replace these runs, use `uqflow forget --all`"
                )
        elif is_there or _was_never_written(directory, reader.spec["file"], stored.get(FILES)):
            readings |= read_all(directory, [reader])
        else:
            return None
    return readings


def _was_never_written(directory: str, file: str, names: list[str] | None) -> bool:
    """Whether a file that is not there is known not to have been deleted, as when its name is mistyped.

    In doubt it was deleted. The run is then made once more, and what that finds, even no file, is stored for good.
    """
    file = os.path.normpath(file)
    top, _, below = file.partition("/")
    if names is not None and top not in ("", ".."):
        if top not in names:
            return True
        if not below:
            return False
    if not all(exists(os.path.join(directory, log)) for log in ("stdout", "stderr")):  # every run has these
        return False
    path = os.path.join(directory, file)
    while not exists(os.path.dirname(path)):
        path = os.path.dirname(path)
    is_broken_link = os.path.islink(path)
    return not is_broken_link and not _may_have_lost_a_file(os.path.dirname(path))


def _may_have_lost_a_file(folder: str) -> bool:
    """A deletion leaves the folder newer than everything in it. So does a solver that tidies up as it ends."""
    if not os.path.isdir(folder):
        return False
    with os.scandir(folder) as entries:
        newest = max((entry.stat(follow_symlinks=False).st_mtime_ns for entry in entries), default=0)
    return os.stat(folder).st_mtime_ns > newest


def _earlier_fault(spec: Mapping[str, Any]) -> str | None:
    if spec.get("pick") == "mean" and ("time" in spec or "reader" in spec):
        return "took the plain mean of the values and not their average over time"
    if "column" in spec or "row" in spec:
        return "could leave out a row that has a word among its numbers"
    if "regex" in spec and not takes_any_word(spec["regex"]):
        return "did not report the lines whose value the regex misses"
    return None
