"""The one executor of a study, which owns its workers and the numbering of its runs."""

from __future__ import annotations

import ctypes
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

from uqflow.execution.backends import start_backend
from uqflow.execution.backends.jobs import cancel_left_jobs
from uqflow.execution.dispatch import Dispatcher
from uqflow.execution.options import Execution
from uqflow.execution.pending import PendingBatches
from uqflow.execution.run_queue import Request
from uqflow.execution.turns import Turns
from uqflow.ledger.ledger import Ledger
from uqflow.monitor import Monitor

T = TypeVar("T")

_SECONDS_TO_UNWIND = 5.0
"""For a step that is being abandoned. It notices only between two calls into compiled code."""


class StudyEnded(BaseException):
    """Ends a step's thread when the study is interrupted. Like ``KeyboardInterrupt``, no method catches it."""


class _Errand(NamedTuple):
    """What a step's thread has asked the driver's thread to do."""

    action: Callable[[], Any]
    result: Future[Any]


class Executor:
    """Serves the runs of any number of models to any number of steps.

    The thread that makes it is the driver's. That thread alone uses the dispatcher, the ledger and the monitor, so none
    of them needs a lock, and it is the one that Ctrl-C reaches. A step that runs in a thread of its own, by ``start``,
    reaches them through ``call``.
    """

    def __init__(self, execution: Execution, ledger: Ledger, monitor: Monitor) -> None:
        self.ledger = ledger
        self.monitor = monitor
        self.results = ledger.path.parent
        batches = PendingBatches(self.results, ledger)
        batches.adopt()
        cancel_left_jobs(self.results, monitor.notice)
        self.dispatcher = Dispatcher(batches, partial(start_backend, execution, self.results, monitor))
        self._driver = threading.current_thread()
        self._errands: deque[_Errand] = deque()
        self._turns = Turns()
        self._threads: dict[Future[Any], threading.Thread] = {}
        self._closed = False

    def start(self, work: Callable[[], T], priority: int) -> Future[T]:
        """Do a step's work in a thread of its own. It goes on only while the driver's thread is in ``run_until``."""
        result: Future[T] = Future()

        def in_turn() -> None:
            with suppress(StudyEnded):  # ``close`` can raise it at any line
                try:
                    with self._turns.held(priority):
                        self._check_open()
                        value = work()
                except BaseException as error:
                    result.set_exception(error)
                else:
                    result.set_result(value)
                self.dispatcher.wake()

        self._threads[result] = threading.Thread(target=in_turn, name="uqflow-step", daemon=True)
        self._threads[result].start()
        return result

    def run_until(self, is_done: Callable[[], bool]) -> None:
        """In the driver's thread: keep the workers busy, and do what the steps ask."""
        while not is_done():
            self.dispatcher.turn()
            while self._errands:
                self._do(self._errands[0])
                self._errands.popleft()  # only now, so that an interruption leaves it to ``close``

    @staticmethod
    def _do(errand: _Errand) -> None:
        try:
            errand.result.set_result(errand.action())
        except Exception as error:
            errand.result.set_exception(error)

    def call(self, action: Callable[[], T]) -> T:
        """Have the driver's thread do something brief, and give what it returns or raises."""
        if threading.current_thread() is self._driver:
            return action()
        errand = _Errand(action, Future())
        self._errands.append(errand)
        self._check_open()  # after joining the queue, so that either this or ``close`` sees the other
        self.dispatcher.wake()
        return errand.result.result()

    def wait(self, request: Request) -> None:
        """Return once the request has all its runs. Meanwhile other steps compute."""
        if threading.current_thread() is self._driver:
            self.run_until(request.ended.done)
        else:
            self._turns.give_up()
            request.ended.exception()
            self._turns.take(request.priority)
            self._check_open()
        request.ended.result()

    def _check_open(self) -> None:
        if self._closed:
            raise StudyEnded

    def close(self) -> None:
        """Abandon any step that is still going, release the workers, and record every run that has ended."""
        self._closed = True
        for errand in list(self._errands):
            if not errand.result.done():
                errand.result.set_exception(StudyEnded())
        unfinished = [thread for result, thread in self._threads.items() if not result.done() and thread.is_alive()]
        for thread in unfinished:
            _interrupt(thread)
        try:
            self.dispatcher.halt(StudyEnded())
        finally:
            self.dispatcher.close()
        for thread in unfinished:
            thread.join(_SECONDS_TO_UNWIND)


def _interrupt(thread: threading.Thread) -> None:
    """Raise ``StudyEnded`` in a thread, as Ctrl-C raises in the main one. Only Python's C interface can."""
    assert thread.ident
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(StudyEnded))
