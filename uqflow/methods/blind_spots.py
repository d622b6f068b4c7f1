"""Warnings about what the points of a table fail to show of the inputs' joint law. These checks are uqflow's own.

A state is a value of a discrete input that may be a case of its own for the solver, such as a stuck valve.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import gammaln

from uqflow.errors import listing
from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import state_text, states
from uqflow.numerics.arrays import NEAR_ZERO, Array, is_constant
from uqflow.wording import count

FEW_RUNS = 10
"""A state in fewer runs than this has its frequency known to no better than 30%, which is 1 / sqrt(10)."""
OUTSIZED_SHARE = 5
"""A state stands out if its share of an output's variance is this many times its share of the runs. Any few runs
may have two or three times their share by chance."""
NOTABLE_SHARE = 0.2
"""With a smaller share of the variance, an error of 30% in a state's frequency moves the deviation by under 3%."""
LEAST_RADIAL_SPREAD = 0.85
"""Points whose distances from the centre vary less than this share of a random sample's have been bent. A higher
limit would catch more optimised designs, but also some that are narrow by chance."""
_FEWEST_DEGREES_OF_FREEDOM = 3
"""With fewer left after a plane is fitted, its residuals say too little, and all of the variance counts as curved."""
_VISIT_EVERY_VALUE = (
    "Use more runs, or a method that visits every value: design: gauss, sensitivity: sobol, a rare_event."
)


def unseen_states(inputs: Inputs, points: Array, cure: str = _VISIT_EVERY_VALUE) -> list[str]:
    """A warning for the states that none of the (n, d) points has."""
    unseen = []
    for column, law in enumerate(inputs.laws):
        known = states(law)
        if known is None:
            continue
        values, probabilities = known
        absent = ~np.isin(values, points[:, column])
        for value, probability in zip(values[absent], probabilities[absent], strict=True):
            unseen.append(f"{state_text(inputs, column, value)} (probability {probability:.2g})")
    if not unseen:
        return []
    return [f"No run has {listing(unseen, 4)}, so whatever happens there is missing. {cure}"]


def _states_with_few_runs(inputs: Inputs, points: Array) -> Iterator[tuple[str, Array]]:
    """Each such state in words, with the (n,) mask of its runs."""
    for column, law in enumerate(inputs.laws):
        if states(law) is None:
            continue
        values, counts = np.unique(points[:, column], return_counts=True)
        for value in values[counts < FEW_RUNS]:
            yield state_text(inputs, column, value), points[:, column] == value


def thinly_seen_states(inputs: Inputs, points: Array, outputs: Mapping[str, Array]) -> list[str]:
    """A warning for each output that owes much of its variance to a state which only a few runs have."""
    squared_deviations = {name: (y - y.mean()) ** 2 for name, y in outputs.items() if not is_constant(y)}
    by_output: dict[str, str] = {}
    for state, has_state in _states_with_few_runs(inputs, points):
        runs = int(has_state.sum())
        for name, squares in squared_deviations.items():
            share = squares[has_state].sum() / squares.sum()
            if share > max(NOTABLE_SHARE, OUTSIZED_SHARE * runs / len(points)):
                by_output[name] = (
                    f"{share:.0%} of the variance of {name} comes from the {count(runs, 'run')} with {state}, "
                    "too few to weigh it; use more runs."
                )
    return list(by_output.values())


def _radial_spread(inputs: Inputs, points: Array) -> float:
    """The deviation of the points' distance from the centre, in normal space, over that of a random sample.

    For d continuous inputs a random point's distance has the chi law, with mean m = sqrt(2) Gamma((d + 1) / 2) /
    Gamma(d / 2) and variance d - m^2.
    """
    is_continuous = [not law.discrete for law in inputs.laws]
    dimension = sum(is_continuous)
    if dimension < 2:  # swapping the values of a single column changes no distance
        return 1.0
    radii = np.linalg.norm(inputs.to_normal(points)[:, is_continuous], axis=1)
    chi_mean = np.sqrt(2) * np.exp(gammaln((dimension + 1) / 2) - gammaln(dimension / 2))
    return float(radii.std(ddof=1) / np.sqrt(dimension - chi_mean**2))


def _curved_share(points: Array, values: Array) -> float:
    """The share of the variance of (n,) values that a plane in the (n, d) points does not explain."""
    size, dimension = points.shape
    freedom = size - dimension - 1
    if freedom < _FEWEST_DEGREES_OF_FREEDOM:
        return 1.0
    scaled = (points - points.mean(axis=0)) / (points.std(axis=0) + NEAR_ZERO)
    basis = np.column_stack([np.ones(size), scaled])
    centred = values - values.mean()
    residuals = centred - basis @ np.linalg.lstsq(basis, centred, rcond=None)[0]
    return residuals @ residuals / freedom / values.var()


def avoided_corners(inputs: Inputs, points: Array, outputs: Mapping[str, Array]) -> list[str]:
    """A warning for the outputs whose spread an optimised hypercube may understate.

    Spreading a design keeps its points from the centre and the corners alike. A linear output does not feel that. The
    curved share c of an output's variance may lose as much as the radii have, 1 - s^2 for a radial spread s. The
    standard deviation then moves by a share c (1 - s^2) / 2, which is reported once it is over half of the sampling
    error, 1 / sqrt(2 n).
    """
    size = len(points)
    if size < 3:  # such a design is not optimised
        return []
    spread = _radial_spread(inputs, points)
    if spread > LEAST_RADIAL_SPREAD:
        return []
    affected = [
        name
        for name, values in outputs.items()
        if not is_constant(values) and _curved_share(points, values) * (1 - spread**2) > 1 / np.sqrt(2 * size)
    ]
    if not affected:
        return []
    return [
        f"Optimising the hypercube has kept its points from the centre and the corners, so the spread and tails of "
        f"{listing(affected, 5)} may be well off. Remove 'optimize', or fit a metamodel to these runs and sample that."
    ]
