"""Starting a solver, waiting for it, and leaving none of its processes behind."""

from __future__ import annotations

import contextlib
import math
import os
import select
import signal
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

TOKEN = "UQFLOW_RUNNER"
"""This variable marks every process below a runner, so that they can be found after the runner's death."""
_TICK = 0.05
"""The longest sleep between two calls of ``tick``. This and the other durations are in seconds."""
_TERM_GRACE = 2.0
"""Between SIGTERM and SIGKILL."""
_KILL_GRACE = 10.0
"""A process that outlasts SIGKILL this long is stuck in the operating system, and will die when it comes out."""
_AFTER_CONTINUE = 2.0
"""A solver that ends this soon after a SIGCONT may have been ended by the batch system."""
_OWN_SIGNAL_WAIT = 0.5
"""How long the runner then waits for its own signal, before it believes the solver's exit."""
_SUSPENSION = 1.0
"""A runner looks at its clock at every tick, so a gap this long means that it was stopped or frozen, with its job."""
_STOP_WARNING = 5.0
"""Slurm suspends a job with SIGTSTP, which stops the solver, and only some seconds later with SIGSTOP."""
_KILL_ROUNDS = 20
"""A process may fork while it is being killed, so the search is repeated, up to this many times."""
_SUSPICIOUS = {-signal.SIGTERM, -signal.SIGKILL, 128 + signal.SIGTERM, 128 + signal.SIGKILL}
"""The exit codes of a process that these signals ended, and of a shell whose child they ended."""
_PR_SET_CHILD_SUBREAPER = 36


class Abandoned(Exception):
    """The run in hand is given up through no fault of the solver. The argument is how the journal closes."""


class Supervisor:
    """Owns the signals and the children of a runner process. ``lifeline`` closes when the worker dies."""

    def __init__(self, lifeline: int) -> None:
        self.lifeline = lifeline
        self.tick: Callable[[], None] = lambda: None
        """Called again and again while a child is awaited. It may raise ``Abandoned``."""
        self.terminated = False
        self._nothing = os.open(os.devnull, os.O_RDONLY)
        self._continued = -math.inf
        self._looked_at = time.monotonic()
        self._suspended_for = 0.0
        self._warned_until = -math.inf
        self._cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
        self._pinned: int | None = None
        self._wakeup, write_end = os.pipe()
        for end in (self._wakeup, write_end):
            os.set_blocking(end, False)
        signal.set_wakeup_fd(write_end, warn_on_full_buffer=False)
        for number in (signal.SIGCHLD, signal.SIGCONT, signal.SIGTSTP, signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
            signal.signal(number, self._note)
        if sys.platform == "linux":  # orphans, daemons among them, become our children instead of init's
            import ctypes

            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)

    def _note(self, number: int, frame: object) -> None:
        if number == signal.SIGCONT:
            self._continued = time.monotonic()
            self._warned_until = -math.inf
        elif number == signal.SIGTSTP:
            self._warned_until = time.monotonic() + _STOP_WARNING
        elif number != signal.SIGCHLD:
            self.terminated = True

    def clock(self) -> float:
        """Seconds, on a clock that stands still while the job is suspended. It times runs, and their timeouts."""
        now = time.monotonic()
        gap = now - self._looked_at
        if gap > _SUSPENSION or now < self._warned_until:
            self._suspended_for += gap
        self._looked_at = now
        return now - self._suspended_for

    def pin(self, slot: int | None) -> None:
        """Keep this process and all below it on one core, or with None let them go anywhere again."""
        if slot == self._pinned or not self._cores:
            return
        import psutil

        self._pinned = slot
        cores = self._cores if slot is None else [self._cores[slot % len(self._cores)]]
        own = psutil.Process()
        for process in (own, *own.children(recursive=True)):
            with contextlib.suppress(psutil.Error, OSError):
                for thread in process.threads():
                    os.sched_setaffinity(thread.id, cores)

    def spawn(self, arguments: Sequence[str], env: Mapping[Any, Any], descriptors: Mapping[int, int]) -> int:
        """Start a process in a group of its own, with nothing to read on standard input."""
        actions: list[Any] = [(os.POSIX_SPAWN_DUP2, self._nothing, 0)]
        actions += [(os.POSIX_SPAWN_DUP2, source, target) for target, source in descriptors.items()]
        defaults = (signal.SIGPIPE, signal.SIGXFSZ)
        return os.posix_spawnp(
            arguments[0], list(arguments), env, file_actions=actions, setpgroup=0, setsigdef=defaults
        )

    def pause(self, seconds: float, descriptor: int | None = None) -> bool:
        """Sleep until a signal comes or ``descriptor`` can be read, and say whether it can."""
        watched = [self._wakeup, self.lifeline] + ([] if descriptor is None else [descriptor])
        ready = select.select(watched, [], [], max(0, min(seconds, _TICK)))[0]
        self.clock()
        if self._wakeup in ready:
            os.read(self._wakeup, 4096)
        if descriptor in ready:
            return True
        if self.terminated or self.lifeline in ready:
            raise Abandoned("lost")
        self.tick()
        return False

    def sleep(self, seconds: float) -> None:
        """Like any wait here, it may raise ``Abandoned``."""
        until = time.monotonic() + seconds
        while (left := until - time.monotonic()) > 0:
            self.pause(left)

    def wait(self, pid: int, deadline: float) -> int | None:
        """The exit code of a child, negative for a signal; None once ``clock`` has passed the deadline."""
        while True:
            ended, status = os.waitpid(pid, os.WNOHANG)
            if ended:
                code = os.waitstatus_to_exitcode(status)
                self._rule_out_termination(code)
                return code
            if (left := deadline - self.clock()) <= 0:
                return None
            self.pause(left)

    def _rule_out_termination(self, code: int) -> None:
        """A batch system signals a job's processes one by one (Slurm: SIGCONT first), and may reach the solver
        before us. Its exit would then pass for a failure, or its half-written files for results."""
        if code in _SUSPICIOUS or time.monotonic() - self._continued < _AFTER_CONTINUE:
            self.sleep(_OWN_SIGNAL_WAIT)
        if self.terminated:
            raise Abandoned("lost")

    def end_children(self, groups: Sequence[int]) -> None:
        """End whatever still runs below this process; SIGTERM first, which lets mpirun end its remote ranks."""
        if sys.platform == "linux" and not _has_children():
            return
        import psutil

        deadline = time.monotonic() + _TERM_GRACE
        number = signal.SIGTERM
        while True:
            for group in groups:
                with contextlib.suppress(OSError):
                    os.killpg(group, number)
            for child in psutil.Process().children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    child.send_signal(number)
            while _has_children() and time.monotonic() < deadline:
                time.sleep(0.005)
            if not _has_children() or time.monotonic() > deadline + _KILL_GRACE:
                return
            number = signal.SIGKILL
            time.sleep(0.01)


def _has_children() -> bool:
    """Reap the children that have ended, and say whether any is left."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


def kill_marked(token: str) -> None:
    """Kill what a dead runner of this machine left behind."""
    import psutil

    for _ in range(_KILL_ROUNDS):
        found = False
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if process.environ().get(TOKEN) == token:
                    process.kill()
                    found = True
        if not found:
            return
        time.sleep(0.02)


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exit status {code}"
    return f"killed by signal {-code} ({signal.strsignal(-code)})"
