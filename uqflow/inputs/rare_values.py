"""Values of discrete inputs that are too improbable for a plain sample to show, and a way to sample them more often."""

from __future__ import annotations

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.numerics.arrays import Array

MOST_STATES = 20
"""A law on more numbers than this, all of like probability, is a quantity in steps and no list of states."""
MOSTLY_ONE_VALUE = 0.9
"""A count with this much probability on one value is a switch: the exceptions are its states."""
NEGLIGIBLE = 0.01
"""Such a count's values under this share of the likeliest exception are its tail, and no states."""
RARE = 0.02
RAISED_TO = 0.05
"""A rare value is drawn this often, or less where many are rare."""
MOST_RAISED = 0.5
"""The probability added over all inputs. A point's weight is then at most about exp(0.5)."""


def states(law: Law) -> tuple[Array, Array] | None:
    """The values and their probabilities, if each value may be a case of its own for the solver."""
    if not law.discrete:
        return None
    values, probabilities = law.atoms
    if law.is_count and len(values) > 2:
        if probabilities.max() < MOSTLY_ONE_VALUE:
            return None
        notable = probabilities >= NEGLIGIBLE * np.sort(probabilities)[-2]
        return values[notable], probabilities[notable] / probabilities[notable].sum()
    has_rare_value = law.support is not None and probabilities.min() < 0.1 * probabilities.mean()
    return (values, probabilities) if law.labels or has_rare_value or len(values) <= MOST_STATES else None


def state_text(inputs: Inputs, column: int, value: float) -> str:
    law = inputs.laws[column]
    return f"{inputs.names[column]} = {law.labels[int(value)] if law.labels else format(value, 'g')}"


def raise_rare_values(inputs: Inputs, unit: Array) -> tuple[Array, Array]:
    """Importance sampling of the rare values: (n, d) uniform coordinates moved so that these take wider slices.

    Also returns each point's weight, the true density over the new one. With no rare value nothing moves.
    """
    listed = {column: found[1] for column, law in enumerate(inputs.laws) if (found := states(law))}
    rare_count = sum(int((probabilities < RARE).sum()) for probabilities in listed.values())
    floor = min(RAISED_TO, MOST_RAISED / max(1, rare_count))
    unit, weights = unit.copy(), np.ones(len(unit))
    for column, probabilities in listed.items():
        is_rare = probabilities < min(RARE, floor / 2)
        if not is_rare.any():
            continue
        raised = np.where(is_rare, floor, probabilities)
        raised /= raised.sum()
        new_edges, true_edges = (np.append(0, np.cumsum(shares)) for shares in (raised, probabilities))
        slices = np.searchsorted(new_edges[1:-1], unit[:, column], side="right")
        weights *= (probabilities / raised)[slices]
        unit[:, column] = np.interp(unit[:, column], new_edges, true_edges)
    return unit, weights
