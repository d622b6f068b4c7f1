"""How much an output's spread owes to the way that its metamodel goes on beyond the runs.

No validation reaches there. A network levels off, kriging falls back to its trend and a polynomial runs away, and each
may be wrong. The yardstick is the same metamodel continued in a straight line from the edge of the runs.
"""

from __future__ import annotations

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods.metamodels.fitted import OutputModel
from uqflow.numerics.arrays import Array

_DRAWS = 4000
"""About 2 in n of them lie beyond n runs along each input."""
_SECANT = 0.15
"""The share of the runs' range over which the slope at the edge is taken. A metamodel bends before its last run."""


def spread_beyond_runs(output: OutputModel, inputs: Inputs, runs: Array) -> float:
    """The relative change in a scalar's standard deviation if it went on straight beyond the box of the (n, d) runs."""
    points = inputs.sample(_DRAWS, np.random.default_rng(0))  # a property of the fit, whatever the step's seed
    low, high = runs.min(axis=0), runs.max(axis=0)
    is_continuous = np.array([not law.discrete for law in inputs.laws]) & (high > low)
    past_edge = np.where(is_continuous, points - np.clip(points, low, high), 0)
    distances = np.linalg.norm(past_edge / np.where(is_continuous, high - low, 1), axis=1)
    own, outside = output.predict(points), distances > 0
    if not outside.any() or not own.std():
        return 0.0
    edge, secants = (points - past_edge)[outside], distances[outside] / _SECANT
    at_edge, inside = output.predict(edge), output.predict(edge - past_edge[outside] / secants[:, None])
    straight = own.copy()
    straight[outside] = at_edge + (at_edge - inside) * secants
    return float(abs(straight.std() / own.std() - 1))
