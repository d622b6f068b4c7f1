"""Each trajectory's weight, against its likelihood ratio in closed form."""

import numpy as np
import pytest

from uqflow.pdmp.trajectories import Policy, simulate


def half_tilted(committor):
    """Half the trajectories follow this committor, and half the true law."""
    return Policy(np.log([committor, np.ones(len(committor))]), np.array([0.5, 0.5]), np.zeros(2, dtype=int))


def test_the_weight_of_a_random_jump(system_of):
    """The rate is 0.02 t, with the integral 0.01 t^2, and the tilt multiplies it by 20."""
    system = system_of(horizon=2, components={"a": {"failure_rate": "0.02 * time"}}, failure="not a")
    paths = simulate(system, 100, np.random.default_rng(0), half_tilted([1, 20]))
    ends = np.zeros(100)
    for snapshot in paths.drawn:
        ends[snapshot.trajectories] = snapshot.times
    ratios = np.where(paths.failed, 20, 1) * np.exp(-19 * 0.01 * ends**2)
    assert 10 < paths.failed.sum() < 90
    assert np.exp(paths.log_weights) == pytest.approx(1 / (0.5 * ratios + 0.5))


def test_the_weight_of_a_failure_on_demand(system_of):
    """The tilt turns the chances 0.99 and 0.01 into halves."""
    start = {"from": "idle", "to": "running", "when": "time >= 1", "on_demand": {"probability": 0.01, "to": "stuck"}}
    pump = {"states": ["idle", "running", "stuck"], "transitions": [start]}
    system = system_of(horizon=2, components={"pump": pump}, failure="pump == 'stuck'")
    paths = simulate(system, 100, np.random.default_rng(0), half_tilted([1, 1, 99]))
    ratios = 0.5 / np.where(paths.failed, 0.01, 0.99)
    assert 10 < paths.failed.sum() < 90
    assert np.exp(paths.log_weights) == pytest.approx(1 / (0.5 * ratios + 0.5))
