"""The law of one variable, and its map to and from the standard normal law.

A double cannot tell a probability within 1e-16 of 1 from 1, yet rare events lie further out than that. So a law has a
function and an inverse for each tail, and every computation works with whichever probability is under one half.
All functions act elementwise on arrays of any shape.
"""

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
"""The smallest probability that is used, a little above the smallest double. Its normal score is -37."""
HUGE = 1e308
"""The largest value that a law gives, a little under the largest double."""
_LEAST_TRUNCATED_MASS = 1e-280
"""A truncated law keeps at least this, so that its own tails of 1e-20 are still above ``TINY`` in the whole law."""
_QUADRATURE_REACH, _QUADRATURE_NODES = 12, 24_001
"""Integrals over a law are sums over evenly spaced normal scores, 0.001 apart and out to 12 (a probability of 2e-33).
The reach is for heavy tails: the variance of a lognormal law comes from scores near twice its sigma_log."""
_MOST_LISTED_INTEGERS = 100_000
"""A law on a wider range of whole numbers is integrated as a continuous one is, which bounds the cost."""


@dataclass(frozen=True, eq=False)
class Law:
    cdf: Function
    """The distribution function, P(X <= x)."""
    sf: Function
    """The survival function, P(X > x), computed without ``1 - cdf``."""
    ppf: Function
    """The inverse of ``cdf``, asked only for probabilities up to one half."""
    isf: Function
    """The inverse of ``sf``, likewise."""
    low: float = -np.inf
    high: float = np.inf
    discrete: bool = False
    integer: bool = False
    """Its values are whole numbers, and reach the model as such."""
    normal: tuple[float, float] | None = None
    """For a normal law: its mean and deviation, a short cut to and from standard normal space."""
    support: tuple[Array, Array] | None = None
    """For a law on a list of values: those, in order, and their probabilities before any truncation."""
    labels: tuple[object, ...] = ()
    """For a categorical law: the labels of the categories, which the values 0, 1, 2... stand for."""
    is_count: bool = False
    """Its list of values is that of a count, such as Poisson's, which ends only where it becomes negligible."""

    def quantile(self, below: Array, above: Array) -> Array:
        """The value with probability ``below`` under it and ``above`` over it; never infinite."""
        values = np.empty(np.shape(below))
        lower = below <= above
        with np.errstate(all="ignore"):
            values[lower] = self.ppf(np.maximum(below[lower], TINY))
            values[~lower] = self.isf(np.maximum(above[~lower], TINY))
        return np.clip(values, max(self.low, -HUGE), min(self.high, HUGE))

    def from_unit(self, unit: Array) -> Array:
        """The values that have these probabilities under them."""
        return self.quantile(unit, 1 - unit)

    def from_normal(self, normal: Array) -> Array:
        """The values that have these normal scores: F^-1(Phi(z))."""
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
        """The normal scores of values: Phi^-1(F(x)), with F as ``tails`` gives it."""
        if self.normal:
            return (values - self.normal[0]) / self.normal[1]
        below, above = self.tails(values)
        nearer_tail = np.maximum(np.minimum(below, above), TINY)
        return np.where(below <= above, 1, -1) * ndtri(nearer_tail)

    def _before(self, values: Array) -> Array:
        """For a discrete law: the points just under these values, where ``cdf`` is P(X < x)."""
        return np.ceil(values) - 1 if self.integer else np.nextafter(values, -np.inf)

    @cached_property
    def median(self) -> float:
        return float(self.from_unit(np.array([0.5]))[0])

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """Values and weights that stand for the law in an integral: its own if discrete, else a fine quadrature.

        Both have the shape (k,), and the weights add up to 1.
        """
        if self.support:
            values, weights = self.support
            inside = (values >= self.low) & (values <= self.high)
            return values[inside], weights[inside] / weights[inside].sum()
        normal = np.linspace(-_QUADRATURE_REACH, _QUADRATURE_REACH, _QUADRATURE_NODES)
        values = self.from_normal(normal)
        if self.integer and values[-1] - values[0] <= _MOST_LISTED_INTEGERS:
            values = np.arange(values[0], values[-1] + 1)
            return values, self.cdf(values) - self.cdf(values - 1)
        weights = np.exp(-(normal**2) / 2)
        return values, weights / weights.sum()

    @cached_property
    def mean(self) -> float:
        values, weights = self.atoms
        # Summed about the median, so that a narrow law far from zero keeps its digits.
        return self.median + float(weights @ (values - self.median))

    @cached_property
    def std(self) -> float:
        values, weights = self.atoms
        with np.errstate(over="ignore"):
            return float(np.sqrt(weights @ (values - self.mean) ** 2))

    def shifted(self, by: float) -> Law:
        """The law of X + ``by``, for a continuous law."""
        if by == 0:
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
        """The law given that it lies between the limits, both included. None leaves a side open.

        With F and S the whole law's ``cdf`` and ``sf``, and m the mass between the limits, the truncated law has

            cdf(x) = (F(x) - F(low)) / m = (S(low) - S(x)) / m
            sf(x) = (S(x) - S(high)) / m = (F(high) - F(x)) / m

        Of each two forms, the one is used whose term at the limit is under one half.
        """
        low = self.low if low is None else max(low, self.low)
        high = self.high if high is None else min(high, self.high)
        if self.integer:
            low, high = np.ceil(low), np.floor(high)
        ends = np.array([low, high], dtype=float)
        if self.discrete:
            ends[:1] = self._before(ends[:1])  # the lower limit keeps its own probability
        with np.errstate(all="ignore"):
            f_low, f_high = self.cdf(ends)
            s_low, s_high = self.sf(ends)
        mass = f_high - f_low if f_low < 0.5 else s_low - s_high
        if low > high or not mass > _LEAST_TRUNCATED_MASS:  # also if the mass is NaN
            raise StudyError("the law has no probability between these limits; widen them", "truncate")

        def inverse(below: Array, above: Array) -> Array:
            return self.quantile(f_low + below * mass, s_high + above * mass)

        def cdf(x: Array) -> Array:
            from_low = self.cdf(x) - f_low if f_low < 0.5 else s_low - self.sf(x)
            return np.clip(from_low / mass, 0, 1)

        def sf(x: Array) -> Array:
            to_high = self.sf(x) - s_high if s_high < 0.5 else f_high - self.cdf(x)
            return np.clip(to_high / mass, 0, 1)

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
    below = np.concatenate([[0], np.cumsum(mass)])  # [k] is the probability of the k least values
    above = np.concatenate([[0], np.cumsum(mass[::-1])])  # and of the k greatest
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
