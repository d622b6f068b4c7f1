"""A `design: table` step parses its file once for each reading of the study."""

import os
from unittest.mock import Mock

import pytest
from helpers import UNIFORM

from uqflow.methods.designs import table

STEP = {"design": "table", "file": "runs.txt"}
STUDIES = {
    "points for a model": {"inputs": {"x": UNIFORM}, "model": {"formula": "2 * x"}, "steps": {"runs": STEP}},
    "runs of stated inputs": {"inputs": {"x": UNIFORM}, "steps": {"runs": STEP}},
    "runs that give the inputs": {"steps": {"runs": STEP | {"outputs": "y"}}},
}
pytestmark = pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)


def test_the_file_is_parsed_once(project, monkeypatch, study):
    monkeypatch.setattr(table, "read_table", Mock(wraps=table.read_table))
    project.write("runs.txt", "x,y\n0.1,0.2\n0.2,0.4\n0.3,0.6\n")
    project.study(**study)
    assert project.cli("run", project.file).exit_code == 0
    assert table.read_table.call_count == 1


def test_an_edit_is_seen_by_the_next_call_even_with_the_same_size_and_time(project, study):
    project.study(**study)
    for x, y in [(0.3, 0.6), (0.4, 0.8)]:
        os.utime(project.write("runs.txt", f"x,y\n0.1,0.2\n0.2,0.4\n{x},{y}\n"), (1e9, 1e9))
        runs = project.run().table("runs")
        assert list(runs.x) == [0.1, 0.2, x]
        assert list(runs.y) == [0.2, 0.4, y]
