"""How much of an output's spread depends on what its metamodel does beyond the runs.

No validation reaches there. A network levels off, kriging falls back to its trend and a polynomial runs away, and each
may be wrong. The yardstick, which is uqflow's own, is the same metamodel f continued in a straight line. For a point x
outside the runs' box, with e the nearest point of the box,

    straight(x) = f(e) + (f(e) - f(e - (x - e) / t)) t

where t is the distance from e to x in units of a fixed step back into the box.
"""

from __future__ import annotations

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods.metamodels.predictor import OutputPredictor
from uqflow.numerics.arrays import Array

_DRAWS = 4000
"""Points drawn from the inputs' law. About 2 in n lie beyond n runs along each input: 80 of them for 100 runs."""
_STEP_BACK = 0.15
"""The share of the runs' range over which the slope at the edge is taken. A shorter step would see only the bend that
a metamodel starts before its last run, and a longer one the slope in the middle."""


def spread_beyond_runs(output: OutputPredictor, inputs: Inputs, runs: Array) -> float:
    """The relative change in a scalar's standard deviation if it went on straight beyond the box of the (n, d) runs."""
    points = inputs.sample(_DRAWS, np.random.default_rng(0))  # a property of the fit, whatever the step's seed
    low, high = runs.min(axis=0), runs.max(axis=0)
    is_continuous = np.array([not law.discrete for law in inputs.laws]) & (high > low)
    past_edge = np.where(is_continuous, points - np.clip(points, low, high), 0)  # x - e
    distances = np.linalg.norm(past_edge / np.where(is_continuous, high - low, 1), axis=1)
    is_outside = distances > 0
    predicted = output.predict(points)
    if not is_outside.any() or not predicted.std():
        return 0.0

    edge = (points - past_edge)[is_outside]
    steps = distances[is_outside] / _STEP_BACK  # t
    at_edge = output.predict(edge)
    inside = output.predict(edge - past_edge[is_outside] / steps[:, None])
    straight = predicted.copy()
    straight[is_outside] = at_edge + (at_edge - inside) * steps
    return float(abs(straight.std() / predicted.std() - 1))
