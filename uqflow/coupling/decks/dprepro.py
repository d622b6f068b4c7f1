"""Dakota's dprepro templates, as far as they only name variables."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from uqflow.coupling.decks.template import BUILT_IN, Marker, Template, cut, parse_marker
from uqflow.errors import StudyError

_NAMED = re.compile(r"\s*([^\W\d]\w*(?:\[\d+\])?)\s*(?:=\s*([-+]?[.\d][-+.\deE]*|'[^']*'|\"[^\"]*\")\s*)?")
_CODE = "uqflow does not run dprepro's code; compute the value in your driver, or keep dprepro as the first command"


def compile_dprepro(text: str, examples: Mapping[str, Any], delimiters: list[str], width: int | None) -> Template:
    """``{x = 3}`` is a default, which an input x overrides, as it does under Dakota."""
    opening, closing = map(re.escape, delimiters)
    pattern = (
        rf"\\(?P<escaped>{opening}|{closing})"
        rf"|^(?P<code>[ \t\ufeff]*%|{opening}%)"
        rf"|{opening}(?P<inside>.*?){closing}"
    )
    defaults: dict[str, str] = {}

    def part(match: re.Match[str]) -> str | Marker:
        if match["escaped"]:
            return match["escaped"]
        if match["code"]:
            raise StudyError(f"this is a line of code: {_CODE}")
        if not (named := _NAMED.fullmatch(match["inside"])):
            raise StudyError(f"{match[0][:40]} is an expression: {_CODE}. For a literal brace write \\{{")
        name, default = named.groups()
        if default and (name in BUILT_IN or name.partition("[")[0] not in examples):
            value = default.strip("'\"")
            if defaults.setdefault(name, value) != value:
                raise StudyError(f"{name} changes its value here: {_CODE}")
        return defaults[name] if name in defaults else parse_marker(name, examples, width)

    return cut(text, re.finditer(pattern, text, re.MULTILINE), part)
