"""Fitting candidate laws to a sample, ranking them by BIC, and testing how well each fits.

For a law with k parameters fitted to n values, BIC = k ln n - 2 ln(likelihood); the lowest is the best.

The tables of the Anderson-Darling and Kolmogorov-Smirnov tests do not hold for a law that was fitted to the same
values, so their p-values come from a parametric bootstrap, as described in [SciPy-goodness-of-fit]: draw samples from
the fitted law, fit it again to each, and see how often it fits them as badly as it fits the data. SciPy's function
is not used because it takes SciPy's laws only, and draws its own samples for each statistic.

The usual laws are fitted in ``estimators.py``, to all the samples at once. Any other is fitted by its OpenTURNS
factory. Some of those match moments, which gives a lower likelihood and so a worse BIC than the law deserves
(``benchmarks/designs.py fit``).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from uqflow.errors import StudyError, unknown
from uqflow.inputs.catalogue import LAWS
from uqflow.inputs.estimators import ESTIMATORS, Estimate
from uqflow.inputs.law import Law
from uqflow.inputs.openturns_laws import wrap
from uqflow.numerics.arrays import Array, Rng

DEFAULT_CANDIDATES = ("normal", "lognormal", "uniform", "weibull", "gamma", "exponential", "gumbel")
FEWEST = 5
"""Values that a fit needs: one more than the four parameters of a beta law."""
MOST_TESTED = 2000
"""The tests use a random part of a larger sample, since the bootstrap fits its size 400 times over."""
_RESAMPLES = 399
"""With the data that makes 400 samples, so a p-value is a multiple of 0.0025, and one of 0.05 has an error of 0.01."""
_REJECTED = 0.05
"""The customary level of a test. A best law with a smaller p-value gets a warning."""
_FEW = 30
"""A sample under this size gets a warning even if its best law passes, as most laws then would. A rule of thumb."""
_LEAST_PROBABILITY = 1e-16
"""Probabilities are kept this far from 0 and 1, the closest that a double gets to 1, so that logarithms are finite."""
_BY_OPENTURNS = {"triangular": "Triangular", "beta": "Beta"}
"""The laws of the catalogue that OpenTURNS fits, with their class names."""


@dataclass
class Candidate:
    """One law, fitted and tested."""

    distribution: str
    parameters: dict[str, float]
    bic: float
    p_value: float
    """Of the Anderson-Darling test."""
    ks_p_value: float
    """Of the Kolmogorov-Smirnov test."""
    law: Law = field(metadata={"hidden": True})

    def __str__(self) -> str:
        return f"{self.distribution} ({', '.join(f'{key} {value:.5g}' for key, value in self.parameters.items())})"


class FitAccount(TypedDict):
    """How an input's law was chosen from measurements, as results.json shows it."""

    size: int
    """The number of measurements."""
    candidates: list[Candidate]
    """The best first."""
    warnings: list[str]


def _factory(name: str) -> Any:
    """OpenTURNS' factory class for a law, or None."""
    import openturns as ot

    return getattr(ot, f"{_BY_OPENTURNS.get(name, name)}Factory", None)


def check_candidates(names: Sequence[str]) -> None:
    for index, name in enumerate(names):
        if name not in ESTIMATORS and not hasattr(_factory(name), "build"):
            raise StudyError(unknown("law to fit", name, [*ESTIMATORS, *_BY_OPENTURNS]), "candidates", index)


def _fit(name: str, samples: Array) -> tuple[Estimate, Law]:
    """The estimates for each of the (m, n) samples, and the law fitted to the first."""
    if name not in ESTIMATORS:
        return _fit_by_openturns(name, samples)
    estimate = ESTIMATORS[name](samples)
    options = LAWS[name].model_validate({"distribution": name} | estimate.first_parameters())
    return estimate, options.law()


def _fit_by_openturns(name: str, samples: Array) -> tuple[Estimate, Law]:
    fitted = [_factory(name)().build(row[:, None]) for row in samples]
    if not fitted[0].isContinuous():
        raise ValueError("a discrete law has no density to compare")
    pairs = list(zip(fitted, samples, strict=True))
    cdf = np.array([np.ravel(law.computeCDF(row[:, None])) for law, row in pairs])
    log_density = np.array([np.ravel(law.computeLogPDF(row[:, None])) for law, row in pairs])
    named = zip(fitted[0].getParameterDescription(), fitted[0].getParameter(), strict=True)
    parameters = {key: np.array([[value]]) for key, value in named}  # only those of the first sample are ever read
    return Estimate(parameters, cdf, log_density), wrap(fitted[0])


def _statistics(cdf: Array) -> tuple[Array, Array]:
    """The Anderson-Darling and Kolmogorov-Smirnov statistics, each (m,), from the (m, n) fitted probabilities.

    With the probabilities of a sample in order, u_1 <= ... <= u_n:

        A^2 = -n - (1 / n) sum_i (2 i - 1) (ln u_i + ln(1 - u_(n+1-i)))
        D = max_i max(i / n - u_i, u_i - (i - 1) / n)
    """
    n = cdf.shape[1]
    u = np.sort(np.clip(cdf, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY), axis=1)
    i = np.arange(1, n + 1)
    anderson_darling = -n - ((2 * i - 1) * (np.log(u) + np.log1p(-u[:, ::-1]))).mean(axis=1)
    kolmogorov_smirnov = np.maximum(i / n - u, u - (i - 1) / n).max(axis=1)
    return anderson_darling, kolmogorov_smirnov


def _p_value(statistics: Array) -> float:
    """The share of the samples that fit as badly as the first, which is the data and counts itself.

    A sample whose fit has failed has a statistic of NaN, and is left out.
    """
    return (statistics >= statistics[0]).sum() / np.isfinite(statistics).sum()


def _candidate(name: str, values: Array, tested: Array, rng: Rng) -> Candidate:
    """A law fitted to all the ``values``, and tested on the ``tested`` ones among them."""
    estimate, law = _fit(name, values[None, :])
    bic = len(estimate.parameters) * np.log(len(values)) - 2 * estimate.log_density.sum()
    if not np.isfinite(bic):
        raise ValueError("the law cannot give these values")
    resamples = law.from_normal(rng.standard_normal((_RESAMPLES, len(tested))))
    refitted, _ = _fit(name, np.vstack([tested, resamples]))
    anderson_darling, kolmogorov_smirnov = _statistics(refitted.cdf)
    parameters = estimate.first_parameters()
    return Candidate(name, parameters, bic, _p_value(anderson_darling), _p_value(kolmogorov_smirnov), law)


def fit_laws(values: Array, names: Sequence[str], rng: Rng) -> list[Candidate]:
    """Those of the named laws that can give the (n,) values, fitted and tested, the best first."""
    tested = values if len(values) <= MOST_TESTED else rng.choice(values, MOST_TESTED, replace=False)
    candidates = []
    for name in dict.fromkeys(names):
        if name == "exponential" and values.min() < 0:
            continue  # the other positive laws take logarithms, and so fail by themselves
        try:
            with np.errstate(all="ignore"):
                candidates.append(_candidate(name, values, tested, rng))
        except (ValueError, TypeError, RuntimeError):  # outside the law's range; OpenTURNS raises the other two
            continue
    return sorted(candidates, key=lambda candidate: candidate.bic)


def fit_warnings(name: str, size: int, candidates: Sequence[Candidate]) -> list[str]:
    """A warning if the best law is rejected, or if there are too few values for a test to reject it."""
    best = candidates[0]
    if best.p_value < _REJECTED:
        return [
            f"The best law for {name}, {best.distribution}, is rejected by its test (p = {best.p_value:.2g}); "
            "do not rely on its tails."
        ]
    if size < _FEW:
        return [
            f"With {size} values of {name}, the tests can hardly tell laws apart, and the fitted tails are uncertain."
        ]
    return []
