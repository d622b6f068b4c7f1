"""Constants that are text to uqflow, but which were likely meant as a formula, a law or a number."""

from __future__ import annotations

import re
from collections.abc import Collection

from uqflow.errors import StudyError
from uqflow.formulas.expression import CONSTANTS, FUNCTIONS
from uqflow.formulas.syntax import Node, parse_formula
from uqflow.inputs.joint import Inputs
from uqflow.inputs.section import LAWS

_NUMBER = r"[+-]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SHORT_LAWS = ("n", "u", "ln", "norm", "unif", "gauss", "gaussian", "lognorm", "rand", "randn", "random")
_RANGE = re.compile(
    rf"{_NUMBER}\s*(?:±|\+/?-|\.\.\.?|\bto\b)\s*{_NUMBER}.{{0,10}}|[\[(]\s*{_NUMBER}\s*[,;]\s*{_NUMBER}\s*[\])]"
)
_LONG_UNIT = r"[kMGmµunc]?(?:Pa|Hz|Nm|Wh|bar|mol|rad|eV|ohm)|[kMGmµunc][mgsNWJVALl]|deg[CF]?|°[CF]?|psi|ksi|rpm|min|%"
_UNIT = rf"(?:{_LONG_UNIT}|[mgsNWJVAKLlhtC]|in|ft|lbf?|days?|years?|hours?)"
_WITH_UNIT = re.compile(
    rf"{_NUMBER}(?:\s*(?:{_LONG_UNIT})|\s+{_UNIT}|\s*{_UNIT}(?=[/*·]))(?:[\d²³^/*·.-]\S*| {_UNIT}\S*)?"
)
"""Without a space, one letter is no unit: 316L is a steel, and 4.7k is what SPICE wants."""
_GROUPED_DIGITS = re.compile(r"[+-]?[1-9]\d{0,2}(?:([,'\u00a0\u202f])\d{3}(?:\1\d{3})*|(?: 000)+)(?:\.\d+)?")
_DATE_OR_CODE = re.compile(r"\d+([-/])\d+\1\d+|\d{4}-\d\d|.*(?<![\w.])0\d.*")


def constant_warnings(inputs: Inputs) -> list[str]:
    names = {*(variable.name for variable in inputs.variables), *inputs.constants}
    warnings = []
    for name, text in inputs.constants.items():
        if isinstance(text, str) and (meant := _likely_meaning(text.strip(), names - {name})):
            warnings.append(f"The input {name} is the text '{text}', which the model gets as it is. {meant}")
    return warnings


def _likely_meaning(text: str, names: Collection[str]) -> str | None:
    call = re.fullmatch(r"~?\s*(?:[\w.]+\.)?([A-Za-z_]+)(?:[(\[]| (?=.*[,=]))[^/]*\d[^/]*", text)
    # OpenFOAM's own "uniform (0 0 0)" has a space and no comma.
    is_law = call and (call[1].lower() in LAWS or (call[1].lower() in _SHORT_LAWS and "," in text))
    if is_law or _RANGE.fullmatch(text):
        return "If it is a law, write it as in {distribution: normal, mean: 0, std: 1}."
    if _WITH_UNIT.fullmatch(text) or _GROUPED_DIGITS.fullmatch(text):
        return "If it is a number, write the digits alone: units are not converted."
    if _reads_as_formula(text, names):
        return "If it is a formula, it is not computed: write its value, or compute it in the model."
    return None


def _reads_as_formula(text: str, names: Collection[str]) -> bool:
    bare = re.sub(r"^=|\{\{|\}\}|\$\{?|\}|\b(?:np|numpy|math)\.", "", text).replace("\xd7", "*").strip()
    if _DATE_OR_CODE.fullmatch(bare):
        return False
    try:
        tree = parse_formula(bare)
    except StudyError:  # as in "2 width"
        product = re.fullmatch(rf"{_NUMBER}\s*(?:x\s+)?(\w+)", bare)
        return bool(product and product[1] in names)
    if tree.kind == "name":
        return bare in names or bare == "pi"
    if tree.kind in ("number", "category") or (tree.kind == "negate" and tree.parts[0].kind == "number"):
        return False
    if not _calls_known_functions(tree):
        return False
    if all(name in names or name in CONSTANTS for name in tree.names()):
        return True
    # Names and paths have - and / in them too, as k-epsilon and mesh/fine do.
    return bool(re.search(r"[*^]", bare)) or (
        bool(re.search(r"\s[-+/]\s|\(", bare)) and any(name in names for name in tree.names())
    )


def _calls_known_functions(node: Node) -> bool:
    return (node.kind != "call" or node.value in FUNCTIONS) and all(map(_calls_known_functions, node.parts))
