"""One driver at a time in a results directory."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import json
import os
import threading
import time
from pathlib import Path
from typing import NamedTuple

from uqflow.errors import StudyError
from uqflow.ledger.journal import HEARTBEAT, host_name, machine

FILE = ".lock"
_STALE = 12 * HEARTBEAT
"""A signature that has not been refreshed for this many seconds is a dead driver's."""
_GLANCE = 0.1
"""Seconds to wait for `uqflow status`, which holds the lock for a moment to see if a driver does."""


class Owner(NamedTuple):
    """The driver that holds the lock, as it signed the file."""

    pid: int | None
    host: str


_UNSIGNED = Owner(None, "?")


class DriverLock:
    """A lock of the operating system, which a kill releases at once.

    Some network file systems have no locks, or keep them within a node. So the owner also signs the file and keeps
    it fresh, and a fresh signature from another machine is respected too.
    """

    def __init__(self, results: Path) -> None:
        self.path = results / FILE
        self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        self._released = threading.Event()
        try:
            locked = _try_lock(self._descriptor)
            if locked is False:
                time.sleep(_GLANCE)
                locked = _try_lock(self._descriptor)
            if (owner := _owner(self.path, locked)) is not None:
                raise StudyError(
                    f"another uqflow (process {owner.pid or '?'} on {host_name(owner.host)}) is "
                    f"already running in {results}. Wait for it, stop it, or choose another --out. "
                    f"If it was killed on another machine, this clears within {_STALE:.0f} s"
                )
            self.system_locks = locked is not None
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, json.dumps(Owner(os.getpid(), machine())._asdict()).encode())
            os.fsync(self._descriptor)
        except BaseException:
            os.close(self._descriptor)
            raise
        threading.Thread(target=self._beat, daemon=True).start()

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(self.path)

    def release(self) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            os.ftruncate(self._descriptor, 0)
        os.close(self._descriptor)


def _try_lock(descriptor: int, kind: int = fcntl.LOCK_EX) -> bool | None:
    """Whether the lock was taken; None where the file system has no locks."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _owner(path: Path, locked: bool | None) -> Owner | None:
    """The live driver, if there is one. ``locked`` is what ``_try_lock`` gave."""
    try:
        signature = json.loads(path.read_text())
    except ValueError:
        signature = {}
    owner = Owner(signature["pid"], signature["host"]) if signature else _UNSIGNED
    if locked is False:
        return owner
    if owner.pid is None or time.time() - path.stat().st_mtime > _STALE:
        return None
    if owner.host != machine():
        return owner
    import psutil

    # On this machine a lock that could be taken proves the signer dead. Without locks, look for its process.
    return owner if locked is None and psutil.pid_exists(owner.pid) else None


def running_driver(results: Path) -> Owner | None:
    try:
        with open(results / FILE) as file:
            return _owner(results / FILE, _try_lock(file.fileno(), fcntl.LOCK_SH))
    except FileNotFoundError:
        return None
