"""Designs whose points are not independent, but which can be drawn several times over, independently."""

from __future__ import annotations

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Context, Plan
from uqflow.methods.designs.design import Design, Drawn
from uqflow.methods.sample import Scheme
from uqflow.numerics.arrays import Rng
from uqflow.options import Count


class Replicated(Design):
    size: Count
    """The number of points, in each replicate."""
    replicates: Count = 1
    """Independent copies of the design. Their spread gives statistics honest intervals; 5 to 10 will do."""

    def description(self) -> str:
        """One replicate as it reads in a sentence, such as "a Latin hypercube"."""
        raise NotImplementedError

    def draw_one(self, inputs: Inputs, rng: Rng) -> Drawn:
        """One replicate, of ``size`` points."""
        raise NotImplementedError

    def count(self, plan: Plan) -> int:
        return self.size * self.replicates

    def scheme(self, inputs: Inputs) -> Scheme:
        description = self.description()
        if self.replicates > 1:
            description = f"{self.replicates} replicates of {description}"
        return Scheme(description, replicates=self.replicates)

    def draw(self, context: Context) -> Drawn:
        # Each replicate has a generator of its own, so that adding replicates or points leaves the others as they are.
        copies = [self.draw_one(context.inputs, rng) for rng in context.rng.spawn(self.replicates)]
        return Drawn(np.concatenate([copy.points for copy in copies]), warnings=copies[0].warnings)
