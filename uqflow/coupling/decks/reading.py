"""Reading a deck into a template that gives back every other byte as it was."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.coupling.decks.dprepro import compile_dprepro
from uqflow.coupling.decks.edited import compile_edits
from uqflow.coupling.decks.number_text import DoesNotFit, value_text
from uqflow.coupling.decks.template import compile_template
from uqflow.coupling.options import CommandOptions, DeckOptions
from uqflow.coupling.run_config import Deck
from uqflow.errors import StudyError
from uqflow.files import read_bytes, wide_encoding
from uqflow.inputs.joint import Inputs

MAX_BYTES = 512 << 20
_LIKELY_SCORES = np.linspace(-3.5, 3.5, 101)
"""The normal scores at which a format is tried on an input. They span all but 0.05% of its values."""
_CENTRE = slice(35, 66)
"""Those of them within about one standard deviation of the median."""
_COARSE = 0.05
"""Rounding is reported above this share of the input's standard deviation."""


def lossless_text(data: bytes) -> tuple[str, str]:
    """Text, and the encoding that turns it back into these very bytes."""
    encoding = wide_encoding(data) or "utf-8"
    try:
        return data.decode(encoding, "surrogatepass"), encoding
    except UnicodeDecodeError:
        return data.decode("latin-1"), "latin-1"


def read_deck(path: Path, target: str, deck: DeckOptions, model: CommandOptions, examples: Mapping[str, Any]) -> Deck:
    text, encoding = lossless_text(read_bytes(path, MAX_BYTES))
    try:
        width = deck.width or model.width
        if deck.format == "markers":
            template = compile_template(text, examples, deck.delimiters or model.delimiters, width)
        elif deck.format == "dprepro":
            template = compile_dprepro(text, examples, deck.delimiters or ["{", "}"], width)
        else:
            template = compile_edits(text, deck.format, deck.set, examples, width)
    except StudyError as error:
        raise StudyError(replace(problem, file=str(path)) for problem in error.problems) from None
    mode = (path.stat().st_mode & 0o777) | 0o600  # the deck's own permissions, so that a script stays executable
    return Deck(target, template, encoding, mode)


def check_formats(used: Iterable[tuple[str, str]], inputs: Inputs) -> list[str]:
    """Warnings about formats that likely values overflow, or that round an input's uncertainty away."""
    variables = {variable.name: variable for variable in inputs.variables}
    warnings = []
    for name, spec in used:
        if spec.isdigit() and type(inputs.constants.get(name)) is int:
            warnings.append(
                f"The constant {name} is written in fixed columns without a decimal point. If Fortran reads it as a "
                f"real, write {inputs.constants[name]}.0 in the study; if not, give its marker the format {spec}d."
            )
        if not spec or name not in variables:
            continue
        variable = variables[name]
        values = variable.decode(variable.law.from_normal(_LIKELY_SCORES)).tolist()
        try:
            written = [value_text(value, spec) for value in values]
        except DoesNotFit as error:
            warnings.append(f"Some runs will fail, because {name} = {error}. Widen its marker.")
            continue
        can_be_read_back = spec[-1] in "0123456789eEfFgG" and not set(spec) & set(",_<>^=")
        if can_be_read_back and isinstance(values[0], float):
            central = values[_CENTRE]
            rounding = max(abs(float(text) - value) for text, value in zip(written[_CENTRE], central, strict=True))
            spread = (central[-1] - central[0]) / 2
            if spread > 0 and rounding > _COARSE * spread:
                warnings.append(
                    f"The format '{spec}' rounds {name} by up to {rounding:.2g}, which is coarse beside its spread. "
                    "The table keeps the unrounded values. Give it more digits."
                )
    return warnings
