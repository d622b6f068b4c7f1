"""95% intervals for a mean and a standard deviation.

The bootstrap is studentised, which ``scipy.stats.bootstrap`` does not offer: on skewed outputs its percentile and BCa
intervals hold the truth less often (``benchmarks/intervals.py``).

No resampling can show a tail that the sample has missed, and such samples are the common ones: their spread is too
small, and so is its apparent error. So the limit on the side of the long tail has an allowance, which the audit
(``benchmarks/honesty.py statistics``) measures.
"""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from uqflow.numerics.arrays import Array, Rng

RESAMPLES = 1999
SMALLEST_BOOTSTRAP, LARGEST_BOOTSTRAP = 8, 5000
UNSEEN_TAIL = 1.6
"""The factor on the error of the log variance, upward. With 1.3, a kink in a tail is missed in 12% of samples of 30."""
SKEW_ALLOWANCE = 2.0
"""Toward the long tail, a half-width from replicates grows by this many times the L-skewness."""
Interval = tuple[float, float]


def l_skewness(values: Array) -> float:
    """The third L-moment over the second. Linear in the values, it is far steadier than the third moment."""
    ordered, n = np.sort(values - values.mean()), len(values)
    if n < 3:
        return 0.0
    below = np.arange(n)
    first = ordered @ (below / (n - 1)) / n
    second = ordered @ (below * (below - 1) / ((n - 1) * (n - 2))) / n
    return float(3 * (second - first) / first) if first > 0 else 0.0


def _lognormal_kurtosis(skewness: float) -> float:
    """Of the lognormal law with this L-skewness. Its sigma is about 2.1 times that, within 3% up to a sigma of 1."""
    growth = np.exp(min(2.1 * abs(skewness), 1.0) ** 2)
    return float(growth**4 + 2 * growth**3 + 3 * growth**2 - 3)


def _pivots(rows: Array) -> tuple[Array, Array, Array, Array]:
    """For each row: the mean and the log variance, each with its standard error."""
    n = rows.shape[1]
    mean = rows.mean(axis=1)
    squares = (rows - mean[:, None]) ** 2
    variance = squares.mean(axis=1)
    with np.errstate(all="ignore"):
        kurtosis = (squares**2).mean(axis=1) / variance**2
        return mean, np.sqrt(variance / (n - 1)), np.log(variance), _log_variance_error(kurtosis, n)


def _log_variance_error(kurtosis: Array | float, n: int) -> Array:
    return np.sqrt((kurtosis - (n - 3) / (n - 1)) / n)


def _pivot_quantiles(standard: Array, rng: Rng) -> Array:
    """The 2.5% and 97.5% quantiles of (estimate - truth) / error: a row for the mean, one for the log variance."""
    n = len(standard)
    students = np.full((2, 2), stdtrit(n - 1, [0.025, 0.975]))
    if not SMALLEST_BOOTSTRAP <= n <= LARGEST_BOOTSTRAP:
        return students
    mean, _, log_variance, _ = _pivots(standard[None, :])
    pieces = [_pivots(standard[rng.integers(n, size=(len(rows), n))]) for rows in np.array_split(range(RESAMPLES), 20)]
    means, mean_errors, logs, log_errors = map(np.concatenate, zip(*pieces, strict=True))
    with np.errstate(all="ignore"):
        pivots = np.array([(means - mean) / mean_errors, (logs - log_variance) / log_errors])
    usable = mean_errors > 1e-9  # a resample of one repeated value has no pivot
    return np.quantile(pivots[:, usable], [0.025, 0.975], axis=1).T if usable.mean() > 0.98 else students


def from_independent_runs(values: Array, rng: Rng) -> tuple[Interval, Interval]:
    """Intervals for the mean and the standard deviation of values that are not all equal."""
    n, centre, scale = len(values), values.mean(), values.std(ddof=1)
    standard = (values - centre) / scale
    _, (mean_error,), _, (log_error,) = _pivots(standard[None, :])
    of_mean, of_log_variance = _pivot_quantiles(standard, rng)
    student, skewness = stdtrit(n - 1, 0.975), l_skewness(standard)

    # The long tail's side of the mean is at least Student's, with the skewness's share of the error of the spread.
    long_side = student * (1 + SKEW_ALLOWANCE * abs(skewness) * min(1.0, np.sqrt(30 / n)))
    below = max(of_mean[1], long_side) if skewness < 0 else of_mean[1]
    above = max(-of_mean[0], long_side) if skewness > 0 else -of_mean[0]

    feared_error = max(log_error, float(_log_variance_error(_lognormal_kurtosis(skewness), n)))
    downward = max(of_log_variance[1], student) * log_error
    upward = max(-of_log_variance[0] * log_error, UNSEEN_TAIL * student * feared_error)
    with np.errstate(over="ignore"):
        return (
            (centre - below * scale * mean_error, centre + above * scale * mean_error),
            (scale * np.exp(-downward / 2), scale * np.exp(upward / 2)),
        )


def from_replicates(values: Array, replicate: Array) -> tuple[Interval, Interval]:
    """Student's intervals over independent replicates of a design; ``replicate`` numbers each value's."""
    centre, scale = values.mean(), values.std(ddof=1)
    standard = (values - centre) / scale
    parts = [standard[replicate == number] for number in np.unique(replicate)]
    factor = stdtrit(len(parts) - 1, 0.975) / np.sqrt(len(parts))
    mean_reach = scale * factor * np.std([part.mean() for part in parts], ddof=1)
    log_reach = factor * np.std([(part**2).mean() for part in parts], ddof=1)
    skewness = l_skewness(standard)
    below, above = 1 + SKEW_ALLOWANCE * max(-skewness, 0), 1 + SKEW_ALLOWANCE * max(skewness, 0)
    long_tails = max(below, above, min(2.0, np.sqrt(np.mean(standard**4) / 3)))  # on one side, or on both
    return (
        (centre - below * mean_reach, centre + above * mean_reach),
        (scale * np.exp(-log_reach / 2), scale * np.exp(UNSEEN_TAIL * long_tails * log_reach / 2)),
    )
