"""The file of one batch of runs, through which no run is lost and none is run twice.

The driver writes the batch as one line of JSON, in ``flight/NAME.todo``. A runner claims it by renaming it to
``NAME.log``, which only one can do, and then appends a line for each event:

    ["runner", {"host": ..., "pid": ..., "token": ..., "time": ...}]    who has claimed the batch
    ["run", status, reason, log, completed, readings, seconds]          the batch's next run has ended
    ["last", index]                                                     the runs after this one are handed back
    ["close", how, message]                                             the runner is done with the batch

The driver deletes the file once those runs are in the ledger; if it dies first, the next driver reads the file instead.
Renaming it to ``NAME.stop`` tells the runner to give up. Everything here is a rename or an append by a single writer,
so it holds on NFS.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from uqflow.disks import retried
from uqflow.ledger.outcome import Outcome

FORMAT = 1
FOLDER = "flight"
"""Where the journals are, below the results directory."""
CONFIG_ENDING = ".job"
"""Of the file beside the journals that holds a ``RunConfig``. Like ``FOLDER``, it is part of the stored format."""
HEARTBEAT = 5.0
"""A live runner appends an empty line this often, in seconds."""


class BatchRun(NamedTuple):
    """One run of a batch."""

    key: str
    number: int
    inputs: str
    """As JSON."""


@dataclass
class Batch:
    """The runs that one runner is to make in turn. It is the first line of a journal."""

    config_file: str
    """The file, in the same folder, that holds the ``RunConfig``."""
    model: str
    """The model's fingerprint."""
    runs: list[BatchRun]
    patience: float = 0.1
    """Once a run has taken this many seconds, the runner hands the rest of the batch back."""
    needs: float = 0.0
    """The seconds of walltime that must be left for a run to start."""
    pin: bool = False
    """The runs are so short that moving between cores would cost a sixth of their time."""
    hosts: tuple[str, ...] = ()
    """In an allocation, the nodes that are set aside for each run."""
    overlap: bool = False
    """Slurm may count their cores as taken by a dead run's step, so a solver's own steps must not wait for them."""

    def stored(self) -> dict[str, Any]:
        """As a journal holds it, where ``config_file`` is called ``job``.

        Only the runner needs ``hosts`` and ``overlap``, and only in an allocation, so they do not change the format.
        """
        content = {
            "job": self.config_file,
            "model": self.model,
            "runs": self.runs,
            "patience": self.patience,
            "needs": self.needs,
            "pin": self.pin,
            "format": FORMAT,
        }
        if self.hosts or self.overlap:
            content |= {"hosts": self.hosts, "overlap": self.overlap}
        return content

    @classmethod
    def from_stored(cls, content: Mapping[str, Any]) -> Batch:
        runs = [BatchRun(*run) for run in content["runs"]]
        place = tuple(content.get("hosts", ())), content.get("overlap", False)
        return cls(
            content["job"], content["model"], runs, content["patience"], content["needs"], content["pin"], *place
        )


class RunnerId(NamedTuple):
    """The runner process that has claimed a batch."""

    host: str
    """As ``machine`` gives it."""
    pid: int
    token: str
    """Random text on its command line, which tells it from a later process with the same number."""


class JournalText(NamedTuple):
    """A journal's bytes: its first line, and all the others."""

    batch: bytes
    events: bytes


@dataclass
class Events:
    """What a journal says so far."""

    runner: RunnerId | None = None
    outcomes: list[Outcome] = field(default_factory=list)
    """Of the batch's first runs, in order."""
    last: int | None = None
    """The runner will start no run after the one at this index."""
    closed: str | None = None
    """done, retired (out of walltime), stopped (as asked), lost (its worker or job ended), site (a node or Slurm
    failed under a run), or fatal."""
    message: str = ""

    @classmethod
    def parse(cls, text: bytes) -> Events:
        events = cls()
        for kind, *content in _whole_lines(text):
            if kind == "run":
                events.outcomes.append(Outcome(*content))
            elif kind == "runner":
                claim = content[0]
                events.runner = RunnerId(claim["host"], claim["pid"], claim["token"])
            elif kind == "last":
                events.last = content[0]
            elif kind == "close":
                events.closed, events.message = content
        return events


def _whole_lines(text: bytes) -> list[Any]:
    """The parsed lines, up to the first that a crash or a full disk cut short."""
    lines = [line for line in text.split(b"\n")[:-1] if line]
    with contextlib.suppress(ValueError):  # the usual case: all are whole, and one call parses them faster
        return json.loads(b"[%b]" % b",".join(lines))
    parsed = []
    with contextlib.suppress(ValueError):
        for line in lines:
            parsed.append(json.loads(line))
    return parsed


@dataclass(frozen=True)
class Journal:
    """The operations on one batch's file, under whichever ending it has now."""

    results: str
    name: str

    def path(self, ending: str) -> str:
        return os.path.join(self.results, FOLDER, f"{self.name}.{ending}")

    @retried
    def issue(self, batch: Batch) -> None:
        with open(self.path("todo"), "w") as file:
            file.write(json.dumps(batch.stored()) + "\n")

    def claim(self) -> bool:
        """Take the batch for this runner; False if another has it, or the driver has withdrawn it."""
        return self._rename("todo", "log")

    @retried
    def withdraw(self) -> bool:
        """Take the batch back; False if a runner has claimed it."""
        try:
            os.unlink(self.path("todo"))
        except FileNotFoundError:
            return False
        return True

    def stop(self) -> None:
        """Tell the runner to give up."""
        self._rename("log", "stop")

    @retried
    def _rename(self, old: str, new: str) -> bool:
        try:
            os.rename(self.path(old), self.path(new))
        except FileNotFoundError:
            return False
        return True

    @retried
    def read(self) -> JournalText:
        """What the file holds; nothing if no runner has claimed it."""
        for ending in ("log", "stop"):
            try:
                with open(self.path(ending), "rb") as file:
                    return JournalText(file.readline(), file.read())
            except FileNotFoundError:
                continue
        return JournalText(b"", b"")

    @retried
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


def is_alive(runner: RunnerId | None) -> bool | None:
    """Whether a runner still exists; None if it is not on this machine."""
    if runner is None or runner.host != machine():
        return None
    import psutil

    try:
        process = psutil.Process(runner.pid)
        return process.status() != psutil.STATUS_ZOMBIE and runner.token in process.cmdline()
    except psutil.Error:
        return False


def machine() -> str:
    """The host, and the container on it: process numbers mean something only within one."""
    try:
        return f"{os.uname().nodename} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return os.uname().nodename


def host_name(machine_name: str) -> str:
    """The host alone, out of what ``machine`` gave."""
    return machine_name.split()[0]
