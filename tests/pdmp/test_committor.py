"""Committors and their tuning, against closed forms."""

import numpy as np
import pytest

from uqflow.pdmp import committor
from uqflow.pdmp.committor import Family, Graph
from uqflow.pdmp.trajectories import Policy, simulate
from uqflow.pdmp.tuning import Tuning


@pytest.mark.parametrize("direct_up_to", [2000, 0], ids=["direct", "Jacobi"])
def test_the_chain_of_one_component_that_fails_after_a_delay(system_of, monkeypatch, direct_up_to):
    """Once it is down, the heat takes 8 to reach its limit, and a repair comes first but for a chance of exp(-4)."""
    monkeypatch.setattr(committor, "_DIRECT_UP_TO", direct_up_to)
    system = system_of(
        horizon=100,
        components={"a": {"failure_rate": 1e-3, "repair_rate": 0.5}},
        variables={"heat": {"initial": 0, "rate": "0 if a else 1"}},
        failure="heat >= 8",
    )
    graph = Graph(system)
    k = graph.failure_rates[1]
    assert graph.critical.tolist() == [False, True]
    assert k / (k + 0.5) == pytest.approx(np.exp(-4))
    expected = np.linalg.solve([[1e-3 + 0.01, -1e-3], [-0.5, k + 0.5 + 0.01]], [0, k])
    assert graph.chances()[0] == pytest.approx(expected, rel=1e-4)


def test_hitting_times_on_a_cube(system_of):
    """A walk takes 7, 9 and 10 steps to a corner that is 1, 2 and 3 edges away."""
    system = system_of(horizon=1, components={name: {"failure_rate": 0.1} for name in "abc"}, failure="a + b + c == 0")
    assert Graph(system).hitting_times() == pytest.approx(np.array([10, 9, 9, 7, 9, 7, 7, 0]) / 10, rel=1e-3)


def test_tuning_finds_the_rate_of_the_failing_trajectories(system_of):
    """Given a rare failure, its time is uniform on (0, 1). The exponential law nearest to that has the rate 2."""
    system = system_of(horizon=1, components={"a": {"failure_rate": 1e-4}}, failure="not a")
    tuning = Tuning(system, Family(features=np.array([[0.0], [1.0]]), theta=np.array([np.log(1e4)])))
    policy = Policy(tuning.log_committor[None], np.ones(1), np.zeros(1, dtype=int))
    paths = simulate(system, 5000, np.random.default_rng(0), policy, exposures=True)
    tuning.learn(paths, np.ones(5000, dtype=bool))
    assert 1e-4 * np.exp(tuning.theta[0]) == pytest.approx(2, rel=0.04)
