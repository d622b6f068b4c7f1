import itertools
import math
import tracemalloc

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, compute
from scipy import special, stats
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from uqflow.methods.designs.quality import quality

TEN = {"x": {**UNIFORM, "size": 10}}
PAIRS = [["x[0]", "x[1]", 0.9], ["x[1]", "x[2]", -0.4], ["x[0]", "x[2]", -0.2]]
TARGET = np.eye(10)
TARGET[:3, :3] = [[1, 0.9, -0.2], [0.9, 1, -0.4], [-0.2, -0.4, 1]]


def draw(inputs, seed=0, correlation=None, **design):
    return compute(inputs, None, {"d": design | {"evaluate": False}}, seed, correlation=correlation)["d"]


def is_latin(unit):
    return (np.arange(len(unit)) == np.sort(np.floor(unit * len(unit)), axis=0).T).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("correlation", "target"), [(None, np.eye(10)), (PAIRS, TARGET)])
def test_pairing_meets_every_rank_correlation_with_the_strata_intact(seed, correlation, target):
    unit = draw(TEN, seed, correlation, design="lhs", size=200).sample.points
    assert is_latin(unit)
    assert np.abs(stats.spearmanr(unit).statistic - target).max() < 0.01


def test_optimised_hypercubes_reach_their_targets():
    far = draw(TEN, design="lhs", size=200, optimize="maximin").sample.points
    even = draw(TEN, design="lhs", size=200, optimize="discrepancy").sample.points
    assert is_latin(far)
    assert pdist(far).min() > 0.76
    assert is_latin(even)
    assert np.sqrt(stats.qmc.discrepancy(even)) < 0.086


def test_optimising_keeps_the_correlations():
    plain, spread = (
        draw(TEN, 0, PAIRS, design="lhs", size=200, optimize=goal).sample.points for goal in (None, "maximin")
    )
    assert np.abs(stats.spearmanr(spread).statistic - TARGET).max() < 0.01
    assert pdist(spread).min() > 1.3 * pdist(plain).min()


@pytest.mark.parametrize(("size", "dimension"), [(1, 3), (2, 1), (4, 10), (600, 2)])
@pytest.mark.parametrize("goal", [None, "maximin", "discrepancy"])
def test_odd_shapes(size, dimension, goal):
    assert is_latin(draw({"x": {**UNIFORM, "size": dimension}}, design="lhs", size=size, optimize=goal).sample.points)


def test_factorial_and_oat_levels():
    inputs = {"a": {"distribution": "uniform", "min": 1, "max": 3}, "b": NORMAL, "c": UNIFORM}
    points = draw(inputs, design="factorial", levels={"a": 3, "c": [0.25]}).sample.points
    z = stats.norm.ppf(0.95)
    assert np.allclose(points, list(itertools.product([1, 2, 3], [-z, z], [0.25])))
    moves = draw(inputs, design="oat", levels=3).sample.points - [2, 0, 0.5]
    assert np.allclose(moves, [[0, 0, 0], [-1, 0, 0], [1, 0, 0], [0, -z, 0], [0, z, 0], [0, 0, -0.5], [0, 0, 0.5]])


@pytest.mark.parametrize(
    ("factors", "options", "runs", "resolution"),
    [
        (7, {"resolution": 3}, 8, 3),
        (8, {"resolution": 4}, 16, 4),
        (8, {"resolution": 5}, 64, 5),
        (6, {"fraction": 1}, 32, 6),
    ],
)
def test_fractions(factors, options, runs, resolution):
    signs = 2 * draw({"x": {**UNIFORM, "size": factors}}, design="factorial", **options).sample.points - 1
    assert len(signs) == runs
    for order in range(1, resolution):
        assert not any(signs[:, chosen].prod(axis=1).sum() for chosen in itertools.combinations(range(factors), order))


@pytest.mark.parametrize(
    ("law", "rule"),
    [
        (NORMAL, special.roots_hermitenorm(7)),
        ({"distribution": "uniform", "min": -1, "max": 1}, special.roots_legendre(7)),
        ({"distribution": "gamma", "shape": 2.5, "scale": 1}, special.roots_genlaguerre(7, 1.5)),
    ],
)
def test_gauss_rules_are_the_classical_ones(law, rule):
    sample = draw({"x": law}, design="gauss", levels=7).sample
    assert np.allclose(sample.points[:, 0], rule[0], atol=1e-9)
    assert np.allclose(sample.weights, rule[1] / rule[1].sum())


def test_smolyak_is_exact_to_its_degree():
    inputs = {"a": {"distribution": "exponential", "rate": 1}, "u": {**UNIFORM, "size": 3}}
    sample = draw(inputs, design="smolyak", level=2).sample
    for powers in itertools.product(range(6), repeat=4):
        if sum(powers) <= 5:
            exact = math.factorial(powers[0]) / math.prod(power + 1 for power in powers[1:])
            assert sample.weights @ (sample.points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-9)


def test_quality_against_scipy_in_the_cube_of_probabilities():
    result = draw({"x": {**NORMAL, "size": 3}}, design="lhs", size=301, optimize="maximin")
    unit, found = stats.norm.cdf(result.sample.points), result.quality
    edges = minimum_spanning_tree(squareform(pdist(unit))).data
    expected = [edges.mean(), edges.std(), pdist(unit).min(), stats.qmc.discrepancy(unit)]
    assert [found[key] for key in ("mst_mean", "mst_std", "min_distance", "discrepancy")] == pytest.approx(expected)
    assert (
        found["mst_mean"] > max(found["reference"]["qmc"]["mst_mean"]) > max(found["reference"]["random"]["mst_mean"])
    )


def test_quality_needs_no_square_matrix():
    tracemalloc.start()
    quality(np.random.default_rng(0).random((3000, 2)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2
