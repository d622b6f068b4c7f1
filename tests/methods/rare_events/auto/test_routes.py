"""Each of auto's routes is taken when it should be, and gives the exact probability within its error."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import NORMAL, compute, inputs_of
from scipy import stats

from uqflow.methods.rare_events.auto.method import estimate_automatically
from uqflow.methods.rare_events.auto.network_route import Round, another_round_may_pay
from uqflow.methods.rare_events.auto.settings import AutoSettings
from uqflow.methods.rare_events.event import LimitState, read_event
from uqflow.models.blocks import BlockModel

sf = stats.norm.sf
QUICK = AutoSettings(
    long_training=300,
    short_training=150,
    last_training=150,
    candidates=4000,
    fewest_last_candidates=10_000,
    most_last_candidates=10_000,
    most_rounds=3,
    kriging_batch_divisor=5,
)
"""Less training and fewer fits, which these simple outputs allow."""


def run(dimension, margin, budget, settings=QUICK):
    inputs = inputs_of({"x": NORMAL | {"size": dimension}})
    limit = LimitState(read_event("y >= 0", inputs, None), inputs, BlockModel(lambda x: {"y": margin(x)}), budget)
    found = estimate_automatically(limit, np.random.default_rng(0), settings)
    assert 0.95 * budget <= limit.calls <= budget
    return found


def plane(index):
    return lambda x: x.sum(axis=1) / np.sqrt(x.shape[1]) - index


def holds(found, exact):
    low, high = found.interval
    return low < exact < high


def test_few_runs_and_few_inputs_go_to_kriging():
    found = run(2, plane(3), 60)
    assert found.details.route.name == "kriging"
    assert holds(found, sf(3))
    assert found.cv < 0.15


@pytest.mark.parametrize(("dimension", "budget", "index"), [(13, 999, 2.5), (12, 67, 1)])
def test_few_runs_for_the_inputs_go_to_subset_simulation(dimension, budget, index):
    found = run(dimension, plane(index), budget)
    assert found.details.route.name == "subset"
    assert "budget is too small" in found.details.route.why
    assert holds(found, sf(index))


def test_a_common_event_goes_to_monte_carlo():
    found = run(2, plane(0), 1000)
    assert found.details.route.name == "monte_carlo"
    assert holds(found, 0.5)


def test_a_rare_event_goes_to_the_network():
    found = run(2, plane(3.5), 1000)
    assert found.details.route.name == "network"
    assert len(found.stages) == 3
    assert holds(found, sf(3.5))
    assert found.cv < 0.05


def test_an_event_that_exploring_does_not_reach_goes_to_subset_simulation():
    found = run(21, plane(12), 2000)
    assert found.details.route.name == "subset"
    assert "did not reach" in found.details.route.why
    assert "budget ended" in found.problems[0]


def test_a_network_with_too_few_directions_is_given_up():
    found = run(40, lambda x: x.max(axis=1) - 4, 2000, replace(QUICK, saturated_rounds=2))
    assert found.details.route.name == "subset"
    assert "more directions" in found.details.route.why
    assert holds(found, 1 - stats.norm.cdf(4) ** 40)


def test_a_network_that_has_not_learnt_is_given_up():
    found = run(21, plane(3.5), 2000, replace(QUICK, long_training=1, short_training=1, most_missed=1))
    assert found.details.route.name == "subset"
    assert "did not learn" in found.details.route.why
    assert holds(found, sf(3.5))


def test_strata_that_are_all_listed_need_no_route():
    inputs = {"s": {"distribution": "discrete", "values": [0, 1], "weights": [0.999, 0.001], "size": 2}}
    found = compute(inputs, "sum(s)", {"p": {"rare_event": "auto", "event": "y >= 2", "budget": 100}})["p"]
    assert found.details["route"] == "monte_carlo"
    assert found.probability == pytest.approx(1e-6)


@pytest.mark.parametrize(
    ("errors", "cv", "pays"),
    [
        ([0.5, 0.3], 0.1, True),  # it is improving
        ([0.3, 0.3], 0.1, False),  # it has stalled, but its estimate will do
        ([0.3, 0.3], 0.5, True),
        ([0.3, 0.3], np.nan, True),
        ([0.5, 0.1], 0.5, False),  # it is good enough
        ([0.5] * 6 + [0.3], 0.5, False),  # it has had all its rounds
    ],
)
def test_when_another_round_may_pay(errors, cv, pays):
    rounds = [Round(runs=0, probability=1e-4, cv=cv, error=error) for error in errors]
    assert another_round_may_pay(rounds, AutoSettings()) == pays
