"""Calling a batch system's commands, and telling a refusal that will pass from one that will not."""

from __future__ import annotations

import contextlib
import math
import os
import re
import shlex
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextvars import ContextVar
from enum import Enum, auto
from pathlib import Path
from typing import Generic, TypeVar

from uqflow.errors import StepError
from uqflow.wording import duration

T = TypeVar("T")

COMMAND_SECONDS = 120.0
"""A command with no answer by then is killed. Those of a busy controller can take a minute."""
FIRST_DELAY = 1.0
LONGEST_DELAY = 60.0
"""Seconds before a refused command is tried again. The delay doubles from the first to the longest."""
_REMINDER = 900.0
"""Seconds between two notices of a refusal that goes on."""
_ABORT_CHECK = 0.1
"""Seconds between two looks at whether a command is still wanted."""

_FULL = re.compile(
    r"(Max|Grp)Submit|job queue full|temporarily unable to accept"  # Slurm
    r"|would exceed .*limit|Maximum number of jobs"  # PBS and Torque
    r"|pending (job|slot)s? threshold"  # LSF
    r"|jobs are allowed per (user|cluster)",  # Grid Engine
    re.IGNORECASE,
)
_AWAY = re.compile(
    r"timed out|try again|temporarily|connection (refused|reset)"
    r"|unable to contact|Zero Bytes were|Communication \w+ failure|standby mode|submissions disabled"  # Slurm
    r"|cannot connect to|communication failure|End of File"  # PBS and Torque
    r"|LSF is down|not responding|LSF is processing your request"  # LSF
    r"|commlib error|unable to send message|failed receiving gdi",  # Grid Engine
    re.IGNORECASE,
)
_aborted: ContextVar[threading.Event] = ContextVar("aborted")
"""In the thread of a ``Background``: set once its commands are no longer wanted."""


class Refusal(Enum):
    FULL = auto()
    """A limit on the number of jobs. It passes as jobs end."""
    AWAY = auto()
    """The controller gave no answer. It may have acted on the command all the same."""
    UNCLEAR = auto()
    """The command ended well, but did not print what it should. It too may have been acted on."""
    FINAL = auto()
    """Anything else: waiting is not known to help."""


class SiteError(StepError):
    """A command of the batch system failed. The message has its own words."""

    def __init__(self, message: str, refusal: Refusal = Refusal.FINAL) -> None:
        super().__init__(message)
        self.refusal = refusal

    @property
    def will_pass(self) -> bool:
        return self.refusal in (Refusal.FULL, Refusal.AWAY)

    @property
    def may_have_acted(self) -> bool:
        return self.refusal in (Refusal.AWAY, Refusal.UNCLEAR)


def call(
    line: list[str], folder: Path | None = None, stdin: Path | None = None, env: Mapping[str, str] | None = None
) -> str:
    """What a command prints, or ``SiteError``. In a session of its own, it is spared by Ctrl-C."""
    shown = f"`{shlex.join(line)}`"
    with open(stdin or os.devnull, "rb") as source:
        try:
            process = subprocess.Popen(
                line,
                cwd=folder,
                env=env,
                stdin=source,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                start_new_session=True,
            )
        except FileNotFoundError:
            cure = "run on the cluster's login node, or use backend: local"
            raise SiteError(f"there is no {line[0]} here; {cure}") from None
        except OSError as error:  # a login node's limit on processes is the usual one, and it passes
            raise SiteError(f"{shown} cannot start: {error.strerror}", _refusal(str(error))) from None
    with process:
        output, errors = _answer(process, shown)
    if process.returncode:
        words = _text(errors, output)
        refusal = Refusal.AWAY if process.returncode < 0 else _refusal(words)
        raise SiteError(f"{shown} ended with status {process.returncode}: {words}", refusal)
    return output.decode(errors="replace")


def _answer(process: subprocess.Popen[bytes], shown: str) -> tuple[bytes, bytes]:
    began = time.monotonic()
    aborted = _aborted.get(threading.Event())
    try:
        while True:
            try:
                return process.communicate(timeout=_ABORT_CHECK)
            except subprocess.TimeoutExpired as so_far:
                if (waited := time.monotonic() - began) > COMMAND_SECONDS or aborted.is_set():
                    message = f"{shown} gave no answer in {duration(waited)}"
                    words = _text(so_far.stderr, so_far.stdout)
                    raise SiteError(f"{message}: {words}" if words else message, Refusal.AWAY) from None
    except BaseException:
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)  # a site's wrapper, and the real command below it
        raise


def _text(*streams: bytes | None) -> str:
    return b"\n".join(stream.strip() for stream in streams if stream).decode(errors="replace")


def _refusal(words: str) -> Refusal:
    if _FULL.search(words):
        return Refusal.FULL
    return Refusal.AWAY if _AWAY.search(words) else Refusal.FINAL


class Backoff:
    """When to try a refused command again, and when to tell the user of it."""

    def __init__(self, notice: Callable[[str], None]) -> None:
        self._notice = notice
        self.delay = 0.0
        self._next_try = self._told_at = -math.inf
        self._told_of: Refusal | None = None

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_try

    def failed(self, what: str, error: SiteError) -> None:
        now = time.monotonic()
        self.delay = min(LONGEST_DELAY, max(FIRST_DELAY, 2 * self.delay))
        self._next_try = now + self.delay
        if error.refusal is not self._told_of or now - self._told_at > _REMINDER:
            self._told_of, self._told_at = error.refusal, now
            self._notice(f"Cannot {what} for now, and will try again: {error}")

    def reset(self) -> None:
        """The next try may be at once."""
        self.delay, self._next_try = 0.0, -math.inf


def with_retries(action: Callable[[], T], what: str, notice: Callable[[str], None], patience: float) -> T:
    """Do ``action`` until it is not refused, for about ``patience`` seconds. A final refusal is raised at once."""
    backoff = Backoff(notice)
    deadline = time.monotonic() + patience
    while True:
        try:
            return action()
        except SiteError as error:
            if not error.will_pass or time.monotonic() >= deadline:
                raise
            backoff.failed(what, error)
        time.sleep(max(0.0, min(backoff.delay, deadline - time.monotonic())))


class Background(Generic[T]):
    """Commands that are called in a thread of their own, so that a slow site holds up nothing else."""

    def __init__(self, action: Callable[[], T]) -> None:
        self.began = time.monotonic()
        self.future: Future[T] = Future()
        self._aborted = threading.Event()
        threading.Thread(target=self._run, args=(action,), name="uqflow-site", daemon=True).start()

    def _run(self, action: Callable[[], T]) -> None:
        _aborted.set(self._aborted)
        try:
            self.future.set_result(action())
        except Exception as error:
            self.future.set_exception(error)

    def finish(self, seconds: float) -> Future[T]:
        """Wait at most so long, then kill the command in hand. The future that it gives is done."""
        try:
            wait([self.future], max(0.0, seconds))
        finally:
            self._aborted.set()
        wait([self.future])
        return self.future
