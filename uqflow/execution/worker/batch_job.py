"""The command of a batch job: a Dask worker that knows its walltime, and finishes its runs if the driver dies."""

from __future__ import annotations

import argparse
import asyncio
import os
import signal
import socket
import tempfile
import time
from pathlib import Path

import dask

from uqflow.execution.backends.keys import security
from uqflow.execution.backends.queues import slurm
from uqflow.execution.backends.queues.base import JOB_START, TERMINATED
from uqflow.execution.backends.servers import SETTINGS, QuietWorker
from uqflow.execution.worker.runner import DEADLINE
from uqflow.execution.worker.task import finish_batches


def _own_address(scheduler: str) -> str:
    """This node's address on the route to the scheduler: loopback, if that is where the scheduler listens."""
    host, _, port = scheduler.removeprefix("tls://").rpartition(":")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, int(port)))
        return probe.getsockname()[0]


async def _serve(options: argparse.Namespace, space: str) -> None:
    where = {"interface": options.interface} if options.interface else {"host": _own_address(options.scheduler)}
    worker = QuietWorker(
        options.scheduler,
        name=options.name,
        nthreads=options.slots,
        security=security(options.keys),
        protocol="tls",
        memory_limit=0,
        death_timeout=60,
        local_directory=space,
        **where,
    )
    async with worker:
        await worker.finished()


def _note_termination(number: int, frame: object) -> None:
    """Leave a line for the driver, which must tell a job that was deleted from one that crashed; then die."""
    signal.signal(number, signal.SIG_DFL)
    try:
        print(TERMINATED, flush=True)
    finally:
        signal.raise_signal(number)


def main() -> None:
    signal.signal(signal.SIGTERM, _note_termination)
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("scheduler")
    parser.add_argument("--name")
    parser.add_argument("--interface")
    parser.add_argument("--keys", type=Path)
    parser.add_argument("--slots", type=int)
    parser.add_argument("--walltime", type=float)
    options, _ = parser.parse_known_args()  # dask-jobqueue adds its own, which the batch system enforces anyway
    if not options.keys.is_dir():
        raise SystemExit(f"uqflow: cannot see {options.keys}. The study has ended, or --out is not on a shared disk.")
    asked_for = float(os.environ.get(JOB_START, time.time())) + options.walltime
    os.environ[DEADLINE] = str(min(asked_for, time.time() + slurm.seconds_left()))
    with dask.config.set(SETTINGS), tempfile.TemporaryDirectory(prefix="uqflow-") as space:
        try:
            asyncio.run(_serve(options, space))
        finally:
            finish_batches()


if __name__ == "__main__":
    main()
