"""Rank correlations of discrete inputs, which ties make weaker than those of the copula beneath them.

Spearman's correlation with ties is that of the mid-distribution functions, (F(x-) + F(x)) / 2.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri

from uqflow.inputs.copulas import Copula, spearman_of
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.numerics.arrays import Array

NEARLY_MET = 0.03
"""A rank correlation that ties weaken by less is left alone, so that the study keeps its points and its runs."""
SLIGHT_TIES = 0.002
"""With probabilities p, ties take a share sum(p^3) off the variance of the ranks. Under this, they are ignored."""
_PEARSON = 0.999 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 41))
_SCORES = np.linspace(-6, 6, 1201)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_LEAST_MASS = 1e-9
_SAMPLE_SIZE = 20_000
"""Its error on a rank correlation is under 0.01."""


def has_ties(law: Law) -> bool:
    return law.discrete and SLIGHT_TIES < _tied_share(law) < 1


def _tied_share(law: Law) -> float:
    values, mass = law.atoms
    return float(np.sum(np.bincount(np.unique(values, return_inverse=True)[1], mass) ** 3))


def _mean_rank_given(law: Law, pearson: float) -> Array:
    """The mean of the law's mid-distribution function, given each score of a normal variable tied to its own."""
    if not has_ties(law):
        return ndtr(pearson * _SCORES / np.sqrt(2 - pearson**2))
    mass = law.atoms[1][law.atoms[1] > _LEAST_MASS]
    thresholds, jumps = ndtri(np.minimum(np.cumsum(mass)[:-1], 1)), (mass[:-1] + mass[1:]) / 2
    return mass[0] / 2 + ndtr((pearson * _SCORES[:, None] - thresholds) / np.sqrt(1 - pearson**2)) @ jumps


def attained_correlations(first: Law, second: Law) -> Array:
    """The pair's rank correlation under a Gaussian copula, for each parameter in ``_PEARSON``."""
    if has_ties(first) and not has_ties(second):  # the sum over the scores is the more exact for a smooth function
        first, second = second, first
    own = (first.tails(first.from_normal(_SCORES))[0] if has_ties(first) else ndtr(_SCORES)) * _WEIGHTS
    own -= own.sum() * _WEIGHTS
    variances = [(1 - _tied_share(law)) / 12 if has_ties(law) else 1 / 12 for law in (first, second)]
    covariances = np.array([own @ _mean_rank_given(second, pearson) for pearson in _PEARSON])
    return np.maximum.accumulate(covariances) / np.sqrt(variances[0] * variances[1])


def allow_for_ties(pearson: Array, columns: list[int], inputs: Inputs) -> tuple[Array, list[str]]:
    """The Gaussian copula's matrix, strengthened where ties would weaken it; and a warning for what cannot be met."""
    laws = [inputs.laws[column] for column in columns]
    tied = np.array(list(map(cache(has_ties), laws)))
    curve, adjusted, weak = cache(attained_correlations), pearson.copy(), []
    for i, j in np.argwhere((np.triu(pearson, 1) != 0) & (tied[:, None] | tied)).tolist():
        stated, attainable = float(spearman_of(pearson[i, j])), curve(laws[i], laws[j])
        attained = float(np.interp(pearson[i, j], _PEARSON, attainable))
        if abs(attained - stated) <= NEARLY_MET:
            continue
        limit = attainable[-1] if stated > 0 else attainable[0]
        if abs(stated) < abs(limit):
            adjusted[i, j] = adjusted[j, i] = np.interp(stated, attainable, _PEARSON)
            cure = "A stronger copula would contradict the other pairs; state weaker correlations."
        else:
            cure = f"No joint law gives these two more than {limit:.2f}; state a weaker one, which is then met."
        pair = f"{inputs.names[columns[i]]} and {inputs.names[columns[j]]}"
        weak.append(((i, j), _weakened("rank correlation", pair, attained, stated, cure)))
    if weak and np.linalg.eigvalsh(adjusted)[0] <= 1e-10:
        adjusted = pearson
    return adjusted, _first_few([warning for pair, warning in weak if adjusted[pair] == pearson[pair]])


def group_warnings(
    copula: Copula, inputs: Inputs, tau: float | None, spearman: Mapping[tuple[int, int], float]
) -> list[str]:
    """For another copula: the pairs that miss its ``tau`` or their own rank correlation, measured on a sample."""
    laws = {column: inputs.laws[column] for column in copula.columns}
    tied = {column for column, law in laws.items() if has_ties(law)}
    if not tied or (tau is None and not spearman):
        return []
    from scipy import stats

    scores = copula.couple(np.random.default_rng(0).standard_normal((_SAMPLE_SIZE, len(laws))))
    values = {column: law.from_normal(own) for (column, law), own in zip(laws.items(), scores.T, strict=True)}
    measure, name = (stats.spearmanr, "rank correlation") if tau is None else (stats.kendalltau, "Kendall's tau")
    cure = "State a stronger one to make up for it, or list the pair under 'correlation' alone, which allows for ties."
    warnings = []
    for first, second in combinations(sorted(laws), 2):
        stated = spearman.get((first, second), 0.0) if tau is None else tau
        if stated and tied & {first, second} and np.ptp(values[first]) and np.ptp(values[second]):
            attained = measure(values[first], values[second]).statistic
            if abs(stated) - abs(attained) > NEARLY_MET:
                pair = f"{inputs.names[first]} and {inputs.names[second]}"
                warnings.append(_weakened(name, pair, attained, stated, cure))
    return _first_few(warnings)


def _weakened(measure: str, pair: str, attained: float, stated: float, cure: str) -> str:
    return f"Ties in a discrete input make the {measure} of {pair} {attained:.2f}, not {stated:.2g}. {cure}"


def _first_few(warnings: list[str], most: int = 3) -> list[str]:
    if len(warnings) <= most:
        return warnings
    return [*warnings[: most - 1], f"{warnings[most - 1]} Ties weaken {len(warnings) - most:,} more pairs."]
