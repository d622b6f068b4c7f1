"""Smolyak's sparse quadrature, by the combination technique [OpenTURNS-Smolyak].

Let Q_l be an input's Gauss rule of l + 1 nodes. For d continuous inputs and a level L, the sparse rule is a signed sum
of small tensor products, over the levels l = (l_1 ... l_d) whose sum |l| is at most L:

    sum over l of (-1)^(L - |l|) C(d - 1, L - |l|) Q_l1 x ... x Q_ld.

Q_0 has one node, the input's mean. So each point leaves that centre along at most L inputs, and is stored by those
alone, which keeps the cost low where inputs are many. Points that several products share are merged.

Discrete inputs are outside the sum: every point is run at every combination of their values.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from uqflow.errors import StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Context, Plan
from uqflow.methods.designs.design import Drawn
from uqflow.methods.designs.levels import grid
from uqflow.methods.designs.quadrature import (
    MAX_NODES,
    Quadrature,
    indicator_basis,
    lagrange_basis,
    nodes_from_normal,
    points_from_nodes,
    rule_of,
    tensor_basis,
)
from uqflow.methods.sample import Sample, Scheme
from uqflow.numerics.arrays import Array, is_constant
from uqflow.numerics.halton import halton
from uqflow.options import Whole

MOST_UNMERGED_POINTS = 1_000_000
"""A bound on cost: Python visits each in turn, even to validate the study."""
POLYNOMIAL_SAMPLE = 4096
"""Points at which the grid's polynomial is sampled. They fix a normal output's variance to 2% or better."""
LARGEST_SAMPLED_GRID = 5000
"""A bound on memory: the sample needs a float for each of its points and each run, 160 MB at this size."""
MOST_VARIANCE_GAP = 0.08
"""The share by which two estimates of one variance may differ. It is 4% of the standard deviation."""

Departures = tuple[tuple[int, float], ...]
"""A point, as the column and the node of each input along which it leaves the centre."""


class _Node(NamedTuple):
    """One node of one input's rule."""

    column: int
    value: float
    weight: Any
    """A number in an integral; in an interpolation, an array of Lagrange's polynomial at the points asked for."""


def _level_combinations(columns: list[int], budget: int) -> Iterator[tuple[tuple[int, int], ...]]:
    """Every choice of levels that sum to at most ``budget``, as the (column, level) pairs whose level is not 0."""
    yield ()
    if budget == 0:
        return
    for index, column in enumerate(columns):
        for level in range(1, budget + 1):
            later_columns = columns[index + 1 :] if level < budget else []  # not copied where none can be raised
            for rest in _level_combinations(later_columns, budget - level):
                yield ((column, level), *rest)


def _coefficient(dimension: int, shortfall: int) -> int:
    """A tensor product's factor in the sum, where its levels add up to ``shortfall`` less than L."""
    if dimension == 0:  # every input is discrete, and the centre is the only point
        return 1
    return (-1) ** shortfall * math.comb(dimension - 1, shortfall)


def _nodes(inputs: Inputs, column: int, level: int, at: Array | None) -> list[_Node]:
    rule = rule_of(inputs, column, level + 1)
    weights = rule.weights if at is None else lagrange_basis(rule.nodes, at[:, column])
    return [_Node(column, value, weight) for value, weight in zip(rule.nodes.tolist(), weights, strict=True)]


class Smolyak(Quadrature):
    """A sparse grid of Gauss rules, with weights, some negative: exact for total degree 2 level + 1."""

    level: Annotated[Whole, Field(lt=MAX_NODES)] = 2
    """0 is one point; each level adds a node along every input."""

    def _sparse_weights(self, inputs: Inputs, at: Array | None = None) -> dict[Departures, Any]:
        """Each point of the continuous inputs' grid, with its weight in the integral.

        Given (m, d) points ``at`` in node space, it has instead its (m,) weights in the polynomial's values there. The
        sum is the same, with Lagrange's polynomials in place of each rule's weights.
        """
        columns = [column for column, law in enumerate(inputs.laws) if not law.discrete]
        nodes = {
            (column, level): _nodes(inputs, column, level, at) for column in columns for level in range(self.level + 1)
        }
        centre = {column: nodes[column, 0][0].value for column in columns}
        weights: defaultdict[Departures, Any] = defaultdict(float)
        for raised in _level_combinations(columns, self.level):
            coefficient = _coefficient(len(columns), self.level - sum(level for _, level in raised))
            if coefficient == 0:
                continue
            # An input at level 0 is at the centre with weight 1, and so needs no factor.
            for point in product(*(nodes[column, level] for column, level in raised)):
                departures = tuple((node.column, node.value) for node in point if node.value != centre[node.column])
                weights[departures] = weights[departures] + coefficient * math.prod(node.weight for node in point)
        return weights

    def count(self, plan: Plan) -> int:
        inputs = plan.inputs
        value_counts = [len(rule_of(inputs, column, 1).nodes) for column, law in enumerate(inputs.laws) if law.discrete]
        combinations = math.prod(value_counts)
        continuous = inputs.dimension - len(value_counts)
        unmerged = math.comb(2 * continuous + self.level, self.level)  # the sum over l of prod (l_j + 1)
        plan.check_size(unmerged * combinations, "level")
        if unmerged > MOST_UNMERGED_POINTS:
            raise StudyError(
                f"this asks for about {unmerged:,} runs; a sparse grid may have {MOST_UNMERGED_POINTS:,}", "level"
            )
        return len(self._sparse_weights(inputs)) * combinations

    def scheme(self, inputs: Inputs) -> Scheme:
        return Scheme("a Smolyak quadrature", weighted=True, exact_degree=2 * self.level + 1)

    def draw(self, context: Context) -> Drawn:
        inputs = context.inputs
        sparse = self._sparse_weights(inputs)
        # The continuous inputs at their centre, with a row for each combination of the discrete ones.
        centre_rules = [rule_of(inputs, column, 1) for column in range(inputs.dimension)]
        centres = grid([rule.nodes for rule in centre_rules])
        centre_weights = grid([rule.weights for rule in centre_rules]).prod(axis=1)

        nodes = np.tile(centres, (len(sparse), 1, 1))  # with shape (sparse points, combinations, d)
        for row, departures in enumerate(sparse):
            for column, value in departures:
                nodes[row, :, column] = value
        weights = np.outer(list(sparse.values()), centre_weights).ravel()
        return Drawn(points_from_nodes(inputs, nodes.reshape(-1, inputs.dimension)), weights)

    def interpolation(self, inputs: Inputs, at: Array) -> Array:
        sparse = self._sparse_weights(inputs, at)
        continuous = np.array([np.broadcast_to(weight, len(at)) for weight in sparse.values()])
        discrete = [indicator_basis(law.atoms[0], x) for x, law in zip(at.T, inputs.laws, strict=True) if law.discrete]
        return tensor_basis([continuous, *discrete], len(at))

    def inconsistent(self, sample: Sample, tables: dict[str, Array]) -> list[str]:
        """The outputs whose variance by the weights is not that of the polynomial through their runs.

        A variance integrates the output's square, which has twice the degree, and negative weights magnify what the
        grid misses of it. The polynomial's own variance is found by sampling it. This check is uqflow's own.
        """
        inputs = sample.inputs
        if len(sample) > LARGEST_SAMPLED_GRID:
            return []
        normal = ndtri(halton(POLYNOMIAL_SAMPLE, inputs.dimension, np.random.default_rng(0)))
        interpolation = self.interpolation(inputs, nodes_from_normal(inputs, normal)).T
        names = []
        for name, values in tables.items():
            centred = values - np.average(values, axis=0, weights=sample.weights)
            by_weights = np.average(centred**2, axis=0, weights=sample.weights).sum()
            squares = ((interpolation @ centred) ** 2).sum(axis=1)
            by_sampling = squares.mean()
            sampling_error = squares.std() / np.sqrt(len(squares))
            allowed = MOST_VARIANCE_GAP * by_sampling + 2 * sampling_error
            if not is_constant(values) and abs(by_weights - by_sampling) > allowed:
                names.append(name)
        return names
