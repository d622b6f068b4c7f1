"""Runs of unequal length: one place aligns them, and every step hears what it did."""

import numpy as np
import pytest
from helpers import UNIFORM
from hypothesis import given
from hypothesis import strategies as st

import uqflow
from uqflow.models.series import Series, time_weights


def ramp(a, b):
    """a drives the start and b the far larger end; the run stops early where a is over 0.9."""
    time = np.arange(0, 3 if a > 0.9 else 10.5, 0.5)
    return {"y": {"time": time, "values": a + 10 * b * np.maximum(time - 5, 0)}}


def run(tmp_path, steps, function=ramp, **output):
    model = {"python": function, "outputs": {"y": output}}
    study = {"inputs": {"a": UNIFORM, "b": UNIFORM}, "model": model, "steps": steps}
    return uqflow.run(study, out=tmp_path, report=False)


SUMMARY = {"runs": {"design": "lhs", "size": 40}, "s": {"propagation": "statistics", "of": "runs"}}


@pytest.mark.parametrize(
    ("rule", "end", "count", "failed", "word"),
    [
        (None, 10, 36, 0, "left out"),
        ("hold", 10, 40, 0, "held"),
        ("cut", 2.5, 40, 0, "cut"),
        ("fail", 10, 36, 4, "fail"),
    ],
)
def test_each_rule(tmp_path, rule, end, count, failed, word):
    results = run(tmp_path, SUMMARY, short_runs=rule)
    found, table = results["s"]["outputs"]["y"], results.table("runs")
    assert (found["time"][-1], found["count"], results["runs"]["failed"]) == (end, count, failed)
    last = np.where(table.a > 0.9, table.a if rule == "hold" else np.nan, table.a + 50 * table.b)
    assert found["mean"][-1] == pytest.approx(table.a.mean() if rule == "cut" else np.nanmean(last))
    assert word in results["s"]["warnings"][0]


def test_one_short_run_does_not_hide_the_end_from_any_step(tmp_path):
    steps = {
        "runs": {"design": "lhs", "size": 60},
        "m": {"metamodel": "polynomial", "of": "runs"},
        "on_it": {"sensitivity": "sobol", "model": "m"},
        "direct": {"sensitivity": "sobol", "size": 64},
        "table": {"sensitivity": "sobol", "of": "runs"},
        "event": {"rare_event": "monte_carlo", "event": "max(y) > 10.5", "model": "m", "size": 4000},
    }
    results = run(tmp_path, steps)
    for name in ("on_it", "direct", "table"):
        assert results[name]["outputs"]["y"]["first"]["b"] == pytest.approx(0.997, abs=0.01)
    assert results["event"]["probability"] == pytest.approx(0.8, abs=0.02)
    for name in list(steps)[1:]:
        assert "covers only part of 0 to 10" in str(results[name]["warnings"]), name


def test_indices_weigh_time_and_not_the_solvers_steps(tmp_path):
    def crowded(a, b):
        time = np.append(np.linspace(0, 0.999, 50), np.linspace(1.001, 10, 4))
        return {"y": {"time": time, "values": np.where(time < 1, a, b)}}

    found = run(tmp_path, {"s": {"sensitivity": "sobol", "size": 256}}, crowded)["s"]["outputs"]["y"]
    assert found["total"] == pytest.approx({"a": 0.1, "b": 0.9}, abs=0.02)


def test_not_even_a_sliver_is_cut_in_silence():
    for step in (1, 0.5):  # a vector, and a series whose last step holds a jump
        times = [step * np.arange(length) for length in (100, 100, 100, 99)]
        assert Series(times, [100.0 * (time == 99 * step) + time / 100 for time in times]).aligned("y").warnings


def test_checks_that_stop_early_are_not_blamed_on_curvature(tmp_path):
    (warning,) = run(tmp_path, {"t": {"propagation": "taylor"}}).warnings
    assert "stopped y early" in warning


def test_a_peak_between_the_common_times_is_reported():
    times = [np.sort(np.append(np.linspace(0, 1, 2000), peak)) for peak in (0.30001, 0.60001)]
    values = [1.0 * (time == peak) + time for time, peak in zip(times, (0.30001, 0.60001), strict=True)]
    assert "peak of y loses" in Series(times, values).aligned("y", 50).warnings[0]


@given(st.lists(st.integers(1, 30), min_size=1, max_size=12), st.sampled_from([None, "hold", "cut"]))
def test_vectors_are_never_interpolated(lengths, rule):
    values = [np.arange(length) ** 2.0 for length in lengths]
    aligned = Series([np.arange(length, dtype=float) for length in lengths], values, rule).aligned("v")
    for row, length in zip(aligned.values, np.array(lengths)[aligned.kept], strict=True):
        assert list(row) == [min(k, length - 1) ** 2 for k in range(len(row))]
    assert bool(aligned.warnings) == (len(set(lengths)) > 1)


def test_the_order_of_the_runs_does_not_matter():
    rng = np.random.default_rng(0)
    times = [np.sort(np.append([0, 1], rng.random(20) ** (1 + row / 50))) for row in range(300)]
    forward, backward = (Series(order, order).aligned("y") for order in (times, times[::-1]))
    assert np.array_equal(forward.values, backward.values[::-1])


def test_time_weights_integrate_a_line():
    times = np.array([0, 0.1, 0.2, 5, 10])
    assert time_weights(times) @ times == pytest.approx(5)
