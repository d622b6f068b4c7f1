"""Dask's scheduler and worker as uqflow starts them: no port that was not asked for, and no noise."""

from __future__ import annotations

import logging
import os
import shutil
import socket
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, SpecCluster, Worker

from uqflow.errors import StepError
from uqflow.execution.backends.keys import make_keys, security
from uqflow.execution.options import Execution

_LOG = logging.getLogger("distributed")
_POLL = 0.05


class QuietScheduler(Scheduler):
    """Dask serves HTTP, in clear text, even when its dashboard is off. This one does so only for a dashboard."""

    def start_http_server(self, routes: Any, dashboard_address: Any, *arguments: Any, **options: Any) -> None:
        if dashboard_address:
            super().start_http_server(routes, dashboard_address, *arguments, **options)


class QuietWorker(Worker):
    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        pass


SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing": False,  # every task names its worker
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.tick.limit": "1h",
}


class OwnCluster:
    """A scheduler in a thread of this process, with its client."""

    def __init__(self, scheduler: dict[str, Any], dashboard: int | None, worker: dict[str, Any] | None = None) -> None:
        settings = dict(SETTINGS)
        if dashboard is not None:
            if not find_spec("bokeh"):
                raise StepError("execution.dashboard needs the bokeh package; install it, or remove the key")
            scheduler |= {"dashboard": True, "dashboard_address": f"127.0.0.1:{dashboard}"}
            del settings["distributed.scheduler.http.routes"]
        self._log_level = _LOG.level
        _LOG.setLevel(logging.CRITICAL + 1)  # what matters comes back as a task's answer or a lost worker
        with dask.config.set(settings):
            self.cluster = SpecCluster(
                scheduler={"cls": QuietScheduler, "options": {"dashboard": False} | scheduler},
                workers={"local": {"cls": QuietWorker, "options": worker}} if worker else {},
                security=scheduler.get("security"),
            )
            self.client = Client(self.cluster, set_as_default=False)

    def close(self) -> None:
        self.client.close()
        self.cluster.close()
        _LOG.setLevel(self._log_level)


class SecureCluster(OwnCluster):
    """A scheduler for workers on other nodes, under TLS with keys that last as long as it does.

    It listens on one address: by default that of this machine's name. Dask's own default would be every interface.
    """

    def __init__(self, execution: Execution, host: str | None, folder: Path, session: str) -> None:
        self.keys = folder / f".keys-{session}"
        for old in folder.glob(".keys-*"):  # of a driver that was killed
            shutil.rmtree(old, ignore_errors=True)
        make_keys(self.keys)
        options: dict[str, Any] = {"protocol": "tls", "port": 0, "security": security(self.keys)}
        try:
            if execution.interface:
                options["interface"] = execution.interface
            else:
                options["host"] = socket.gethostbyname(host or os.uname().nodename)
            # A suspended job sends no heartbeats, and must keep its runs. TCP's keep-alive still finds a dead node.
            with dask.config.set({"distributed.scheduler.worker-ttl": None}):
                super().__init__(options, execution.dashboard)
        except (OSError, ValueError, RuntimeError) as error:
            shutil.rmtree(self.keys)
            raise StepError(
                f"the scheduler cannot listen ({error}); set execution.host or execution.interface"
            ) from error

    def workers_by_name(self) -> dict[str, str]:
        """The address of each worker that is connected."""
        return {state.name: address for address, state in list(self.cluster.scheduler.workers.items())}

    def wait_for_tasks(self, seconds: float) -> None:
        """Return once no worker that is still connected has a task, or after so long."""
        deadline = time.monotonic() + seconds
        workers = self.cluster.scheduler.workers
        while any(state.processing for state in list(workers.values())) and time.monotonic() < deadline:
            time.sleep(_POLL)

    def close(self) -> None:
        try:
            super().close()
        finally:
            shutil.rmtree(self.keys, ignore_errors=True)
