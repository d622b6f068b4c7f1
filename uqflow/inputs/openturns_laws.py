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


def class_names() -> list[str]:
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
            reason = str(error).strip().split("\n")[0].split(" : ")[-1]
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
    lower, upper = _Tail(distribution, -1, low), _Tail(distribution, 1, high)
    return Law(lower.probability, upper.probability, lower.quantile, upper.quantile, low, high)


def _at(method: Any, x: Array) -> Array:
    return np.array(method(np.clip(x, -1e300, 1e300).reshape(-1, 1))).reshape(np.shape(x))


class _Tail:
    """One side of a distribution. Many of OpenTURNS' tails go through ``1 - p``, so beyond a probability of 1e-6
    this integrates the density instead, to about five digits."""

    def __init__(self, distribution: Any, side: int, end: float) -> None:
        self.distribution, self.side, self.end = distribution, side, end
        self.median = distribution.computeQuantile(0.5)[0]
        self.start = distribution.computeQuantile(_FAR, side > 0)[0]

    def _position(self, depth: Array) -> Array:
        """Depth is the logarithm of the distance from the median, or from the end where there is one."""
        if np.isfinite(self.end):
            return self.end + (self.start - self.end) * np.exp(-depth)
        return self.median + (self.start - self.median) * np.exp(depth)

    def _depth(self, x: Array) -> Array:
        if np.isfinite(self.end):
            return np.log((self.start - self.end) / (x - self.end))
        return np.log((x - self.median) / (self.start - self.median))

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Depths, and the logarithm of the probability beyond each."""
        depths = np.expm1(np.linspace(0, np.log(6001), 30_000)) / 10
        x = self._position(depths)
        nodes, weights = np.polynomial.legendre.leggauss(3)
        half = np.diff(x) / 2
        density = np.nan_to_num(
            _at(self.distribution.computePDF, (x[:-1] + half)[:, None] + half[:, None] * nodes), posinf=0
        )
        beyond = np.cumsum((np.abs(half) * (density @ weights))[::-1])[::-1]
        kept = max(1, int((beyond > 0).sum()))
        return depths[:kept], np.minimum(np.log(np.maximum(beyond[:kept], TINY)), np.log(_FAR))

    def probability(self, x: Array) -> Array:
        values = _at(self.distribution.computeComplementaryCDF if self.side > 0 else self.distribution.computeCDF, x)
        if (far := self.side * (x - self.start) > 0).any():
            depth = np.nan_to_num(self._depth(x[far]), nan=np.inf)
            values[far] = np.exp(np.interp(depth, *self._table, right=-np.inf))
        return values

    def quantile(self, p: Array) -> Array:
        values = np.empty(p.shape)
        if (near := p >= _FAR).any():
            values[near] = np.array(self.distribution.computeQuantile(p[near], self.side > 0)).ravel()
        if not near.all():
            depths, logs = self._table
            values[~near] = self._position(np.interp(-np.log(p[~near]), -logs, depths))
        return values
