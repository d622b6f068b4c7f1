"""Rank correlations of discrete inputs, which ties make weaker than those of the copula beneath them.

Tied values share their mean rank, so Spearman's correlation is that of the mid-distribution functions
M(x) = (F(x-) + F(x)) / 2. For a law with the probabilities p, M has the variance (1 - sum(p^3)) / 12; for a continuous
law, 1 / 12. Under a Gaussian copula with the parameter r, the inputs' normal scores X and Y have the correlation r, and

    cov(M_1, M_2) = E[(M_1(X) - 1/2) E[M_2(Y) | X]].

The inner expectation has a closed form, and the outer one is a sum over a grid of scores. That gives the attained rank
correlation as a function of r, which is tabulated and inverted. The procedure is uqflow's own.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri

from uqflow.inputs.copulas import Copula, is_positive_definite, spearman_of
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.numerics.arrays import Array

NEARLY_MET = 0.03
"""A rank correlation that ties weaken by less is left alone, so that the study keeps its points and its runs."""
SLIGHT_TIES = 0.002
"""Ties that take a smaller share than this off the variance of the ranks are ignored: they weaken a correlation by
about half that share."""
_PEARSON = 0.999 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 41))
"""The tabulated parameters: denser near -1 and 1, where the curve bends, and short of them, where it divides by 0."""
_SCORES = np.linspace(-6, 6, 1201)
"""The grid of the outer expectation. It leaves out a probability of 2e-9, and its step of 0.01 is a fraction of the
narrowest conditional deviation, sqrt(1 - 0.999^2) = 0.045."""
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_LEAST_MASS = 1e-9
"""Less likely values, such as the long tail of a count, would cost time and change no rank correlation."""
_SAMPLE_SIZE = 20_000
"""The error of a measured rank correlation is then about 1 / sqrt(20,000) = 0.007, well under ``NEARLY_MET``."""
_MOST_WARNINGS = 3
"""A matrix can have thousands of weakened pairs. The last warning counts the others."""


def has_ties(law: Law) -> bool:
    """Whether a law's ties matter. One with a single value has no ranks to correlate."""
    return law.discrete and SLIGHT_TIES < _tied_share(law) < 1


def _tied_share(law: Law) -> float:
    """sum(p^3) over the law's distinct values."""
    values, weights = law.atoms
    _, which_value = np.unique(values, return_inverse=True)
    return float(np.sum(np.bincount(which_value, weights) ** 3))


def _rank_variance(law: Law) -> float:
    return (1 - _tied_share(law)) / 12 if has_ties(law) else 1 / 12


def _mean_rank_given(law: Law, pearson: float) -> Array:
    """E[M(Y) | X = x] for each x in ``_SCORES``, where Y given x is normal with mean r x and variance 1 - r^2."""
    if not has_ties(law):  # M(Y) is Phi(Y)
        return ndtr(pearson * _SCORES / np.sqrt(2 - pearson**2))
    # M starts at p_1 / 2, and rises by (p_i + p_(i+1)) / 2 where Y passes the score of p_1 + ... + p_i.
    _, mass = law.atoms
    mass = mass[mass > _LEAST_MASS]
    thresholds = ndtri(np.minimum(np.cumsum(mass)[:-1], 1))
    rises = (mass[:-1] + mass[1:]) / 2
    passed = ndtr((pearson * _SCORES[:, None] - thresholds) / np.sqrt(1 - pearson**2))  # (scores, thresholds)
    return mass[0] / 2 + passed @ rises


def attained_correlations(first: Law, second: Law) -> Array:
    """The pair's rank correlation under a Gaussian copula, for each parameter in ``_PEARSON``."""
    if has_ties(first) and not has_ties(second):  # the grid suits a smooth M, and the closed form handles the steps
        first, second = second, first
    ranks = first.tails(first.from_normal(_SCORES))[0] if has_ties(first) else ndtr(_SCORES)
    weighted_ranks = ranks * _WEIGHTS
    weighted_ranks -= weighted_ranks.sum() * _WEIGHTS  # centred on the grid's own mean
    covariances = np.array([weighted_ranks @ _mean_rank_given(second, pearson) for pearson in _PEARSON])
    rising = np.maximum.accumulate(covariances)  # the true curve never falls, and inverting it relies on that
    return rising / np.sqrt(_rank_variance(first) * _rank_variance(second))


def allow_for_ties(pearson: Array, columns: list[int], inputs: Inputs) -> tuple[Array, list[str]]:
    """The Gaussian copula's (d, d) matrix, strengthened where ties would weaken it, and warnings for what is not met.

    Each pair is adjusted alone. If the matrix is then no longer positive definite, none is.
    """
    laws = [inputs.laws[column] for column in columns]
    # The components of a vector share one law, which is worked out once.
    cached_has_ties, cached_curve = cache(has_ties), cache(attained_correlations)
    tied = np.array([cached_has_ties(law) for law in laws])
    affected = (np.triu(pearson, 1) != 0) & (tied[:, None] | tied)
    adjusted = pearson.copy()
    warnings: dict[tuple[int, int], str] = {}  # for each weakened pair, in case it ends up not adjusted
    for i, j in np.argwhere(affected).tolist():
        curve = cached_curve(laws[i], laws[j])
        stated = float(spearman_of(pearson[i, j]))
        attained = float(np.interp(pearson[i, j], _PEARSON, curve))
        if abs(attained - stated) <= NEARLY_MET:
            continue
        limit = curve[-1] if stated > 0 else curve[0]
        if abs(stated) < abs(limit):
            adjusted[i, j] = adjusted[j, i] = np.interp(stated, curve, _PEARSON)
            cure = "A stronger copula would contradict the other pairs; state weaker correlations."
        else:
            cure = f"No joint law gives these two more than {limit:.2f}; state a weaker one, which is then met."
        names = f"{inputs.names[columns[i]]} and {inputs.names[columns[j]]}"
        warnings[i, j] = _weakened("rank correlation", names, attained, stated, cure)
    if warnings and not is_positive_definite(adjusted):
        adjusted = pearson
    return adjusted, _first_few([warning for pair, warning in warnings.items() if adjusted[pair] == pearson[pair]])


def group_warnings(
    copula: Copula, inputs: Inputs, tau: float | None, spearman: Mapping[tuple[int, int], float]
) -> list[str]:
    """Warnings for the pairs of a group that miss its ``tau``, or else their own rank correlation.

    A copula other than the Gaussian is not adjusted. What it attains is measured on a sample with a fixed seed.
    """
    laws = {column: inputs.laws[column] for column in copula.columns}
    tied = {column for column, law in laws.items() if has_ties(law)}
    if not tied or (tau is None and not spearman):
        return []
    from scipy import stats

    scores = copula.couple(np.random.default_rng(0).standard_normal((_SAMPLE_SIZE, len(laws))))
    values = {column: law.from_normal(own) for (column, law), own in zip(laws.items(), scores.T, strict=True)}
    measure = stats.spearmanr if tau is None else stats.kendalltau
    measure_name = "rank correlation" if tau is None else "Kendall's tau"
    cure = "State a stronger one to make up for it, or list the pair under 'correlation' alone, which allows for ties."
    warnings = []
    for first, second in combinations(sorted(laws), 2):
        stated = spearman.get((first, second), 0.0) if tau is None else tau
        if stated == 0 or tied.isdisjoint((first, second)):
            continue
        if np.ptp(values[first]) == 0 or np.ptp(values[second]) == 0:
            continue  # a constant sample has no correlation
        attained = measure(values[first], values[second]).statistic
        if abs(stated) - abs(attained) > NEARLY_MET:
            names = f"{inputs.names[first]} and {inputs.names[second]}"
            warnings.append(_weakened(measure_name, names, attained, stated, cure))
    return _first_few(warnings)


def _weakened(measure: str, pair: str, attained: float, stated: float, cure: str) -> str:
    return f"Ties in a discrete input make the {measure} of {pair} {attained:.2f}, not {stated:.2g}. {cure}"


def _first_few(warnings: list[str]) -> list[str]:
    shown = warnings[:_MOST_WARNINGS]
    if len(warnings) > _MOST_WARNINGS:
        shown[-1] += f" Ties weaken {len(warnings) - _MOST_WARNINGS:,} more pairs."
    return shown
