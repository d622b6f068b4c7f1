"""The entries of ``statistics``, ``taylor`` and ``fit`` in results.json, one for each output.

They are typed dictionaries and not classes, since plugins read them by key and some keys are left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NotRequired, TypedDict, final

from uqflow.inputs.fitting import Candidate
from uqflow.numerics.arrays import Array

OpenInterval = Sequence[float | None]
"""The low and the high end. An end is None where the runs cannot bound it."""


class Convergence(TypedDict):
    """The mean and standard deviation of the first so many runs."""

    runs: Array
    mean: Array
    std: Array


class Correlations(TypedDict):
    """Of an output with each input, by the input's name."""

    pearson: dict[str, float]
    spearman: dict[str, float]


@final
class ScalarStatistics(TypedDict):
    count: int
    missing: int
    """The number of failed runs."""
    mean: float
    std: float
    skewness: float
    kurtosis: float
    """3 for a normal law."""
    min: float
    max: float
    mean_interval: OpenInterval | None
    std_interval: OpenInterval | None
    quantiles: dict[str, float] | None
    """By level, written as text. None for a quadrature."""
    quantile_intervals: dict[str, OpenInterval] | None
    convergence: NotRequired[Convergence]
    correlations: NotRequired[Correlations]


@final
class SeriesStatistics(TypedDict):
    """Every array has shape (m,), for m times."""

    count: int
    missing: int
    time: Array
    mean: Array
    std: Array
    min: Array
    max: Array
    quantiles: dict[str, Array] | None


@final
class ScalarTaylor(TypedDict):
    mean: float
    std: float
    variance: float
    gradient: dict[str, float]
    shares: dict[str, float]
    """Each input's share of the variance."""
    noise_share: NotRequired[float]
    """This and the intervals are there for a stochastic solver."""
    mean_interval: NotRequired[Array]
    std_interval: NotRequired[Array]


@final
class SeriesTaylor(TypedDict):
    time: Array
    mean: Array
    std: Array


class KernelDensity(TypedDict):
    bandwidth: float
    x: Array
    density: Array


class FittedLaws(TypedDict):
    best: str
    count: int
    candidates: list[Candidate]
    """The best first."""
    kernel_density: KernelDensity
