"""The integrator against SciPy's, and events against closed forms."""

import numpy as np
import pytest
from scipy.integrate import RK23

from uqflow.pdmp.flow import advance
from uqflow.pdmp.integrator import integrate


@pytest.fixture
def growing(system_of):
    """x = exp(t), and a rate x whose integral is exp(t) - 1. Failure is at x = 1.05."""
    return system_of(
        horizon=10,
        components={"a": {"failure_rate": "x"}},
        variables={"x": {"initial": 1, "rate": "x"}},
        failure="x >= 1.05",
        tolerance=1e-3,
    )


def test_a_step_and_its_cubic_are_those_of_scipy(system_of):
    system = system_of(
        horizon=10,
        components={"a": {"failure_rate": "x^2"}},
        variables={"x": {"initial": 1, "rate": "time - x^2"}},
        failure="not a",
        tolerance=1e-2,
    )
    steps = np.array([0.02, 0.1])
    found = integrate(system, system.initial(2), steps, system.rates, latest=np.full(2, np.inf))
    assert found.is_accurate.all()
    for row, step in enumerate(steps):
        solver = RK23(lambda t, y: [t - y[0] ** 2, y[0] ** 2], 0, [1, 0], 10, first_step=step, rtol=0.1, atol=0.1)
        solver.step()
        assert found.change[row] == pytest.approx(solver.y - [1, 0], rel=1e-12)
        assert found.path.change(np.full(2, 0.3))[row] == pytest.approx(
            solver.dense_output()(0.3 * step) - [1, 0], rel=1e-10
        )


def test_a_step_stops_at_its_first_event(growing):
    moved = advance(growing, growing.initial(2), np.full(2, 0.1), growing.rates, allowance=np.array([0.02, 0.08]))
    assert moved.jumped.tolist() == [True, False]
    assert moved.state.time == pytest.approx(np.log([1.02, 1.05]), rel=1e-4)
    assert moved.integrals[:, 0] == pytest.approx([0.02, 0.05])
    assert growing.conditions(moved.state)[:, 0].tolist() == [False, True]


def test_a_step_that_is_too_long_covers_no_time(growing):
    moved = advance(growing, growing.initial(1), np.array([3.0]), growing.rates, allowance=np.array([0.01]))
    assert not moved.jumped[0]
    assert moved.state.time[0] == 0
    assert moved.next_step[0] < 3
