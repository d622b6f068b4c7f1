"""Values in JSON and XML files."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from uqflow.coupling.readers.found import Found, ReadError, document, paired
from uqflow.errors import unknown
from uqflow.files import decode
from uqflow.tables.numbers import split_fields


class _Repeated(tuple):
    """The values of a key that one object has several times. Most parsers would keep only the last."""


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(content := dict(pairs)) == len(pairs):
        return content
    values = defaultdict(list)
    for key, value in pairs:
        values[key].append(value)
    return {key: _Repeated(found) for key, found in values.items()}


def by_json(path: str, spec: Mapping[str, Any]) -> Iterator[Found]:
    try:
        content = json.loads(
            decode(document(path)), parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_object
        )
    except (json.JSONDecodeError, RecursionError) as error:
        raise ReadError(f"not valid JSON ({getattr(error, 'msg', 'nested too deep')})") from None
    values = _follow(content, _steps(spec["json"]))
    times = _follow(content, _steps(spec["time"])) if "time" in spec else None
    yield from paired([(value, 0) for value in values], times, spec)


def _steps(path: object) -> list[str]:
    return re.sub(r"\[(-?\d+|\*)\]", r".\1", str(path)).removeprefix("$.").strip(".").split(".")


def _follow(node: Any, steps: list[str]) -> list[str]:
    """The leaves at a dotted path. A list is indexed by a number, and otherwise gone through."""
    if isinstance(node, _Repeated):
        return [leaf for item in node for leaf in _follow(item, steps)]
    if isinstance(node, list):
        if steps and re.fullmatch(r"-?\d+", steps[0]):
            if not -len(node) <= int(steps[0]) < len(node):
                raise ReadError(f"a list has no item {steps[0]}")
            return _follow(node[int(steps[0])], steps[1:])
        return [leaf for item in node for leaf in _follow(item, steps[1:] if steps[:1] == ["*"] else steps)]
    if not steps:
        if isinstance(node, dict):
            raise ReadError(f"the path ends at a mapping; add one of its keys: {', '.join(list(node)[:10])}")
        if isinstance(node, bool):
            return ["1" if node else "0"]
        return ["null" if node is None else node]
    keys = node if isinstance(node, dict) else {}
    for length in range(1, len(steps) + 1):  # a key may hold dots
        if (key := ".".join(steps[:length])) in keys:
            return _follow(keys[key], steps[length:])
    raise ReadError(unknown("key", steps[0], keys))


def parse_xml(data: bytes) -> Any:
    """The tree of an XML file. Entities are left unexpanded, and nothing is fetched."""
    from lxml import etree

    try:
        tree = etree.fromstring(data, etree.XMLParser(resolve_entities=False, no_network=True)).getroottree()
    except etree.XMLSyntaxError as error:
        raise ReadError(f"not valid XML ({error.msg})") from None
    if (dtd := tree.docinfo.internalDTD) is not None and any(True for _ in dtd.iterentities()):
        raise ReadError("the XML declares entities, which uqflow does not expand; write their values out")
    return tree


def select(tree: Any, xpath: str) -> list[Any]:
    """What an XPath finds. A path without prefixes also finds elements that are in a namespace."""
    from lxml import etree

    elements = list(tree.iter(etree.Element))
    prefixes = {prefix: uri for element in elements for prefix, uri in element.nsmap.items() if prefix}
    try:
        if not re.search(r"(?<![:\w])\w+:\w", re.sub(r"'[^']*'|\"[^\"]*\"", "", xpath)):
            for element in elements:
                element.tag = etree.QName(element).localname
        found = tree.xpath(xpath, namespaces=prefixes)
        if found == [] and not xpath.startswith(("/", ".", "(")):
            found = tree.xpath("/" + xpath, namespaces=prefixes)
    except etree.XPathError as error:
        raise ReadError(f"the XPath is not valid ({error})") from None
    return found if isinstance(found, list) else [found]


def element_of(item: Any) -> Any:
    """The element that an XPath's result is, or whose text or attribute it is; None for a computed value."""
    if hasattr(item, "tag"):
        return item
    return item.getparent() if hasattr(item, "getparent") else None


def by_xpath(path: str, spec: Mapping[str, Any]) -> Iterator[Found]:
    def leaves(xpath: str) -> Iterator[tuple[str, int]]:
        for item in select(tree, xpath):
            element = element_of(item)
            text = item.xpath("string()") if element is item else str(item)
            fields = split_fields(text)
            numbers = fields if fields and all(field[-1].isdigit() for field in fields) else [text]
            yield from ((field, getattr(element, "sourceline", 0)) for field in numbers)

    tree = parse_xml(document(path))
    times = [text for text, _ in leaves(spec["time"])] if "time" in spec else None
    yield from paired(list(leaves(spec["xpath"])), times, spec)
