"""Splitting a line of a table into cells, and finding a column by its name."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

from uqflow.tables.numbers import split_fields

SPACES = " "
DELIMITERS = (";", "\t", ",", "|", SPACES)
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*[^\d\[\]][^\[\]]*\])$")
"""A unit in brackets at the end of a name. Digits alone in square ones are a vector's component."""


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, unquoted and trimmed."""
    if delimiter == SPACES:
        if '"' not in line:
            return split_fields(line)
        return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]
    cells = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):  # then its quotes are taken as they stand
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def folded(text: str) -> str:
    """Text as it compares when letter case, spacing and Unicode form are set aside."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def find_column(names: Sequence[str], wanted: str) -> list[int]:
    """The columns called ``wanted``: exactly, or else in any letter case, or else with a unit in brackets."""
    if exact := [index for index, name in enumerate(names) if name == wanted]:
        return exact
    target = folded(wanted)
    loose = [index for index, name in enumerate(names) if folded(name) == target]
    return loose or [index for index, name in enumerate(names) if folded(without_unit(name)) == target]


def without_unit(name: str) -> str:
    """A name that is all in brackets stays whole."""
    return _UNIT.sub("", name) or name


def components(names: Sequence[str]) -> dict[str, list[int]]:
    """For each vector x, where x[0], x[1] and so on are."""
    index = {name: place for place, name in enumerate(names)}
    vectors: dict[str, list[int]] = {name.removesuffix("[0]"): [] for name in names if name.endswith("[0]")}
    for name, places in vectors.items():
        while (component := f"{name}[{len(places)}]") in index:
            places.append(index[component])
    return vectors
