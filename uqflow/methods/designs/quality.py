"""How well a design fills the unit cube: its minimum spanning tree (Franco, 2008) and its centred discrepancy.

SciPy's spanning tree needs the n-by-n matrix of distances, so Prim's algorithm is written out, a row at a time.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

from uqflow.inputs.joint import Inputs
from uqflow.numerics.arrays import Array
from uqflow.numerics.halton import halton
from uqflow.numerics.ranks import positions

AUTOMATIC_SIZE = 3000
AUTOMATIC_WORK = 1e8


def is_cheap(size: int, dimension: int) -> bool:
    return size <= AUTOMATIC_SIZE and size**2 * dimension <= AUTOMATIC_WORK and dimension <= 1000


def tree_edges(designs: Array) -> Array:
    """The edge lengths of the minimum spanning tree of each design in an (m, n, d) array."""
    count, size, _ = designs.shape
    each, centred = np.arange(count), designs - 0.5
    halves = (centred**2).sum(axis=2) / 2
    nearest, parents = np.full((count, size), np.inf), np.zeros((count, size), dtype=int)
    newest = np.zeros(count, dtype=int)
    for _ in range(size - 1):
        own = halves[each, newest]
        halves[each, newest] = nearest[each, newest] = np.inf
        reach = halves + own[:, None] - (centred @ centred[each, newest][:, :, None])[:, :, 0]
        np.copyto(parents, newest[:, None], where=reach < nearest)
        np.minimum(nearest, reach, out=nearest)
        newest = nearest.argmin(axis=1)
    return np.linalg.norm(designs - designs[each[:, None], parents], axis=2)[:, 1:]


def discrepancy_factors(unit: Array) -> Array:
    offset = np.abs(unit - 0.5)
    return 1 + offset / 2 - offset**2 / 2


def discrepancy_kernel(some: Array, every: Array) -> Array:
    """1 + (|x - 1/2| + |y - 1/2| - |x - y|) / 2 for each pair of values."""
    kernel = np.abs(np.subtract.outer(some / 2, every / 2))
    np.subtract((1 + np.abs(some - 0.5) / 2)[:, None], kernel, out=kernel)
    kernel += np.abs(every - 0.5) / 2
    return kernel


def discrepancy(unit: Array) -> float:
    """Hickernell's centred L2 discrepancy, squared."""
    size, dimension = unit.shape
    columns, step, pairs = np.ascontiguousarray(unit.T), max(1, 40_000 // size), 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, size, step):
            product = np.ones((min(step, size - start), size - start))
            for column in columns:
                product *= discrepancy_kernel(column[start : start + step], column[start:])
            pairs += 2 * product.sum() - product[:, :step].sum()
        return np.float64(13 / 12) ** dimension - 2 * discrepancy_factors(unit).prod(axis=1).mean() + pairs / size**2


def fills_the_cube(inputs: Inputs) -> bool:
    return not inputs.copulas and not any(law.discrete for law in inputs.laws)


def _under_law(unit: Array, inputs: Inputs | None, stratified: bool) -> Array:
    """An (n, d) design of independent uniform coordinates, as it lies in the cube once it has the inputs' joint law."""
    if inputs is None or fills_the_cube(inputs):
        return unit
    unit = np.clip(unit, 1e-12, 1 - 1e-12)
    if stratified:  # it keeps its values, in the order of a sample of the copula
        order = positions(inputs.couple(ndtri(unit)))
        return inputs.to_unit(inputs.from_unit(np.take_along_axis(np.sort(unit, axis=0), order, axis=0)))
    return inputs.to_unit(inputs.from_independent(unit))


def quality(unit: Array, inputs: Inputs | None = None) -> dict[str, Any]:
    """The design's figures, and under ``reference`` those of usual designs of its size, for the same inputs."""
    size, dimension = unit.shape
    rng = np.random.default_rng(0)
    repeats = int(np.clip(2e6 // (size**2 * max(dimension, 10)), 1, 8))
    makers = {
        "random": lambda: rng.random(unit.shape),
        "lhs": lambda: (positions(rng.random(unit.shape)) + rng.random(unit.shape)) / size,
        "qmc": lambda: halton(size, dimension, rng),
    }
    designs = [_under_law(make(), inputs, name == "lhs") for name, make in makers.items() for _ in range(repeats)]
    own, *others = tree_edges(np.array([unit, *designs]))
    reference = {}
    for name, edges in zip(makers, np.split(np.array(others), len(makers)), strict=True):
        reference[name] = {"mst_mean": edges.mean(axis=1).tolist(), "mst_std": edges.std(axis=1).tolist()}
    figures = {
        "mst_mean": own.mean(),
        "mst_std": own.std(),
        "min_distance": own.min(),
        "discrepancy": discrepancy(unit),
    }
    return figures | {"reference": reference}
