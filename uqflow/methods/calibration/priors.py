"""Whether a posterior is the prior's doing, against the measurements."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from uqflow.errors import listing
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.numerics.arrays import Array
from uqflow.wording import number

_PILED = 0.2
"""The 5% quantile of the draws' distance from an end, over their median distance. It is 0.09 for a normal law that is
cut at its peak, and 0.2 for one cut 1.6 deviations from it."""
_INFORMED = 0.75
"""Draws that spread over more of the prior's probability than this reach its end because the data say little."""
_CONFLICT_LEVEL = 0.02
"""How often a parameter that was drawn from its prior is said to conflict with it."""
_NOTABLE_PULL = 0.4
"""In posterior deviations. With a smaller bias, a 95% interval still holds 93% of the time."""
_LEAST_LEARNT = 0.25
"""Of the prior's variance. Where the data remove less, the ratio below would be mostly the sampler's noise."""


def prior_doubts(inputs: Inputs, columns: list[int], normal: Array, draws: Array) -> list[str]:
    """``draws`` has a column for each parameter, and ``normal`` is the same where the prior is standard normal."""
    warnings = []
    for column, values in zip(columns, draws.T, strict=True):
        if (end := _piled_at(inputs.laws[column], values)) is not None:
            warnings.append(
                f"The posterior of {inputs.names[column]} is piled against the end of its prior, {number(end)}. The "
                "measurements allow values beyond it, which the interval leaves out; widen the prior, unless that end "
                "is a physical limit."
            )
    if not warnings and (conflicting := _conflicting(normal)).any():
        warnings.append(
            f"The measurements put {listing(np.array(inputs.names)[columns][conflicting])} far in the tail of the "
            "prior, so the posterior is a compromise that neither supports. Widen the prior, or check the model and "
            "the units."
        )
    return warnings


def _piled_at(law: Law, values: Array) -> float | None:
    """Distances count both in value and in prior probability, so that a law's own skew is not taken for a pile."""
    for end, probabilities in zip((law.low, law.high), law.tails(values), strict=True):
        if np.isfinite(end) and np.quantile(probabilities, 0.95) < _INFORMED:
            quantiles = (np.quantile(distances, [0.05, 0.5]) for distances in (np.abs(values - end), probabilities))
            if all(near <= _PILED * middle for near, middle in quantiles):
                return end
    return None


def _conflicting(normal: Array) -> Array:
    """Along each principal axis of the posterior, with mean m and variance v, the measurements alone would give
    m / (1 - v). That is z = m / sqrt(1 - v) deviations of what the prior predicts for them, and the prior has pulled
    the estimate by z sqrt(v / (1 - v)) posterior deviations."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(normal.T)))
    learnt = np.maximum(1 - variances, _LEAST_LEARNT)
    surprise = np.abs(normal.mean(axis=0) @ axes) / np.sqrt(learnt)
    pull = surprise * np.sqrt(np.maximum(variances, 0) / learnt)
    conflicts = (surprise > -ndtri(_CONFLICT_LEVEL / 2 / len(variances))) & (pull > _NOTABLE_PULL)
    return np.asarray((np.abs(axes[:, conflicts]) >= 0.5 * np.abs(axes[:, conflicts]).max(axis=0)).any(axis=1))
