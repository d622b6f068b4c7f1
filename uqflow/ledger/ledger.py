"""Every finished run, in one SQLite file with one writer.

It uses a rollback journal, never write-ahead logging, whose shared memory does not work over NFS.
"""

from __future__ import annotations

import errno
import json
import os
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from uqflow.disks import try_writing, with_retries
from uqflow.errors import StepError, StudyError
from uqflow.files import atomic, check_format
from uqflow.ledger.lock import DriverLock
from uqflow.ledger.outcome import Outcome

T = TypeVar("T")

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
CURRENT_MODEL = "SELECT fingerprint FROM models ORDER BY used DESC"
_OUTCOME = "status, reason, log, completed, readings, seconds"
_BUSY_SECONDS = 600
"""How long to wait for another connection, such as a user's own SQLite shell, to let go of the file."""
_CACHE_KIB = 64 << 10
_KEYS_PER_QUERY = 900
"""Older builds of SQLite allow 999 parameters in a statement."""
_PRIMARY_CODE = 0xFF
"""The bits of an extended SQLite error code that hold the primary one."""
_DISK_ERRORS = (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)
"""SQLite keeps the system's own error for these to itself, be it a quota, a remount or a server that is away."""
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_TRIED_BYTES = 1 << 20
"""Of the real write that looks for that error. It is more than the rollback of a usual commit frees."""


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
    """The driver's own connection. Anyone else reads by a ``survey``.

    Trouble with the disk is raised as ``OSError``, so that it stops the study as it does anywhere else.
    """

    def __init__(self, results: Path, lock: DriverLock | None = None) -> None:
        """Without a ``lock``, the directory must be private."""
        self.path = results / FILE
        self._lock = lock
        self._connection: sqlite3.Connection | None = None
        self._gave_up = False
        """A fault has outlasted its retries, and the study is stopping: no later one is waited for."""
        if lock and lock.displaced and journal_of(self.path).exists():
            self._leave_old_file()
        try:
            version = self._rows("PRAGMA user_version")[0][0]
            is_new = not version and not self._rows("SELECT 1 FROM sqlite_master")
        except StepError as error:
            raise StudyError(str(error)) from None
        if is_new:
            self._do(lambda db: db.executescript(_SCHEMA))
            return
        check_format(self.path, version, FORMAT)
        if version == 1:
            self._do(lambda db: db.executescript(_FROM_FORMAT_1))

    def _leave_old_file(self) -> None:
        """Go on in a copy. A driver that was suspended in a commit ends it when it wakes, in the file it has open."""
        with open(self.path, "rb") as old, atomic(self.path) as new:
            shutil.copyfileobj(old, new)
            shutil.copymode(self.path, new.name)

    def check_lock(self) -> None:
        """Raise ``LockLost`` if the results directory has passed to another driver."""
        if self._lock:
            self._lock.check()

    def _connect(self) -> sqlite3.Connection:
        if self._connection is None:
            uri = f"{self.path.absolute().as_uri()}?mode=rwc"
            if self._lock and not self._lock.system_locks:
                uri += "&nolock=1"
            self._connection = sqlite3.connect(uri, uri=True, timeout=_BUSY_SECONDS)
            self._connection.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")  # a negative size is in KiB
            self._connection.create_function("carried_over", 2, _carried_over)
        return self._connection

    def _do(self, action: Callable[[sqlite3.Connection], T]) -> T:
        """One transaction, on disk when this returns. After a passing fault it is done again."""

        def attempt() -> T:
            self.check_lock()  # even a reading would roll back the commit of a driver whose locks it cannot see
            try:
                with self._connect() as db:
                    return action(db)
            except sqlite3.Error as error:
                self.close()  # its descriptor may be stale
                raise _cause(self.path, error) from error

        if self._gave_up:
            return attempt()
        try:
            return with_retries(attempt, self._lock.notify if self._lock else lambda text: None, time.sleep)
        except OSError:
            self._gave_up = True
            raise

    def _rows(self, query: str, parameters: Sequence[Any] = ()) -> list[Any]:
        return self._do(lambda db: db.execute(query, parameters).fetchall())

    def _write(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        listed = list(rows)
        self._do(lambda db: db.executemany(statement, listed))

    def close(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
        self._connection = None

    def add(self, entries: Iterable[Entry]) -> None:
        """Store finished runs. Of two runs of one point, the one with the higher number stands.

        If the earlier one had succeeded, it was run again only for another reader, and its readings are carried over.
        A run that did not end well has no readings but those, and passes them on.
        """
        now = time.time()
        self._write(
            "INSERT OR REPLACE INTO runs SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, "
            "coalesce((SELECT carried_over(readings, ?9) FROM runs WHERE key = ?1 "
            "AND (status = 'ok' OR NOT completed)), ?9), ?10, ?11, ?12 "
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
            rows = self._rows(query, some)
            for key, number, status, reason, log, completed, readings, seconds in rows:
                yield Record(key, number, Outcome(status, reason, log, bool(completed), json.loads(readings), seconds))

    def last_number(self) -> int:
        return self._rows("SELECT coalesce(max(number), 0) FROM runs")[0][0]

    def longest_run(self, model: str) -> float | None:
        """In seconds; None if the solver has never ended well."""
        return self._rows("SELECT max(seconds) FROM runs WHERE model = ? AND completed", (model,))[0][0]

    def watched(self, model: str) -> dict[str, str] | None:
        """The digests, by label, of the files outside the model's fingerprint whose change brings a warning."""
        rows = self._rows("SELECT watched FROM models WHERE fingerprint = ?", (model,))
        return json.loads(rows[0][0]) if rows else None

    def use_model(self, model: str, watched: dict[str, str]) -> None:
        """Make this the current model, even if this node's clock is behind, and store its ``watched`` digests."""
        used = "max(?, (SELECT coalesce(max(used), 0) + 1 FROM models))"
        self._write(f"INSERT OR REPLACE INTO models VALUES (?, ?, {used})", [(model, json.dumps(watched), time.time())])

    def current_model(self) -> str:
        rows = self._rows(CURRENT_MODEL)
        return rows[0][0] if rows else ""

    def counts(self) -> list[RunCount]:
        query = "SELECT model, status, count(*), sum(seconds) FROM runs GROUP BY model, status"
        return [RunCount(*row) for row in self._rows(query)]

    def failures(self, model: str) -> list[FailedRun]:
        query = "SELECT number, reason, log, inputs FROM runs WHERE model = ? AND status != 'ok' ORDER BY number"
        return [FailedRun(*row) for row in self._rows(query, (model,))]

    def numbers(self) -> list[int]:
        return [number for (number,) in self._rows("SELECT number FROM runs")]

    def forget(self, numbers: Iterable[int]) -> None:
        chosen = set(numbers)
        rows = self._rows("SELECT number, rowid FROM runs")
        self._write("DELETE FROM runs WHERE rowid = ?", [(rowid,) for number, rowid in rows if number in chosen])

    def block(self, key: str) -> bytes | None:
        """The stored outputs of a vectorised function for one block of points."""
        rows = self._rows("SELECT arrays FROM blocks WHERE key = ?", (key,))
        return rows[0][0] if rows else None

    def has_blocks(self) -> bool:
        return bool(self._rows("SELECT 1 FROM blocks LIMIT 1"))

    def add_block(self, key: str, arrays: bytes) -> None:
        self._write("INSERT OR REPLACE INTO blocks VALUES (?, ?)", [(key, arrays)])

    def trail(self, step: str) -> list[bytes]:
        """The batches and choices that a step has made, in order. ``step`` is a digest of its definition."""
        return [arrays for (arrays,) in self._rows("SELECT arrays FROM trails WHERE step = ? ORDER BY place", (step,))]

    def extend_trail(self, step: str, start: int, entries: Sequence[bytes]) -> None:
        """Store entries from the place ``start`` on, and drop any others from there."""
        rows = [(step, place, entry) for place, entry in enumerate(entries, start)]

        def replace(db: sqlite3.Connection) -> None:
            db.execute("DELETE FROM trails WHERE step = ? AND place >= ?", (step, start))
            db.executemany("INSERT INTO trails VALUES (?, ?, ?)", rows)

        self._do(replace)

    def forget_trails(self) -> None:
        self._write("DELETE FROM trails", [()])


def journal_of(ledger: Path) -> Path:
    """SQLite's rollback journal, which exists during a commit."""
    return ledger.with_name(f"{ledger.name}-journal")


def _primary_code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & _PRIMARY_CODE


def _words(error: sqlite3.Error) -> str:
    name = getattr(error, "sqlite_errorname", None)
    return f"{error}, {name}" if name else str(error)


def unreadable(path: Path, error: sqlite3.Error) -> StudyError:
    """Only a ledger that is damaged is to be restored."""
    if _primary_code(error) in _DAMAGE:
        return StudyError(f"the ledger is damaged ({error}); restore it, or use another --out", file=path)
    return StudyError(f"cannot use the ledger ({_words(error)}); check its disk, and what else has it open", file=path)


def _cause(path: Path, error: sqlite3.Error) -> Exception:
    """What lies behind an error of the driver's connection."""
    code = _primary_code(error)
    if code == sqlite3.SQLITE_FULL:
        return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
    if code not in _DISK_ERRORS:
        return StepError(str(unreadable(path, error)))
    try:
        try_writing(path.parent, _TRIED_BYTES)
    except OSError as fault:
        return OSError(fault.errno, fault.strerror, str(path))
    if path.exists() and not os.access(path, os.R_OK | os.W_OK):
        return OSError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    return OSError(errno.EIO, f"SQLite failed ({_words(error)}), though the disk takes other writes", str(path))


def _carried_over(earlier: str, later: str) -> str:
    """The later readings, and those of the earlier that they do not replace. A note's key starts with its reading's."""
    readings = json.loads(later)
    kept = {key: value for key, value in json.loads(earlier).items() if key.partition(" ")[0] not in readings}
    return json.dumps(kept | readings)


def _stored(outcome: Outcome) -> tuple[Any, ...]:
    """The columns of ``_OUTCOME``. SQLite refuses the lone surrogates that a solver's stray bytes may leave."""
    reason, log = (text.encode(errors="replace").decode() for text in (outcome.reason, outcome.log))
    return outcome.status, reason, log, outcome.completed, json.dumps(outcome.readings), outcome.seconds
