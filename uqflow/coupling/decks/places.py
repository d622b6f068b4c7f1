"""Where the values stand in an ordinary working deck: after a key, in a Fortran namelist, or at an XPath."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from uqflow.coupling.readers.found import ReadError
from uqflow.coupling.readers.structured import parse_xml, select
from uqflow.errors import StudyError

_STRING = r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_VALUE = re.compile(rf"{_STRING}|[^\s,;\[\](){{}}]+")
_COMMENT = re.compile(
    rf"({_STRING})|(?<![^\s;])/\*.*?\*/|(?:#|!|(?<!:)//|^[ \t]*[%*$])[^\n]*", re.DOTALL | re.MULTILINE
)
_OPENING = re.compile(r"[\[({][ \t]*")
_NEXT_NUMBER = re.compile(r"[ \t]*,?[ \t]*(?=[-+.]{0,2}\d)")
_EXPRESSION = re.compile(r"[\])]?[ \t]*(?:[-+*^/][ \t]*[\w(]|\([^()\n]*[-+*][^()\n]*\))[^;\r\n]*")
_NAMELIST = re.compile(
    r"(?P<comment>![^\n]*)|(?P<end>/|[&$]end\b|\$(?!\w))|(?P<key>[a-z]\w*(?:[ \t]*(?:\([^()=]*\)|%\w+))*)\s*="
    r"""|(?P<value>(?:\d+\*)?(?:'(?:[^']|'')*'|"(?:[^"]|"")*"|\([^()]*\)|[^\s,/!&$]+))""",
    re.IGNORECASE,
)
_MARKUP = re.compile(
    r"<!--.*?-->|<!\[CDATA\[.*?\]\]>|<\?.*?\?>|<!(?:[^>\[]|\[.*?\])*>|(<[^/](?:\"[^\"]*\"|'[^']*'|[^>\"'])*>)",
    re.DOTALL,
)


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
    values, position, end, separator = [], start, start, " "
    while match := _VALUE.match(text, position):
        values.append(match[0])
        end = match.end()
        if not (gap := _NEXT_NUMBER.match(text, end)):
            break
        position, separator = gap.end(), gap[0] or " "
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
    position, opening = 0, re.compile(r"^[ \t\ufeff]*[&$](?!end\b)(\w+)", re.MULTILINE | re.IGNORECASE)
    while group := opening.search(text, position):
        name, position = "", len(text)
        values: list[str] = []
        start = end = 0
        for token in _NAMELIST.finditer(text, group.end()):
            if token["value"]:
                repeated = re.fullmatch(r"(\d{1,6})\*(.*)", token[0])
                skipped = re.sub(r"![^\n]*", "", text[end : token.start()]).count(",") - bool(values)
                values += [""] * skipped  # null values, which keep their positions
                start, end = start if values else token.start(), token.end()
                values += [repeated[2]] * int(repeated[1]) if repeated else [token[0]]
            elif not token["comment"]:
                if name:
                    yield group[1].lower(), name, Place(start, end, values, ", ")
                name, values = re.sub(r"\s", "", token["key"] or "").lower(), []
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
        element = item if hasattr(item, "tag") else getattr(item, "getparent", lambda: None)()
        if element not in tags or getattr(item, "is_tail", False):
            raise StudyError(f"{xpath} is neither an element nor an attribute; correct it")
        tag = tags[element]
        if name := getattr(item, "attrname", None):
            namespace, _, local = name.rpartition("}")
            pairs = re.compile(r"""([^\s=]+)\s*=\s*(["'])(.*?)\2""", re.DOTALL).finditer(text, *tag.span())
            start, end = next(
                p.span(3) for p in pairs if re.fullmatch(".+:" * bool(namespace) + re.escape(local), p[1])
            )
        else:
            start, end = tag.end(), text.find("<", tag.end())
            if tag[0].endswith("/>") or not text.startswith("</", end):
                raise StudyError(f"the element at {xpath} holds no plain value; give it one, as in <a>1.0</a>")
        old = text[start:end]
        start += len(old) - len(old.lstrip())
        separator = gap[0] if (gap := re.search(r"[\s,;]+", old.strip())) else " "
        places.append(Place(start, start + len(old.strip()), re.split(r"[\s,;]+", old.strip()), separator))
    return places
