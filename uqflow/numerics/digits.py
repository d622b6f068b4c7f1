"""How many digits a solver prints, judged from its values."""

from __future__ import annotations

import numpy as np

from uqflow.numerics.arrays import Array

FEWEST_DIGITS = 4
"""Shorter values are likelier to be exact, as 2.5 is, than to be rounded."""
_ALL_DIGITS = 16
_VALUES_TRIED = 50


def rounding(values: Array) -> float:
    """The unit of the last digit that the solver seems to print, for the largest of these finite values."""
    largest = np.abs(values).max()
    if not largest:
        return 0.0
    tried = values[:_VALUES_TRIED].tolist()
    enough = (n for n in range(FEWEST_DIGITS, 15) if all(float(f"{value:.{n - 1}e}") == value for value in tried))
    return 10.0 ** (np.floor(np.log10(largest)) + 1 - next(enough, _ALL_DIGITS))
