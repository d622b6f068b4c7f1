import csv

import numpy as np
import pytest
from helpers import UNIFORM, compute, refusal
from hypothesis import given
from hypothesis import strategies as st

from uqflow import StudyError
from uqflow.tables.read import read_table
from uqflow.tables.write import write_csv

FLOATS = st.floats(allow_nan=False, allow_infinity=False)


def numbers(path, **options):
    table = read_table(path, **options)
    return [table.numbers(table.require(name)) for name in ("x", "é")]


@pytest.mark.parametrize(
    "content",
    [
        "x,é\n1.5,2\n-3,4000.5\n",
        "x,é\r\n1.5,2\r\n-3,4000.5".encode("utf-8-sig"),
        "x\té\r\n1,5\t2\r\n-3\t4000,5\r\n".encode("utf-16"),
        "X ; É\r\n1,5 ; 2\r\n-3;4 000,5\r\n;\r\n".encode("cp1252"),
        'x,é\n"1,5",2\n-3,"4000,5"\n',
        'x,é\n1.5,2\n-3,"4,000.5"\n',
        "sep=;\nx;é\n1.5;2\n-3;4000.5\n",
        "Campaign 12,\n\nx (mm),é [s]\n\n1.5,2\n,\n-3,4000.5\n",
        "x,é\nmm,s\n1.5,2\n-3,4.0005D3\n",
        "# x é\n  1.5   2\n# a remark\n -3   4000.5 \n",
        ",x,é\n0,1.5,2\n1,-3,4000.5\n",
    ],
)
def test_tables_as_people_save_them(write, content):
    assert numbers(write(content)) == [[1.5, -3], [2, 4000.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,é\n1,2\n3,\n", ":3: column 'é': the value is empty"),
        ("x,é\n1,2\n3\n4,5\n", ":3: this row has 1 cells"),
        ("x,é\n1,2\n#N/A,4\n", ":3: column 'x'"),
        ("x,é\n1,2\n3,nan\n", ":3: .*not finite"),
        ("x,é\n1,5,2,5\n3,5,4,5\n", "semicolons"),
        ("x\té\n1,500\t2\n", ":2: .*two ways"),
        ("x;é\n1,5;2.000\n", ":2: .*two ways"),
        ("1,2\n3,4\n", "no line that names|unknown column"),
        ("x,x,é\n1,2,3\n", "2 columns are called 'x'"),
        ("x,é\n", "at least one row"),
    ],
)
def test_doubt_is_an_error_with_its_line(write, content, message):
    with pytest.raises(StudyError, match=message):
        numbers(write(content))


def test_the_decimal_option_settles_doubt(write):
    assert numbers(write("x;é\n1,500;2.000\n"), decimal=",") == [[1.5], [2000]]
    assert numbers(write("x;é\n1,500;2.000\n"), decimal=".") == [[1500], [2]]


@given(st.lists(st.tuples(FLOATS, FLOATS), min_size=1, max_size=8))
def test_every_double_round_trips(tmp_path_factory, rows):
    path, columns = tmp_path_factory.getbasetemp() / "round.csv", np.array(rows).T
    write_csv(path, {"x": columns[0], "é": columns[1]})
    assert numbers(path) == columns.tolist()
    assert [tuple(map(float, row)) for row in list(csv.reader(path.read_text().splitlines()))[1:]] == rows


def test_text_never_becomes_a_formula(tmp_path):
    write_csv(
        tmp_path / "t.csv", {"=a": np.array(["=1+1", "@x", 'a,"b"', "-1"], object), "n": np.array([1, 2, 3, np.nan])}
    )
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows == [["'=a", "n"], ["'=1+1", "1.0"], ["'@x", "2.0"], ['a,"b"', "3.0"], ["-1", ""]]


INPUTS = {"x": UNIFORM, "w": {"distribution": "discrete", "values": ["hot", "cold"]}, "c": 2}


def test_a_design_from_a_table(write):
    step = {"design": "table", "file": str(write("w,note,x,c\nCold,a,0.5,2\nhot,b,7,2\n"))}
    result = compute(INPUTS, "x + (w == 'cold')", {"runs": step})["runs"]
    assert list(result.sample.runs.scalars["y"]) == [1.5, 7]
    assert "ignored: note" in result.warnings[0]
    assert "outside its law's range on line 3" in result.warnings[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("xx,w\n1,hot\n", "did you mean the column 'xx'"),
        ("x,w\n1,hto\n", "did you mean 'hot'"),
        ("x,w,c\n1,hot,3\n", "fixes c"),
    ],
)
def test_a_table_that_does_not_fit_the_inputs(write, content, message):
    assert message in refusal(INPUTS, "x", {"runs": {"design": "table", "file": str(write(content))}})
