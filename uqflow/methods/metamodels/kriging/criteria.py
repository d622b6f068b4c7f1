"""The criteria that kriging's lengths and nugget minimise, and their gradients.

The notation, and equations (1) to (6), are those of ``gaussian_process.py``. Constants are dropped from each score J.

**Likelihood.** Let S = y' P y, the squared length of the whitened residual (I - Q Q') L^-1 y. With beta at its best
value, minus the log-likelihood is

    (7) J = 1/2 log det K + [1/2 log det (F' K^-1 F)] + q/2 log sigma^2 + q/2 (S / (q sigma^2) - 1)

The plain likelihood has q = n degrees of freedom, and no term in brackets [libKriging-math, "Maximum likelihood"]. The
restricted one, in which beta is integrated out, has that term and q = n - p [libKriging-math, "Bayesian marginal
analysis", with a = 1]. The best variance is sigma^2 = S / q, at which the last term is 0. But if the noise's deviation
tau is known, then sigma^2 = tau^2 / nugget.

**Leave-one-out.** With the errors e_i = w_i / P_ii of (6),

    (8) J = n/2 log (e' e),   sigma^2 = mean(e_i^2 P_ii)

The logarithm puts J on the scale of a likelihood, and that variance gives the standardised errors a mean square of 1.

**Gradients.** A change dK moves each score by dJ = 1/2 sum_ij D_ij dK_ij, for a matrix D that is called the sensitivity
here. From d log det K = trace(K^-1 dK) and dP = -P dK P,

    (9)  D = K^-1 - w w' / sigma^2                                      plain likelihood
    (10) D = P - w w' / sigma^2                                         restricted likelihood
    (11) D = 2 n / (e' e) (P diag(e_i^2 / P_ii) P - P v w')             leave-one-out, with v_i = e_i / P_ii

With u the features divided by their lengths, r_ij = |u_i - u_j|, and the slope g = -k'(r) / r,

    (12) dJ / d log length_k = 1/2 sum_ij D_ij g_ij (u_ik - u_jk)^2
    (13) dJ / d log nugget = 1/2 nugget sum_i D_ii / repeats_i

A known noise adds q/2 (S / (q sigma^2) - 1) to (13), since sigma^2 then moves with the nugget. Expanding the square
in (12) gives all the lengths' derivatives from one matrix product, with no (n, n, f) array.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from uqflow.methods.metamodels.kriging.correlations import correlation_and_slope
from uqflow.methods.metamodels.kriging.gaussian_process import factorise, trend_terms, whiten
from uqflow.numerics.arrays import Array, squared_distances

_RANK_TOLERANCE = 1e-8
"""A term of the trend is dropped if it adds less than this share to the others: half of the digits are then lost."""
_TINY = 1e-300
"""Added to a sum of squares, so that its logarithm is finite when the trend alone fits the values."""


class Evaluation(NamedTuple):
    score: float
    """J."""
    gradient: Array
    """Of J by the logarithms of the f lengths and then of the nugget, (f + 1,)."""
    variance: float
    """sigma^2."""


@dataclass(frozen=True)
class _System:
    """The kriging system, solved for one choice of lengths and nugget."""

    half_log_det: float
    """1/2 log det K."""
    half_trend_log_det: float
    """1/2 log det (F' K^-1 F)."""
    sum_of_squares: float
    """S."""
    weights: Array
    """w, (n,)."""
    trend_factor: Array
    """G = L^-T Q, (n, p), with which equation (2) reads P = K^-1 - G G'."""
    lower_inverse: Array
    """The lower triangle of K^-1, with zeros above it. ``_likelihood`` overwrites it."""


class _Score(NamedTuple):
    """A criterion's value, and its derivatives before the chain rule of (12) and (13)."""

    value: float
    variance: float
    sensitivity: Array
    """D, or any (n, n) matrix with the same symmetric part: dK is symmetric, so only that counts."""
    nugget_slope: float = 0.0
    """What a known noise adds to (13)."""


class Criterion:
    """One of the scores J on given runs, as a function of the lengths and the nugget.

    ``features`` are (n, f), and ``values`` and ``repeats`` are (n,). ``kind`` is "likelihood", "reml" or "loo", and
    ``known_noise`` is tau, in the unit of the values.
    """

    def __init__(
        self, features: Array, values: Array, repeats: Array, degree: int, kind: str, known_noise: float | None = None
    ) -> None:
        self.features = features
        self.values = values
        self.repeats = repeats
        self.kind = kind
        self.known_noise = known_noise
        every_term = trend_terms(features, degree)
        self.terms = _independent_columns(every_term)
        self.trend = every_term[:, self.terms]

    def __call__(self, logs: Array, regularity: float) -> Evaluation:
        """``logs`` holds the logarithms of the f lengths, and then that of the nugget."""
        scaled = self.features / np.exp(logs[:-1])  # u
        correlations, slopes = correlation_and_slope(squared_distances(scaled, scaled), regularity)
        factor, nugget = factorise(correlations, math.exp(logs[-1]), self.repeats)
        system = self._solve(factor)
        score = self._leave_one_out(system) if self.kind == "loo" else self._likelihood(system, nugget)

        by_nugget = nugget * (score.sensitivity.diagonal() / self.repeats).sum() / 2 + score.nugget_slope  # (13)
        by_lengths = _gradient_by_lengths(score.sensitivity, slopes, scaled)
        return Evaluation(float(score.value), np.append(by_lengths, by_nugget), score.variance)

    def _solve(self, factor: Array) -> _System:
        """From L, which is overwritten."""
        basis, triangle = np.linalg.qr(whiten(factor, self.trend))
        residual = whiten(factor, self.values)
        residual -= basis @ (basis.T @ residual)  # (I - Q Q') L^-1 y
        # w and G are both L^-T times something, so one solve gives them.
        solved = linalg.solve_triangular(
            factor, np.column_stack([residual, basis]), lower=True, trans="T", check_finite=False
        )
        half_log_det = np.log(factor.diagonal()).sum()
        return _System(
            half_log_det=half_log_det,
            half_trend_log_det=np.log(np.abs(triangle.diagonal())).sum(),  # F' K^-1 F = T' T
            sum_of_squares=residual @ residual + _TINY,
            weights=solved[:, 0],
            trend_factor=solved[:, 1:],
            lower_inverse=linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0],
        )

    def _likelihood(self, system: _System, nugget: float) -> _Score:
        """Equation (7), with (9) or (10)."""
        is_restricted = self.kind == "reml"
        freedom = len(self.values) - len(self.terms) if is_restricted else len(self.values)  # q
        trend_term = system.half_trend_log_det if is_restricted else 0.0
        variance = system.sum_of_squares / freedom
        value = system.half_log_det + (trend_term + freedom / 2 * math.log(variance))
        nugget_slope = 0.0
        if self.known_noise:
            # Move from the best variance to tau^2 / nugget. Their ratio is S / (q sigma^2).
            ratio = variance * nugget / self.known_noise**2
            value += freedom / 2 * (ratio - 1 - math.log(ratio))
            variance /= ratio
            nugget_slope = freedom / 2 * (ratio - 1)

        # Doubled below its diagonal, the lower triangle of K^-1 has the same symmetric part as K^-1.
        inverse = system.lower_inverse
        inverse *= 2
        np.fill_diagonal(inverse, inverse.diagonal() / 2)
        # D = K^-1 - V V', where V holds w / sigma, and for the restricted likelihood G beside it.
        columns = [system.weights / math.sqrt(variance)]
        if is_restricted:
            columns.append(system.trend_factor)
        low_rank = np.column_stack(columns)
        sensitivity = linalg.blas.dgemm(-1.0, low_rank, low_rank, beta=1.0, c=inverse, trans_b=True, overwrite_c=True)
        return _Score(value, variance, sensitivity.T, nugget_slope)  # transposed from LAPACK's order to NumPy's

    def _leave_one_out(self, system: _System) -> _Score:
        """Equations (8) and (11)."""
        size, weights = len(self.values), system.weights
        inverse = system.lower_inverse + np.tril(system.lower_inverse, -1).T
        precision = inverse - system.trend_factor @ system.trend_factor.T  # P
        diagonal = precision.diagonal()
        errors = weights / diagonal
        sum_of_squares = errors @ errors + _TINY

        through_diagonal = (precision * (errors**2 / diagonal)) @ precision
        through_weights = np.outer(precision @ (errors / diagonal), weights)
        sensitivity = through_diagonal - through_weights
        sensitivity *= 2 * size / sum_of_squares
        variance = float(errors @ weights / size)  # e_i w_i = e_i^2 P_ii
        return _Score(size / 2 * math.log(sum_of_squares), variance, sensitivity)


def _gradient_by_lengths(sensitivity: Array, slopes: Array, scaled: Array) -> Array:
    """Equation (12), with shape (f,). ``sensitivity`` is overwritten.

    With M_ij = D_ij g_ij, the sum is 1/2 sum_i u_ik^2 (row i of M + column i of M, summed) - sum_ij u_ik M_ij u_jk.
    """
    sensitivity *= slopes
    np.fill_diagonal(sensitivity, 0)  # these terms cancel, and would only add rounding errors
    sums = sensitivity.sum(axis=0) + sensitivity.sum(axis=1)
    return sums @ scaled**2 / 2 - (scaled * (sensitivity @ scaled)).sum(axis=0)


def _independent_columns(trend: Array) -> Array:
    """The indices of the trend's terms that the n runs can tell apart, by pivoted QR.

    The indicators of a categorical input, for instance, sum to the constant. At most n - 1 terms are kept, so that
    something is left from which to estimate the variance.
    """
    triangle, order = linalg.qr(trend, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > _RANK_TOLERANCE * abs(triangle[0, 0])).sum())
    return np.sort(order[: min(rank, len(trend) - 1)])
