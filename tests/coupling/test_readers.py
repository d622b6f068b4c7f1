import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from uqflow.coupling.options import ReaderOptions
from uqflow.coupling.readers import found
from uqflow.coupling.readers.reading import read
from uqflow.options import parse
from uqflow.tables.numbers import NotANumber, leading_number, split_fields, to_number

FLOATS = st.floats(allow_nan=False, allow_infinity=False)
PAGES = """Circuit: time and v(out)
No. of Data Rows : 3
-----------------------
Index   time            v(out)
-----------------------
0\t0.0e+00\t1.0e+00\t
1\t1.0e-03\t2.0e+00\t
\f
Index   time            v(out)
-----------------------
2\t2.0e-03\t3.0e+00\t

                  RC delay
Index   time            v(in)
-----------------------
0\t0.0e+00\t9.0e+00\t

Total elapsed time (seconds) = 0.01
"""


@pytest.fixture
def reading(write):
    def reading(content, **options):
        return read(str(write(content, "stdout").parent), parse(ReaderOptions, options).spec())[0]

    return reading


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("T = 1\nTMAX = 2\nDT = 3\nT2 4\nwall.T = 5\ncomputing T now", {"key": "T"}, 1),
        ("max   stress:\t-1.5e3 MPa;", {"key": "max stress"}, -1500),
        ("y = 1.5D+03", {"key": "y"}, 1500),
        ("y = 1.5-103", {"key": "y"}, 1.5e-103),
        ("y 1.0E+00-2.0E+00", {"key": "y"}, 1),
        ("y = 12.5mm, z = 3", {"key": "y"}, 12.5),
        ("y = 1,5", {"key": "y", "decimal": ","}, 1.5),
        (b"\xff\x80 junk\r\ntemp\xe9rature = 4\r\n", {"key": "température"}, 4),
        ("y = 4\n".encode("utf-16"), {"key": "y"}, 4),
        ("y = NaN\ny = 2\n", {"key": "y"}, 2),
        *[
            ("y 2\ny 5\ny 1\ny 4", {"key": "y", "pick": pick}, value)
            for pick, value in {"first": 2, "last": 4, "min": 1, "max": 5, "mean": 3}.items()
        ],
        ("y 2\ny 5", {"key": "y", "pick": "all"}, [[0, 1], [2, 5]]),
        ("  17  1 2 3D0\r\n 117 4 5 6\r\n", {"regex": r"^\s+17\s+\S+\s+\S+\s+(\S+)$"}, 3),
        ("head\n\n 7.5\n", {"regex": r"head\s+(\S+)"}, 7.5),
        ('"t","force"\n0,1\n1,2\n', {"column": "force", "time": "t"}, [[0, 1], [1, 2]]),
        ("t;force\n0;1,5\n1;2,5\n", {"column": "force", "time": "t", "pick": "max"}, 2.5),
        ("# t  force\n 1.0E+00-2.0E+00\n", {"column": "force"}, -2),
        ("t (s)  F (N)\n0 5\n", {"column": "F"}, 5),
        ("t f\ns N\n0 1\nstep reduced here\n1 2\n", {"column": "f", "pick": "all"}, [[0, 1], [1, 2]]),
        ("t f\n5 1\n\nmode freq\n1 50\n", {"column": "f"}, 1),
        ("t f g\n0 1 1\n\nWarning: step cut\n2 5 5\n", {"column": "f"}, 5),
        ("t f\n1 2\n\nElapsed: 12.5\n", {"column": "f"}, 2),
        ("t,f\n1,2\nTotal,3\n", {"column": "f"}, 2),
        ("# t f\n1 2\n# t g\n1 3\n", {"column": "f"}, 2),
        ("0,5 1,5\n1,5 4,7\n", {"column": 1, "decimal": ","}, 1.5),
        ("stress = 1\nstress 2 = 9", {"key": "stress"}, 1),
        ("y = NaN\ny = 2", {"regex": r"y = ([-+\d.e]+)"}, 2),
        ("case,f\nhot,1\ncold,2\n", {"column": "f"}, 2),
        (PAGES, {"column": "v(out)", "time": "time"}, [[0, 1e-3, 2e-3], [1, 2, 3]]),
        ("results of run 3\n1 10\n2 20\n", {"column": 2, "time": 1}, [[1, 2], [10, 20]]),
        ('{"a": {"b.c": [1, {"d": 2.5}]}}', {"json": "a.b.c.1.d"}, 2.5),
        ('{"s": [{"t": 1, "v": 3}, {"t": 2, "v": 4}]}', {"json": "s.v", "time": "s.t"}, [[1, 2], [3, 4]]),
        ('<r xmlns="urn:x"><s max="3"/><s max="4"> 5 </s></r>', {"xpath": "/r/s/@max", "pick": "mean"}, 3.5),
        ('<r><s id="a">1</s><s id="b">2</s></r>', {"xpath": "//s[@id='a']"}, 1),
    ],
)
def test_values(reading, content, options, expected):
    assert reading(content, **options) == expected


@pytest.mark.parametrize(
    ("content", "options", "reason"),
    [
        ("y = 1\ny = *****\n", {"key": "y"}, "overflowed"),
        ("y = 1\ny -nan\n", {"key": "y"}, "not finite"),
        ("y = 1\ny =\n2", {"key": "y"}, "empty"),
        ("y = 1e999", {"key": "y"}, "not finite"),
        ("y = 1.#INF", {"key": "y"}, "not finite"),
        ("y = 1,5", {"key": "y"}, "decimal"),
        ("y = 1.5E+", {"key": "y"}, "not a number"),
        ("y = 4.7k", {"key": "y"}, "not a number"),
        ("y = 1.0E+002.0E+00", {"key": "y"}, "not a number"),
        ("y = 1\ny = inf\ny = 2", {"key": "y", "pick": "max"}, "not finite"),
        ("yy = 1", {"key": "y"}, "no value"),
        ("y = 1.5D+03", {"regex": r"y = ([\d.E+-]+)"}, "exponent"),
        ("y = 1.5-103", {"regex": r"y = ([\d.]+)"}, "exponent"),
        ("1.0E+00-2.0E+00", {"regex": r"(\S+)"}, "not a number"),
        ("y = 1.5\ny = NaN", {"regex": r"y = ([-+\d.e]+)"}, "not finite"),
        ("y = -3.75", {"regex": r"y.*?([\d.]+)"}, "part of a number"),
        ("y = 13.75", {"regex": r"y.*(\d\.\d+)"}, "part of a number"),
        ("y = 3.75", {"regex": r"y = (\d+)"}, "part of a number"),
        ("y = 1.5 E+03", {"key": "y"}, "not a number"),
        ("t f\n0 1\n2 N/A\n", {"column": "f"}, "not a number"),
        ("0,1\n2,N/A\n", {"column": 2}, "not a number"),
        ("t f\n0 1\nx g\n1 2\n", {"column": "f"}, "may be a message"),
        ("t a b\n0 1 2\n1 3", {"column": "b"}, "2 cells for 3"),
        ("t,a\n0,1\n1,\n", {"column": "a"}, "empty"),
        ("t a\n0 1\n1 ******\n", {"column": "a"}, "overflowed"),
        ("t a\n1 1\n0 2\n", {"column": "a", "time": "t"}, "backwards"),
        ('{"y": null}', {"json": "y"}, "not a number"),
        ('{"y": NaN}', {"json": "y"}, "not finite"),
        ('{"y": 1', {"json": "y"}, "not valid JSON"),
        ('<!DOCTYPE r [<!ENTITY e "5">]><r>1&e;</r>', {"xpath": "/r"}, "entities"),
        ("", {"file": "other", "key": "y"}, "no file other"),
    ],
)
def test_an_ambiguous_value_is_a_failure(reading, content, options, reason):
    assert reason in reading(content, **options)


@given(FLOATS, FLOATS, st.sampled_from("EeDd"))
def test_fortran_forms_round_trip(a, b, letter):
    first, second = (f"{value:+.16E}" for value in (a, b))
    first, second = (t.replace("E", letter if len(t.split("E")[1]) < 4 else "") for t in (first, second))
    assert [to_number(field) for field in split_fields(first + second)] == [a, b]
    assert leading_number(first + second) == a


@given(st.text("0123456789+-.eEdD*,naif ", max_size=12))
def test_what_python_reads_as_finite_is_read_alike(text):
    try:
        ours = to_number(text)
    except NotANumber:
        ours = None
    try:
        theirs = float(text)
    except ValueError:
        return
    assert ours == (theirs if abs(theirs) < float("inf") else None)


def test_a_large_log_is_read_in_flat_memory_with_right_lines(write, monkeypatch):
    monkeypatch.setattr(found, "CHUNK", 1 << 16)
    folder = str(write("".join(f"step\n y = {n}\n{'.' * 400}\n" for n in range(20_000)), "stdout").parent)
    tracemalloc.start()
    mean = read(folder, {"file": "stdout", "regex": r"^step\n y = (\S+)", "pick": "mean"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert mean == (9999.5, [2, 59_999])
    assert peak < 1 << 20
