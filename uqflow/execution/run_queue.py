"""Which runs are wanted, by whom, and which goes next."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Protocol

from uqflow.coupling.run_config import RunConfig
from uqflow.execution.backends.base import Resources
from uqflow.execution.pacing import Pace
from uqflow.ledger.ledger import Record

SUSPECT_LOSSES = 2
"""One loss may be chance. After this many, the point itself is suspected of killing its worker."""


@dataclass(eq=False)
class ServedModel:
    """What the dispatcher knows of one model."""

    fingerprint: str
    config: RunConfig
    config_file: str
    """Where runners find ``config``, among the journals."""
    resources: Resources
    pace: Pace
    stop_reason: str | None = None
    """Once there is one, no more of its runs start."""


@dataclass(slots=True)
class Point:
    """A point that is to be run."""

    key: str
    number: int | None = None
    """Of its run, and of that run's directory. It gets the next free one when it is put in a batch."""
    losses: int = 0
    """How often a worker has died while running it."""
    site_losses: int = 0
    """How often the site has ended its worker, which is not counted in ``losses``."""

    @property
    def is_suspect(self) -> bool:
        return self.losses >= SUSPECT_LOSSES


class Caller(Protocol):
    """What the dispatcher needs from whoever asks it for runs."""

    def inputs(self, rows: Sequence[int]) -> list[str]:
        """The inputs of these points, as JSON."""

    def accept(self, record: Record, adopted: bool) -> bool:
        """Take a finished run, which is ``adopted`` if an earlier driver started it; False if it has to run again."""

    def review(self, running: int) -> str | None:
        """Called often. A reason to start no more runs, if there is one; it raises ``StepError`` to stop at once."""


@dataclass(eq=False)
class Request:
    """The runs that one call of a model lacks."""

    model: ServedModel
    caller: Caller
    missing: dict[str, int]
    """By key, the caller's row of each point that has no run yet."""
    priority: int = 0
    """The highest is served first, and among equals the oldest."""
    queue: deque[Point] = field(default_factory=deque)
    ended: Future[None] = field(default_factory=Future)
    """Done once no run is missing, or with the ``StepError`` that stopped them."""


class RunQueue:
    """The open requests, most urgent first.

    A wanted point is either in one open batch, or in the queue of the most urgent request that wants it. That is why
    none runs twice, however many steps want it.
    """

    def __init__(self) -> None:
        self.requests: list[Request] = []
        self.points: dict[str, Point] = {}
        """Every wanted point, by key."""

    def add(self, request: Request, under_way: set[str]) -> None:
        """``under_way`` holds the keys of the runs in open batches."""
        place = sum(other.priority >= request.priority for other in self.requests)
        self.requests.insert(place, request)
        taken_over = set()
        for other in self.requests[place + 1 :]:
            if shared := {point.key for point in other.queue if point.key in request.missing}:
                other.queue = deque(point for point in other.queue if point.key not in shared)
                taken_over |= shared
        for key in request.missing:
            is_new = key not in self.points
            if is_new:
                self.points[key] = Point(key)
            if key in taken_over or (is_new and key not in under_way):
                request.queue.append(self.points[key])

    def wanting(self, key: str) -> list[Request]:
        return [request for request in self.requests if key in request.missing]

    def put_last(self, point: Point) -> None:
        self.wanting(point.key)[0].queue.append(point)

    def put_first(self, points: Sequence[Point]) -> None:
        for point in reversed(points):
            self.wanting(point.key)[0].queue.appendleft(point)

    def drop(self, requests: Iterable[Request]) -> None:
        """No other request may want their points: they are complete, or all those of their models."""
        for request in list(requests):
            self.requests.remove(request)
            for key in request.missing:
                self.points.pop(key, None)

    def take(self, request: Request, size: int, suspect_is_running: bool) -> list[Point]:
        """At most ``size`` points for the request's next batch; none if those that are left must wait.

        A point that was lost goes alone, and only one suspect runs at a time. A worker that dies takes the runs of all
        its slots along, and this finds the culprit before its innocent neighbours have been lost as often.
        """
        queue = request.queue
        if queue[0].losses:
            for index, point in enumerate(queue):
                if not (point.is_suspect and suspect_is_running):
                    del queue[index]
                    return [point]
            return []
        points: list[Point] = []
        while queue and len(points) < size and not queue[0].losses:
            points.append(queue.popleft())
        return points
