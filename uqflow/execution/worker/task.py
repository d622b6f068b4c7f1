"""What runs in a Dask worker: it hands a batch to a runner process and returns the batch's journal."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
import threading
from collections import defaultdict
from typing import Any

from uqflow.coupling.supervisor import kill_marked
from uqflow.ledger.journal import Journal

_idle: defaultdict[str, list[subprocess.Popen[bytes]]] = defaultdict(list)
_busy: dict[subprocess.Popen[bytes], str] = {}
_changed = threading.Condition()


def run_batch(results: str, name: str, session: str) -> dict[str, Any]:
    """Safe to call twice: only one call can claim the batch. ``session`` names the driver's set of runners."""
    journal = Journal(results, name)
    if not os.path.isdir(os.path.dirname(journal.path("todo"))):
        where = os.uname().nodename
        return {
            "closed": "fatal",
            "message": f"the worker on {where} cannot see {results}; put --out on a shared disk",
        }
    for _ in range(3):  # a runner may have ended while idle
        answer = _ask(results, name, session)
        if answer or not os.path.exists(journal.path("todo")):
            return (answer or {"closed": "lost"}) | {"events": journal.read()[1]}
    return {
        "closed": "fatal",
        "message": f"{sys.executable} -m uqflow.execution.worker.runner does not start on a worker",
    }


def _ask(results: str, name: str, session: str) -> dict[str, Any] | None:
    with _changed:
        runner = _idle[session].pop() if _idle[session] else _start(results, list(_busy.values()).count(session))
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
                _idle[session].append(runner)
            _changed.notify_all()
    return json.loads(line) if line else None


def _start(results: str, slot: int) -> subprocess.Popen[bytes]:
    # In a session of its own, it outlives a kill of the driver's whole process group, and cleans up after it.
    line = [sys.executable, "-P", "-m", "uqflow.execution.worker.runner", results, str(slot), os.urandom(8).hex()]
    return subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, start_new_session=True)


def _end(runner: subprocess.Popen[bytes]) -> None:
    assert runner.stdin and runner.stdout and isinstance(runner.args, list)
    runner.stdin.close()
    try:
        runner.wait(15)
    except subprocess.TimeoutExpired:
        runner.kill()
    if runner.wait():
        kill_marked(runner.args[-1])
    runner.stdout.close()


def end_session(session: str) -> None:
    """End a driver's runners, and any run still in their hands."""
    with _changed:
        for runner, owner in _busy.items():
            if owner == session:
                runner.terminate()
        _changed.wait_for(lambda: session not in _busy.values(), 20)
        runners = _idle.pop(session, [])
    for runner in runners:
        _end(runner)


def finish_batches() -> None:
    """Wait for the runs in hand."""
    with _changed:
        _changed.wait_for(lambda: not _busy)
