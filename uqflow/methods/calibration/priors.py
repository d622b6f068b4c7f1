"""Warnings for a posterior that the prior has shaped against the measurements. Both checks are uqflow's own."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from uqflow.errors import listing
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.numerics.arrays import Array
from uqflow.wording import number

_NEAREST = 0.05
"""The share of the draws that stands for a posterior's edge."""
_PILED = 0.2
"""Draws are piled against an end if the distance of their edge from it is under this share of their median distance.
The ratio is 0.09 for a normal law that is cut at its peak, and 0.2 for one cut 1.6 deviations from it."""
_INFORMED = 0.75
"""Draws that spread over more of the prior's probability than this reach its end because the data say little."""
_CONFLICT_ALARMS = 0.02
"""How often, at most, parameters that were drawn from their prior are said to conflict with it."""
_NOTABLE_PULL = 0.4
"""In posterior deviations. With a smaller bias, a 95% interval still holds 93% of the time."""
_LEAST_LEARNT = 0.25
"""The floor of 1 - v in ``_conflicting``. Where the data remove less variance, it is mostly the sampler's noise."""
_MAIN_PART = 0.5
"""A conflict along an axis is blamed on the parameters with at least this share of its largest component."""


def prior_warnings(inputs: Inputs, columns: list[int], normal: Array, draws: Array) -> list[str]:
    """Warnings for the posterior's ``draws`` (n, p). ``normal`` is the same where the prior is standard normal."""
    warnings = []
    for column, values in zip(columns, draws.T, strict=True):
        end = _piled_at(inputs.laws[column], values)
        if end is not None:
            warnings.append(
                f"The posterior of {inputs.names[column]} is piled against the end of its prior, {number(end)}. The "
                "measurements allow values beyond it, which the interval leaves out; widen the prior, unless that end "
                "is a physical limit."
            )
    if warnings:  # in normal space a pile lies far in a tail, so it would be reported twice
        return warnings
    conflicting = np.array(inputs.names)[columns][_conflicting(normal)]
    if conflicting.size:
        warnings.append(
            f"The measurements put {listing(conflicting)} far in the tail of the prior, so the posterior is a "
            "compromise that neither supports. Widen the prior, or check the model and the units."
        )
    return warnings


def _piled_at(law: Law, values: Array) -> float | None:
    """The end of the prior against which the draws (n,) are piled, if any.

    They must be so both in value and in prior probability, so that a law's own skew is not taken for a pile.
    """
    for end, probabilities in zip((law.low, law.high), law.tails(values), strict=True):
        if not np.isfinite(end):
            continue
        is_informed = np.quantile(probabilities, 1 - _NEAREST) < _INFORMED
        if is_informed and _crowd_at_zero(np.abs(values - end)) and _crowd_at_zero(probabilities):
            return end
    return None


def _crowd_at_zero(distances: Array) -> bool:
    edge, median = np.quantile(distances, [_NEAREST, 0.5])
    return bool(edge <= _PILED * median)


def _conflicting(normal: Array) -> Array:
    """(p,). Which parameters the measurements put far in the prior's tail, from the draws (n, p) in normal space.

    Along each principal axis the prior is N(0, 1), and the posterior is taken for N(m, v). The measurements alone
    would then give m / (1 - v), with the variance v / (1 - v). So:

        surprise = |m| / sqrt(1 - v)            that value, in deviations of what the prior predicts for it
        pull = surprise sqrt(v / (1 - v))       how far the prior has moved the estimate, in posterior deviations

    A conflict needs both: a significant surprise, and a pull that matters.
    """
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(normal.T)))
    learnt = np.maximum(1 - variances, _LEAST_LEARNT)
    surprise = np.abs(normal.mean(axis=0) @ axes) / np.sqrt(learnt)
    pull = surprise * np.sqrt(np.maximum(variances, 0) / learnt)
    significant = -ndtri(_CONFLICT_ALARMS / 2 / len(variances))  # two-sided, with Bonferroni's rule over the axes
    components = np.abs(axes[:, (surprise > significant) & (pull > _NOTABLE_PULL)])
    return np.asarray((components >= _MAIN_PART * components.max(axis=0)).any(axis=1))
