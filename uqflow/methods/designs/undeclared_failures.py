"""Warnings for runs that count as successes, though their outputs look like the mark of a failure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from uqflow.errors import listing
from uqflow.models.model import Runs
from uqflow.models.series import Series
from uqflow.tables.sentinels import Sentinel, find_sentinels, outlying_sentinels
from uqflow.wording import count

MOST_VALUES = 1_000_000
"""Of a series, this many values are looked at, from its first runs."""


def undeclared_failures(runs: Runs, lines: Sequence[int] | None = None) -> list[str]:
    """A warning for each value, such as -999, that looks like such a mark.

    ``lines`` are those of the runs, if they come from a user's table.
    """
    found = find_sentinels(runs.scalars)
    for name, series in runs.series.items():
        known = {sentinel.value for sentinel in found}
        found += [sentinel for sentinel in _in_series(name, series, runs) if sentinel.value not in known]
    warnings = []
    for value, names, rows in found:
        where = f"row {rows[0] + 1}" if lines is None else f"line {lines[rows[0]]}"
        warnings.append(
            f"In {len(rows):,} of {count(len(runs), 'run')}, the first on {where}, {listing(names, 5)} "
            f"{'is' if len(names) == 1 else 'are'} exactly {value:.10g}, unlike the other values. That looks like the "
            f"mark of a failed run, and it counts as a result. If it is one, add 'failure_value: {value:.10g}' to the "
            f"{'model' if lines is None else 'step that reads the table'}."
        )
    return warnings


def _in_series(name: str, series: Series, runs: Runs) -> list[Sentinel]:
    rows = np.flatnonzero(runs.ok).tolist()
    if not rows:
        return []
    examined = rows[: max(1, MOST_VALUES // len(series.values[rows[0]]))]
    marks = outlying_sentinels(np.concatenate([series.values[row] for row in examined]))
    return [Sentinel(mark, [name], [row for row in rows if mark in series.values[row]]) for mark in marks]
