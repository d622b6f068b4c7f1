"""A step's ``expect``: absolute requirements on the fields of its result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from uqflow.errors import StudyError, unknown
from uqflow.options import Number, Options, Tolerance, ToleranceOptions
from uqflow.wording import as_in_yaml


class Requirement(Options):
    """What one field of a step's result must satisfy."""

    value: Number | None = None
    """Its known value."""
    tolerance: Tolerance | None = None
    """How far from that it may be; by default relative 1e-6."""
    min: Number | None = None
    """The least that it may be."""
    max: Number | None = None
    """The most that it may be."""

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.value is None and (self.tolerance or (self.min is None and self.max is None)):
            raise StudyError("give a value with its tolerance, or min, or max")
        return self

    def miss(self, found: float) -> str | None:
        """How the value fails the requirement, if it does."""
        if self.min is not None and found < self.min:
            return f"under its minimum of {self.min:.10g}"
        if self.max is not None and found > self.max:
            return f"over its maximum of {self.max:.10g}"
        if self.value is not None:
            room = (self.tolerance or ToleranceOptions()).around(self.value)
            if abs(found - self.value) > room:
                return f"not {self.value:.10g} within {room:.3g}"
        return None


class Expectations(Options):
    expect: dict[str, Requirement] = {}
    """Requirements on the result, by the dotted path of a field, such as value or outputs.sag.mean."""


def _field(node: Any, path: str) -> Any:
    if not path:
        return node
    children = {str(key): item for key, item in enumerate(node)} if isinstance(node, list) else node
    keys = list(children) if isinstance(children, Mapping) else []
    for key in sorted(keys, key=len, reverse=True):  # a key may hold dots, as a quantile's level does
        if path == key or path.startswith(key + "."):
            return _field(children[key], path[len(key) + 1 :])
    raise LookupError(unknown("field", path.partition(".")[0], keys))


def unmet(expect: Mapping[str, Requirement], fields: Mapping[str, Any]) -> list[str]:
    """A sentence for each requirement that fails. One on a pair or a list holds for each number in it."""
    sentences = []
    for path, requirement in expect.items():
        try:
            found = _field(fields, path)
        except LookupError as error:
            sentences.append(f"expect names {path}, an {error}.")
            continue
        for value in found if isinstance(found, list) and found else [found]:
            miss = requirement.miss(value) if isinstance(value, int | float) else "not a number"
            if miss:
                sentences.append(f"Expectation not met: {path} is {as_in_yaml(value)[:40]}, {miss}.")
                break
    return sentences
