"""A few runs spread far over the inputs' law, which show whether a formula built on other points holds there too.

Taylor's plane and a quadrature's polynomial are exact where they look, and cannot tell from their own points what
they miss.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from uqflow.models.model import Runs
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array
from uqflow.options import Whole
from uqflow.wording import count

DEFAULT_CHECKS = 12
FARTHEST_SCORE = 3.1
"""Every input goes once to each of its 0.1% tails. A kink further out has little weight in a variance."""
MOST_MISSED = 0.1
"""Of the formula's own variance at the checks. Stretched as they are, they overstate a smooth residual about twice."""
MOST_STRETCH = 0.1
"""By how much the output's spread at the checks may differ from the formula's."""
MOST_TYPICAL_MISS = 0.03
"""Of the stated variance, for the best two thirds of the checks, which the far ones would otherwise drown. Among
normal residuals those hold about a quarter of the mean square."""

Checks = Annotated[
    Whole, Field(le=1000, description="Runs far from the centre that test whether the result holds; 0 for none.")
]


def check_coordinates(size: int, dimension: int) -> Array:
    """A centred hypercube in standard normal space, its outermost slices moved into the tails.

    It does not depend on the study's seed, so that a ledger serves it again.
    """
    scores = ndtri((np.arange(size) + 0.5) / size)
    scores[0], scores[-1] = min(scores[0], -FARTHEST_SCORE), max(scores[-1], FARTHEST_SCORE)
    return np.random.default_rng(0).permuted(np.tile(scores, (dimension, 1)), axis=1).T


@dataclass(frozen=True)
class Formula:
    """What a formula says of one output, as arrays with a column for each time; a scalar has one."""

    at_checks: Array
    """With a row for each check."""
    mean: Array
    variance: float
    """Summed over the times."""
    times: Array | None = None
    noise: float = 0.0
    """The variance, summed over the times, that rounding or a random solver adds to each run."""


def contradicted(formulas: Mapping[str, Formula], runs: Runs) -> list[str]:
    """The outputs whose runs at the checks are not what their formulas say."""
    if not runs.ok.any():
        return []
    made, names = runs.take(runs.ok), []
    for name, formula in formulas.items():
        predicted = formula.at_checks[runs.ok]
        if formula.times is None:
            observed = made.scalars[name][:, None]
        else:
            whole = ~_short(made.series[name], formula.times)
            observed, predicted = made.series[name].at(formula.times)[whole], predicted[whole]
        if len(observed) and _disagree(observed, predicted, formula):
            names.append(name)
    return names


def _short(series: Series, times: Array) -> Array:
    """The runs that cannot be compared at these times."""
    return series.falls_short(times[0], times[-1]) & (series.short_runs != "hold")


def _disagree(observed: Array, predicted: Array, formula: Formula) -> bool:
    misses = np.sort(((observed - predicted) ** 2).sum(axis=1))
    scatter = formula.noise + (1e-12 * np.abs(observed).max()) ** 2
    missed = misses.mean() - 2.5 * scatter  # a dozen draws of pure noise seldom reach 2.5 times its variance
    typical = misses[: math.ceil(2 * len(misses) / 3)].mean() - scatter
    stated, seen = (np.mean((values - formula.mean) ** 2, axis=0).sum() for values in (predicted, observed))
    is_stretched = missed > 0 and abs(np.sqrt(seen) - np.sqrt(stated + scatter)) > MOST_STRETCH * np.sqrt(
        stated + scatter
    )
    return bool(missed > MOST_MISSED * stated or typical > MOST_TYPICAL_MISS * formula.variance or is_stretched)


def incomplete_checks(formulas: Mapping[str, Formula], runs: Runs) -> list[str]:
    """Warnings for the checks that failed, or that stopped early."""
    troubles = [f"{runs.failed} failed ({runs.failures[~runs.ok][0].reason})"] if runs.failed else []
    for name, formula in formulas.items():
        if formula.times is None or not runs.ok.any():
            continue
        if short := int(_short(runs.take(runs.ok).series[name], formula.times).sum()):
            troubles.append(f"{short} stopped {name} early")
    return [
        f"Of {count(len(runs), 'run')} that check the result far from the centre, {trouble}. The result takes the "
        "solver to work there as elsewhere."
        for trouble in troubles
    ]
