import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import UNIFORM
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import uqflow
from uqflow.tables.export import export_table
from uqflow.tables.read import read_table

SALOME = """
#NAME: demo
#COLUMN_NAMES: p| case |t| demo__n__iter__
#COLUMN_TITLES: r_{#omega}|c|t|n
#COLUMN_TYPES: D|S|V|D

1.500000000e+02 "very hot" [1,2,3] 1\x20

2.5 cold 4,5 2
1.234567890e+00 cold [1] 3
"""


def test_a_salome_table(write):
    table = read_table(write(SALOME))
    assert table.names == ["p", "case", "t[0]", "t[1]", "t[2]"]
    assert table.rows[:2] == [["1.500000000e+02", "very hot", "1", "2", "3"], ["2.5", "cold", "4", "5", ""]]
    assert (list(table.failed), table.rows[2][0], table.lines) == ([2], "", [7, 9, 10])
    assert "failed run, on line 10" in table.notes[0]


@pytest.mark.parametrize("text", ["# x1| x2\n\n1 2\n", "%eval_id interface x1 x2\n1 NO_ID 1 2\n", "#x1|x2\n1|2\n"])
def test_short_headers(write, text):
    table = read_table(write(text))
    assert [table.numbers(table.require(name)) for name in ("x1", "x2")] == [[1], [2]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_a_workbook_as_people_lay_it_out(write):
    rows = [[None, "Essais 2024"], [], [None, "x", "y"], [None, "mm", "MPa"], [None, 1.234, "2,5"], [], [None, 2, 3.5]]
    file = write(workbook(data=rows, other=[["z"], [7]]), "a.xlsx")
    table = read_table(file, ",")
    assert (table.names, table.numbers(0), table.numbers(1), table.lines) == (
        ["x", "y"],
        [1.234, 2],
        [2.5, 3.5],
        [5, 7],
    )
    assert "'data' was read" in table.notes[1]
    assert read_table(file, sheet="other").numbers(0) == [7]


def test_workbooks_that_are_refused(write):
    with pytest.raises(uqflow.StudyError, match=r"a.xlsx:2: a formula has no stored value"):
        read_table(write(workbook(data=[["x", "y"], [1, "=A2*2"]]), "a.xlsx"))
    with pytest.raises(uqflow.StudyError, match="not a readable workbook"):
        read_table(file := write(workbook(data=[["x"], [1]])[:300], "a.xlsx"))
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/sharedStrings.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with pytest.raises(uqflow.StudyError, match="entities"):
        read_table(file)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.from_regex(r"\Ag[a-zé,; ]*[a-z]\Z")),
        min_size=1,
        max_size=6,
    )
)
@pytest.mark.parametrize("form", ["csv", "tsv", "txt", "salome", "dakota", "xlsx"])
def test_every_format_gives_back_what_was_written(tmp_path, form, rows):
    numbers, words = map(list, zip(*rows, strict=True))
    columns = {"v[0]": np.array(numbers), "v[1]": np.arange(len(rows)), "grade": np.array(words, dtype=object)}
    export_table(tmp_path / "table", "runs", columns, form)
    table = read_table(tmp_path / "table")
    assert (table.numbers(table.require("v[0]")), table.cells(table.require("grade"))) == (numbers, words)


@pytest.fixture
def campaign(project):
    inputs = {"x": UNIFORM, "w": {"distribution": "discrete", "values": ["=1+1", "007"]}}
    project.study(inputs=inputs, model={"formula": "sqrt(x - 0.2)"}, steps={"runs": {"design": "srs", "size": 80}})
    return inputs, project.run().table("runs")


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.txt", "a.dat", "a.xlsx", "dakota"])
def test_an_exported_campaign_needs_no_model(project, campaign, name):
    inputs, table = campaign
    assert project.cli("export", project.out, "runs", name, *["--format", name] * ("." not in name)).exit_code == 0
    steps = {
        "old": {"design": "table", "file": name, "independent": True},
        "summary": {"propagation": "statistics", "of": "old"},
        "bound": {"quantile": "wilks", "of": "old", "level": 0.5},
    }
    project.study(inputs=inputs, steps=steps)
    results = project.run()
    assert results["old"]["failed"] == (table.x < 0.2).sum() > 0
    assert results["summary"]["outputs"]["y"]["mean"] == pytest.approx(np.sqrt(table.x[table.x > 0.2] - 0.2).mean())
    assert results["bound"]["value"] in list(table.y)
    assert list(results.table("old").w) == list(table.w)


def test_exported_words_stay_words(project, campaign):
    for name in ("a.xlsx", "a.parquet", "a.tsv"):
        project.cli("export", project.out, "runs", name)
    cells = list(openpyxl.load_workbook(project.folder / "a.xlsx").active["B"])[1:]
    assert {(cell.value, cell.data_type) for cell in cells} == {("=1+1", "s"), ("007", "s")}
    assert "\t=" not in (project.folder / "a.tsv").read_text()
    stored = pd.read_parquet(project.folder / "a.parquet")
    assert (set(stored.w), list(stored.x)) == ({"=1+1", "007"}, read_table(project.out / "runs.csv").numbers(0))
    assert project.cli("export", project.out, "runs", project.out / "runs.csv").exit_code == 2


def test_a_campaign_with_no_laws(project):
    a, b = np.random.default_rng(1).random((2, 300))
    rows = [f"{n};{x};{z};{3 * x + z}".replace(".", ",") for n, (x, z) in enumerate(zip(a, b, strict=True))]
    project.write("old.csv", "\r\n".join(["Campagne été", "id;a (m);b;Y", *rows]).encode("cp1252"))
    steps = {
        "old": {"design": "table", "file": "old.csv", "outputs": ["y"]},
        "drivers": {"sensitivity": "regression", "of": "old"},
        "chaos": {"metamodel": "chaos", "of": "old"},
    }
    project.study(steps=steps)
    results = project.run(report=True)
    assert results["chaos"]["outputs"]["y"]["first"]["a"] == pytest.approx(0.9, abs=0.02)
    assert "states no inputs" in results.warnings[0]
    assert [project.cli(command, "study.yaml").exit_code for command in ("baseline", "check")] == [0, 0]
    project.study(steps=steps | {"bound": {"quantile": "wilks", "of": "old"}})
    assert "independent" in project.cli("validate", "study.yaml").output


@pytest.mark.parametrize(("row", "message"), [("0.5,1..2,ok", "not a number"), ("0.5,1,maybe", "a success")])
def test_a_doubtful_row_is_an_error(project, row, message):
    project.write("old.csv", f"x,y,status\n0.1,2,ok\n{row}\n")
    project.study(inputs={"x": UNIFORM}, steps={"old": {"design": "table", "file": "old.csv"}})
    with pytest.raises(uqflow.StudyError, match=f"old.csv:3: .*{message}"):
        project.run()


def test_dates_are_set_aside_and_a_weight_is_an_output(project):
    project.write("old.csv", "date,x,weight\n2024-01-01,0.1,2\n2024-01-02,0.2,3\n")
    project.study(inputs={"x": UNIFORM}, steps={"old": {"design": "table", "file": "old.csv"}})
    results = project.run()
    assert list(results.table("old").weight) == [2, 3]
    assert "ignored: date" in results.warnings[0]
