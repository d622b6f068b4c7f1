"""Cross-entropy's own quick look for a failure region that its proposal has missed.

A single Gaussian settles on one of several symmetric regions, so the likeliest places for another are opposite its
mean, and where the first level saw the margin rise. ``other_regions`` searches more widely afterwards.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.importance.projections import leading_directions
from uqflow.methods.rare_events.other_regions import NOT_RARE
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Mixture

PROBES = 16
"""The most calls that the look takes: under 1% of a usual budget."""
_PRINCIPAL_LEADS, _POINT_LEADS = 3, 8
"""Directions taken from the first level. With both signs of the former, they nearly fill the probes."""
_POINT_LEADS_UP_TO, _AXES_UP_TO = 20, 4
"""In more dimensions, a single point's direction is mostly noise; and the 2 d axes would crowd out the other probes."""
_BEYOND = 0.6
"""Probes lie this far past the estimate's reliability index. At an index of 4 they may then be 30 degrees off."""
_NEGLECTED = 100
"""A probe is run only if a failure there would weigh this multiple of the probability, its ideal weight."""
_SHORTEST = 1e-9
"""A shorter vector, such as the mean of a proposal that never moved, has no direction."""


def first_leads(points: Array, margins: Array, weights: Array) -> Array:
    """Directions (m, d) in which the first level's margins rise."""
    principal = leading_directions(points, weights, _PRINCIPAL_LEADS)
    leads = [principal, -principal]
    if points.shape[1] <= _POINT_LEADS_UP_TO:
        leads.append(points[np.argsort(-margins)[:_POINT_LEADS]])
    return np.vstack(leads)


def fails_elsewhere(limit: LimitState, proposal: Mixture, probability: float, leads: Array, rng: Rng) -> bool:
    """Whether a run fails that is about as likely as the failures found, where the proposal would hardly ever go.

    A miss proves nothing. A hit does, unless a solver's noise could have made it, so a stochastic one is not probed.
    """
    if not 0 < probability < NOT_RARE or limit.model.stochastic:
        return False
    dimension = limit.dimension
    groups = [np.array([-part.mean for part in proposal.parts]), leads]
    if dimension <= _AXES_UP_TO:
        groups += [np.eye(dimension), -np.eye(dimension)]
    directions = np.vstack([*groups, rng.standard_normal((PROBES, dimension))])
    directions = directions[np.linalg.norm(directions, axis=1) > _SHORTEST]
    radius = _BEYOND - ndtri(probability)
    points = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    neglected = points[proposal.log_ratio(points) > np.log(_NEGLECTED * probability)]
    return bool((limit(limit.recall(neglected[: min(PROBES, limit.left)])) >= 0).any())
