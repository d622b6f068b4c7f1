"""Evaluating a parsed formula on whole arrays.

Every value is an (n, k) or (1, k) array, with k = 1 for a scalar. Truth is 1 or 0. NaN passes through comparisons and
conditions, so that an undefined value becomes a failed run and never a quiet "false".
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from uqflow.errors import StudyError, unknown
from uqflow.formulas.syntax import Node
from uqflow.numerics.arrays import Array
from uqflow.wording import count

CONSTANTS = {"pi": np.pi, "e": np.e, "true": 1.0, "false": 0.0}
_OPERATORS: dict[str, Any] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal,
}  # fmt: skip
_SAME_NAME = "sin cos tan sinh cosh tanh exp expm1 log log10 log2 log1p sqrt cbrt abs sign floor ceil"
_INVERSES = "sin cos tan sinh cosh tanh"


def _choose(condition: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _across(reduction: Any) -> Callable[[Array], Array]:
    return lambda values: reduction(values, axis=1, keepdims=True)


def _extreme(pairwise: Any) -> Callable[..., Array]:
    """The least or the greatest of several arguments, or of the components of a single one."""
    return lambda *values: reduce(pairwise, values) if len(values) > 1 else _across(pairwise.reduce)(values[0])


# Each function with its number of arguments; None takes any.
FUNCTIONS: dict[str, tuple[Callable[..., Array], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _SAME_NAME.split()},
    **{prefix + name: (getattr(np, "arc" + name), 1) for name in _INVERSES.split() for prefix in ("a", "arc")},
    **{name: (_across(getattr(np, name)), 1) for name in ("sum", "prod", "mean")},
    "ln": (np.log, 1),
    "round": (np.rint, 1),
    "erf": (special.erf, 1),
    "erfc": (special.erfc, 1),
    "gamma": (special.gamma, 1),
    "normal_cdf": (special.ndtr, 1),
    "normal_quantile": (special.ndtri, 1),
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "pow": (np.power, 2),
    "where": (_choose, 3),
    "clip": (np.clip, 3),
    "min": (_extreme(np.minimum), None),
    "max": (_extreme(np.maximum), None),
    "norm": (_across(np.linalg.norm), 1),
    "dot": (lambda a, b: _across(np.sum)(a * b), 2),
}


def evaluate(node: Node, values: Mapping[str, Array], size: int) -> Array:
    """The formula at ``size`` points, given arrays of shape (n,) or (n, k) by name; the result is shaped likewise."""
    try:
        with np.errstate(all="ignore"):
            result = _number(node, values)
    except StudyError:
        raise
    except ValueError:
        raise StudyError("the formula combines vectors of different sizes; slice them to one size") from None
    result = np.broadcast_to(result, (size, result.shape[1]))
    return result[:, 0] if result.shape[1] == 1 else result


def _number(node: Node, values: Mapping[str, Array]) -> Array:
    result = _value(node, values)
    if result.dtype == object:
        if all(isinstance(value, bool) for value in result.flat):
            return result.astype(float)
        raise StudyError(f"'{node.value}' is a category, not a number; compare it, as in 2 if grade == 'steel' else 1")
    return result


def _value(node: Node, values: Mapping[str, Array]) -> Array:
    match node.kind:
        case "number":
            return np.array([[node.value]])
        case "category":
            return np.array([[node.value]], dtype=object)
        case "name":
            return _named(node.value, values)
        case "index":
            return _indexed(node, _value(node.parts[0], values))
        case "compare":
            return _compared(node, values)
        case "chain":
            total = _number(node.parts[0], values)
            for operator, part in zip(node.value, node.parts[1:], strict=True):
                total = _OPERATORS[operator](total, _number(part, values))
            return total
    parts = [_number(part, values) for part in node.parts]
    one, zero = np.ones((1, 1)), np.zeros((1, 1))
    match node.kind:
        case "negate":
            return -parts[0]
        case "power":  # NumPy has faster ways for a scalar exponent such as 2
            return np.power(parts[0], parts[1].item() if parts[1].size == 1 else parts[1])
        case "not":
            return _choose(parts[0], zero, one)
        case "and":  # a and b is (b if a else 0), so an undefined b does no harm where a is false
            return reduce(lambda rest, first: _choose(first, rest, zero), reversed(parts), one)
        case "or":
            return reduce(lambda rest, first: _choose(first, one, rest), reversed(parts), zero)
        case "if":
            return _choose(*parts)
    return _called(node.value, parts, values)


def _called(name: str, arguments: list[Array], values: Mapping[str, Array]) -> Array:
    if callable(own := values.get(name)):  # the user's, for a process
        return _users(own, arguments)
    if name not in FUNCTIONS:
        raise StudyError(unknown("function", name, FUNCTIONS))
    function, arity = FUNCTIONS[name]
    if arity is not None and arity != len(arguments):
        raise StudyError(f"{name} takes {count(arity, 'argument')}, not {len(arguments)}")
    return function(*arguments)


def _users(function: Callable[..., Any], parts: list[Array]) -> Array:
    try:
        return np.asarray(function(*np.broadcast_arrays(*(part[:, 0] for part in parts))), dtype=float).reshape(-1, 1)
    except Exception as error:
        raise StudyError(f"{function.__name__} raised {error!r}; it must take and return arrays") from error


def _named(name: str, values: Mapping[str, Array]) -> Array:
    if name in values:
        column = values[name] if values[name].ndim == 2 else values[name][:, None]
        return column if column.dtype == object else column.astype(float, copy=False)
    if name in CONSTANTS:
        return np.array([[CONSTANTS[name]]])
    raise StudyError(unknown("name", name, [*values, "pi"]))


def _indexed(node: Node, vector: Array) -> Array:
    """One component or a slice. Unlike Python's, a slice must lie within the vector."""
    size = vector.shape[1]
    index = node.value
    if isinstance(index, int):
        ends = [index]
        chosen = vector[:, -1:] if index == -1 else vector[:, index : index + 1]
    else:
        ends = [index.start or 0, (index.stop or size) - 1]
        chosen = vector[:, index]
    if not chosen.shape[1] or any(not -size <= end < size for end in ends):
        raise StudyError(f"an index of '{node.parts[0].value}' is out of range; its components are 0 to {size - 1}")
    return chosen


def _compared(node: Node, values: Mapping[str, Array]) -> Array:
    parts = [_value(part, values) for part in node.parts]
    truth = np.ones((1, 1))
    for operator, left, right in zip(node.value, parts, parts[1:], strict=False):
        if object in (left.dtype, right.dtype):
            if operator not in ("==", "!="):
                raise StudyError(f"categories have no order; compare them with == or !=, not {operator}")
            truth = truth * _OPERATORS[operator](left, right)
        else:
            truth = truth * np.where(np.isnan(left) | np.isnan(right), np.nan, _OPERATORS[operator](left, right))
    return truth
