"""The numbers that a study declares, with ``failure_value``, to be the mark of a failed run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

_HUGE = 1e15
_SINGLE_PRECISION = 1e-6
"""A huge mark has often been through single precision, which prints 1e30 as 1.00000002e30."""


def is_mark(values: Any, mark: float) -> Any:
    """For a number, or for each in an array."""
    if abs(mark) < _HUGE:
        return values == mark
    return abs(values - mark) <= _SINGLE_PRECISION * abs(mark)


def marked_reason(name: str, mark: float) -> str:
    return f"{name} is {mark:.10g}, the failure_value"


def reason_in_reading(name: str, reading: Any, marks: Sequence[float]) -> str | None:
    """Why a run has failed, if this number or [times, values] holds a mark."""
    for mark in marks:
        if any(is_mark(value, mark) for value in (reading[1] if isinstance(reading, list) else [reading])):
            return marked_reason(name, mark)
    return None
