"""The study's `batch`: the rounds that methods really ask for, their forecasts, and that the answers stay right."""

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, refusal
from scipy import stats
from scipy.spatial.distance import pdist

from uqflow.methods.base import Context
from uqflow.methods.batches import fitted_schedule, side_by_side
from uqflow.models.blocks import BlockModel
from uqflow.study.study import load_study

sf = stats.norm.sf
TWO = {"a": NORMAL, "b": NORMAL}
CURVED = "a + 0.05 * b^2"
OVER_3_5 = stats.norm.expect(lambda b: sf(3.5 - 0.05 * b * b))


def run(step, batch=None, formula=CURVED, inputs=TWO):
    """The step's result, its forecast, and the points of each round."""
    study = load_study({"inputs": inputs, "model": {"formula": formula}, "steps": {"s": step}, "batch": batch})
    rounds = []

    def block(points):
        rounds.append(points)
        return study.model.ready(points).scalars

    (own,) = study.steps
    return own.method.run(Context(study.inputs, BlockModel(block), own.rng(0), batch=batch)), own.forecast, rounds


def event(method, **options):
    return {"rare_event": method, "event": "y > 3.5"} | options


def holds(result, exact=OVER_3_5):
    return result.interval[0] < exact < result.interval[1]


@pytest.mark.parametrize("batch", [None, 48])
@pytest.mark.parametrize(
    ("step", "slack"),
    [
        ({"design": "lhs", "size": 30}, 0),
        ({"design": "gauss", "levels": 3}, 0),
        ({"quantile": "wilks", "level": 0.9, "confidence": 0.9}, 0),
        ({"sensitivity": "morris", "size": 5}, 0),
        ({"propagation": "taylor"}, 0),
        (event("monte_carlo", budget=3000, target_cv=0.01), 0),
        (event("monte_carlo", budget=1000, size=300), 0),
        (event("subset", budget=1500), 0.3),
        (event("subset", size=200, budget=3000), 0.3),
        (event("cross_entropy", budget=2000), 0.5),
        (event("form"), 0.5),
        (event("sorm"), 0.5),
    ],
)
def test_forecast_rounds_against_the_calls_that_are_made(step, slack, batch):
    _, forecast, rounds = run(step, batch, formula=CURVED if "rare_event" in step else "exp(a / 9) + b")
    assert len(rounds) == pytest.approx(forecast.rounds, rel=slack)


def test_the_levels_of_an_expectation_are_forecast():
    _, forecast, rounds = run({"propagation": "expectation", "budget": 1200}, 48, "max(a - 2, 0)")
    assert (len(rounds), len(rounds[0])) == (forecast.rounds, forecast.round_size) == (5, 200)


@pytest.mark.parametrize("step", [{"propagation": "taylor"}, {"design": "gauss", "levels": 2}])
def test_checks_join_the_first_round_and_say_the_same(step):
    (apart, _, two), (together, _, one) = (run(step, batch, "a + 3 * max(b - 1.2, 0)") for batch in (None, 48))
    assert np.array_equal(np.vstack(two), *one)
    assert together.warnings == apart.warnings != []


def test_monte_carlo_meets_its_target_in_whole_batches_unless_the_step_has_a_size():
    step = {"rare_event": "monte_carlo", "event": "y > 1", "target_cv": 0.1}
    result, _, rounds = run(step, 48, "a")
    assert len(rounds[0]) == 48
    assert not any(len(points) % 48 for points in rounds)
    assert result.cv <= 0.1
    assert holds(result, sf(1))
    assert {len(points) for points in run(step | {"size": 100, "budget": 5000}, 48, "a")[2]} == {100}


def test_subset_simulation_takes_fewer_rounds_unless_the_step_has_a_share():
    usual, large, own = (
        run(event("subset", budget=1400, **more), b) for b, more in [(None, {}), (48, {}), (48, {"share": 0.1})]
    )
    assert len(large[2]) < 0.75 * len(usual[2])
    assert holds(large[0])
    assert own[0].probability == usual[0].probability


def test_form_runs_each_gradient_with_the_line_search_and_finds_the_same_point():
    (usual, _, many), (ahead, _, few) = (run(event("form"), batch, "a + 0.05 * (b - 1)^2") for batch in (None, 48))
    assert ahead.probability == pytest.approx(usual.probability, rel=1e-9)
    assert len(few) <= len(many) - 3


def test_probes_that_are_followed_at_once_still_find_another_region():
    (usual, _, many), (large, _, few) = (run(event("form"), batch, "max(a, 4 * b - 9)") for batch in (None, 48))
    assert all("leaves out" in " ".join(result.warnings) for result in (usual, large))
    assert len(few) < len(many)


def test_auto_with_200_runs_takes_a_few_rounds():
    result, forecast, rounds = run(event("auto", budget=200), 48)
    assert len(rounds) <= forecast.rounds == 4
    assert len(rounds[1]) == forecast.round_size
    assert holds(result)
    assert result.cv < 0.05
    assert pdist(rounds[1]).min() > 1e-3


def test_a_batch_of_the_whole_budget_leaves_ego_four_rounds_of_distinct_points():
    step = {"optimization": "ego", "minimize": "y", "budget": 48}
    result, forecast, rounds = run(step, 48, "1 + (a - 0.3)^2 + 2 * (b - 0.6)^2", {"a": UNIFORM, "b": UNIFORM})
    assert list(map(len, rounds)) == [forecast.round_size] * forecast.rounds == [12] * 4
    assert result.value == pytest.approx(1, abs=1e-4)
    assert all(np.median(pdist(points)) > 0.02 for points in rounds)


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ({"optimization": "ego", "minimize": "y", "budget": 240}, (5, 48)),
        ({"optimization": "ego", "minimize": "y", "budget": 40, "size": 5}, (7, 5)),
        (event("active_kriging", budget=400), (8, 48)),
        (event("active_kriging", budget=200), (5, 43)),
    ],
)
def test_a_learning_method_takes_the_batch_if_its_budget_and_its_own_size_allow(step, expected):
    forecast = (
        load_study({"inputs": TWO, "model": {"formula": "a"}, "steps": {"s": step}, "batch": 48}).steps[0].forecast
    )
    assert (forecast.rounds, forecast.round_size) == expected
    assert bool(forecast.held_back) == (forecast.round_size != 48)


@pytest.mark.parametrize("batch", [1, 3, 16, 48, 10_000])
@pytest.mark.parametrize("runs", [24, 50, 999])
def test_a_schedule_leaves_its_fewest_batches(runs, batch):
    schedule = fitted_schedule(runs, batch, first=runs // 4, least_first=10, fewest_batches=3)
    assert 1 <= schedule.batch <= batch
    assert schedule.first >= 10
    assert schedule.rounds(runs).number >= 4


def test_tasks_side_by_side_share_rounds_and_get_their_own_values():
    def halving(start, times):
        for _ in range(times):
            start = yield start[:, None]
        return start.tolist()

    sizes = []
    tasks = [halving(np.array([8.0, 16]), 3), halving(np.array([5.0]), 0), halving(np.array([6.0]), 1)]
    assert side_by_side(tasks, lambda points: sizes.append(len(points)) or points[:, 0] / 2) == [[1, 2], [5], [3]]
    assert sizes == [3, 2, 2]


def test_least_squares_runs_a_jacobian_with_its_trial_and_finds_the_same_line(write):
    x, y = np.array([0, 1, 2, 3]), np.array([1.1, 2.9, 5.2, 6.8])
    table = write("x,y\n" + "".join(f"{a},{b}\n" for a, b in zip(x, y, strict=True)))
    step = {"calibration": "least_squares", "observations": str(table), "parameters": ["a", "b"]}
    found = [run(step, batch, "a + exp(b) * x", TWO | {"x": UNIFORM | {"max": 3}}) for batch in (None, 48)]
    slope, intercept = np.polyfit(x, y, 1)
    for result, forecast, rounds in found:
        estimates = [result.parameters[name]["estimate"] for name in "ab"]
        assert estimates == pytest.approx([intercept, np.log(slope)], abs=1e-4)
        assert forecast.rounds / 2 <= len(rounds) <= 2 * forecast.rounds
    assert len(found[1][2]) < 0.7 * len(found[0][2])


def test_a_step_on_a_metamodel_keeps_its_small_batches():
    steps = {
        "runs": {"design": "lhs", "size": 20},
        "fit": {"metamodel": "polynomial", "of": "runs"},
        "best": {"optimization": "ego", "minimize": "y", "budget": 40, "model": "fit"},
    }
    study = load_study({"inputs": TWO, "model": {"formula": "a"}, "steps": steps, "batch": 48})
    assert study.steps[-1].forecast.round_size == 4


@pytest.mark.parametrize("batch", [0, 2.5, "many"])
def test_a_batch_is_a_count(batch):
    assert "batch" in refusal(TWO, "a", {"s": {"design": "srs", "size": 3}}, batch=batch)
