"""What every design promises."""

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, compute, refusal

from uqflow.study import registry
from uqflow.study.study import load_study

INPUTS = {
    "u": {"distribution": "uniform", "min": 2, "max": 4},
    "g": {"distribution": "gamma", "shape": 3, "scale": 2},
    "v": {**NORMAL, "size": 2},
    "n": {"distribution": "integer", "min": 1, "max": 3},
    "w": {"distribution": "discrete", "values": ["a", "b"]},
    "c": 10,
}
FORMULA = "u * g + sum(v^2) + n + c * (w == 'b')"
DESIGNS = [
    {"design": "srs", "size": 4000},
    {"design": "srs", "size": 4000, "iman_conover": True},
    {"design": "lhs", "size": 400},
    {"design": "lhs", "size": 100, "optimize": "maximin"},
    {"design": "lhs", "size": 100, "optimize": "discrepancy", "replicates": 2},
    {"design": "sobol", "size": 256},
    {"design": "sobol", "size": 511, "scramble": False},
    {"design": "halton", "size": 300},
    {"design": "halton", "size": 900, "scramble": False},
    {"design": "factorial", "levels": 3},
    {"design": "factorial", "resolution": 4},
    {"design": "oat"},
    {"design": "gauss", "levels": 2},
    {"design": "smolyak", "level": 2},
]


def test_every_design_is_here():
    assert {design["design"] for design in DESIGNS} | {"table"} == set(registry.families()["design"])


@pytest.mark.parametrize("correlation", [None, [["v[0]", "v[1]", 0.6]]], ids=["independent", "correlated"])
@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: "-".join(map(str, design.values())))
def test_contract(design, correlation):
    def drawn(**more):
        return compute(INPUTS, FORMULA, {"d": design | more}, correlation=correlation)["d"]

    study = load_study(
        {"inputs": INPUTS, "model": {"formula": FORMULA}, "steps": {"d": design}, "correlation": correlation}
    )
    result, unrun = drawn(), drawn(evaluate=False, quality=False)
    sample, points = result.sample, result.sample.points
    assert points.shape == (study.steps[0].forecast.size, 6)
    assert result.size == len(np.unique(points, axis=0))
    assert np.array_equal(points, unrun.sample.points)
    assert not unrun.sample.runs.scalars
    assert unrun.quality is None
    assert np.isfinite(points).all()
    assert result.failed == 0
    assert all(
        law.low <= column.min() and column.max() <= law.high
        for law, column in zip(study.inputs.laws, points.T, strict=True)
    )
    assert set(points[:, 4]) <= {1, 2, 3}
    assert set(points[:, 5]) == {0, 1}
    assert (result.quality is None) == (result.size > 3000)
    if sample.scheme.representative:
        assert np.average(sample.runs.scalars["y"], weights=sample.weights) == pytest.approx(27, rel=0.03)
        product = np.average(points[:, 2] * points[:, 3], weights=sample.weights)
        assert product == pytest.approx(0.618 if correlation else 0, abs=0.12)


@pytest.mark.parametrize("design", ["srs", "sobol", "halton"])
def test_growing_keeps_the_earlier_points(design):
    more = {"correlation": [["u", "g", 0.5]], "copulas": {"pair": {"copula": "gumbel", "inputs": "v", "tau": 0.3}}}
    small, large = (compute(INPUTS, FORMULA, {"d": {"design": design, "size": n}}, **more)["d"] for n in (37, 1001))
    assert np.array_equal(small.sample.points, large.sample.points[:37])


@pytest.mark.parametrize(
    ("design", "count"),
    [
        ({"design": "factorial", "levels": 10}, "1,000,000,000,000"),
        ({"design": "gauss", "levels": 10}, "1,000,000,000,000"),
        ({"design": "smolyak", "level": 20}, "1,761,039,350,070"),
        ({"design": "lhs", "size": 10**12}, "1,000,000,000,000"),
    ],
)
def test_an_absurd_size_is_refused_with_its_count(design, count):
    assert count in refusal({"x": {**UNIFORM, "size": 12}}, "sum(x)", {"d": design})
