"""The process that runs batches for one slot of a worker.

    python -m uqflow.execution.worker.runner RESULTS SLOT TOKEN

It reads the name of a batch from standard input, works through it, and answers with a line. Being a process of its
own, it escapes the worker's GIL, and it is still there to end the solver when the worker or the driver is killed.
"""

from __future__ import annotations

import errno
import json
import math
import os
import select
import sys
import threading
import time
from typing import Any

from uqflow.coupling.decks.template import fill, is_fixed
from uqflow.coupling.function_run import CannotLoad, FunctionRun
from uqflow.coupling.run_config import Job
from uqflow.coupling.solver_run import SolverRun, built_in_values
from uqflow.coupling.supervisor import TOKEN, Abandoned, Supervisor
from uqflow.ledger.journal import FOLDER, HEARTBEAT, Journal, Ticket, machine

DEADLINE = "UQFLOW_JOB_END"
"""Set by a batch job's worker: when its walltime ends, in seconds since the epoch."""
BATCH_SECONDS = 1.0
_IDLE_SECONDS = 120.0
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "UQFLOW_CORES")


class Runner:
    def __init__(self, results: str, slot: str, token: str) -> None:
        self.results, self.slot, self.token = results, int(slot), token
        self.supervisor = Supervisor(lifeline=0)
        self.deadline = float(os.environ.get(DEADLINE, math.inf))
        self.action: SolverRun | FunctionRun | None = None
        self.log: int | None = None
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
                data = data[os.write(self.log, data) :]

    def _write(self, *event: Any) -> None:
        self._append(json.dumps(event).encode() + b"\n")

    def _prepare(self, job_file: str) -> SolverRun | FunctionRun:
        with open(os.path.join(self.results, FOLDER, job_file)) as file:
            job = Job.from_json(file.read())
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(job.cores)) | {TOKEN: self.token})
        fixed = built_in_values(job, "", "")
        for name, template in job.env.items():
            template[:] = [os.path.expandvars(part) if isinstance(part, str) else part for part in template]
            if is_fixed(template) or job.function:
                os.environ[name] = fill(template, fixed)
        return (
            FunctionRun(job, self.supervisor)
            if job.function
            else SolverRun(job, self.results, self.supervisor, self.token)
        )

    def serve(self, name: str) -> dict[str, str]:
        """Run a batch if no other runner has, and say how it closed."""
        journal = Journal(self.results, name)
        closed, message = "done", ""
        try:
            if not journal.claim():
                return {"closed": "unclaimed"}
            self.log = os.open(journal.path("log"), os.O_WRONLY | os.O_APPEND)
            self._write("runner", {"host": machine(), "pid": os.getpid(), "token": self.token, "time": time.time()})
            self._run_batch(journal, Ticket(**json.loads(journal.read()[0])))
        except Abandoned as why:
            closed = str(why)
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

    def _run_batch(self, journal: Journal, ticket: Ticket) -> None:
        self.action = action = self.action or self._prepare(ticket.job)
        began = started = checked = time.monotonic()
        index, last = 0, len(ticket.runs) - 1

        def tick() -> None:
            nonlocal last, checked
            now = time.monotonic()
            if now - started > ticket.patience:
                self.supervisor.pin(None)
                if last > index:
                    self._write("last", last := index)
            if now - checked > 0.5:
                checked = now
                if not os.path.exists(journal.path("log")):
                    raise Abandoned("stopped")

        self.supervisor.tick = tick
        self.supervisor.pin(self.slot if ticket.pin else None)
        while index <= last and started - began < BATCH_SECONDS:
            if time.time() + ticket.needs > self.deadline:
                raise Abandoned("retired")
            key, number, inputs = ticket.runs[index]
            kept = None
            try:
                for _ in range(action.job.retries + 1):
                    outcome = action.run(key, number, json.loads(inputs))
                    if outcome.status == "ok":
                        break
                self._write("run", *outcome.fields())
                kept = outcome
                if outcome.seconds > 1 and self.log is not None:  # worth guarding from a power cut too
                    os.fsync(self.log)
            finally:
                action.put_away(number, kept)
            index, started = index + 1, time.monotonic()


def explain(error: OSError, results: object) -> str:
    """Why the study stops when uqflow's own files cannot be written."""
    where = error.filename or results
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"the disk is full at {where}. Free some space and run again: finished runs are kept"
    return f"{error.strerror or error}: {where}. Mend this and run again: finished runs are kept"


def main() -> None:
    runner = Runner(*sys.argv[1:])
    idle_since = time.monotonic()
    try:
        while not runner.supervisor.terminated and time.monotonic() - idle_since < _IDLE_SECONDS:
            if not select.select([0], [], [], 1.0)[0]:
                continue
            if not (name := os.read(0, 4096).decode().strip()):
                return
            os.write(1, json.dumps(runner.serve(name)).encode() + b"\n")
            idle_since = time.monotonic()
    except BrokenPipeError:
        return
    finally:
        if runner.action:
            runner.action.close()


if __name__ == "__main__":
    main()
