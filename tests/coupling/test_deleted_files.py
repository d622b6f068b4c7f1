"""A kept run's file that was deleted, and one that the solver never wrote."""

import os
import sqlite3
from contextlib import closing

import pytest

from uqflow.coupling.readings import FILES

BODY = (
    'test -f "$home/broken" && exit 7; mkdir sub; echo "y = $x" | tee out > sub/out; echo "z = 2" | tee -a out sub/out'
)


def reading(file, key="y"):
    return {"model.outputs.y": {"file": file, "key": key}}


def delete(project, file):
    """Some time after the run, as a purge does."""
    path = project.out / "runs/0000/0000001" / file
    path.unlink()
    os.utime(path.parent, (path.parent.stat().st_mtime + 5,) * 2)


def as_first_release(project):
    with closing(sqlite3.connect(project.out / "ledger.sqlite")) as ledger, ledger:
        ledger.execute(f"UPDATE runs SET readings = json_remove(readings, '$.{FILES}')")


@pytest.mark.parametrize(("file", "is_old"), [("out", False), ("out", True), ("sub/out", False)])
def test_a_deleted_file_costs_its_run_and_a_mistyped_one_costs_none(project, file, is_old):
    project.solver(BODY, size=2, outputs={"y": {"file": file, "key": "y"}})
    project.run()
    if is_old:
        as_first_release(project)
    assert project.run(overrides=reading(file + "t")).runs == {"executed": 0, "reused": 2, "failed": 2}
    delete(project, file)
    assert project.run().runs == {"executed": 0, "reused": 2, "failed": 0}
    results = project.run(overrides=reading(file, "z"))
    assert results.runs == {"executed": 1, "reused": 1, "failed": 0}
    assert list(results.table("runs").y) == [2, 2]


def test_a_new_fail_if_does_not_pass_a_run_whose_log_was_deleted(project):
    project.solver(BODY + "; echo y 1", size=1)
    project.run()
    delete(project, "stdout")
    assert project.run(overrides={"model.fail_if": "z ="}).runs == {"executed": 1, "reused": 0, "failed": 1}


def test_in_doubt_a_run_is_made_once_more_and_its_good_readings_survive(project):
    project.solver(BODY, steps=project.points(0.25), outputs={"y": {"file": "out", "key": "y"}})
    project.run()
    as_first_release(project)
    delete(project, "out")
    assert [project.run(overrides=reading("typo")).runs["executed"] for _ in range(2)] == [1, 0]
    (project.out / "runs/0000/0000002/out").unlink()
    assert project.run().runs == {"executed": 0, "reused": 1, "failed": 0}


def test_good_readings_survive_a_second_run_that_crashes(project):
    project.solver(BODY, steps=project.points(0.25), outputs={"y": {"file": "out", "key": "y"}})
    project.run()
    delete(project, "out")
    broken = project.write("broken", "")
    for _ in range(2):
        assert project.run(overrides=reading("out", "z"), retry_failed=True).runs["failed"] == 1
    assert list(project.run().table("runs").y) == [0.25]
    assert len(project.lines()) == 3
    broken.unlink()
    assert list(project.run(overrides=reading("out", "z")).table("runs").y) == [2]
