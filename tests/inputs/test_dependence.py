import re

import numpy as np
import openturns as ot
import pytest
import yaml
from helpers import NORMAL, UNIFORM, compute, inputs_of
from scipy import stats

from uqflow import StudyError
from uqflow.inputs import archimedean

THREE = {"a": UNIFORM, "b": {"distribution": "lognormal", "mean": 1, "std": 2}, "c": NORMAL}
GROUPS = [
    {"copula": "clayton", "tau": 0.5},
    {"copula": "gumbel", "tau": 0.5},
    {"copula": "frank", "tau": 0.5},
    {"copula": "student", "tau": 0.5, "dof": 3},
]


def grouped(group, inputs=THREE, **more):
    return inputs_of(inputs, copulas={"g": group | {"inputs": list(inputs)}}, **more)


def test_correlations_are_spearmans():
    points = inputs_of(THREE, correlation=[["b", "a", 0.6]]).sample(200_000, np.random.default_rng(0))
    assert np.allclose(stats.spearmanr(points).statistic, [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]], atol=0.006)
    points = grouped({"copula": "student", "dof": 2}, correlation=[["a", "c", -0.7]]).sample(
        100_000, np.random.default_rng(0)
    )
    assert stats.spearmanr(points).statistic[0, 2] == pytest.approx(-0.7, abs=0.006)


@pytest.mark.parametrize(
    ("group", "peer"),
    [
        ({"copula": "clayton", "theta": 2}, ot.ClaytonCopula(2)),
        ({"copula": "gumbel", "theta": 3}, ot.GumbelCopula(3)),
        ({"copula": "frank", "theta": 5}, ot.FrankCopula(5)),
        ({"copula": "frank", "theta": -5}, ot.FrankCopula(-5)),
        ({"copula": "student", "tau": 1 / 3, "dof": 4}, ot.StudentCopula(4, ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1]))),
    ],
)
def test_pairs_against_openturns(group, peer):
    unit = np.random.default_rng(0).uniform(0.02, 0.98, (30, 2))
    points = grouped(group, {"a": UNIFORM, "b": UNIFORM}).from_independent(unit)
    assert np.allclose([peer.computeSequentialConditionalCDF(point) for point in points], unit, atol=1e-7)


@pytest.mark.parametrize("group", GROUPS, ids=lambda group: group["copula"])
def test_groups_have_their_tau_and_marginals_and_map_back_from_the_tails(group):
    inputs = grouped(group, dict.fromkeys("abcd", NORMAL))
    points = inputs.sample(5000, np.random.default_rng(0))
    assert [stats.kendalltau(points[:, 3], points[:, k]).statistic for k in range(3)] == pytest.approx(
        [0.5] * 3, abs=0.025
    )
    assert stats.kstest(points[:, 3], "norm").pvalue > 0.001
    far = np.array([[9.0, 9, 9, 9], [-9, -9, -9, -9], [9, -9, 0, 9], [-5, 8, -3, 1]])
    assert np.allclose(inputs.to_normal(inputs.from_normal(far)), far, atol=1e-4)


@pytest.mark.parametrize("family", [archimedean.Clayton, archimedean.Gumbel, archimedean.Frank])
@pytest.mark.parametrize("order", [1, 2, 3, 10, 29])
def test_each_derivative_of_a_generator_is_the_slope_of_the_one_before(family, order):
    copula, t, step = family([0, 1], 2.5), np.array([0.05, 1.0, 6.0]), 1e-6
    before, after = (copula.log_derivative(order, np.log(t * (1 + side * step))) for side in (-1, 1))
    ratio = np.exp(copula.log_derivative(order + 1, np.log(t)) - copula.log_derivative(order, np.log(t)))
    assert (before - after) / (2 * step * t) == pytest.approx(ratio, rel=1e-6)


@pytest.mark.parametrize("tau", [-0.9, 0.01, 0.5, 0.95])
def test_franks_theta_has_its_tau_in_openturns(tau):
    assert ot.FrankCopula(archimedean.frank_theta(tau)).getKendallTau()[0, 1] == pytest.approx(tau, rel=1e-6)


@pytest.mark.parametrize("tau", [0.98, -0.98])
def test_franks_strongest_dependence_can_be_sampled(tau):
    inputs = grouped({"copula": "frank", "tau": tau}, {"a": NORMAL, "b": NORMAL})
    normal = np.random.default_rng(0).standard_normal((1000, 2))
    points = inputs.from_normal(normal)
    assert stats.kendalltau(*points.T).statistic == pytest.approx(tau, abs=0.002)
    assert np.allclose(inputs.to_normal(points), normal, atol=1e-8)


def test_a_latin_hypercube_keeps_a_copulas_tail():
    copulas = {"g": {"copula": "clayton", "theta": 3, "inputs": ["a", "b"]}}
    step = {"d": {"design": "lhs", "size": 4000}}
    points = compute(dict.fromkeys("abc", UNIFORM), "a", step, copulas=copulas)["d"].sample.points
    assert np.mean((points[:, :2] < 0.05).all(axis=1)) == pytest.approx((2 * 0.05**-3 - 1) ** (-1 / 3), rel=0.1)
    assert np.abs(stats.spearmanr(points).statistic[2, :2]).max() < 0.01


def test_an_impossible_matrix_gets_a_valid_neighbour():
    with pytest.raises(StudyError, match="not positive definite") as caught:
        inputs_of(THREE, correlation=[["a", "b", 0.9], ["b", "c", 0.9], ["a", "c", -0.9]])
    nearest = yaml.safe_load(re.search(r"(?s)  - .*", str(caught.value))[0])
    assert [abs(value) for *_, value in nearest] == pytest.approx([0.483] * 3, abs=0.005)
    assert inputs_of(THREE, correlation=nearest).coupled == [0, 1, 2]


@pytest.mark.parametrize("text", ["a,c\n1,0.5\n0.5,1\n", ",c,a\na,0.5,1\nc,1,0.5\n", "name;a;c\na;1;\nc;0,5;1\n"])
def test_a_matrix_in_a_file(write, text):
    (copula,) = inputs_of(THREE, correlation=str(write(text))).copulas
    assert copula.columns == [0, 2]
    assert copula.correlation[0, 1] == pytest.approx(2 * np.sin(np.pi / 12))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"correlation": [["a", "bb", 0.5]]}, "did you mean 'b'"),
        ({"correlation": [["a", "b", 1.5]]}, "between -1 and 1"),
        ({"correlation": [["a", "b", 0.5], ["b", "a", 0.4]]}, "repeated"),
        ({"correlation": ["a", "b", 0.5]}, "line of its own"),
        ({"correlation": [["a", "c", 0.5]], "copulas": {"g": GROUPS[0] | {"inputs": ["a", "b"]}}}, "one copula only"),
        ({"copulas": {"g": {"copula": "gumbel", "theta": 0.5, "inputs": ["a", "b"]}}}, "theta above 1"),
    ],
)
def test_refusals(more, message):
    with pytest.raises(StudyError, match=message):
        inputs_of(THREE, **more)
