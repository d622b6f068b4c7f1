"""The parameters file that a Dakota analysis driver expects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from uqflow.coupling.decks.template import Marker, Template
from uqflow.errors import StudyError

_MARGIN = " " * 20
_APREPRO = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}


def parameters_template(examples: Mapping[str, Any], outputs: Sequence[str], aprepro: bool) -> Template:
    """``examples`` holds the inputs in the study's order. A vector x gives x_1, x_2 and so on."""
    variables: list[tuple[str, Marker, Any]] = []
    for name, value in examples.items():
        if isinstance(value, list):
            variables += [(f"{name}_{index + 1}", Marker(name, index), item) for index, item in enumerate(value)]
        else:
            variables.append((name, Marker(name), value))
    tags = [tag for tag, *_ in variables]
    if spaced := [tag for tag in (*tags, *outputs) if tag.split() != [tag]]:
        raise StudyError(f"Dakota's files cannot hold the name '{spaced[0]}'; rename it without spaces")
    if len(set(tags)) < len(tags):
        raise StudyError("a vector x is written as x_1, x_2 and so on, and another input has such a name; rename it")
    real = [(index, tag) for index, (tag, _, value) in enumerate(variables, 1) if isinstance(value, float)]

    def line(tag: str, value: int | Marker, is_text: bool = False) -> Template:
        shown = value if isinstance(value, Marker) else str(value)
        if not aprepro:
            return [_MARGIN, shown, f" {tag}\n"]
        quote = '"' if is_text else ""
        return [f"{_MARGIN}{{ {tag:15} = {quote}", shown, f"{quote} }}\n"]

    def count(tag: str, value: int | Marker) -> Template:
        return line(_APREPRO[tag] if aprepro else tag, value)

    lines = [
        count("variables", len(variables)),
        *(line(tag, marker, isinstance(value, str)) for tag, marker, value in variables),
        count("functions", len(outputs)),
        *(line(f"ASV_{index}:{name}", 1) for index, name in enumerate(outputs, 1)),
        count("derivative_variables", len(real)),
        *(line(f"DVV_{rank}:{tag}", index) for rank, (index, tag) in enumerate(real, 1)),
        count("analysis_components", 0),
        count("eval_id", Marker("run_number")),
        count("metadata", 0),
    ]
    return [part for parts in lines for part in parts]
