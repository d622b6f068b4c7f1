"""What methods share in following the study's ``batch``, which asks for fewer and larger rounds of runs.

A *round* is one call of the model: its runs are made at once, and the method waits for them all. So with a slow solver
and enough workers, a step's time is its number of rounds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from uqflow.models.model import Choice, Model, Runs
from uqflow.numerics.arrays import Array

SMALLEST_BATCH = 4
"""Unless the user asks for less. Each batch costs a fit, and a smaller one leaves parallel workers idle."""
OWN_SIZE = "its own 'size' sets its rounds; raise or remove that"

Found = TypeVar("Found")
Task = Generator[Array, Array, Found]
"""A computation that yields points (n, d) whenever it needs runs, is sent their values (n,), and returns its result."""


class Rounds(NamedTuple):
    """A forecast of a method's rounds, with the meanings that ``Forecast`` gives them."""

    number: int
    size: int
    held_back: str = ""


class Schedule(NamedTuple):
    """How a method that learns spends its runs: on a first design, and then on batches."""

    first: int
    batch: int
    held_back: str = ""
    """Why that is not the study's batch, if it is not."""

    def rounds(self, runs: int) -> Rounds:
        """If these runs are all spent. The last batch may be a short one."""
        return Rounds(1 + math.ceil(max(0, runs - self.first) / self.batch), self.batch, self.held_back)


def whole_batches(runs: int, batch: int) -> int:
    """The multiple of a batch that is nearest to these runs, and at least one batch."""
    return batch * max(1, round(runs / batch))


def fitted_schedule(runs: int, batch: int, *, first: int, least_first: int, fewest_batches: int) -> Schedule:
    """Spend ``runs`` in rounds of the study's ``batch``, or in smaller ones if too few would follow the first design.

    That design has about ``first`` runs, and never under ``least_first``.
    """
    least = min(batch, SMALLEST_BATCH)
    size = max(least, min(batch, math.ceil(runs / (1 + fewest_batches))))
    first = min(runs, max(least_first, min(whole_batches(first, size), runs - fewest_batches * size)))
    size = max(least, min(size, math.ceil((runs - first) / fewest_batches)))
    if size == batch:
        return Schedule(first, size)
    return Schedule(first, size, "larger rounds would be too few to learn from; a larger budget allows them")


def side_by_side(tasks: Sequence[Task[Found]], evaluate: Callable[[Array], Array]) -> list[Found]:
    """Advance independent tasks in step, so that a round has the runs of them all. It returns their results."""
    results: dict[int, Found] = {}
    wanted: dict[int, Array] = {}

    def advance(index: int, values: Array | None) -> None:
        try:
            wanted[index] = next(tasks[index]) if values is None else tasks[index].send(values)
        except StopIteration as end:
            results[index] = end.value
            wanted.pop(index, None)

    for index in range(len(tasks)):
        advance(index, None)
    while wanted:
        ends = np.cumsum([len(points) for points in wanted.values()])
        values = evaluate(np.concatenate(list(wanted.values()))) if ends[-1] else np.empty(0)
        for index, own in zip(list(wanted), np.split(values, ends[:-1]), strict=True):
            advance(index, own)
    return [results[index] for index in range(len(tasks))]


class RunsAhead(Model):
    """A model whose first round also runs some ``points`` that are known to be wanted later, and keeps their runs."""

    def __init__(self, model: Model, points: Array) -> None:
        super().__init__(model.outputs, stochastic=model.stochastic)
        self.model, self.points = model, points
        self.kept: Runs | None = None

    def __call__(self, points: Array) -> Runs:
        if self.kept is not None:
            return self.kept if np.array_equal(points, self.points) else self.model(points)
        runs = self.model(np.vstack([points, self.points]))
        is_own = np.arange(len(runs)) < len(points)
        self.kept = runs.take(~is_own)
        return runs.take(is_own)

    def recall(self, choice: Choice) -> Choice:
        return self.model.recall(choice)
