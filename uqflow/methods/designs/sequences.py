"""Quasi-Monte Carlo designs."""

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


def sobol(size: int, dimension: int, rng: Rng | None) -> Array:
    """The first points, inside the open cube: with ``rng``, scrambled; without, 0 is skipped."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=rng is not None, bits=30, rng=rng)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of sizes that are not powers of 2
        return engine.random(size) + 2.0**-31 if rng else engine.random(size + 1)[1:]


class _Sequence(Replicated):
    scramble: bool = True
    """Randomise the sequence, which makes averages unbiased."""

    def unit(self, dimension: int, rng: Rng | None) -> Array:
        raise NotImplementedError

    def count(self, plan: Plan) -> int:
        if self.replicates > 1 and not self.scramble:
            raise StudyError("without scrambling all replicates are the same; remove one of the two keys", "replicates")
        if plan.inputs.dimension > MAX_DIMENSION:
            raise StudyError(f"a sequence takes up to {MAX_DIMENSION:,} inputs; use design: lhs")
        return super().count(plan)

    def draw_one(self, inputs: Inputs, rng: Rng) -> Drawn:
        drawn = Drawn(inputs.from_independent(self.unit(inputs.dimension, rng if self.scramble else None)))
        if not self.scramble and inputs.dimension > 8:
            return drawn._replace(warnings=("Without scrambling, some pairs of inputs are strongly correlated.",))
        return drawn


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
