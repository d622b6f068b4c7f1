"""How far each number of a step's result has moved between two nights, and against what scale."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from uqflow.methods.base import Quantity
from uqflow.study.steps import Step
from uqflow.study.study import Study

PROBABILITY, LOG_PROBABILITY = "probability", "log10 of the probability"
"""The names under which a step follows a probability."""

ROUNDING = 1e-6
"""How far a result of identical runs may move on another CPU, as a share of its scale. It is the default tolerance of
a run."""
OTHERS_ROUNDING = 1e-3
"""The same for a number that no method follows: some come from optimisers, such as a fitted law's parameters."""
_VISIBLE_IN_FIVE_DIGITS = 1e-4


@dataclass(frozen=True)
class Move:
    """One number of a result, in the baseline and tonight."""

    name: str
    before: float
    after: float
    scale: float
    """What its size is a share of."""
    error_before: float | None = None
    """The standard error that the step stated, if any; for a probability, that of its natural logarithm."""
    error_after: float | None = None

    @property
    def size(self) -> float:
        """|after - before| / scale; for a probability that is not zero, |ln(after / before)|."""
        if self.name == PROBABILITY and min(self.before, self.after) > 0:
            return abs(math.log(self.after) - math.log(self.before))
        return abs(self.after - self.before) / self.scale if self.scale else 0.0

    @property
    def states_error(self) -> bool:
        return self.error_before is not None or self.error_after is not None

    def __str__(self) -> str:
        digits = 5 if self.size > _VISIBLE_IN_FIVE_DIGITS else 9
        return f"{self.name} went from {self.before:.{digits}g} to {self.after:.{digits}g}"


def quantity_moves(
    study: Study, step: Step, old: Mapping[str, Quantity], new: Mapping[str, Quantity], spreads: Mapping[str, float]
) -> list[Move]:
    """The moves of the quantities that both nights have. ``spreads`` are the outputs' standard deviations.

    A probability takes the error of its logarithm, which is far less skewed, and stands for both.
    """
    values = {}
    for name, quantity in old.items():
        before = quantity.value
        after = new[name].value if name in new else None
        if before is not None and after is not None:
            values[name] = before, after
    sizes = {name: max(abs(before), abs(after)) for name, (before, after) in values.items()}
    moves = []
    for name, (before, after) in values.items():
        if name == LOG_PROBABILITY and PROBABILITY in values:
            continue
        scale = _scale(study, step, name, sizes, spreads)
        moves.append(Move(name, before, after, scale, _stated_error(old, name), _stated_error(new, name)))
    return moves


def _stated_error(quantities: Mapping[str, Quantity], name: str) -> float | None:
    if name != PROBABILITY:
        return quantities[name].error
    error_of_log10 = quantities[LOG_PROBABILITY].error if LOG_PROBABILITY in quantities else None
    return None if error_of_log10 is None else error_of_log10 * math.log(10)


def _scale(study: Study, step: Step, name: str, sizes: Mapping[str, float], spreads: Mapping[str, float]) -> float:
    """What a quantity's move is measured against. Its own size will not do: a mean may be zero but for rounding."""
    if step.family == "sensitivity":  # the largest index on the same output; a name reads "total of x on y"
        output = name.rpartition(" on ")[2]
        return max(size for other, size in sizes.items() if other.rpartition(" on ")[2] == output)
    if step.family == "metamodel":  # Q2 is a share of 1
        return max(sizes[name], 1.0)
    if step.family == "calibration" and name in study.inputs.names:  # a parameter, against its prior
        return max(sizes[name], study.inputs.laws[study.inputs.names.index(name)].std)
    output = name.rpartition(" ")[2]  # a name reads "mean of y"
    return max(sizes[name], sizes.get(f"std of {output}", 0.0), spreads.get(output, 0.0))


def other_moves(old: Mapping[str, float], new: Mapping[str, float]) -> list[Move]:
    """Of the numbers that no method follows, those that have moved.

    Their scales are unknown, so one counts as zero but for rounding if it is tiny beside 1 or the largest of them.
    """
    moves = [Move(name, old[name], new[name], max(abs(old[name]), abs(new[name]))) for name in old if name in new]
    floor = ROUNDING * max([1.0, *(move.scale for move in moves)])
    return [move for move in moves if move.size > OTHERS_ROUNDING and abs(move.after - move.before) > floor]
