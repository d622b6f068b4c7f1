"""The file of one batch of runs, through which no run is lost and none is run twice.

The driver writes a ticket, ``flight/NAME.todo``. A runner claims it by renaming it to ``NAME.log``, which only one
can do, and appends a line for each run as it ends. The driver deletes the file once those runs are in the ledger;
if it dies first, the next driver reads the file instead. Renaming it to ``NAME.stop`` tells the runner to give up.
Everything here is a rename or an append by a single writer, so it holds on NFS.
"""

from __future__ import annotations

import contextlib
import json
import os
from dataclasses import dataclass, field
from typing import Any

from uqflow.ledger.outcome import Outcome

FORMAT = 1
FOLDER = "flight"
HEARTBEAT = 5.0
"""A live runner appends an empty line this often, in seconds."""


@dataclass
class Ticket:
    job: str
    """The file, in the same folder, that describes the job."""
    model: str
    runs: list[Any]
    """For each run: its key, its number, and its inputs as JSON."""
    patience: float = 0.1
    """Once a run has taken this long, the runner hands the rest of the batch back."""
    needs: float = 0.0
    """The walltime that must be left for a run to start."""
    pin: bool = False
    """The runs are so short that moving between cores would cost a sixth of their time."""
    format: int = FORMAT


@dataclass
class Events:
    """What a journal says so far."""

    runner: dict[str, Any] | None = None
    """Its ``host``, ``pid``, ``token`` and the ``time`` of the claim."""
    outcomes: list[Outcome] = field(default_factory=list)
    """Of the ticket's first runs, in order."""
    last: int | None = None
    """The runner will start no run after this one."""
    closed: str | None = None
    """done, retired (out of walltime), stopped (as asked), lost (its worker or job ended), or fatal."""
    message: str = ""

    @classmethod
    def parse(cls, text: bytes) -> Events:
        events = cls()
        for kind, *content in _whole_lines(text):
            if kind == "run":
                events.outcomes.append(Outcome(*content))
            elif kind == "runner":
                events.runner = content[0]
            elif kind == "last":
                events.last = content[0]
            elif kind == "close":
                events.closed, events.message = content
        return events


def _whole_lines(text: bytes) -> list[Any]:
    """Up to the first that a crash or a full disk cut short."""
    lines = [line for line in text.split(b"\n")[:-1] if line]
    with contextlib.suppress(ValueError):
        return json.loads(b"[%b]" % b",".join(lines))
    parsed = []
    with contextlib.suppress(ValueError):
        for line in lines:
            parsed.append(json.loads(line))
    return parsed


@dataclass(frozen=True)
class Journal:
    results: str
    name: str

    def path(self, ending: str) -> str:
        return os.path.join(self.results, FOLDER, f"{self.name}.{ending}")

    def issue(self, ticket: Ticket) -> None:
        with open(self.path("todo"), "w") as file:
            file.write(json.dumps(vars(ticket)) + "\n")

    def claim(self) -> bool:
        return self._rename("todo", "log")

    def withdraw(self) -> bool:
        """Take the ticket back, unless a runner has it."""
        try:
            os.unlink(self.path("todo"))
        except FileNotFoundError:
            return False
        return True

    def stop(self) -> None:
        self._rename("log", "stop")

    def _rename(self, old: str, new: str) -> bool:
        try:
            os.rename(self.path(old), self.path(new))
        except FileNotFoundError:
            return False
        return True

    def read(self) -> tuple[bytes, bytes]:
        """The ticket's line, and the lines of events; both empty if no runner has claimed it."""
        for ending in ("log", "stop"):
            try:
                with open(self.path(ending), "rb") as file:
                    return file.readline(), file.read()
            except FileNotFoundError:
                continue
        return b"", b""

    def delete(self) -> None:
        for ending in ("log", "stop"):
            if os.path.exists(self.path(ending)):
                os.unlink(self.path(ending))


def journals(results: str) -> list[Journal]:
    try:
        files = os.listdir(os.path.join(results, FOLDER))
    except FileNotFoundError:
        return []
    names = {name for name, ending in map(os.path.splitext, files) if ending in (".todo", ".log", ".stop")}
    return [Journal(results, name) for name in sorted(names)]


def is_alive(runner: dict[str, Any] | None) -> bool | None:
    """Whether a runner still exists; None if it is not on this machine."""
    if runner is None or runner["host"] != machine():
        return None
    import psutil

    try:
        process = psutil.Process(runner["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and runner["token"] in process.cmdline()
    except psutil.Error:
        return False


def machine() -> str:
    """The host, and the container on it: process numbers mean something only within one."""
    try:
        return f"{os.uname().nodename} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return os.uname().nodename
