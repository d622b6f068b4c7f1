"""A line that could be data is read, or the reader says that it was not."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from uqflow.coupling import prepare, readings
from uqflow.coupling.options import ReaderOptions
from uqflow.coupling.readers.reading import read
from uqflow.models.repeated_times import repeated_times
from uqflow.options import parse

HEADS = "well head\n70412 12.50\n70413 12.75\n{}\n70533 9.25\n"
MAX = {"column": "head", "pick": "max"}


@pytest.fixture(scope="module")
def reading(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")

    def reading(content, **options):
        (folder / "stdout").write_text(content)
        notes = []
        return read(str(folder), parse(ReaderOptions, options).spec(), notes)[0], "".join(notes)

    return reading


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (HEADS.format("OW7A 31.25"), MAX, 31.25),
        (HEADS.format("OW7A 31.25"), {"column": 2, "pick": "max"}, 31.25),
        (HEADS.format("north 31.25").replace(" ", ","), MAX, 31.25),
        (HEADS.format("N/A 31.25"), MAX, 31.25),
        ("OW7A 31.25\n70412 12.5\n", {"column": 2, "pick": "first"}, 31.25),
        ("well head\n70412 12.5\nOW7A 31.25\n", {"column": "head"}, 31.25),
        (HEADS.format("Warning: 2 wells are dry"), MAX, 12.75),
        (HEADS.format("step reduced to 0.5"), MAX, 12.75),
        ("well head\n1 2.5\n2 3.5\nTotal 6.0\n", MAX, 3.5),
        ("well head\n1 2.5\n\nElapsed 12.5\n", MAX, 2.5),
        ("well head\nnorth 2.5\n\nElapsed: 12.5\n", MAX, 2.5),
        ("t head\n5 1\n\nmode freq\n1 50\n", MAX, 1),
        (HEADS.format("70414 31.25 not converged"), {"column": "head"}, 9.25),  # that line cannot be the last
        ("y = 1\ncomputing y now\ny 2 = 9", {"key": "y"}, 1),
        ("y = -1.5\ny = 2.5", {"regex": r"y = ([\d.]+)"}, 2.5),
        ("y = 1.5 Pa\ny = -3 bar", {"regex": r"y = ([\d.]+) Pa"}, 1.5),
        ("f 4 5 N\nf x 7\n", {"row": "f"}, 5),
        ('{"y": 7, "y": 2}', {"json": "y", "pick": "max"}, 7),
    ],
)
def test_what_is_plain_is_read_in_silence(reading, content, options, expected):
    assert reading(content, **options) == (expected, "")


@pytest.mark.parametrize(
    ("content", "options", "expected", "line"),
    [
        (HEADS.format("north 31.25"), MAX, 31.25, 4),
        (HEADS.format("North Well 31.25"), MAX, 12.75, 4),
        (HEADS.format("70414 31.25 not converged"), MAX, 12.75, 4),
        (HEADS.format("#7 31.25"), MAX, 12.75, 4),
        (HEADS.format("\nRestarting solver\n70100 31.25"), MAX, 12.75, 6),
        ("well head\nNorth Well 31.25\n70412 12.50\n", MAX, 12.5, 2),
        ("t head\n0.0 1.5\n1.0E+003.0E+01\n", MAX, 1.5, 3),
        ("well head flow\nnorth 1 2\nsouth 9\n", MAX, 1, 3),
        ("well,head\nnorth,1\nsouth,2\nTotal,3\n", MAX, 2, 4),
        ("y 1\ny N/A\n", {"key": "y"}, 1, 2),
        ("y 1\ny <1e-6\n", {"key": "y"}, 1, 2),
        ("y = 1.5\ny = -3.5\n", {"regex": r"y = ([\d.]+)"}, 1.5, 2),
        ("y = -1.5\ny =  3.5\n", {"regex": r"y = (\S+)"}, -1.5, 2),
        ("y = 7\ny = 1.5\n", {"regex": r"y = (\d+\.\d+)", "pick": "first"}, 1.5, 1),
        ("f 1 2 N/A 9\n", {"row": "f", "pick": "max"}, 2, 1),
        ("f 1 2\nf N/A 9\n", {"row": "f", "pick": "max"}, 2, 2),
        ("1 2\nB7 3\n4 5\n", {"row": 2}, 5, 2),
        ("#COLUMN_NAMES: well| head\n\n1 2\n#7 9\n", MAX, 2, 4),
    ],
)
def test_what_could_be_data_is_named(reading, content, options, expected, line):
    value, note = reading(content, **options)
    assert value == expected
    assert f"line {line} " in note.lower()


def test_a_labelled_row_with_no_value_fails_the_run(reading):
    assert "'N/A' is not a number" in reading("well head\nnorth 1\nsouth N/A\n", column="head")[0]


LABELS = st.sampled_from(["70412", "7", "OW7A", "north", "North Well", "B-2", "#7", "N/A", "1a"])
VALUES = st.floats(-1e6, 1e6).map(lambda value: round(value, 2))


@given(
    st.lists(st.tuples(LABELS, VALUES), min_size=1, max_size=6),
    st.sampled_from([" ", "   ", ",", ";", "\t", " | "]),
    st.sampled_from(["head", 2]),
)
def test_no_row_is_dropped_in_silence(reading, rows, delimiter, column):
    lines = [delimiter.join(cells) for cells in [("well", "head"), *((label, f"{v:.2f}") for label, v in rows)]]
    value, note = reading("\n".join(lines), column=column, pick="all")
    assert isinstance(value, str) or note or value[1] == [number for _, number in rows]


@given(
    st.lists(st.tuples(VALUES, st.sampled_from(["{:g}", "{:9.2f}", "{:.8e}"])), min_size=1, max_size=5),
    st.sampled_from([r"(\S+)", r"([\d.]+)", r"(-?\d+\.\d+)", r"([-+\d.e]+)"]),
)
def test_no_line_escapes_a_regex_in_silence(reading, values, group):
    texts = [form.format(value) for value, form in values]
    value, note = reading("".join(f"y = {text}\n" for text in texts), regex=f"y = {group}", pick="all")
    assert isinstance(value, str) or note or value[1] == list(map(float, texts))


def test_the_mean_over_uneven_times(reading):
    content = "t,p\n0,100\n0.001,100\n0.002,100\n0.003,100\n0.004,0\n10,0\n"
    assert reading(content, column="p", time="t", pick="mean") == (pytest.approx(0.035), "")
    assert reading(content, column="p", pick="mean")[0] == pytest.approx(400 / 6)
    assert reading('{"t": [0, 1, 1, 4], "p": [8, 8, 0, 0]}', json="p", time="t", pick="mean") == (2, "")
    assert reading("t p\n3 7\n", column="p", time="t", pick="mean") == (7, "")
    assert "1, 2" in reading("t p\n1 0\n1 5\n2 0\n2 6\n", column="p", time="t", pick="mean")[1]


@given(st.lists(st.integers(0, 10**6), min_size=2, max_size=20, unique=True))
def test_the_time_average_of_a_line_is_its_middle(reading, times):
    content = "t y\n" + "".join(f"{time} {3 * time + 1}\n" for time in sorted(times))
    middle = 3 * (min(times) + max(times)) / 2 + 1
    assert reading(content, column="y", time="t", pick="mean")[0] == pytest.approx(middle)


def test_repeated_times_that_mix_quantities_and_those_that_do_not():
    assert "0.1, 0.2" in repeated_times([0.1, 0.1, 0.2, 0.2], [0, -4.5, 0, -4])
    every_fifth = sorted([(t, t / 10) for t in range(30)] + [(t, 50) for t in range(5, 30, 5)])
    assert "5, 10, 15 and 2 more" in repeated_times(*zip(*every_fifth, strict=True))
    fine = np.r_[np.linspace(0, 9, 50), 9.01, 9.02, 9.5, 9.51, 9.8, 9.81]
    for times, values in [
        ([0, 1, 1, 2], [0, 1, 1.01, 2]),  # a restart
        ([0, 1, 1, 2, 2, 3, 3, 4], [0, 0, 5, 5, 0, 0, 5, 5]),  # a square wave
        (fine.round(1), np.sin(fine)),
    ]:
        assert repeated_times(times, values) is None


def test_a_readers_warnings_reach_the_step_and_try_and_are_stored(project):
    outputs = {"top": MAX, "mixed": {"file": "mixed", "column": 2, "time": 1}}
    body = f"printf '{HEADS.format('North Well 31.25')}'; printf '1 0\\n1 5\\n2 0\\n2 6\\n' > mixed"
    project.solver(body, size=2, outputs=outputs, keep="none")
    for executed in (2, 0):
        results = project.run()
        dropped, mixed = results["runs"]["warnings"]
        assert "top may be wrong in run 1 and others: in stdout, line 4 ('North Well 31.25')" in dropped
        assert "mixed, times are repeated" in mixed
        assert results.runs["executed"] == executed
    shown = project.cli("try", "study.yaml").output
    assert "North Well" in shown
    assert "times are repeated" in shown


@pytest.mark.parametrize("kept", [True, False])
def test_an_earlier_readers_values_are_read_again_or_warned_of_and_never_run_again(project, monkeypatch, kept):
    outputs = {"top": MAX | {"file": "heads"}, "y": {"key": "y"}}
    project.solver(f"printf '{HEADS.format('OW7A 31.25')}' > heads; echo y 1", size=2, outputs=outputs)
    with monkeypatch.context() as patch:
        patch.setattr(prepare, "reading_key", lambda spec: readings.reading_key(spec, 1))
        project.run()
    with closing(sqlite3.connect(project.out / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE runs SET readings = replace(readings, '31.25', '12.75')")
    for file in [] if kept else project.out.glob("runs/*/*/heads"):
        file.unlink()
    for _ in range(2):
        results = project.run()
        assert results.runs == {"executed": 0, "reused": 2, "failed": 0}
        assert list(results.table("runs").top) == [31.25 if kept else 12.75] * 2
        assert ["an earlier uqflow" in text for text in results["runs"]["warnings"]] == ([] if kept else [True])
