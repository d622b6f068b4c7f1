"""Shapley effects: shares of the variance that sum to 1, for dependent inputs too.

Let the inputs become known one by one, in some order. With the first k known, the variance that is left is

    L_k = E[var(y | the first k inputs)],   from L_0 = var(y) down to L_d = 0.

An input's effect is the fall L_(k-1) - L_k at its turn, averaged over all the orders, over var(y). Averaging over all
orders or over random ones is as in [R-sensitivity-Shapley], which estimates each L_k by two nested loops.

Here one loop does. A block takes an order and draws a point. For each k it draws the point again given its first k
values, and half the squared change in the output estimates L_k. For a stochastic solver L_d is not 0 but the noise's
variance, which the block's repeats measure.
"""

from __future__ import annotations

import math
from itertools import permutations
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import ndtr, ndtri

from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import raise_rare_values
from uqflow.methods.base import Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity
from uqflow.methods.sensitivity import indices
from uqflow.methods.sensitivity.blocks import Layout, block_outputs, run_blocks
from uqflow.methods.sensitivity.figures import show_indices
from uqflow.methods.sensitivity.indices import Estimate, SensitivityResult
from uqflow.numerics.arrays import NEAR_ZERO, Array, Rng
from uqflow.options import Count
from uqflow.report.views import Section

_RANDOM_PAIRS = 128
"""Of an order and its reverse. Each order costs a factorisation of the copulas, so blocks share them. The pairs are
the independent units of the intervals, and this many give their width to about 6%."""
_MOST_INPUTS_FOR_ALL_ORDERS = 5
"""They have 120 orders. Six have 720, which is more than the random ones."""
_LEAST_BLOCKS_PER_ORDER = 4
"""All the orders are used only if each gets this many blocks, so that one block more or less matters little."""


class _Orders(NamedTuple):
    """The orders in which the inputs become known. The blocks take them in turn."""

    columns: Array
    """With shape (orders, d): the column that comes first, second..."""
    are_all: bool
    """Whether they are all that there are. If not, they are random, and each even row is followed by its reverse."""

    @classmethod
    def draw(cls, dimension: int, size: int, rng: Rng) -> _Orders:
        if dimension <= _MOST_INPUTS_FOR_ALL_ORDERS and size >= _LEAST_BLOCKS_PER_ORDER * math.factorial(dimension):
            return cls(rng.permutation(list(permutations(range(dimension)))), are_all=True)
        forward = np.argsort(rng.random((_RANDOM_PAIRS, dimension)))
        # An input that comes early in one order comes late in its reverse, so their errors partly cancel.
        return cls(np.stack([forward, forward[:, ::-1]], axis=1).reshape(-1, dimension), are_all=False)

    def of_blocks(self, blocks: Array) -> Array:
        """The row of ``columns`` for each of these block numbers."""
        return blocks % len(self.columns)


def _coordinates(inputs: Inputs, size: int, rng: Rng) -> tuple[Array, Array]:
    """Two independent points for each block, as (size, 2, d) normal coordinates, and the blocks' (size,) weights.

    Rare values of discrete inputs are drawn more often, and weighed down.
    """
    normal = rng.standard_normal((2 * size, inputs.dimension))
    unit = ndtr(normal)
    raised, weights = raise_rare_values(inputs, unit)
    normal = np.where(raised == unit, normal, ndtri(raised))  # a round trip would cost the upper tail its digits
    return normal.reshape(size, 2, -1), weights.reshape(size, 2).prod(axis=1)


def _block_points(inputs: Inputs, order: Array, normal: Array) -> Array:
    """The (m, d + 1, d) points of m blocks that share an order, from their (m, 2, d) coordinates.

    Point k takes the first set of coordinates for the first k inputs, and the second set for the rest. Each copula is
    applied in that same order, so that an input depends only on those before it. Point k then shares its first k
    values with point d, and has the rest from their conditional law.
    """
    turn = np.argsort(order)  # of each column
    is_known = turn < np.arange(inputs.dimension + 1)[:, None]
    scores = np.where(is_known, normal[:, :1], normal[:, 1:]).reshape(-1, inputs.dimension)
    for copula in inputs.copulas:
        reordered = copula.reordered(np.argsort(turn[copula.columns]))
        scores[:, reordered.columns] = reordered.couple(scores[:, reordered.columns])
    return inputs.from_scores(scores).reshape(len(normal), -1, inputs.dimension)


def _layout(dimension: int, stochastic: bool) -> Layout:
    """The run that is repeated is point d, with which all the others are compared."""
    return Layout(dimension + 1, stochastic, repeated=dimension)


class _Terms(NamedTuple):
    """Each block's estimates, which are halved squares of differences between its runs."""

    left: Array
    """Of L_0 to L_d, with shape (blocks, d + 1)."""
    variances: Array
    """Of the whole variance, with shape (blocks,)."""
    noise: Array | None
    """Of a stochastic solver's own variance, with shape (blocks,)."""


def _terms(values: Array, weights: Array, layout: Layout) -> _Terms:
    """From one output's (blocks, runs of a block, times) values, and the (blocks,) importance weights."""
    last = layout.repeated
    values = values * np.sqrt(weights)[:, None, None]  # so that each square has its block's weight
    from_last = ((values - values[:, [last]]) ** 2).sum(axis=2) / 2
    left = from_last[:, : layout.width].copy()
    if not layout.stochastic:
        return _Terms(left, left[:, 0] + NEAR_ZERO, None)
    # Every L_k holds the noise that the common seed leaves. So must L_d, or the last input would be credited with it.
    left[:, last] = from_last[:, layout.same_seed_repeat]
    # Point 0 and the repeat with a fresh seed share neither an input nor their noise.
    variances = ((values[:, 0] - values[:, layout.fresh_seed_repeat]) ** 2).sum(axis=1) / 2
    return _Terms(left, variances + NEAR_ZERO, from_last[:, layout.fresh_seed_repeat])


def _effects(terms: _Terms, orders: _Orders, blocks: Array) -> Estimate:
    """The (d,) effects, from the terms of the blocks with these numbers."""
    rows = orders.of_blocks(blocks)
    falls_by_turn = -np.diff(terms.left)
    falls_by_input = np.take_along_axis(falls_by_turn, np.argsort(orders.columns)[rows], axis=1)
    estimate = indices.ratio(falls_by_input, terms.variances)
    if orders.are_all:
        return estimate
    # The choice of orders is an error too, which the blocks of one pair share. So each pair counts as one block.
    pairs = rows // 2
    influence = np.array([estimate.influence[pairs == pair].mean(axis=0) for pair in np.unique(pairs)])
    return Estimate(estimate.values, influence)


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
        inputs = context.inputs
        layout = _layout(inputs.dimension, context.model.stochastic)
        orders = _Orders.draw(inputs.dimension, self.size, context.rng)
        normal, weights = _coordinates(inputs, self.size, context.rng)

        def points_of(blocks: slice) -> Array:
            rows = orders.of_blocks(np.arange(self.size)[blocks])
            points = np.empty((len(rows), layout.width, inputs.dimension))
            for row in np.unique(rows):
                points[rows == row] = _block_points(inputs, orders.columns[row], normal[blocks][rows == row])
            return points

        runs = run_blocks(context, self.size, layout, points_of)
        warnings: list[str] = []
        outputs = {}
        for name, output in block_outputs(runs, layout, self.output, self.drop_failed, warnings).items():
            if output is None:
                outputs[name] = indices.blank_fields(("shapley", "shapley_interval"), inputs.names)
                continue
            held_out = context.held_out.get(name)
            terms = _terms(output.values, weights[output.blocks], layout)
            found = indices.index_fields("shapley", inputs.names, _effects(terms, orders, output.blocks), held_out)
            if terms.noise is not None:
                found |= indices.noise_fields(terms.noise, terms.variances, held_out)
            outputs[name] = found
            warnings += indices.convergence_warnings(name, found, ("shapley",), held_out)
        return SensitivityResult(outputs, calls=len(runs), warnings=warnings)

    def quantities(self, result: SensitivityResult) -> dict[str, Quantity]:
        return indices.index_quantities(result, "shapley")

    def show(self, result: SensitivityResult, context: Context, section: Section) -> None:
        show_indices(result, section, ["shapley"], "Shapley effect")
