"""Full factorial designs, and regular two-level fractions (Box and Hunter, 1961)."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.errors import StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Context, Plan
from uqflow.methods.designs.design import Drawn
from uqflow.methods.designs.levels import LevelledDesign, grid
from uqflow.methods.sample import Scheme
from uqflow.options import Count

_MOST_BITS = 16


def generators(factors: int, bits: int, resolution: int) -> list[int] | None:
    """For each factor, the base factors whose product it is, as bits, such that no fewer than ``resolution`` columns
    multiply to a constant. The search is greedy: the smallest design for resolution 3 and 4, and near it above."""
    if bits >= factors:
        return [1 << bit for bit in range(factors)]
    every = np.arange(1 << bits)
    needs = np.bitwise_count(every).astype(int)  # the fewest chosen columns that give each product
    chosen = [1 << bit for bit in range(bits)]
    while len(chosen) < factors:
        if not (free := np.flatnonzero(needs >= resolution - 1)).size:
            return None
        chosen.append(int(free[0]))
        needs = np.minimum(needs, needs[every ^ chosen[-1]] + 1)
    return chosen


class Factorial(LevelledDesign):
    """Every combination of the inputs' levels; or, with two levels, a fraction of them."""

    resolution: Annotated[Count, Field(ge=3, le=8)] | None = None
    """A small fraction of at least this resolution: 3 tells main effects apart, 4 also from pairwise interactions,
    and 5 those interactions from each other."""
    fraction: Count | None = None
    """In place of resolution: 2^(inputs - fraction) runs, at the highest resolution found."""

    def _fraction(self, factors: int) -> tuple[list[int], int] | None:
        """The generators and their resolution."""
        if self.resolution and self.fraction:
            raise StudyError("give resolution or fraction, not both", "fraction")
        if self.resolution:
            tries = [(bits, self.resolution) for bits in range(1, _MOST_BITS + 1)]
        elif self.fraction:
            bits = factors - self.fraction
            tries = [(bits, resolution) for resolution in range(bits + 1, 2, -1) if bits <= _MOST_BITS]
        else:
            return None
        for bits, resolution in tries:
            if found := generators(factors, bits, resolution):
                return found, resolution
        sizes = f"between {1 << factors.bit_length():,} and {1 << _MOST_BITS:,} runs"
        key = "resolution" if self.resolution else "fraction"
        raise StudyError(f"found no such fraction for {factors} inputs; one needs {sizes}", key)

    def count(self, plan: Plan) -> int:
        counts = [len(values) for values in self.values(plan.inputs)]
        if not (fraction := self._fraction(len(counts))):
            return math.prod(counts)
        if odd := next((name for name, n in zip(plan.inputs.names, counts, strict=True) if n != 2), None):
            raise StudyError(f"a fraction needs two levels of every input, and {odd} has not; list two", "levels")
        return 1 << max(fraction[0]).bit_length()

    def scheme(self, inputs: Inputs) -> Scheme:
        fraction = self._fraction(inputs.dimension)
        return Scheme(
            f"a fractional factorial design of resolution {fraction[1]}" if fraction else "a full factorial design",
            representative=False,
        )

    def draw(self, context: Context) -> Drawn:
        axes = self.values(context.inputs)
        if not (fraction := self._fraction(len(axes))):
            return Drawn(grid(axes))
        runs = np.arange(1 << max(fraction[0]).bit_length())
        return Drawn(
            np.column_stack(
                [axis[1 - np.bitwise_count(~runs & g) % 2] for axis, g in zip(axes, fraction[0], strict=True)]
            )
        )
