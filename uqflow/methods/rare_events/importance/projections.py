"""Fitting a Gaussian proposal to weighted points, in the few directions that matter (El Masri, 2022)."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.special import ndtri

from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Gaussian, Mixture, clusters, weighted_moments
from uqflow.numerics.ranks import ranks
from uqflow.numerics.weights import effective_size

Covariance = Literal["full", "diagonal", "mean", "eigen", "gradient"]
_LEAST_VARIANCE = 1e-6


def _noise_band(dimension: int, weights: Array) -> tuple[float, float]:
    """Where the eigenvalues of a sample's covariance lie if the true one is the identity (Marchenko and Pastur)."""
    reach = 1.15 * np.sqrt(dimension / effective_size(weights))
    return max(0.0, 1 - reach) ** 2, (1 + reach) ** 2


def _within(directions: Array, points: Array, weights: Array, mean: Array) -> Gaussian:
    variances, turns = np.linalg.eigh(weighted_moments(points @ directions.T, weights)[1])
    return Gaussian(mean, np.maximum(variances, _LEAST_VARIANCE), turns.T @ directions)


def trend(points: Array, margins: Array) -> Array | None:
    """The direction in which the margin's rank rises, if a plane explains most of it."""
    size, dimension = points.shape
    if dimension <= 10 or size < 2 * dimension or dimension > 2000 or margins.min() == margins.max():
        return None
    x, y = points - points.mean(axis=0), ndtri((ranks(margins[:, None])[:, 0] + 0.5) / size)
    y -= y.mean()
    slope = np.linalg.solve(x.T @ x + 1e-6 * np.eye(dimension), x.T @ y)
    unexplained = ((y - x @ slope) ** 2).sum() / (size - dimension) / y.var()
    return slope / np.linalg.norm(slope) if unexplained < 0.5 else None


def _denoised(mean: Array, weights: Array, guide: Array | None) -> Array:
    """Noise in the mean multiplies the estimate's variance by exp(noise^2), which in many dimensions is ruinous.

    So only the part along ``guide`` and the components that stand clear are kept whole. The rest is shrunk by the
    share of it that is noise, as James and Stein do.
    """
    noise = 1 / np.sqrt(effective_size(weights))
    along = 0 * mean if guide is None else guide * (guide @ mean)
    clear = np.abs(mean - along) > 3.3 * noise
    if len(rest := (mean - along)[~clear]) < 10:
        return mean
    return np.where(clear, mean, along + (mean - along) * max(0.0, 1 - noise**2 / np.mean(rest**2)))


def fit_gaussian(
    kind: Covariance, points: Array, weights: Array, slopes: Array | None, guide: Array | None
) -> Gaussian:
    """``weights`` sum to 1. ``slopes`` are rows whose outer products sum to the matrix of `gradient`."""
    exact = weights @ points
    mean = _denoised(exact, weights, guide)
    if kind == "diagonal":
        variances = weights @ (points - exact) ** 2
        clear = np.abs(np.log(variances + 1e-300)) > 3 * np.sqrt(2 / effective_size(weights))
        return Gaussian(mean, np.where(clear, np.maximum(variances, _LEAST_VARIANCE), 1))
    if kind == "gradient" and slopes is not None and slopes.any():
        _, strengths, directions = np.linalg.svd(slopes, full_matrices=False)
        directions = directions[: int(np.clip((strengths > 0.02 * strengths[0]).sum(), 1, 20))]
        complete = len(directions) < min(len(slopes), 20)
        return _within(directions, points, weights, directions.T @ (directions @ exact) if complete else mean)
    if kind in ("mean", "gradient"):
        length = np.linalg.norm(mean)
        return _within(mean[None] / length, points, weights, mean) if length else Gaussian.at(mean)
    whole = Gaussian.full(exact, weighted_moments(points, weights)[1], _LEAST_VARIANCE)
    if kind == "full":
        return whole
    assert whole.directions is not None
    # Algorithm 9 cuts at the largest gap in ln v - v + 1. Anything clear of the noise is worth keeping too.
    low, high = _noise_band(len(mean), weights)
    gains = np.log(whole.variances) - whole.variances + 1
    order = np.argsort(gains)
    kept = (whole.variances < 0.7 * low) | (whole.variances > 1.2 * high)
    kept[order[: int(np.diff(gains[order]).argmax()) + 1 if len(order) > 1 else 1]] = True
    kept &= (whole.variances < low) | (whole.variances > high)
    return Gaussian(mean, whole.variances[kept], whole.directions[kept])


def leading_directions(points: Array, weights: Array, count: int) -> Array:
    """Where the weighted points reach furthest from the origin, as orthonormal rows."""
    scaled = points * np.sqrt(weights)[:, None]
    block = scaled[np.argsort(-weights)[: count + 6]].T
    for _ in range(12):
        block = np.linalg.qr(scaled.T @ (scaled @ block))[0]
    return (np.linalg.svd(scaled @ block, full_matrices=False)[2] @ block.T)[:count]


def fit_proposal(
    kind: Covariance,
    components: int,
    points: Array,
    weights: Array,
    slopes: Array | None,
    guide: Array | None,
    rng: Rng,
) -> Mixture:
    """A quarter of each part keeps a variance of at least 1, which bounds the weights far into the event."""
    heavy = weights > 1e-6 * weights.max()
    points, weights = points[heavy], weights[heavy] / weights[heavy].sum()
    if components == 1 or len(points) < 10 * components:
        fitted = Mixture([fit_gaussian(kind, points, weights, slopes, guide)], [1.0])
    else:
        span = leading_directions(points, weights, components)
        inside = points @ span.T
        trials = [clusters(inside, weights, components, rng) for _ in range(4)]
        labels = max(
            trials,
            key=lambda found: sum(
                ((weights * (found == k)) @ inside) @ ((weights * (found == k)) @ inside) / weights[found == k].sum()
                for k in set(found)
            ),
        )
        parts, shares = [], []
        for label in np.unique(labels):
            own = labels == label
            part = fit_gaussian(kind, points[own], weights[own] / weights[own].sum(), slopes, None)
            parts.append(
                Gaussian(span.T @ (weights[own] @ inside[own]) / weights[own].sum(), part.variances, part.directions)
            )
            shares.append(weights[own].sum() + 0.3 / components)
        fitted = Mixture(parts, np.divide(shares, sum(shares)))
    narrow = Mixture(
        [
            Gaussian(p.mean, np.where(p.variances < 0.6, 1.5 * p.variances, p.variances), p.directions)
            for p in fitted.parts
        ],
        fitted.shares,
    )
    return Mixture.of((0.75, narrow), (0.25, fitted.widened(floor=1)))
