"""Runs that were lost with their workers, and whether the point or the site is to blame."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

from uqflow.execution.backends.base import Backend
from uqflow.execution.run_queue import Point, ServedModel
from uqflow.ledger.journal import BatchRun

MAX_LOSSES = 4
"""A point whose worker dies under it this many times is a failed run."""
MAX_SITE_LOSSES = 20
"""A point that the site interrupts this many times stops its model, with nothing recorded. It may be bringing nodes
down, or be too long for a queue that preempts, and would be tried for ever."""


@dataclass(eq=False)
class Loss:
    point: Point
    run: BatchRun
    model: ServedModel
    worker: str
    at: float = field(default_factory=time.monotonic)


class Losses:
    """A batch system takes a while to say why a job ended. Meanwhile the loss counts against the point, which runs
    again; only a point with no losses left waits for the answers."""

    def __init__(self) -> None:
        self._unexplained: list[Loss] = []
        self._waiting: list[Loss] = []
        """The last loss of each point that waits."""

    def add(self, loss: Loss) -> bool:
        """Whether its point may run again at once."""
        loss.point.losses += 1
        self._unexplained.append(loss)
        if loss.point.losses >= MAX_LOSSES:
            self._waiting.append(loss)
        return loss.point.losses < MAX_LOSSES

    def settle(self, backend: Backend) -> list[Loss]:
        """Take back the losses that were the site's. Gives the last loss of each point whose wait is over."""
        for loss in list(self._unexplained):
            if backend.has_explained(loss.worker, time.monotonic() - loss.at):
                self._unexplained.remove(loss)
                if fault := backend.fault_of_site(loss.worker):
                    loss.point.losses -= 1
                    blame_site(loss, fault)
        in_doubt = {loss.point.key for loss in self._unexplained}
        settled = [loss for loss in self._waiting if loss.point.losses < MAX_LOSSES or loss.point.key not in in_doubt]
        self._waiting = [loss for loss in self._waiting if loss not in settled]
        return settled


def blame_site(loss: Loss, fault: str) -> None:
    loss.point.site_losses += 1
    if loss.point.site_losses >= MAX_SITE_LOSSES:
        loss.model.stop_reason = loss.model.stop_reason or (
            f"the site ended the job of one point {MAX_SITE_LOSSES} times, last in run {loss.run.number} ({fault}). "
            "Run again, perhaps in another queue: finished runs are kept"
        )
