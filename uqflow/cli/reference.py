"""What follows from the typed options: the list of methods, the JSON Schema and the reference page."""

from __future__ import annotations

import inspect
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from uqflow.errors import StudyError
from uqflow.execution.options import Execution
from uqflow.inputs.dependence import CopulaOptions
from uqflow.inputs.openturns_laws import OpenTurnsLaw
from uqflow.inputs.section import LAWS
from uqflow.methods.base import Method
from uqflow.study import registry
from uqflow.study.expect import Expectations
from uqflow.study.model_section import KINDS
from uqflow.study.study import StudyOptions


@dataclass
class Option:
    name: str
    type: str
    default: str
    help: str


class ListedMethod(NamedTuple):
    family: str
    name: str
    kind: type[Method] | StudyError
    """Its class; or, for a broken plugin, its error."""


def methods() -> Iterator[ListedMethod]:
    for family, known in registry.families().items():
        for name in known:
            try:
                yield ListedMethod(family, name, registry.load(family, name))
            except StudyError as error:
                yield ListedMethod(family, name, error)


def summary(kind: type) -> str:
    return " ".join(inspect.cleandoc(kind.__doc__ or "").split())


def options_of(kind: type[BaseModel]) -> list[Option]:
    """Required options first."""
    schema = kind.model_json_schema()
    options = []
    for name, field in schema["properties"].items():
        default = "required" if name in schema.get("required", ()) else _default_text(field.get("default"))
        about = " ".join(field.get("description", "").split())
        options.append(Option(name, _type_name(field), default, about))
    return sorted(options, key=lambda option: option.default != "required")


def _default_text(default: Any) -> str:
    if default in (None, "", [], {}):
        return ""
    return default if isinstance(default, str) else json.dumps(default)


def _type_name(schema: dict[str, Any]) -> str:
    if "enum" in schema:
        return " | ".join(map(str, schema["enum"]))
    if "anyOf" in schema:
        return " | ".join(_type_name(choice) for choice in schema["anyOf"] if choice.get("type") != "null")
    words = {"integer": "integer", "number": "number", "string": "text", "boolean": "true | false", "array": "list"}
    kinds = schema.get("type", "object")
    return " | ".join(words.get(kind, "mapping") for kind in (kinds if isinstance(kinds, list) else [kinds]))


def json_schema() -> dict[str, Any]:
    """The schema of a study. ``StudyOptions`` leaves its sections untyped, so their alternatives are put in here."""
    known = [(family, name, kind) for family, name, kind in methods() if not isinstance(kind, StudyError)]
    kinds: list[type[BaseModel]] = [StudyOptions, Execution, CopulaOptions, Expectations, OpenTurnsLaw]
    kinds += [*LAWS.values(), *KINDS.values(), *(kind for _, _, kind in known)]
    references, top = models_json_schema([(kind, "validation") for kind in kinds])
    definitions = _with_shorthands(top["$defs"])

    def definition(kind: type[BaseModel], key: str = "", name: str = "") -> dict[str, Any]:
        """A section's schema; with ``key``, as the alternative that ``key: name`` chooses."""
        found = dict(definitions[references[kind, "validation"]["$ref"].rpartition("/")[2]])
        if key:
            found["properties"] = found["properties"] | {key: {"const": name, "description": summary(kind)}}
            found["required"] = list(dict.fromkeys([key, *found.get("required", [])]))
        return found

    laws = [definition(kind, "distribution", name) for name, kind in LAWS.items()]
    constant = {"type": ["number", "string", "boolean", "array"]}
    steps = [definition(kind, family, name) for family, name, kind in known]
    for step in steps:
        step["properties"] |= definition(Expectations)["properties"]
    study = definition(StudyOptions)
    sections: dict[str, Any] = {
        "inputs": {
            "type": "object",
            "additionalProperties": {"anyOf": [constant, *laws, definition(OpenTurnsLaw)]},
        },
        "model": {"anyOf": [definition(kind) for kind in KINDS.values()]},
        "copulas": {"type": "object", "additionalProperties": definition(CopulaOptions)},
        "execution": definition(Execution),
        "steps": {"type": "object", "additionalProperties": {"anyOf": steps}},
    }
    study["properties"] = study["properties"] | {
        key: section | {"description": study["properties"][key]["description"]} for key, section in sections.items()
    }
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "uqflow study"}
    inlined = {reference["$ref"].rpartition("/")[2] for reference in references.values()}
    return study | head | {"$defs": {name: found for name, found in definitions.items() if name not in inlined}}


def _with_shorthands(schema: Any) -> Any:
    """Allow what the reader allows: one item for a list, a lone value for a mapping, and a number as text."""
    if isinstance(schema, list):
        return list(map(_with_shorthands, schema))
    if not isinstance(schema, dict):
        return schema
    result = {key: _with_shorthands(value) for key, value in schema.items() if not key.startswith("x-")}
    about = {key: result[key] for key in ("description",) if key in result}
    if "x-one-or-more" in schema and "items" in result:
        return about | {"anyOf": [result, result["items"]]}
    if "x-or-names" in schema:
        return about | {"anyOf": [result, {"type": "array", "items": {"type": "string"}}]}
    if "x-short-for" in schema:
        return about | {"anyOf": [result, {"type": ["string", "number"]}]}
    if result.get("type") == "string" and "enum" not in result:
        result["type"] = ["string", "number"]
    return result
