"""Routes to failure that open only at unlikely values of the inputs."""

import json

import numpy as np
import pytest
from helpers import NORMAL, compute
from scipy import stats

import uqflow
from uqflow.pdmp.routes import find_routes
from uqflow.pdmp.steering import Steering
from uqflow.pdmp.trajectories import simulate
from uqflow.study.study import load_study

THREE = {name: {"failure_rate": 1e-4} for name in "abc"}
ONE_FAILS = -np.expm1(-0.01)
TAIL = stats.norm.sf(3.5)


def three(condition, otherwise=1):
    return {"horizon": 100, "components": THREE, "failure": f"a + b + c < (3 if {condition} else {otherwise})"}


def probability(process, inputs, budget=10_000):
    step = {"rare_event": "graph_is", "budget": budget}
    return compute(inputs, None, {"p": step}, model={"process": process})["p"]


def assert_near(found, exact):
    assert abs(found.probability / exact - 1) < 3.5 * found.cv < 0.3
    assert not found.warnings


@pytest.mark.parametrize(
    ("condition", "inputs", "chance"),
    [
        ("load > 3.5", {"load": NORMAL}, TAIL),  # 7.86e-6 in all
        ("max(load) > 3.5", {"load": NORMAL | {"size": 3}}, 1 - (1 - TAIL) ** 3),
        ("mode == 1", {"mode": {"distribution": "discrete", "values": [0, 1, 2], "weights": [1, 2e-4, 1]}}, 1e-4),
    ],
)
def test_a_route_at_unlikely_inputs(condition, inputs, chance):
    exact = chance * (1 - (1 - ONE_FAILS) ** 3) + (1 - chance) * ONE_FAILS**3
    assert_near(probability(three(condition), inputs), exact)


def test_no_route_at_the_medians():
    assert_near(probability(three("load > 3.5", 0), {"load": NORMAL}), TAIL * (1 - (1 - ONE_FAILS) ** 3))


def test_a_rate_may_turn_negative_where_no_plain_sample_goes():
    process = {"horizon": 1, "components": {"a": {"failure_rate": "1e-6 * (5 + k)"}}, "failure": "not a"}
    assert_near(probability(process, {"k": NORMAL}), 5e-6)
    with pytest.raises(uqflow.StepError, match="a rate of a becomes negative"):
        probability(process, {"k": NORMAL | {"mean": -4}})


def test_a_graph_too_large_to_search_says_so():
    idle = {f"idle{k}": {"failure_rate": 0} for k in range(11)}
    found = probability(three("load > 3.5") | {"components": THREE | idle}, {"load": NORMAL}, budget=500)
    assert any("too many regimes to search the tails of load" in warning for warning in found.warnings)


def test_a_worker_steers_as_the_driver_does():
    study = {"inputs": {"load": NORMAL}, "model": {"process": three("abs(load) > 3.5")}}
    system = load_study(study | {"steps": {"p": {"rare_event": "graph_is"}}}).model.ready.system
    steering = Steering(system, "chain", find_routes(system, np.random.default_rng(0)))
    steering.learn(simulate(system, 500, np.random.default_rng(0), steering.policy(), exposures=True))
    rebuilt = Steering.from_description(system, json.loads(json.dumps(steering.described())))
    first, second = (simulate(system, 200, np.random.default_rng(1), own.policy()) for own in (steering, rebuilt))
    assert len(steering.tunings) > 1
    assert np.array_equal(first.log_weights, second.log_weights)
