"""The levels that factorial and one-at-a-time designs give each input."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator, WithJsonSchema

from uqflow.errors import StudyError, unknown
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.inputs.rare_values import states
from uqflow.methods.designs.design import Design
from uqflow.numerics.arrays import Array
from uqflow.options import Number

MAX_LEVELS = 100_000


def _levels(raw: Any) -> Any:
    for name, entry in raw.items() if isinstance(raw, dict) else [(None, raw)]:
        if not ((type(entry) is int and 1 <= entry <= MAX_LEVELS) or (name and isinstance(entry, list) and entry)):
            wanted = "a list of values" if name else "a mapping from inputs to counts or values"
            raise StudyError(f"expected a count from 1 to {MAX_LEVELS:,}, or {wanted}", *[name] if name else [])
    return raw


Levels = Annotated[Any, PlainValidator(_levels), WithJsonSchema({"type": ["integer", "object"]})]


def per_column(levels: Any, inputs: Inputs, default: int) -> list[Any]:
    """The entry of ``levels`` for each column, by its own name or its vector's."""
    if not isinstance(levels, dict):
        return [levels] * inputs.dimension
    known = [*inputs.names, *(variable.name for variable in inputs.variables if variable.size)]
    for name in levels.keys() - set(known):
        raise StudyError(unknown("input", name, known), "levels", name)
    return [levels.get(name, levels.get(v.name, default)) for name, v in zip(inputs.names, inputs.owners, strict=True)]


class LevelledDesign(Design):
    levels: Levels = 2
    """For every input, or by input as a count or a list of values. They are evenly spaced in probability between the
    law's ends; an input of words takes all of them, as does a discrete one with no more values than levels."""
    tail: Annotated[Number, Field(gt=0, lt=0.5)] = 0.05
    """For a law that is not bounded on both sides: the probability left beyond each outer level."""

    def values(self, inputs: Inputs) -> list[Array]:
        entries = per_column(self.levels, inputs, 2)
        return [self._values(*column) for column in zip(inputs.names, inputs.laws, entries, strict=True)]

    def _values(self, name: str, law: Law, entry: Any) -> Array:
        if isinstance(entry, list):
            for value in entry:
                if law.labels and value not in law.labels:
                    raise StudyError(unknown("word", value, map(str, law.labels)), "levels", name)
                if not law.labels and not (
                    isinstance(value, int if law.integer else int | float) and abs(value) < 1e308
                ):
                    raise StudyError(f"{value!r} is not a value of {name}; correct it", "levels", name)
            return np.array([law.labels.index(v) if law.labels else v for v in dict.fromkeys(entry)], dtype=float)
        if (found := states(law)) and (law.labels or entry >= len(found[0])):
            return found[0]
        edge = 0 if np.isfinite(law.high - law.low) else self.tail
        unit = np.linspace(edge, 1 - edge, entry).round(14) if entry > 1 else np.array([0.5])
        return np.unique(np.where(unit == 0, law.low, np.where(unit == 1, law.high, law.from_unit(unit))))


def grid(axes: list[Array]) -> Array:
    """Every combination, the last input changing fastest."""
    size = int(np.prod([len(axis) for axis in axes], dtype=float))
    points, period = np.empty((size, len(axes))), size
    for column, axis in enumerate(axes):
        period //= len(axis)
        points[:, column] = axis[np.arange(size) // period % len(axis)]
    return points
