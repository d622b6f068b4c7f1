"""Matern correlation functions of any regularity nu, and their slopes.

With r the distance between two points in units of the correlation lengths, s = sqrt(2 nu) r, and K the modified Bessel
function of the second kind [scikit-learn-Matern],

    k(r) = 2^(1 - nu) / Gamma(nu) s^nu K_nu(s)

An infinite regularity gives the Gaussian correlation exp(-r^2 / 2). The gradient of a likelihood needs the slope
-k'(r) / r. Since the derivative of s^nu K_nu(s) is -s^nu K_(nu - 1)(s), that is

    -k'(r) / r = 2 nu 2^(1 - nu) / Gamma(nu) s^(nu - 1) K_(nu - 1)(s)

These run on (n, n) arrays at each step of a fit, so they work in place where they can.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from uqflow.numerics.arrays import Array

_MOST_DECAY = 100
"""Exponentials stop at e^-100. That is as good as 0, and keeps products clear of subnormal numbers, which are slow."""
_LEAST_SLOPE_DISTANCE = 1e-7
"""For nu <= 1 the slope is infinite at s = 0. Under this s, which is about the rounding error of a distance computed
from squares, points count as equal and the slope as 0."""
_TABLE_START, _TABLE_END, _TABLE_SIZE = 1e-9, 200, 20_000
"""The grid in s on which Bessel functions are tabulated. It covers every s in use; under its start, k is 1."""


class _ClosedForm(NamedTuple):
    """For a half-integer regularity: two polynomials in s, by their coefficients from the highest power down."""

    value: tuple[float, ...]
    """k e^s."""
    slope: tuple[float, ...]
    """(-k'(r) / r) e^s / (2 nu)."""


_CLOSED_FORMS = {
    1.5: _ClosedForm(value=(1, 1), slope=(1,)),
    2.5: _ClosedForm(value=(1 / 3, 1, 1), slope=(1 / 3, 1 / 3)),
    3.5: _ClosedForm(value=(1 / 15, 2 / 5, 1, 1), slope=(1 / 15, 1 / 5, 1 / 5)),
}


def correlation(squares: Array, regularity: float) -> Array:
    """k(r), from an array of r^2 that is overwritten."""
    return _evaluate(squares, regularity, with_slope=False)[0]


def correlation_and_slope(squares: Array, regularity: float) -> tuple[Array, Array]:
    """k(r) and -k'(r) / r, from an array of r^2 that is overwritten. For the Gaussian they are the same array."""
    values, slopes = _evaluate(squares, regularity, with_slope=True)
    assert slopes is not None
    return values, slopes


def _evaluate(squares: Array, regularity: float, with_slope: bool) -> tuple[Array, Array | None]:
    if math.isinf(regularity):
        squares *= -0.5
        values = np.exp(np.maximum(squares, -_MOST_DECAY, out=squares), out=squares)
        return values, values
    squares *= 2 * regularity
    s = np.minimum(np.sqrt(squares, out=squares), _MOST_DECAY, out=squares)
    if regularity == 0.5:
        return _exponential(s, with_slope)
    if regularity in _CLOSED_FORMS:
        return _half_integer(s, regularity, with_slope)
    return _tabulated(s, regularity, with_slope)


def _exponential(s: Array, with_slope: bool) -> tuple[Array, Array | None]:
    """For nu = 1/2: k = e^-s, whose slope is e^-s / s."""
    values = np.exp(-s)
    if not with_slope:
        return values, None
    return values, values / np.where(s > _LEAST_SLOPE_DISTANCE, s, np.inf)


def _half_integer(s: Array, regularity: float, with_slope: bool) -> tuple[Array, Array | None]:
    form, decay = _CLOSED_FORMS[regularity], np.exp(-s)
    values = _polynomial_times(form.value, s, decay)
    if not with_slope:
        return values, None
    return values, _polynomial_times(tuple(2 * regularity * coefficient for coefficient in form.slope), s, decay)


def _polynomial_times(coefficients: tuple[float, ...], s: Array, factor: Array) -> Array:
    """A polynomial in s times ``factor``, by Horner's rule in a single new array."""
    if len(coefficients) == 1:
        return factor * coefficients[0]
    total = s * coefficients[0]
    for coefficient in coefficients[1:-1]:
        total += coefficient
        total *= s
    total += coefficients[-1]
    total *= factor
    return total


def _tabulated(s: Array, regularity: float, with_slope: bool) -> tuple[Array, Array | None]:
    value_at, slope_at = _bessel_splines(regularity)
    logs = np.log(np.maximum(s, _TABLE_START))
    values = np.where(s > _TABLE_START, value_at(logs), 1)
    if not with_slope:
        return values, None
    return values, np.where(s > _LEAST_SLOPE_DISTANCE, 2 * regularity * slope_at(logs), 0)


@lru_cache(maxsize=4)
def _bessel_splines(regularity: float) -> list[Callable[[Array], Array]]:
    """Splines in log s of k and of its slope over 2 nu. A Bessel function costs far more than a look-up."""
    from scipy.interpolate import CubicSpline  # slow to import

    logs = np.linspace(math.log(_TABLE_START), math.log(_TABLE_END), _TABLE_SIZE)
    s = np.exp(logs)
    log_constant = (1 - regularity) * math.log(2) - special.gammaln(regularity)
    # kve(order, s) is K_order(s) e^s.
    return [
        CubicSpline(logs, np.exp(log_constant + order * logs - s) * special.kve(order, s))
        for order in (regularity, regularity - 1)
    ]
