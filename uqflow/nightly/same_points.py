"""Comparing runs with the baseline's at the same points, each against the tolerance of its output.

A value's room is how far it may move: relative * size + absolute, by its output's tolerance. Tables of runs have the
shape (runs, columns), with NaN where a run failed, which is never beyond any room.
"""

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
(Hoeffding's inequality gives 2 exp(-7^2 / 2))."""
_MOST_NAMED, _MOST_INPUTS_NAMED = 3, 10
"""Runs that a finding names, and inputs that it names for each."""


class RunComparer:
    """For tables of runs with the given columns. It tells ``report`` of each output that has moved too far."""

    def __init__(
        self, study: Study, columns: list[str], first: Array, others: Array, report: Callable[[str], None]
    ) -> None:
        """Runs of the ``first`` batch and ``others`` from all over the step give each output's typical size."""
        self.study = study
        self.columns = columns
        self.report = report
        both = np.vstack([first, others])
        self.typical = np.maximum(self._median_sizes(first), self._median_sizes(both))
        """(columns,). A search may gather where an output is near zero, so the first batch alone counts too."""
        self.is_margin = (both > 0).any(axis=0) & (both < 0).any(axis=0)
        """(columns,): whether a column takes both signs."""
        self.identical = True
        """Whether all that was compared is equal to the last bit."""
        self.moved: set[str] = set()
        """The outputs that are beyond their tolerance."""

    def _outputs(self) -> Iterator[tuple[str, list[int]]]:
        """Each output, and the places of its columns."""
        for output in dict.fromkeys(map(output_of, self.columns)):
            yield output, [place for place, name in enumerate(self.columns) if output_of(name) == output]

    def _sizes(self, values: Array) -> Array:
        """What a relative tolerance is a share of. For a series that is the height of the run's curve, but its last
        time, which is in another unit, is its own size."""
        sizes = np.abs(values)
        for _, places in self._outputs():
            heights = [place for place in places if part_of(self.columns[place]) != "end"]
            sizes[:, heights] = sizes[:, heights].max(axis=1, keepdims=True)
        return sizes

    def _median_sizes(self, values: Array) -> Array:
        """For each column; 0 if no run has it."""
        return np.ma.median(np.ma.masked_invalid(self._sizes(values)), axis=0).filled(0)

    def room(self, values: Array, searched: bool = False) -> Array:
        """How far each of the (n, columns) values may move.

        A search seeks out where a margin is zero, and a relative tolerance would leave no room there. So at points
        that were ``searched``, an output that takes both signs has at least the room of its typical size.
        """
        sizes = self._sizes(values)
        if searched:
            sizes = np.maximum(sizes, np.where(self.is_margin, self.typical, 0))
        room = np.empty_like(sizes)
        for output, places in self._outputs():
            room[:, places] = self.study.model.tolerance(output).around(sizes[:, places])
        return np.maximum(room, _ROUNDING * self.typical)

    def _where(self, point: Array) -> str:
        texts = [
            f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in self.study.inputs.describe(point).items()
        ]
        return listing(texts, _MOST_INPUTS_NAMED)

    def newly_failed(self, rows: Array, points: Array, others: int = 0) -> None:
        """Report runs that succeeded in the baseline, if any. ``others`` more have failed, whose rows are not known."""
        if len(rows) or others:
            self.identical = False
            pairs = zip(rows[:_MOST_NAMED], points, strict=False)
            named = "".join(f"\n  row {row + 1}: {self._where(point)}" for row, point in pairs)
            self.report(f"{count(len(rows) + others, 'run')} newly failed.{named}")

    def runs(self, rows: Array, points: Array, before: Array, after: Array, searched: bool = False) -> None:
        """Compare runs one by one. ``rows`` are their places in the step."""
        gap = np.abs(after - before)
        room = self.room(before, searched)
        if (gap > 0).any():
            self.identical = False
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(np.where(gap > room, gap / room, 0))  # in rooms; 0 within tolerance
        for output, places in self._outputs():
            worst = excess[:, places].max(axis=1)
            moved = np.count_nonzero(worst)
            if moved == 0 or output in self.moved:
                continue
            self.moved.add(output)
            lines = [f"{output} moved beyond its tolerance in {moved:,} of {count(len(rows), 'run')}, most in:"]
            for run in np.argsort(-worst, kind="stable")[: min(moved, _MOST_NAMED)]:
                place = places[excess[run, places].argmax()]
                change = _change_text(self.columns[place], before[run, place], after[run, place])
                lines.append(f"  row {rows[run] + 1}: {change} at {self._where(points[run])}")
            self.report("\n".join(lines))

    def blocks(self, starts: Array, before: Blocks, after: Blocks, searched: bool = False) -> None:
        """Compare blocks of runs at the same points. ``starts`` are their first rows."""
        same_failures = before.failed == after.failed
        gaps_and_rooms = self._block_gaps(before, after, searched)
        if not same_failures.all() or any((gap > 0).any() for gap, _ in gaps_and_rooms):
            self.identical = False
        beyond = np.any([gap > room for gap, room in gaps_and_rooms], axis=0)  # (blocks, columns)
        beyond[~same_failures] = False  # these sum up other runs
        for output, places in self._outputs():
            moved = np.flatnonzero(beyond[:, places].any(axis=1))
            if moved.size and output not in self.moved:
                self.moved.add(output)
                start = starts[moved[0]]
                end = start + before.size[moved[0]]
                self.report(
                    f"{output} moved beyond its tolerance in {count(moved.size, 'block')} of the runs after row "
                    f"{starts[0]:,}, first in rows {start + 1:,} to {end:,}."
                )

    def _block_gaps(self, before: Blocks, after: Blocks, searched: bool) -> list[tuple[Array, Array]]:
        """For each of the four summaries, how far it has moved and how far it may, both (blocks, columns).

        A summary may move as far as runs within their tolerance could take it. If none of a block's n runs has more
        room than t, that is n t for the sum, and min(n, 7 sqrt(n)) t for the sum with random signs.
        """
        largest = np.fmax.reduce(np.abs([before.low, before.high, after.low, after.high]))
        run_room = np.maximum(self.room(largest, searched), _ROUNDING * largest)
        size = before.size[:, None]
        # An extreme is one run's value and has that run's room. In a series, the height of that run is not known.
        is_series = np.array([bool(part_of(name)) for name in self.columns], dtype=bool)
        return [
            (np.abs(after.total - before.total), run_room * size),
            (np.abs(after.signed - before.signed), run_room * np.minimum(size, _SIGNED_REACH * np.sqrt(size))),
            (np.abs(after.low - before.low), np.where(is_series, run_room, self.room(before.low, searched))),
            (np.abs(after.high - before.high), np.where(is_series, run_room, self.room(before.high, searched))),
        ]


def _change_text(column: str, before: float, after: float) -> str:
    text = f"{column} {before:.9g} -> {after:.9g}"
    if before != 0:
        text += f" ({(after - before) / abs(before) * 100:+.3g}%)"
    return text
