"""The covariance of a least-squares estimate, with the solver's own errors in it.

With J the tangents (m, p), errors e in the residuals move the estimate by G e, where the *gain* is

    G = (J'J)^-1 J' diag(1 / sigma)                                                      (p, m)

The covariance is the sum of G cov(e) G' over three sources of error:

    the measurements            independent, of deviation sigma. Alone they give the usual (J'J)^-1
    rounding and roughness      independent, but shared by measurements for which the solver gives the same value
    a stochastic solver         the covariance of the mean of its final replicates

The last two terms are uqflow's own. Everything is in the scaled units of ``Trials``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from uqflow.methods.calibration.calibration import UPPER
from uqflow.methods.calibration.observations import Observations
from uqflow.methods.calibration.residuals import Fit
from uqflow.methods.calibration.search import Search
from uqflow.numerics.arrays import NEAR_ZERO, Array

_CONFOUNDED = 1e-4
"""An eigenvalue of J'J, with J's columns of length 1, under which the data hardly see its direction. The deviation
along it is then over 100 times what each parameter would have alone."""
_UNDETERMINED = 1e-9
"""The same, where they do not see it at all: what is left is the error of the differences."""
_NO_EFFECT = 1e-9
"""A parameter has no effect if its column is shorter than this share of the longest."""
_LIES_ALONG = 0.1
"""A parameter is involved in such directions if its axis has a projection on them longer than this."""


class Covariance(NamedTuple):
    matrix: Array
    """(p, p), without the directions that the data do not see."""
    confounded: Array
    """(p,). Which parameters lie along a direction that the data hardly see..."""
    undetermined: Array
    """...and which along one that they do not see at all."""

    @property
    def deviations(self) -> Array:
        """(p,). NaN for an undetermined parameter."""
        return np.where(self.undetermined, np.nan, np.sqrt(self.matrix.diagonal()))

    @property
    def correlation(self) -> Array:
        """(p, p). NaN in the row and the column of an undetermined parameter."""
        with np.errstate(all="ignore"):
            return self.matrix / np.outer(self.deviations, self.deviations)


def linearise(search: Search) -> tuple[Fit, Covariance]:
    """The fit and the covariance of the estimate, from the slopes at the end of a search."""
    sigma, replicates = search.sigma, search.replicates
    tangents = search.slopes / sigma[:, None]
    units = search.differences.extent  # in which the columns of parameters that have an effect are of like sizes
    plain = _inverse_of_normal_matrix(tangents * units)
    inverse = plain.matrix * np.outer(units, units)
    gain = inverse @ tangents.T / sigma

    # The scatter of replicates holds every error of the solver, but for the rounding that they share.
    error = search.differences.error if replicates is None else search.trials.rounding
    # A noise that is estimated from the residuals already holds that error, which must not count twice.
    variances = np.where(np.isnan(search.data.noise), np.maximum(sigma**2 - error**2, 0), sigma**2)
    matrix = (gain * variances) @ gain.T
    matrix += _covariance_of_rounding(search, gain, error)
    if replicates is not None:
        matrix += np.atleast_2d(np.cov(gain @ replicates.T)) / len(replicates)
        error = np.hypot(error, replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates)))

    leverage = ((tangents @ inverse) * tangents).sum(axis=1).clip(0, 1)  # the diagonal of J (J'J)^-1 J'
    return Fit(search.fitted, sigma, tangents, leverage, error), plain._replace(matrix=matrix)


def _inverse_of_normal_matrix(tangents: Array) -> Covariance:
    """(J'J)^-1, from the eigenvectors that the data see once J's columns have length 1."""
    norms = np.linalg.norm(tangents, axis=0)
    norms = np.where(norms > _NO_EFFECT * norms.max(), norms, np.inf)  # such a column becomes 0
    eigenvalues, directions = np.linalg.eigh((tangents / norms).T @ (tangents / norms))

    def along_eigenvalues_under(least: float) -> Array:
        return np.linalg.norm(directions[:, eigenvalues < least], axis=1) > _LIES_ALONG

    is_seen = eigenvalues >= _UNDETERMINED
    seen = directions[:, is_seen] / norms[:, None]
    return Covariance(
        matrix=(seen / eigenvalues[is_seen]) @ seen.T,
        confounded=along_eigenvalues_under(_CONFOUNDED),
        undetermined=along_eigenvalues_under(_UNDETERMINED),
    )


def _covariance_of_rounding(search: Search, gain: Array, error: Array) -> Array:
    """What the solver's errors (m,) add to the covariance, (p, p).

    Measurements for which it prints the same value share one error, which therefore does not average out.
    """
    printed = np.column_stack([search.data.output_of, search.trials.predict_one(search.at, concluding=True)])
    groups = np.unique(printed, axis=0, return_inverse=True)[1].ravel()
    shifts = np.array([np.bincount(groups, row) for row in gain * error])  # (p, groups)
    return shifts @ shifts.T


def interval_factor(search: Search, fit: Fit) -> float:
    """The half-width of a 95% interval in standard deviations: Student's quantile wherever a variance is estimated."""
    data = search.data
    factor = stdtrit(_degrees_of_freedom(data, fit), UPPER) if data.unknown_noise else ndtri(UPPER)
    if search.replicates is not None:
        factor = max(factor, stdtrit(len(search.replicates) - 1, UPPER))
    return factor


def _degrees_of_freedom(data: Observations, fit: Fit) -> float:
    """Those of the estimated noise: m - p for one output, and Satterthwaite's rule for several.

    If a share s_k of a parameter's variance comes from output k, whose noise is estimated with f_k = sum(1 - leverage)
    degrees, the parameter has 1 / sum(s_k^2 / f_k). The parameter that has fewest decides for all.
    """
    whole = len(data.values) - len(data.parameters)
    if len(data.outputs) == 1:
        return whole
    parts = fit.gains() ** 2
    shares = parts / np.maximum(parts.sum(axis=1, keepdims=True), NEAR_ZERO)  # (p, m); 0 for a parameter with no effect
    inverse = sum(
        shares[:, own].sum(axis=1) ** 2 / max(np.sum(1 - fit.leverage[own]), 1) for own in data.noise_groups()
    )
    return 1 / max(float(np.max(inverse)), 1 / whole)
