"""The parts of an event that take one number of a series, such as max(T) or T[-1], on each run's own values.

No run is padded or cut to match another, so a run's verdict never depends on the batch that it came in.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.formulas.expression import evaluate
from uqflow.formulas.syntax import Node
from uqflow.models.model import Runs
from uqflow.models.series import SLACK, Series, time_weights
from uqflow.numerics.arrays import Array

_REDUCTIONS = ("sum", "prod", "mean", "norm", "dot")


class SeriesTerms:
    """Takes the series out of an event, for one batch of runs."""

    def __init__(self, arguments: Mapping[str, Array], runs: Runs) -> None:
        self.values = {**arguments, **runs.scalars}
        self.series, self.ok = runs.series, runs.ok
        self.warnings: list[str] = []
        self.unfit: StudyError | None = None
        """Why the series of some runs did not fit the event, as when an index lies past their end. They get NaN."""

    def replaced(self, event: Node) -> Node:
        """The event with a new name for each term that takes one number of a series. ``values`` then holds them all."""
        tree = self._replace_terms(event)
        for name in self._series_in(tree):  # a series that is still there must have only one value
            if any(len(self.series[name].values[row]) > 1 for row in np.flatnonzero(self.ok).tolist()):
                raise StepError("the event compares a whole series; take one number of it, as in max(curve) > 3")
            self.values[name] = self._term(Node("name", name))
        return tree

    def _series_in(self, node: Node) -> list[str]:
        return [name for name in node.names() if name in self.series]

    def _replace_terms(self, node: Node) -> Node:
        """Innermost first, so that max(T - mean(T)) takes the mean before the maximum."""
        if not self._series_in(node):
            return node
        node = replace(node, parts=tuple(self._replace_terms(part) for part in node.parts))
        if not (_gives_one_number(node) and self._series_in(node)):
            return node
        name = f"`{len(self.values)}"  # no input or output can have a backquote in its name
        self.values[name] = self._term(node)
        return Node("name", name)

    def _term(self, node: Node) -> Array:
        """Its value in each run, with shape (n,). Runs on the same times are evaluated together."""
        names, result = self._series_in(node), np.full(len(self.ok), np.nan)
        for rows in _same_times([self.series[name] for name in names], self.ok):
            values = {name: self.values[name][rows] for name in node.names() if name in self.values}
            times = {}
            for name in names:
                values[name], times[name] = _held(self.series[name], rows, _length_needed(node, name))
            if _needs_common_times(node, times):
                self._interpolate(values, times)
            try:
                result[rows] = _evaluate_term(node, values, times, len(rows))
            except StudyError as error:
                self.unfit = error
        return result

    def _interpolate(self, values: dict[str, Array], times: dict[str, Array]) -> None:
        """Put the series on all their times together, within the span that they share."""
        every = np.unique(np.concatenate(list(times.values())))
        start, end = max(own[0] for own in times.values()), min(own[-1] for own in times.values())
        names = " and ".join(times)
        if start > end:
            raise StepError(f"the event combines {names}, which have no time in common; compare each by itself")
        if end - start < (1 - SLACK) * np.ptp(every):
            self.warnings.append(
                f"The event combines {names}, which cover different times; only the times that they share count."
            )
        common = every[(every >= start) & (every <= end)]
        for name, own in times.items():
            values[name] = np.array([np.interp(common, own, row) for row in values[name]])
            times[name] = common


def _gives_one_number(node: Node) -> bool:
    if node.kind == "index":
        return isinstance(node.value, int)
    is_extreme = node.value in ("min", "max") and len(node.parts) == 1
    return node.kind == "call" and (node.value in _REDUCTIONS or is_extreme)


def _same_times(series: list[Series], ok: Array) -> list[Array]:
    """The rows of the successful runs, grouped by the times of these series."""
    if all(isinstance(one.values, np.ndarray) for one in series):
        return [np.flatnonzero(ok)]
    groups = defaultdict(list)
    for row in np.flatnonzero(ok).tolist():
        groups[tuple(np.asarray(one.times[row], dtype=float).tobytes() for one in series)].append(row)
    return [np.array(rows) for rows in groups.values()]


def _length_needed(node: Node, name: str) -> int:
    """How long the series must be for the indices that the term takes of it."""
    needed = max((_length_needed(part, name) for part in node.parts), default=0)
    if node.kind == "index" and name in node.names():
        if isinstance(node.value, int):
            return max(needed, node.value + 1)
        return max(needed, node.value.stop or 0)  # an open slice takes whatever there is
    return needed


def _held(series: Series, rows: Array, length: int) -> tuple[Array, Array]:
    """The values (n, m) and times (m,) of runs on the same times. With `short_runs: hold`, m >= ``length``."""
    times = np.asarray(series.times[rows[0]])
    if isinstance(series.values, np.ndarray):
        values = series.values[rows]
    else:
        values = np.array([series.values[row] for row in rows])
    if series.short_runs != "hold" or length <= len(times):
        return values, times
    step = times[-1] - times[-2] if len(times) > 1 else 1.0
    later = times[-1] + step * np.arange(1, length - len(times) + 1)
    return np.pad(values, ((0, 0), (0, len(later))), mode="edge"), np.append(times, later)


def _is_vector(times: Array) -> bool:
    """An output without times is on the positions 0, 1, 2..."""
    return np.array_equal(times, np.arange(len(times)))


def _is_sliced(node: Node) -> bool:
    return isinstance(node.value, slice) or any(_is_sliced(part) for part in node.parts)


def _needs_common_times(node: Node, times: Mapping[str, Array]) -> bool:
    """Slices and vectors are combined position by position; whole series, time by time."""
    first, *others = times.values()
    if all(np.array_equal(first, other) for other in others) or _is_sliced(node):
        return False
    vectors = [_is_vector(own) for own in times.values()]
    same_length = all(len(other) == len(first) for other in others)
    return not (all(vectors) or (any(vectors) and same_length))


def _times_of(node: Node, times: Mapping[str, Array]) -> Array | None:
    """The times of the values that a formula of series gives, with shape (m,)."""
    if node.kind == "name":
        return times.get(node.value)
    found = [own for part in node.parts if (own := _times_of(part, times)) is not None]
    if not found:
        return None
    own = next((own for own in found if not _is_vector(own)), found[0])
    return own[node.value] if isinstance(node.value, slice) else own


def _evaluate_term(node: Node, values: Mapping[str, Array], times: Mapping[str, Array], size: int) -> Array:
    """A term's value in each of ``size`` runs. The mean of a series on uneven times is its average over time."""
    plain = evaluate(node, values, size)
    if node.kind != "call" or node.value != "mean":
        return plain
    inside, own = evaluate(node.parts[0], values, size), _times_of(node.parts[0], times)
    if own is None or inside.shape != (size, len(own)):
        return plain
    weights = time_weights(own)
    return (inside * weights).sum(axis=1) if np.ptp(weights) else plain
