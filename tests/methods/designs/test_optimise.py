"""The prices of swaps, against the energies computed afresh."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from uqflow.methods.designs.optimise import _best_swaps, _Discrepancy, _Maximin

SIZE, COLUMN, SHARPNESS = 30, 1, 3.0


def swapped(unit, *pairs):
    unit = unit.copy()
    for first, second in pairs:
        unit[[first, second], COLUMN] = unit[[second, first], COLUMN]
    return unit


@pytest.mark.parametrize("goal", ["discrepancy", "maximin"])
def test_swaps_change_the_energy_by_their_prices(goal):
    unit, rows = np.random.default_rng(0).random((SIZE, 3)), np.arange(0, SIZE, 2)
    criterion = _Discrepancy(unit, rows) if goal == "discrepancy" else _Maximin(unit, rows, SHARPNESS)

    def energy(design):
        if goal == "discrepancy":
            return qmc.discrepancy(design) * SIZE**2 / 2
        return np.exp(-SHARPNESS * (pdist(design, "sqeuclidean") / criterion.typical - 1)).sum()

    swaps = _best_swaps(criterion.split(COLUMN), rows)
    pairs = list(zip(swaps.firsts, swaps.seconds, strict=True))
    assert swaps.changes == pytest.approx([energy(swapped(unit, pair)) - energy(unit) for pair in pairs])

    other = next(index for index, pair in enumerate(pairs) if set(pair).isdisjoint(pairs[0]))
    together = swaps.changes[0] + swaps.changes[other] + swaps.interactions[0, other]
    assert together == pytest.approx(energy(swapped(unit, pairs[0], pairs[other])) - energy(unit))
