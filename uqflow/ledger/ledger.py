"""Every finished run, in one SQLite file with one writer.

It uses a rollback journal, never write-ahead logging, whose shared memory does not work over NFS.
"""

from __future__ import annotations

import errno
import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from uqflow.errors import StepError, StudyError
from uqflow.files import check_format
from uqflow.ledger.outcome import Outcome

FORMAT = 2
"""Format 1 lacks the table of trails. It is added when such a ledger is first opened for writing."""
FILE = "ledger.sqlite"
_TRAILS = """
CREATE TABLE trails (step TEXT NOT NULL, place INTEGER NOT NULL, arrays BLOB NOT NULL, PRIMARY KEY (step, place));
"""
_FROM_FORMAT_1 = f"BEGIN; {_TRAILS} PRAGMA user_version = {FORMAT}; COMMIT;"
_SCHEMA = f"""
BEGIN;
CREATE TABLE models (fingerprint TEXT PRIMARY KEY, watched TEXT NOT NULL, used REAL NOT NULL);
CREATE TABLE runs (
    key TEXT NOT NULL UNIQUE, number INTEGER NOT NULL, model TEXT NOT NULL, inputs TEXT NOT NULL,
    status TEXT NOT NULL, reason TEXT NOT NULL, log TEXT NOT NULL, completed INTEGER NOT NULL,
    readings TEXT NOT NULL, seconds REAL NOT NULL, host TEXT NOT NULL, recorded REAL NOT NULL
);
CREATE TABLE blocks (key TEXT PRIMARY KEY, arrays BLOB NOT NULL);
{_TRAILS}
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_OUTCOME = "status, reason, log, completed, readings, seconds"
_BUSY_SECONDS = 600
"""How long to wait for another connection, such as that of `uqflow status`, to let go of the file."""
_CACHE_KIB = 64 << 10
_KEYS_PER_QUERY = 900
"""Older builds of SQLite allow 999 parameters in a statement."""
_PRIMARY_CODE = 0xFF
"""The bits of an extended SQLite error code that hold the primary one."""
_DISK_ERRORS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
"""These are raised as ``OSError``, so that they stop the study as any other trouble with the disk does."""


@dataclass(slots=True)
class Record:
    """A finished run."""

    key: str
    number: int
    outcome: Outcome


class Entry(NamedTuple):
    """A finished run, with what else the ledger stores of it."""

    record: Record
    model: str
    inputs: str
    """As JSON."""
    host: str = ""


class RunCount(NamedTuple):
    """How many runs of one model have one status, and how long they took in all."""

    model: str
    status: str
    runs: int
    seconds: float


class FailedRun(NamedTuple):
    number: int
    reason: str
    log: str
    inputs: str
    """As JSON."""


class Ledger:
    """Open it for writing only under the ``DriverLock``. ``system_locks`` says if the file system has locks."""

    def __init__(self, results: Path, write: bool = True, system_locks: bool = True) -> None:
        self.path = results / FILE
        mode = "rwc" if write else "rw"  # even a reader may have to roll back what a killed driver left
        uri = f"{self.path.absolute().as_uri()}?mode={mode}"
        if not system_locks:
            uri += "&nolock=1"
        try:
            self._db = sqlite3.connect(uri, uri=True, timeout=_BUSY_SECONDS)
            self._db.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")  # a negative size is in KiB
            version = self._db.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.Error as error:
            raise StudyError(
                f"cannot open the ledger ({error}); restore it, or use another --out", file=self.path
            ) from None
        if not version and not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            if not write:  # the driver has not made the tables yet: show an empty ledger
                self._db = sqlite3.connect(":memory:")
            with self._writing():
                self._db.executescript(_SCHEMA)
        else:
            check_format(self.path, version, FORMAT)
            if write and version == 1:
                with self._writing():
                    self._db.executescript(_FROM_FORMAT_1)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            with suppress(sqlite3.Error):
                self._db.rollback()
            if error.sqlite_errorcode & _PRIMARY_CODE in _DISK_ERRORS:
                code = errno.ENOSPC if error.sqlite_errorcode != sqlite3.SQLITE_CANTOPEN else errno.EIO
                raise OSError(code, os.strerror(code), str(self.path)) from error
            raise StepError(f"cannot write to {self.path}: {error}") from error

    def _write(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        """One transaction, on disk when this returns."""
        with self._writing(), self._db:
            self._db.executemany(statement, rows)

    def close(self) -> None:
        self._db.close()

    def add(self, entries: Iterable[Entry]) -> None:
        """Store finished runs. Of two runs of one point, the one with the higher number stands."""
        now = time.time()
        self._write(
            "INSERT OR REPLACE INTO runs SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12 "
            "WHERE NOT EXISTS (SELECT 1 FROM runs WHERE key = ?1 AND number >= ?2)",
            ((r.key, r.number, model, inputs, *_stored(r.outcome), host, now) for r, model, inputs, host in entries),
        )

    def update(self, records: Iterable[Record]) -> None:
        statement = f"UPDATE runs SET ({_OUTCOME}) = (?, ?, ?, ?, ?, ?) WHERE key = ?"
        self._write(statement, ((*_stored(record.outcome), record.key) for record in records))

    def find(self, keys: Sequence[str]) -> Iterator[Record]:
        """The runs that have one of these keys, in no particular order."""
        for start in range(0, len(keys), _KEYS_PER_QUERY):
            some = keys[start : start + _KEYS_PER_QUERY]
            query = f"SELECT key, number, {_OUTCOME} FROM runs WHERE key IN ({','.join('?' * len(some))})"
            rows = self._db.execute(query, some).fetchall()
            for key, number, status, reason, log, completed, readings, seconds in rows:
                yield Record(key, number, Outcome(status, reason, log, bool(completed), json.loads(readings), seconds))

    def last_number(self) -> int:
        return self._db.execute("SELECT coalesce(max(number), 0) FROM runs").fetchone()[0]

    def longest_run(self, model: str) -> float | None:
        """In seconds; None if the solver has never ended well."""
        return self._db.execute("SELECT max(seconds) FROM runs WHERE model = ? AND completed", (model,)).fetchone()[0]

    def watched(self, model: str) -> dict[str, str] | None:
        """The digests, by label, of the files outside the model's fingerprint whose change brings a warning."""
        row = self._db.execute("SELECT watched FROM models WHERE fingerprint = ?", (model,)).fetchone()
        return json.loads(row[0]) if row else None

    def use_model(self, model: str, watched: dict[str, str]) -> None:
        """Make this the current model, and store its ``watched`` digests."""
        self._write("INSERT OR REPLACE INTO models VALUES (?, ?, ?)", [(model, json.dumps(watched), time.time())])

    def current_model(self) -> str:
        row = self._db.execute("SELECT fingerprint FROM models ORDER BY used DESC").fetchone()
        return row[0] if row else ""

    def counts(self) -> list[RunCount]:
        query = "SELECT model, status, count(*), sum(seconds) FROM runs GROUP BY model, status"
        return [RunCount(*row) for row in self._db.execute(query)]

    def failures(self, model: str) -> list[FailedRun]:
        query = "SELECT number, reason, log, inputs FROM runs WHERE model = ? AND status != 'ok' ORDER BY number"
        return [FailedRun(*row) for row in self._db.execute(query, (model,))]

    def numbers(self) -> list[int]:
        return [number for (number,) in self._db.execute("SELECT number FROM runs")]

    def forget(self, numbers: Iterable[int]) -> None:
        chosen = set(numbers)
        rows = self._db.execute("SELECT number, rowid FROM runs").fetchall()
        self._write("DELETE FROM runs WHERE rowid = ?", [(rowid,) for number, rowid in rows if number in chosen])

    def block(self, key: str) -> bytes | None:
        """The stored outputs of a vectorised function for one block of points."""
        row = self._db.execute("SELECT arrays FROM blocks WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def has_blocks(self) -> bool:
        return self._db.execute("SELECT 1 FROM blocks").fetchone() is not None

    def add_block(self, key: str, arrays: bytes) -> None:
        self._write("INSERT OR REPLACE INTO blocks VALUES (?, ?)", [(key, arrays)])

    def trail(self, step: str) -> list[bytes]:
        """The batches and choices that a step has made, in order. ``step`` is a digest of its definition."""
        return [
            arrays for (arrays,) in self._db.execute("SELECT arrays FROM trails WHERE step = ? ORDER BY place", (step,))
        ]

    def extend_trail(self, step: str, start: int, entries: Sequence[bytes]) -> None:
        """Store entries from the place ``start`` on, and drop any others from there."""
        with self._writing(), self._db:
            self._db.execute("DELETE FROM trails WHERE step = ? AND place >= ?", (step, start))
            rows = [(step, place, entry) for place, entry in enumerate(entries, start)]
            self._db.executemany("INSERT INTO trails VALUES (?, ?, ?)", rows)

    def forget_trails(self) -> None:
        self._write("DELETE FROM trails", [()])


def _stored(outcome: Outcome) -> tuple[Any, ...]:
    """The columns of ``_OUTCOME``. SQLite refuses the lone surrogates that a solver's stray bytes may leave."""
    reason, log = (text.encode(errors="replace").decode() for text in (outcome.reason, outcome.log))
    return outcome.status, reason, log, outcome.completed, json.dumps(outcome.readings), outcome.seconds
