"""One driver at a time in a results directory.

A lock of the operating system settles this within a machine, and a kill releases it at once. But a network file system
may have no locks, or keep them within a node. So the driver also signs the lock's file, and touches it every few
seconds. Whoever finds another machine's signature *watches* it, and takes the signer for dead only if it stays still.
Its date proves nothing: on Lustre and CephFS that comes from the signer's clock, which may be far from ours.

A driver that was only suspended finds, when it wakes, that the signature is no longer its own, and stops.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import json
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from uqflow.errors import StudyError
from uqflow.ledger.journal import host_name, machine

FILE = ".lock"
_TURN = ".lock.turn"
"""Exists while a driver signs. Of two that would create it, only one can, on any file system."""

# All in seconds.
_BEAT = 2.0
"""Between two touches. Some file systems date files to the second."""
_GLANCE = 6.0
"""Long enough to see a touch, even of the first release's driver, which made one every 5 s."""
_STALE = 60.0
"""A signature that stays still this long is a dead driver's. A busy file server can stall a live one for less."""
_ANCIENT = 2 * 24 * 3600.0
"""No wrong clock or time zone explains a date this old, so a glance at such a signature is enough."""
_POLL = 0.1
_TRUSTED = 0.5
"""For so long after it has seen its own signature, a driver does not read it again."""


class Owner(NamedTuple):
    """The driver that holds the lock, as it signed the file."""

    pid: int | None
    host: str

    def __str__(self) -> str:
        return f"process {self.pid or '?'} on {host_name(self.host)}"


class LockLost(OSError):
    """Another driver has taken the directory. Like a disk that fails, this ends all writing there."""


class _Signature(NamedTuple):
    """The lock's file at one moment. It is empty once its driver has signed off."""

    text: bytes
    touched: float

    def owner(self) -> Owner:
        try:
            content = json.loads(self.text)
            return Owner(int(content["pid"]), str(content["host"]) or "?")
        except (ValueError, TypeError, KeyError):
            return Owner(None, "?")

    def age(self) -> float:
        """By this machine's clock, so only a hint."""
        return time.time() - self.touched


def _read(path: Path) -> _Signature:
    with open(path, "rb") as file:  # opening it makes NFS ask the server, where a stat may answer from a cache
        return _Signature(file.read(), os.fstat(file.fileno()).st_mtime)


class DriverLock:
    """Raises ``StudyError`` if a live driver has the directory, and waits out a dead one's signature.

    ``notify`` is told of such a wait, which lasts a minute at most.
    """

    def __init__(self, results: Path, notify: Callable[[str], None] = lambda text: None) -> None:
        self.path = results / FILE
        self.notify = notify
        self.system_locks = True
        """Whether the file system has locks."""
        self.displaced = False
        """Whether it was taken from a driver that is only presumed dead, and so may yet wake."""
        self._text = json.dumps({"pid": os.getpid(), "host": machine(), "token": os.urandom(8).hex()}).encode()
        self._seen_at = 0.0
        self._lost: str | None = None
        self._released = threading.Event()
        self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._take_system_lock()
            while not self._sign_over(self._free_signature()):
                time.sleep(_POLL)
        except BaseException:
            os.close(self._descriptor)
            raise
        threading.Thread(target=self._beat, daemon=True).start()

    def _refusal(self) -> StudyError:
        return StudyError(
            f"another uqflow ({_read(self.path).owner()}) is already running in {self.path.parent}. "
            "Wait for it, stop it, or choose another --out"
        )

    def _take_system_lock(self) -> None:
        """Readers share it for a moment, to see if a driver has it. They are waited for."""
        deadline = time.monotonic() + _STALE
        while (locked := _try_lock(self._descriptor, fcntl.LOCK_EX)) is False:
            if _try_shared_lock(self.path) is False or time.monotonic() > deadline:
                raise self._refusal()
            time.sleep(_POLL)
        self.system_locks = locked is not None

    def _free_signature(self) -> _Signature:
        """The signature, once it is known to be no live driver's."""
        found = _read(self.path)
        if _has_ended(found.owner(), self.system_locks):
            return found
        now = _watch(self.path, found, _GLANCE)
        if now == found and found.age() < _ANCIENT:
            self.notify(
                f"An earlier uqflow ({found.owner()}) did not sign off. "
                f"If it shows no sign of life for {_STALE:.0f} s, this one takes over."
            )
            now = _watch(self.path, found, _STALE - _GLANCE)
        if now != found and now.text:
            raise self._refusal()
        self.displaced = now == found
        return now

    def _sign_over(self, expected: _Signature) -> bool:
        """False if another driver has signed since ``expected`` was read, or is signing now."""
        turn = self.path.with_name(_TURN)
        try:
            turn.touch(exist_ok=False)
        except FileExistsError:
            with contextlib.suppress(FileNotFoundError):
                left = _read(turn)
                if _watch(turn, left, _GLANCE) == left:  # its maker was killed as it signed
                    turn.unlink()
            return False
        try:
            if _read(self.path) != expected:
                return False
            with open(self.path, "wb") as file:
                file.write(self._text)
                file.flush()
                os.fsync(file.fileno())
            return True
        finally:
            turn.unlink(missing_ok=True)

    def check(self) -> None:
        """Raise ``LockLost`` if another driver has signed. Call it before each write to the directory."""
        # The wall clock, since the monotonic one stands still while a machine sleeps.
        if self._lost is None and abs(time.time() - self._seen_at) > _TRUSTED:
            self._look()
        if self._lost is not None:
            raise LockLost(self._lost)

    def _look(self) -> None:
        began = time.time()
        try:
            found = _read(self.path)
        except OSError:  # no sign of another driver, and the write that follows will meet the fault itself
            return
        if found.text == self._text:
            self._seen_at = began
            return
        who = f" ({found.owner()})" if found.text else ""
        self._lost = (
            f"another uqflow{who} took over {self.path.parent} while this one was suspended or cut off, "
            "so this one stops. Finished runs are kept"
        )

    def _beat(self) -> None:
        while not self._released.wait(_BEAT):
            with contextlib.suppress(OSError):
                self.check()
                os.utime(self.path)

    def release(self) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            self._look()
            self.check()
            os.ftruncate(self._descriptor, 0)
        os.close(self._descriptor)


def _try_lock(descriptor: int, kind: int) -> bool | None:
    """Whether the lock was taken; None where the file system has no locks."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _try_shared_lock(path: Path) -> bool | None:
    """As ``_try_lock``, for a moment. Only a driver makes it fail."""
    with open(path, "rb") as file:
        return _try_lock(file.fileno(), fcntl.LOCK_SH)


def _has_ended(owner: Owner, system_locks: bool) -> bool:
    """Whether the signer is certainly gone, given that it holds no lock that this machine can see."""
    if owner.pid is None:
        return True
    if owner.host != machine():
        return False
    import psutil

    return system_locks or not psutil.pid_exists(owner.pid)


def _watch(path: Path, found: _Signature, seconds: float) -> _Signature:
    """The file as soon as it differs from ``found``, or else after so many seconds."""
    deadline = time.monotonic() + seconds
    while True:
        is_last_look = time.monotonic() >= deadline
        now = _read(path)
        if now != found or is_last_look:
            return now
        time.sleep(_POLL)


def running_driver(results: Path) -> Owner | None:
    """The live driver, if there is one. It writes nothing, and may watch another machine's signature for a moment."""
    path = results / FILE
    try:
        locked = _try_shared_lock(path)
        found = _read(path)
        if locked is False:
            return found.owner()
        if _has_ended(found.owner(), system_locks=locked is not None):
            return None
        now = found if abs(found.age()) <= _GLANCE else _watch(path, found, _GLANCE)
    except (FileNotFoundError, NotADirectoryError):
        return None
    may_be_stalled = -_GLANCE <= found.age() <= _STALE
    return now.owner() if now.text and (now != found or may_be_stalled) else None
