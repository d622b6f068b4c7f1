"""A model given by formulas, each of which may use the inputs and the outputs before it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from uqflow.errors import Problems, StudyError, unknown
from uqflow.formulas.expression import evaluate
from uqflow.formulas.syntax import Node, parse_formula
from uqflow.inputs.joint import Inputs
from uqflow.models.blocks import BlockModel
from uqflow.models.model import Output
from uqflow.models.options import ModelOptions, OutputOptions
from uqflow.numerics.arrays import Array
from uqflow.options import SHORTHAND, Text, check_name


def _named(raw: Any) -> Any:
    if isinstance(raw, dict) and (cut := [name for name, text in raw.items() if text is None]):
        raise StudyError("no formula here. Inside {...} a comma ends a value: quote a formula that has one", cut[0])
    return {"y": raw} if isinstance(raw, str) else raw


def check_categories(node: Node, inputs: Inputs) -> None:
    """Refuse an unknown category: a misspelt one would make its comparison false for every run, in silence."""
    for part in node.parts:
        check_categories(part, inputs)
    if node.kind == "compare":
        named = {name for part in node.parts if part.kind in ("name", "index") for name in part.names()}
        labels = [str(label) for v in inputs.variables if v.name in named for label in v.law.labels]
        for part in node.parts:
            if part.kind == "category" and labels and part.value not in labels:
                raise StudyError(unknown("category", part.value, labels))


class FormulaOptions(ModelOptions):
    """Formulas, evaluated on whole arrays."""

    formula: Annotated[dict[str, Text], Field(min_length=1), BeforeValidator(_named), SHORTHAND]
    """Each output's formula of the inputs and the outputs before it. A formula alone is called y."""
    outputs: dict[str, OutputOptions] = {}
    """More about some of the outputs."""


def formula_model(formulas: Mapping[str, str], inputs: Inputs) -> BlockModel:
    problems = Problems()
    trees, outputs = {}, {}
    trial = inputs.arguments(inputs.medians())  # each formula is tried there, which shows its mistakes and its shape
    for name, text in formulas.items():
        with problems.under(name):
            check_name("output", name)
            if name in trial:
                raise StudyError(f"'{name}' already names an input; rename this output")
            trees[name] = parse_formula(text)
            check_categories(trees[name], inputs)
            trial[name] = evaluate(trees[name], trial, 1)
            outputs[name] = Output(series=trial[name].ndim == 2)
        trial.setdefault(name, np.zeros(1))  # so that a wrong formula is not reported again by those that use it
    problems.raise_any()

    def block(points: Array) -> dict[str, Array]:
        values = inputs.arguments(points)
        for name, tree in trees.items():
            values[name] = evaluate(tree, values, len(points))
        return {name: values[name] for name in trees}

    return BlockModel(block, outputs, hashlib.sha256(json.dumps(dict(formulas)).encode()).hexdigest())
