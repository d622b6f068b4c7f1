"""The law that each level of cross-entropy fits its proposal to: phi, times an indicator that nears the event's.

CE takes 1{g >= t}, with t a high quantile of the level's margins [ElMasri2022, algorithm 1]. iCE takes Phi(g / sigma),
with sigma as small as leaves the weights a coefficient of variation delta [ElMasri2022, algorithm 2]. For n points,
that is an effective size of n / (1 + delta^2).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from uqflow.numerics.arrays import Array
from uqflow.numerics.weights import effective_size, normalised

_ELITE = 0.1
"""The share of a level above CE's threshold: rho in [ElMasri2022, section 5.2.2]."""
_MOST_KEPT = 0.6
"""Weights that are already uneven cannot be made even by smoothing. So a level aims at no more than this share of the
effective size that the last sigma would give, and sigma always falls. The paper has no such rule."""
_ARRIVED_HITS, _ARRIVED_SIZE = 0.5, 0.3
"""iCE takes the event itself once its points are this share of n / (1 + delta^2), and are worth this share of the aim.
That is sooner than in the paper, since the estimate comes from a further sample anyway."""
_WIDEST = 100.0
"""sigma is at most this multiple of the largest margin, where the indicator is flat."""
_LOG_RANGE, _HALVINGS = 40, 22
"""sigma is sought over 17 decades, as many as a double has digits, to within 40 / 2^22 or 1e-5 of itself."""
_LOWEST_SCORE, _HIGHEST_SCORE = -1e100, 40
"""Bounds on g / sigma that keep log Phi finite for a failed run. Above 40 it is 0 already."""


@dataclass(frozen=True)
class Target:
    """Phi(g / sigma) if it has a ``sigma``, and else 1{g >= threshold}."""

    threshold: float = 0.0
    sigma: float | None = None

    @property
    def is_event(self) -> bool:
        return self.sigma is None and self.threshold == 0

    def log_indicator(self, margins: Array) -> Array:
        if self.sigma is None:
            return np.where(margins >= self.threshold, 0.0, -np.inf)
        return log_ndtr(np.clip(margins / self.sigma, _LOWEST_SCORE, _HIGHEST_SCORE))


EVENT = Target()


def sharp_target(margins: Array) -> Target:
    """CE's next target. Its threshold is above the lowest margin, so that ties cannot hold the levels back."""
    distinct = np.unique(margins)
    second_lowest = distinct[min(1, len(distinct) - 1)]
    threshold = max(np.quantile(margins, 1 - _ELITE, method="higher"), second_lowest)
    return EVENT if threshold >= 0 else Target(threshold)


def smooth_target(margins: Array, log_ratios: Array, last: Target | None, delta: float) -> Target:
    """iCE's next target, from a level's sample and the target that its proposal was fitted to."""

    def size_for(target: Target) -> float:
        return effective_size(normalised(target.log_indicator(margins) + log_ratios))

    present_size = size_for(last) if last else effective_size(normalised(log_ratios))
    aim = min(len(margins) / (1 + delta**2), _MOST_KEPT * present_size)
    if (margins >= 0).mean() >= _ARRIVED_HITS / (1 + delta**2) and size_for(EVENT) >= _ARRIVED_SIZE * aim:
        return EVENT

    largest = np.abs(margins[np.isfinite(margins)]).max(initial=0) or 1  # if all are 0 or failed, any scale will do
    widest = _WIDEST * largest
    if last and last.sigma is not None:
        widest = min(last.sigma, widest)
    high = np.log(widest)
    log_sigma = lowest_passing(lambda log: size_for(Target(sigma=np.exp(log))) > aim, high - _LOG_RANGE, high)
    return Target(sigma=float(np.exp(log_sigma)))


def lowest_passing(passes: Callable[[float], bool], low: float, high: float) -> float:
    """By bisection, about the lowest value that passes a test which higher values pass too; ``high`` if none does.

    scipy.optimize.bisect finds the same value, as a test shows, but it forms its midpoints another way and returns a
    midpoint, not the passing end. The proposal, and so every later point, would change, and no existing ledger would
    find its runs. It also refuses a range with no crossing, which flat outputs give.
    """
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if passes(middle):
            high = middle
        else:
            low = middle
    return high
