"""What runs in a Dask worker: it hands a batch to a runner process and returns the batch's journal."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
import threading
from collections import defaultdict
from dataclasses import dataclass, replace

from uqflow.coupling.supervisor import kill_marked
from uqflow.ledger.journal import Journal

_ATTEMPTS = 3
"""How many runners a batch is offered to. One may have exited while idle; a new one that does is broken."""
_EXIT_SECONDS = 15
"""How long a runner has to exit before it is killed: longer than it takes to end a solver that ignores SIGTERM."""
_SESSION_END_SECONDS = _EXIT_SECONDS + 5

_idle: defaultdict[str, defaultdict[str, list[subprocess.Popen[bytes]]]] = defaultdict(lambda: defaultdict(list))
"""By session and then by model, this worker's runners that have no batch."""
_busy: dict[subprocess.Popen[bytes], str] = {}
"""The others, each with its session."""
_changed = threading.Condition()
"""Guards both, since each of the worker's slots is a thread."""


@dataclass(frozen=True)
class Answer:
    """What a task tells the driver of its batch."""

    closed: str
    """As in ``Events``; or unclaimed, if the batch was no longer there to be claimed."""
    message: str = ""
    events: bytes = b""
    """The journal's lines, so that the driver need not wait for a shared disk to show them."""


def run_batch(results: str, name: str, session: str, model: str) -> Answer:
    """Have a runner work through the batch whose journal is called ``name``.

    Safe to call twice: only one call can claim the batch. ``session`` names the driver's set of runners. Each
    of those serves only one ``model``, whose environment it has taken on.
    """
    journal = Journal(results, name)
    if not os.path.isdir(os.path.dirname(journal.path("todo"))):
        return Answer("fatal", f"the worker on {os.uname().nodename} cannot see {results}; put --out on a shared disk")
    for _ in range(_ATTEMPTS):
        answer = _ask(results, name, session, model)
        if answer is None and not os.path.exists(journal.path("todo")):  # the runner died with the batch in hand
            answer = Answer("lost")
        if answer is not None:
            return replace(answer, events=journal.read().events)
    return Answer("fatal", f"{sys.executable} -m uqflow.execution.worker.runner does not start on a worker")


def _ask(results: str, name: str, session: str, model: str) -> Answer | None:
    """Pass the batch's name to a runner, and wait for its answer; None if it ends without one."""
    with _changed:
        busy_runners = list(_busy.values()).count(session)
        idle = _idle[session][model]
        runner = idle.pop() if idle else _start(results, slot=busy_runners)
        _busy[runner] = session
    assert runner.stdin and runner.stdout
    line = b""
    try:
        with contextlib.suppress(BrokenPipeError, ValueError):
            runner.stdin.write(name.encode() + b"\n")
            line = runner.stdout.readline()
    finally:
        if not line:
            _end(runner)
        with _changed:
            del _busy[runner]
            if line:
                idle.append(runner)
            _changed.notify_all()
    return Answer(**json.loads(line)) if line else None


def _start(results: str, slot: int) -> subprocess.Popen[bytes]:
    # In a session of its own, it outlives a kill of the driver's whole process group, and cleans up after it.
    line = [sys.executable, "-P", "-m", "uqflow.execution.worker.runner", results, str(slot), os.urandom(8).hex()]
    return subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, start_new_session=True)


def _end(runner: subprocess.Popen[bytes]) -> None:
    assert runner.stdin and runner.stdout and isinstance(runner.args, list)
    runner.stdin.close()
    try:
        runner.wait(_EXIT_SECONDS)
    except subprocess.TimeoutExpired:
        runner.kill()
    if runner.wait() != 0:  # it could not clean up, so find its solver by its token
        kill_marked(token=runner.args[-1])
    runner.stdout.close()


def end_session(session: str) -> None:
    """End a driver's runners, and any run still in their hands."""
    with _changed:
        for runner, owner in _busy.items():
            if owner == session:
                runner.terminate()
        _changed.wait_for(lambda: session not in _busy.values(), _SESSION_END_SECONDS)
        runners = [runner for idle in _idle.pop(session, {}).values() for runner in idle]
    for runner in runners:  # first, so that they all exit at once
        assert runner.stdin
        runner.stdin.close()
    for runner in runners:
        _end(runner)


def finish_batches() -> None:
    """Wait for the runs in hand."""
    with _changed:
        _changed.wait_for(lambda: not _busy)
