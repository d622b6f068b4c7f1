"""Readers that plugins add, as entry points in ``uqflow.readers``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

from uqflow import entry_points
from uqflow.coupling.readers.found import Found, ReadError, check_times
from uqflow.errors import StudyError, unknown

GROUP = "uqflow.readers"


@cache
def load_reader(name: str) -> tuple[Callable[..., Any], str]:
    """The function, and the version of its package: a new version reads the kept runs again."""
    known = entry_points.installed(GROUP)
    if name not in known:
        raise StudyError(unknown("reader", name, known) if known else f"install the plugin with the reader '{name}'")
    point = known[name]
    return entry_points.load(point), point.dist.version if point.dist else ""


def by_plugin(path: str, spec: Mapping[str, Any]) -> Iterator[Found]:
    try:
        found = load_reader(spec["reader"])[0](Path(path), **spec.get("options", {}))
        times = [float(time) for time in found["time"]] if isinstance(found, Mapping) else None
        found = found["values"] if isinstance(found, Mapping) else found
        values = (
            [float(value) for value in found] if getattr(found, "ndim", hasattr(found, "__iter__")) else [float(found)]
        )
    except FileNotFoundError:
        raise
    except (Exception, SystemExit) as error:
        raise ReadError(f"the reader {spec['reader']} says {type(error).__name__}: {error}") from None
    check_times(times, values)
    for index, value in enumerate(values):
        yield Found(partial(_finite, value), 0, partial(_finite, times[index]) if times else None)


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ReadError(f"{value} is not finite")
    return value
