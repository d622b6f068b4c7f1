"""Comparing runs with the baseline's at the same points, each against the tolerance of its output."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from uqflow.errors import listing
from uqflow.nightly.blocks import Blocks
from uqflow.nightly.columns import output_of, part_of
from uqflow.numerics.arrays import Array
from uqflow.study.study import Study
from uqflow.wording import count

_ROUNDING = 1e-13
"""This share of an output's typical size spares a value that is zero but for rounding, which differs between CPUs."""
_SIGNED_REACH = 7
"""If n runs each move by at most t, their sum with random signs moves by over 7 t sqrt(n) with a chance under 1e-10
(Hoeffding's inequality)."""
_MOST_NAMED = 3


class RunComparer:
    """For tables of runs with the given columns. It tells ``report`` of each output that has moved too far."""

    def __init__(
        self, study: Study, columns: list[str], first: Array, others: Array, report: Callable[[str], None]
    ) -> None:
        """Runs of the ``first`` batch and ``others`` from all over the step give each output's typical size."""
        self.study, self.columns, self.report = study, columns, report
        usual = np.vstack([first, others])
        medians = [np.ma.median(np.ma.masked_invalid(self._sizes(runs)), axis=0).filled(0) for runs in (first, usual)]
        self.typical = np.maximum(*medians)
        self.is_margin = (usual > 0).any(axis=0) & (usual < 0).any(axis=0)
        self.identical = True
        """Whether all that was compared is equal to the last bit."""
        self.moved: set[str] = set()
        """The outputs that are beyond their tolerance."""

    def _outputs(self) -> Iterator[tuple[str, list[int]]]:
        """Each output, and the places of its columns."""
        for output in dict.fromkeys(map(output_of, self.columns)):
            yield output, [place for place, name in enumerate(self.columns) if output_of(name) == output]

    def _sizes(self, values: Array) -> Array:
        """What a relative tolerance is a share of. A series has its own height, and its last time itself."""
        sizes = np.abs(values)
        for _, places in self._outputs():
            heights = [place for place in places if part_of(self.columns[place]) != "end"]
            sizes[:, heights] = sizes[:, heights].max(axis=1, keepdims=True)
        return sizes

    def room(self, values: Array, searched: bool = False) -> Array:
        """How far each of the (n, columns) values may move.

        A search seeks out where a margin is zero, and a relative tolerance would leave no room there. So at points
        that were ``searched``, an output that takes both signs has at least the room of its typical size.
        """
        sizes = self._sizes(values)
        if searched:
            sizes = np.maximum(sizes, self.typical * self.is_margin)
        room = np.empty_like(sizes)
        for output, places in self._outputs():
            room[:, places] = self.study.model.tolerance(output).around(sizes[:, places])
        return np.maximum(room, _ROUNDING * self.typical)

    def _where(self, point: Array) -> str:
        values = self.study.inputs.describe(point)
        return listing((f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items()), 10)

    def newly_failed(self, rows: Array, points: Array, others: int = 0) -> None:
        """``others`` more have failed, whose rows are not known."""
        if len(rows) or others:
            self.identical = False
            pairs = zip(rows[:_MOST_NAMED], points, strict=False)
            named = "".join(f"\n  row {row + 1}: {self._where(point)}" for row, point in pairs)
            self.report(f"{count(len(rows) + others, 'run')} newly failed.{named}")

    def runs(self, rows: Array, points: Array, before: Array, after: Array, searched: bool = False) -> None:
        gap, room = np.abs(after - before), self.room(before, searched)
        self.identical &= not (gap > 0).any()
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(np.where(gap > room, gap / room, 0))
        for output, places in self._outputs():
            worst = excess[:, places].max(axis=1)
            if output in self.moved or not (moved := np.count_nonzero(worst)):
                continue
            self.moved.add(output)
            lines = [f"{output} moved beyond its tolerance in {moved:,} of {count(len(rows), 'run')}, most in:"]
            for at in np.argsort(-worst, kind="stable")[: min(moved, _MOST_NAMED)]:
                place = places[excess[at, places].argmax()]
                a, b = before[at, place], after[at, place]
                share = f" ({(b - a) / abs(a) * 100:+.3g}%)" if a else ""
                change = f"{self.columns[place]} {a:.9g} -> {b:.9g}{share}"
                lines.append(f"  row {rows[at] + 1}: {change} at {self._where(points[at])}")
            self.report("\n".join(lines))

    def blocks(self, starts: Array, before: Blocks, after: Blocks, searched: bool = False) -> None:
        """``starts`` are the blocks' first rows. A block shows a move only if no moves within tolerance could."""
        self.identical &= bool((before.failed == after.failed).all())
        largest = np.fmax.reduce(np.abs([before.low, before.high, after.low, after.high]))
        each, size = np.maximum(self.room(largest, searched), _ROUNDING * largest), before.size[:, None]
        is_series = np.array([bool(part_of(name)) for name in self.columns], dtype=bool)
        gaps_and_rooms = [
            (after.total - before.total, each * size),
            (after.signed - before.signed, each * np.minimum(size, _SIGNED_REACH * np.sqrt(size))),
            (after.low - before.low, np.where(is_series, each, self.room(before.low, searched))),
            (after.high - before.high, np.where(is_series, each, self.room(before.high, searched))),
        ]
        self.identical &= not any((np.abs(gap) > 0).any() for gap, _ in gaps_and_rooms)
        beyond = np.any([np.abs(gap) > room for gap, room in gaps_and_rooms], axis=0)
        beyond[before.failed != after.failed] = False
        for output, places in self._outputs():
            moved = np.flatnonzero(beyond[:, places].any(axis=1))
            if moved.size and output not in self.moved:
                self.moved.add(output)
                start, end = starts[moved[0]], starts[moved[0]] + before.size[moved[0]]
                self.report(
                    f"{output} moved beyond its tolerance in {count(moved.size, 'block')} of the runs after row "
                    f"{starts[0]:,}, first in rows {start + 1:,} to {end:,}."
                )
