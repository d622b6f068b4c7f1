"""95% intervals for a mean and a standard deviation.

For independent runs they come from the studentised bootstrap. An estimate t with standard error s has the pivot
(t - truth) / s. Resampling the runs gives the pivot's 2.5% and 97.5% quantiles, q_low and q_high, and the interval is

    t - q_high s   to   t - q_low s.

This is done for the mean, and for the log of the variance. ``scipy.stats.bootstrap`` does not studentise;
``benchmarks/intervals.py`` sets the coverage of its BCa intervals beside that of these.

No resampling can show a tail that the sample has missed, and such samples are the common ones: their spread is too
small, and so is its apparent error. So the limit on the side of the long tail has an allowance. The allowances are
uqflow's own, and the audit (``benchmarks/honesty.py statistics``) measures the coverage that they give.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from uqflow.numerics.arrays import Array, Rng

RESAMPLES = 1999
"""About 50 of them then lie beyond each of the pivot's two quantiles."""
SMALLEST_BOOTSTRAP = 8
"""With fewer runs, many resamples have only two or three different values, and wild pivots."""
LARGEST_BOOTSTRAP = 5000
"""A bound on cost. With more runs the pivots are close to Student's, whose quantiles are used outside these limits."""
_BATCHES = 20
"""The resamples are drawn in this many parts, which keeps each array within 4 MB."""
_LEAST_ERROR = 1e-9
"""In standard deviations of the output. A resample with a smaller error is one value repeated, and has no pivot."""
_LEAST_USABLE_SHARE = 0.98
"""Of the resamples. If over 2% have no pivot, they could fill most of a 2.5% tail, so Student's quantiles are used."""

UNSEEN_TAIL = 1.6
"""The factor on the error of the log variance, upward. It trades wider intervals on normal outputs against misses on
those with a kink in a tail."""
SKEW_ALLOWANCE = 2.0
"""Toward the long tail, the mean's half-width grows by this many times the L-skewness."""
_FULL_ALLOWANCE_RUNS = 30
"""With more independent runs than this, that allowance fades as 1 / sqrt(n), as the skewness of a mean does."""
_MOST_TAIL_FACTOR = 2.0
"""The most by which a high kurtosis stretches the upper limit of a deviation from replicates."""
_SIGMA_PER_L_SKEWNESS = 2.1
_LARGEST_SIGMA = 1.0
"""A lognormal law's sigma is 2.1 times its L-skewness, to within 3% up to a sigma of 1. Beyond that its kurtosis, 114
there, grows so fast that the interval would be useless."""

Interval = tuple[float, float]


def l_skewness(values: Array) -> float:
    """The third L-moment over the second, from -1 to 1. Being linear in the values, it is steadier than the skewness.

    For sorted values y_0 ... y_(n-1) with mean 0, let b_1 be the mean of y_i i / (n - 1), and b_2 that of
    y_i i (i - 1) / ((n - 1) (n - 2)). The two L-moments are then 2 b_1 and 6 (b_2 - b_1).
    """
    n = len(values)
    if n < 3:
        return 0.0
    ordered = np.sort(values - values.mean())
    i = np.arange(n)
    b1 = ordered @ (i / (n - 1)) / n
    b2 = ordered @ (i * (i - 1) / ((n - 1) * (n - 2))) / n
    return float(3 * (b2 - b1) / b1) if b1 > 0 else 0.0


def _lognormal_kurtosis(skewness: float) -> float:
    """The kurtosis of the lognormal law that has this L-skewness: w^4 + 2 w^3 + 3 w^2 - 3, for w = exp(sigma^2)."""
    sigma = min(_SIGMA_PER_L_SKEWNESS * abs(skewness), _LARGEST_SIGMA)
    w = np.exp(sigma**2)
    return float(w**4 + 2 * w**3 + 3 * w**2 - 3)


def _log_variance_error(kurtosis: Array | float, n: int) -> Array:
    """The standard error of the log of a sample variance, which is the variance's relative error."""
    return np.sqrt((kurtosis - (n - 3) / (n - 1)) / n)


class _Estimates(NamedTuple):
    """Of m samples. Each field has shape (m,)."""

    mean: Array
    mean_error: Array
    log_variance: Array
    log_variance_error: Array


def _estimates(samples: Array) -> _Estimates:
    """From an (m, n) array with a sample in each row."""
    n = samples.shape[1]
    mean = samples.mean(axis=1)
    squares = (samples - mean[:, None]) ** 2
    variance = squares.mean(axis=1)
    with np.errstate(all="ignore"):  # a resample may have no variance
        kurtosis = (squares**2).mean(axis=1) / variance**2
        return _Estimates(mean, np.sqrt(variance / (n - 1)), np.log(variance), _log_variance_error(kurtosis, n))


class _Reach(NamedTuple):
    """How far an interval goes on each side of its estimate, in standard errors: q_high, and -q_low."""

    below: float
    above: float

    @classmethod
    def of_quantiles(cls, quantiles: Array) -> _Reach:
        low, high = quantiles
        return cls(below=high, above=-low)


def _bootstrap_reaches(values: Array, own: _Estimates, rng: Rng) -> tuple[_Reach, _Reach]:
    """The reaches for the mean and for the log variance, of (n,) standardised values whose estimates are ``own``."""
    n, tails = len(values), [0.025, 0.975]
    student = _Reach.of_quantiles(stdtrit(n - 1, tails))
    if not SMALLEST_BOOTSTRAP <= n <= LARGEST_BOOTSTRAP:
        return student, student
    batch_sizes = [len(batch) for batch in np.array_split(range(RESAMPLES), _BATCHES)]
    batches = [_estimates(values[rng.integers(n, size=(size, n))]) for size in batch_sizes]
    resampled = _Estimates(*np.concatenate(batches, axis=1))
    usable = resampled.mean_error > _LEAST_ERROR
    if usable.mean() <= _LEAST_USABLE_SHARE:
        return student, student
    with np.errstate(all="ignore"):
        mean_pivots = (resampled.mean - own.mean) / resampled.mean_error
        log_variance_pivots = (resampled.log_variance - own.log_variance) / resampled.log_variance_error
    return (
        _Reach.of_quantiles(np.quantile(mean_pivots[usable], tails)),
        _Reach.of_quantiles(np.quantile(log_variance_pivots[usable], tails)),
    )


def from_independent_runs(values: Array, rng: Rng) -> tuple[Interval, Interval]:
    """The intervals of the mean and of the standard deviation, for (n,) independent values that are not all equal."""
    n = len(values)
    mean, std = values.mean(), values.std(ddof=1)
    standard = (values - mean) / std
    own = _estimates(standard[None, :])
    mean_reach, log_variance_reach = _bootstrap_reaches(standard, own, rng)
    student = stdtrit(n - 1, 0.975)
    skewness = l_skewness(standard)

    # On the side of the long tail, the mean's interval is at least Student's with the allowance for skewness.
    fading = min(1.0, np.sqrt(_FULL_ALLOWANCE_RUNS / n))
    long_side = student * (1 + SKEW_ALLOWANCE * abs(skewness) * fading)
    below = max(mean_reach.below, long_side) if skewness < 0 else mean_reach.below
    above = max(mean_reach.above, long_side) if skewness > 0 else mean_reach.above
    mean_error = own.mean_error[0]
    mean_interval = (mean - below * std * mean_error, mean + above * std * mean_error)

    # The sample's kurtosis is too low if it has missed a tail, so upward it is at least that of a like lognormal law.
    log_error = own.log_variance_error[0]
    feared_error = max(log_error, float(_log_variance_error(_lognormal_kurtosis(skewness), n)))
    downward = max(log_variance_reach.below, student) * log_error
    upward = max(log_variance_reach.above * log_error, UNSEEN_TAIL * student * feared_error)
    with np.errstate(over="ignore"):
        std_interval = (std * np.exp(-downward / 2), std * np.exp(upward / 2))
    return mean_interval, std_interval


def from_replicates(values: Array, replicate: Array) -> tuple[Interval, Interval]:
    """The same two intervals for r independent replicates of a design; ``replicate`` numbers that of each value.

    They are Student's, with r - 1 degrees of freedom, on the replicates' own means and mean squares.
    """
    mean, std = values.mean(), values.std(ddof=1)
    standard = (values - mean) / std
    parts = [standard[replicate == number] for number in np.unique(replicate)]
    factor = stdtrit(len(parts) - 1, 0.975) / np.sqrt(len(parts))
    mean_reach = std * factor * np.std([part.mean() for part in parts], ddof=1)
    # The mean squares are near 1, so their error is also that of the log variance.
    log_reach = factor * np.std([(part**2).mean() for part in parts], ddof=1)

    skewness = l_skewness(standard)
    below = 1 + SKEW_ALLOWANCE * max(-skewness, 0)
    above = 1 + SKEW_ALLOWANCE * max(skewness, 0)
    for_kurtosis = min(_MOST_TAIL_FACTOR, np.sqrt(np.mean(standard**4) / 3))  # 1 for a normal law
    long_tails = max(below, above, for_kurtosis)  # whether there is one, or one on each side
    return (
        (mean - below * mean_reach, mean + above * mean_reach),
        (std * np.exp(-log_reach / 2), std * np.exp(UNSEEN_TAIL * long_tails * log_reach / 2)),
    )
