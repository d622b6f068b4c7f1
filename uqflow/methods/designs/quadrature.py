"""Gauss quadrature designs: the tensor product, and Smolyak's sparse combination."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from uqflow.errors import StudyError, listing
from uqflow.inputs.joint import Inputs
from uqflow.inputs.polynomials import hermite, polynomials_of
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.designs.design import Design, DesignResult, Drawn
from uqflow.methods.designs.far_checks import (
    DEFAULT_CHECKS,
    Checks,
    Formula,
    check_coordinates,
    contradicted,
    incomplete_checks,
)
from uqflow.methods.designs.levels import Levels, grid, per_column
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array, is_constant
from uqflow.numerics.halton import halton
from uqflow.options import Whole

MAX_NODES = 30
MAX_VALUES = 100
POLYNOMIAL_SAMPLE, LARGEST_SAMPLED_GRID = 4096, 5000
"""Their product is the size of an array."""
MOST_VARIANCE_GAP = 0.08
"""Between two estimates of one variance. It is 4% of the standard deviation."""


def _rule(inputs: Inputs, column: int, size: int) -> tuple[Array, Array]:
    """One input's nodes and weights. A dependent input's are in standard normal space; a discrete one takes all its
    values, since a solver cannot run between them."""
    law = inputs.laws[column]
    if law.discrete and (column in inputs.coupled or len(law.atoms[0]) > MAX_VALUES):
        name = inputs.names[column]
        raise StudyError(
            f"quadrature takes a discrete input only if independent, with up to {MAX_VALUES} values, unlike {name}"
        )
    if law.discrete:
        return law.atoms
    return (hermite(size) if column in inputs.coupled else polynomials_of(law, size)).gauss_rule(size)


def _in_place(inputs: Inputs, nodes: Array) -> Array:
    if coupled := inputs.coupled:
        nodes[:, coupled] = inputs.from_normal(np.where(np.isin(np.arange(nodes.shape[1]), coupled), nodes, 0))[
            :, coupled
        ]
    return nodes


def _cardinal(nodes: Array, x: Array, discrete: bool) -> Array:
    """With shape (nodes, len(x)): Lagrange's polynomials, each 1 at its own node and 0 at the others."""
    if discrete:
        return 1.0 * (nodes[:, None] == x)
    others = [np.delete(nodes, index) for index in range(len(nodes))]
    return np.array(
        [((x[:, None] - rest) / (node - rest)).prod(axis=1) for node, rest in zip(nodes, others, strict=True)]
    )


def _in_node_space(inputs: Inputs, normal: Array) -> Array:
    """Points as the rules take them: a dependent input by its normal coordinate, any other by its value."""
    return np.where(np.isin(np.arange(inputs.dimension), inputs.coupled), normal, inputs.from_normal(normal))


class Quadrature(Design):
    """A quadrature integrates the polynomial through its points. Its checks test whether the output is that one."""

    checks: Checks = DEFAULT_CHECKS

    def interpolation(self, inputs: Inputs, at: Array) -> Array:
        """With shape (design points, len(at)): each run's weight in that polynomial, at points in node space."""
        raise NotImplementedError

    def plan(self, plan: Plan) -> Forecast:
        forecast = super().plan(plan)
        return replace(forecast, runs=forecast.runs + self.checks) if self.evaluate else forecast

    def run(self, context: Context) -> DesignResult:
        result = super().run(context)
        assert result.sample is not None
        if self.evaluate and self.checks and not result.failed:
            caveats = self._checked(result.sample, context)
            result.sample = replace(result.sample, caveats=(*result.sample.caveats, *caveats))
            result.warnings += caveats
        return result

    def _checked(self, sample: Sample, context: Context) -> list[str]:
        inputs, normal = context.inputs, check_coordinates(self.checks, context.inputs.dimension)
        runs = context.model(inputs.from_normal(normal))
        interpolation = self.interpolation(inputs, _in_node_space(inputs, normal)).T
        formulas, tables = {}, {}
        for name, found in sample.outputs().items():
            times, tables[name] = found.on_grid() if isinstance(found, Series) else (None, found[:, None])
            mean = np.average(tables[name], axis=0, weights=sample.weights)
            variance = np.average((tables[name] - mean) ** 2, axis=0, weights=sample.weights).sum()
            formulas[name] = Formula(mean + interpolation @ (tables[name] - mean), mean, max(variance, 0), times)
        names = list(dict.fromkeys([*contradicted(formulas, runs), *self.inconsistent(sample, tables)]))
        if not names:
            return incomplete_checks(formulas, runs)
        cure = "The solver's noise may be the cause; use" if context.model.stochastic else "Refine it, or use"
        return [
            f"The quadrature has not converged for {listing(names, 5)}: the polynomial through its points is not the "
            f"output, so the moments may be far off. {cure} design: sobol.",
            *incomplete_checks(formulas, runs),
        ]

    def inconsistent(self, sample: Sample, tables: dict[str, Array]) -> list[str]:
        """The outputs, given as (points, times) arrays, whose moments the design's own runs contradict."""
        return []


class Gauss(Quadrature):
    """The product of each input's own Gauss rule, with weights: exact for degree 2 levels - 1 in every input."""

    levels: Levels = 3
    """Nodes for every input, or a mapping by input."""

    def sizes(self, inputs: Inputs) -> list[int]:
        sizes = per_column(self.levels, inputs, 3)
        if not all(isinstance(size, int) and size <= MAX_NODES for size in sizes):
            raise StudyError(f"give a number of nodes, up to {MAX_NODES}", "levels")
        return sizes

    def _rules(self, inputs: Inputs) -> list[tuple[Array, Array]]:
        return [_rule(inputs, column, size) for column, size in enumerate(self.sizes(inputs))]

    def count(self, plan: Plan) -> int:
        return math.prod(len(nodes) for nodes, _ in self._rules(plan.inputs))

    def scheme(self, inputs: Inputs) -> Scheme:
        return Scheme("a Gauss quadrature", weighted=True, exact_degree=2 * min(self.sizes(inputs)) - 1)

    def draw(self, context: Context) -> Drawn:
        nodes, weights = zip(*self._rules(context.inputs), strict=True)
        return Drawn(_in_place(context.inputs, grid(list(nodes))), grid(list(weights)).prod(axis=1))

    def interpolation(self, inputs: Inputs, at: Array) -> Array:
        axes = zip(self._rules(inputs), at.T, inputs.laws, strict=True)
        return _tensor([_cardinal(nodes, x, law.discrete) for (nodes, _), x, law in axes], len(at))


def _tensor(factors: list[Array], size: int) -> Array:
    """The products of a row of each (nodes, size) factor, in the order of ``grid``."""
    products = np.ones((1, size))
    for factor in factors:
        products = (products[:, None] * factor).reshape(-1, size)
    return products


def _raised(columns: list[int], total: int) -> Iterator[tuple[tuple[int, int], ...]]:
    """Every way to raise some of the columns' levels by at most ``total`` in all."""
    yield ()
    for index, column in enumerate(columns if total else []):
        for level in range(1, total + 1):
            yield from (
                ((column, level), *rest)
                for rest in _raised(columns[index + 1 :] if level < total else [], total - level)
            )


class Smolyak(Quadrature):
    """A sparse grid of Gauss rules, with weights, some negative: exact for total degree 2 level + 1."""

    level: Annotated[Whole, Field(lt=MAX_NODES)] = 2
    """0 is one point; each level adds a node along every input."""

    def _sparse(self, inputs: Inputs, at: Array | None = None) -> dict[tuple[tuple[int, float], ...], Any]:
        """The weight of each point of the continuous inputs, named by where it leaves the centre.

        It is the weight in the integral; or, given points ``at``, an array of those in the interpolation there.
        """
        columns = [column for column, law in enumerate(inputs.laws) if not law.discrete]
        rules = {(c, level): _rule(inputs, c, level + 1) for c in columns for level in range(self.level + 1)}
        if at is not None:
            rules = {(c, level): (x, _cardinal(x, at[:, c], False)) for (c, level), (x, _) in rules.items()}
        weights: defaultdict[tuple[tuple[int, float], ...], Any] = defaultdict(float)
        for raised in _raised(columns, self.level):
            below = self.level - sum(level for _, level in raised)
            if not (factor := (-1) ** below * math.comb(len(columns) - 1, below) if columns else 1):
                continue
            axes = [
                [(c, x, w) for x, w in zip(rules[c, level][0].tolist(), rules[c, level][1], strict=True)]
                for c, level in raised
            ]
            for point in product(*axes):
                away = tuple((c, x) for c, x, _ in point if x != rules[c, 0][0][0])
                weights[away] = weights[away] + factor * math.prod(w for *_, w in point)
        return weights

    def count(self, plan: Plan) -> int:
        inputs = plan.inputs
        discrete = [len(_rule(inputs, column, 1)[0]) for column, law in enumerate(inputs.laws) if law.discrete]
        unmerged = math.comb(2 * (inputs.dimension - len(discrete)) + self.level, self.level)
        plan.check_size(unmerged * math.prod(discrete), "level")
        if unmerged > 1_000_000:
            raise StudyError(f"this asks for about {unmerged:,} runs; a sparse grid may have a million", "level")
        return len(self._sparse(inputs)) * math.prod(discrete)

    def scheme(self, inputs: Inputs) -> Scheme:
        return Scheme("a Smolyak quadrature", weighted=True, exact_degree=2 * self.level + 1)

    def draw(self, context: Context) -> Drawn:
        inputs, sparse = context.inputs, self._sparse(context.inputs)
        centre_nodes, centre_weights = zip(
            *(_rule(inputs, column, 1) for column in range(inputs.dimension)), strict=True
        )
        base = grid(list(centre_nodes))
        nodes = np.tile(base, (len(sparse), 1, 1))
        for row, away in enumerate(sparse):
            for column, value in away:
                nodes[row, :, column] = value
        weights = np.outer(list(sparse.values()), grid(list(centre_weights)).prod(axis=1)).ravel()
        return Drawn(_in_place(inputs, nodes.reshape(-1, inputs.dimension)), weights)

    def interpolation(self, inputs: Inputs, at: Array) -> Array:
        continuous = np.array([np.broadcast_to(weight, len(at)) for weight in self._sparse(inputs, at).values()])
        discrete = [_cardinal(law.atoms[0], x, True) for x, law in zip(at.T, inputs.laws, strict=True) if law.discrete]
        return _tensor([continuous, *discrete], len(at))

    def inconsistent(self, sample: Sample, tables: dict[str, Array]) -> list[str]:
        """Negative weights magnify what the grid misses of the output's square. So the variance that they give is
        compared with that of the polynomial itself, by sampling it."""
        inputs = sample.inputs
        if len(sample) > LARGEST_SAMPLED_GRID:
            return []
        normal = ndtri(halton(POLYNOMIAL_SAMPLE, inputs.dimension, np.random.default_rng(0)))
        interpolation, names = self.interpolation(inputs, _in_node_space(inputs, normal)).T, []
        for name, values in tables.items():
            centred = values - np.average(values, axis=0, weights=sample.weights)
            stated = np.average(centred**2, axis=0, weights=sample.weights).sum()
            squares = ((interpolation @ centred) ** 2).sum(axis=1)
            allowed = MOST_VARIANCE_GAP * squares.mean() + 2 * squares.std() / np.sqrt(len(squares))
            if not is_constant(values) and abs(stated - squares.mean()) > allowed:
                names.append(name)
        return names
