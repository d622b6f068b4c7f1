"""Reading a ledger that is not ours, while its driver may be writing it, or was killed as it did.

SQLite's own readers rely on locks. Where those do not reach across nodes, a reader takes the journal of a commit in
progress for a dead writer's, and rolls it back under the driver. Where they do, a long query holds the driver up. So
the file is opened as ``immutable``, which takes no lock and ignores the journal, and each reading is checked instead:

- A commit changes the file only while its journal is *hot*, and it raises a counter in the file's header. So a reading
  is sound if no journal was hot before it or after it, and the header is still the same.
- A large ledger is read in slices, each short enough to fit between two commits.
- A journal that stays hot is rolled back in a private copy.
"""

from __future__ import annotations

import os
import shutil
import sqlite3
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from uqflow.errors import StepError, StudyError
from uqflow.files import check_format
from uqflow.ledger.ledger import CURRENT_MODEL, FILE, FORMAT, FailedRun, journal_of, unreadable

_FILE_HEADER = 100
_JOURNAL_HEADER = 28
"""In bytes. A journal's starts with zeros until it is hot, and holds a random number that tells it from any other."""
_LONG_COMMIT = 2.0
"""A journal that stays hot for this many seconds is not waited for."""
_GIVE_UP = 120.0
"""Seconds without one sound reading."""
_POLL = 0.01
_FIRST_SLICE = 1000
"""In rows. A slice doubles after a sound reading, and halves after one that a commit crossed."""

_SLICE = """
SELECT model, status, count(*), sum(seconds), max(number), NULL, NULL FROM runs WHERE rowid > ?1 AND rowid <= ?2
GROUP BY model, status
UNION ALL
SELECT model, NULL, number, NULL, reason, log, inputs FROM runs
WHERE rowid > ?1 AND rowid <= ?2 AND model = ?3 AND status != 'ok'
"""
"""The counts and then the failures, in one statement so that they agree."""


@dataclass
class Survey:
    """What a ledger holds."""

    counts: Counter[str] = field(default_factory=Counter)
    """Runs of the current model, by status."""
    seconds: float = 0.0
    """That those took."""
    failures: list[FailedRun] = field(default_factory=list)
    older: int = 0
    """Runs of earlier versions of the model."""
    last_number: int = 0
    last_block: int = 0
    """The highest of a run, and of a vectorised function's block. Each grows when one is recorded."""


def survey(results: Path) -> Survey:
    """The runs that were recorded when it was called. One that the driver replaces meanwhile may be left out."""
    if not (results / FILE).exists():
        return Survey()
    with ExitStack() as cleanup:
        reader = _Reader(results / FILE, cleanup)
        if not reader.rows("SELECT 1 FROM sqlite_master"):  # the driver has not made the tables yet
            return Survey()
        check_format(results / FILE, reader.rows("PRAGMA user_version")[0][0], FORMAT)
        return _count(reader)


def _count(reader: _Reader) -> Survey:
    model, last = reader.rows(f"SELECT ({CURRENT_MODEL}), (SELECT coalesce(max(rowid), 0) FROM runs)")[0]
    found = Survey()
    found.last_block = reader.rows("SELECT coalesce(max(rowid), 0) FROM blocks")[0][0]
    done, size = 0, _FIRST_SLICE
    while done < last:
        end = min(last, done + size)
        if (rows := reader.attempt(_SLICE, (done, end, model))) is None:
            size = max(1, size // 2)
            continue
        for its_model, status, number, seconds, *rest in rows:
            if status is None:
                found.failures.append(FailedRun(number, *rest))
                continue
            found.last_number = max(found.last_number, rest[0])
            if its_model == model:
                found.counts[status] += number
                found.seconds += seconds
            else:
                found.older += number
        done, size = end, size * 2
    found.failures.sort()
    return found


class _Reader:
    def __init__(self, path: Path, cleanup: ExitStack) -> None:
        self.original = path
        self.path = path
        """The original, or a private copy."""
        self.cleanup = cleanup
        self.sound_at = time.monotonic()

    def rows(self, query: str) -> list[Any]:
        while (rows := self.attempt(query, ())) is None:
            time.sleep(_POLL)
        return rows

    def attempt(self, query: str, parameters: tuple[Any, ...]) -> list[Any] | None:
        """None if a commit crossed the reading."""
        if time.monotonic() - self.sound_at > _GIVE_UP:
            raise StepError(f"{self.original} changes too fast to be read; try again")
        before = self._version()
        if journal := self._hot_journal():
            self._outwait(journal)
            return None
        failure = None
        try:
            uri = f"{self.path.absolute().as_uri()}?mode=ro&immutable=1"
            with closing(sqlite3.connect(uri, uri=True)) as connection:
                rows = connection.execute(query, parameters).fetchall()
        except sqlite3.Error as error:  # half a commit looks like damage
            failure = error
        if self._hot_journal() or self._version() != before:
            return None
        if failure:
            raise unreadable(self.original, failure)
        self.sound_at = time.monotonic()
        return rows

    def _version(self) -> tuple[bytes, int]:
        """The date is for a commit that was rolled back, which leaves the header as it was."""
        with open(self.path, "rb") as file:
            return file.read(_FILE_HEADER), os.fstat(file.fileno()).st_mtime_ns

    def _hot_journal(self) -> bytes | None:
        """Its header, if there is one."""
        try:
            with open(journal_of(self.path), "rb") as file:
                header = file.read(_JOURNAL_HEADER)
        except FileNotFoundError:
            return None
        return header if any(header[:1]) else None

    def _outwait(self, journal: bytes) -> None:
        """Return once this journal is gone, or a copy without it is being read."""
        deadline = time.monotonic() + _LONG_COMMIT
        while self._hot_journal() == journal:
            if time.monotonic() > deadline:
                self._turn_to_a_copy(journal)
                return
            time.sleep(_POLL)

    def _turn_to_a_copy(self, journal: bytes) -> None:
        """The journal is copied last, so that it holds the old content of every page that has changed in the copy."""
        folder = self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="uqflow-"))
        copy = Path(folder) / FILE
        try:
            shutil.copyfile(self.path, copy)
            shutil.copyfile(journal_of(self.path), journal_of(copy))
        except FileNotFoundError:  # the commit has ended after all
            pass
        except OSError as error:
            raise StudyError(
                f"it was left in the middle of a commit, and cannot be copied to {folder} to be read "
                f"({error.strerror}); set TMPDIR to a larger disk, or resume the study",
                file=self.original,
            ) from None
        if self._hot_journal() != journal:
            shutil.rmtree(folder)
            return
        try:
            with closing(sqlite3.connect(f"{copy.as_uri()}?nolock=1", uri=True)) as connection:
                connection.execute("SELECT 1 FROM sqlite_master").fetchall()  # the first reading rolls it back
        except sqlite3.Error as error:
            raise unreadable(self.original, error) from None
        self.path = copy
        self.sound_at = time.monotonic()
