"""The scale on which `auto`'s network learns the margin.

A margin m is replaced by its reliability index, -Phi^-1(P(g > m)), less that of the limit. This undoes any monotone
change of the output, such as an exponential: if the event is a half-space, the result is linear in the point. The map
is piecewise linear through knots from a subset simulation's exceedance curve, and constant beyond them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from uqflow.methods.rare_events.estimate import Curve
from uqflow.numerics.arrays import Array

_BULK_SHARES = (0.01, 0.05, 0.15, 0.3, 0.5)
"""Up to the median, where an exceedance curve has few points, the knots are these quantiles of plain draws."""
_TAIL_FROM = 0.45
"""The curve gives the knots whose probability is under this, which is just past the median."""
_LEAST_SPACING = 0.3
"""Between the indices of two knots. Closer knots would turn the curve's sampling noise into kinks."""
_FAR_SHARES = (0.3, 0.6, 0.8, 0.95)
"""Beyond the curve, the knots are these quantiles of the margins that lie there."""
_LEAST_FAR_RISE, _MOST_FAR_RISE = 0.02, 0.7
"""From one of those to the next, the index goes on at its last slope, within these bounds: it must still rise, and an
output that explodes must not dominate the fit."""
_FAILED_RUN = 0.5
"""The least value of a failed run that counts as the event: clearly inside it, however short the scale."""


@dataclass(frozen=True)
class IndexScale:
    margins: Array
    indices: Array
    """The knots, both in rising order."""
    limit_index: float

    @classmethod
    def fit(cls, curve: Curve, plain_margins: Array, all_margins: Array) -> IndexScale:
        """``plain_margins`` are those of independent draws. ``all_margins`` must hold a failing run's."""
        margins, indices = _knots(curve, plain_margins)
        slope = (indices[-1] - indices[-2]) / (margins[-1] - margins[-2]) if len(margins) > 1 else np.inf
        beyond = all_margins[np.isfinite(all_margins) & (all_margins > margins[-1])]
        if beyond.size:
            for margin in np.unique(np.quantile(beyond, _FAR_SHARES, method="lower")):
                rise = np.clip(slope * (margin - margins[-1]), _LEAST_FAR_RISE, _MOST_FAR_RISE)
                indices.append(indices[-1] + float(rise))
                margins.append(margin)
        # Where the output moves in steps, the limit lies halfway between the two values around it.
        around_limit = all_margins[all_margins < 0].max(initial=-np.inf), all_margins[all_margins >= 0].min()
        limit_index = float(np.mean(np.interp(around_limit, margins, indices)))
        return cls(np.array(margins), np.array(indices), limit_index)

    def __call__(self, margins: Array) -> Array:
        """The margins on this scale. None changes sides of the limit, and all are finite."""
        values = np.interp(margins, self.margins, self.indices) - self.limit_index
        least_if_failing = np.where(np.isinf(margins), _FAILED_RUN, 0)
        return np.where(margins >= 0, np.maximum(values, least_if_failing), np.minimum(values, 0))


def _knots(curve: Curve, plain_margins: Array) -> tuple[list[float], list[float]]:
    """Margins and their indices, as far as the curve goes. There is at least one."""
    shares, in_tail = np.array(_BULK_SHARES), curve.probabilities < _TAIL_FROM
    bulk = np.sort(plain_margins)[(shares * len(plain_margins)).astype(int)]
    known_margins = np.append(bulk, curve.margins[in_tail])
    known_indices = -ndtri(np.append(1 - shares, curve.probabilities[in_tail]))

    margins: list[float] = []
    indices: list[float] = []
    for margin, index in zip(known_margins, known_indices, strict=True):
        is_clear_of_last = not margins or (index > indices[-1] + _LEAST_SPACING and margin > margins[-1])
        if np.isfinite(margin) and is_clear_of_last:
            margins.append(margin)
            indices.append(index)
    if not margins:  # nearly every run failed, so any safe margin will do
        return [-1.0], [0.0]
    return margins, indices
