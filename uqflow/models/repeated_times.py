"""Telling several quantities that were read as one series from a series that repeats a time for an ordinary reason.

A restart prints one time again, a step has a value on each side, and close times coincide when few digits are printed.
Two quantities on alternate rows repeat most times, or jump at a repeated time and come straight back.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from uqflow.errors import listing

MOST_JUMPS = 0.5
"""Restarts, steps and rounding give no more than this share of the times a second value."""
RETURN_TOLERANCE = 0.25
"""A jump is a spike if the step before or after it undoes it to within this share."""
FEWEST_SPIKES = 3
SPIKE_SHARE = 0.8
"""Noise makes a spike of about one jump in four, so this share of at least three jumps is seldom chance."""
_TIMES_NAMED = 3


@dataclass
class RepeatedTimes:
    """Takes a series value by value, in constant memory."""

    times: int = 0
    jumps: int = 0
    """Times that have several different values, apart from the edges of a staircase."""
    spikes: int = 0
    named: list[float] = field(default_factory=list)
    _time: float | None = None
    """The time in hand. The next three fields are about its values."""
    _first: float = 0.0
    _last: float = 0.0
    _varies: bool = False
    _before: float | None = None
    """The last value at the time before this one."""

    def add(self, time: float, value: float) -> None:
        if time == self._time:
            self._varies |= value != self._first
            self._last = value
            return
        if self._time is not None:
            self._close(value)
            self._before = self._last
        self.times += 1
        self._time, self._first, self._last = time, value, value

    def _close(self, following: float | None) -> None:
        """Judge the time in hand, given the first value at the next time, if there is one."""
        varies = self._varies
        self._varies = False
        flat_before = self._before == self._first
        flat_after = following is None or following == self._last
        is_stair = flat_before and flat_after and self._first != self._last
        if not varies or is_stair or self._time is None:
            return
        self.jumps += 1
        if len(self.named) < _TIMES_NAMED:
            self.named.append(self._time)
        reach = RETURN_TOLERANCE * abs(self._last - self._first)
        comes_back = following is not None and abs(following - self._first) <= reach
        went_out = self._before is not None and abs(self._before - self._last) <= reach
        if comes_back or went_out:
            self.spikes += 1

    def warning(self) -> str | None:
        """Once every value has been added."""
        self._close(None)
        most = self.jumps > MOST_JUMPS * self.times
        spiky = self.spikes >= max(FEWEST_SPIKES, SPIKE_SHARE * self.jumps)
        if not (most or spiky):
            return None
        more = f" and {self.jumps - len(self.named):,} more" if self.jumps > len(self.named) else ""
        return (
            f"times are repeated with different values: {listing(f'{time:g}' for time in self.named)}{more}. Several "
            "quantities may be mixed in one series; give each an output of its own, or print times with more digits"
        )


def repeated_times(times: Iterable[float], values: Iterable[float]) -> str | None:
    """What is wrong with this series' repeated times, if anything."""
    repeats = RepeatedTimes()
    for time, value in zip(times, values, strict=True):
        repeats.add(time, value)
    return repeats.warning()
