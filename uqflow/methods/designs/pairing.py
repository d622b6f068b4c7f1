"""Iman and Conover's restricted pairing: reorder each column, so that the rank correlations are the inputs'."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from uqflow.inputs.copulas import GaussianCopula, pearson_of, spearman_of
from uqflow.inputs.joint import Inputs
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.ranks import positions, standardised

TOLERANCE = 0.01
_MOST_WORK = 2e10
HARMLESS_SHRINKAGE = 0.5
"""Uncorrelated columns draw the points toward one distance from the centre. With n points and d inputs, the spread of
an output that depends on that distance shrinks by a share of about (d - 1) / 2n. Up to this many of its sampling
errors, 1 / sqrt(2n), that is let be."""
POINTS_PER_INPUT = 2.5
"""With fewer, columns cannot be uncorrelated and leave the points their distances too."""
_ALTERNATIONS = 20
_RESPREAD = 0.65
"""Going to ranks and meeting their correlations adds this many times d / n to the variance of the radii, as measured
from 20 to 100 inputs. So much is taken off beforehand."""


def target_ranks(inputs: Inputs) -> Array:
    """The rank correlations that the Gaussian copula asks for."""
    target = np.eye(inputs.dimension)
    for copula in inputs.copulas:
        if isinstance(copula, GaussianCopula):
            target[np.ix_(copula.columns, copula.columns)] = spearman_of(copula.correlation)
    return target


def _whitened(scores: Array) -> Array:
    """Orthonormal columns, each in the span of the (n, d) scores up to it."""
    white, triangle = np.linalg.qr(standardised(scores))
    return white * np.sign(np.diag(triangle))


def _whitened_at_radii(scores: Array, radii: Array, given: int) -> Array:
    """The same, but past the first ``given`` columns each row has a length in proportion to its radius.

    The two demands are met in turn until both nearly hold.
    """
    white = _whitened(scores)
    radii = radii ** np.sqrt(1 - _RESPREAD * scores.shape[1] / len(scores))
    for _ in range(_ALTERNATIONS):
        white[:, given:] *= (radii / np.linalg.norm(white[:, given:], axis=1))[:, None]
        white = _whitened(white)
    return white


def paired_positions(inputs: Inputs, size: int, rng: Rng) -> tuple[Array, list[str]]:
    """For each point and input, the rank that its value should have; and any warning.

    Columns under another copula keep the ranks of a sample from it. The others are mixed from whitened scores, and the
    mixing is corrected by what the rank correlations still miss, until they are met.
    """
    dimension = inputs.dimension
    independent = ndtri((positions(rng.random((size, dimension))) + rng.random((size, dimension))) / size)
    scores = inputs.couple(independent)
    fixed = [c for copula in inputs.copulas if not isinstance(copula, GaussianCopula) for c in copula.columns]
    free = [column for column in range(dimension) if column not in fixed]
    asked = any(isinstance(copula, GaussianCopula) for copula in inputs.copulas)
    shrinks = (dimension - 1) / np.sqrt(2 * size) > HARMLESS_SHRINKAGE
    too_few = size < dimension + 3 or (shrinks and size < POINTS_PER_INPUT * dimension)
    if too_few or not free or dimension == 1 or size * dimension**2 > _MOST_WORK:
        on_average = f"With {size:,} points for {dimension} inputs, the correlations hold only on average."
        return positions(scores), [on_average] if asked else []
    order = fixed + free
    scores, given = scores[:, order], len(fixed)
    if shrinks and len(free) > 1:
        white = _whitened_at_radii(scores, np.linalg.norm(independent[:, free], axis=1), given)
    else:
        white = _whitened(scores)
    target = target_ranks(inputs)[np.ix_(order, order)]
    mixing = pearson_of(target)
    best, least = positions(scores), np.inf
    for attempt in range(int(np.clip(4e6 / (size * dimension), 4, 200))):
        try:
            scores[:, given:] = (white @ np.linalg.cholesky(mixing).T)[:, given:]
        except np.linalg.LinAlgError:  # corrected past what a correlation matrix can be
            mixing = (mixing + pearson_of(target)) / 2
            continue
        places = positions(scores)
        unit = standardised(places.astype(float))
        miss = target - unit.T @ unit
        miss[:given, :given] = 0
        if (error := np.abs(miss).max()) < least:
            best, least = places, error
        if least < TOLERANCE / 3:
            break
        mixing += miss * (0.8 if attempt < 5 else 0.3) * (1 - np.abs(mixing) ** 2 / 2)
    missed = (
        f"With {size:,} points the rank correlations miss their targets by up to {least:.2g}; more points would help."
    )
    return best[:, np.argsort(order)], [missed] * bool(asked and least > 5 * TOLERANCE)
