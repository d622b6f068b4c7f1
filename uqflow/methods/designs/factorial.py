"""Full factorial designs [Gaudier2014, "Plan Factoriel"], and regular two-level fractions.

Code the two levels of each input as -1 and +1. A fraction of 2^k runs is the full design in k base inputs, with each
other input set to a product of some of those. That product is the input's generator. It is stored as an integer with
one bit for each base input, so that multiplying two columns is an exclusive or of their generators.

A fraction has resolution R if no product of fewer than R different columns is constant.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.errors import StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Context, Plan
from uqflow.methods.designs.design import Drawn
from uqflow.methods.designs.levels import LevelledDesign, grid
from uqflow.methods.sample import Scheme
from uqflow.numerics.arrays import Array
from uqflow.options import Count

_MOST_BASE_INPUTS = 16
"""The search holds an entry for each of the 2^k products, and a fraction of over 65,536 runs is no screening design."""
_LOWEST_RESOLUTION = 3
"""Under this, two inputs would share a column."""


@dataclass(frozen=True)
class _Fraction:
    generators: list[int]
    """One for each input."""
    resolution: int

    @property
    def size(self) -> int:
        base_inputs = max(self.generators).bit_length()
        return 2**base_inputs

    def level_indices(self, generator: int) -> Array:
        """For each run, 0 where the input with this generator is low and 1 where it is high.

        Bit b of a run's number is 1 if base input b is high. A product is high if it has an even number of low factors.
        """
        low_factors = _bits_set(~np.arange(self.size) & generator)
        return 1 - low_factors % 2


def _bits_set(numbers: Array) -> Array:
    """In each of some whole numbers. NumPy has ``bitwise_count`` only from version 2."""
    counts = np.zeros_like(numbers)
    for bit in range(int(numbers.max()).bit_length()):
        counts += (numbers >> bit) & 1
    return counts


def generators(inputs: int, base_inputs: int, resolution: int) -> list[int] | None:
    """A generator for each input that gives at least this resolution, or None if the search finds none.

    The search is uqflow's own, and greedy. It adds the first product that takes at least R - 1 of the columns chosen
    so far, since that column and those are then the fewest whose product is constant. That gives the smallest
    design at resolutions 3 and 4. Above those, a smaller one may exist.
    """
    chosen = [1 << bit for bit in range(min(inputs, base_inputs))]
    if len(chosen) == inputs:
        return chosen
    products = np.arange(2**base_inputs)
    fewest_columns = _bits_set(products)  # of the chosen ones, to make each product
    while len(chosen) < inputs:
        allowed = np.flatnonzero(fewest_columns >= resolution - 1)
        if not allowed.size:
            return None
        newest = int(allowed[0])
        chosen.append(newest)
        fewest_columns = np.minimum(fewest_columns, fewest_columns[products ^ newest] + 1)
    return chosen


class Factorial(LevelledDesign):
    """Every combination of the inputs' levels; or, with two levels, a fraction of them."""

    resolution: Annotated[Count, Field(ge=_LOWEST_RESOLUTION, le=8)] | None = None
    """A small fraction of at least this resolution: 3 tells main effects apart, 4 also from pairwise interactions,
    and 5 those interactions from each other."""
    fraction: Count | None = None
    """In place of resolution: 2^(inputs - fraction) runs, at the highest resolution found."""

    def _fraction(self, inputs: int) -> _Fraction | None:
        """The best fraction that meets the options, or None for a full design."""
        if self.resolution and self.fraction:
            raise StudyError("give resolution or fraction, not both", "fraction")
        if not self.resolution and not self.fraction:
            return None
        for base_inputs, resolution in self._searches(inputs):
            if found := generators(inputs, base_inputs, resolution):
                return _Fraction(found, resolution)
        sizes = f"between {2 ** inputs.bit_length():,} and {2**_MOST_BASE_INPUTS:,} runs"
        key = "resolution" if self.resolution else "fraction"
        raise StudyError(f"found no such fraction for {inputs} inputs; one needs {sizes}", key)

    def _searches(self, inputs: int) -> list[tuple[int, int]]:
        """The numbers of base inputs and the resolutions to try, best first: fewest runs, or highest resolution."""
        if self.resolution:
            return [(base_inputs, self.resolution) for base_inputs in range(1, _MOST_BASE_INPUTS + 1)]
        assert self.fraction is not None
        base_inputs = inputs - self.fraction
        if base_inputs > _MOST_BASE_INPUTS:
            return []
        highest = base_inputs + 1  # where one more input is the product of all the base inputs
        return [(base_inputs, resolution) for resolution in range(highest, _LOWEST_RESOLUTION - 1, -1)]

    def count(self, plan: Plan) -> int:
        level_counts = [len(values) for values in self.values(plan.inputs)]
        fraction = self._fraction(plan.inputs.dimension)
        if fraction is None:
            return math.prod(level_counts)
        for name, levels in zip(plan.inputs.names, level_counts, strict=True):
            if levels != 2:
                raise StudyError(f"a fraction needs two levels of every input, and {name} has not; list two", "levels")
        return fraction.size

    def scheme(self, inputs: Inputs) -> Scheme:
        fraction = self._fraction(inputs.dimension)
        if fraction is None:
            return Scheme("a full factorial design", representative=False)
        return Scheme(f"a fractional factorial design of resolution {fraction.resolution}", representative=False)

    def draw(self, context: Context) -> Drawn:
        axes = self.values(context.inputs)
        fraction = self._fraction(len(axes))
        if fraction is None:
            return Drawn(grid(axes))
        columns = [
            axis[fraction.level_indices(generator)] for axis, generator in zip(axes, fraction.generators, strict=True)
        ]
        return Drawn(np.column_stack(columns))
