"""The choice among the values that a reader finds, with the warnings that bear on it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import chain

from uqflow.coupling.readers.found import MAX_SERIES, Found, ReadError, ReadWarning
from uqflow.models.repeated_times import RepeatedTimes

Chosen = tuple[float | list[list[float]], list[int]]
"""A number or [times, values], with the first and last line used."""


class Choice:
    """Goes through a reader's findings once, in constant memory unless all are picked."""

    def __init__(self, pick: str) -> None:
        self.pick = pick
        self.warning: ReadWarning | None = None
        """The first that could change the value."""
        self.warning_count = 0

    @property
    def note(self) -> str | None:
        """The warnings as one text."""
        if self.warning is None:
            return None
        more = f" ({self.warning_count - 1:,} more like it)" if self.warning_count > 1 else ""
        return self.warning.text + more

    def among(self, findings: Iterable[Found | ReadWarning]) -> Chosen | None:
        places = self._places(findings)
        if (first := next(places, None)) is None:
            return None
        if self.pick == "first":
            return first.value(), [first.line]
        places = chain([first], places)
        if self.pick == "last":
            for last in places:  # noqa: B007
                pass
            return last.value(), [last.line]
        if self.pick in ("min", "max"):
            extreme = min if self.pick == "min" else max
            best = extreme(places, key=lambda place: place.value())
            return best.value(), [best.line]
        if self.pick == "all":
            return _series(places, first.line)
        return self._time_average(places, first.line) if first.time else _mean(places, first.line)

    def _places(self, findings: Iterable[Found | ReadWarning]) -> Iterator[Found]:
        for found in findings:
            if isinstance(found, ReadWarning):
                self._note(found)
                continue
            if self._is_superseded_by(found.line):
                self.warning = None
                self.warning_count = 0
            yield found

    def _is_superseded_by(self, line: int) -> bool:
        """Whether only the last value is wanted, and the warning in hand is about a line above this one."""
        return self.pick == "last" and self.warning is not None and 0 < self.warning.line < line

    def _note(self, warning: ReadWarning) -> None:
        if self.warning is None or self._is_superseded_by(warning.line):
            self.warning = warning
        self.warning_count += 1

    def _time_average(self, places: Iterator[Found], first_line: int) -> Chosen:
        """By the trapezoid rule; the plain mean if all the values are at one time."""
        repeats = RepeatedTimes()
        area = total = previous = 0.0
        start = end = math.nan
        count = 0
        last_line = first_line
        for time, value, line in _timed(places):
            if count:
                area += (time - end) * (value + previous) / 2
            else:
                start = time
            end, previous = time, value
            last_line = line
            total += value
            count += 1
            repeats.add(time, value)
        if problem := repeats.warning():
            self._note(ReadWarning(problem))
        average = area / (end - start) if end > start else total / count
        return average, [first_line, last_line]


def _timed(places: Iterator[Found]) -> Iterator[tuple[float, float, int]]:
    """Each place's time, value and line. Without times, positions from 0 stand for them."""
    before = -math.inf
    for position, place in enumerate(places):
        value = place.value()
        time = place.time() if place.time else float(position)
        if time < before:
            where = f" on line {place.line}" if place.line else ""
            raise ReadError(f"time goes backwards, from {before!r} to {time!r}{where}")
        before = time
        yield time, value, place.line


def _series(places: Iterator[Found], first_line: int) -> Chosen:
    times: list[float] = []
    values: list[float] = []
    last_line = first_line
    for time, value, line in _timed(places):
        times.append(time)
        values.append(value)
        last_line = line
        if len(values) > MAX_SERIES:
            raise ReadError(f"the series is over the limit of {MAX_SERIES:,} values")
    return [times, values], [first_line, last_line]


def _mean(places: Iterator[Found], first_line: int) -> Chosen:
    total = 0.0
    count = 0
    last_line = first_line
    for place in places:
        total += place.value()
        count += 1
        last_line = place.line
    return total / count, [first_line, last_line]
