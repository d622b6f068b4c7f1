"""Ordering the values of each column so that the rank correlations between columns are those of the study.

This is Iman and Conover's method, named in [Gaudier2014, "Corrélations"]. For n points and d inputs:

1. Draw (n, d) normal scores.
2. Whiten them: make the columns W exactly uncorrelated.
3. Mix them as W L', where L L' = C is the correlation of normal scores that gives the target rank correlations.
4. Give each column's values the ranks of its mixed scores.

Two additions are uqflow's own. Ranks do not keep correlations exactly, so C is corrected by what they still miss, and
steps 3 and 4 are repeated. And where whitening would draw the points toward one distance from the centre, it is made
to keep their distances. ``benchmarks/designs.py pairing`` measures the miss that is left.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from uqflow.inputs.copulas import GaussianCopula, pearson_of, spearman_of
from uqflow.inputs.joint import Inputs
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.ranks import positions, standardised

# Every number below but REPORTED_MISS decides the points, so a change would cost users their finished runs.

TOLERANCE = 0.01
"""How far a rank correlation may be from its target. Studies seldom state one to more than two decimals."""
AIMED_MISS = TOLERANCE / 3
"""The corrections stop here. That leaves an optimised hypercube room to swap values within the tolerance."""
REPORTED_MISS = 5 * TOLERANCE
"""Small designs have few orders to choose from and often miss the tolerance, so only a miss over this warns."""

HARMLESS_SHRINKAGE = 0.5
"""Whitening shrinks the spread of an output that depends on the distance from the centre, by a share of about
(d - 1) / 2n. That is let be up to this many of the spread's sampling errors, which are 1 / sqrt(2n)."""
POINTS_PER_INPUT = 2.5
"""With fewer, columns cannot both be uncorrelated and leave the points their distances, so they are not paired."""
_SPARE_POINTS = 3
"""Pairing needs this many more points than inputs. With one more, whitening puts all points at the same distance."""
_ALTERNATIONS = 20
"""Rounds of whitening and of restoring the distances. Each costs a QR factorisation, and meets both more nearly."""
_RESPREAD = 0.65
"""Going to ranks and correcting their correlations adds about this many times d / n to the variance of the distances,
so as much is taken off beforehand. It is empirical: ``test_a_hypercube_keeps_the_spread_of_a_norm`` checks it."""

_MOST_WORK = 2e10
"""A bound on n d^2, the cost of one whitening or mixing. Larger designs are not paired."""
_VALUES_RANKED = 4e6
"""A bound on cost: the attempts together rank about this many values, within the two limits below."""
_FEWEST_ATTEMPTS = 4
_MOST_ATTEMPTS = 200
_EARLY_ATTEMPTS = 5
_EARLY_GAIN = 0.8
_LATE_GAIN = 0.3
"""The share of the miss that a correction takes up. Ranks respond in jumps, so bold corrections close most of the gap
in the early attempts, and timid ones then search nearby without overshooting."""


def target_ranks(inputs: Inputs) -> Array:
    """The (d, d) rank correlations that the Gaussian copulas ask for, with 0 for every other pair."""
    target = np.eye(inputs.dimension)
    for copula in inputs.copulas:
        if isinstance(copula, GaussianCopula):
            target[np.ix_(copula.columns, copula.columns)] = spearman_of(copula.correlation)
    return target


def paired_positions(inputs: Inputs, size: int, rng: Rng) -> tuple[Array, list[str]]:
    """The (size, d) ranks, from 0, that the points' values should have in each column; and any warning.

    Columns under a copula that is not Gaussian are fixed: they keep the ranks of a sample from it, since mixing would
    undo its tails. The free columns are paired with each other, and made uncorrelated with the fixed ones.
    """
    dimension = inputs.dimension
    strata = positions(rng.random((size, dimension)))
    independent = ndtri((strata + rng.random((size, dimension))) / size)
    scores = inputs.couple(independent)

    fixed = [column for copula in inputs.copulas if not isinstance(copula, GaussianCopula) for column in copula.columns]
    free = [column for column in range(dimension) if column not in fixed]
    states_correlations = any(isinstance(copula, GaussianCopula) for copula in inputs.copulas)
    warnings = []
    if not free or not _can_pair(size, dimension):
        if states_correlations:
            warnings.append(f"With {size:,} points for {dimension} inputs, the correlations hold only on average.")
        return positions(scores), warnings

    order = fixed + free  # whitening leaves each column in the span of those before it, so the fixed ones go first
    scores = scores[:, order]
    if _whitening_shrinks(size, dimension) and len(free) > 1:
        white = _whitened_at_radii(scores, np.linalg.norm(independent[:, free], axis=1), len(fixed))
    else:
        white = _whitened(scores)
    places, miss = _mixed_to_target(scores, white, target_ranks(inputs)[np.ix_(order, order)], len(fixed))
    if states_correlations and miss > REPORTED_MISS:
        warnings.append(
            f"With {size:,} points the rank correlations miss their targets by up to {miss:.2g}; "
            "more points would help."
        )
    return places[:, np.argsort(order)], warnings


def _whitening_shrinks(size: int, dimension: int) -> bool:
    """Whether the loss of spread, (d - 1) / 2n, is notable beside the sampling error, 1 / sqrt(2n)."""
    return bool((dimension - 1) / np.sqrt(2 * size) > HARMLESS_SHRINKAGE)


def _can_pair(size: int, dimension: int) -> bool:
    if dimension == 1 or size < dimension + _SPARE_POINTS:
        return False
    if _whitening_shrinks(size, dimension) and size < POINTS_PER_INPUT * dimension:
        return False
    return size * dimension**2 <= _MOST_WORK


def _whitened(scores: Array) -> Array:
    """Gram-Schmidt on the centred (n, d) scores: uncorrelated columns of length 1, each as near its own as can be."""
    white, triangle = np.linalg.qr(standardised(scores))
    return white * np.sign(np.diag(triangle))  # QR may flip a column's sign


def _whitened_at_radii(scores: Array, radii: Array, fixed: int) -> Array:
    """Whitened scores in which, past the first ``fixed`` columns, each row's length is in proportion to its radius.

    Meeting either demand spoils the other a little, so they are met in turn until both nearly hold.
    """
    size, dimension = scores.shape
    white = _whitened(scores)
    radii = radii ** np.sqrt(1 - _RESPREAD * dimension / size)  # a power p scales their relative variance by p^2
    for _ in range(_ALTERNATIONS):
        white[:, fixed:] *= (radii / np.linalg.norm(white[:, fixed:], axis=1))[:, None]
        white = _whitened(white)
    return white


def _mixed_to_target(scores: Array, white: Array, target: Array, fixed: int) -> tuple[Array, float]:
    """The (n, d) ranks of the best mix of the whitened scores, and their largest miss of a target correlation.

    The first ``fixed`` columns of ``scores`` are kept, and the others are overwritten.
    """
    mixing = pearson_of(target)
    best_places = positions(scores)
    least_miss = np.inf
    attempts = int(np.clip(_VALUES_RANKED / scores.size, _FEWEST_ATTEMPTS, _MOST_ATTEMPTS))
    for attempt in range(attempts):
        try:
            factor = np.linalg.cholesky(mixing)
        except np.linalg.LinAlgError:  # corrected past what a correlation matrix can be, so go half-way back
            mixing = (mixing + pearson_of(target)) / 2
            continue
        scores[:, fixed:] = (white @ factor.T)[:, fixed:]
        places = positions(scores)
        ranks = standardised(places.astype(float))
        misses = target - ranks.T @ ranks
        misses[:fixed, :fixed] = 0  # these pairs have no target
        largest_miss = np.abs(misses).max()
        if largest_miss < least_miss:
            best_places = places
            least_miss = largest_miss
        if least_miss < AIMED_MISS:
            break
        gain = _EARLY_GAIN if attempt < _EARLY_ATTEMPTS else _LATE_GAIN
        damping = 1 - np.abs(mixing) ** 2 / 2  # a correlation near 1 has little room before the matrix is singular
        mixing += misses * gain * damping
    return best_places, least_miss
