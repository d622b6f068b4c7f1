"""Quasi-Monte Carlo designs: sequences that fill the cube more evenly than random points do [SciPy-qmc]."""

from __future__ import annotations

import warnings

from uqflow.errors import StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Plan
from uqflow.methods.designs.design import Drawn
from uqflow.methods.designs.replicated import Replicated
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.halton import halton

MAX_DIMENSION = 21_201
"""The most for which SciPy has Sobol's direction numbers."""
MOST_UNSCRAMBLED_INPUTS = 8
"""Beyond this, a plain sequence brings a warning. Its first points line up along some pairs of its later columns; this
sets in gradually, so the limit is a judgement."""
_SOBOL_BITS = 30
"""SciPy's default, fixed here because the points depend on it. Coordinates are multiples of 2^-30."""


def sobol(size: int, dimension: int, rng: Rng | None) -> Array:
    """The first points of Sobol's sequence, with shape (size, dimension), all strictly inside the unit cube.

    With ``rng`` they are scrambled. Without it the first point, which is the origin, is skipped.
    """
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=rng is not None, bits=_SOBOL_BITS, seed=rng)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of sizes that are not powers of 2
        if rng is None:
            return engine.random(size + 1)[1:]
        half_a_cell = 2.0 ** -(_SOBOL_BITS + 1)  # a scrambled coordinate may be 0, where a normal quantile is infinite
        return engine.random(size) + half_a_cell


class _Sequence(Replicated):
    scramble: bool = True
    """Randomise the sequence, which makes averages unbiased."""

    def unit(self, dimension: int, rng: Rng | None) -> Array:
        """The (size, dimension) points in the unit cube, scrambled if there is a generator."""
        raise NotImplementedError

    def count(self, plan: Plan) -> int:
        if self.replicates > 1 and not self.scramble:
            raise StudyError("without scrambling all replicates are the same; remove one of the two keys", "replicates")
        if plan.inputs.dimension > MAX_DIMENSION:
            raise StudyError(f"a sequence takes up to {MAX_DIMENSION:,} inputs; use design: lhs")
        return super().count(plan)

    def draw_one(self, inputs: Inputs, rng: Rng) -> Drawn:
        unit = self.unit(inputs.dimension, rng if self.scramble else None)
        points = inputs.from_independent(unit)
        if not self.scramble and inputs.dimension > MOST_UNSCRAMBLED_INPUTS:
            return Drawn(points, warnings=("Without scrambling, some pairs of inputs are strongly correlated.",))
        return Drawn(points)


class Sobol(_Sequence):
    """Sobol's sequence, best with a power of 2 points. A larger size keeps the earlier points."""

    def description(self) -> str:
        return "a Sobol sequence"

    def unit(self, dimension: int, rng: Rng | None) -> Array:
        return sobol(self.size, dimension, rng)


class Halton(_Sequence):
    """Halton's sequence, for any number of points. A larger size keeps the earlier points."""

    def description(self) -> str:
        return "a Halton sequence"

    def unit(self, dimension: int, rng: Rng | None) -> Array:
        return halton(self.size, dimension, rng)
