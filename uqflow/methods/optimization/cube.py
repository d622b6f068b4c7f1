"""The inputs' ranges as the unit cube, in which a search takes place."""

from __future__ import annotations

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import states
from uqflow.numerics.arrays import Array

_UNBOUNDED_TAIL = 0.001
"""The probability that is cut from each end of an unbounded law to give it a range: about 3 deviations of a normal."""


class Cube:
    """Maps (n, d) points of the unit cube to values of the inputs, through each input's quantiles.

    A discrete input whose values are each a case of their own gives them equal slices, however improbable some are: an
    optimum does not care how likely it is.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.tails = np.array([0 if np.isfinite(law.high - law.low) else _UNBOUNDED_TAIL for law in inputs.laws])
        self.is_discrete = np.array([law.discrete for law in inputs.laws])
        self.sliced: dict[int, Array] = {}
        """The values of each input that has equal slices, by its column."""
        for column, law in enumerate(inputs.laws):
            if values_and_probabilities := states(law):
                self.sliced[column] = values_and_probabilities[0]

    def to_inputs(self, unit: Array) -> Array:
        points = self.inputs.from_unit(self.tails + unit * (1 - 2 * self.tails))
        for column, values in self.sliced.items():
            points[:, column] = values[self._slices(unit, column)]
        return points

    def snapped(self, unit: Array) -> Array:
        """Clip points into the cube, and move each discrete coordinate to the middle of its value's slice.

        Points that give the same inputs then coincide, so that the search can see that it has already run them.
        """
        unit = np.clip(unit, 0, 1)
        if not self.is_discrete.any():
            return unit
        middles = (self.inputs.to_unit(self.to_inputs(unit)) - self.tails) / (1 - 2 * self.tails)
        for column, values in self.sliced.items():
            middles[:, column] = (self._slices(unit, column) + 0.5) / len(values)
        return np.where(self.is_discrete, middles, unit)

    def _slices(self, unit: Array, column: int) -> Array:
        """The index of the slice in which each point lies along one input."""
        count = len(self.sliced[column])
        return np.clip(np.ceil(unit[:, column] * count).astype(int) - 1, 0, count - 1)
