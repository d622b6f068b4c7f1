"""The levels that factorial and one-at-a-time designs give each input."""

from __future__ import annotations

import math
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
"""Of one input. It is far more than a design can use, and stops a slip before any array is made."""
DEFAULT_LEVELS = 2
_LARGEST_VALUE = 1e308
"""A listed value must be under this, and so be finite as a float."""
_PROBABILITY_DECIMALS = 14
"""Evenly spaced probabilities are rounded to this, so that the middle one is exactly 0.5 and gives the median."""


def _is_count(entry: Any) -> bool:
    return type(entry) is int and 1 <= entry <= MAX_LEVELS  # not isinstance, for which true is an integer


def _checked_levels(raw: Any) -> Any:
    """The option is a count, or a mapping from inputs to counts or lists of values."""
    expected = f"expected a count from 1 to {MAX_LEVELS:,}"
    if not isinstance(raw, dict):
        if not _is_count(raw):
            raise StudyError(f"{expected}, or a mapping from inputs to counts or values")
        return raw
    for name, entry in raw.items():
        is_list_of_values = isinstance(entry, list) and len(entry) > 0
        if not (_is_count(entry) or is_list_of_values):
            raise StudyError(f"{expected}, or a list of values", name)
    return raw


Levels = Annotated[Any, PlainValidator(_checked_levels), WithJsonSchema({"type": ["integer", "object"]})]


def per_column(levels: Any, inputs: Inputs, default: int) -> list[Any]:
    """The entry of ``levels`` for each column, by its own name or else its vector's."""
    if not isinstance(levels, dict):
        return [levels] * inputs.dimension
    vectors = [variable.name for variable in inputs.variables if variable.size]
    known = [*inputs.names, *vectors]
    for name in levels:
        if name not in known:
            raise StudyError(unknown("input", name, known), "levels", name)
    return [
        levels.get(name, levels.get(owner.name, default))
        for name, owner in zip(inputs.names, inputs.owners, strict=True)
    ]


class LevelledDesign(Design):
    levels: Levels = DEFAULT_LEVELS
    """For every input, or by input as a count or a list of values. They are evenly spaced in probability between the
    law's ends; a categorical input takes all its values, as does a discrete one with no more values than levels."""
    tail: Annotated[Number, Field(gt=0, lt=0.5)] = 0.05
    """For a law that is not bounded on both sides: the probability left beyond each outer level."""

    def values(self, inputs: Inputs) -> list[Array]:
        """For each column, the values of its levels."""
        entries = per_column(self.levels, inputs, DEFAULT_LEVELS)
        return [
            _listed_values(name, law, entry) if isinstance(entry, list) else self._spaced_values(law, entry)
            for name, law, entry in zip(inputs.names, inputs.laws, entries, strict=True)
        ]

    def _spaced_values(self, law: Law, count: int) -> Array:
        """Up to ``count`` values, evenly spaced in probability; or all the values of an input that has few."""
        if known := states(law):
            every_value, _ = known
            if law.labels or count >= len(every_value):
                return every_value
        if count == 1:
            probabilities = np.array([0.5])
        else:
            is_bounded = np.isfinite(law.high - law.low)
            edge = 0 if is_bounded else self.tail
            probabilities = np.linspace(edge, 1 - edge, count).round(_PROBABILITY_DECIMALS)
        values = law.from_unit(probabilities)
        values = np.where(probabilities == 0, law.low, values)  # exactly the ends, which quantiles may only approach
        values = np.where(probabilities == 1, law.high, values)
        return np.unique(values)


def _listed_values(name: str, law: Law, listed: list[Any]) -> Array:
    """The values that the study lists for an input, each once. A category stands as its place among the labels."""
    if law.labels:
        for value in listed:
            if value not in law.labels:
                raise StudyError(unknown("category", value, map(str, law.labels)), "levels", name)
        return np.array([law.labels.index(value) for value in dict.fromkeys(listed)], dtype=float)
    kind = int if law.integer else int | float
    for value in listed:
        if not (isinstance(value, kind) and abs(value) < _LARGEST_VALUE):
            raise StudyError(f"{value!r} is not a value of {name}; correct it", "levels", name)
    return np.array(list(dict.fromkeys(listed)), dtype=float)


def grid(axes: list[Array]) -> Array:
    """Every combination of a value from each axis, as rows, with the last axis changing fastest.

    ``np.meshgrid`` would do, but for its limit on the number of axes. Many here may have a single value.
    """
    size = math.prod(len(axis) for axis in axes)
    points = np.empty((size, len(axes)))
    period = size  # the number of rows for which a column keeps its value
    for column, axis in enumerate(axes):
        period //= len(axis)
        points[:, column] = axis[np.arange(size) // period % len(axis)]
    return points
