"""Checking kriging's 95% intervals on held-out runs, and widening them until they hold.

The likelihood sets the variance by the average error, but a solver's errors have longer tails than normal ones. So the
standard deviation is multiplied by a factor with which 95% of the held-out runs lie inside their intervals. The
procedure is uqflow's own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from uqflow.methods.held_out import Z_95
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.metamodels.kriging.likelihood import Settings, fit_gaussian_process
from uqflow.methods.metamodels.validation import folds
from uqflow.numerics.arrays import Array, Rng

_CONFIDENCE = 0.95

_REFIT_UNDER_RUNS = 300
"""With this many runs, each has little say in the lengths and refits are dear, so leave-one-out is used as it is."""
_SPARE_RUNS = 5
"""Folds need more runs than the trend has terms by over this many, to leave something to fit the lengths on."""
_RUNS_PER_LENGTH = 12
"""With fewer runs for each length, the lengths themselves are overfitted, and even the Q2 must come from refits."""
_FOLDS, _FOLDS_OF_FEW_RUNS, _FEW_RUNS = 5, 10, 60
"""Where runs are few, a fit without a fifth of them is much worse than the whole one, and more folds are cheap."""

_NEGLIGIBLE_NOISE = 0.5
"""Widening the variance also widens the noise, so it is only done if the noise is under this share of the error."""
_FEWEST_TO_WIDEN = 20
"""With fewer runs, their errors have no 95% quantile."""

_TOLERATED_COVERAGE = 0.93
"""Intervals that truly hold this often are close enough to 95%."""
_COVERAGE_EVIDENCE = 2.5
"""The standard errors by which a measured coverage must fall under that. Chance does so under 1 time in 100."""


@dataclass(frozen=True)
class CrossValidation:
    predicted: Array
    """Each run as a fit without it predicts it, (n,)."""
    errors: Array
    """The absolute error at each run, in the standard deviations that such a fit claims there, (n,)."""


@dataclass(frozen=True)
class Intervals:
    widening: float
    """The factor to apply to the standard deviation."""
    coverage: float
    """The share of held-out runs that the intervals then hold."""


def cross_validate(gp: GaussianProcess, points: Array, settings: Settings, rng: Rng) -> CrossValidation:
    """Predict each of the runs, at (n, d) ``points``, from the others.

    Leave-one-out is flattering, because the lengths were fitted to the run that it leaves out. So up to a few hundred
    runs, the errors come from folds that refine the lengths. Where there are few runs for each length, the folds fit
    them from scratch, and give the predictions too.
    """
    values, repeats, size = gp.values, gp.repeats, len(gp.values)
    predicted, deviations = gp.leave_one_out()
    errors = np.abs(values - predicted) / deviations
    if not len(gp.terms) + _SPARE_RUNS < size < _REFIT_UNDER_RUNS:
        return CrossValidation(predicted, errors)

    is_thin = size < _RUNS_PER_LENGTH * len(gp.lengths)
    start = None if is_thin else gp
    fold_count = _FOLDS_OF_FEW_RUNS if is_thin and size < _FEW_RUNS else _FOLDS
    for kept, held in folds(size, fold_count, rng):
        part = fit_gaussian_process(points[kept], values[kept], settings, rng, gp.scaling, repeats[kept], start)
        means = part.predict(points[held])
        noise = np.sqrt(part.noise_variance / repeats[held])
        errors[held] = np.abs(values[held] - means) / np.hypot(part.std(points[held]), noise)
        if is_thin:
            predicted[held] = means
    return CrossValidation(predicted, errors)


def check_intervals(gp: GaussianProcess, validation: CrossValidation) -> Intervals:
    """By how much the intervals must be widened, and how often they then hold."""
    errors = validation.errors
    rmse = np.sqrt(np.mean((gp.values - validation.predicted) ** 2))
    has_little_noise = math.sqrt(gp.noise_variance) < _NEGLIGIBLE_NOISE * rmse
    if not has_little_noise or len(errors) < _FEWEST_TO_WIDEN:
        return Intervals(widening=1.0, coverage=float(np.mean(errors <= Z_95)))
    # Each half of the runs is judged with the other half's factor. With their own, they would be covered by design.
    even, odd = errors[::2], errors[1::2]
    is_covered = np.append(even <= Z_95 * _widening(odd), odd <= Z_95 * _widening(even))
    return Intervals(_widening(errors), float(np.mean(is_covered)))


def _widening(errors: Array) -> float:
    """The factor, never under 1, that brings the 95% quantile of n standardised errors to that of the normal law.

    The quantile is the error of rank ceil(0.95 (n + 1)), which a further error of the same law exceeds at most 5% of
    the time.
    """
    rank = min(len(errors), math.ceil(_CONFIDENCE * (len(errors) + 1)))
    return max(1.0, float(np.nan_to_num(np.sort(errors)[rank - 1])) / Z_95)


def is_too_low(coverage: float, size: int) -> bool:
    """Whether a coverage that was measured on ``size`` runs is lower than chance can explain."""
    standard_error = math.sqrt(_CONFIDENCE * (1 - _CONFIDENCE) / size)
    return coverage < _TOLERATED_COVERAGE - _COVERAGE_EVIDENCE * standard_error
