"""What the points of a table fail to show of the inputs' joint law."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import gammaln

from uqflow.errors import listing
from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import state_text, states
from uqflow.numerics.arrays import Array, is_constant
from uqflow.wording import count

FEW_RUNS = 10
"""A state in fewer runs than this has its frequency known to no better than 30%."""
OUTSIZED_SHARE = 5
"""A state stands out if its share of an output's variance is this many times its share of the runs."""
NOTABLE_SHARE = 0.2
LEAST_RADIAL_SPREAD = 0.85
"""Of that in a random sample. Plain hypercubes of 50 points seldom fall under this."""
_VISIT_EVERY_VALUE = (
    "Use more runs, or a method that visits every value: design: gauss, sensitivity: sobol, a rare_event."
)


def unseen_states(inputs: Inputs, points: Array, cure: str = _VISIT_EVERY_VALUE) -> list[str]:
    """A warning for the values of discrete inputs that no run has."""
    unseen = []
    for column, law in enumerate(inputs.laws):
        if found := states(law):
            absent = ~np.isin(found[0], points[:, column])
            unseen += [
                f"{state_text(inputs, column, value)} (probability {probability:.2g})"
                for value, probability in zip(found[0][absent], found[1][absent], strict=True)
            ]
    if not unseen:
        return []
    return [f"No run has {listing(unseen, 4)}, so whatever happens there is missing. {cure}"]


def thinly_seen_states(inputs: Inputs, points: Array, outputs: Mapping[str, Array]) -> list[str]:
    """A warning for each output that owes much of its variance to a state which only a few runs have."""
    warnings: dict[str, str] = {}
    squares = {name: (y - y.mean()) ** 2 for name, y in outputs.items() if not is_constant(y)}
    for column, law in enumerate(inputs.laws):
        values, counts = np.unique(points[:, column], return_counts=True) if states(law) else ((), ())
        for value, runs in zip(values, counts, strict=True):
            for name, parts in squares.items() if runs < FEW_RUNS else ():
                share = parts[points[:, column] == value].sum() / parts.sum()
                if share > max(NOTABLE_SHARE, OUTSIZED_SHARE * runs / len(points)):
                    warnings[name] = (
                        f"{share:.0%} of the variance of {name} comes from the {count(runs, 'run')} with "
                        f"{state_text(inputs, column, value)}, too few to weigh it; use more runs."
                    )
    return list(warnings.values())


def _radial_spread(inputs: Inputs, points: Array) -> float:
    """The deviation of the points' distance from the centre, in normal space, over that of a random sample."""
    continuous = [not law.discrete for law in inputs.laws]
    if (dimension := sum(continuous)) < 2:
        return 1.0
    radii = np.linalg.norm(inputs.to_normal(points)[:, continuous], axis=1)
    chi_mean = np.sqrt(2) * np.exp(gammaln((dimension + 1) / 2) - gammaln(dimension / 2))
    return float(radii.std(ddof=1) / np.sqrt(dimension - chi_mean**2))


def avoided_corners(inputs: Inputs, points: Array, outputs: Mapping[str, Array]) -> list[str]:
    """Spreading a design keeps its points from the centre and the corners alike, which a linear output does not feel.

    The part of an output that is not linear may lose the share of its variance that the radii have lost. That is
    reported once it moves the standard deviation by half its sampling error, 1 / sqrt(2n).
    """
    size, dimension = points.shape
    if size < 3 or (spread := _radial_spread(inputs, points)) > LEAST_RADIAL_SPREAD:
        return []
    plane = np.column_stack([np.ones(size), (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)])
    affected = []
    for name, values in outputs.items():
        centred = values - values.mean()
        residuals = centred - plane @ np.linalg.lstsq(plane, centred)[0]
        curved = residuals @ residuals / (size - dimension - 1) if size > dimension + 3 else values.var()
        if not is_constant(values) and curved / values.var() * (1 - spread**2) > 1 / np.sqrt(2 * size):
            affected.append(name)
    if not affected:
        return []
    return [
        f"Optimising the hypercube has kept its points from the centre and the corners, so the spread and tails of "
        f"{listing(affected, 5)} may be well off. Remove 'optimize', or fit a metamodel to these runs and sample that."
    ]
