"""A study's YAML as plain data that remembers its lines, without YAML's traps.

Keys are always text. Only true and false are booleans, so ``no`` and ``on`` are text. ``1e-3`` is a number, and
``010`` and ``01:30:00`` are text. A repeated key is an error.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any

import yaml

from uqflow.errors import Key, Problem, StudyError
from uqflow.files import decode, read_bytes
from uqflow.options import WrittenFloat

MAX_BYTES = 4 << 20
MAX_DEPTH = 30
MAX_VALUES = 500_000
"""With its aliases expanded, which can make a short file stand for billions of values."""
_INTEGER = re.compile(r"[-+]?(?:0|[1-9][0-9]{0,99}(?:_[0-9]{3})*)")
_FLOAT = re.compile(r"[-+]?(?:(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)")
_LITERALS: dict[str, Any] = {"": None, "~": None, "null": None, "true": True, "false": False}
_LITERALS |= {".inf": float("inf"), "+.inf": float("inf"), "-.inf": float("-inf"), ".nan": float("nan")}
_QUOTE_MARKER = "YAML takes an unquoted {{ ... }} for a mapping; put the whole value in quotes, as in '{{ x }}'"


@dataclass
class Document:
    content: dict[str, Any]
    text: str
    path: Path | None = None
    lines: dict[tuple[Key, ...], int] = field(default_factory=dict)
    """The line of each key or list item, by the keys that lead to it."""
    overrides: dict[str, Any] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    """Mistakes that did not stop the reading."""

    @classmethod
    def read(cls, path: Path) -> Document:
        text = decode(read_bytes(path, MAX_BYTES))
        builder = _Builder(str(path))
        content = builder.build(text)
        if not isinstance(content, dict):
            raise StudyError(
                "a study is a mapping with inputs, model and steps; `uqflow init` writes one", file=path, line=1
            )
        return cls(content, text, path, builder.lines, problems=builder.problems)

    @classmethod
    def of(cls, content: Mapping[str, Any]) -> Document:
        plain = _plain(content)
        return cls(
            plain, yaml.safe_dump(_printable(plain), sort_keys=False, allow_unicode=True, default_flow_style=None)
        )

    def override(self, dotted: str, value: Any) -> None:
        """Set ``a.b.c``, making the mappings on the way."""
        node: Any = self.content
        *path, last = dotted.split(".")
        try:
            for key in path:
                if isinstance(node, dict) and node.get(key) is None:
                    node[key] = {}
                node = node[int(key) if isinstance(node, list) else key]
            node[int(last) if isinstance(node, list) else last] = _plain(value)
        except (TypeError, ValueError, IndexError):
            raise StudyError(f"--set {dotted}: the study has no mapping or list item there; correct the path") from None
        self.overrides[dotted] = _printable(_plain(value))

    def locate(self, problem: Problem) -> Problem:
        """Give a problem the line of its key, or of the nearest key above it."""
        if problem.file:
            return problem
        dotted = ".".join(map(str, problem.keys)) + "."
        within_override = any(dotted.startswith(key + ".") for key in self.overrides)
        made_by_override = problem.keys not in self.lines and any(key.startswith(dotted) for key in self.overrides)
        if within_override or made_by_override:
            return replace(problem, file="command line" if self.path else None)
        known = (problem.keys[:depth] for depth in range(len(problem.keys), 0, -1))
        line = next((self.lines[keys] for keys in known if keys in self.lines), 1)
        return replace(problem, file=str(self.path), line=line) if self.path else problem


def parse_value(text: str) -> Any:
    """A value on the command line, read as it would be in the file."""
    builder = _Builder("--set")
    try:
        value = builder.build(text)
    except StudyError:
        return text
    return text if builder.problems else value


def _plain(value: Any) -> Any:
    """A deep copy of a study given in Python, in the types that YAML would give."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, PurePath):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _printable(value: Any) -> Any:
    """Plain data as YAML and JSON can write it: a function, for one, becomes its ``repr``."""
    if isinstance(value, dict):
        return {key: _printable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_printable(item) for item in value]
    if isinstance(value, float):
        return float(value)  # no longer a WrittenFloat
    return value if isinstance(value, str | int | None) else repr(value)


class _Builder:
    """Makes plain data from PyYAML's tree of nodes, in which every scalar is still text."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.lines: dict[tuple[Key, ...], int] = {}
        self.problems: list[Problem] = []
        self.count = 0

    def build(self, text: str) -> Any:
        try:
            root = yaml.compose(text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error, text.split("\n")) from None
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            raise StudyError(
                "a control character stands here; save the study as plain text", file=self.file, line=line
            ) from None
        except RecursionError:
            raise StudyError(
                f"the study nests more than {MAX_DEPTH} deep; flatten it", file=self.file, line=1
            ) from None
        return None if root is None else self._value(root, ())

    def _syntax_error(self, error: yaml.MarkedYAMLError, lines: list[str]) -> StudyError:
        unclosed = error.context_mark and re.search("flow|quoted|simple key", error.context or "")
        # What is not closed is noticed further down: point to where it opens.
        mark = error.context_mark if unclosed else error.problem_mark or error.context_mark
        number = mark.line if mark else 0
        line = re.sub(r"""'[^']*'|"[^"]*\"""", "", lines[min(number, len(lines) - 1)])
        if "{{" in line:
            cure = _QUOTE_MARKER
        elif "\\t" in (error.problem or ""):
            cure = "replace the tab with spaces"
        elif "escape" in (error.problem or ""):
            cure = "use single quotes around text with backslashes"
        elif unclosed:
            cure = "close the bracket or quote, and quote any text that holds a comma, a colon or a bracket"
        else:
            cure = "check the indentation, and quote text that holds ': ' or starts with a sign such as * @ % or ["
        return StudyError(f"not valid YAML ({error.problem}); {cure}", file=self.file, line=number + 1)

    def _value(self, node: yaml.Node, keys: tuple[Key, ...]) -> Any:
        line = node.start_mark.line + 1
        self.count += 1
        if len(keys) > MAX_DEPTH or self.count > MAX_VALUES:
            limit = f"{MAX_VALUES:,} values or {MAX_DEPTH} levels"
            raise StudyError(
                f"with its aliases the study is over the limit of {limit}; simplify it", file=self.file, line=line
            )
        if not node.tag.endswith((":str", ":seq", ":map")):
            raise StudyError(f"YAML tags such as {node.tag} are not supported; remove it", file=self.file, line=line)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _scalar(node.value.strip())
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, keys)
        self.lines.update({(*keys, index): item.start_mark.line + 1 for index, item in enumerate(node.value)})
        return [self._value(item, (*keys, index)) for index, item in enumerate(node.value)]

    def _mapping(self, node: yaml.MappingNode, keys: tuple[Key, ...]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        seen: dict[str, int] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise StudyError([*self.problems, Problem(_QUOTE_MARKER, keys, self.file, line)])
            name = key.value.strip()
            if name == "<<" and not key.style:
                merged = self._value(value, (*keys, name))
                for source in merged if isinstance(merged, list) else [merged]:
                    if not isinstance(source, dict):
                        raise StudyError("<< merges a mapping; give it the alias of one", file=self.file, line=line)
                    content = source | content
            elif name in seen:
                message = f"'{name}' is repeated: it is already on line {seen[name]}. Remove or rename one"
                self.problems.append(Problem(message, keys, self.file, line))
            else:
                seen[name] = self.lines[(*keys, name)] = line
                content[name] = self._value(value, (*keys, name))
        return content


def _scalar(text: str) -> Any:
    if text.lower() in _LITERALS:
        return _LITERALS[text.lower()]
    signed = text.replace("\u2212", "-")
    if _INTEGER.fullmatch(signed):
        return int(signed)
    if _FLOAT.fullmatch(signed):
        value = WrittenFloat(signed)
        value.text = text
        return value
    return text
