"""The Clayton, Gumbel and Frank copulas, in any dimension; OpenTURNS has them for pairs only.

An Archimedean copula is C(u) = psi(phi(u_1) + ... + phi(u_d)), where the generator phi falls from infinity at 0 to
zero at 1, and psi is its inverse [OpenTURNS-copulas]. Differentiating in the first k variables gives the distribution
function of the next one, given those:

    C(u | u_1, ..., u_k) = psi_k(s + t) / psi_k(s),    s = phi(u_1) + ... + phi(u_k),    t = phi(u),

where psi_k is the k-th derivative of psi. The Rosenblatt transform evaluates this, and its inverse solves it for t.
The code holds the logarithms of u, s, t and |psi_k|, so that both tails keep their digits.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from uqflow.inputs.copulas import Copula
from uqflow.inputs.law import TINY
from uqflow.numerics.arrays import Array

_LARGEST_RESULT = 37
"""The normal score of a probability of 6e-300, near the smallest that a double holds."""
_LARGEST_SCORE = 35.0
"""Dependent scores are sought, and accepted, up to this size (1e-268), which leaves some room before underflow."""
_LARGEST_COORDINATE = 30
"""Independent coordinates are clipped here (5e-198), since a dependent score can be larger than its coordinate."""
_PRECISION = 1e-13
"""Of the bisection, on ln t: a relative error of t that is a few hundred roundings."""
_CANCELLED = 1e-5
"""A difference of two logarithms that is smaller than this has lost five digits or more. The midpoint rule that
replaces it has a relative error of about its square, so each is good to about ten digits where they meet."""
_FRANK_SMALL_TAU = 1e-3
"""Below this, the terms of Frank's tau cancel, and the first term of its series is exact to six digits."""
_FRANK_BRACKET = (1e-3, 500)
"""Values of theta whose taus, 1.1e-4 and 0.992, enclose every other tau that a study may state."""


class Archimedean(Copula):
    """The transforms of all three families. A subclass gives its generator, elementwise on arrays of any shape."""

    def __init__(self, columns: Sequence[int], theta: float) -> None:
        super().__init__(columns)
        self.theta = abs(theta)
        # Only Frank's copula of a pair may have a negative theta. It is that of |theta| with the second score mirrored.
        self.signs = np.array([1.0] + [np.sign(theta)] * (len(columns) - 1))

    def log_phi(self, log_u: Array) -> Array:
        """ln phi(u)."""
        raise NotImplementedError

    def log_psi(self, log_t: Array) -> Array:
        """ln psi(t)."""
        raise NotImplementedError

    def log_derivative(self, order: int, log_t: Array) -> Array:
        """ln |psi_k(t)| for an order k of at least 1, up to a constant that is the same for all orders."""
        raise NotImplementedError

    def couple(self, normal: Array) -> Array:
        scores = np.clip(normal * self.signs, -_LARGEST_COORDINATE, _LARGEST_COORDINATE)
        with np.errstate(all="ignore"):
            log_s = self.log_phi(special.log_ndtr(scores[:, 0]))
            for order in range(1, scores.shape[1]):
                log_t = self._solve_conditional(order, log_s, special.log_ndtr(scores[:, order]))
                scores[:, order] = special.ndtri_exp(self.log_psi(log_t))
                log_s = np.logaddexp(log_s, log_t)
        return scores * self.signs

    def decouple(self, scores: Array) -> Array:
        normal = np.clip(scores * self.signs, -_LARGEST_SCORE, _LARGEST_SCORE)
        with np.errstate(all="ignore"):
            log_t = self.log_phi(special.log_ndtr(normal))
            log_s = np.logaddexp.accumulate(log_t, axis=1)
            for order in range(1, normal.shape[1]):
                log_probability = self._log_conditional(order, log_s[:, order - 1], log_t[:, order])
                normal[:, order] = special.ndtri_exp(log_probability)
        return np.clip(normal * self.signs, -_LARGEST_RESULT, _LARGEST_RESULT)

    def _log_conditional(self, order: int, log_s: Array, log_t: Array) -> Array:
        """The logarithm of the conditional distribution function, ln(psi_k(s + t) / psi_k(s)). Shapes are (n,)."""
        result = self.log_derivative(order, np.logaddexp(log_s, log_t)) - self.log_derivative(order, log_s)
        cancelled = result > -_CANCELLED
        if cancelled.any():
            # The result is minus the integral of |psi_(k+1) / psi_k| from s to s + t: take the midpoint rule.
            log_middle = np.logaddexp(log_s[cancelled], log_t[cancelled] - np.log(2))
            log_slope = self.log_derivative(order + 1, log_middle) - self.log_derivative(order, log_middle)
            result[cancelled] = -np.exp(log_t[cancelled] + log_slope)
        return result

    def _solve_conditional(self, order: int, log_s: Array, log_probability: Array) -> Array:
        """The ln t at which the conditional distribution function has the given value, by bisection. Shapes are (n,).

        Before 1.15, SciPy's bracketing root finders take one equation at a time. And any other than this one would
        move the last bits of the points, by which a ledger finds its runs. Every row takes the same number of steps,
        so that its result does not depend on the rows beside it.
        """
        ends = self.log_phi(special.log_ndtr(np.array([_LARGEST_SCORE, -_LARGEST_SCORE])))
        # With an extreme theta, as Frank's above 132, an end underflows, and an infinite bracket would never shrink.
        low, high = np.nan_to_num(ends, neginf=np.log(TINY), posinf=-np.log(TINY))
        log_t = np.full(len(log_s), (low + high) / 2)
        step = (high - low) / 4
        while step > _PRECISION:
            too_small = self._log_conditional(order, log_s, log_t) > log_probability  # the function falls with t
            log_t += np.where(too_small, step, -step)
            step /= 2
        return log_t


class Clayton(Archimedean):
    """phi(u) = u^(-theta) - 1 and psi(t) = (1 + t)^(-1 / theta), for theta > 0."""

    def log_phi(self, log_u: Array) -> Array:
        return -self.theta * log_u + np.log(-np.expm1(self.theta * log_u))

    def log_psi(self, log_t: Array) -> Array:
        return -np.logaddexp(0, log_t) / self.theta

    def log_derivative(self, order: int, log_t: Array) -> Array:
        """With a = 1 / theta, |psi_k(t)| = a (a + 1) ... (a + k - 1) (1 + t)^(-a - k)."""
        return np.log(1 / self.theta + np.arange(order)).sum() - (1 / self.theta + order) * np.logaddexp(0, log_t)


class Gumbel(Archimedean):
    """phi(u) = (-ln u)^theta and psi(t) = exp(-t^(1 / theta)), for theta > 1."""

    def log_phi(self, log_u: Array) -> Array:
        return self.theta * np.log(-log_u)

    def log_psi(self, log_t: Array) -> Array:
        return -np.exp(log_t / self.theta)

    def log_derivative(self, order: int, log_t: Array) -> Array:
        """With alpha = 1 / theta and x = t^alpha, |psi_k(t)| = exp(-x) t^(-k) sum_j c[k, j] x^j, for j from 0 to k.

        Differentiating once more gives c[k + 1, j] = alpha c[k, j - 1] + (k - alpha j) c[k, j], from c[0, 0] = 1. No
        coefficient is negative, so nothing cancels.
        """
        alpha = 1 / self.theta
        coefficients = np.ones(1)
        for k in range(order):
            from_lower_power = alpha * np.append(0, coefficients)
            from_same_power = np.append((k - alpha * np.arange(k + 1)) * coefficients, 0)
            coefficients = from_lower_power + from_same_power
        x = np.exp(alpha * log_t)
        # c[k, 0] is zero, so one factor x comes out of the sum, which then cannot underflow.
        return -x + (alpha - order) * log_t + np.log(np.polynomial.polynomial.polyval(x, coefficients[1:]))


class Frank(Archimedean):
    """phi(u) = -ln((1 - exp(-theta u)) / (1 - exp(-theta))), for theta > 0.

    Its inverse is psi(t) = -ln(1 - w) / theta, with w = (1 - exp(-theta)) exp(-t). Each formula is computed from a
    number in (0, 1) or from its complement, whichever is under one half and so has all its digits.
    """

    def log_phi(self, log_u: Array) -> Array:
        denominator = -np.expm1(-self.theta)
        ratio = -np.expm1(-self.theta * np.exp(log_u)) / denominator
        one_minus_ratio = np.exp(-self.theta) * np.expm1(-self.theta * np.expm1(log_u)) / denominator
        return np.log(np.where(ratio < 0.5, -np.log(ratio), -np.log1p(-one_minus_ratio)))

    def log_psi(self, log_t: Array) -> Array:
        t = np.exp(log_t)
        one_minus_psi = np.log1p(np.expm1(self.theta) * -np.expm1(-t)) / self.theta
        w = -np.expm1(-self.theta) * np.exp(-t)
        psi = np.where(w < 0.5, -np.log1p(-w) / self.theta, 1 - one_minus_psi)
        return np.where(one_minus_psi < 0.5, np.log1p(-one_minus_psi), np.log(psi))

    def log_derivative(self, order: int, log_t: Array) -> Array:
        """theta |psi_k(t)| = w A_(k-1)(w) / (1 - w)^k, where A_n is the n-th Eulerian polynomial.

        A_0 = A_1 = 1, and the coefficients of the others follow from A[n, j] = (j + 1) A[n-1, j] + (n - j) A[n-1, j-1].
        """
        eulerian = np.ones(1)
        for n in range(2, order):
            eulerian = np.append(eulerian, 0) * np.arange(1, n + 1) + np.append(0, eulerian) * np.arange(n, 0, -1)
        t = np.exp(log_t)
        log_w = np.log(-np.expm1(-self.theta)) - t
        polynomial = np.polynomial.polynomial.polyval(np.exp(log_w), eulerian)
        one_minus_w = np.exp(-self.theta - t) - np.expm1(-t)
        return log_w + np.log(polynomial) - order * np.log(one_minus_w)


def clayton_theta(tau: float) -> float:
    """The parameter of Clayton's copula with this Kendall's tau, from tau = theta / (theta + 2)."""
    return 2 * tau / (1 - tau)


def gumbel_theta(tau: float) -> float:
    """The parameter of Gumbel's copula with this Kendall's tau, from tau = 1 - 1 / theta."""
    return 1 / (1 - tau)


def frank_theta(tau: float) -> float:
    """The parameter of Frank's copula with this Kendall's tau.

    It solves tau = 1 - 4 / theta + (4 / theta^2) integral_0^theta t / (exp(t) - 1) dt, which is odd in theta, and is
    theta / 9 - theta^3 / 900 + ... near zero.
    """
    from scipy.integrate import quad
    from scipy.optimize import brentq

    def excess(theta: float) -> float:
        integral, _ = quad(lambda t: t / np.expm1(t), 0, theta)
        return 1 - 4 / theta + 4 / theta**2 * integral - abs(tau)

    size = 9 * abs(tau) if abs(tau) < _FRANK_SMALL_TAU else brentq(excess, *_FRANK_BRACKET)
    return float(np.sign(tau)) * size
