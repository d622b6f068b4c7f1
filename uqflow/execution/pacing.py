"""How many runs go into a batch, and how long they are expected to take, learnt from the runs so far.

A Dask task has a fixed cost in the driver, so short runs must share one. But runs in one batch wait for each other,
so a batch is sized to last a fraction of a second, which for any slow solver is a single run. The numbers here change
only the speed, never a result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from uqflow.execution.worker.runner import BATCH_SECONDS
from uqflow.ledger.outcome import Outcome

BATCH_FILL = 0.7
"""The share of ``BATCH_SECONDS`` that a batch is sized to last. The rest is room for slower runs."""
RUNS_PER_SUCCESS = 4
"""A batch holds at most this many runs for each success so far, so that a wrong set-up is stopped after few runs."""
MAX_BATCH = 2000
"""This bounds the size of a journal, which is parsed whole each time that it is read."""
SHORT_RUN = 0.01
"""Seconds. Under this, a run costs less than a Dask task does (docs/benchmarks.md, "Launcher")."""
SHORTEST_RUN = 1e-4
"""Seconds. Writing and recording a run takes time too, so none is counted as shorter."""
LEAST_PATIENCE = 0.1
PATIENCE_IN_RUNS = 3
"""A run is long once it has taken this many typical runs, and ``LEAST_PATIENCE`` seconds."""
WALLTIME_MARGIN = 1.5
"""The next run may take this many times the longest so far. More would waste the end of each job."""
WALLTIME_SPARE = 2.0
"""Seconds, to read a run's outputs and record them."""


@dataclass
class Pace:
    """What is known of the durations of one model's runs, in seconds."""

    timeout: float | None
    longest: float | None
    """Of the runs in which the solver ended well, earlier invocations included."""
    typical: float | None = None
    successes: int = 0

    def note_run(self, outcome: Outcome) -> None:
        if not outcome.completed:
            return
        self.longest = max(self.longest or 0.0, outcome.seconds)
        if outcome.status == "ok":
            self.successes += 1

    def note_batch(self, outcomes: Sequence[Outcome]) -> None:
        """The typical duration rises at once and falls by halves, since too large a batch is the worse mistake."""
        if not outcomes:
            return
        mean = max(sum(outcome.seconds for outcome in outcomes) / len(outcomes), SHORTEST_RUN)
        self.typical = mean if self.typical is None else max(mean, (mean + self.typical) / 2)

    @property
    def runs_are_short(self) -> bool:
        return self.typical is not None and self.typical < SHORT_RUN

    def batch_size(self, queued: int, workers: int) -> int:
        if self.typical is None:
            return 1
        fitting = int(BATCH_FILL * BATCH_SECONDS / self.typical)
        fair_share = math.ceil(queued / workers)
        return max(1, min(fitting, fair_share, RUNS_PER_SUCCESS * self.successes, MAX_BATCH))

    def patience(self) -> float:
        """How long a run may take before its runner hands the rest of the batch back."""
        return max(LEAST_PATIENCE, PATIENCE_IN_RUNS * (self.typical or 0.0))

    def fits(self, seconds_left: float) -> bool:
        """Whether to start a run in an allocation that ends in so many seconds. Its first runs go without a margin,
        since the next job would be no longer."""
        if self.typical is None or self.longest is None:
            return (self.longest or 0.0) < seconds_left
        return self.walltime_needed() < seconds_left

    def walltime_needed(self) -> float:
        """The walltime that a job must have left to start a run. The timeout bounds it."""
        if self.longest is None:
            expected = self.timeout or 0.0
        else:
            expected = min(WALLTIME_MARGIN * self.longest, self.timeout or math.inf)
        return expected + WALLTIME_SPARE
