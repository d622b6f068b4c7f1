"""Matern correlations of any regularity; an infinite one is the Gaussian."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special

from uqflow.numerics.arrays import Array

# For half-integer regularities, with s = sqrt(2 nu) r: the polynomials in s of k e^s and of (-k'(s) / s) e^s.
_POLYNOMIALS = {
    1.5: ((1, 1), (1,)),
    2.5: ((1 / 3, 1, 1), (1 / 3, 1 / 3)),
    3.5: ((1 / 15, 0.4, 1, 1), (1 / 15, 0.2, 0.2)),
}


def _horner(coefficients: tuple[float, ...], s: Array, factor: Array) -> Array:
    if len(coefficients) == 1:
        return factor * coefficients[0]
    total = s * coefficients[0]
    for coefficient in coefficients[1:-1]:
        total += coefficient
        total *= s
    total += coefficients[-1]
    total *= factor
    return total


@lru_cache(maxsize=4)
def _bessel_tables(regularity: float) -> list:
    """Splines in log s, since Bessel functions are some fifty times slower than a look-up."""
    from scipy.interpolate import CubicSpline

    grid = np.linspace(math.log(1e-9), math.log(200), 20_000)
    s, lead = np.exp(grid), (1 - regularity) * math.log(2) - special.gammaln(regularity)
    return [CubicSpline(grid, np.exp(lead + nu * grid - s) * special.kve(nu, s)) for nu in (regularity, regularity - 1)]


def correlation(squares: Array, regularity: float, slope: bool = False) -> tuple[Array, Array]:
    """k(r) from r^2, which is overwritten; and with ``slope``, -k'(r) / r."""
    if math.isinf(regularity):
        squares *= -0.5
        values = np.exp(np.maximum(squares, -100, out=squares), out=squares)
        return values, values
    squares *= 2 * regularity
    s = np.minimum(np.sqrt(squares, out=squares), 100, out=squares)
    if regularity == 0.5:
        values = np.exp(-s)
        return values, values / np.where(s > 1e-7, s, np.inf) if slope else values
    if regularity in _POLYNOMIALS:
        decay, (of_value, of_slope) = np.exp(-s), _POLYNOMIALS[regularity]
        values = _horner(of_value, s, decay)
        return values, _horner(tuple(2 * regularity * c for c in of_slope), s, decay) if slope else values
    logs, (value_at, slope_at) = np.log(np.maximum(s, 1e-9)), _bessel_tables(regularity)
    values = np.where(s > 1e-9, value_at(logs), 1)
    return values, 2 * regularity * slope_at(logs) * (s > 1e-7) if slope else values
