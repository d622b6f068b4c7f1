"""Text with markers, cut once into literal parts and places for values."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from uqflow.coupling.decks.number_text import DEFAULT_WIDTH, DoesNotFit, value_text
from uqflow.errors import Problem, StudyError, unknown

BRACES = ("{{", "}}")
BUILT_IN = {"study_dir": "", "run_dir": "", "python": "", "cores": 1, "seed": 1, "run_number": 1}
"""The markers that are not inputs, each with a value of its type."""
FIXED = ("study_dir", "python")
"""Those of them that have one value in every run, on every worker."""
_MOST_PROBLEMS = 50
"""Reported for one text: the wrong delimiters can make a mistake of every line."""
_INSIDE = re.compile(r"\s*(?P<name>[^\[\]:]+?)\s*(?:\[\s*(?P<component>\d+)\s*\])?\s*(?::(?P<spec>.*?))?\s*")


class Marker(NamedTuple):
    """The place of a value, as in ``{{ name[component]:spec }}``."""

    name: str
    component: int | None = None
    spec: str = ""
    """The format; see ``value_text``."""
    line: int = 0


Template = list[str | Marker]
"""Literal text and markers, in order."""


def template_from_json(parts: Iterable[Any]) -> Template:
    """JSON holds a marker as a list."""
    return [part if isinstance(part, str) else Marker(*part) for part in parts]


def texts(marker: Marker, values: Mapping[str, Any]) -> list[str]:
    """The text of a marker's value: one item, or one for each component of a whole vector."""
    value = values[marker.name]
    if marker.component is not None:
        value = value[marker.component]
    try:
        return [value_text(item, marker.spec) for item in (value if isinstance(value, list) else [value])]
    except DoesNotFit as error:
        raise DoesNotFit(f"{marker.name}: {error}") from None


def fill(template: Template, values: Mapping[str, Any]) -> str:
    """The text for these values. A vector's components stand apart by a space, unless they have fixed columns."""
    filled = []
    for part in template:
        if isinstance(part, str):
            filled.append(part)
            continue
        value = values[part.name]
        if type(value) is float and not part.spec and len(text := repr(value)) <= DEFAULT_WIDTH:
            filled.append(text)  # a short cut for the usual case: ``texts`` would give the same
        else:
            separator = "" if part.spec.isdigit() else " "
            filled.append(separator.join(texts(part, values)))
    return "".join(filled)


def markers(template: Template) -> Iterator[Marker]:
    return (part for part in template if isinstance(part, Marker))


def is_fixed(*templates: Template) -> bool:
    """Whether these give the same text for every run."""
    return all(marker.name in FIXED for template in templates for marker in markers(template))


def compile_template(
    text: str, examples: Mapping[str, Any], delimiters: Sequence[str] = BRACES, width: int | None = None
) -> Template:
    """Find the markers, and check each against an example of its value.

    Between the default braces, whatever starts like a name must be a marker. Other delimiters often have other uses
    in a deck, so between them only a lone name is taken for one.
    """

    def is_meant(match: re.Match[str]) -> bool:
        """False for nested braces of the deck's own, as in {{a, b}, {c, d}}."""
        return bool(match["closing"]) or match["inside"].strip() in examples or match["inside"].startswith(" ")

    def part(match: re.Match[str]) -> Marker:
        if not match["closing"]:
            raise StudyError(f"the marker {match[0].strip()[:40]} is not closed; end it with }}}}")
        return parse_marker(match["inside"], examples, width)

    return cut(text, filter(is_meant, re.finditer(_marker_pattern(examples, delimiters), text)), part)


def _marker_pattern(examples: Mapping[str, Any], delimiters: Sequence[str]) -> str:
    """A regex with the groups ``inside`` and ``closing``."""
    unusual_names = [re.escape(name) for name in examples if not name.isidentifier()]
    name = "(?:" + "|".join([*unusual_names, r"[^\W\d]\w*"]) + ")"
    if tuple(delimiters) != BRACES:
        opening, closing = map(re.escape, delimiters)
        return rf"{opening}(?P<inside>[ \t]*{name}(?:\[\d+\])?(?::[-+<>#\w.]+)?[ \t]*)(?P<closing>{closing})"
    # An expression such as {{ 2 * young }} is matched too, in order to be refused.
    known = "|".join(map(re.escape, examples))
    expression = r"[^{}\n,]{1,80}?\b(?:" + known + r")\b[^{}\n,]*\}\}"
    return r"\{\{" + rf"(?=[ \t]*{name}|{expression})" + r"(?P<inside>[^{}\n]{1,300})(?P<closing>\}\})?"


def cut(text: str, matches: Iterable[re.Match[str]], part: Callable[[re.Match[str]], str | Marker]) -> Template:
    """The text with each match replaced by its part. Raises every mistake at once, each with its line."""
    template: Template = []
    problems = []
    position, line = 0, 1
    for match in matches:
        line += text.count("\n", position, match.start())
        template.append(text[position : match.start()])
        position = match.end()
        try:
            found = part(match)
            template.append(found._replace(line=line) if isinstance(found, Marker) else found)
        except (StudyError, DoesNotFit) as error:
            problems.append(Problem(str(error), line=line))
    if problems:
        raise StudyError(problems[:_MOST_PROBLEMS])
    template.append(text[position:])
    return [piece for piece in template if piece]


def parse_marker(inside: str, examples: Mapping[str, Any], width: int | None) -> Marker:
    """The marker whose text between the delimiters is ``inside``. ``width`` is for those that give no format."""
    match = _INSIDE.fullmatch(inside)
    if not match or match["name"] not in examples:
        raise StudyError(
            unknown("marker", match["name"] if match else inside.strip(), examples)
            + ". If this is the solver's own text, set other 'delimiters'"
        )
    name = match["name"]
    component = int(match["component"]) if match["component"] else None
    size = len(examples[name]) if isinstance(examples[name], list) else 0
    if component is not None and component >= size:
        have = f"has components 0 to {size - 1}" if size else "is not a vector"
        raise StudyError(f"there is no {name}[{component}]: '{name}' {have}")
    spec = (match["spec"] or "").strip()
    if not spec and width and not name.endswith("_dir"):
        spec = str(width)
    if re.search(r"\d{4}", spec):
        raise StudyError(f"the format '{spec}' is too wide; keep it under 1000 characters")
    marker = Marker(name, component, spec)
    texts(marker, examples)  # raises if the format does not suit the value
    return marker
