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
_INSIDE = re.compile(r"\s*(?P<name>[^\[\]:]+?)\s*(?:\[\s*(?P<component>\d+)\s*\])?\s*(?::(?P<spec>.*?))?\s*")


class Marker(NamedTuple):
    name: str
    component: int | None = None
    spec: str = ""
    line: int = 0


Template = list[Any]
"""Strings and markers in turn. A marker is a plain list once it has been through JSON."""


def texts(marker: Sequence[Any], values: Mapping[str, Any]) -> list[str]:
    """The text of a marker's value: one item, or one for each component of a whole vector."""
    name, component, spec = marker[:3]
    value = values[name] if component is None else values[name][component]
    try:
        return [value_text(item, spec) for item in value] if isinstance(value, list) else [value_text(value, spec)]
    except DoesNotFit as error:
        raise DoesNotFit(f"{name}: {error}") from None


def fill(template: Template, values: Mapping[str, Any]) -> str:
    """A vector's components stand apart by a space, unless they have fixed columns."""
    filled = []
    for part in template:
        if not isinstance(part, str):
            value = values[part[0]]
            usual = type(value) is float and not part[2] and len(text := repr(value)) <= DEFAULT_WIDTH
            part = text if usual else ("" if part[2].isdigit() else " ").join(texts(part, values))
        filled.append(part)
    return "".join(filled)


def markers(template: Template) -> Iterator[Marker]:
    return (Marker(*part) for part in template if not isinstance(part, str))


def is_fixed(*templates: Template) -> bool:
    """Whether these give the same text for every run."""
    return all(marker.name in ("study_dir", "python") for template in templates for marker in markers(template))


def compile_template(
    text: str, examples: Mapping[str, Any], delimiters: Sequence[str] = BRACES, width: int | None = None
) -> Template:
    """Find the markers, and check each against an example of its value.

    Between the default braces, whatever starts like a name must be a marker. Other delimiters often have other uses
    in a deck, so between them only a lone name is taken for one.
    """
    opening, closing = map(re.escape, delimiters)
    names = "|".join(re.escape(name) for name in examples if not name.isidentifier())
    known = "|".join(map(re.escape, examples))
    name = rf"(?:{names + '|' if names else ''}[^\W\d]\w*)"
    if tuple(delimiters) == BRACES:
        pattern = (
            rf"\{{\{{(?=[ \t]*{name}|[^{{}}\n,]{{1,80}}?\b(?:{known})\b[^{{}}\n,]*\}}\}})([^{{}}\n]{{1,300}})(\}}\}})?"
        )
    else:
        pattern = rf"{opening}([ \t]*{name}(?:\[\d+\])?(?::[-+<>#\w.]+)?[ \t]*)({closing})"

    def part(match: re.Match[str]) -> Marker:
        if not match[2]:
            raise StudyError(f"the marker {match[0].strip()[:40]} is not closed; end it with }}}}")
        return parse_marker(match[1], examples, width)

    # Left out: nested braces of the deck's own, as in {{a, b}, {c, d}}.
    matches = (m for m in re.finditer(pattern, text) if m[2] or m[1].strip() in examples or m[1][0] == " ")
    return cut(text, matches, part)


def cut(text: str, matches: Iterable[re.Match[str]], part: Callable[[re.Match[str]], str | Marker]) -> Template:
    """The text with each match replaced by its part. Raises every mistake at once, each with its line."""
    template: Template = []
    problems, position, line = [], 0, 1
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
        raise StudyError(problems[:50])
    return [piece for piece in (*template, text[position:]) if piece]


def parse_marker(inside: str, examples: Mapping[str, Any], width: int | None) -> Marker:
    match = _INSIDE.fullmatch(inside)
    if not match or match["name"] not in examples:
        raise StudyError(
            unknown("marker", match["name"] if match else inside.strip(), examples)
            + ". If this is the solver's own text, set other 'delimiters'"
        )
    name, component = match["name"], int(match["component"]) if match["component"] else None
    size = len(examples[name]) if isinstance(examples[name], list) else 0
    if component is not None and component >= size:
        have = f"has components 0 to {size - 1}" if size else "is not a vector"
        raise StudyError(f"there is no {name}[{component}]: '{name}' {have}")
    spec = (match["spec"] or "").strip() or (str(width) if width and not name.endswith("_dir") else "")
    if re.search(r"\d{4}", spec):
        raise StudyError(f"the format '{spec}' is too wide; keep it under 1000 characters")
    marker = Marker(name, component, spec)
    texts(marker, examples)
    return marker
