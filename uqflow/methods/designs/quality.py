"""How well a design fills the unit cube, by two measures.

The minimum spanning tree joins the points by the shortest total length. An even design has long edges of like length,
so it is placed by their mean and standard deviation among other designs of its size
[Gaudier2014, "Classification des Plans d'Expériences Numériques"].

The centred discrepancy compares the share of the points in boxes with the boxes' volumes. For n points in d columns,
with each product taken over the columns, its square is [OpenTURNS-C2]

    (13 / 12)^d  -  (2 / n) sum_i prod g(x_i)  +  (1 / n^2) sum_ij prod k(x_i, x_j),

    g(x) = 1 + |x - 1/2| / 2 - |x - 1/2|^2 / 2,      k(x, y) = 1 + (|x - 1/2| + |y - 1/2| - |x - y|) / 2.
"""

from __future__ import annotations

from typing import TypedDict

import numpy as np
from scipy.special import ndtri

from uqflow.inputs.joint import Inputs
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.halton import halton
from uqflow.numerics.ranks import positions

AUTOMATIC_SIZE = 3000
AUTOMATIC_DIMENSION = 1000
AUTOMATIC_WORK = 1e8
"""Unless the study says otherwise, quality is measured up to these n, d and n^2 d, where it delays no study much.
``benchmarks/designs.py quality`` times the limit."""
REFERENCE_KINDS = {"random": "random", "lhs": "Latin hypercube", "qmc": "quasi-Monte Carlo"}
"""The usual designs beside which one is placed: their keys in results.json, and their names in the report."""
_MOST_REPEATS = 8
"""Of each kind: enough to show its scatter in a figure."""
_REFERENCE_WORK = 2e6
"""A bound on n^2 d over the repeats of one kind. Large designs scatter little, and get one."""
_LEAST_COSTED_DIMENSION = 10
"""Fewer columns cost about as much as this many, because of the work that is done for each pair of points."""
_PAIRS_AT_ONCE = 40_000
"""So that the discrepancy's arrays, of 320 kB each, stay in a processor's cache."""
_CUBE_MARGIN = 1e-12
"""Keeps a probability from 0 and 1, where a quantile may be infinite."""


class ReferenceTrees(TypedDict):
    """The edges of the spanning trees of one usual kind of design, with an entry for each repeat."""

    mst_mean: list[float]
    mst_std: list[float]


class Quality(TypedDict):
    """A design's ``quality`` in results.json."""

    mst_mean: float
    mst_std: float
    min_distance: float
    discrepancy: float
    reference: dict[str, ReferenceTrees]


def is_cheap(size: int, dimension: int) -> bool:
    """Whether a design's quality is measured by default."""
    return size <= AUTOMATIC_SIZE and dimension <= AUTOMATIC_DIMENSION and size**2 * dimension <= AUTOMATIC_WORK


def quality(unit: Array, inputs: Inputs | None = None) -> Quality:
    """The measures of an (n, d) design in the unit cube, beside those of usual designs for the same inputs."""
    size, dimension = unit.shape
    rng = np.random.default_rng(0)  # so that designs of one shape have the same references
    work = size**2 * max(dimension, _LEAST_COSTED_DIMENSION)
    repeats = int(np.clip(_REFERENCE_WORK // work, 1, _MOST_REPEATS))
    references = [
        _reference_design(kind, size, dimension, inputs, rng) for kind in REFERENCE_KINDS for _ in range(repeats)
    ]
    own_edges, *other_edges = tree_edges(np.array([unit, *references]))
    edges_by_kind = np.split(np.array(other_edges), len(REFERENCE_KINDS))
    return Quality(
        mst_mean=own_edges.mean(),
        mst_std=own_edges.std(),
        min_distance=own_edges.min(),  # the closest pair is always an edge of the tree
        discrepancy=discrepancy(unit),
        reference={
            kind: ReferenceTrees(mst_mean=edges.mean(axis=1).tolist(), mst_std=edges.std(axis=1).tolist())
            for kind, edges in zip(REFERENCE_KINDS, edges_by_kind, strict=True)
        },
    )


def fills_the_cube(inputs: Inputs) -> bool:
    """Whether the inputs' probabilities are uniform in the cube, as those of dependent or discrete inputs are not."""
    return not inputs.copulas and not any(law.discrete for law in inputs.laws)


def _reference_design(kind: str, size: int, dimension: int, inputs: Inputs | None, rng: Rng) -> Array:
    """A usual design for the inputs' joint law, as (size, dimension) marginal probabilities."""
    shape = (size, dimension)
    if kind == "random":
        unit = rng.random(shape)
    elif kind == "lhs":
        strata = positions(rng.random(shape))
        unit = (strata + rng.random(shape)) / size
    else:
        unit = halton(size, dimension, rng)
    if inputs is None or fills_the_cube(inputs):
        return unit
    unit = np.clip(unit, _CUBE_MARGIN, 1 - _CUBE_MARGIN)
    if kind == "lhs":  # it keeps its strata: each column takes the order of a sample of the copula
        order = positions(inputs.couple(ndtri(unit)))
        points = inputs.from_unit(np.take_along_axis(np.sort(unit, axis=0), order, axis=0))
    else:
        points = inputs.from_independent(unit)
    return inputs.to_unit(points)


def tree_edges(designs: Array) -> Array:
    """The (m, n - 1) edge lengths of the minimum spanning trees of the m designs in an (m, n, d) array.

    This is Prim's algorithm, on all the designs at once: start from point 0, and keep adding the point that is nearest
    to the tree. It holds one row of distances at a time, where SciPy's needs the whole n-by-n matrix.
    """
    count, size, _ = designs.shape
    each = np.arange(count)
    # Points are compared by |x - y|^2 / 2 = |x|^2 / 2 + |y|^2 / 2 - x.y, which centring makes more accurate.
    centred = designs - 0.5
    half_squares = (centred**2).sum(axis=2) / 2
    to_tree = np.full((count, size), np.inf)
    parents = np.zeros((count, size), dtype=int)  # each point's nearest in the tree
    newest = np.zeros(count, dtype=int)
    for _ in range(size - 1):
        newest_half_square = half_squares[each, newest]
        half_squares[each, newest] = np.inf  # a point in the tree is infinitely far, and so is never chosen again
        to_tree[each, newest] = np.inf
        products = (centred @ centred[each, newest][:, :, None])[:, :, 0]
        to_newest = half_squares + newest_half_square[:, None] - products
        np.copyto(parents, newest[:, None], where=to_newest < to_tree)
        np.minimum(to_tree, to_newest, out=to_tree)
        newest = to_tree.argmin(axis=1)
    lengths = np.linalg.norm(designs - designs[each[:, None], parents], axis=2)
    return lengths[:, 1:]  # point 0 has no parent


def discrepancy_point_factors(unit: Array) -> Array:
    """g(x) for each value."""
    offset = np.abs(unit - 0.5)
    return 1 + offset / 2 - offset**2 / 2


def discrepancy_pair_factors(some: Array, every: Array) -> Array:
    """k(x, y), with shape (m, n), for (m,) and (n,) values of one column. It works in place, being the inner loop."""
    factors = np.abs(np.subtract.outer(some / 2, every / 2))
    np.subtract((1 + np.abs(some - 0.5) / 2)[:, None], factors, out=factors)
    factors += np.abs(every - 0.5) / 2
    return factors


def discrepancy(unit: Array) -> float:
    """The square of the centred discrepancy of an (n, d) design, from the same factors that ``optimise`` lowers."""
    size, dimension = unit.shape
    columns = np.ascontiguousarray(unit.T)
    step = max(1, _PAIRS_AT_ONCE // size)
    pair_sum = 0.0
    with np.errstate(over="ignore", invalid="ignore"):  # with thousands of columns the products are infinite
        for start in range(0, size, step):
            # k is symmetric, so a block of rows meets only itself and the later rows, and the latter count twice.
            products = np.ones((min(step, size - start), size - start))
            for column in columns:
                products *= discrepancy_pair_factors(column[start : start + step], column[start:])
            pair_sum += 2 * products.sum() - products[:, :step].sum()
        point_mean = discrepancy_point_factors(unit).prod(axis=1).mean()
        return np.float64(13 / 12) ** dimension - 2 * point_mean + pair_sum / size**2
