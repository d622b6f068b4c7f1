"""Where the values stand in an ordinary working deck: after a key, in a Fortran namelist, or at an XPath."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from uqflow.coupling.readers.found import ReadError
from uqflow.coupling.readers.structured import element_of, parse_xml, select
from uqflow.errors import StudyError

_STRING = r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_VALUE = re.compile(rf"{_STRING}|[^\s,;\[\](){{}}]+")
_COMMENT = re.compile(
    rf"({_STRING})|(?<![^\s;])/\*.*?\*/|(?:#|!|(?<!:)//|^[ \t]*[%*$])[^\n]*", re.DOTALL | re.MULTILINE
)
"""A comment in any usual style; or, as group 1, a string, inside which no comment starts."""
_OPENING = re.compile(r"[\[({][ \t]*")
_NEXT_NUMBER = re.compile(r"[ \t]*,?[ \t]*(?=[-+.]{0,2}\d)")
_EXPRESSION = re.compile(r"[\])]?[ \t]*(?:[-+*^/][ \t]*[\w(]|\([^()\n]*[-+*][^()\n]*\))[^;\r\n]*")
"""Arithmetic that follows a value, up to the end of the statement."""
_NAMELIST_GROUP = re.compile(r"^[ \t\ufeff]*[&$](?!end\b)(\w+)", re.MULTILINE | re.IGNORECASE)
_NAMELIST = re.compile(
    r"(?P<comment>![^\n]*)|(?P<end>/|[&$]end\b|\$(?!\w))|(?P<key>[a-z]\w*(?:[ \t]*(?:\([^()=]*\)|%\w+))*)\s*="
    r"""|(?P<value>(?:\d+\*)?(?:'(?:[^']|'')*'|"(?:[^"]|"")*"|\([^()]*\)|[^\s,/!&$]+))""",
    re.IGNORECASE,
)
_MARKUP = re.compile(
    r"<!--.*?-->|<!\[CDATA\[.*?\]\]>|<\?.*?\?>|<!(?:[^>\[]|\[.*?\])*>|(<[^/](?:\"[^\"]*\"|'[^']*'|[^>\"'])*>)",
    re.DOTALL,
)
"""Any XML markup but a closing tag. Group 1 is set for an opening tag."""
_ATTRIBUTE = re.compile(r"""(?P<name>[^\s=]+)\s*=\s*(?P<quote>["'])(?P<value>.*?)(?P=quote)""", re.DOTALL)


class Place(NamedTuple):
    """A span of the deck that holds one value, or a list of them."""

    start: int
    end: int
    values: list[str]
    separator: str = " "


def key_places(text: str, key: str) -> list[Place]:
    """After ``key = ``, outside comments and strings; in the key's own letter case if it is there in that.

    A key opens a statement, or follows another's value: ``max a = 3`` is not ``a``.
    """
    # Comments and then strings are blanked out character for character, so that positions stay those of the deck.
    text = _COMMENT.sub(lambda match: match[1] or re.sub(r"[^\r\n]", ";", match[0]), text)
    bare = re.sub(_STRING, lambda match: '"' * len(match[0]), text)
    words = r"[ \t]+".join(map(re.escape, key.split()))
    opens = r"(?:^|(?<=[;,{\ufeff\r]))[ \t]*"
    pattern = rf"(?:{opens}|(?<=[\d.\"])[ \t]+){words}[ \t]*[=:][ \t]*|{opens}{words}[ \t]+(?=[-+.\d\"])"
    for flags in (re.MULTILINE, re.MULTILINE | re.IGNORECASE):
        if found := list(re.finditer(pattern, bare, flags)):
            return [_after_key(text, match.end()) for match in found]
    return []


def _after_key(text: str, start: int) -> Place:
    if bracket := _OPENING.match(text, start):
        start = bracket.end()
    values = []
    separator = " "
    position = end = start
    while match := _VALUE.match(text, position):
        values.append(match[0])
        end = match.end()
        if not (gap := _NEXT_NUMBER.match(text, end)):
            break
        position = gap.end()
        separator = gap[0] or " "
    if rest := _EXPRESSION.match(text, end):  # taken along, so that `2 * pi` is refused and not made `value * pi`
        return Place(start, rest.end(), [text[start : rest.end()]])
    return Place(start, end, values, separator)


def namelist_places(text: str, key: str) -> list[Place]:
    """``key`` or ``group.key``, in any letter case."""
    group, _, wanted = key.replace(" ", "").lower().rpartition(".")
    found = [(name, place) for within, name, place in _assignments(text) if group in ("", within)]
    if any(name == wanted for name, _ in found) and any(name.startswith(f"{wanted}(") for name, _ in found):
        raise StudyError(f"this deck sets '{key}' both whole and by component; keep one")
    return [place for name, place in found if name == wanted]


def _assignments(text: str) -> Iterator[tuple[str, str, Place]]:
    """The group, the key and the place of each assignment in a namelist file."""
    position = 0
    while group := _NAMELIST_GROUP.search(text, position):
        position = len(text)
        name = ""
        values: list[str] = []
        start = end = 0
        for token in _NAMELIST.finditer(text, group.end()):
            if token["value"]:
                commas = re.sub(r"![^\n]*", "", text[end : token.start()]).count(",")
                values += [""] * (commas - 1 if values else commas)  # null values, which keep their positions
                if not values:
                    start = token.start()
                end = token.end()
                repeated = re.fullmatch(r"(\d{1,6})\*(.*)", token[0])  # 3*1.0 is three values
                values += [repeated[2]] * int(repeated[1]) if repeated else [token[0]]
            elif not token["comment"]:  # the next key, or the end of the group
                if name:
                    yield group[1].lower(), name, Place(start, end, values, ", ")
                name = re.sub(r"\s", "", token["key"] or "").lower()
                values = []
                start = end = token.end()
                if token["end"]:
                    position = token.end()
                    break


def xml_places(text: str, xpath: str) -> list[Place]:
    """The nth element of the tree is the nth opening tag of the text, so the rest can stay byte for byte."""
    try:
        tree = parse_xml(re.sub(r"^\ufeff?<\?xml.*?\?>", "", text).lstrip("\ufeff").encode(errors="replace"))
        found = select(tree, xpath)
    except ReadError as error:
        raise StudyError(str(error)) from None
    elements = [element for element in tree.iter() if isinstance(element.tag, str)]
    tags = dict(zip(elements, (match for match in _MARKUP.finditer(text) if match[1]), strict=True))
    places = []
    for item in found:
        element = element_of(item)
        if element not in tags or getattr(item, "is_tail", False):
            raise StudyError(f"{xpath} is neither an element nor an attribute; correct it")
        tag = tags[element]
        if name := getattr(item, "attrname", None):
            start, end = _attribute_span(tag, name)
        else:
            start, end = tag.end(), text.find("<", tag.end())
            if tag[0].endswith("/>") or not text.startswith("</", end):
                raise StudyError(f"the element at {xpath} holds no plain value; give it one, as in <a>1.0</a>")
        places.append(_list_within(text, start, end))
    return places


def _attribute_span(tag: re.Match[str], name: str) -> tuple[int, int]:
    """Where an attribute's value is. lxml writes the name as {namespace}local, and the text as prefix:local."""
    namespace, _, local = name.rpartition("}")
    written = (".+:" if namespace else "") + re.escape(local)
    attributes = _ATTRIBUTE.finditer(tag.string, *tag.span())
    return next(attribute.span("value") for attribute in attributes if re.fullmatch(written, attribute["name"]))


def _list_within(text: str, start: int, end: int) -> Place:
    """The values in a span of the text, without the white space around them."""
    padded = text[start:end]
    content = padded.strip()
    start += len(padded) - len(padded.lstrip())
    gap = re.search(r"[\s,;]+", content)
    return Place(start, start + len(content), re.split(r"[\s,;]+", content), gap[0] if gap else " ")
