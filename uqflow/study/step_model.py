"""A model as one step sees it: with the study's rules for failed and short runs applied, and its batches reported."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from uqflow.models.model import Choice, Failure, Model, Runs
from uqflow.models.series import SLACK, ShortRuns
from uqflow.numerics.arrays import Array


class Evaluated(NamedTuple):
    """Points, with shape (n, d), and their runs."""

    points: Array
    runs: Runs


class StepModel(Model):
    def __init__(
        self, model: Model, short_runs: Mapping[str, ShortRuns], record: Callable[[Array, Runs], None] | None
    ) -> None:
        """``short_runs`` is by output. ``record`` is told of every batch."""
        super().__init__(model.outputs, process=model.process, stochastic=model.stochastic)
        self.model = model
        self.short_runs = short_runs
        self.record = record
        self.first: Evaluated | None = None
        """The step's first batch."""
        self._spans: dict[str, tuple[float, float]] = {}
        """For each output whose short runs fail, the widest span that this step has seen."""

    def __call__(self, points: Array) -> Runs:
        return self._seen(points, self.model(points))

    def seeded(self, points: Array, seeds: Array) -> Runs:
        return self._seen(points, self.model.seeded(points, seeds))

    def recall(self, choice: Choice) -> Choice:
        return self.model.recall(choice)

    def _seen(self, points: Array, runs: Runs) -> Runs:
        for name, rule in self.short_runs.items():
            if name in runs.series:
                runs.series[name] = replace(runs.series[name], short_runs=rule)
                if rule == "fail" and runs.ok.any():
                    runs = self._fail_short_runs(name, runs)
        self.first = self.first or Evaluated(points, runs)
        if self.record:
            self.record(points, runs)
        return runs

    def _fail_short_runs(self, name: str, runs: Runs) -> Runs:
        starts, ends = runs.series[name].spans()
        start, end = starts[runs.ok].min(), ends[runs.ok].max()
        if name in self._spans:
            known_start, known_end = self._spans[name]
            start, end = min(start, known_start), max(end, known_end)
            if known_end - known_start < (1 - SLACK) * (end - start):
                self.model.warnings.append(
                    f"The first runs of {name} were all shorter than later ones, and could not be known to have failed."
                    " Have the solver itself report an early stop, or ask for larger batches."
                )
        self._spans[name] = start, end
        short = runs.ok & runs.series[name].falls_short(start, end)
        newly_failed = int(np.sum(short))  # apart, since the driver's thread counts too, and may do so during a call
        self.model.tally.failed += newly_failed
        return runs.failing(short, Failure(f"{name} is shorter than in other runs"))
