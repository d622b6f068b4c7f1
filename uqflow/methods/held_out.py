"""What a metamodel's errors on held-out runs imply for results that are computed on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from uqflow.numerics.arrays import Array

REACH = 3.0
"""Standard errors in a half-width. More than 1.96, since a few runs at the edges make most of a metamodel's error,
and a sample of them is more often low than high. The audit's cells on metamodels measure it."""
NEAREST_RUNS = 8
BEYOND_RUNS_REACH = 2.0
"""The solver may bend away from a straight line, beyond the runs, as far as the metamodel does the other way."""


@dataclass(frozen=True)
class HeldOut:
    """One output at the solver's runs, and as predicted by fits that had not seen each run. Shapes (n,) or (n, m)."""

    observed: Array
    predicted: Array
    noise_share: float = 0.0
    """The part of the output's variance that is the solver's own noise, which no metamodel is meant to predict."""
    spread_beyond_runs: float = 0.0
    """The share of a scalar's standard deviation that hangs on how the metamodel goes on where there is no run."""

    @property
    def missed_share(self) -> float:
        """1 - Q2; and 0 where there is no validation, which has a warning of its own."""
        variance = self.observed.var(axis=0).sum()
        missed = np.mean((self.observed - self.predicted) ** 2, axis=0).sum()
        return float(np.nan_to_num(missed / variance)) if variance else 0.0

    def moment_reach(self) -> float:
        """The half-width, in standard deviations of the output, that the metamodel adds to its mean or deviation.

        The residual r has a mean, and a covariance with the prediction, that n runs fix to within rms(r) / sqrt(n).
        What is not noise in its variance is lost besides.
        """
        misfit = max(0.0, self.missed_share - self.noise_share)
        return REACH * np.sqrt(self.missed_share / len(self.observed)) + misfit

    def spread_bias(self) -> float:
        """The share by which the deviation may be off for want of runs in the tails. It adds to any random error."""
        return BEYOND_RUNS_REACH * self.spread_beyond_runs

    def share_reach(self, shares: Array) -> Array:
        """The same for shares of the variance. A share S is a squared slope, so the residuals move it by 2 sqrt(S)
        times the slope's error, less what they move the whole variance. The misfit may belong to any input."""
        slope_error = np.sqrt(self.missed_share / len(self.observed))
        shares = np.clip(np.nan_to_num(shares), 0, 1)
        misfit = max(0.0, self.missed_share - self.noise_share)
        return 2 * REACH * slope_error * (np.sqrt(shares) * (1 - shares / 2) + 2 * slope_error) + 2 * misfit

    def error_near(self, value: float) -> float:
        """The typical error of a scalar where it is about ``value``."""
        if self.noise_share:  # single residuals are then mostly noise, and only their average tells of the error
            return self.moment_reach() * float(self.observed.std())
        nearest = np.argsort(np.abs(self.observed - value))[:NEAREST_RUNS]
        return float(np.nan_to_num(np.sqrt(np.mean((self.observed - self.predicted)[nearest] ** 2))))

    def quantile_reach(self, value: float) -> float:
        """The half-width that the metamodel adds to a quantile at ``value``."""
        return 1.96 * self.error_near(value)


def widened(interval: Sequence[float | None], centre: float, reach: float) -> list[float | None]:
    """An interval around ``centre`` with an independent error of half-width ``reach`` added. An open end stays open."""
    low, high = interval
    return [
        None if low is None else centre - float(np.hypot(centre - low, reach)),
        None if high is None else centre + float(np.hypot(high - centre, reach)),
    ]
