"""From the records of finished runs to the arrays that a method gets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uqflow.ledger.ledger import Record
from uqflow.models.model import Failure, Runs
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array


class StoredOutput(NamedTuple):
    """Where an output is among a run's readings."""

    name: str
    key: str
    is_series: bool


def function_outputs(records: Sequence[Record]) -> list[StoredOutput]:
    """A function declares no outputs, so they are all that it ever returns, each as it first did."""
    outputs: dict[str, StoredOutput] = {}
    for record in records:
        for name, reading in record.outcome.readings.items():
            if name not in outputs:
                outputs[name] = StoredOutput(name, name, isinstance(reading, list))
    return list(outputs.values())


def lacking_output(record: Record, outputs: Sequence[StoredOutput]) -> Failure | None:
    """The failure of a call that does not have all of the function's outputs."""
    readings = record.outcome.readings
    for output in reversed(outputs):
        if output.key not in readings or isinstance(readings[output.key], list) != output.is_series:
            return Failure(f"the function did not return {output.name} as it does for other points")
    return None


def assemble(records: Sequence[Record], failures: Array, outputs: Sequence[StoredOutput]) -> Runs:
    """``failures`` holds a ``Failure`` or None for each record. A failed run has NaN, or an empty series."""
    runs = Runs({}, {}, failures, np.array([(record.number, record.outcome.seconds) for record in records]))
    for name, key, is_series in outputs:
        absent: object = [[], []] if is_series else np.nan
        readings: list = [
            absent if failure else record.outcome.readings[key]
            for record, failure in zip(records, failures, strict=True)
        ]
        if is_series:
            times = [np.array(own_times) for own_times, _ in readings]
            runs.series[name] = Series(times, [np.array(values) for _, values in readings])
        else:
            runs.scalars[name] = np.array(readings, dtype=float)
    return runs
