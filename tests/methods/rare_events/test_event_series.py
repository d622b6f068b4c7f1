"""An event on a series is judged on each run's own values."""

import numpy as np
import pytest
from helpers import NORMAL, inputs_of

from uqflow.errors import StudyError
from uqflow.methods.rare_events.event import LimitState, read_event
from uqflow.models.model import Model, Runs
from uqflow.models.series import Series

INPUTS = inputs_of({"a": NORMAL})


def judged(event, short_runs=None, **outputs):
    """The margins, and the limit state. Each output is a list of (times, values), one for each run."""
    series = {
        name: Series(*([np.array(run[k], dtype=float) for run in runs] for k in (0, 1)), short_runs)
        for name, runs in outputs.items()
    }
    size = len(next(iter(outputs.values())))
    limit = LimitState(read_event(event, INPUTS, None), INPUTS, Model(), 0)
    return limit.margins(np.zeros((size, 1)), Runs({}, series, np.full(size, None))), limit


SHORT, LONG = ([0, 1], [4, 0]), ([0, 1, 2, 3, 4], [1, 2, 3, 4, 10])


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("mean(T)", [2, 4]),
        ("sum(T)", [4, 20]),
        ("T[-2]", [4, 4]),
        ("max(T - mean(T))", [2, 6]),
        ("norm(T[:2])", [4, 5**0.5]),
    ],
)
def test_a_run_is_not_padded_to_the_others_of_its_batch(term, values):
    assert judged(f"{term} > 0", T=[SHORT, LONG])[0] == pytest.approx(values)
    assert judged(f"{term} > 0", T=[SHORT])[0] == pytest.approx(values[:1])


def test_the_mean_on_uneven_times_is_the_average_over_time():
    spike = [0, 0.1, 0.2, 10], [0, 100, 0, 0]
    assert judged("mean(2 * T) > 0", T=[spike])[0] == pytest.approx([2])
    assert judged("mean(T[1:]) > 0", T=[spike])[0] == pytest.approx([5 / 9.9])


def test_two_series_are_combined_at_the_same_times():
    margins, limit = judged("max(T - U) > 0", T=[([0, 1, 10], [0, 2, 20])], U=[([0, 9, 10], [-1, 17, 19])])
    assert margins == pytest.approx([1])
    assert not limit.warnings
    margins, limit = judged("max(T - U) > 0", T=[([0, 10], [0, 10])], U=[([0, 2, 5], [0, 0, 0])])
    assert margins == pytest.approx([5])
    assert "only the times that they share" in limit.warnings[0]


def test_an_index_past_the_end_of_a_short_run():
    margins, limit = judged("T[3] > 1", T=[SHORT, LONG])
    assert list(margins) == [np.inf, 3]
    assert "too short a series" in limit.warnings[0]
    assert list(judged("T[3] > 1", "hold", T=[SHORT, LONG])[0]) == [-1, 3]
    with pytest.raises(StudyError, match="out of range"):
        judged("T[30] > 1", T=[SHORT, LONG])
