"""Faults of a file system: which are the site's, which may pass, and how to make one show itself."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import time
from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

FULL = (errno.ENOSPC, errno.EDQUOT)
PASSING = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.ESHUTDOWN)
"""What a network file system gives while a server restarts, or after it has evicted the node."""
PAUSES = (1.0, 5.0, 30.0)
"""The seconds before each further try after a passing fault. They are few, since a try may be a whole run."""
_PIECE = 1 << 20


def try_writing(directory: str | os.PathLike[str], size: int) -> None:
    """Write this many bytes and remove them, to raise the ``OSError`` that a writer there would meet.

    Nothing else shows a quota. The bytes are random, so that no compression saves their room, and they are synced,
    since a network file system may refuse them only then.
    """
    path = os.path.join(directory, f".probe-{os.urandom(8).hex()}")
    try:
        with open(path, "wb") as file:
            for start in range(0, size, _PIECE):
                file.write(os.urandom(min(_PIECE, size - start)))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(directory)) from None
    finally:
        with contextlib.suppress(OSError):
            os.unlink(path)


def exists(path: str) -> bool:
    """Unlike ``os.path.exists``, it does not take a fault of the disk for a missing file."""
    try:
        os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        if error.errno in (errno.ELOOP, errno.ENAMETOOLONG):
            return False
        raise
    return True


def with_retries(action: Callable[[], T], report: Callable[[str], None], sleep: Callable[[float], None]) -> T:
    """Do something, and again after each of the ``PAUSES`` for as long as it meets a fault that may pass."""
    for pause in PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno not in PASSING:
                raise
            where = f" at {error.filename}" if error.filename else ""
            report(f"A fault of the disk{where} brought another try after {pause:g} s: {error.strerror}")
        sleep(pause)
    return action()


def retried(function: Callable[P, T]) -> Callable[P, T]:
    """For an operation on uqflow's own files that can be done twice. It reports each retry on standard error."""

    def report(text: str) -> None:
        with contextlib.suppress(OSError):  # that may go to the same disk
            print(text, file=sys.stderr)

    @wraps(function)
    def patient(*arguments: P.args, **options: P.kwargs) -> T:
        return with_retries(partial(function, *arguments, **options), report, time.sleep)

    return patient
