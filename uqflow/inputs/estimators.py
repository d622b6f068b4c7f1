"""The parameters of the usual laws, estimated from many samples at once.

Each estimator takes m samples of n values as an (m, n) array. All maximise the likelihood, with no shift, except
those of the uniform and loguniform laws. The equations for the Gumbel and gamma laws are as given in [SciPy-fit].
They are solved here by a fixed number of Newton steps on all the samples together, where SciPy solves one at a time.
A sample outside a law's range gives NaN, so callers silence NumPy's warnings.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from uqflow.numerics.arrays import Array

_GUMBEL_STEPS = 12
"""Newton's method doubles its digits in each step once it is near. The rest is for samples that are far from Gumbel's
law, on which the start is poor."""
_GUMBEL_MOST_SHRINKAGE = 3
"""One step divides the scale by at most this, which keeps it positive."""
_GAMMA_STEPS = 4
"""The start is within 1.5% of the root, and each step doubles the digits."""
_GAMMA_LARGEST_SHAPE = 1e6
"""Past this the law is as good as normal, and ln k - digamma(k) cancels to noise, so it is no candidate."""


class Estimate(NamedTuple):
    """A law fitted to each of m samples of n values."""

    parameters: dict[str, Array]
    """Each (m, 1), by its name in a study."""
    cdf: Array
    """(m, n): the fitted distribution function at each value."""
    log_density: Array
    """(m, n)."""

    def first_parameters(self) -> dict[str, float]:
        """Those fitted to the first sample."""
        return {name: float(values[0, 0]) for name, values in self.parameters.items()}


def _mean(x: Array) -> Array:
    return x.mean(axis=1, keepdims=True)


def _normal(x: Array) -> Estimate:
    mean, std = _mean(x), x.std(axis=1, keepdims=True)
    z = (x - mean) / std
    return Estimate({"mean": mean, "std": std}, special.ndtr(z), -(z**2) / 2 - np.log(std * np.sqrt(2 * np.pi)))


def _uniform(x: Array) -> Estimate:
    """The likeliest ends are the extremes, which always fall short. Moved out by one mean gap, they are unbiased."""
    gap = np.ptp(x, axis=1, keepdims=True) / (x.shape[1] - 1)
    low = x.min(axis=1, keepdims=True) - gap
    high = x.max(axis=1, keepdims=True) + gap
    return Estimate({"min": low, "max": high}, (x - low) / (high - low), np.broadcast_to(-np.log(high - low), x.shape))


def _gumbel(x: Array) -> Estimate:
    """With E_b the mean under the weights exp(-y / b), the scale b is the root of

        g(b) = b - mean(y) + E_b[y],    whose slope is 1 + (E_b[y^2] - E_b[y]^2) / b^2,

    and the mode is -b ln(mean(exp(-y / b))).
    """
    least, spread = x.min(axis=1, keepdims=True), x.std(axis=1, keepdims=True)
    y = (x - least) / spread  # not negative, so no weight overflows
    scale = np.full_like(least, np.sqrt(6) / np.pi)  # that of a Gumbel law with the deviation of y, which is 1
    for _ in range(_GUMBEL_STEPS):
        weights = np.exp(-y / scale)
        first_moment = _mean(y * weights) / _mean(weights)
        second_moment = _mean(y * y * weights) / _mean(weights)
        residual = scale - _mean(y) + first_moment
        slope = 1 + (second_moment - first_moment**2) / scale**2
        scale = np.maximum(scale - residual / slope, scale / _GUMBEL_MOST_SHRINKAGE)
    mode = -scale * np.log(_mean(np.exp(-y / scale)))
    z = (y - mode) / scale
    parameters = {"mode": least + spread * mode, "scale": spread * scale}
    return Estimate(parameters, np.exp(-np.exp(-z)), -z - np.exp(-z) - np.log(spread * scale))


# The next three fit a law to ln x or -ln x. The density of x is that of its logarithm, divided by x.


def _lognormal(x: Array) -> Estimate:
    normal = _normal(np.log(x))
    parameters = {"mu_log": normal.parameters["mean"], "sigma_log": normal.parameters["std"]}
    return Estimate(parameters, normal.cdf, normal.log_density - np.log(x))


def _loguniform(x: Array) -> Estimate:
    uniform = _uniform(np.log(x))
    parameters = {name: np.exp(end) for name, end in uniform.parameters.items()}
    return Estimate(parameters, uniform.cdf, uniform.log_density - np.log(x))


def _weibull(x: Array) -> Estimate:
    """If x follows Weibull's law, -ln x follows Gumbel's, with the scale 1 / shape and the mode -ln(scale)."""
    gumbel = _gumbel(-np.log(x))
    parameters = {"shape": 1 / gumbel.parameters["scale"], "scale": np.exp(-gumbel.parameters["mode"])}
    return Estimate(parameters, 1 - gumbel.cdf, gumbel.log_density - np.log(x))


def _exponential(x: Array) -> Estimate:
    rate = 1 / _mean(x)
    return Estimate({"rate": rate}, -np.expm1(-rate * x), np.log(rate) - rate * x)


def _gamma(x: Array) -> Estimate:
    """The shape k is the root of ln k - digamma(k) = s, with s = ln(mean(x)) - mean(ln x). The scale is mean(x) / k."""
    ratio = x / _mean(x)
    s = _mean(ratio - 1 - np.log(ratio))  # the same, as a mean of terms that are never negative
    shape = (3 - s + np.sqrt((s - 3) ** 2 + 24 * s)) / (12 * s)  # the root if the left side were (3k + 1) / (6k^2 + k)
    shape = np.where(shape < _GAMMA_LARGEST_SHAPE, shape, np.nan)
    for _ in range(_GAMMA_STEPS):
        shape -= (np.log(shape) - special.digamma(shape) - s) / (1 / shape - special.polygamma(1, shape))
    log_density = shape * np.log(shape * ratio) - shape * ratio - special.gammaln(shape) - np.log(x)
    return Estimate({"shape": shape, "scale": _mean(x) / shape}, special.gammainc(shape, shape * ratio), log_density)


ESTIMATORS: dict[str, Callable[[Array], Estimate]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "uniform": _uniform,
    "loguniform": _loguniform,
    "weibull": _weibull,
    "gamma": _gamma,
    "exponential": _exponential,
    "gumbel": _gumbel,
}
