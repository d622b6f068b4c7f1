"""How many digits a solver prints, judged from its values."""

from __future__ import annotations

import numpy as np

from uqflow.numerics.arrays import Array

FEWEST_DIGITS = 4
"""No solver is taken to print fewer. A shorter value is likelier to be exact, as 2.5 is, than to be rounded."""
_MOST_DIGITS = 14
"""The most that count as rounded. A float holds 15 to 17, so more could fit a value by chance."""
_ALL_DIGITS = 16
"""What a solver that does not round is taken to print."""
_VALUES_TRIED = 50
"""A rounded value ends in 0 one time in ten, so this many show the last digit for certain, at little cost."""


def rounding(values: Array) -> float:
    """The unit of the last digit that the solver seems to print, for the largest of these (n,) finite values.

    For 1234.56 and 7.12345, which have six digits, it is 0.01.
    """
    largest = np.abs(values).max()
    if not largest:
        return 0.0
    digits_before_point = np.floor(np.log10(largest)) + 1
    return 10.0 ** (digits_before_point - _significant_digits(values[:_VALUES_TRIED].tolist()))


def _significant_digits(values: list[float]) -> int:
    """The fewest digits with which every value survives being printed and read back."""
    for digits in range(FEWEST_DIGITS, _MOST_DIGITS + 1):
        if all(float(f"{value:.{digits - 1}e}") == value for value in values):
            return digits
    return _ALL_DIGITS
