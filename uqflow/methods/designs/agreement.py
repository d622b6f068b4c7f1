"""Whether the rows of a user's table agree with the joint law that the study states.

A difference is reported only if it is both beyond chance and large enough to matter, so that neither a short table nor
a very long one raises false alarms. The choice of checks, and of what is large enough, is uqflow's own.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from uqflow.errors import listing
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.numerics.arrays import Array
from uqflow.numerics.ranks import ranks, standardised

FALSE_ALARMS = 0.002
"""For each kind of check, over all the columns or pairs of a table (Bonferroni)."""
LEAST_CORRELATION = 0.1
"""A correlation that is off by less moves an index by about as much as its own sampling error."""
LEAST_DISTANCE = 0.05
"""Between the column's distribution function and the law's."""
LEAST_SPREAD = 0.01
"""In the mean of (u - 1/2)^2, which is 1/12 for a uniform u. This is about 12% on a normal law's deviation."""
FEWEST_ROWS = 8
"""In all, and for a column with ties, that differ from its commonest value; with fewer the normal tests fail."""
FEWEST_FOR_A_CURVE = 25
"""Distances from the median are tied in pairs, so their test needs more rows to keep its rate of false alarms."""
MOST_ROWS = 20_000
MOST_INPUTS = 1000
"""These two bound the cost, which grows as rows times inputs squared."""
_REFERENCE_SIZE = 10_000
"""The draws from which the stated rank correlations are taken. Their error, about 0.01, is allowed for."""
_RANK_VARIANCE = 1.06
"""Fisher's z of the rank correlation of n independent pairs is taken to have a variance of this over n - 3."""
_BELOW_ONE = 0.9999
"""Keeps Fisher's z finite at a correlation of 1."""
_CURVE_TESTS = 3
"""For each pair: each one's distance from its median against the other, and the two distances against each other."""
_SPREAD_MEAN = 1 / 12
_SPREAD_VARIANCE = 1 / 180
"""The mean and the variance of (u - 1/2)^2 for a uniform u; the latter is 1/80 - 1/144."""


def _fisher_z(correlation: Array) -> Array:
    return np.arctanh(_BELOW_ONE * correlation)


def _threshold(tests: int) -> float:
    """The normal score that any of so many two-sided tests exceeds by chance at the rate ``FALSE_ALARMS``."""
    return float(-ndtri(FALSE_ALARMS / (2 * max(tests, 1))))


def _spread_out(points: Array) -> Array:
    """At most ``MOST_ROWS``, from the whole length of a table that may be sorted."""
    return points[:: math.ceil(len(points) / MOST_ROWS)]


def _varies(columns: Array) -> Array:
    """For each column, whether enough of its rows differ from its commonest value for it to be tested."""
    commonest = np.array([np.unique(column, return_counts=True)[1].max() for column in columns.T])
    return len(columns) - commonest >= FEWEST_ROWS


def _stated_correlations(inputs: Inputs) -> Array:
    """The study's Spearman correlations, (d, d), from a large sample with its ties; 0 where no copula ties a pair."""
    stated = np.zeros((inputs.dimension, inputs.dimension))
    if inputs.copulas:
        scores = standardised(ranks(inputs.sample(_REFERENCE_SIZE, np.random.default_rng(0))))
        for tied in map(sorted, inputs.dependent_sets()):
            stated[np.ix_(tied, tied)] = np.nan_to_num(scores[:, tied].T @ scores[:, tied])
    return stated


def dependence_warnings(points: Array, inputs: Inputs, file: str, is_sample: bool) -> list[str]:
    """Warn of pairs of columns that depend on each other otherwise than the study says. ``points`` is (n, d).

    With r the table's rank correlation and s the study's, a pair differs beyond chance if the score

        (artanh r - artanh s) / sqrt((1.06 + s^2 / 2) / (n - 3) + 1 / N)

    is over ``_threshold``. The term in s^2 widens the test for strong correlations, and the last is the error of an s
    that was taken from N draws. Unless the table ``is_sample`` of the law, it may be a design, which is free to be less
    correlated.
    """
    if not 2 <= inputs.dimension <= MOST_INPUTS or len(points) <= FEWEST_ROWS:
        return []
    points = _spread_out(points)
    places = ranks(points)
    scores = np.nan_to_num(standardised(places))
    found = scores.T @ scores
    stated = _stated_correlations(inputs)
    reference_variance = np.where(stated != 0, 1 / _REFERENCE_SIZE, 0.0)
    error = np.sqrt((_RANK_VARIANCE + stated**2 / 2) / (len(points) - 3) + reference_variance)
    z = (_fisher_z(found) - _fisher_z(stated)) / error
    usable = _varies(points)
    pairs = np.triu(np.outer(usable, usable), 1)
    differs = pairs & (np.abs(z) > _threshold(pairs.sum())) & (np.abs(found - stated) > LEAST_CORRELATION)
    if not is_sample:
        stronger = np.abs(found) > np.abs(stated)
        opposite = found * stated < -(LEAST_CORRELATION**2)
        differs &= stronger | opposite
    warnings = [_correlation_warning(differs, found, stated, inputs, file)] if differs.any() else []
    if is_sample and len(points) >= FEWEST_FOR_A_CURVE:
        warnings += _curved_dependence(places, scores, pairs & ~differs & (stated == 0), inputs, file)
    return warnings


def _correlation_warning(differs: Array, found: Array, stated: Array, inputs: Inputs, file: str) -> str:
    pairs = sorted(map(tuple, np.argwhere(differs)), key=lambda pair: -abs(found[pair] - stated[pair]))
    names = inputs.names
    described = [f"{names[i]} and {names[j]} ({found[i, j]:.2f}, not {stated[i, j]:.2g})" for i, j in pairs]
    first, second = (names[at] if names[at].isidentifier() else f"'{names[at]}'" for at in pairs[0])
    if any(inputs.laws[at].labels for at in pairs[0]):
        cure = "A categorical input takes no correlation, so study each category's rows apart."
    else:
        value = np.clip(found[pairs[0]], -0.99, 0.99)
        cure = f"If the table is right, say so, as in correlation: [[{first}, {second}, {value:.2f}]]."
    return (
        f"In {file} the rank correlation is not the study's for {listing(described, 4)}. Sensitivity indices, and "
        f"whatever is drawn from the study's laws, do not describe these rows. {cure}"
    )


def _curved_dependence(places: Array, scores: Array, pairs: Array, inputs: Inputs, file: str) -> list[str]:
    """Pairs in which one's distance from its median follows the other, as on a parabola or a ring.

    ``places`` are the columns' ranks and ``scores`` those standardised, both (n, d). ``pairs`` marks those to test.
    """
    folded = ranks(np.abs(places - places.mean(axis=0)))
    distances = np.nan_to_num(standardised(folded)) * _varies(folded)
    crossed = np.abs(distances.T @ scores)
    strongest = np.maximum(np.maximum(crossed, crossed.T), np.abs(distances.T @ distances))
    z = _fisher_z(strongest) * np.sqrt((len(places) - 3) / _RANK_VARIANCE)
    beyond_chance = z > _threshold(_CURVE_TESTS * pairs.sum())
    tied = np.argwhere(pairs & beyond_chance & (strongest > 2 * LEAST_CORRELATION))
    if not len(tied):
        return []
    return [
        f"In {file}, {listing([f'{inputs.names[i]} and {inputs.names[j]}' for i, j in tied], 4)} depend on each other "
        "without being correlated, and the study takes them as independent. Sensitivity indices, and whatever is "
        "drawn from the study's laws, do not describe these rows. If one follows from the other, drop it as an input."
    ]


def law_warnings(points: Array, inputs: Inputs, file: str) -> list[str]:
    """For a table whose rows are declared to be draws from the inputs' laws."""
    points = _spread_out(points)
    strays = [
        name if law.labels else f"{name} (mean {values.mean():.3g} and std {values.std():.3g}, for {_moments(law)})"
        for name, law, values in zip(inputs.names, inputs.laws, points.T, strict=True)
        if not _follows(values, law, inputs.dimension)
    ]
    if not strays:
        return []
    return [
        f"The rows of {file} are declared to be draws from the inputs' laws, but these columns do not follow theirs: "
        f"{listing(strays, 4)}. Results from the rows hold for the table's own laws. Correct the laws, or remove "
        "'independent: true' and run the steps on a metamodel of the table."
    ]


def _moments(law: Law) -> str:
    return f"the law's {round(law.mean, 12):.3g} and {law.std:.3g}"


def _follows(values: Array, law: Law, tests: int) -> bool:
    """Whether n values pass for draws from the law, whose distribution function is F.

    First Kolmogorov's test, with the bound of Dvoretzky, Kiefer and Wolfowitz: P(max |F_n - F| > e) <= 2 exp(-2 n e^2).
    That is weak against a wrong spread, so the mean of (F(x) - 1/2)^2 is then compared with a uniform variable's.
    """
    size = len(values)
    distinct, where, counts = np.unique(values, return_inverse=True, return_counts=True)
    if law.discrete:
        observed, expected = np.cumsum(counts) / size, law.cdf(np.clip(distinct, law.low, law.high))
    else:  # taken at the middle of each jump, which rounded values then do not disturb
        observed, expected = (np.cumsum(counts) - counts / 2) / size, law.tails(distinct)[0]
    critical = np.sqrt(np.log(2 * tests / FALSE_ALARMS) / (2 * size))
    if np.abs(observed - expected).max() > max(critical, LEAST_DISTANCE):
        return False
    if law.discrete or size < FEWEST_ROWS:
        return True
    excess = abs(np.mean((expected[where] - 0.5) ** 2) - _SPREAD_MEAN)
    return bool(excess < max(_threshold(tests) * np.sqrt(_SPREAD_VARIANCE / size), LEAST_SPREAD))
