"""A law of one variable, known from both tails so that neither loses digits to ``1 - u``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from uqflow.errors import StudyError
from uqflow.numerics.arrays import Array

Function = Callable[[Array], Array]
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Law:
    cdf: Function
    sf: Function
    ppf: Function
    """The inverse of ``cdf``, asked only for probabilities up to one half."""
    isf: Function
    """The inverse of ``sf``, likewise."""
    low: float = -np.inf
    high: float = np.inf
    discrete: bool = False
    integer: bool = False
    normal: tuple[float, float] | None = None
    """For a normal law: its mean and deviation, a short cut to and from standard normal space."""
    support: tuple[Array, Array] | None = None
    """For a law on a list of values: those and their probabilities."""
    labels: tuple[object, ...] = ()
    """For a law over words: the words, which the values 0, 1, 2... stand for."""
    is_count: bool = False
    """Its list of values is that of a count, such as Poisson's, which ends only where it becomes negligible."""

    def quantile(self, below: Array, above: Array) -> Array:
        """The value with probability ``below`` under it and ``above`` over it; never infinite."""
        values = np.empty(np.shape(below))
        lower = below <= above
        with np.errstate(all="ignore"):
            values[lower] = self.ppf(np.maximum(below[lower], TINY))
            values[~lower] = self.isf(np.maximum(above[~lower], TINY))
        return np.clip(values, max(self.low, -1e308), min(self.high, 1e308))

    def from_unit(self, unit: Array) -> Array:
        return self.quantile(unit, 1 - unit)

    def from_normal(self, normal: Array) -> Array:
        if self.normal:
            return self.normal[0] + self.normal[1] * normal
        return self.quantile(ndtr(normal), ndtr(-normal))

    def tails(self, values: Array) -> tuple[Array, Array]:
        """The probabilities under and over each value; a discrete value counts half on each side."""
        inside = np.clip(values, self.low, self.high)
        with np.errstate(all="ignore"):
            below, above = self.cdf(inside), self.sf(inside)
            if self.discrete:
                before = self._before(inside)
                below, above = (below + self.cdf(before)) / 2, (above + self.sf(before)) / 2
        return np.clip(below, 0, 1), np.clip(above, 0, 1)

    def to_normal(self, values: Array) -> Array:
        if self.normal:
            return (values - self.normal[0]) / self.normal[1]
        below, above = self.tails(values)
        return np.where(below <= above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), TINY))

    def _before(self, values: Array) -> Array:
        return np.ceil(values) - 1 if self.integer else np.nextafter(values, -np.inf)

    @cached_property
    def median(self) -> float:
        return float(self.from_unit(np.array([0.5]))[0])

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """Values and weights that stand for the law in an integral: its own if discrete, else a fine quadrature."""
        if self.support:
            values, weights = self.support
            inside = (values >= self.low) & (values <= self.high)
            return values[inside], weights[inside] / weights[inside].sum()
        normal = np.linspace(-12, 12, 24_001)
        values = self.from_normal(normal)
        if self.integer and values[-1] - values[0] <= 100_000:
            values = np.arange(values[0], values[-1] + 1)
            return values, self.cdf(values) - self.cdf(values - 1)
        weights = np.exp(-(normal**2) / 2)
        return values, weights / weights.sum()

    @cached_property
    def mean(self) -> float:
        values, weights = self.atoms
        return self.median + float(weights @ (values - self.median))

    @cached_property
    def std(self) -> float:
        values, weights = self.atoms
        with np.errstate(over="ignore"):
            return float(np.sqrt(weights @ (values - self.mean) ** 2))

    def shifted(self, by: float) -> Law:
        if not by:
            return self
        return Law(
            cdf=lambda x: self.cdf(x - by),
            sf=lambda x: self.sf(x - by),
            ppf=lambda p: self.ppf(p) + by,
            isf=lambda q: self.isf(q) + by,
            low=self.low + by,
            high=self.high + by,
        )

    def truncated(self, low: float | None, high: float | None) -> Law:
        """The law given that it lies between the limits, both included."""
        low = self.low if low is None else max(low, self.low)
        high = self.high if high is None else min(high, self.high)
        if self.integer:
            low, high = np.ceil(low), np.floor(high)
        ends = np.array([low, high], dtype=float)
        if self.discrete:
            ends[:1] = self._before(ends[:1])
        with np.errstate(all="ignore"):
            (f_low, f_high), (s_low, s_high) = self.cdf(ends), self.sf(ends)
        mass = f_high - f_low if f_low < 0.5 else s_low - s_high
        if low > high or not mass > 1e-280:
            raise StudyError("the law has no probability between these limits; widen them", "truncate")

        def inverse(below: Array, above: Array) -> Array:
            return self.quantile(f_low + below * mass, s_high + above * mass)

        def cdf(x: Array) -> Array:
            return np.clip((self.cdf(x) - f_low if f_low < 0.5 else s_low - self.sf(x)) / mass, 0, 1)

        def sf(x: Array) -> Array:
            return np.clip((self.sf(x) - s_high if s_high < 0.5 else f_high - self.cdf(x)) / mass, 0, 1)

        return replace(
            self,
            cdf=cdf,
            sf=sf,
            ppf=lambda p: inverse(p, 1 - p),
            isf=lambda q: inverse(1 - q, q),
            low=low,
            high=high,
            normal=None,
        )


def finite_law(
    values: Sequence[float] | Array, weights: Sequence[float] | Array, labels: tuple[object, ...] = ()
) -> Law:
    """The law that takes each of the values with a probability in proportion to its weight."""
    support, where = np.unique(np.asarray(values, dtype=float), return_inverse=True)
    mass = np.bincount(where, weights=np.asarray(weights, dtype=float))
    support, mass = support[mass > 0], mass[mass > 0] / mass.sum()
    below = np.concatenate([[0], np.cumsum(mass)])
    above = np.concatenate([[0], np.cumsum(mass[::-1])])
    last = len(support) - 1
    return Law(
        cdf=lambda x: below[np.searchsorted(support, x, side="right")],
        sf=lambda x: above[::-1][np.searchsorted(support, x, side="right")],
        ppf=lambda p: support[np.minimum(np.searchsorted(below[1:], p), last)],
        isf=lambda q: support[::-1][np.minimum(np.searchsorted(above[1:], q, side="right"), last)],
        low=support[0],
        high=support[-1],
        discrete=True,
        integer=not labels and all(isinstance(value, int) for value in values),
        support=(support, mass),
        labels=labels,
    )
