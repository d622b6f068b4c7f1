"""The process that runs batches for one slot of a worker.

    python -m uqflow.execution.worker.runner RESULTS SLOT TOKEN

It reads the name of a batch from standard input, works through it, and answers with a line. Being a process of its
own, it escapes the worker's GIL, and it is still there to end the solver when the worker or the driver is killed.
"""

from __future__ import annotations

import contextlib
import errno
import json
import math
import os
import select
import sys
import threading
import time
from functools import partial
from typing import Any

from uqflow.coupling.decks.template import fill, is_fixed
from uqflow.coupling.function_run import CannotLoad, FunctionRun
from uqflow.coupling.run_config import RunConfig
from uqflow.coupling.solver_run import SolverRun, built_in_values
from uqflow.coupling.supervisor import TOKEN, Abandoned, Supervisor
from uqflow.disks import FULL, retried, with_retries
from uqflow.execution.worker.placement import Placement
from uqflow.execution.worker.preemption import wait_out_preemption
from uqflow.execution.worker.site_check import SiteCheck, SiteFault, seconds_of_doubt
from uqflow.ledger.journal import FOLDER, HEARTBEAT, Batch, BatchRun, Journal, machine
from uqflow.ledger.lock import LockLost
from uqflow.ledger.outcome import Outcome

DEADLINE = "UQFLOW_JOB_END"
"""Set by a batch job's worker: when its walltime ends, in seconds since the epoch."""
BATCH_SECONDS = 1.0
"""A runner starts no more of a batch's runs after this long, so that the driver hears of its work often."""
_IDLE_SECONDS = 120.0
"""A runner with no batch for this long exits, as its driver may be gone. The task starts another if need be."""
_STOP_CHECK_SECONDS = 0.5
"""How often a runner looks on the shared disk to see if the driver has stopped its batch."""
_WORTH_SYNCING = 1.0
"""A run that took more seconds than this is worth a wait for the disk, to guard it from a power cut too."""
_RAN_OUT = 0
"""A runner that finds no room gives this date to the model's configuration file, which takes none. Otherwise the room
that it frees next would hide the cause of their failures from the other runners."""
_STDIN, _STDOUT = 0, 1
_write_bytes = retried(os.write)


class Runner:
    """Claims batches, makes their runs one after the other, and writes each event to the batch's journal."""

    def __init__(self, results: str, slot: str, token: str) -> None:
        self.results = results
        self.slot = int(slot)
        self.token = token
        self.supervisor = Supervisor(lifeline=_STDIN)
        self.deadline = float(os.environ.get(DEADLINE, math.inf))
        self.action: SolverRun | FunctionRun | None = None
        """Made for the first batch, and kept until one is for other nodes: all a runner's batches are of one model."""
        self.prepared_for: tuple[tuple[str, ...], bool] | None = None
        self.placement = Placement(in_own_job=DEADLINE in os.environ)
        self.site_check: SiteCheck | None = None
        self.config_path = ""
        self.log: int | None = None
        """The descriptor of the journal in hand."""
        self.writing = threading.Lock()
        threading.Thread(target=self._beat, daemon=True).start()

    def _beat(self) -> None:
        while True:
            time.sleep(HEARTBEAT)
            try:
                self._append(b"\n")
            except OSError:
                continue

    def _append(self, data: bytes) -> None:
        with self.writing:
            while data and self.log is not None:
                data = data[_write_bytes(self.log, data) :]

    def _write(self, *event: Any) -> None:
        self._append(json.dumps(event).encode() + b"\n")

    def _prepare(self, batch: Batch) -> SolverRun | FunctionRun:
        """Read the configuration, and set the environment variables that are the same for every run."""
        self.config_path = os.path.join(self.results, FOLDER, batch.config_file)
        with open(self.config_path) as file:
            config = RunConfig.from_json(file.read())
        self.placement.enter(config, batch.hosts, batch.overlap)
        os.environ[TOKEN] = self.token
        self.site_check = SiteCheck(config, self.supervisor, os.environ) if config.hosts else None
        fixed = built_in_values(config, "", "")
        for name, template in config.env.items():
            template[:] = [os.path.expandvars(part) if isinstance(part, str) else part for part in template]
            if is_fixed(template) or config.function:
                os.environ[name] = fill(template, fixed)
        if config.function:
            return FunctionRun(config, self.supervisor)
        return SolverRun(config, self.results, self.supervisor, self.token)

    def serve(self, name: str) -> dict[str, str]:
        """Run a batch if no other runner has, and say how it closed."""
        journal = Journal(self.results, name)
        closed, message = "done", ""
        try:
            if not journal.claim():
                return {"closed": "unclaimed"}
            self.log = os.open(journal.path("log"), os.O_WRONLY | os.O_APPEND)
            self._write("runner", {"host": machine(), "pid": os.getpid(), "token": self.token, "time": time.time()})
            self._run_batch(journal, Batch.from_stored(json.loads(journal.read().batch)))
        except Abandoned as why:
            closed = str(why)
        except SiteFault as fault:
            closed, message = "site", str(fault)
        except CannotLoad as error:
            closed, message = "fatal", str(error)
        except OSError as error:
            closed, message = "fatal", explain(error, self.results)
        try:
            self._write("close", closed, message)
        except OSError:  # the answer says it too
            pass
        finally:
            with self.writing:
                if self.log is not None:
                    os.close(self.log)
                self.log = None
        return {"closed": closed, "message": message}

    def _run_batch(self, journal: Journal, batch: Batch) -> None:
        if self.action is None or (batch.hosts, batch.overlap) != self.prepared_for:
            if self.action:
                self.action.close()
            self.action = self._prepare(batch)
            self.prepared_for = (batch.hosts, batch.overlap)
        batch_began = run_began = checked_at = time.monotonic()
        index = 0
        last = len(batch.runs) - 1

        def tick() -> None:
            """While a run goes on: hand the rest back if it is long, and give up if the driver says so."""
            nonlocal last, checked_at
            now = time.monotonic()
            if now - run_began > batch.patience:
                self.supervisor.pin(None)
                if last > index:
                    last = index
                    self._write("last", last)
            if now - checked_at > _STOP_CHECK_SECONDS:
                checked_at = now
                if _is_gone(journal.path("log")):
                    raise Abandoned("stopped")

        self.supervisor.tick = tick
        self.supervisor.pin(self.slot if batch.pin else None)
        while index <= last and run_began - batch_began < BATCH_SECONDS:
            if not batch.hosts and time.time() + batch.needs > self.deadline:  # an allocation's driver sees to this
                raise Abandoned("retired")
            self._run(self.action, batch.runs[index])
            index += 1
            run_began = time.monotonic()

    def _run(self, action: SolverRun | FunctionRun, run: BatchRun) -> None:
        """Make one run, with its retries, and record it."""
        recorded = None
        try:
            for _ in range(action.config.retries + 1):
                outcome = self._attempt(action, run)
                wait_out_preemption(action, outcome, self.supervisor)
                if outcome.status == "ok":
                    break
            self._write("run", *outcome.fields())
            recorded = outcome
            if outcome.seconds > _WORTH_SYNCING and self.log is not None:
                retried(os.fsync)(self.log)
        except OSError as error:
            if error.errno in FULL:
                with contextlib.suppress(OSError):
                    os.utime(self.config_path, (_RAN_OUT, _RAN_OUT))
            raise
        finally:
            action.put_away(run.number, recorded)

    def _attempt(self, action: SolverRun | FunctionRun, run: BatchRun) -> Outcome:
        """An outcome that is the solver's own. A fault of the disk that does not pass is raised."""
        faults: list[str] = []
        once = partial(action.run, run.key, run.number, json.loads(run.inputs))
        if self.site_check:
            self.site_check.before()
        outcome = with_retries(once, faults.append, self.supervisor.sleep)
        if DEADLINE in os.environ:
            self.supervisor.sleep(seconds_of_doubt(outcome.seconds, time.time() - self.deadline))
        if self.site_check:
            self.site_check.after(outcome)
        if outcome.status != "ok" and self._another_ran_out():
            raise OSError(errno.ENOSPC, "another run found no room there, or went over the quota")
        if outcome.status == "ok" and faults:
            outcome.log = faults[-1]
        return outcome

    def _another_ran_out(self) -> bool:
        try:
            with open(self.config_path, "rb") as file:  # NFS may answer a bare stat from its cache
                return os.fstat(file.fileno()).st_mtime == _RAN_OUT
        except FileNotFoundError:
            return False


def _is_gone(path: str) -> bool:
    """A disk that does not answer is no reason to give up a run."""
    try:
        os.stat(path)
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


def explain(error: OSError, results: object) -> str:
    """Why the study stops when a disk fails it, with the system's own words."""
    if isinstance(error, LockLost):
        return str(error)
    where, words = error.filename or results, error.strerror or error
    if error.errno == errno.ENOSPC:
        what = f"the disk is full at {where} ({words}). Free some space"
    elif error.errno == errno.EDQUOT:
        what = f"your share of the disk is full at {where} ({words}). Free some space or files, or ask for more quota,"
    elif error.errno == errno.EFBIG:
        what = f"a file has reached the largest size allowed at {where} ({words}). Raise `ulimit -f`"
    else:
        what = f"{words}: {where}. Mend this"
    return f"{what} and run again: finished runs are kept"


def main() -> None:
    runner = Runner(*sys.argv[1:])
    idle_since = time.monotonic()
    try:
        while not runner.supervisor.terminated and time.monotonic() - idle_since < _IDLE_SECONDS:
            if not select.select([_STDIN], [], [], 1.0)[0]:
                continue
            if not (name := os.read(_STDIN, 4096).decode().strip()):  # the worker has closed the pipe
                return
            os.write(_STDOUT, json.dumps(runner.serve(name)).encode() + b"\n")
            idle_since = time.monotonic()
    except BrokenPipeError:
        return
    finally:
        if runner.action:
            runner.action.close()
        runner.placement.close()


if __name__ == "__main__":
    main()
