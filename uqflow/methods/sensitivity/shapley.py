"""Shapley effects (Owen, 2014), by one loop over random orders as in Goda (2021), extended to dependent inputs.

For an order of the inputs, a point is drawn, and then again given its first k values. Half the squared change in the
output estimates the variance left once those k are known, and each input is credited with the fall that it brings.
For a stochastic solver, the variance that is left once all the inputs are known is the noise's.
"""

from __future__ import annotations

import math
from itertools import permutations
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.special import ndtr, ndtri

from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import raise_rare_values
from uqflow.methods.base import Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity
from uqflow.methods.sensitivity import indices
from uqflow.methods.sensitivity.blocks import Layout, run_blocks, varying, whole_blocks
from uqflow.methods.sensitivity.indices import SensitivityResult
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Count
from uqflow.report.views import Section

_ORDERS = 256


def _chains(inputs: Inputs, order: Array, normal: Array) -> Array:
    """From (m, 2, d) coordinates, the (m, d + 1, d) points that share their first 0, 1 ... d inputs with the last."""
    turn = np.argsort(order)
    kept = turn < np.arange(inputs.dimension + 1)[:, None]
    scores = np.where(kept, normal[:, :1], normal[:, 1:]).reshape(-1, inputs.dimension)
    for copula in inputs.copulas:
        reordered = copula.reordered(np.argsort(turn[copula.columns]))
        scores[:, reordered.columns] = reordered.couple(scores[:, reordered.columns])
    return inputs.from_scores(scores).reshape(len(normal), -1, inputs.dimension)


def _coordinates(inputs: Inputs, size: int, rng: Rng) -> tuple[Array, Array]:
    """Two points for each block, as (size, 2, d) normal coordinates, and each block's weight."""
    normal = rng.standard_normal((2 * size, inputs.dimension))
    unit = ndtr(normal)
    raised, weights = raise_rare_values(inputs, unit)
    normal = np.where(raised == unit, normal, ndtri(raised))
    return normal.reshape(size, 2, -1), weights.reshape(size, 2).prod(axis=1)


def _layout(dimension: int, stochastic: bool) -> Layout:
    return Layout(dimension + 1, stochastic, repeated=dimension)


class Shapley(Method):
    """Shares of the variance that sum to 1, for dependent inputs too. It costs size * (inputs + 1) runs, so it is
    usually run on a metamodel."""

    size: Annotated[Count, Field(ge=16)] = 4096
    """The number of blocks."""
    output: OutputName = None
    drop_failed: bool = False
    """Leave out every block with a failed run, instead of stopping."""
    model: ModelStep = None

    def plan(self, plan: Plan) -> Forecast:
        plan.check_output(self.output, scalar=False)
        return Forecast(plan.check_size(self.size * _layout(plan.inputs.dimension, plan.stochastic).runs))

    def run(self, context: Context) -> SensitivityResult:
        inputs, rng, dimension = context.inputs, context.rng, context.inputs.dimension
        complete = dimension <= 5 and self.size >= 4 * math.factorial(dimension)
        orders = (
            rng.permutation(list(permutations(range(dimension))))
            if complete
            else np.argsort(rng.random((_ORDERS // 2, dimension)))
        )
        orders = orders if complete else np.stack([orders, orders[:, ::-1]], axis=1).reshape(-1, dimension)
        which, (normal, weights) = np.arange(self.size) % len(orders), _coordinates(inputs, self.size, rng)

        def points_of(rows: slice) -> Array:
            points = np.empty((len(which[rows]), dimension + 1, dimension))
            for index in np.unique(which[rows]):
                points[which[rows] == index] = _chains(inputs, orders[index], normal[rows][which[rows] == index])
            return points

        layout = _layout(dimension, context.model.stochastic)
        runs = run_blocks(context, self.size, layout, points_of)
        warnings: list[str] = []
        kept, whole = whole_blocks(runs, layout.runs, self.drop_failed, warnings)
        outputs: dict[str, Any] = varying(kept, layout.runs, context, self.output, warnings)
        for name, output in outputs.items():
            if not output:
                continue
            blocks, held_out = whole[output.blocks], context.held_out.get(name)
            values = output.values * np.sqrt(weights[blocks])[:, None, None]
            left = ((values - values[:, [dimension]]) ** 2).sum(axis=2) / 2
            variances = left[:, 0] + 1e-300
            if layout.stochastic:
                left[:, dimension] = left[:, dimension + 1]
                variances = ((values[:, 0] - values[:, -1]) ** 2).sum(axis=1) / 2 + 1e-300
            falls = np.take_along_axis(-np.diff(left[:, : dimension + 1]), np.argsort(orders)[which[blocks]], axis=1)
            estimate, influence = indices.ratio(falls, variances)
            if not complete:  # blocks that share an order are not independent
                pairs = which[blocks] // 2
                influence = np.array([influence[pairs == pair].mean(axis=0) for pair in np.unique(pairs)])
            outputs[name] = indices.with_intervals("shapley", inputs.names, estimate, influence, held_out)
            if layout.stochastic:
                outputs[name] |= indices.noise_share(left[:, -1], variances, held_out)
            warnings += indices.unsettled(name, outputs[name], ("shapley",), held_out)
        return SensitivityResult(
            indices.or_nothing(outputs, inputs.names, ("shapley", "shapley_interval")), len(runs), warnings=warnings
        )

    def quantities(self, result: SensitivityResult) -> dict[str, Quantity]:
        return indices.index_quantities(result, "shapley")

    def show(self, result: SensitivityResult, context: Context, section: Section) -> None:
        indices.show_indices(result, section, ["shapley"], "Shapley effect")
