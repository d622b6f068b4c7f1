"""The grammar of formulas. Text becomes a tree of ``Node``; nothing is ever handed to Python's own evaluator.

From the loosest rule to the tightest, each a method of the parser:

    expression = either ["if" either "else" expression]
    either     = both {"or" both}
    both       = negation {"and" negation}
    negation   = "not" negation | sum {comparison sum}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/" | "%") signed}
    signed     = ("-" | "+") signed | atom ["[" index "]"] [("^" | "**") signed]
    atom       = number | category | name | name "(" expression {"," expression} ")" | "(" expression ")"
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from uqflow.errors import StudyError

MAX_LENGTH = 100_000
MAX_DEPTH = 50
"""Each bracket takes over a dozen of Python's 1000 nested calls."""
_INDEX_DIGITS = 9
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_KEYWORDS = ("and", "or", "not", "if", "else")
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)|(?P<name>[^\W\d]\w*|`[^`]+`)
    |(?P<category>"[^"]*"|'[^']*')|(?P<sign>\*\*|[<>=!]=|[-+*/%^<>()\[\],:])|(?P<other>\S))""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Node:
    """``kind`` is number, category, name, call, index, negate, power, chain, compare, not, and, or, or if.

    A ``category`` is a label between quotes, and a ``chain`` a run of + and -, or of *, / and %.
    """

    kind: str
    value: Any = None
    """The literal, the name, the slice, or the operators between the ``parts``."""
    parts: tuple[Node, ...] = ()

    def names(self) -> list[str]:
        found = [self.value] if self.kind == "name" else [name for part in self.parts for name in part.names()]
        return list(dict.fromkeys(found))


def parse_formula(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise StudyError(f"the formula is over the limit of {MAX_LENGTH:,} characters; use a Python model")
    parser = _Parser(text)
    tree = parser.expression()
    if parser.kind != "end":
        raise parser.error("an operator such as * or +")
    return tree


class _Token(NamedTuple):
    kind: str
    """The name of a group of ``_TOKEN``, or end."""
    text: str
    end: int


class _Parser:
    """Recursive descent, loosest operator first. Runs of one precedence stay flat, so long sums do not nest."""

    def __init__(self, text: str) -> None:
        self.source = text
        self.tokens = [_Token(str(m.lastgroup), m[str(m.lastgroup)], m.end()) for m in _TOKEN.finditer(text.rstrip())]
        self.tokens.append(_Token("end", "", len(text)))
        self.at = 0
        self.depth = 0

    @property
    def kind(self) -> str:
        return self.tokens[self.at].kind

    @property
    def text(self) -> str:
        return self.tokens[self.at].text

    def error(self, expected: str) -> StudyError:
        before = self.source[: self.tokens[self.at].end - len(self.text)].strip()[-30:]
        where = f" after `{before}`" if before else ""
        found = f"'{self.text}'" if self.text else "the end"
        hint = {"=": "; compare with ==", "&": "; write 'and'", "|": "; write 'or'"}.get(self.text, "")
        if self.kind == "end" and self.source.count("(") > self.source.count(")"):
            hint = "; close the bracket, or quote the formula if it has a comma and stands inside {...}"
        return StudyError(f"expected {expected}{where}, found {found}{hint}")

    def take(self, *texts: str) -> str | None:
        """Move past the next token and return it, if it is one of these."""
        text = self.text
        if text not in texts:
            return None
        self.at += 1
        return text

    def expect(self, text: str) -> None:
        if not self.take(text):
            raise self.error(f"'{text}'")

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise StudyError(f"the formula nests more than {MAX_DEPTH} deep; split it into several outputs")
        node = rule()
        self.depth -= 1
        return node

    def run_of(self, kind: str, operators: tuple[str, ...], rule: Callable[[], Node]) -> Node:
        parts, between = [rule()], []
        while operator := self.take(*operators):
            between.append(operator)
            parts.append(rule())
        return Node(kind, tuple(between), tuple(parts)) if between else parts[0]

    def expression(self) -> Node:
        value = self.either()
        if not self.take("if"):
            return value
        condition = self.either()
        self.expect("else")
        return Node("if", parts=(condition, value, self.nested(self.expression)))

    def either(self) -> Node:
        return self.run_of("or", ("or",), self.both)

    def both(self) -> Node:
        return self.run_of("and", ("and",), self.negation)

    def negation(self) -> Node:
        if self.take("not"):
            return Node("not", parts=(self.nested(self.negation),))
        return self.run_of("compare", COMPARISONS, self.sum)

    def sum(self) -> Node:
        return self.run_of("chain", ("+", "-"), self.product)

    def product(self) -> Node:
        return self.run_of("chain", ("*", "/", "%"), self.signed)

    def signed(self) -> Node:
        if sign := self.take("-", "+"):
            operand = self.nested(self.signed)
            return Node("negate", parts=(operand,)) if sign == "-" else operand
        base = self.atom()
        if self.take("["):
            base = Node("index", self.index(), (base,))
        return Node("power", parts=(base, self.nested(self.signed))) if self.take("^", "**") else base

    def index(self) -> int | slice:
        def whole() -> int | None:
            sign = -1 if self.take("-") else 1
            digits = self.text
            if self.kind == "number" and digits.isdigit() and len(digits) <= _INDEX_DIGITS:
                self.at += 1
                return sign * int(digits)
            return None

        first = whole()
        chosen = slice(first, whole()) if self.take(":") else first
        if chosen is None:
            raise self.error("a whole number")
        self.expect("]")
        return chosen

    def atom(self) -> Node:
        kind, text = self.kind, self.text
        if self.take("("):
            inner = self.nested(self.expression)
            self.expect(")")
            return inner
        if kind not in ("number", "category", "name") or text in _KEYWORDS:
            raise self.error("a number or a name")
        self.at += 1
        if kind == "number":
            return Node("number", float(text.lower().replace("d", "e")))
        if kind == "category":
            return Node("category", text[1:-1])
        if not self.take("("):
            return Node("name", text.strip("`"))
        arguments = [self.nested(self.expression)]
        while self.take(","):
            arguments.append(self.nested(self.expression))
        self.expect(")")
        return Node("call", text, tuple(arguments))
