"""The places where a process's formulas switch, so that no step passes over a phase, however short.

A window such as ``40.3 < time < 40.5`` can open and close within one step, but each of its two comparisons flips only
once. So formulas are taken apart into *switches*: small formulas with discrete values, which do not come back to a
value that they have left unless another switch changes first. ``time % 24 < 0.2`` gives the comparison itself and
``floor(time / 24)``. A step in which no switch changes has no phase inside it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from uqflow.errors import StepError
from uqflow.formulas.expression import FUNCTIONS
from uqflow.formulas.syntax import Node
from uqflow.numerics.arrays import Array

HALVINGS = 44
"""Of a bisection: it leaves 6e-14 of the span, which is near the precision of a time."""
SCANNED_TIMES = 100_001
"""A formula that cannot be taken apart is looked at on an even grid of so many times."""
_MOST_SWITCHES_PER_CELL = 8
"""Between two of those times. More would be too many steps for any trajectory."""
_MOST_TURNS = 5000
"""A formula with more turning points is rough, and is left to the control of the step's error."""

OfTime = Callable[[Array], Array]
"""From n times to an (n, k) array."""


class Bracket(NamedTuple):
    """Times just before and just after a switch."""

    before: Array
    after: Array


def nodes(trees: Sequence[Node], defined: Mapping[str, Node]) -> Iterator[Node]:
    """Every part of the formulas, and of the definitions that they use."""
    waiting, seen = list(trees), set()
    while waiting:
        node = waiting.pop()
        yield node
        waiting += node.parts
        if node.kind == "name" and node.value in defined and node.value not in seen:
            seen.add(node.value)
            waiting.append(defined[node.value])


def switches_of(node: Node) -> list[Node]:
    """The switches of one operation, without those of its operands."""
    parts = node.parts
    if node.kind == "compare":
        pairs = zip(node.value, pairwise(parts), strict=True)
        return [Node("compare", (operator,), pair) for operator, pair in pairs]
    if node.kind == "chain":
        dividends = (Node("chain", node.value[:k], parts[: k + 1]) for k in range(len(node.value)))
        operations = zip(node.value, dividends, parts[1:], strict=True)
        wraps = [_quotient(dividend, divisor) for operator, dividend, divisor in operations if operator == "%"]
        # A product of differences, such as (time - start) * (end - time), turns between the zeros of its factors.
        differences = [part for part in parts if part.kind == "chain" and part.value[0] in "+-"]
        is_polynomial = "*" in node.value and len(differences) > 1
        return wraps + ([_is_positive(part) for part in differences] if is_polynomial else [])
    if node.kind == "power":
        return [_is_positive(parts[0])]  # a square turns there, and so does a pulse such as exp(-((time - 40) / 0.1)^2)
    if node.kind != "call":
        return []
    if node.value in ("floor", "ceil", "round", "sign"):
        return [node]
    if node.value in ("abs", "cosh", "tanh", "erf", "erfc", "normal_cdf"):
        return [_is_positive(parts[0])]
    if node.value in ("sin", "cos", "tan"):
        return [_quotient(parts[0], Node("number", math.pi / 2))]
    if node.value in ("min", "max", "clip"):
        return [Node("compare", (">",), pair) for pair in combinations(parts, 2)]
    return []


def curves_of(node: Node) -> list[Node]:
    """What may turn back with no switch to show it: a user's function, and the gap between a comparison's sides."""
    if node.kind == "call" and node.value not in FUNCTIONS:
        return [node]
    if node.kind == "compare" and not {"==", "!="} & set(node.value):
        return [Node("chain", ("-",), pair) for pair in pairwise(node.parts)]
    return []


def _quotient(dividend: Node, divisor: Node) -> Node:
    return Node("call", "floor", (Node("chain", ("/",), (dividend, divisor)),))


def _is_positive(node: Node) -> Node:
    return Node("compare", (">",), (node, Node("number", 0.0)))


def differ(first: Array, second: Array) -> Array:
    """By row. A switch that is undefined on both sides has not changed."""
    return np.asarray(((first != second) & ~(np.isnan(first) & np.isnan(second))).any(axis=1))


def first_change(switches: OfTime, start: Array, end: Array) -> Bracket:
    """For spans at whose ends the switches differ: where they first do."""
    at_start = switches(start)
    for _ in range(HALVINGS):
        middle = (start + end) / 2
        changed = differ(at_start, switches(middle))
        start, end = np.where(changed, start, middle), np.where(changed, middle, end)
    return Bracket(start, end)


def timetable(switches: OfTime, curves: OfTime, horizon: float) -> Bracket:
    """In order, every change of switches that depend on time alone, and every turning point of the curves.

    It ends with infinity, so that every time has a next entry.
    """
    grid = np.linspace(0, horizon, SCANNED_TIMES)
    start, end = grid[:-1], grid[1:]
    has_switch = differ(switches(start), switches(end))
    beside_switch = has_switch[:-1] | has_switch[1:]  # a turn there is that switch's own
    found: list[Bracket] = []
    while (rows := differ(switches(start), switches(end))).any():
        if len(found) == _MOST_SWITCHES_PER_CELL:
            raise StepError("a formula of the process switches too often in time to be followed; use its average")
        found.append(first_change(switches, start[rows], end[rows]))
        start, end = found[-1].after, end[rows]
    for values in curves(grid).T:
        turns = grid[1:-1][(np.diff(np.sign(np.nan_to_num(np.diff(values)))) != 0) & ~beside_switch]
        if len(turns) <= _MOST_TURNS:
            found.append(Bracket(turns, turns))
    found.append(Bracket(np.array([np.inf]), np.array([np.inf])))
    before, after = (np.concatenate(side) for side in zip(*found, strict=True))
    order = np.argsort(after)
    return Bracket(before[order], after[order])
