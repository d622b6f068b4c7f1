"""Any one-dimensional OpenTURNS distribution, reached by its class name."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from uqflow.errors import StudyError
from uqflow.inputs.catalogue import LawOptions
from uqflow.inputs.law import TINY, Law, finite_law
from uqflow.numerics.arrays import Array
from uqflow.options import Number

_FAR = 1e-6
"""Where the far tail starts. A probability computed as ``1 - p`` still has ten digits here."""
_LARGEST_ARGUMENT = 1e300
"""OpenTURNS is never asked at infinity."""
_TABLE_SIZE = 30_000
"""Cells of a far tail's table. Interpolation in it gives about five digits, and its error falls as their square."""
_DEEPEST = 600
"""The table ends at exp(600) = 4e260 times the distance at which it starts, which is short of overflow."""
_CELLS_SCALE = 10
"""Cells are even in ln(1 + 10 depth): finest near the start, within which a light tail falls to nothing."""
_NODES_IN_CELL = 3
"""Of the Gauss-Legendre rule in each cell. The cells are so narrow that its error is less than the interpolation's."""


def class_names() -> list[str]:
    """The names of OpenTURNS' distributions."""
    import openturns as ot

    kinds = {name: kind for name, kind in vars(ot).items() if isinstance(kind, type)}
    return [name for name, kind in kinds.items() if issubclass(kind, ot.DistributionImplementation)]


class OpenTurnsLaw(LawOptions):
    """Any other OpenTURNS distribution, by its class name."""

    parameters: list[Number]
    """The parameters, in the order of OpenTURNS' constructor."""

    def law(self) -> Law:
        import openturns as ot

        kind = getattr(ot, self.distribution)
        names: list[str] = []
        try:
            names = list(kind().getParameterDescription())
            try:
                distribution = kind(*self.parameters)
            except TypeError:  # some take counts, as Binomial(10, 0.5) does
                distribution = kind(*(int(value) if value.is_integer() else value for value in self.parameters))
            if distribution.getDimension() != 1:
                raise TypeError("it must have one dimension")
        except Exception as error:  # SWIG maps OpenTURNS' errors to several built-in types
            first_line = str(error).strip().split("\n")[0]
            reason = first_line.split(" : ")[-1]  # without the name of the C++ exception
            takes = f"; it takes [{', '.join(names)}]" if names else ""
            raise StudyError(f"OpenTURNS refuses this {self.distribution} ({reason}){takes}", "parameters") from None
        return wrap(distribution)


def wrap(distribution: Any) -> Law:
    """The law of an OpenTURNS distribution."""
    if distribution.isDiscrete():
        support = np.array(distribution.getSupport()).ravel()
        values = support.astype(int) if distribution.isIntegral() else support
        law = finite_law(values.tolist(), list(distribution.getProbabilities()))
        is_listed_by_hand = distribution.getClassName() in ("UserDefined", "FiniteDiscreteDistribution")
        return replace(law, is_count=not is_listed_by_hand)
    limits = distribution.getRange()
    low = limits.getLowerBound()[0] if limits.getFiniteLowerBound()[0] else -np.inf
    high = limits.getUpperBound()[0] if limits.getFiniteUpperBound()[0] else np.inf
    lower = _Tail(distribution, is_upper=False, end=low)
    upper = _Tail(distribution, is_upper=True, end=high)
    return Law(cdf=lower.probability, sf=upper.probability, ppf=lower.quantile, isf=upper.quantile, low=low, high=high)


def _at(method: Any, x: Array) -> Array:
    """Call a method of a distribution on each element of an array."""
    column = np.clip(x, -_LARGEST_ARGUMENT, _LARGEST_ARGUMENT).reshape(-1, 1)
    return np.array(method(column)).reshape(np.shape(x))


class _Tail:
    """One side of a continuous distribution: the probability beyond a value, and its inverse.

    Many of OpenTURNS' tails go through ``1 - p`` and lose their digits. So past ``start``, which has the probability
    ``_FAR`` beyond it, the density is integrated instead, into a table of ln(probability) against depth:

        depth = ln((x - median) / (start - median))    if the tail is endless,
        depth = ln((start - end) / (x - end))          if it has an end.

    Both are 0 at the start and grow outwards, and make a power-law tail a straight line, which interpolates exactly.
    The method is uqflow's own.
    """

    def __init__(self, distribution: Any, is_upper: bool, end: float) -> None:
        self.distribution = distribution
        self.is_upper = is_upper
        self.end = end
        self.median = distribution.computeQuantile(0.5)[0]
        self.start = distribution.computeQuantile(_FAR, is_upper)[0]

    def _position(self, depth: Array) -> Array:
        if np.isfinite(self.end):
            return self.end + (self.start - self.end) * np.exp(-depth)
        return self.median + (self.start - self.median) * np.exp(depth)

    def _depth(self, x: Array) -> Array:
        if np.isfinite(self.end):
            return np.log((self.start - self.end) / (x - self.end))
        return np.log((x - self.median) / (self.start - self.median))

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Rising depths, and the logarithm of the probability beyond each, as far as there is any."""
        depths = np.expm1(np.linspace(0, np.log(1 + _CELLS_SCALE * _DEEPEST), _TABLE_SIZE)) / _CELLS_SCALE
        edges = self._position(depths)
        half_widths = np.diff(edges) / 2  # negative in the lower tail
        centres = edges[:-1] + half_widths
        nodes, weights = np.polynomial.legendre.leggauss(_NODES_IN_CELL)
        density = _at(self.distribution.computePDF, centres[:, None] + half_widths[:, None] * nodes)  # (cells, nodes)
        density = np.nan_to_num(density, posinf=0)  # a density may be infinite at the end, where cells have no width
        masses = np.abs(half_widths) * (density @ weights)
        beyond = np.cumsum(masses[::-1])[::-1]  # from the far end, so that the smallest terms are not lost
        kept = max(1, int((beyond > 0).sum()))
        log_beyond = np.log(np.maximum(beyond[:kept], TINY))
        return depths[:kept], np.minimum(log_beyond, np.log(_FAR))  # never above where the table takes over

    def probability(self, x: Array) -> Array:
        if self.is_upper:
            values = _at(self.distribution.computeComplementaryCDF, x)
            far = x > self.start
        else:
            values = _at(self.distribution.computeCDF, x)
            far = x < self.start
        if far.any():
            depths, log_beyond = self._table
            depth = np.nan_to_num(self._depth(x[far]), nan=np.inf)  # NaN is past the end
            values[far] = np.exp(np.interp(depth, depths, log_beyond, right=-np.inf))
        return values

    def quantile(self, p: Array) -> Array:
        values = np.empty(p.shape)
        near = p >= _FAR
        if near.any():
            values[near] = np.array(self.distribution.computeQuantile(p[near], self.is_upper)).ravel()
        if not near.all():
            depths, log_beyond = self._table
            values[~near] = self._position(np.interp(-np.log(p[~near]), -log_beyond, depths))
        return values
