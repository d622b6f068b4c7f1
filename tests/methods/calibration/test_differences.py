"""The Jacobian and its steps, against analytic slopes."""

import numpy as np
import pytest
from helpers import UNIFORM

from uqflow.methods.base import Context
from uqflow.methods.calibration.differences import FIRST_STEP, Differences
from uqflow.methods.calibration.trials import Trials
from uqflow.study.study import load_study

X = np.array([1.0, 2, 3])


@pytest.fixture
def adapted(write):
    """The slopes in a, which is uniform on (0, 1), once the step is adapted to a value; and that step."""

    def adapted(formula, a):
        table = write("x,y\n" + "".join(f"{x},1\n" for x in X))
        step = {"calibration": "least_squares", "observations": str(table), "parameters": "a", "noise": 1}
        inputs = {"a": UNIFORM, "x": UNIFORM | {"max": 5}}
        study = load_study({"inputs": inputs, "model": {"formula": formula}, "steps": {"c": step}})
        model = study.model.ready
        data = study.steps[0].method.read(study.inputs, model.outputs, study.folder)
        trials = Trials(data, Context(study.inputs, model, np.random.default_rng(0)), budget=1000)
        trials.start()
        differences = Differences(trials)
        at = (a - trials.centre) / trials.scale
        differences.adapt(at, data.noise)
        return differences.jacobian(at)[:, 0] / trials.scale, differences.steps[0]

    return adapted


def test_a_good_step_is_kept(adapted):
    slopes, step = adapted("exp(a * x)", 0.4)
    assert step == FIRST_STEP
    assert slopes == pytest.approx(X * np.exp(0.4 * X), rel=1e-4)


def test_curvature_shortens_the_step(adapted):
    slopes, step = adapted("x * log(a)", 1e-5)
    assert step < FIRST_STEP / 100
    assert slopes == pytest.approx(X / 1e-5, rel=0.005)


def test_rounding_lengthens_the_step(adapted):
    slopes, step = adapted("1000 + round(50 * a * x)", 0.4)
    assert step > 10 * FIRST_STEP
    assert slopes == pytest.approx(50 * X, rel=0.1)


@pytest.mark.parametrize("room", ["0.4001 - a", "a - 0.3999", "1e-4 - abs(a - 0.4)"], ids=["above", "below", "both"])
def test_slopes_next_to_failed_runs(adapted, room):
    slopes, _ = adapted(f"exp(a * x) + 0 * sqrt({room})", 0.4)
    assert slopes == pytest.approx(X * np.exp(0.4 * X), rel=0.005)
