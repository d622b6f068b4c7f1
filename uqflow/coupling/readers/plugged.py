"""Readers that plugins add, as entry points in ``uqflow.readers``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from uqflow import entry_points
from uqflow.coupling.readers.found import Found, ReadError, check_times
from uqflow.disks import FULL, PASSING
from uqflow.errors import StudyError, unknown

GROUP = "uqflow.readers"


class PluginReader(NamedTuple):
    function: Callable[..., Any]
    version: str
    """Of its package: a new version reads the kept runs again."""


@cache
def load_reader(name: str) -> PluginReader:
    known = entry_points.installed(GROUP)
    if name not in known:
        raise StudyError(unknown("reader", name, known) if known else f"install the plugin with the reader '{name}'")
    point = known[name]
    return PluginReader(entry_points.load(point), point.dist.version if point.dist else "")


def by_plugin(path: str, spec: Mapping[str, Any]) -> Iterator[Found]:
    try:
        found = load_reader(spec["reader"]).function(Path(path), **spec.get("options", {}))
        times = None
        if isinstance(found, Mapping):
            times = [float(time) for time in found["time"]]
            found = found["values"]
        is_several = found.ndim > 0 if hasattr(found, "ndim") else hasattr(found, "__iter__")
        values = [float(value) for value in found] if is_several else [float(found)]
    except FileNotFoundError:
        raise
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in (*FULL, *PASSING):  # not the file's fault
            raise
        raise ReadError(f"the reader {spec['reader']} says {type(error).__name__}: {error}") from None
    check_times(times, values)
    for index, value in enumerate(values):
        yield Found(partial(_finite, value), 0, partial(_finite, times[index]) if times else None)


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ReadError(f"{value} is not finite")
    return value
