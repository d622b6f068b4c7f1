"""Latin hypercube sampling (McKay, Beckman and Conover, 1979)."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from uqflow.errors import StudyError
from uqflow.inputs.copulas import GaussianCopula
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Plan
from uqflow.methods.designs import optimise
from uqflow.methods.designs.design import Drawn
from uqflow.methods.designs.pairing import paired_positions, target_ranks
from uqflow.methods.designs.replicated import Replicated
from uqflow.methods.sample import Scheme
from uqflow.numerics.arrays import Rng


class Lhs(Replicated):
    """A Latin hypercube: one point in each of `size` equally likely slices of every input, paired so that the rank
    correlations, the zeros too, are those of the study. With under 2.5 points an input they are so on average."""

    optimize: Literal["maximin", "discrepancy"] | None = None
    """Spread the points: maximin for metamodels, discrepancy for integrals."""

    def description(self) -> str:
        return {None: "a", "maximin": "a maximin", "discrepancy": "a low-discrepancy"}[
            self.optimize
        ] + " Latin hypercube"

    def scheme(self, inputs: Inputs) -> Scheme:
        return replace(super().scheme(inputs), optimised=self.optimize is not None)

    def count(self, plan: Plan) -> int:
        if self.optimize and (self.size > optimise.MAX_SIZE or plan.inputs.dimension > 1000):
            raise StudyError(
                f"this takes up to {optimise.MAX_SIZE:,} points and 1,000 inputs; use design: sobol", "optimize"
            )
        if self.optimize and not all(isinstance(copula, GaussianCopula) for copula in plan.inputs.copulas):
            raise StudyError("spreading the points would undo the copula's tails; use design: sobol", "optimize")
        return super().count(plan)

    def draw_one(self, inputs: Inputs, rng: Rng) -> Drawn:
        strata, warnings = paired_positions(inputs, self.size, rng)
        unit = (strata + np.clip(rng.random(strata.shape), 1e-9, 1 - 1e-9)) / self.size
        if self.optimize:
            unit = optimise.optimise(unit, self.optimize, rng, target_ranks(inputs) if inputs.copulas else None)
        return Drawn(inputs.from_unit(unit), warnings=tuple(warnings))
