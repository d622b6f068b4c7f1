"""Dask's scheduler and worker as uqflow starts them: no port that was not asked for, and no noise."""

from __future__ import annotations

import logging
from importlib.util import find_spec
from typing import Any

import dask
from distributed import Client, Scheduler, SpecCluster, Worker

from uqflow.errors import StepError

_LOG = logging.getLogger("distributed")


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
