import math

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, compute, refusal
from hypothesis import given
from hypothesis import strategies as st

from uqflow import StudyError
from uqflow.formulas.expression import evaluate
from uqflow.formulas.syntax import parse_formula

VALUES = {"x": np.array([2.0]), "lambda": np.array([3]), "v": np.array([[1.0, 2, 3]]), "w": np.array(["a"], object)}
RUNS = {"runs": {"design": "srs", "size": 200}}


def value(text):
    return evaluate(parse_formula(text), VALUES, 1)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -4),
        ("2^3^2", 512),
        ("2**-1 + 1d1", 10.5),
        ("7*sin(x)^2", 7 * math.sin(2) ** 2),
        ("12 / x / lambda - 1 - 1", 0),
        ("lambda^-1", 1 / 3),
        ("sum(v^2) + v[0] + v[-1] + mean(v[1:])", 20.5),
        ("max(v) + max(x, 5, 1) + norm(v[0:2])^2", 13),
        ("1 < x <= 2 and not x == 3", 1),
        ("5 if w == 'a' else 6", 5),
        ("x < 0 and log(-x) > 0", 0),
        ("+".join(["x"] * 5000), 10_000),
    ],
    ids=lambda case: str(case)[:20],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


def test_an_undefined_condition_is_not_false():
    assert np.isnan(value("1 if sqrt(-x) > 0 else 0"))


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "1.5", "3.0", "0.25"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(["+", " - ", "*", "/", "*-"]), inner)
        | inner.map("({})".format)
        | inner.map("({})**2".format)
    ),
    max_leaves=8,
)


@given(ARITHMETIC)
def test_precedence_is_pythons(text):
    try:
        expected = eval(text, {"x": 2.0})
    except (ZeroDivisionError, OverflowError):
        return
    assert value(text) == pytest.approx(expected, nan_ok=True)


@given(st.text("xvw12.e+-*/^()[]:,<=' andifelsum_", max_size=25))
def test_any_text_gives_a_value_or_a_clear_error(text):
    try:
        assert np.asarray(value(text)).dtype == float
    except StudyError as error:
        assert error.problems


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "expected an operator"),
        ("x.real", "expected an operator"),
        ("sinn(x)", "did you mean 'sin'"),
        ("xx + 1", "did you mean 'x'"),
        ("2 x", "expected an operator"),
        ("v[3]", "0 to 2"),
        ("v + v[:2]", "different sizes"),
        ("w + 1", "is a category"),
        ("w == 'stell'", "did you mean 'steel'"),
        ("(" * 500 + "x" + ")" * 500, "nests more than"),
    ],
    ids=lambda case: case[:20],
)
def test_refusals(text, message):
    inputs = {"x": NORMAL, "v": {**NORMAL, "size": 3}, "w": {"distribution": "discrete", "values": ["steel", "oak"]}}
    assert message in refusal(inputs, {"y": text}, RUNS)


def test_later_outputs_use_earlier_ones_and_undefined_points_fail():
    sample = compute({"x": UNIFORM}, {"a": "x - 0.5", "b": "log(a)"}, RUNS)["runs"].sample
    x, runs = sample.points[:, 0], sample.runs
    assert np.array_equal(runs.ok, x > 0.5)
    assert runs.scalars["b"][runs.ok] == pytest.approx(np.log(x[x > 0.5] - 0.5))
    assert np.isnan(runs.scalars["a"][~runs.ok]).all()
