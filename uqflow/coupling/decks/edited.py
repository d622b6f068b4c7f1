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


def compile_edits(
    text: str, form: str, wanted: Mapping[str, str], examples: Mapping[str, Any], width: int | None
) -> Template:
    """``wanted`` maps places to what a marker would hold. With none, each input is sought under its own name."""
    find, problems = FINDERS[form], Problems()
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
    return [part for part in (*template, text[position:]) if part]


def _line(text: str, place: Place) -> int:
    return text.count("\n", 0, place.start) + 1


def _edits(
    text: str, form: str, where: str, places: list[Place], marker: Marker, example: Any
) -> list[tuple[Place, Template]]:
    if not places:
        raise StudyError(
            f"this deck has no value at '{where}'; name it under 'set' as the deck writes it, or add it there"
        )
    whole = isinstance(example, list) and marker.component is None
    markers = [marker._replace(component=index) for index in range(len(example))] if whole else [marker]
    if len(places) > 1 and len(places) != len(markers):
        lines = listing([_line(text, place) for place in places], 5)
        cure = {"key": "keep one, or use markers", "namelist": "write group.key", "xml": "narrow the XPath"}[form]
        raise StudyError(f"'{where}' stands on lines {lines}; {cure}", line=_line(text, places[0]))
    edits = []
    for index, place in enumerate(places):
        line, old = _line(text, place), text[place.start : place.end]
        own = [m._replace(line=line) for m in (markers if len(places) == 1 else [markers[index]])]
        quote = old[0] if form != "xml" and old[:1] in ("'", '"') else ""
        numeric = not isinstance(example, str | bool)
        if (numeric or form != "xml") and (
            len(place.values) != len(own)
            or (numeric and not all(looks_like_number(value.strip("'\"").split("_")[0]) for value in place.values))
        ):
            needed = f"{len(own)} numbers" if len(own) > 1 else "one plain number" if numeric else "one word"
            raise StudyError(f"'{where}' holds '{old[:40]}', where {marker.name} needs {needed}; correct it", line=line)
        if isinstance(example, str):
            own = [own[0]._replace(spec="xml" if form == "xml" else quote)]
        edits.append((place, [part for m in own for part in (place.separator, quote, m, quote)][1:]))
    return edits
