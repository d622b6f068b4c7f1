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
        raise NotImplementedError

    def draw_one(self, inputs: Inputs, rng: Rng) -> Drawn:
        raise NotImplementedError

    def count(self, plan: Plan) -> int:
        return self.size * self.replicates

    def scheme(self, inputs: Inputs) -> Scheme:
        copies = f"{self.replicates} replicates of " * (self.replicates > 1)
        return Scheme(copies + self.description(), replicates=self.replicates)

    def draw(self, context: Context) -> Drawn:
        copies = [self.draw_one(context.inputs, rng) for rng in context.rng.spawn(self.replicates)]
        return Drawn(np.concatenate([copy.points for copy in copies]), warnings=copies[0].warnings)
