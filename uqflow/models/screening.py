"""Checks on a batch of runs, whichever model or table it comes from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from uqflow.models.failure_values import is_mark, marked_reason
from uqflow.models.model import Failure, Runs
from uqflow.models.repeated_times import repeated_times

_RUNS_EXAMINED = 20
"""Quantities that are mixed in one series are mixed in most runs, so a few with repeated times will show it."""


def fail_marked(runs: Runs, marks: Sequence[float]) -> Runs:
    """The same runs, of which those that have a ``failure_value`` in any output count as failed."""
    for mark in marks:
        for name in runs.scalars:
            runs = runs.failing(is_mark(runs.scalars[name], mark), Failure(marked_reason(name, mark)))
        for name, series in runs.series.items():
            if isinstance(series.values, np.ndarray):
                marked = is_mark(series.values, mark).any(axis=1)
            else:
                marked = np.array([is_mark(values, mark).any() for values in series.values])
            runs = runs.failing(marked, Failure(marked_reason(name, mark)))
    return runs


def warn_of_repeated_times(runs: Runs, warnings: list[str]) -> None:
    """Add one warning for each series that seems to mix several quantities, unless it has one already."""
    for name, series in runs.series.items():
        opening = f"In the series {name}, "
        if any(warning.startswith(opening) for warning in warnings):
            continue
        rows = np.flatnonzero(runs.ok).tolist()
        if isinstance(series.values, np.ndarray):  # on shared times
            rows = rows[:_RUNS_EXAMINED]
        repeating = [row for row in rows if not np.diff(series.times[row]).all()]
        for row in repeating[:_RUNS_EXAMINED]:
            if problem := repeated_times(series.times[row].tolist(), series.values[row].tolist()):
                warnings.append(f"{opening}{problem}.")
                break
