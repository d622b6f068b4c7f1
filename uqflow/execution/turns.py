"""Letting one step compute at a time.

Steps that run at once are threads, but only so that each can wait for its runs. If two also computed at once they
would share the state of libraries, such as the size of BLAS's thread pool, and their numbers could depend on timing.
So a method, a plugin's too, never has to be safe for threads.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple


class _Claim(NamedTuple):
    """The least is served first."""

    negated_priority: int
    arrival: int


class Turns:
    """A lock that goes to the waiting thread of the highest priority."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._claims: set[_Claim] = set()
        self._arrivals = count()
        self._holder: threading.Thread | None = None

    def take(self, priority: int) -> None:
        with self._changed:
            claim = _Claim(-priority, next(self._arrivals))
            self._claims.add(claim)
            try:
                self._changed.wait_for(lambda: self._holder is None and claim == min(self._claims))
                self._holder = threading.current_thread()
            finally:
                self._claims.remove(claim)
                self._changed.notify_all()

    def give_up(self) -> None:
        """It does nothing for a thread whose turn it is not."""
        with self._changed:
            if self._holder is threading.current_thread():
                self._holder = None
                self._changed.notify_all()

    @contextmanager
    def held(self, priority: int) -> Iterator[None]:
        try:
            self.take(priority)
            yield
        finally:
            self.give_up()
