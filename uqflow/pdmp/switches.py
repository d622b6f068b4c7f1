"""The places where a process's formulas switch, so that no step passes over a phase, however short.

A window such as ``40.3 < time < 40.5`` can open and close within one step, but each of its two comparisons flips only
once. So formulas are taken apart into *switches*: small formulas with discrete values, which do not come back to a
value that they have left unless another switch changes first. ``time % 24 < 0.2`` gives the comparison itself and
``floor(time / 24)``. A step in which no switch changes has no phase inside it. This is uqflow's own method.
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

_HALVINGS = 44
"""Of a bisection: it leaves 6e-14 of the span, which is near the precision of a time."""
_SCANNED_TIMES = 100_001
"""Formulas of time are looked at on an even grid of so many times, once for a system. A window that no switch shows is
seen if it lasts 1e-5 of the horizon."""
_MOST_SWITCHES_PER_CELL = 8
"""Between two of those times. More would be too many steps for any trajectory."""
_MOST_TURNS = 5000
"""A formula with more turning points is rough, and is left to the control of the step's error."""

OfTime = Callable[[Array], Array]
"""From n times to the values of k formulas, (n, k)."""


class Bracket(NamedTuple):
    """Places just before and just after each of n changes, both (n,)."""

    before: Array
    after: Array

    @classmethod
    def never(cls) -> Bracket:
        return cls(np.array([np.inf]), np.array([np.inf]))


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
    if node.kind == "compare":
        pairs = zip(node.value, pairwise(node.parts), strict=True)
        return [Node("compare", (operator,), pair) for operator, pair in pairs]
    if node.kind == "chain":
        return _switches_of_arithmetic(node.value, node.parts)
    if node.kind == "power":
        # A square turns where its base is 0, and so does a pulse such as exp(-((time - 40) / 0.1)^2).
        return [_is_positive(node.parts[0])]
    if node.kind == "call":
        return _switches_of_call(node)
    return []


def _switches_of_arithmetic(operators: Sequence[str], operands: tuple[Node, ...]) -> list[Node]:
    """For a chain such as a * b % c, which is worked from the left."""
    switches = []
    for k, operator in enumerate(operators):
        if operator == "%":  # a remainder wraps round where the whole quotient changes
            dividend = Node("chain", operators[:k], operands[: k + 1])
            switches.append(_whole_quotient(dividend, operands[k + 1]))
    # A product of differences, such as (time - start) * (end - time), turns between the zeros of its factors.
    differences = [operand for operand in operands if operand.kind == "chain" and operand.value[0] in "+-"]
    if "*" in operators and len(differences) > 1:
        switches += [_is_positive(difference) for difference in differences]
    return switches


def _switches_of_call(call: Node) -> list[Node]:
    name, arguments = call.value, call.parts
    if name in ("floor", "ceil", "round", "sign"):  # discrete already
        return [call]
    if name in ("abs", "cosh", "tanh", "erf", "erfc", "normal_cdf"):  # these turn, or are steepest, at 0
        return [_is_positive(arguments[0])]
    if name in ("sin", "cos", "tan"):  # monotone within each quarter of a turn
        return [_whole_quotient(arguments[0], Node("number", math.pi / 2))]
    if name in ("min", "max", "clip"):
        return [Node("compare", (">",), pair) for pair in combinations(arguments, 2)]
    return []


def curves_of(node: Node) -> list[Node]:
    """The *curves* of one operation: formulas that may turn back with no switch to show it.

    They are a call of a user's function, and the gap between the sides of an inequality.
    """
    if node.kind == "call" and node.value not in FUNCTIONS:
        return [node]
    if node.kind == "compare" and not {"==", "!="} & set(node.value):
        return [Node("chain", ("-",), pair) for pair in pairwise(node.parts)]
    return []


def _whole_quotient(dividend: Node, divisor: Node) -> Node:
    return Node("call", "floor", (Node("chain", ("/",), (dividend, divisor)),))


def _is_positive(node: Node) -> Node:
    return Node("compare", (">",), (node, Node("number", 0.0)))


def differ(first: Array, second: Array) -> Array:
    """(n,). Whether any switch differs between two arrays (n, k). One that is undefined in both has not changed."""
    return np.asarray(((first != second) & ~(np.isnan(first) & np.isnan(second))).any(axis=1))


def bisect(holds: Callable[[Array], Array], low: Array, high: Array) -> Bracket:
    """Where each of n conditions starts to hold, given that it does not at ``low`` and does at ``high``; both (n,).

    SciPy's ``bisect`` takes one span at a time, and here one evaluation serves tens of thousands of trajectories. The
    callers also need both ends of the last bracket, to stop on a known side of the change.
    """
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        found = holds(middle)
        low = np.where(found, low, middle)
        high = np.where(found, middle, high)
    return Bracket(low, high)


def first_change(switches: OfTime, start: Array, end: Array) -> Bracket:
    """For n spans of time at whose ends the switches differ: where they first do."""
    at_start = switches(start)
    return bisect(lambda time: differ(at_start, switches(time)), start, end)


def timetable(switches: OfTime, curves: OfTime, horizon: float) -> Bracket:
    """In order, every change of switches that depend on time alone, and every turning point of the curves.

    It ends with infinity, so that every time has a next entry.
    """
    grid = np.linspace(0, horizon, _SCANNED_TIMES)
    found = _changes_in_cells(switches, grid[:-1], grid[1:])
    has_switch = differ(switches(grid[:-1]), switches(grid[1:]))
    beside_switch = has_switch[:-1] | has_switch[1:]  # a turn there is that switch's own
    for values in curves(grid).T:
        directions = np.sign(np.nan_to_num(np.diff(values)))
        turns = grid[1:-1][(np.diff(directions) != 0) & ~beside_switch]
        if len(turns) <= _MOST_TURNS:
            found.append(Bracket(turns, turns))
    found.append(Bracket.never())
    before = np.concatenate([bracket.before for bracket in found])
    after = np.concatenate([bracket.after for bracket in found])
    order = np.argsort(after)
    return Bracket(before[order], after[order])


def _changes_in_cells(switches: OfTime, start: Array, end: Array) -> list[Bracket]:
    """The first change in each span that has one, then the second in each that has two, and so on."""
    found: list[Bracket] = []
    while True:
        has_change = differ(switches(start), switches(end))
        if not has_change.any():
            return found
        if len(found) == _MOST_SWITCHES_PER_CELL:
            raise StepError("a formula of the process switches too often in time to be followed; use its average")
        end = end[has_change]
        found.append(first_change(switches, start[has_change], end))
        start = found[-1].after
