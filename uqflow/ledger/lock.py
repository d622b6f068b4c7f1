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
from typing import Any

from uqflow.errors import StudyError
from uqflow.ledger.journal import HEARTBEAT, machine

_NAME = ".lock"
_STALE = 60.0


class DriverLock:
    """A lock of the operating system, which a kill releases at once.

    Some network file systems have no locks, or keep them within a node. So the owner also signs the file and keeps
    it fresh, and a fresh signature from another machine is respected too.
    """

    def __init__(self, results: Path) -> None:
        self.path = results / _NAME
        self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        self._released = threading.Event()
        try:
            locked = _try_lock(self._descriptor)
            if locked is False:  # `status` may be looking at it
                time.sleep(0.1)
                locked = _try_lock(self._descriptor)
            if (owner := _owner(self.path, locked)) is not None:
                raise StudyError(
                    f"another uqflow (process {owner.get('pid', '?')} on {owner.get('host', '?').split()[0]}) is "
                    f"already running in {results}. Wait for it, stop it, or choose another --out. "
                    f"If it was killed on another machine, this clears within {_STALE:.0f} s"
                )
            self.system_locks = locked is not None
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, json.dumps({"pid": os.getpid(), "host": machine()}).encode())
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
    """None where the file system has no locks."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _owner(path: Path, locked: bool | None) -> dict[str, Any] | None:
    """The signature of the live driver, if there is one."""
    try:
        signature = json.loads(path.read_text())
    except ValueError:
        signature = {}
    if locked is False:
        return signature
    if not signature or time.time() - path.stat().st_mtime > _STALE:
        return None
    if signature["host"] != machine():
        return signature
    import psutil

    return signature if locked is None and psutil.pid_exists(signature["pid"]) else None


def running_driver(results: Path) -> dict[str, Any] | None:
    try:
        with open(results / _NAME) as file:
            return _owner(results / _NAME, _try_lock(file.fileno(), fcntl.LOCK_SH))
    except FileNotFoundError:
        return None
