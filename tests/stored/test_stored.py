"""What each format version stored must open in every later release. Never write these folders again."""

import json
import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from scipy import stats

import uqflow

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))


@pytest.fixture(params=FOLDERS, ids=lambda path: path.name)
def stored(request, project):
    shutil.copytree(request.param, project.folder, dirs_exist_ok=True)
    return project


def test_results_open_whole(stored):
    results = uqflow.load_results(stored.folder / "out")
    table = results.table("runs").dropna()
    assert list(table.y) == list(1 + 2 * table.x + (table.grade == "b"))
    assert results["summary"]["outputs"]["y"]["mean"] == pytest.approx(table.y.mean())
    assert [stored.cli(command, "out").exit_code for command in ("status", "report")] == [0, 0]
    assert "<svg" in (stored.folder / "out/report.html").read_text()


@pytest.mark.parametrize("step", ["kriging", "chaos", "polynomial", "network"])
def test_metamodels_predict(stored, step):
    metamodel = uqflow.Metamodel.load(stored.folder / f"out/{step}.metamodel.npz")
    point = {"x": [0.4], "grade": ["b"], "k": [1.0]}  # format 1 has no k
    assert metamodel.predict(point, output="y")[0] == pytest.approx(2.8, rel=0.01)
    assert list(metamodel.predict(point, output="curve")[0]) == pytest.approx([0.4, 0.8, 1.2], rel=0.01)


def test_the_ledger_spares_every_run(stored):
    steps = {"runs": {"design": "table", "file": "points.csv"}}
    runs = stored.run(out=stored.folder / "out", overrides={"steps": steps}).runs
    assert runs == {"executed": 0, "reused": 32, "failed": 3}


def test_the_baseline_passes_and_catches_a_change(stored):
    assert stored.cli("check", "study.yaml").exit_code == 0
    stored.write("model.py", (stored.folder / "model.py").read_text().replace("1 + 2", "1.01 + 2"))
    done = stored.cli("check", "study.yaml")
    assert done.exit_code == 1 and "regression: runs: y moved" in done.output


def test_each_folder_holds_a_baseline_of_its_format():
    for folder in FOLDERS:
        assert f"format-{json.loads((folder / 'study.baseline.json').read_text())['format']}" == folder.name


def test_a_chaos_in_logarithms_predicts():
    metamodel = uqflow.Metamodel.load(Path(__file__).parent / "format-2/out/chaos.metamodel.npz")
    assert metamodel.predict({"x": [0.4], "grade": ["a"], "k": [math.e]}, output="wear")[0] == pytest.approx(1)


def test_a_ledger_of_format_1_gains_trails_and_keeps_its_runs(stored):
    def read(query):
        with closing(sqlite3.connect(stored.folder / "out/ledger.sqlite")) as ledger:
            return ledger.execute(query).fetchall()

    runs = read("SELECT * FROM runs")
    assert read("PRAGMA user_version") == [(1,)]
    stored.run(out=stored.folder / "out", overrides={"steps": {"runs": {"design": "table", "file": "points.csv"}}})
    assert read("PRAGMA user_version") == [(2,)]
    assert read("SELECT * FROM runs") == runs
    assert read("SELECT count(*) FROM trails") == [(1,)]


def test_the_trails_of_a_ledger_of_format_2_spare_every_run(project):
    """It was written with other BLAS kernels than any recent processor's, on which its steps choose other points."""
    shutil.copytree(Path(__file__).parent / "ledger-2", project.folder, dirs_exist_ok=True)
    results = project.run(out=project.folder / "out")
    assert results.runs["executed"] == 0
    assert results["risk"]["probability"] == pytest.approx(stats.norm.sf(4 / math.sqrt(2)), rel=0.2)
