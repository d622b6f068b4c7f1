"""The Clayton, Gumbel and Frank copulas, in any dimension; OpenTURNS has them for pairs only.

Each is psi(phi(u_1) + ... + phi(u_d)), with phi the inverse of psi. Given the first k variables, whose phi sum to s,
the next has the distribution function psi_k(s + phi(u)) / psi_k(s), where psi_k is the k-th derivative. Everything is
kept in logarithms, which holds both tails.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from uqflow.inputs.copulas import Copula
from uqflow.numerics.arrays import Array


class Archimedean(Copula):
    def __init__(self, columns: Sequence[int], theta: float) -> None:
        super().__init__(columns)
        self.theta = abs(theta)
        self.signs = np.array([1.0] + [np.sign(theta)] * (len(columns) - 1))  # Frank's negative pairs are mirrored

    def log_phi(self, log_u: Array) -> Array:
        raise NotImplementedError

    def log_psi(self, log_t: Array) -> Array:
        raise NotImplementedError

    def log_derivative(self, order: int, log_t: Array) -> Array:
        """Of |psi|'s derivative of this order, at least 1."""
        raise NotImplementedError

    def _conditional(self, order: int, log_s: Array, log_t: Array) -> Array:
        """The logarithm of the conditional distribution function."""
        result = self.log_derivative(order, np.logaddexp(log_s, log_t)) - self.log_derivative(order, log_s)
        if (small := result > -1e-5).any():  # the difference has cancelled: take the slope instead
            middle = np.logaddexp(log_s[small], log_t[small] - np.log(2))
            slope = self.log_derivative(order + 1, middle) - self.log_derivative(order, middle)
            result[small] = -np.exp(log_t[small] + slope)
        return result

    def couple(self, normal: Array) -> Array:
        scores = np.clip(normal * self.signs, -30, 30)
        with np.errstate(all="ignore"):
            log_s = self.log_phi(special.log_ndtr(scores[:, 0]))
            ends = self.log_phi(special.log_ndtr(np.array([35.0, -35.0])))
            for order in range(1, scores.shape[1]):
                target = special.log_ndtr(scores[:, order])
                log_t, reach = np.full(len(scores), ends.mean()), (ends[1] - ends[0]) / 2
                while (reach := reach / 2) > 1e-13:
                    log_t += np.where(self._conditional(order, log_s, log_t) > target, reach, -reach)
                scores[:, order] = special.ndtri_exp(self.log_psi(log_t))
                log_s = np.logaddexp(log_s, log_t)
        return scores * self.signs

    def decouple(self, scores: Array) -> Array:
        normal = np.clip(scores * self.signs, -35, 35)
        with np.errstate(all="ignore"):
            log_t = self.log_phi(special.log_ndtr(normal))
            log_s = np.logaddexp.accumulate(log_t, axis=1)
            for order in range(1, normal.shape[1]):
                normal[:, order] = special.ndtri_exp(self._conditional(order, log_s[:, order - 1], log_t[:, order]))
        return np.clip(normal * self.signs, -37, 37)


class Clayton(Archimedean):
    """psi(t) = (1 + t)^(-1 / theta)."""

    def log_phi(self, log_u: Array) -> Array:
        return -self.theta * log_u + np.log(-np.expm1(self.theta * log_u))

    def log_psi(self, log_t: Array) -> Array:
        return -np.logaddexp(0, log_t) / self.theta

    def log_derivative(self, order: int, log_t: Array) -> Array:
        return np.log(1 / self.theta + np.arange(order)).sum() - (1 / self.theta + order) * np.logaddexp(0, log_t)


class Gumbel(Archimedean):
    """psi(t) = exp(-t^(1 / theta))."""

    def log_phi(self, log_u: Array) -> Array:
        return self.theta * np.log(-log_u)

    def log_psi(self, log_t: Array) -> Array:
        return -np.exp(log_t / self.theta)

    def log_derivative(self, order: int, log_t: Array) -> Array:
        alpha, terms = 1 / self.theta, np.ones(1)
        for k in range(order):
            terms = alpha * np.append(0, terms) + np.append((k - alpha * np.arange(k + 1)) * terms, 0)
        root = np.exp(alpha * log_t)
        return -root + (alpha - order) * log_t + np.log(np.polynomial.polynomial.polyval(root, terms[1:]))


class Frank(Archimedean):
    """psi(t) = -ln(1 - (1 - exp(-theta)) exp(-t)) / theta."""

    def log_phi(self, log_u: Array) -> Array:
        whole = -np.expm1(-self.theta)
        ratio = -np.expm1(-self.theta * np.exp(log_u)) / whole
        rest = np.exp(-self.theta) * np.expm1(-self.theta * np.expm1(log_u)) / whole
        return np.log(np.where(ratio < 0.5, -np.log(ratio), -np.log1p(-rest)))

    def log_psi(self, log_t: Array) -> Array:
        t = np.exp(log_t)
        above = np.log1p(np.expm1(self.theta) * -np.expm1(-t)) / self.theta
        w = -np.expm1(-self.theta) * np.exp(-t)
        below = np.where(w < 0.5, -np.log1p(-w) / self.theta, 1 - above)
        return np.where(above < 0.5, np.log1p(-above), np.log(below))

    def log_derivative(self, order: int, log_t: Array) -> Array:
        eulerian = np.ones(1)
        for n in range(2, order):
            eulerian = np.append(eulerian, 0) * np.arange(1, n + 1) + np.append(0, eulerian) * np.arange(n, 0, -1)
        t = np.exp(log_t)
        log_w = np.log(-np.expm1(-self.theta)) - t
        series = np.polynomial.polynomial.polyval(np.exp(log_w), eulerian)
        return log_w + np.log(series) - order * np.log(np.exp(-self.theta - t) - np.expm1(-t))


def frank_theta(tau: float) -> float:
    """The parameter of Frank's copula with this Kendall's tau."""
    from scipy.integrate import quad
    from scipy.optimize import brentq

    def excess(theta: float) -> float:
        return 1 - 4 / theta + 4 / theta**2 * quad(lambda t: t / np.expm1(t), 0, theta)[0] - abs(tau)

    return float(np.sign(tau)) * (9 * abs(tau) if abs(tau) < 1e-3 else brentq(excess, 1e-3, 500))
