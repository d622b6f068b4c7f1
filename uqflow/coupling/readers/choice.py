"""The choice among the values that a reader finds, with the doubts that bear on it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import chain

from uqflow.coupling.readers.found import MAX_SERIES, Doubt, Found, ReadError
from uqflow.models.repeated_times import RepeatedTimes

Chosen = tuple[float | list[list[float]], list[int]]
"""A number or [times, values], with the first and last line used."""


class Choice:
    """Goes through a reader's findings once, in constant memory unless all are picked."""

    def __init__(self, pick: str) -> None:
        self.pick = pick
        self.doubt: Doubt | None = None
        """The first that could change the value."""
        self.doubts = 0

    @property
    def note(self) -> str | None:
        if self.doubt is None:
            return None
        return self.doubt.text + (f" ({self.doubts - 1:,} more like it)" if self.doubts > 1 else "")

    def among(self, findings: Iterable[Found | Doubt]) -> Chosen | None:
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
            best = (min if self.pick == "min" else max)(places, key=lambda place: place.value())
            return best.value(), [best.line]
        if self.pick == "all":
            return _series(places, first.line)
        return self._time_average(places, first.line) if first.time else _mean(places, first.line)

    def _places(self, findings: Iterable[Found | Doubt]) -> Iterator[Found]:
        for found in findings:
            if isinstance(found, Doubt):
                self._note(found)
                continue
            if self.pick == "last" and self.doubt and 0 < self.doubt.line < found.line:  # it cannot be the last
                self.doubt, self.doubts = None, 0
            yield found

    def _note(self, doubt: Doubt) -> None:
        if self.doubt is None or (self.pick == "last" and 0 < self.doubt.line < doubt.line):
            self.doubt = doubt
        self.doubts += 1

    def _time_average(self, places: Iterator[Found], first_line: int) -> Chosen:
        """By the trapezoid rule; the plain mean if all the values are at one time."""
        repeats = RepeatedTimes()
        area = total = before = 0.0
        start = end = math.nan
        count, last_line = 0, first_line
        for time, value, line in _timed(places):
            if count:
                area += (time - end) * (value + before) / 2
            else:
                start = time
            end, before, last_line = time, value, line
            total, count = total + value, count + 1
            repeats.add(time, value)
        if problem := repeats.warning():
            self._note(Doubt(problem))
        return area / (end - start) if end > start else total / count, [first_line, last_line]


def _timed(places: Iterator[Found]) -> Iterator[tuple[float, float, int]]:
    """Each place's time, value and line. Without times, positions from 0 stand for them."""
    before = -math.inf
    for position, place in enumerate(places):
        value, time = place.value(), place.time() if place.time else float(position)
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
    total, count, last_line = 0.0, 0, first_line
    for place in places:
        total, count, last_line = total + place.value(), count + 1, place.line
    return total / count, [first_line, last_line]
