"""Fitting a Gaussian proposal to weighted points, in the few directions that matter.

A whole covariance matrix has too many entries to estimate in many dimensions. [ElMasri2022] keeps the identity, but
for a few orthonormal directions u_i along which the points' variances v_i are estimated:

    covariance = I + sum (v_i - 1) u_i u_i'

    kind        the directions                                              in [ElMasri2022]
    full        all                                                         algorithms 1 and 2
    diagonal    the axes
    mean        that of the mean                                            algorithms 14 and 15
    eigen       the eigenvectors whose variances are furthest from 1        algorithms 9 and 12
    gradient    those that the margin's gradients span                      algorithm 11

The tests against noise, the shrinking of the mean, the mixtures and their defensive part are uqflow's own. Throughout,
``points`` are (n, d), and ``weights`` are (n,) and sum to 1.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.special import ndtri

from uqflow.methods.rare_events.estimate import LOG_GUARD
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Gaussian, Mixture, clusters, weighted_moments
from uqflow.numerics.ranks import ranks
from uqflow.numerics.weights import effective_size

Covariance = Literal["full", "diagonal", "mean", "eigen", "gradient"]

FEW_DIMENSIONS = 10
"""Up to here, a few hundred effective points determine a whole covariance matrix, and the mean needs no guide."""
_LEAST_VARIANCE = 1e-6
"""Keeps the covariance from becoming singular: the epsilon of [ElMasri2022, remark 5.2.1]."""

_TREND_MOST_DIMENSIONS, _TREND_RIDGE = 2000, 1e-6
"""The regression's cost grows with d^3. The ridge only keeps its matrix invertible."""
_TREND_MOST_UNEXPLAINED = 0.5
"""A plane that leaves more of the variance than this is no guide to where the event lies."""
_CLEAR_MEAN = 3.3
"""In standard errors. Noise alone takes 1 component of the mean in 1,000 beyond it."""
_FEWEST_TO_SHRINK = 10
"""Fewer components add little noise, and cannot show how much of their size is noise."""
_CLEAR_VARIANCE = 3
"""In standard errors of a variance's logarithm, sqrt(2 / n). Noise alone takes 3 in 1,000 beyond it."""
_BAND_WIDENING = 1.15
"""Marchenko and Pastur's band is a limit for large samples of equal weights, and finite ones stray past it."""
_FAR_BELOW_BAND, _FAR_ABOVE_BAND = 0.7, 1.2
"""An eigenvalue this far outside that band is kept wherever the largest gap lies."""
_WEAKEST_GRADIENT, _MOST_GRADIENTS = 0.02, 20
"""Directions are kept while their singular value is over this share of the first, and are few enough to estimate."""
_SPARE_VECTORS, _ITERATIONS = 6, 12
"""Of subspace iteration. The spare vectors speed its convergence, and the directions need only be rough."""

_LEAST_WEIGHT = 1e-6
"""Points lighter than this share of the heaviest change no fit, and are dropped to save time."""
_POINTS_PER_COMPONENT, _CLUSTERINGS = 10, 4
"""A mixture is fitted only with this many points for each part, from the best of 4 starts of k-means."""
_EVEN_SHARE = 0.3
"""Spread evenly over the parts, beside their weights' 1, so that a region that one level underrates is not lost."""
_NARROW, _NARROW_WIDENING = 0.6, 1.5
"""A variance under 0.6 is widened by half: a normal proposal with one under 0.5 gives weights of infinite variance."""
_DEFENSIVE_SHARE = 0.25
"""Of each part, the share that has no variance under 1, which bounds the weights far into the event."""


def trend(points: Array, margins: Array) -> Array | None:
    """The direction (d,) in which the margin rises, if a plane explains most of its ranks' normal scores."""
    size, dimension = points.shape
    if not FEW_DIMENSIONS < dimension <= _TREND_MOST_DIMENSIONS or size < 2 * dimension:
        return None
    if margins.min() == margins.max():
        return None
    centred = points - points.mean(axis=0)
    scores = ndtri((ranks(margins[:, None])[:, 0] + 0.5) / size)
    scores -= scores.mean()
    slope = np.linalg.solve(centred.T @ centred + _TREND_RIDGE * np.eye(dimension), centred.T @ scores)
    unexplained = ((scores - centred @ slope) ** 2).sum() / (size - dimension) / scores.var()
    return slope / np.linalg.norm(slope) if unexplained < _TREND_MOST_UNEXPLAINED else None


def _denoised(mean: Array, weights: Array, guide: Array | None) -> Array:
    """The mean, with the components that may be noise shrunk toward 0.

    An error e in the mean multiplies the estimate's variance by about exp(|e|^2), which in many dimensions is ruinous.
    So only the part along the unit vector ``guide``, and the components that stand clear of it, are kept whole. The
    rest is shrunk by the share of it that is noise, as in the James-Stein estimator.
    """
    noise = 1 / np.sqrt(effective_size(weights))
    along = np.zeros_like(mean) if guide is None else guide * (guide @ mean)
    across = mean - along
    is_clear = np.abs(across) > _CLEAR_MEAN * noise
    unclear = across[~is_clear]
    if len(unclear) < _FEWEST_TO_SHRINK:
        return mean
    signal_share = max(0.0, 1 - noise**2 / np.mean(unclear**2))
    return np.where(is_clear, mean, along + across * signal_share)


def _within(directions: Array, points: Array, weights: Array, mean: Array) -> Gaussian:
    """The Gaussian that has the points' covariance within the span of orthonormal ``directions`` (k, d)."""
    _, covariance = weighted_moments(points @ directions.T, weights)
    variances, rotation = np.linalg.eigh(covariance)
    return Gaussian(mean, np.maximum(variances, _LEAST_VARIANCE), rotation.T @ directions)


def _along_axes(points: Array, weights: Array, mean: Array) -> Gaussian:
    """A diagonal covariance, with 1 for each variance that noise could explain."""
    variances = weights @ (points - weights @ points) ** 2
    is_clear = np.abs(np.log(variances + LOG_GUARD)) > _CLEAR_VARIANCE * np.sqrt(2 / effective_size(weights))
    return Gaussian(mean, np.where(is_clear, np.maximum(variances, _LEAST_VARIANCE), 1))


def _along_gradients(gradients: Array, points: Array, weights: Array, mean: Array) -> Gaussian:
    """The directions are the leading eigenvectors of the sum of the gradients' outer products."""
    _, strengths, directions = np.linalg.svd(gradients, full_matrices=False)
    count = int(np.clip((strengths > _WEAKEST_GRADIENT * strengths[0]).sum(), 1, _MOST_GRADIENTS))
    directions = directions[:count]
    if count < min(len(gradients), _MOST_GRADIENTS):
        # More gradients brought no more directions, so the margin depends on no other: the mean lies in their span.
        mean = directions.T @ (directions @ (weights @ points))
    return _within(directions, points, weights, mean)


def _along_eigenvectors(whole: Gaussian, weights: Array, mean: Array) -> Gaussian:
    """Keep the eigenvectors of the whole covariance that bring the proposal nearest to its target.

    Keeping one of variance v changes the Kullback-Leibler divergence by (log v - v + 1) / 2. [ElMasri2022, algorithm 9]
    sorts these changes, and cuts at the largest gap. Here that choice is also held against the band in which noise
    alone would put the eigenvalues, (1 -+ sqrt(d / n))^2 by Marchenko and Pastur's law.
    """
    assert whole.directions is not None
    variances = whole.variances
    changes = np.log(variances) - variances + 1
    order = np.argsort(changes)
    count = int(np.diff(changes[order]).argmax()) + 1 if len(order) > 1 else 1
    is_before_gap = np.isin(np.arange(len(order)), order[:count])

    noise = _BAND_WIDENING * np.sqrt(len(mean) / effective_size(weights))
    low, high = max(0.0, 1 - noise) ** 2, (1 + noise) ** 2
    is_outside = (variances < low) | (variances > high)
    is_far_outside = (variances < _FAR_BELOW_BAND * low) | (variances > _FAR_ABOVE_BAND * high)
    kept = (is_before_gap & is_outside) | is_far_outside
    return Gaussian(mean, variances[kept], whole.directions[kept])


def fit_gaussian(
    kind: Covariance, points: Array, weights: Array, gradients: Array | None, guide: Array | None
) -> Gaussian:
    """One Gaussian of a kind in the table above. Without any ``gradients`` (m, d), `gradient` is `mean`."""
    plain_mean = weights @ points
    mean = _denoised(plain_mean, weights, guide)
    if kind == "diagonal":
        return _along_axes(points, weights, mean)
    if kind == "gradient" and gradients is not None and gradients.any():
        return _along_gradients(gradients, points, weights, mean)
    if kind in ("mean", "gradient"):
        length = np.linalg.norm(mean)
        return _within(mean[None] / length, points, weights, mean) if length else Gaussian.at(mean)
    _, covariance = weighted_moments(points, weights)
    whole = Gaussian.full(plain_mean, covariance, _LEAST_VARIANCE)
    return whole if kind == "full" else _along_eigenvectors(whole, weights, mean)


def leading_directions(points: Array, weights: Array, count: int) -> Array:
    """Where the weighted points reach furthest from the origin, as up to ``count`` orthonormal rows.

    They are the leading eigenvectors of sum w x x'. Subspace iteration, from the heaviest points, finds them without
    forming that d by d matrix.
    """
    scaled = points * np.sqrt(weights)[:, None]
    block = scaled[np.argsort(-weights)[: count + _SPARE_VECTORS]].T
    for _ in range(_ITERATIONS):
        block = np.linalg.qr(scaled.T @ (scaled @ block)).Q
    return (np.linalg.svd(scaled @ block, full_matrices=False).Vh @ block.T)[:count]


def _separation(labels: Array, points: Array, weights: Array) -> float:
    """The sum over clusters of weight * |centre|^2. The larger it is, the less scatter is left within them."""
    total = 0.0
    for label in set(labels):
        weighted_sum = (weights * (labels == label)) @ points
        total += weighted_sum @ weighted_sum / weights[labels == label].sum()
    return total


def _fit_clusters(
    kind: Covariance, components: int, points: Array, weights: Array, gradients: Array | None, rng: Rng
) -> Mixture:
    """A Gaussian for each cluster. Clusters and means are found in the few leading directions, which are not noise."""
    span = leading_directions(points, weights, components)
    projected = points @ span.T
    trials = [clusters(projected, weights, components, rng) for _ in range(_CLUSTERINGS)]
    labels = max(trials, key=lambda trial: _separation(trial, projected, weights))
    parts, shares = [], []
    for label in np.unique(labels):
        own = labels == label
        weight = weights[own].sum()
        part = fit_gaussian(kind, points[own], weights[own] / weight, gradients, None)
        parts.append(replace(part, mean=span.T @ (weights[own] @ projected[own]) / weight))
        shares.append(weight + _EVEN_SHARE / components)
    return Mixture(parts, np.divide(shares, sum(shares)))


def fit_proposal(
    kind: Covariance,
    components: int,
    points: Array,
    weights: Array,
    rng: Rng,
    *,
    gradients: Array | None = None,
    guide: Array | None = None,
) -> Mixture:
    """Up to ``components`` fitted Gaussians, each with a defensive copy. ``guide`` is the margin's ``trend``."""
    heavy = weights > _LEAST_WEIGHT * weights.max()
    points, weights = points[heavy], weights[heavy] / weights[heavy].sum()
    if components == 1 or len(points) < _POINTS_PER_COMPONENT * components:
        fitted = Mixture.single(fit_gaussian(kind, points, weights, gradients, guide))
    else:
        fitted = _fit_clusters(kind, components, points, weights, gradients, rng)
    close = Mixture([_less_narrow(part) for part in fitted.parts], fitted.shares)
    return Mixture.of((1 - _DEFENSIVE_SHARE, close), (_DEFENSIVE_SHARE, fitted.widened(floor=1)))


def _less_narrow(part: Gaussian) -> Gaussian:
    variances = part.variances
    return replace(part, variances=np.where(variances < _NARROW, _NARROW_WIDENING * variances, variances))
