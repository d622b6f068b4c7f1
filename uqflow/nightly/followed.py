"""The numbers of a step's result that a baseline holds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from uqflow.methods.base import Result
from uqflow.study.steps import Step

_WIDTH_OF_INTERVAL = 3.92
"""Of a 95% interval, in standard errors."""
_MOST_OTHERS = 100
"""Numbers of a result that are held beside those that its method follows. It bounds the size of a baseline."""
_LONGEST_LIST = 4
"""A longer list, such as a statistic over time, is held as its mean size."""
_NOT_FOLLOWED = {"warnings", "convergence", "failures", "quality", "time"}
"""Fields that describe how an answer was reached, or its axis, and are no answer themselves."""


def followed(step: Step, result: Result, fields: Mapping[str, Any]) -> dict[str, Any]:
    """A step's entry in a baseline, but for its runs. ``fields`` is its entry in results.json."""
    quantities = step.method.quantities(result)
    entry: dict[str, Any] = {"quantities": {name: [q.value, q.error] for name, q in quantities.items()}}
    if isinstance(fields.get("converged"), bool):
        entry["converged"] = fields["converged"]
    if step.family not in ("design", "metamodel") and "metamodel" not in fields:
        entry["others"] = dict(islice(_leaves(fields, ()), _MOST_OTHERS))
    return entry


def _leaves(node: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, float]]:
    """Each number in a result that is not a count, by its dotted path. ``keys`` lead to this node."""
    if isinstance(node, float):
        yield ".".join(keys), node
    elif isinstance(node, Mapping):
        for key, child in node.items():
            if key not in _NOT_FOLLOWED and not key.endswith("interval"):
                yield from _leaves(child, (*keys, key))
    elif isinstance(node, list) and len(node) <= _LONGEST_LIST:
        for place, child in enumerate(node):
            yield from _leaves(child, (*keys, str(place)))
    elif isinstance(node, list) and all(isinstance(item, float) for item in node):
        yield f"{'.'.join(keys)} (mean size)", float(np.abs(node).mean())


def errors_from_intervals(fields: Mapping[str, Any]) -> dict[str, float]:
    """The standard errors of a sensitivity step's indices, by the names of their quantities."""
    errors = {}
    for output, indices in fields.get("outputs", {}).items():
        for kind in indices:
            intervals = indices.get(f"{kind}_interval")
            if not isinstance(intervals, Mapping):
                continue
            for name, interval in intervals.items():
                if interval and None not in interval:
                    low, high = interval
                    errors[f"{kind} of {name} on {output}"] = (high - low) / _WIDTH_OF_INTERVAL
    return errors
