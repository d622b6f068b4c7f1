"""Summary rows, sentinels, and tables that are not what the study says."""

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, compute, inputs_of, refusal
from hypothesis import given
from hypothesis import strategies as st

import uqflow
from uqflow.methods.designs.agreement import dependence_warnings, law_warnings
from uqflow.tables.read import read_table
from uqflow.tables.sentinels import find_sentinels

TESTS = "specimen,load,sag\nA,500,7.5\nB,1000,14.8\nC,1500,22.4\n"


def test_a_total_is_no_experiment(write):
    inputs = {"load": UNIFORM | {"max": 4000}, "young": UNIFORM | {"min": 100e3, "max": 300e3}}
    step = {"calibration": "least_squares", "parameters": ["young"]}
    step["observations"] = str(write(TESTS + "Total,3000,44.7\n"))
    study = {"inputs": inputs, "model": {"formula": {"sag": "3125 * load / young"}}, "steps": {"fit": step}}
    fit = uqflow.run(study, out=write("", "x").parent / "out", report=False)["fit"]
    load, sag = np.array([500, 1000, 1500]), np.array([7.5, 14.8, 22.4])
    assert fit["parameters"]["young"]["estimate"] == pytest.approx(3125 * (load @ load) / (load @ sag), rel=1e-4)
    assert "line 5 ('Total')" in fit["warnings"][0]


@pytest.mark.parametrize(
    ("content", "rows", "note"),
    [
        (TESTS + "Summe:,3000,44.7\n", 3, "line 5 ('Summe:')"),
        (TESTS + "Moyenne,1000,14.9\nEcart-type,500,7.45\nMax,1500,22.4\n", 3, "6 ('Ecart-type'), 7"),
        (TESTS + "合計,,44.7\n", 3, "line 5"),
        (TESTS + "Total,3000,44.7\nTotal,6000,89.4\n", 3, "line 5 ('Total'), 6"),
        (TESTS + ",3000,44.7\n", 3, "line 5 (the sum"),
        (TESTS + "Subtotal,3000,44.7\nD,1,2\nE,3,5\nSubtotal,4,7\n", 5, "line 5 ('Subtotal'), 8"),
        ("id,x\n1,2.5\n2,3.5\nAverage,9\n", 2, "line 4"),
        (TESTS + "Everything,3000,44.7\n", 4, "Line 5 of file.txt holds the sum"),
        (TESTS + "Total,12,13\n", 4, "Line 5 of file.txt is labelled 'Total'"),
        ("x\n2.1\n3.4\n2.8\n3.0\n2.825\n", 5, "holds the mean"),
        (TESTS + "# 4,2000,30.1\n", 3, "Line 5 of file.txt could be a row"),
        ("250,3.7\nload,sag\n500,7.5\n1000,14.8\n", 2, "Line 1 of file.txt could be a row"),
        ("x\n<0.5\n2.1\n3.4\n", 2, "Line 2"),
    ],
)
def test_rows_that_are_named(write, content, rows, note):
    table = read_table(write(content))
    assert len(table.rows) == rows
    assert note in table.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "load,sag\n500,7.5\n1000,15\n1500,22.5\n",
        "a,b\n-1,-1\n-1,1\n1,-1\n1,1\n0,0\n",
        "case,x\nmin,1\nmean,2\nmax,3\n",
        "grade,x\ngood,1\naverage,5\npoor,2\ngood,4\naverage,7\n",
        "x\n0.1\n0.2\n0.4\n0.8\n1.6\n",
        "Campaign,2024\nx,y\n1,2\n# checked by hand\n3,5\n",
    ],
)
def test_ordinary_tables_are_silent(write, content):
    assert not read_table(write(content)).notes


def test_an_open_quote_does_not_swallow_rows(write):
    with pytest.raises(uqflow.StudyError, match=":2: a quoted cell runs on"):
        read_table(write('x,note\n1,"cracked\n2,sound\n3,bent"\n4,sound\n'))


@given(
    st.lists(st.tuples(st.integers(1, 10**5), st.integers(1, 10**5)), min_size=2, max_size=12),
    st.sampled_from(["Total", "TOTAL", "Sum", "Gesamt", "Grand total", "Total (all)", "Итого"]),
    st.sampled_from(",;\t"),
)
def test_any_total_is_left_out(tmp_path_factory, rows, label, delimiter):
    lines = [("id", "a", "b"), *((f"s{n}", a, b / 100) for n, (a, b) in enumerate(rows))]
    lines.append((label, sum(a for a, _ in rows), sum(b for _, b in rows) / 100))
    path = tmp_path_factory.getbasetemp() / "total.csv"
    path.write_text("\n".join(delimiter.join(map(str, line)) for line in lines))
    assert read_table(path).numbers(1) == [a for a, _ in rows]


def campaign(write, columns, inputs, steps=None, correlation=None, **options):
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    file = write("\n".join(",".join(map(str, row)) for row in [columns, *rows]))
    old = {"design": "table", "file": str(file), "independent": True, **options}
    return compute(inputs, None, {"old": old, **(steps or {})}, correlation=correlation)


def test_a_sentinel_in_a_table_is_warned_of_until_it_is_declared(write):
    x = np.random.default_rng(0).random(100)
    columns = {"x": x, "y": np.where(x > 0.7, -1, 1200 + 40 * x)}
    steps = {"summary": {"propagation": "statistics", "of": "old"}}
    for result in campaign(write, columns, {"x": UNIFORM}, steps).values():
        assert "add 'failure_value: -1'" in result.warnings[0]
    results = campaign(write, columns, {"x": UNIFORM}, steps, failure_value=-1)
    assert results["old"].failed == (x > 0.7).sum()
    assert not results["old"].sample.caveats
    assert results["summary"].outputs["y"]["mean"] == pytest.approx(1200 + 40 * x[x <= 0.7].mean())
    step = {"design": "table", "file": str(write("x\n0.5\n")), "failure_value": -1}
    assert "move this to the model" in refusal({"x": UNIFORM}, "x", {"runs": step})


def test_a_sentinel_among_measurements(write):
    values = [*np.random.default_rng(0).normal(20, 3, 30).round(1), -999]
    fitted = inputs_of({"x": {"distribution": "fit", "data": str(write("x\n" + "\n".join(map(str, values))))}})
    assert "x is -999 on line 32" in fitted.variables[0].fit["warnings"][0]


@pytest.mark.parametrize(
    ("mark", "times", "low", "high"),
    [(-1, 5, 0, 10), (-999, 1, -50, 50), (1e30, 1, 0, 1), (9999, 3, 0, 500), (-1, 20, -9, 9), (-5555, 4, 0, 10)],
)
def test_sentinels_are_found(mark, times, low, high):
    values = np.r_[np.random.default_rng(0).uniform(low, high, 60), [mark] * times]
    assert find_sentinels({"y": values}) == [(mark, ["y"], list(range(60, 60 + times)))]


def test_plateaus_and_counts_are_no_sentinels():
    rng, alarms = np.random.default_rng(0), []
    for size in (10, 30, 200) * 20:
        z = rng.standard_normal(size)
        counts = rng.poisson(2, (2, size)).astype(float)
        honest = [np.maximum(z, 0), np.clip(z, -1, 1), np.minimum(90 + 10 * z, 99), counts[0], counts[0] - counts[1]]
        honest += [np.sign(z), np.where(z > 0, 100 + z, 0), np.exp(5 * z), 1e6 * (z > 0), z.round(1)]
        alarms += [bool(find_sentinels({"y": values})) for values in honest]
    assert np.mean(alarms) < 0.01


def test_correlated_columns_are_named_until_the_study_states_them(write):
    a, other, c = np.random.default_rng(0).standard_normal((3, 300))
    columns = {"a": a, "b": 0.9 * a + 0.436 * other, "c": c, "y": other + c}
    inputs, steps = dict.fromkeys("abc", NORMAL), {"drivers": {"sensitivity": "sobol", "of": "old"}}
    for stated in (inputs, None):
        warning = campaign(write, columns, stated, steps, outputs="y")["drivers"].warnings[0]
        assert "for a and b (0." in warning
        assert "correlation: [[a, b, 0." in warning
        assert not campaign(write, columns, stated, correlation=[["a", "b", 0.89]], outputs="y")["old"].warnings
    assert "a and b depend" in campaign(write, columns | {"b": a**2}, None, outputs="y")["old"].warnings[0]


@pytest.mark.parametrize("change", [lambda x: x + 0.6, lambda x: 1.5 * x, lambda x: 0.6 * x])
def test_columns_that_do_not_follow_their_laws(write, change):
    x = change(np.random.default_rng(0).standard_normal(200))
    assert "do not follow theirs: x (mean" in campaign(write, {"x": x, "y": x}, {"x": NORMAL})["old"].warnings[0]


def test_true_samples_seldom_raise_an_alarm():
    rare = {"distribution": "discrete", "values": [0, 1], "weights": [9, 1]}
    inputs = inputs_of({"a": NORMAL, "b": UNIFORM, "c": rare, "d": NORMAL}, correlation=[["a", "b", 0.8]])
    rng, alarms = np.random.default_rng(0), 0
    for size in (12, 40, 150, 1000) * 20:
        points = inputs.sample(size, rng).round(2)
        alarms += bool(law_warnings(points, inputs, "") + dependence_warnings(points, inputs, "", True))
    assert alarms <= 2
