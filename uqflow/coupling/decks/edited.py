"""From an ordinary working deck to a template, with markers in place of the chosen values."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from uqflow.coupling.decks.number_text import DoesNotFit
from uqflow.coupling.decks.places import Place, key_places, namelist_places, xml_places
from uqflow.coupling.decks.template import BUILT_IN, Marker, Template, parse_marker
from uqflow.errors import Problems, StudyError, listing
from uqflow.tables.numbers import looks_like_number

FINDERS = {"key": key_places, "namelist": namelist_places, "xml": xml_places}
_CURE_FOR_SEVERAL = {"key": "keep one, or use markers", "namelist": "write group.key", "xml": "narrow the XPath"}


def compile_edits(
    text: str, form: str, wanted: Mapping[str, str], examples: Mapping[str, Any], width: int | None
) -> Template:
    """``wanted`` maps places to what a marker would hold. With none, each input is sought under its own name."""
    find = FINDERS[form]
    problems = Problems()
    edits: list[tuple[Place, Template]] = []
    wanted = wanted or {name: name for name in examples if name not in BUILT_IN and find(text, name)}
    if not wanted:
        raise StudyError("no key of this deck is named as an input is; add set: {key: input}")
    for where, inside in wanted.items():
        with problems.under():
            try:
                marker = parse_marker(inside.strip("{} "), examples, width)
            except DoesNotFit as error:
                raise StudyError(str(error)) from None
            edits += _edits(text, form, where, find(text, where), marker, examples[marker.name])
    problems.raise_any()
    edits.sort(key=lambda edit: edit[0].start)
    for (first, _), (second, _) in pairwise(edits):
        if second.start < first.end or second.start == first.start:
            raise StudyError("two entries of 'set' name this one value; remove one", line=_line(text, second))
    template: Template = []
    position = 0
    for place, parts in edits:
        template += [text[position : place.start], *parts]
        position = place.end
    template.append(text[position:])
    return [part for part in template if part]


def _line(text: str, place: Place) -> int:
    return text.count("\n", 0, place.start) + 1


def _edits(
    text: str, form: str, where: str, places: list[Place], marker: Marker, example: Any
) -> list[tuple[Place, Template]]:
    """What takes the place of each old value. A vector fills one place with a list, or one place for each component."""
    if not places:
        raise StudyError(
            f"this deck has no value at '{where}'; name it under 'set' as the deck writes it, or add it there"
        )
    is_whole_vector = isinstance(example, list) and marker.component is None
    markers = [marker._replace(component=index) for index in range(len(example))] if is_whole_vector else [marker]
    if len(places) > 1 and len(places) != len(markers):
        lines = listing([_line(text, place) for place in places], 5)
        raise StudyError(f"'{where}' stands on lines {lines}; {_CURE_FOR_SEVERAL[form]}", line=_line(text, places[0]))
    edits = []
    for index, place in enumerate(places):
        line = _line(text, place)
        old = text[place.start : place.end]
        own = markers if len(places) == 1 else [markers[index]]
        if needed := _needed_instead(place, len(own), example, form):
            raise StudyError(f"'{where}' holds '{old[:40]}', where {marker.name} needs {needed}; correct it", line=line)
        quote = old[0] if form != "xml" and old.startswith(("'", '"')) else ""
        if isinstance(example, str):  # text is escaped to suit its place
            own = [own[0]._replace(spec="xml" if form == "xml" else quote)]
        parts: Template = []
        for component in own:
            parts += [place.separator, quote, component._replace(line=line), quote]
        edits.append((place, parts[1:]))  # no separator before the first
    return edits


def _needed_instead(place: Place, size: int, example: Any, form: str) -> str | None:
    """What the place ought to hold, unless its old values are as many as the new ones, and of their kind."""
    if isinstance(example, str | bool):
        return None if form == "xml" or len(place.values) == size else "one word"
    numbers = [value.strip("'\"").split("_")[0] for value in place.values]  # 1.0_dp is a Fortran number
    if len(numbers) == size and all(map(looks_like_number, numbers)):
        return None
    return f"{size} numbers" if size > 1 else "one plain number"
