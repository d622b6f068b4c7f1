"""Typed options: the base of every section of a study, its common value types, and its error messages."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WithJsonSchema

from uqflow.errors import Key, Problem, StudyError, closest, unknown


class Options(BaseModel):
    """A section of the study. A field's docstring is its help text."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )


def _no_truth(value: Any) -> Any:
    """pydantic would take true for 1."""
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    return value


def _seconds(value: Any) -> Any:
    if not isinstance(value, str):
        return _no_truth(value)
    text = value.strip().lower()
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        return sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    part = r"(\d+(?:\.\d*)?|\.\d+)\s*(ms|s|min|m|h|d|$)\s*"
    if not re.fullmatch(f"(?:{part}){{1,4}}", text):
        raise ValueError(f"'{value}' is not a duration; write seconds, or 30s, 10m, 2h, 1d or 02:30:00")
    units = {"": 1, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
    return sum(float(amount) * units[unit] for amount, unit in re.findall(part, text))


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class WrittenFloat(float):
    """A number that remembers how the study wrote it, for options that want text: version 1.10 is not 1.1."""

    text: str


def _as_written(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return value.text if isinstance(value, WrittenFloat) else value


SHARED_TYPE = Field()
"""Add it to a type that holds one ``Field`` and serves several options. pydantic 2.9 writes an option's default into a
lone ``Field``, and so gives that default to other options, even required ones. With two it makes a copy."""

T = TypeVar("T")
Text = Annotated[str, BeforeValidator(_as_written)]
Number = Annotated[float, BeforeValidator(_no_truth)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_no_truth), SHARED_TYPE]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_no_truth), SHARED_TYPE]
Probability = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_no_truth), SHARED_TYPE]
Integer = Annotated[int, Field(ge=-(2**53), le=2**53), BeforeValidator(_no_truth), SHARED_TYPE]
Count = Annotated[int, Field(ge=1), BeforeValidator(_no_truth), SHARED_TYPE]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_no_truth), SHARED_TYPE]
Duration = Annotated[
    float, Field(gt=0), BeforeValidator(_seconds), WithJsonSchema({"type": ["number", "string"]}), SHARED_TYPE
]
OneOrMore = Annotated[list[T], BeforeValidator(_listed), Field(json_schema_extra={"x-one-or-more": True}), SHARED_TYPE]
SHORTHAND = Field(json_schema_extra={"x-short-for": True})
"""Tells the JSON Schema that a lone value may stand for this mapping."""
DEFAULT_TOLERANCE = 1e-6


class ToleranceOptions(Options):
    """A number alone is relative."""

    model_config = {"json_schema_extra": {"x-short-for": "relative"}}

    relative: NonNegative | None = None
    """A share of the value; 1e-6 if neither is given."""
    absolute: NonNegative = 0
    """In the value's unit; the two add up."""

    def around(self, value: Any) -> Any:
        """How far from ``value`` is still within the tolerance."""
        relative = self.relative
        if relative is None:
            relative = 0 if self.absolute else DEFAULT_TOLERANCE
        return relative * abs(value) + self.absolute


def _relative(raw: Any) -> Any:
    if isinstance(raw, str) and (share := re.fullmatch(r"(\d*\.?\d+) ?%", raw)):
        raw = float(share[1]) / 100
    return raw if isinstance(raw, dict) else {"relative": raw}


Tolerance = Annotated[ToleranceOptions, BeforeValidator(_relative)]
SomeOptions = TypeVar("SomeOptions", bound=BaseModel)


def parse(kind: type[SomeOptions], raw: object) -> SomeOptions:
    """Validate a section, raising every mistake in it in the user's terms."""
    try:
        return kind.model_validate(raw)
    except ValidationError as failure:
        errors = failure.errors()
    # A misspelt key is reported once: as unknown, and not also as missing.
    misspelt = {
        (*error["loc"][:-1], closest(error["loc"][-1], _keys_at(kind, error["loc"][:-1])))
        for error in errors
        if error["type"] == "extra_forbidden"
    }
    kept = [error for error in errors if not (error["type"] == "missing" and error["loc"] in misspelt)]
    raise StudyError(problem for error in kept for problem in _explain(kind, error))


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections(inner)


def _keys_at(kind: type[BaseModel], keys: tuple[Key, ...]) -> dict[str, Any]:
    """The fields, by the study's key, of the section that ``keys`` lead to."""
    fields = {field.alias or name: field for name, field in kind.model_fields.items()}
    for index, key in enumerate(keys):
        if key in fields and (inner := next(_sections(fields[key].annotation), None)):
            below = keys[index + 1 :]
            if "dict[" in str(fields[key].annotation):  # the next key is a name of the user's choice
                below = below[1:]
            return _keys_at(inner, below)
    return fields


_EXPECTED = {
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "list": "a list, as in [a, b]",
    "tuple": "a list, as in [a, b]",
    "dict": "a mapping, as in {key: value}",
    "model": "a mapping, as in {key: value}",
}
_LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def _explain(kind: type[BaseModel], error: Mapping[str, Any]) -> list[Problem]:
    """One of pydantic's errors, in the study's terms and with its cure."""
    keys = error["loc"]
    given = error["input"]
    details = error.get("ctx", {})
    cause = details.get("error")
    if isinstance(cause, StudyError):
        return cause.under(*keys).problems
    if error["type"] == "extra_forbidden":
        message = unknown("key", keys[-1], _keys_at(kind, keys[:-1]))
        if given is None:
            message += ". Inside {...} a comma ends a value: write decimals with a point, and quote text with commas"
    elif error["type"] == "missing":
        field = _keys_at(kind, keys[:-1]).get(keys[-1])
        about = f" ({field.description.rstrip('.')})" if field and field.description else ""
        message = f"this is missing; add it{about}"
    elif error["type"] == "literal_error":
        message = unknown("value", given, [word.strip("'") for word in re.split(", | or ", details["expected"])])
    elif cause is not None:
        message = str(cause)
    elif limit := next((name for name in _LIMITS if name in details), None):
        message = f"must be {_LIMITS[limit]} {details[limit]:g}, not {given}"
        if details.get("lt") == 1 and isinstance(given, int | float) and 1 < given < 100:
            message += f"; for {given}% write {given / 100:.10g}"
    elif expected := _EXPECTED.get(error["type"].split("_")[0]):
        shown = "nothing" if given is None else repr(given)[:60]
        message = f"expected {expected}, not {shown}"
        if isinstance(given, str) and re.fullmatch(r"-?\d+,\d+", given):
            message += "; write decimals with a point"
    else:
        message = error["msg"]
    return [Problem(message, keys)]


def check_name(what: str, name: str) -> None:
    """Inputs and outputs name markers and columns, so they cannot hold what those reserve."""
    if not name or name != name.strip() or not name.isprintable() or re.search(r"[\[\]{}:`]", name):
        raise StudyError(f"{name!r} cannot name an {what}; leave out brackets, braces, colons and outer spaces")
    if name == "status":
        raise StudyError(f"'status' names a column of every table of runs; rename this {what}")
