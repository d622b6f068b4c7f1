import numpy as np
import pytest

from uqflow.numerics.digits import rounding


@pytest.mark.parametrize(
    ("values", "unit"),
    [
        ([1234.56, 7.12345], 0.01),
        ([-3.1415927e-20, 1e-21], 1e-27),
        ([2.5, 1.0], 0.001),  # short values are taken to be exact, and not rounded to their own last digit
        ([np.pi, np.e], 1e-15),
        ([0.0, 0.0], 0),
    ],
)
def test_the_unit_of_the_last_digit(values, unit):
    assert rounding(np.array(values)) == pytest.approx(unit, rel=1e-9, abs=0)
