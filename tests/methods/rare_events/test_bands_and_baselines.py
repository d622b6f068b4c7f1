"""Events and outputs on which a method's own runs all agree with a wrong answer."""

import numpy as np
import pytest
from helpers import NORMAL, compute
from scipy import stats

TWO = {"a": NORMAL, "b": NORMAL}


@pytest.mark.parametrize("method", ["form", "sorm"])
@pytest.mark.parametrize(("event", "ends"), [("abs(y - 3.1) < 0.1", True), ("3 < y < 3.5", True), ("3 < y < 9", False)])
def test_an_event_that_ends_past_the_design_point(method, event, ends):
    result = compute(TWO, "(a + b) / sqrt(2)", {"p": {"rare_event": method, "event": event}})["p"]
    assert ("as a band" in str(result.warnings)) == ends


@pytest.mark.parametrize("method", ["subset", "cross_entropy"])
def test_a_flat_stratum_is_not_taken_for_safe(method):
    inputs = {"a": NORMAL, "s": {"distribution": "discrete", "values": [0, 1], "weights": [0.9999, 0.0001]}}
    step = {"rare_event": method, "event": "y > 0.5", "budget": 1000}
    result = compute(inputs, "1 * (s == 1 or 3 < a < 3.2)", {"p": step})["p"]
    truth = 1e-4 + stats.norm.sf(3) - stats.norm.sf(3.2)
    assert result.warnings
    assert result.interval[0] <= truth


@pytest.mark.parametrize(
    ("formula", "warned"),
    [("0.01 + 1e4 * max(a - 4, 0)", True), ("max(b, 0) + 1e5 * max(a - 4, 0)", True), ("exp(a)", False)],
)
def test_a_baseline_does_not_hide_a_far_loss(formula, warned):
    result = compute(TWO, formula, {"m": {"propagation": "expectation", "budget": 3000}})["m"]
    assert bool(result.warnings) == warned
    assert warned or result.mean == pytest.approx(np.exp(0.5), rel=0.03)
