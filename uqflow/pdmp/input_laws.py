"""Laws from which a process's uncertain inputs are drawn in place of their own, with exact ratios of densities.

Each is a mixture of products. In a product g, a normal coordinate u is N(mean, scale^2) in place of N(0, 1), and a
listed one has other chances for its values. Over the true density f, that gives

    log(g / f) = sum over normal ones of (u^2 - ((u - mean) / scale)^2) / 2 - log(scale)
                 + sum over listed ones of log(chance / true chance)

The mixtures of ``uqflow.numerics`` have no discrete coordinates, and these must also travel to workers as JSON.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import states
from uqflow.numerics.arrays import Array, Rng

_SCALE_ALONE = 3.0
"""The deviation of an input that is widened alone: about a draw in six then lies beyond 4 on one side or the other."""
_SCALE_TOGETHER = 2.0
"""That of inputs widened together, for a route that needs several of them. It is less, since their ratios multiply."""
_EVENED_ALONE, _EVENED_TOGETHER = 1.0, 0.5
"""The same for a listed input: the share of its chance that is spread evenly over its values."""
_SIGNIFICANT = 2.0
"""A fitted shift or spread is kept if it is over so many standard errors. Noise in many idle inputs would add up."""
_SPLIT_ABOVE = 1.6
"""A fitted deviation over this means separate regions, such as both tails of an input, or one tail of each of two."""
_MOST_SPLITS = 3
"""In depth, so a fit has at most 8 parts. Each adds to the cost of every ratio."""
_PRIOR_DRAWS = 3.0
"""Fitted chances are drawn toward the true ones by so many draws' worth, so that none is 0."""


@dataclass(frozen=True)
class ProductLaw:
    """Independent coordinates: normal ones, and positions in a list of values."""

    mean: list[float]
    """For every input. Those of listed inputs are not used."""
    scale: list[float]
    """Likewise."""
    chances: list[list[float]]
    """For each listed input, in the order of ``InputSpace.listed``: the chance of each of its values."""


class InputSpace:
    """Coordinates for the inputs, in (n, inputs) arrays.

    They are independent standard normals, but for a *listed* input: a discrete one with few values, whose coordinate is
    its value's position in their list. A rare value could be a sliver anywhere along a normal coordinate.
    """

    def __init__(self, inputs: Inputs, used: Collection[str], reach: float) -> None:
        """Only the ``used`` inputs are ever widened. Beyond ``reach``, a normal coordinate counts as being there."""
        self.inputs, self.reach = inputs, reach
        named = [column for column, owner in enumerate(inputs.owners) if owner.name in used]
        self.used = sorted({*named, *inputs.coupled})
        """The columns that may be widened. Dependent inputs are among them, since each moves the others."""
        self.listed: dict[int, Array] = {}
        """The values of each listed input, by its column."""
        true_chances = []
        for column in named:
            found = None if column in inputs.coupled else states(inputs.laws[column])
            if found:
                self.listed[column], chances = found
                true_chances.append((chances / chances.sum()).tolist())
        self.normal = [column for column in range(inputs.dimension) if column not in self.listed]
        self.nominal = ProductLaw([0.0] * inputs.dimension, [1.0] * inputs.dimension, true_chances)
        """The inputs' own law."""

    def points(self, coordinates: Array) -> Array:
        """The inputs' values at these coordinates."""
        points = self.inputs.from_normal(np.clip(coordinates, -self.reach, self.reach))
        for column, values in self.listed.items():
            points[:, column] = values[coordinates[:, column].astype(int)]
        return points

    def sample(self, law: ProductLaw, size: int, rng: Rng) -> Array:
        """Coordinates drawn from a law."""
        coordinates = law.mean + np.array(law.scale) * rng.standard_normal((size, self.inputs.dimension))
        for column, chances in zip(self.listed, law.chances, strict=True):
            coordinates[:, column] = rng.choice(len(chances), size, p=chances)
        return coordinates

    def log_ratio(self, law: ProductLaw, coordinates: Array) -> Array:
        """(n,). The logarithm of the law's density over the true one."""
        moved = [column for column in self.normal if (law.mean[column], law.scale[column]) != (0, 1)]
        normal = coordinates[:, moved]
        mean, scale = np.array(law.mean)[moved], np.array(law.scale)[moved]
        logs = (normal**2 - ((normal - mean) / scale) ** 2).sum(axis=1) / 2 - np.log(scale).sum()
        for column, chances, true in zip(self.listed, law.chances, self.nominal.chances, strict=True):
            logs += np.log(np.divide(chances, true))[coordinates[:, column].astype(int)]
        return np.asarray(logs)

    def true_law(self) -> InputMixture:
        return InputMixture(self, [self.nominal], [1.0])

    def explorer(self) -> InputMixture:
        """A law that visits every tail and every value: half its draws widen one input, and half widen all."""
        alone = [self._widened([column], _SCALE_ALONE, _EVENED_ALONE) for column in self.used]
        together = self._widened(self.used, _SCALE_TOGETHER, _EVENED_TOGETHER)
        return InputMixture(self, [*alone, together], [0.5 / len(alone)] * len(alone) + [0.5])

    def _widened(self, columns: Collection[int], scale: float, evened: float) -> ProductLaw:
        """In these columns, a deviation of ``scale``, or a share ``evened`` of the chance spread over the values."""
        scales = [scale if column in columns else 1.0 for column in range(self.inputs.dimension)]
        chances = []
        for column, true in zip(self.listed, self.nominal.chances, strict=True):
            if column in columns:
                chances.append([(1 - evened) * chance + evened / len(true) for chance in true])
            else:
                chances.append(true)
        return ProductLaw(self.nominal.mean, scales, chances)

    def fit(self, coordinates: Array, weights: Array, splits: int = _MOST_SPLITS) -> InputMixture:
        """A law for weighted points: one product, or if that is too wide, a law for each side of its widest axis."""
        law = self._fit_product(coordinates, weights)
        widest = int(np.argmax(law.scale))
        above = coordinates[:, widest] > law.mean[widest]
        if not splits or law.scale[widest] < _SPLIT_ABOVE or above.all() or not above.any():
            return InputMixture(self, [law], [1.0])
        sides = [(weights[own].sum(), self.fit(coordinates[own], weights[own], splits - 1)) for own in (above, ~above)]
        return InputMixture.of(*sides)

    def _fit_product(self, coordinates: Array, weights: Array) -> ProductLaw:
        """By weighted moments. No deviation is under 1, which would give weights without a bound.

        Under the true law, with an effective size n, a mean has the standard error 1 / sqrt(n), and a variance
        sqrt(2 / n).
        """
        shares = weights / weights.sum()
        effective = 1 / (shares @ shares)
        movable = np.isin(np.arange(self.inputs.dimension), [c for c in self.used if c not in self.listed])
        mean = shares @ coordinates
        mean = np.where(movable & (np.abs(mean) > _SIGNIFICANT / np.sqrt(effective)), mean, 0)
        variance = shares @ (coordinates - mean) ** 2
        variance = np.where(movable & (variance > 1 + _SIGNIFICANT * np.sqrt(2 / effective)), variance, 1)
        chances = []
        for column, true in zip(self.listed, self.nominal.chances, strict=True):
            seen = np.bincount(coordinates[:, column].astype(int), effective * shares, len(true))
            chances.append(((seen + _PRIOR_DRAWS * np.array(true)) / (effective + _PRIOR_DRAWS)).tolist())
        return ProductLaw(mean.tolist(), np.sqrt(variance).tolist(), chances)


@dataclass(frozen=True)
class InputMixture:
    """A mixture of product laws, with shares that sum to 1."""

    space: InputSpace
    parts: Sequence[ProductLaw]
    shares: Sequence[float]

    @classmethod
    def of(cls, *weighted: tuple[float, InputMixture]) -> InputMixture:
        """The mixture of some mixtures, in proportion to their weights."""
        mixtures = [mixture for _, mixture in weighted]
        parts = [part for mixture in mixtures for part in mixture.parts]
        shares = np.array([weight * share for weight, mixture in weighted for share in mixture.shares])
        return cls(mixtures[0].space, parts, (shares / shares.sum()).tolist())

    def sample(self, size: int, rng: Rng) -> tuple[Array, Array]:
        """Coordinates (n, inputs), and whether each row comes from another law than the true one, (n,)."""
        chosen = rng.choice(len(self.parts), size, p=self.shares)
        coordinates = np.empty((size, self.space.inputs.dimension))
        for index, part in enumerate(self.parts):
            own = chosen == index
            coordinates[own] = self.space.sample(part, int(own.sum()), rng)
        is_widened = np.array([part != self.space.nominal for part in self.parts])
        return coordinates, is_widened[chosen]

    def log_ratio(self, coordinates: Array) -> Array:
        """(n,). The logarithm of its density over the true one."""
        logs = np.array([self.space.log_ratio(part, coordinates) for part in self.parts])
        return np.asarray(logsumexp(logs + np.log(self.shares)[:, None], axis=0))
