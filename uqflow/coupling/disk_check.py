"""Telling a fault of the disk from a failure of the solver. The first is raised as ``OSError``, and never recorded.

No one sign is enough. ``statvfs`` shows no quota, and some file systems make its counts up. A real write shows every
fault that lasts, but not one that has passed, as when the solver removed its files on its way out. That leaves only the
system's words in the solver's log.
"""

from __future__ import annotations

import errno
import os
import time
from collections.abc import Iterable

from uqflow.disks import FULL, try_writing

_LEAST_FREE = 64 << 10
_LEAST_FREE_INODES = 4
"""With fewer bytes or inodes than these, a disk is full."""
_NEARLY_FULL = 256 << 20
_NEARLY_FULL_PARTS = 8
"""A disk is nearly full with under ``_NEARLY_FULL`` bytes free; or, if it is small, under one part in this many."""
_TRIED_PER_SECOND = 4 << 20
_MOST_TRIED = 16 << 20
"""After a failure, the real write grows with the run's duration, as does what the solver may have written and removed.
It stops at ``_MOST_TRIED`` bytes, so that many workers at once do not use up a quota themselves."""
_REST_PER_WRITE = 100
"""After a real write, short runs that succeed go without one for this many times its duration: it costs them 1%."""
_LONG_RUN = 1.0
"""A run of more seconds than this is always followed by a real write."""
_BLOCK = 512
"""Room is given in multiples of this many bytes, so a file that a full disk cut short ends at one."""
_TELLING = (*FULL, errno.EIO, errno.ESTALE)
"""The errors whose words in a log are believed. A read-only file system is not one of them: programs in containers
warn of that all the time, and a real write finds the remount that matters."""


def fault_in(text: str, where: str | None = None) -> OSError | None:
    """The fault of the disk that a log or a message tells of, in the system's own words."""
    for line in reversed(text.splitlines()):
        for code in _TELLING:
            if os.strerror(code).lower() in line.lower():
                return OSError(code, f"the run said '{line.strip()}'", where)
    return None


class DiskCheck:
    """Looks at the disk after each of a runner's runs."""

    def __init__(self) -> None:
        self._next_write = 0.0

    def after_success(self, folder: str, seconds: float, outputs: Iterable[str]) -> None:
        """A solver that ignores a refused write ends well, and may leave half a number in one of its ``outputs``."""
        in_doubt = _check_counts(folder, failed=False)
        is_due = seconds > _LONG_RUN or time.monotonic() >= self._next_write
        if in_doubt or is_due or any(map(_ends_at_a_block, outputs)):
            self._write(folder, _LEAST_FREE)

    def after_failure(self, folder: str, seconds: float, log: str) -> None:
        """Here a nearly full disk counts too: another run may just have freed the little room that there is."""
        _check_counts(folder, failed=True)
        wanted = min(int(seconds * _TRIED_PER_SECOND), _MOST_TRIED, _margin(_counts(folder)))
        self._write(folder, max(_LEAST_FREE, wanted))
        if fault := fault_in(log, folder):
            raise fault

    def _write(self, folder: str, size: int) -> None:
        start = time.monotonic()
        try_writing(folder, size)
        end = time.monotonic()
        self._next_write = end + _REST_PER_WRITE * (end - start)


def _counts(folder: str) -> os.statvfs_result | None:
    try:
        return os.statvfs(folder)
    except OSError:  # some do not answer; if the disk is at fault, the real write says so
        return None


def _margin(disk: os.statvfs_result | None) -> int:
    """The free bytes under which the disk is nearly full."""
    if disk is None or disk.f_blocks <= 0:
        return _NEARLY_FULL
    return min(_NEARLY_FULL, disk.f_blocks * disk.f_frsize // _NEARLY_FULL_PARTS)


def _check_counts(folder: str, failed: bool) -> bool:
    """Raise if ``statvfs`` counts too little room; and say whether only a real write can tell.

    A file system that keeps no count gives 0 in all, or -1 free as CephFS does for inodes, or 0 free of some total.
    So only a count above zero is believed.
    """
    if (disk := _counts(folder)) is None:
        return False
    least = max(_LEAST_FREE, _margin(disk)) if failed else _LEAST_FREE
    lacks_space = disk.f_blocks > 0 and 0 < disk.f_bavail * disk.f_frsize < least
    lacks_inodes = disk.f_files > 0 and 0 < disk.f_favail < _LEAST_FREE_INODES
    if lacks_space or lacks_inodes:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), folder)
    return (disk.f_blocks > 0 and disk.f_bavail <= 0) or (disk.f_files > 0 and disk.f_favail == 0)


def _ends_at_a_block(path: str) -> bool:
    try:
        size = os.stat(path).st_size
    except OSError:  # its reader will say so
        return False
    return size > 0 and size % _BLOCK == 0
