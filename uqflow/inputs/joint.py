"""All the inputs of a study together.

A point is a row of ``dimension`` numbers, one for each component of each uncertain input. A category stands there as
its position in the law's labels. Constants have no column. Arrays of points have the shape (n, dimension), and so do
their images in three other spaces:

- unit: each input's probability F(x), which is uniform, and as dependent as the inputs are;
- scores: each input's normal score Phi^-1(F(x)), likewise dependent;
- normal: independent standard normal coordinates, which the copulas turn into scores.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from uqflow.inputs.copulas import Copula, GaussianCopula
from uqflow.inputs.law import Law
from uqflow.numerics.arrays import Array, Rng

if TYPE_CHECKING:
    from uqflow.inputs.fitting import FitAccount


@dataclass(frozen=True)
class Variable:
    """One uncertain input: a number, or a vector of ``size`` components with the same law."""

    name: str
    law: Law
    size: int | None = None
    unit: str = ""
    description: str = ""
    declared: Mapping[str, Any] = field(default_factory=dict)
    """The law as the study states it."""
    fit: FitAccount | None = None
    """For a law fitted to measurements: how it was chosen."""

    @property
    def width(self) -> int:
        """The number of its columns."""
        return 1 if self.size is None else self.size

    @property
    def columns(self) -> list[str]:
        return [self.name] if self.size is None else [f"{self.name}[{index}]" for index in range(self.size)]

    def decode(self, values: Array) -> Array:
        """Columns of points as the model sees them: labels, whole numbers or floats."""
        if self.law.labels:
            return np.array(self.law.labels, dtype=object)[values.astype(int)]
        return values.astype(np.int64) if self.law.integer else values


class Inputs:
    """The joint law of the uncertain inputs, and the constants."""

    def __init__(
        self, variables: Sequence[Variable], constants: Mapping[str, Any] | None = None, copulas: Sequence[Copula] = ()
    ) -> None:
        self.variables = list(variables)
        self.constants = dict(constants or {})
        self.names = [name for variable in variables for name in variable.columns]
        self.owners = [variable for variable in variables for _ in range(variable.width)]
        """The variable of each column."""
        self.laws = [variable.law for variable in self.owners]
        self.dimension = len(self.names)
        self.copulas = list(copulas)
        self.coupled = sorted(column for copula in copulas for column in copula.columns)
        """The columns that are under a copula."""

    def blocks(self) -> Iterator[tuple[Variable, slice]]:
        """Each uncertain input with its columns."""
        start = 0
        for variable in self.variables:
            yield variable, slice(start, start + variable.width)
            start += variable.width

    def dependent_sets(self) -> list[set[int]]:
        """Sets of columns that are tied to each other, and to no others."""
        sets: list[set[int]] = []
        for group in self._tied_groups():
            overlapping = [other for other in sets if other & group]
            sets = [other for other in sets if not other & group]
            sets.append(group.union(*overlapping))
        return sets

    def _tied_groups(self) -> Iterator[set[int]]:
        """Columns that are tied directly: under the Gaussian copula each with its partners, under another all."""
        for copula in self.copulas:
            if isinstance(copula, GaussianCopula):
                for row in copula.correlation:
                    yield {copula.columns[index] for index in np.flatnonzero(row)}
            else:
                yield set(copula.columns)

    def _each(self, function: Callable[[Law, Array], Array], rows: Array) -> Array:
        """Apply a function of a law and its values to the columns of each input."""
        result = np.empty(np.shape(rows))
        for variable, columns in self.blocks():
            result[:, columns] = function(variable.law, np.ascontiguousarray(rows[:, columns]))
        return result

    def from_unit(self, unit: Array) -> Array:
        """Points from their marginal probabilities."""
        return self._each(Law.from_unit, unit)

    def to_unit(self, points: Array) -> Array:
        """The marginal probabilities of points. A discrete value gets the middle of its own."""
        return self._each(lambda law, values: law.tails(values)[0], points)

    def from_normal(self, normal: Array) -> Array:
        """Points from independent standard normal coordinates."""
        return self.from_scores(self.couple(normal))

    def to_normal(self, points: Array) -> Array:
        """The independent standard normal coordinates of points."""
        normal = self.to_scores(points)
        for copula in self.copulas:
            normal[:, copula.columns] = copula.decouple(normal[:, copula.columns])
        return normal

    def from_independent(self, unit: Array) -> Array:
        """Points from independent uniform coordinates."""
        return self.from_normal(ndtri(unit)) if self.copulas else self.from_unit(unit)

    def couple(self, normal: Array) -> Array:
        """The marginals' normal scores, from independent coordinates."""
        scores = normal.copy() if self.copulas else normal
        for copula in self.copulas:
            scores[:, copula.columns] = copula.couple(normal[:, copula.columns])
        return scores

    def from_scores(self, scores: Array) -> Array:
        """Points from their marginals' normal scores."""
        return self._each(Law.from_normal, scores)

    def to_scores(self, points: Array) -> Array:
        """The marginals' normal scores of points."""
        return self._each(Law.to_normal, points)

    def sample(self, size: int, rng: Rng) -> Array:
        """Independent points. A larger sample from the same generator state starts with the smaller one."""
        return self.from_normal(rng.standard_normal((size, self.dimension)))

    def medians(self) -> Array:
        """The point at every input's median, with the shape (1, dimension)."""
        return np.array([[law.median for law in self.laws]])

    def arguments(self, points: Array) -> dict[str, Array]:
        """Every input by name, constants too, with shape (n,) or, for a vector, (n, size)."""
        values = {}
        for variable, columns in self.blocks():
            own = points[:, columns.start] if variable.size is None else points[:, columns]
            values[variable.name] = variable.decode(own)
        for name, constant in self.constants.items():
            plain = np.array(constant, dtype=object if isinstance(constant, str | bool) else None)
            values[name] = np.broadcast_to(plain, (len(points), *plain.shape))
        return values

    def rows(self, points: Array) -> list[dict[str, Any]]:
        """Each point as plain Python values by name, in the order of the names."""
        arguments = dict(sorted(self.arguments(points).items()))
        columns = [values.tolist() for values in arguments.values()]
        return [dict(zip(arguments, row, strict=True)) for row in zip(*columns, strict=True)]

    def columns(self, points: Array) -> dict[str, Array]:
        """The columns of a table of these points, a vector's components apart."""
        table = {}
        for name, values in self.arguments(points).items():
            if values.ndim == 1:
                table[name] = values
            else:
                table.update({f"{name}[{index}]": values[:, index] for index in range(values.shape[1])})
        return table

    def describe(self, point: Array) -> dict[str, Any]:
        """One point by column name, without the constants."""
        columns = self.columns(point[None, :])
        return {name: columns[name].tolist()[0] for name in self.names}
