"""Values of discrete inputs that are too improbable for a plain sample to show, and a way to sample them more often.

A discrete input is either a quantity that moves in steps, such as a number of cycles, or a list of states, such as
"valve stuck", each of which may be a case of its own for the solver. Only states need to be seen one by one. The rules
that tell the two apart are uqflow's own, and their numbers are judgements: looser ones spend runs on values that do not
matter, and tighter ones miss a state that does.
"""

from __future__ import annotations

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.numerics.arrays import Array

MOST_STATES = 20
"""A law on more numbers than this, all of like probability, is a quantity."""
UNLIKE_THE_REST = 0.1
"""A listed value with less than this share of the mean probability was put there as an exception."""
MOSTLY_ONE_VALUE = 0.9
"""A count with this much probability on one value is a switch, and its other values are states."""
NEGLIGIBLE = 0.01
"""Of those, the ones with less than this share of the likeliest one's probability are only the count's tail."""
RARE = 0.02
"""A state that is less likely is rare: 100 plain runs miss it one time in eight, or more often."""
RAISED_TO = 0.05
"""A rare state is drawn this often, or less where many are rare. 100 runs then miss it one time in 170."""
MOST_RAISED = 0.5
"""The probability added over all inputs. A point's weight is then at most exp(0.5), which bounds the variance."""


def states(law: Law) -> tuple[Array, Array] | None:
    """A law's states and their probabilities, each (k,); None if it is a quantity."""
    if not law.discrete:
        return None
    values, probabilities = law.atoms
    if law.is_count and len(values) > 2:
        if probabilities.max() < MOSTLY_ONE_VALUE:
            return None
        second_likeliest = np.sort(probabilities)[-2]
        notable = probabilities >= NEGLIGIBLE * second_likeliest
        return values[notable], probabilities[notable] / probabilities[notable].sum()
    has_exception = law.support is not None and probabilities.min() < UNLIKE_THE_REST * probabilities.mean()
    if law.labels or has_exception or len(values) <= MOST_STATES:
        return values, probabilities
    return None


def state_text(inputs: Inputs, column: int, value: float) -> str:
    """A state as a message names it: ``valve = stuck``."""
    law = inputs.laws[column]
    shown = law.labels[int(value)] if law.labels else f"{value:g}"
    return f"{inputs.names[column]} = {shown}"


def raise_rare_values(inputs: Inputs, unit: Array) -> tuple[Array, Array]:
    """Importance sampling of the rare states: moves (n, d) uniform coordinates, and returns them with (n,) weights.

    A state of probability p owns a slice of that width of its input's unit interval. Each rare state is given a larger
    probability q, and a piecewise linear map takes the slices of width q to those of width p. A point's weight is the
    product of p / q over its inputs. With no rare state, nothing moves.
    """
    listed = {}
    for column, law in enumerate(inputs.laws):
        if found := states(law):
            _, listed[column] = found
    rare_count = sum(int((probabilities < RARE).sum()) for probabilities in listed.values())
    raised_to = min(RAISED_TO, MOST_RAISED / max(1, rare_count))
    unit = unit.copy()
    weights = np.ones(len(unit))
    for column, probabilities in listed.items():
        is_raised = probabilities < min(RARE, raised_to / 2)  # less than a doubling is not worth uneven weights
        if not is_raised.any():
            continue
        raised = np.where(is_raised, raised_to, probabilities)
        raised /= raised.sum()
        raised_edges = np.append(0, np.cumsum(raised))
        true_edges = np.append(0, np.cumsum(probabilities))
        state = np.searchsorted(raised_edges[1:-1], unit[:, column], side="right")
        weights *= (probabilities / raised)[state]
        unit[:, column] = np.interp(unit[:, column], raised_edges, true_edges)
    return unit, weights
