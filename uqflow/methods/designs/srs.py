"""Simple random sampling: independent draws from the inputs' joint law [Gaudier2014, "Simple Random Sampling"]."""

from __future__ import annotations

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Context, Plan
from uqflow.methods.designs.design import Design, Drawn
from uqflow.methods.designs.pairing import paired_positions
from uqflow.methods.sample import Scheme
from uqflow.options import Count


class Srs(Design):
    """Independent random points. A larger size keeps the earlier points, so only the new ones cost runs."""

    size: Count
    """The number of points."""
    iman_conover: bool = False
    """Pair the values so that the rank correlations are met exactly. The runs are then no longer independent."""

    def count(self, plan: Plan) -> int:
        return self.size

    def scheme(self, inputs: Inputs) -> Scheme:
        if self.iman_conover:
            return Scheme("a random sample with Iman-Conover pairing")
        return Scheme("a simple random sample", independent=True)

    def draw(self, context: Context) -> Drawn:
        points = context.inputs.sample(self.size, context.rng)
        if not self.iman_conover:
            return Drawn(points)
        # Each column keeps its values, in the order that the pairing gives.
        places, warnings = paired_positions(context.inputs, self.size, context.rng)
        paired = np.take_along_axis(np.sort(points, axis=0), places, axis=0)
        return Drawn(paired, warnings=tuple(warnings))
