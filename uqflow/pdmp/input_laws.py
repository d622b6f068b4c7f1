"""Laws from which a process's uncertain inputs are drawn in place of their own, with exact ratios of densities."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import states
from uqflow.numerics.arrays import Array, Rng

ONE_WIDENED = 3.0
"""The deviation of an input that is widened alone: a draw in six then lies beyond 4."""
ALL_WIDENED = 2.0
"""That of inputs widened together, for a route that needs several of them."""
_SIGNIFICANT = 2.0
"""A fitted shift or spread is kept if it is over so many standard errors. Noise in many idle inputs would add up."""
_SPLIT_ABOVE = 1.6
"""A fitted deviation over this means separate regions, such as both tails of an input, or one tail of each of two."""
_PRIOR_DRAWS = 3.0
"""Fitted chances are drawn toward the true ones by so many draws' worth, so that none is 0."""


@dataclass(frozen=True)
class ProductLaw:
    """Independent coordinates: normal ones, and positions in a list of values."""

    mean: list[float]
    scale: list[float]
    chances: list[list[float]]
    """For each listed input, in the order of ``InputSpace.listed``."""


class InputSpace:
    """Coordinates for the inputs, in (n, d) arrays.

    They are independent standard normals, but for a discrete input with few values, whose coordinate is its value's
    position in their list: a rare value may be a sliver anywhere along a normal coordinate.
    """

    def __init__(self, inputs: Inputs, used: Collection[str], reach: float) -> None:
        """Only the ``used`` inputs are ever widened. Beyond ``reach``, a normal coordinate counts as being there."""
        self.inputs, self.reach = inputs, reach
        self.used = [column for column, owner in enumerate(inputs.owners) if owner.name in used]
        free = (column for column in self.used if column not in inputs.coupled)
        self.listed = {column: found for column in free if (found := states(inputs.laws[column]))}
        self.used = sorted({*self.used, *inputs.coupled})  # a tied input moves those that are used
        self.normal = [column for column in range(inputs.dimension) if column not in self.listed]
        chances = [(shares / shares.sum()).tolist() for _, shares in self.listed.values()]
        self.nominal = ProductLaw([0.0] * inputs.dimension, [1.0] * inputs.dimension, chances)

    def points(self, coordinates: Array) -> Array:
        points = self.inputs.from_normal(np.clip(coordinates, -self.reach, self.reach))
        for column, (values, _) in self.listed.items():
            points[:, column] = values[coordinates[:, column].astype(int)]
        return points

    def sample(self, law: ProductLaw, size: int, rng: Rng) -> Array:
        coordinates = law.mean + np.array(law.scale) * rng.standard_normal((size, self.inputs.dimension))
        for column, chances in zip(self.listed, law.chances, strict=True):
            coordinates[:, column] = rng.choice(len(chances), size, p=chances)
        return coordinates

    def log_ratio(self, law: ProductLaw, coordinates: Array) -> Array:
        """The logarithm of the law's density over the true one."""
        moved = [column for column in self.normal if (law.mean[column], law.scale[column]) != (0, 1)]
        normal, mean, scale = coordinates[:, moved], np.array(law.mean)[moved], np.array(law.scale)[moved]
        logs = (normal**2 - ((normal - mean) / scale) ** 2).sum(axis=1) / 2 - np.log(scale).sum()
        for column, chances, true in zip(self.listed, law.chances, self.nominal.chances, strict=True):
            logs += np.log(np.divide(chances, true))[coordinates[:, column].astype(int)]
        return np.asarray(logs)

    def widened(self, columns: Collection[int], scale: float, evened: float) -> ProductLaw:
        """In these columns, a deviation of ``scale``, or a share ``evened`` of the chance spread over the values."""
        scales = [scale if column in columns else 1.0 for column in range(self.inputs.dimension)]
        chances = [
            [(1 - evened) * chance + evened / len(true) for chance in true] if column in columns else true
            for column, true in zip(self.listed, self.nominal.chances, strict=True)
        ]
        return ProductLaw(self.nominal.mean, scales, chances)

    def true_law(self) -> InputMixture:
        return InputMixture(self, [self.nominal], [1.0])

    def explorer(self) -> InputMixture:
        """A law that visits every tail and every value: half its draws widen one input, and half widen all."""
        alone = [self.widened([column], ONE_WIDENED, 1.0) for column in self.used]
        together = self.widened(self.used, ALL_WIDENED, 0.5)
        return InputMixture(self, [*alone, together], [0.5 / len(alone)] * len(alone) + [0.5])

    def fit(self, coordinates: Array, weights: Array, splits: int = 3) -> InputMixture:
        """One law for the weighted points, or one for each side of their widest coordinate, so many times over."""
        law = self._fit_one(coordinates, weights)
        widest = int(np.argmax(law.scale))
        above = coordinates[:, widest] > law.mean[widest]
        if not splits or law.scale[widest] < _SPLIT_ABOVE or above.all() or not above.any():
            return InputMixture(self, [law], [1.0])
        sides = [(weights[own].sum(), self.fit(coordinates[own], weights[own], splits - 1)) for own in (above, ~above)]
        return InputMixture.of(*sides)

    def _fit_one(self, coordinates: Array, weights: Array) -> ProductLaw:
        """By weighted moments. No deviation is under 1, which would give weights without a bound."""
        shares = weights / weights.sum()
        effective = 1 / (shares @ shares)
        mean = shares @ coordinates
        movable = np.isin(np.arange(len(mean)), [column for column in self.used if column not in self.listed])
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
    space: InputSpace
    parts: Sequence[ProductLaw]
    shares: Sequence[float]

    @classmethod
    def of(cls, *weighted: tuple[float, InputMixture]) -> InputMixture:
        parts = [part for _, mixture in weighted for part in mixture.parts]
        shares = np.array([weight * share for weight, mixture in weighted for share in mixture.shares])
        return cls(weighted[0][1].space, parts, (shares / shares.sum()).tolist())

    def sample(self, size: int, rng: Rng) -> tuple[Array, Array]:
        """The coordinates, and whether each row comes from another law than the true one."""
        chosen = rng.choice(len(self.parts), size, p=self.shares)
        coordinates = np.empty((size, self.space.inputs.dimension))
        for index, part in enumerate(self.parts):
            coordinates[chosen == index] = self.space.sample(part, int((chosen == index).sum()), rng)
        return coordinates, np.array([part != self.space.nominal for part in self.parts])[chosen]

    def log_ratio(self, coordinates: Array) -> Array:
        logs = np.array([self.space.log_ratio(part, coordinates) for part in self.parts])
        return np.asarray(logsumexp(logs + np.log(self.shares)[:, None], axis=0))
