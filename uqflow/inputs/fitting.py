"""Fitting candidate laws to a sample, ranking them by BIC, and testing each with its parameters refitted.

The usual laws are fitted by maximum likelihood on all bootstrap samples at once. OpenTURNS' factories, which serve for
any other law, use moments for several of these, which would distort the BIC (``benchmarks/designs.py fit``).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from uqflow.errors import StudyError, unknown
from uqflow.inputs.catalogue import LAWS
from uqflow.inputs.law import Law
from uqflow.inputs.openturns_laws import wrap
from uqflow.numerics.arrays import Array, Rng

DEFAULT_CANDIDATES = ("normal", "lognormal", "uniform", "weibull", "gamma", "exponential", "gumbel")
FEWEST = 5
MOST_TESTED = 2000
_RESAMPLES = 399
_BY_OPENTURNS = {"triangular": "Triangular", "beta": "Beta"}

Estimate = tuple[dict[str, Array], Array, Array]
"""For each row of samples: the parameters as (m, 1) arrays, and the CDF and log density at its values."""


def _mean(x: Array) -> Array:
    return x.mean(axis=1, keepdims=True)


def _normal(x: Array) -> Estimate:
    mean, std = _mean(x), x.std(axis=1, keepdims=True)
    z = (x - mean) / std
    return {"mean": mean, "std": std}, special.ndtr(z), -(z**2) / 2 - np.log(std * np.sqrt(2 * np.pi))


def _uniform(x: Array) -> Estimate:
    """The ends are moved out by one mean gap, which makes them unbiased."""
    gap = np.ptp(x, axis=1, keepdims=True) / (x.shape[1] - 1)
    low, high = x.min(axis=1, keepdims=True) - gap, x.max(axis=1, keepdims=True) + gap
    return {"min": low, "max": high}, (x - low) / (high - low), np.broadcast_to(-np.log(high - low), x.shape)


def _gumbel(x: Array) -> Estimate:
    least, spread = x.min(axis=1, keepdims=True), x.std(axis=1, keepdims=True)
    y = (x - least) / spread
    scale = np.full_like(least, np.sqrt(6) / np.pi)
    for _ in range(12):
        tilt = np.exp(-y / scale)
        first, second = _mean(y * tilt) / _mean(tilt), _mean(y * y * tilt) / _mean(tilt)
        scale = np.maximum(scale - (scale - _mean(y) + first) / (1 + (second - first**2) / scale**2), scale / 3)
    mode = -scale * np.log(_mean(np.exp(-y / scale)))
    z = (y - mode) / scale
    parameters = {"mode": least + spread * mode, "scale": spread * scale}
    return parameters, np.exp(-np.exp(-z)), -z - np.exp(-z) - np.log(spread * scale)


def _lognormal(x: Array) -> Estimate:
    normal, cdf, density = _normal(np.log(x))
    return {"mu_log": normal["mean"], "sigma_log": normal["std"]}, cdf, density - np.log(x)


def _loguniform(x: Array) -> Estimate:
    ends, cdf, density = _uniform(np.log(x))
    return {name: np.exp(value) for name, value in ends.items()}, cdf, density - np.log(x)


def _weibull(x: Array) -> Estimate:
    gumbel, cdf, density = _gumbel(-np.log(x))
    return {"shape": 1 / gumbel["scale"], "scale": np.exp(-gumbel["mode"])}, 1 - cdf, density - np.log(x)


def _exponential(x: Array) -> Estimate:
    rate = 1 / _mean(x)
    return {"rate": rate}, -np.expm1(-rate * x), np.log(rate) - rate * x


def _gamma(x: Array) -> Estimate:
    ratio = x / _mean(x)
    gap = _mean(ratio - 1 - np.log(ratio))
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    shape = np.where(shape < 1e6, shape, np.nan)  # as good as normal, and the formulas cancel
    for _ in range(4):
        shape -= (np.log(shape) - special.digamma(shape) - gap) / (1 / shape - special.polygamma(1, shape))
    density = shape * np.log(shape * ratio) - shape * ratio - special.gammaln(shape) - np.log(x)
    return {"shape": shape, "scale": _mean(x) / shape}, special.gammainc(shape, shape * ratio), density


_ESTIMATORS: dict[str, Callable[[Array], Estimate]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "uniform": _uniform,
    "loguniform": _loguniform,
    "weibull": _weibull,
    "gamma": _gamma,
    "exponential": _exponential,
    "gumbel": _gumbel,
}


def _factory(name: str) -> Any:
    import openturns as ot

    return getattr(ot, f"{_BY_OPENTURNS.get(name, name)}Factory", None)


def check_candidates(names: Sequence[str]) -> None:
    for index, name in enumerate(names):
        if name not in _ESTIMATORS and not ((factory := _factory(name)) and hasattr(factory, "build")):
            raise StudyError(unknown("law to fit", name, [*_ESTIMATORS, *_BY_OPENTURNS]), "candidates", index)


@dataclass
class Candidate:
    distribution: str
    parameters: dict[str, float]
    bic: float
    p_value: float
    """Of the Anderson-Darling test."""
    ks_p_value: float
    law: Law = field(metadata={"hidden": True})

    def __str__(self) -> str:
        return f"{self.distribution} ({', '.join(f'{key} {value:.5g}' for key, value in self.parameters.items())})"


def _estimate(name: str, samples: Array) -> tuple[Estimate, Law]:
    """The estimates for every row, and the law of the first."""
    if name in _ESTIMATORS:
        estimate = _ESTIMATORS[name](samples)
        first = {key: float(value[0, 0]) for key, value in estimate[0].items()}
        return estimate, LAWS[name].model_validate({"distribution": name} | first).law()
    fitted = [_factory(name)().build(row[:, None]) for row in samples]
    if not fitted[0].isContinuous():
        raise ValueError("a discrete law has no density to compare")
    cdf, density = (
        np.array([np.ravel(getattr(law, method)(row[:, None])) for law, row in zip(fitted, samples, strict=True)])
        for method in ("computeCDF", "computeLogPDF")
    )
    names = fitted[0].getParameterDescription()
    return (dict(zip(names, np.array(fitted[0].getParameter())[:, None, None], strict=True)), cdf, density), wrap(
        fitted[0]
    )


def _distances(cdf: Array) -> Array:
    """The Anderson-Darling and Kolmogorov-Smirnov statistics of each row."""
    u, n = np.sort(np.clip(cdf, 1e-16, 1 - 1e-16), axis=1), cdf.shape[1]
    ranks = np.arange(1, n + 1)
    darling = -n - ((2 * ranks - 1) * (np.log(u) + np.log1p(-u[:, ::-1]))).mean(axis=1)
    return np.array([darling, np.maximum(ranks / n - u, u - (ranks - 1) / n).max(axis=1)])


def _candidate(name: str, values: Array, tested: Array, rng: Rng) -> Candidate:
    (parameters, _, density), law = _estimate(name, values[None, :])
    bic = len(parameters) * np.log(len(values)) - 2 * density.sum()
    if not np.isfinite(bic):
        raise ValueError("the law cannot give these values")
    resamples = law.from_normal(rng.standard_normal((_RESAMPLES, len(tested))))
    distances = _distances(_estimate(name, np.vstack([tested, resamples]))[0][1])
    p_values = (distances >= distances[:, :1]).sum(axis=1) / np.isfinite(distances).sum(axis=1)
    return Candidate(
        name, {key: float(value[0, 0]) for key, value in parameters.items()}, bic, p_values[0], p_values[1], law
    )


def fit_laws(values: Array, names: Sequence[str], rng: Rng) -> list[Candidate]:
    """The candidates that can give these values, the best first. Beyond 2,000 values the tests use that many."""
    tested = values if len(values) <= MOST_TESTED else rng.choice(values, MOST_TESTED, replace=False)
    candidates = []
    for name in dict.fromkeys(names):
        if name == "exponential" and values.min() < 0:
            continue
        try:
            with np.errstate(all="ignore"):
                candidates.append(_candidate(name, values, tested, rng))
        except (ValueError, TypeError, RuntimeError):  # outside the law's range; OpenTURNS raises the other two
            continue
    return sorted(candidates, key=lambda candidate: candidate.bic)


def fit_warnings(name: str, size: int, candidates: Sequence[Candidate]) -> list[str]:
    best = candidates[0]
    if best.p_value < 0.05:
        return [
            f"The best law for {name}, {best.distribution}, is rejected by its test (p = {best.p_value:.2g}); "
            "do not rely on its tails."
        ]
    if size < 30:
        return [
            f"With {size} values of {name}, the tests can hardly tell laws apart, and the fitted tails are uncertain."
        ]
    return []
