"""Latin hypercube sampling [Gaudier2014, "Latin Hypercube Sampling"].

With n points, each input's probabilities are cut into n equal strata, and each stratum holds one point:

    x_ij = F_j^-1((s_ij + u_ij) / n),

where column j of s is a permutation of 0 ... n - 1, and u_ij is uniform. The permutations come from ``pairing``.
"""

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

_STRATUM_MARGIN = 1e-9
"""A point keeps this share of a stratum from its edges, so that no probability is 0 or 1."""


class Lhs(Replicated):
    """A Latin hypercube: one point in each of `size` equally likely slices of every input, paired so that the rank
    correlations, the zeros too, are those of the study. With under 2.5 points an input they are so on average."""

    optimize: Literal["maximin", "discrepancy"] | None = None
    """Spread the points: maximin for metamodels, discrepancy for integrals."""

    def description(self) -> str:
        if self.optimize == "maximin":
            return "a maximin Latin hypercube"
        if self.optimize == "discrepancy":
            return "a low-discrepancy Latin hypercube"
        return "a Latin hypercube"

    def scheme(self, inputs: Inputs) -> Scheme:
        return replace(super().scheme(inputs), optimised=self.optimize is not None)

    def count(self, plan: Plan) -> int:
        if self.optimize and (self.size > optimise.MAX_SIZE or plan.inputs.dimension > optimise.MAX_DIMENSION):
            limits = f"{optimise.MAX_SIZE:,} points and {optimise.MAX_DIMENSION:,} inputs"
            raise StudyError(f"this takes up to {limits}; use design: sobol", "optimize")
        if self.optimize and not all(isinstance(copula, GaussianCopula) for copula in plan.inputs.copulas):
            raise StudyError("spreading the points would undo the copula's tails; use design: sobol", "optimize")
        return super().count(plan)

    def draw_one(self, inputs: Inputs, rng: Rng) -> Drawn:
        strata, warnings = paired_positions(inputs, self.size, rng)
        within_strata = np.clip(rng.random(strata.shape), _STRATUM_MARGIN, 1 - _STRATUM_MARGIN)
        unit = (strata + within_strata) / self.size
        if self.optimize:
            correlations_to_keep = target_ranks(inputs) if inputs.copulas else None
            unit = optimise.optimise(unit, self.optimize, rng, correlations_to_keep)
        return Drawn(inputs.from_unit(unit), warnings=tuple(warnings))
