"""A few runs spread far over the inputs' law, which show whether a formula built on other points holds there too.

Taylor's plane and a quadrature's polynomial are exact where they look, and cannot tell from their own points what
they miss. This check is uqflow's own. Its limits trade false alarms on smooth outputs against missed kinks, and the
audit (``benchmarks/honesty.py``) counts how often a wrong result goes without a warning.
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
"""Each is a run of the solver, on top of methods that are chosen for needing few."""
FARTHEST_SCORE = 3.1
"""Every input goes once to each of its 0.1% tails. A kink further out has little weight in a variance."""
MOST_MISSED = 0.1
"""The limit on the mean squared miss, as a share of the formula's own variance at the checks. The checks reach further
than a sample does, and so overstate a smooth residual."""
MOST_STRETCH = 0.1
"""The share by which the output's spread at the checks may differ from the formula's. A miss that goes with the
formula changes the variance in proportion to its size, where one that does not changes it only by its square."""
MOST_TYPICAL_MISS = 0.03
"""The limit on the mean squared miss of the best two thirds of the checks, as a share of the variance that the formula
states. Among normal residuals those have about a quarter of the mean square, so this matches ``MOST_MISSED``."""
_NOISE_ALLOWANCE = 2.5
"""The mean square of a dozen draws of normal noise is over this many times its variance in 0.3% of cases."""
_RELATIVE_ROUNDING = 1e-12
"""What floating-point arithmetic may leave between an output and a formula that is exact."""

Checks = Annotated[
    Whole, Field(le=1000, description="Runs far from the centre that test whether the result holds; 0 for none.")
]


def check_coordinates(size: int, dimension: int) -> Array:
    """The (size, dimension) points to check, in standard normal space.

    They are a Latin hypercube of the strata's middles, with the outermost moved into the tails. They do not depend on
    the study's seed, so that a ledger serves them again.
    """
    scores = ndtri((np.arange(size) + 0.5) / size)
    lowest = min(scores[0], -FARTHEST_SCORE)
    highest = max(scores[-1], FARTHEST_SCORE)
    scores[0] = lowest
    scores[-1] = highest
    return np.random.default_rng(0).permuted(np.tile(scores, (dimension, 1)), axis=1).T


@dataclass(frozen=True)
class Formula:
    """What a formula says of one output at m times. A scalar output has m = 1."""

    at_checks: Array
    """Its predictions, with shape (checks, m)."""
    mean: Array
    """With shape (m,)."""
    variance: float
    """Summed over the times."""
    times: Array | None = None
    """With shape (m,); None for a scalar."""
    noise: float = 0.0
    """The variance, summed over the times, that rounding or a random solver adds to each run."""


def contradicted(formulas: Mapping[str, Formula], runs: Runs) -> list[str]:
    """The outputs whose runs at the checks are not what their formulas say."""
    if not runs.ok.any():
        return []
    succeeded = runs.take(runs.ok)
    names = []
    for name, formula in formulas.items():
        predicted = formula.at_checks[runs.ok]
        if formula.times is None:
            observed = succeeded.scalars[name][:, None]
        else:
            comparable = ~_stops_early(succeeded.series[name], formula.times)
            observed = succeeded.series[name].at(formula.times)[comparable]
            predicted = predicted[comparable]
        if len(observed) and _disagree(observed, predicted, formula):
            names.append(name)
    return names


def _stops_early(series: Series, times: Array) -> Array:
    """For each run, whether it lacks some of these times. One that is to hold its last value lacks none."""
    return series.falls_short(times[0], times[-1]) & (series.short_runs != "hold")


def _disagree(observed: Array, predicted: Array, formula: Formula) -> bool:
    """Whether the (checks, m) runs and predictions differ by more than noise explains, in any of three ways."""
    noise = formula.noise + (_RELATIVE_ROUNDING * np.abs(observed).max()) ** 2
    squared_misses = np.sort(((observed - predicted) ** 2).sum(axis=1))
    predicted_variance = np.mean((predicted - formula.mean) ** 2, axis=0).sum()
    observed_variance = np.mean((observed - formula.mean) ** 2, axis=0).sum()

    mean_miss = squared_misses.mean() - _NOISE_ALLOWANCE * noise
    misses_overall = mean_miss > MOST_MISSED * predicted_variance

    # The far checks inflate the predicted variance, and could so hide a miss in the bulk of the law.
    best_two_thirds = squared_misses[: math.ceil(2 * len(squared_misses) / 3)]
    misses_in_the_bulk = best_two_thirds.mean() - noise > MOST_TYPICAL_MISS * formula.variance

    expected_spread = np.sqrt(predicted_variance + noise)
    spread_differs = abs(np.sqrt(observed_variance) - expected_spread) > MOST_STRETCH * expected_spread
    is_stretched = mean_miss > 0 and spread_differs

    return bool(misses_overall or misses_in_the_bulk or is_stretched)


def incomplete_checks(formulas: Mapping[str, Formula], runs: Runs) -> list[str]:
    """Warnings for the checks that failed, or that stopped early."""
    troubles = []
    if runs.failed:
        troubles.append(f"{runs.failed} failed ({runs.failures[~runs.ok][0].reason})")
    for name, formula in formulas.items():
        if formula.times is None or not runs.ok.any():
            continue
        stopped = int(_stops_early(runs.take(runs.ok).series[name], formula.times).sum())
        if stopped:
            troubles.append(f"{stopped} stopped {name} early")
    return [
        f"Of {count(len(runs), 'run')} that check the result far from the centre, {trouble}. The result takes the "
        "solver to work there as elsewhere."
        for trouble in troubles
    ]
