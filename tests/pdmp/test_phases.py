"""Phases and windows that are far shorter than a step. Each exact value is 1 - exp(-integral of the rate)."""

import numpy as np
import pytest
from helpers import UNIFORM, compute

RISING = {"x": {"initial": 0, "rate": 2}}


def probability(process, method="graph_is", inputs=None, budget=1500):
    process = {"horizon": 100, "max_step": 25, "tolerance": 1e-4} | process
    return compute(inputs or {}, None, {"p": {"rare_event": method, "budget": budget}}, model={"process": process})["p"]


def engine(rate, **more):
    return {"components": {"engine": {"failure_rate": rate}}, "failure": "not engine"} | more


def assert_near(found, exposure):
    assert abs(found.probability / -np.expm1(-exposure) - 1) < 3.5 * found.cv < 0.35
    assert not found.warnings


@pytest.mark.parametrize(
    ("process", "exposure"),
    [
        (engine("0.1 if 40.3 < time < 40.5 else 1e-5"), 0.02 + 99.8e-5),
        (engine("1e-6 * start", define={"start": "time % 48 < 0.2"}), 3 * 0.2e-6),
        (engine("1e-6 * ((time - 40.3) * (time - 40.5) < 0)"), 0.2e-6),
        (engine("1e-3 * exp(-((time - 40.4) / 0.1)^2)"), 1e-4 * np.sqrt(np.pi)),
        (engine("1e-6 * (50.3 < x < 50.7)", variables=RISING), 0.2e-6),
        (engine("1e-6 * (x > 1632.15)", variables={"x": {"initial": 0, "rate": "80.8 - 2 * time"}}), 0.2e-6),
    ],
    ids=["window", "periodic", "parabola", "pulse", "window on a variable", "peak of a variable"],
)
def test_a_rate_in_a_short_phase(process, exposure):
    assert_near(probability(process), exposure)


def test_monte_carlo_stops_too():
    assert_near(probability(engine("1 if 40.3 < time < 40.5 else 0"), "monte_carlo"), 0.2)


def test_phases_at_uncertain_times():
    found = probability(
        engine("1e-6 * sum(abs(time - 1 - 90 * start) < 1e-3)"), inputs={"start": UNIFORM | {"size": 2}}
    )
    assert_near(found, 4e-9)


def test_a_window_inside_the_users_function(project):
    file = project.write("duty.py", "def duty(t): return (40.3 < t) & (t < 40.5)\n")
    assert_near(probability(engine("1e-6 * duty(time)", functions=str(file))), 0.2e-6)


def test_a_short_phase_in_a_flow_and_in_a_condition():
    valve = {"components": {"valve": {"failure_rate": 1e-6}}}
    level = {"level": {"initial": 0, "rate": "100 * (40.3 < time < 40.5 and not valve)"}}
    assert_near(probability(valve | {"variables": level, "failure": "level >= 10"}), 40.4e-6)
    assert_near(probability(valve | {"failure": "not valve and 40.3 < time < 40.5"}), 40.5e-6)


def test_the_graph_sees_a_phase_beyond_a_forced_jump():
    """Followed from time 0, each regime is left by its forced jump before the rate's phase."""
    jumps = [
        {"from": "day", "to": "night", "when": "time % 50 >= 25"},
        {"from": "night", "to": "day", "when": "time % 50 < 25"},
    ]
    process = engine("1e-6 * (60 < time < 61)")
    process["components"]["shift"] = {"states": ["day", "night"], "transitions": jumps}
    assert_near(probability(process), 1e-6)
