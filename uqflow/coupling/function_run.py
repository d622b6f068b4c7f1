"""One call of a Python function, in a process of its own that serves call after call."""

from __future__ import annotations

import json
import math
import os
import shutil
import signal
import socket
import sys
import tempfile
from collections.abc import Mapping
from typing import Any

from uqflow.coupling.disk_check import fault_in
from uqflow.coupling.readers.reading import log_tail
from uqflow.coupling.run_config import RunConfig
from uqflow.coupling.supervisor import Abandoned, Supervisor, describe_exit
from uqflow.ledger.fingerprint import run_seed
from uqflow.ledger.outcome import Outcome, timed_out

CHANNEL = 3
"""The descriptor, in the function's process, of the socket that carries requests and answers."""
_EXIT_SECONDS = 5
"""How long a process that has closed the channel is given to exit, so that its status can be reported."""
_ANYWHERE = "the function's files"
"""In place of a path: a function may write anywhere, so only its own words tell of a disk's fault."""


class CannotLoad(Exception):
    """The function cannot be imported on this worker."""


class FunctionRun:
    """Apart from the runner, the function can hang, hold the GIL or crash, and only its own run suffers."""

    def __init__(self, config: RunConfig, supervisor: Supervisor) -> None:
        self.config, self.supervisor = config, supervisor
        self.pid = 0
        """Of the function's process; 0 while there is none."""

    def run(self, key: str, number: int, inputs: Mapping[str, Any]) -> Outcome:
        if not self.pid:
            self._start()
        start = self.supervisor.clock()
        seed = run_seed(key) if self.config.stochastic else None
        try:
            outcome = self._ask([inputs, seed], self.config.timeout or math.inf)
        except Abandoned:
            self.close()
            raise
        outcome.seconds = self.supervisor.clock() - start
        self.config.judge(outcome)
        if outcome.status != "ok":
            outcome.log = f"{log_tail(self.logs)}\n{outcome.log}".strip()
        if self.broken:
            self.close()
        elif os.fstat(self.log).st_size:
            os.ftruncate(self.log, 0)
        if outcome.status != "ok" and (fault := fault_in(f"{outcome.log}\n{outcome.reason}", _ANYWHERE)):
            raise fault
        return outcome

    def put_away(self, number: int, outcome: Outcome | None) -> None:
        """A call has no directory."""

    def close(self) -> None:
        if self.pid:
            self.channel.close()
            self.supervisor.end_children([self.pid])
            os.close(self.log)
            shutil.rmtree(self.logs, ignore_errors=True)
            self.pid = 0

    def _start(self) -> None:
        os.chdir(self.config.study_dir)
        self.logs = tempfile.mkdtemp(prefix="uqflow-")
        self.log = os.open(os.path.join(self.logs, "stdout"), os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        self.channel, theirs = socket.socketpair()
        with theirs:
            line = [sys.executable, "-P", "-u", "-m", "uqflow.coupling.function_host"]
            self.pid = self.supervisor.spawn(line, os.environb, {1: self.log, 2: self.log, CHANNEL: theirs.fileno()})
        self.broken = False
        outcome = self._ask([self.config.function, os.path.join(self.logs, "work")], math.inf)
        if outcome.status != "ok":
            raise CannotLoad(f"a worker cannot load the function: {outcome.reason}\n{log_tail(self.logs)}".strip())

    def _ask(self, message: Any, timeout: float) -> Outcome:
        deadline = self.supervisor.clock() + timeout
        pieces = [b""]
        try:
            self.channel.sendall(json.dumps(message).encode() + b"\n")
            while not pieces[-1].endswith(b"\n"):
                if (left := deadline - self.supervisor.clock()) <= 0:
                    return self._lose(timed_out(timeout))
                if self.supervisor.pause(left, self.channel.fileno()):
                    pieces.append(self.channel.recv(1 << 16))
                    if not pieces[-1]:
                        return self._died(self.supervisor.wait(self.pid, self.supervisor.clock() + _EXIT_SECONDS))
                elif (code := self.supervisor.wait(self.pid, 0)) is not None:  # its children hold the channel open
                    return self._died(code)
        except ConnectionError:
            return self._died(self.supervisor.wait(self.pid, self.supervisor.clock() + _EXIT_SECONDS))
        return Outcome(*json.loads(b"".join(pieces)))

    def _died(self, code: int | None) -> Outcome:
        if code in (-signal.SIGKILL, -signal.SIGTERM):  # for a function, this process is the worker
            raise Abandoned("lost")
        how = "it closed uqflow's channel" if code is None else describe_exit(code)
        return self._lose(Outcome("failed", f"the function's process ended: {how}", completed=False))

    def _lose(self, outcome: Outcome) -> Outcome:
        """The process can serve no more calls, so the next one starts another."""
        self.broken = True
        return outcome
