"""From the ``inputs`` section of a study to the joint law."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.errors import Problems, StudyError, closest, listing, unknown
from uqflow.inputs import catalogue
from uqflow.inputs.catalogue import MAX_VECTOR, LawOptions, Normal
from uqflow.inputs.joint import Inputs, Variable
from uqflow.inputs.law import HUGE
from uqflow.inputs.measured import Measured
from uqflow.inputs.openturns_laws import OpenTurnsLaw, class_names
from uqflow.options import check_name, parse

LAWS = catalogue.LAWS | {"fit": Measured}
MAX_DIMENSION = 200_000
"""Components of all the inputs together. A thousand points of so many take 1.6 GB."""
_TRIED_SCORES = np.array([-3.0, 0.0, 3.0])
"""A law that overflows at these normal scores would do so in an ordinary sample."""
_SYNONYMS = {"gaussian": "normal", "gauss": "normal", "categorical": "discrete", "choice": "discrete"}


def read_inputs(section: Mapping[str, Any], folder: Path, problems: Problems) -> Inputs:
    """The inputs, without their dependence. Mistakes are added to ``problems``."""
    variables, constants = [], {}
    for name, raw in section.items():
        with problems.under("inputs", name):
            check_name("input", name)
            if isinstance(raw, Mapping):
                variables.append(read_variable(name, raw, folder))
            else:
                constants[name] = _constant(raw)
            continue
        variables.append(_stand_in(name, raw))  # reached only if the block above has raised a problem
    dimension = sum(variable.width for variable in variables)
    if dimension > MAX_DIMENSION:
        problems.add(f"{dimension:,} components are over the limit of {MAX_DIMENSION:,}; shorten the vectors", "inputs")
        problems.raise_any()
    return Inputs(variables, constants)


def _stand_in(name: str, raw: Any) -> Variable:
    """An arbitrary law for an input that is wrong, so that the rest of the study can still be checked."""
    size = raw.get("size") if isinstance(raw, Mapping) else None
    if type(size) is not int or not 0 < size <= MAX_VECTOR:
        size = None
    return Variable(name, Normal(distribution="normal", mean=1, std=0.1).law(), size)


def read_variable(name: str, raw: Mapping[str, Any], folder: Path) -> Variable:
    options = parse(_law_options(raw), raw)
    fit = None
    try:
        if isinstance(options, Measured):
            law, fit = options.fit(name, folder)
        else:
            law = options.law()
        if options.truncate:
            law = law.truncated(*options.truncate)
        usable = bool(np.all(np.abs(law.from_normal(_TRIED_SCORES)) < HUGE))
    except OverflowError:
        usable = False
    if not usable:
        raise StudyError("this law's values overflow; check its parameters")
    return Variable(name, law, options.size, options.unit, options.description, dict(raw), fit)


def _law_options(raw: Mapping[str, Any]) -> type[LawOptions]:
    """The options of the law that an input names. Where OpenTURNS has the same name, ``parameters`` chooses it."""
    if "distribution" not in raw:
        if slip := closest("distribution", [key for key in raw if key != "description"]):
            raise StudyError(f"unknown key '{slip}'; did you mean 'distribution'?", slip)
        raise StudyError(f"add 'distribution', one of {listing(LAWS)}; or, for a constant, write the value alone")
    name = str(raw["distribution"])
    if name.lower() in LAWS and "parameters" not in raw:
        return LAWS[name.lower()]
    classes = class_names()
    if name in classes:
        return OpenTurnsLaw
    if name.lower() in _SYNONYMS:
        raise StudyError(f"unknown law '{name}'; did you mean '{_SYNONYMS[name.lower()]}'?", "distribution")
    if name in LAWS:
        return LAWS[name]  # which will refuse the key `parameters`
    choices = [*LAWS, *classes] if "parameters" in raw or not closest(name, LAWS) else LAWS
    raise StudyError(unknown("law", name, choices), "distribution")


def _constant(raw: Any) -> Any:
    def is_number(value: Any) -> bool:
        return isinstance(value, int | float) and abs(value) < HUGE  # false for NaN too

    if isinstance(raw, str) and re.fullmatch(r"[+-]?\d+,\d+", raw):
        raise StudyError(f"write decimals with a point: {raw.replace(',', '.')}")
    if isinstance(raw, str) or is_number(raw):
        return raw
    if isinstance(raw, list) and raw and all(map(is_number, raw)):
        return raw if all(isinstance(value, int) for value in raw) else [float(value) for value in raw]
    raise StudyError("expected a law, as in {distribution: normal, mean: 0, std: 1}, or a constant number or text")
