"""Gauss quadrature designs: what they share, and the full tensor product. ``smolyak`` has the sparse one.

A quadrature takes a mean as a weighted sum of runs, E[y] = sum w_i y(x_i). That is the exact mean of the polynomial
which passes through the runs, so the design also makes a few far runs to check that the output is that polynomial.

Each input has its own rule of k nodes, which is exact up to degree 2 k - 1 under its law. Nodes live in node space:
an independent input by its value, and a dependent one by its standard normal coordinate, in which the law is a product.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from uqflow.errors import StudyError, listing
from uqflow.inputs.joint import Inputs
from uqflow.inputs.polynomials import hermite, polynomials_of
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.batches import RunsAhead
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
from uqflow.numerics.arrays import Array

MAX_NODES = 30
"""Of one input's rule. A normal input's outer nodes are then nearly 10 standard deviations out."""
MAX_DISCRETE_VALUES = 100
"""A discrete input takes all its values, each of which multiplies the runs."""
DEFAULT_NODES = 3
"""Exact to degree 5, and so for the variance of an output that is quadratic in each input."""


class Rule(NamedTuple):
    """The quadrature of one input."""

    nodes: Array
    """With shape (k,), in node space."""
    weights: Array
    """With shape (k,). They sum to 1."""


def rule_of(inputs: Inputs, column: int, size: int) -> Rule:
    """An input's rule of ``size`` nodes. A discrete input takes all its values, as a solver cannot run between them."""
    law = inputs.laws[column]
    is_dependent = column in inputs.coupled
    if not law.discrete:
        polynomials = hermite(size) if is_dependent else polynomials_of(law, size)
        return Rule(*polynomials.gauss_rule(size))
    values, probabilities = law.atoms
    if is_dependent or len(values) > MAX_DISCRETE_VALUES:
        raise StudyError(
            f"quadrature takes a discrete input only if independent, with up to {MAX_DISCRETE_VALUES} values, "
            f"unlike {inputs.names[column]}"
        )
    return Rule(values, probabilities)


def _is_dependent(inputs: Inputs) -> Array:
    return np.isin(np.arange(inputs.dimension), inputs.coupled)


def points_from_nodes(inputs: Inputs, nodes: Array) -> Array:
    """(n, d) points in the inputs' own units, from node space."""
    if not inputs.coupled:
        return nodes
    is_dependent = _is_dependent(inputs)
    normal = np.where(is_dependent, nodes, 0)  # the other columns are not used
    return np.where(is_dependent, inputs.from_normal(normal), nodes)


def nodes_from_normal(inputs: Inputs, normal: Array) -> Array:
    """(n, d) points in node space, from independent standard normal coordinates."""
    return np.where(_is_dependent(inputs), normal, inputs.from_normal(normal))


def lagrange_basis(nodes: Array, x: Array) -> Array:
    """With shape (k, len(x)): for each of the k nodes, the polynomial that is 1 there and 0 at the others.

    L_i(x) = prod over j != i of (x - x_j) / (x_i - x_j).
    """
    basis = []
    for index, node in enumerate(nodes):
        others = np.delete(nodes, index)
        basis.append(((x[:, None] - others) / (node - others)).prod(axis=1))
    return np.array(basis)


def indicator_basis(nodes: Array, x: Array) -> Array:
    """What stands for ``lagrange_basis`` along a discrete input, whose every value is a node."""
    return (nodes[:, None] == x).astype(float)


def tensor_basis(bases: list[Array], size: int) -> Array:
    """Every product of one row from each (k_j, size) basis, in the order of ``grid``; with shape (prod k_j, size)."""
    products = np.ones((1, size))
    for basis in bases:
        products = (products[:, None] * basis).reshape(-1, size)
    return products


class Quadrature(Design):
    """A design with weights, which checks whether the output is the polynomial that it integrates."""

    checks: Checks = DEFAULT_CHECKS

    def interpolation(self, inputs: Inputs, at: Array) -> Array:
        """With shape (n, len(at)): each run's weight in that polynomial's value, at points in node space."""
        raise NotImplementedError

    def inconsistent(self, sample: Sample, tables: dict[str, Array]) -> list[str]:
        """The outputs, given as (n, times) arrays, whose moments the design's own runs contradict."""
        return []

    def plan(self, plan: Plan) -> Forecast:
        forecast = super().plan(plan)
        if not self.evaluate or not self.checks:
            return forecast
        return replace(forecast, runs=forecast.runs + self.checks, rounds=1 if plan.batch else 2)

    def run(self, context: Context) -> DesignResult:
        if self.checks and context.batch:  # only then, since a nightly baseline holds each step's first round as it was
            far = context.inputs.from_normal(check_coordinates(self.checks, context.inputs.dimension))
            context = replace(context, model=RunsAhead(context.model, far))
        result = super().run(context)
        assert result.sample is not None
        if self.evaluate and self.checks and not result.failed:
            caveats = self._check(result.sample, context)
            result.sample = replace(result.sample, caveats=(*result.sample.caveats, *caveats))
            result.warnings += caveats
        return result

    def _check(self, sample: Sample, context: Context) -> list[str]:
        """Make the far runs, and warn of the outputs that are not their polynomials there."""
        inputs = context.inputs
        normal = check_coordinates(self.checks, inputs.dimension)
        runs = context.model(inputs.from_normal(normal))
        interpolation = self.interpolation(inputs, nodes_from_normal(inputs, normal)).T
        formulas, tables = {}, {}
        for name, output in sample.outputs().items():
            if isinstance(output, Series):
                times, table = output.on_grid()
            else:
                times, table = None, output[:, None]
            mean = np.average(table, axis=0, weights=sample.weights)
            variance = np.average((table - mean) ** 2, axis=0, weights=sample.weights).sum()
            variance = max(variance, 0)  # negative weights can make it negative
            formulas[name] = Formula(mean + interpolation @ (table - mean), mean, variance, times)
            tables[name] = table

        warnings = []
        unconverged = list(dict.fromkeys([*contradicted(formulas, runs), *self.inconsistent(sample, tables)]))
        if unconverged:
            cure = "The solver's noise may be the cause; use" if context.model.stochastic else "Refine it, or use"
            warnings.append(
                f"The quadrature has not converged for {listing(unconverged, 5)}: the polynomial through its points "
                f"is not the output, so the moments may be far off. {cure} design: sobol."
            )
        return warnings + incomplete_checks(formulas, runs)


class Gauss(Quadrature):
    """The product of each input's own Gauss rule, with weights: exact for degree 2 levels - 1 in every input."""

    levels: Levels = DEFAULT_NODES
    """Nodes for every input, or a mapping by input."""

    def _sizes(self, inputs: Inputs) -> list[int]:
        sizes = per_column(self.levels, inputs, DEFAULT_NODES)
        if not all(isinstance(size, int) and size <= MAX_NODES for size in sizes):
            raise StudyError(f"give a number of nodes, up to {MAX_NODES}", "levels")
        return sizes

    def _rules(self, inputs: Inputs) -> list[Rule]:
        return [rule_of(inputs, column, size) for column, size in enumerate(self._sizes(inputs))]

    def count(self, plan: Plan) -> int:
        return math.prod(len(rule.nodes) for rule in self._rules(plan.inputs))

    def scheme(self, inputs: Inputs) -> Scheme:
        return Scheme("a Gauss quadrature", weighted=True, exact_degree=2 * min(self._sizes(inputs)) - 1)

    def draw(self, context: Context) -> Drawn:
        rules = self._rules(context.inputs)
        nodes = grid([rule.nodes for rule in rules])
        weights = grid([rule.weights for rule in rules]).prod(axis=1)
        return Drawn(points_from_nodes(context.inputs, nodes), weights)

    def interpolation(self, inputs: Inputs, at: Array) -> Array:
        bases = [
            indicator_basis(rule.nodes, x) if law.discrete else lagrange_basis(rule.nodes, x)
            for rule, x, law in zip(self._rules(inputs), at.T, inputs.laws, strict=True)
        ]
        return tensor_basis(bases, len(at))
