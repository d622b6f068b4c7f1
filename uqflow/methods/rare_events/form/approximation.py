"""The probability beyond the tangent plane at the design point, or beyond the paraboloid that fits the limit there.

With the reliability index b, FORM gives Phi(-b) [OpenTURNS-FORM]. With the curvatures k_i, SORM gives Hohenbichler's
formula, as given in [OpenTURNS-SORM]:

    Phi(-b) / sqrt(prod(1 + psi k_i)),    psi = phi(b) / Phi(-b).

If the origin fails, the formula is applied to the safe side. A solver's noise counts as one more normal input: the
limit is then nearer, and flatter, by the factor slope / sqrt(slope^2 + noise^2).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from uqflow.methods.rare_events.details import Approximation
from uqflow.methods.rare_events.estimate import LOG_GUARD, Estimate
from uqflow.methods.rare_events.form.design_point import Curvatures, DesignPoint
from uqflow.methods.rare_events.form.line_check import Surface
from uqflow.numerics.mixtures import Gaussian

_LEAST_FACTOR = 0.1
"""The formula is singular where a factor 1 + psi k is 0. Under this, one axis alone would triple the probability."""
_LEAST_FACTOR_FOR_DRAWS = 0.3
"""The failing points have the variance 1 / factor along an axis. Draws follow that only so far, since a paraboloid
does not hold far out."""


@dataclass(frozen=True)
class Approximated:
    found: Estimate
    summary: Approximation
    surface: Surface
    """What it takes for the limit."""
    proposal: Gaussian
    """For importance sampling around the design point."""


def approximate(at: DesignPoint, curvatures: Curvatures, noise: float) -> Approximated:
    """Apply the formulas above. ``noise`` is the standard deviation that a stochastic solver adds to the margin."""
    shrink = at.slope / np.hypot(at.slope, noise)
    index = at.index * shrink
    origin_is_safe = index >= 0
    far_side = float(ndtr(-abs(index)))  # the probability of the side that does not hold the origin
    psi = np.exp(-(index**2) / 2 - log_ndtr(-abs(index))) / np.sqrt(2 * np.pi)
    into_far_side = curvatures.values if origin_is_safe else -curvatures.values
    factors = 1 + into_far_side * shrink * psi

    first_order = float(ndtr(-index))
    found = Estimate(first_order, np.nan, None, at.point[None], np.zeros(1), np.array([first_order]))
    found.decay = psi * far_side / max(first_order, LOG_GUARD) * shrink / at.slope
    summary = Approximation(index=index, noise_share=1 - shrink**2 if noise else None)
    if len(factors):
        summary.form, summary.curvatures = first_order, curvatures.values
        if factors.min() < _LEAST_FACTOR:
            found.problems.append("the limit curves too much toward the origin for this correction; use auto")
        else:
            far_side = min(1.0, float(far_side / np.sqrt(factors).prod()))
            found.probability = far_side if origin_is_safe else 1 - far_side
    summary.probability = found.probability

    if origin_is_safe:
        variances = 1 / np.maximum(factors, _LEAST_FACTOR_FOR_DRAWS)
        # The noise makes up the rest of the distance, so the inputs of a failing run lie nearer by that factor again.
        proposal = Gaussian(index * shrink * at.direction, variances, curvatures.axes)
    else:  # the event is common, and the inputs' own law will do
        variances = np.ones(len(factors))
        proposal = Gaussian.at(np.zeros_like(at.point))
    surface = Surface(at.direction, at.index, at.slope, curvatures.values, curvatures.axes, variances)
    return Approximated(found, summary, surface, proposal)
