"""The step between the values that a solver can print, where an output meets the event's limit.

A solver that prints 4 digits moves a margin in steps, which swamp finite differences and blur the limit. Nothing
declares the format, so it is inferred from the values: either a fixed count of significant digits, or of decimals.
"""

from __future__ import annotations

import numpy as np

from uqflow.numerics.arrays import Array
from uqflow.numerics.digits import FEWEST_DIGITS, rounding

_VALUES_KEPT, _VALUES_SEARCHED = 50, 1000
"""Of 50 values, nearly surely one shows its last digit. They are sought among a batch's first, to bound the cost."""
_WHOLE = 1e-3
"""A ratio within this of a whole number is one, but for floating-point error."""
_FEWEST_VALUES = 5
"""With fewer distinct values, short ones are likelier to be exact, as those of a flag are, than to be rounded."""
_FULL_PRECISION = 1e-12
"""A last digit under this share of the value is no rounding to speak of."""


class PrintedValues:
    """What the values seen on one side of a comparison show of their format."""

    def __init__(self) -> None:
        self.values = np.empty(0)
        """Some of its distinct values, in the order in which they came."""
        self.at_limit = 0.0
        """Its value in the run that came nearest to the limit."""
        self._least_gap = np.inf

    def see(self, values: Array, gaps: Array) -> None:
        """Take in a batch's values (n,), and the runs' distances (n,) from the limit."""
        known = np.isfinite(values) & np.isfinite(gaps)
        if not known.any():
            return
        values, gaps = values[known], np.abs(gaps[known])
        if len(self.values) < _VALUES_KEPT:
            every = np.append(self.values, values[:_VALUES_SEARCHED])
            _, first_places = np.unique(every, return_index=True)
            self.values = every[np.sort(first_places)][:_VALUES_KEPT]
        if gaps.min() < self._least_gap:
            self.at_limit = float(values[gaps.argmin()])
            self._least_gap = gaps.min()

    def possible_step(self) -> float:
        """The step at the limit, were the values rounded at all; 0 if they have all their digits."""
        largest = np.abs(self.values).max(initial=0)
        if not largest:
            return 0.0
        unit = rounding(self.values)  # of the largest value's last digit
        if unit < _FULL_PRECISION * largest:
            return 0.0
        # With a fixed count of significant digits, the step follows the size of the value.
        step = unit * 10.0 ** (_decade(self.at_limit) - _decade(largest)) if self.at_limit else 0.0
        if len(self.values) < _FEWEST_VALUES:
            return step
        # With a fixed count of decimals, every value is a multiple of one power of ten.
        common = 0.0
        while unit <= largest and np.allclose(self.values / unit, np.rint(self.values / unit), rtol=0, atol=_WHOLE):
            common = unit
            unit = 10 * unit
        return max(step, common)

    def step(self) -> float:
        """The same, once enough values have been seen to tell."""
        return self.possible_step() if len(self.values) >= _FEWEST_VALUES else 0.0

    def is_count(self) -> bool:
        """Whether the values are small whole numbers, which are exact."""
        return self.step() >= 1 and np.abs(self.values).max() < 10 ** (FEWEST_DIGITS - 1)


def _decade(value: float) -> float:
    return float(np.floor(np.log10(abs(value))))
