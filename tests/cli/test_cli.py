import json
import os
import pty
import re
import subprocess
import sys

import jsonschema
import pytest
from helpers import ROOT

from uqflow.study.document import Document

WRONG = """\
inputs:
  young: {distribution: lognormal, mean: 210e3, stdev: 8e3}
  load: {distribution: gumble, mean: 9, std: 1}
model:
  command: cat deck
  decks: [deck]
  outputs:
    sag: {key: sag}
execution: {backend: slrum}
steps:
  runs: {design: lhs, size: -5}
  more: {desing: srs, size: 5}
  stat: {propagation: statistic, of: runs}
  bound: {quantile: wilks, level: 95}
  far: {quantile: empirical, of: run}
  a: {propagation: statistics, of: b}
  b: {propagation: statistics, of: a}
"""


def test_every_mistake_at_once_with_its_line_and_cure(project):
    project.write("study.yaml", WRONG)
    project.write("deck", "{{ young }}\n{{ laod }}\n")
    done = project.cli("run", "study.yaml")
    expected = [
        "study.yaml:2: .*did you mean 'std'",
        "study.yaml:3: .*did you mean 'gumbel'",
        "study.yaml:9: .*did you mean 'slurm'",
        "study.yaml:11: .*at least 1",
        "study.yaml:12: .*did you mean 'design'",
        "study.yaml:13: .*did you mean 'statistics'",
        "study.yaml:14: .*write 0.95",
        "study.yaml:15: .*did you mean 'runs'",
        "study.yaml:17: .*a -> b -> a",
        "deck:2: .*did you mean 'load'",
    ]
    lines = done.output.splitlines()
    assert done.exit_code == 2
    assert not project.out.exists()
    assert [bool(re.search(pattern, line)) for pattern, line in zip(expected, lines, strict=True)] == [True] * 10


def test_a_new_users_first_commands(project):
    assert project.cli("init").exit_code == 0
    assert project.cli("init").exit_code == 2
    assert re.search(r"total +109 runs", project.cli("validate", "study.yaml").output)
    trial = project.cli("try", "study.yaml").output
    assert "height = 40.0" in trial
    assert "solver.py' beam.in" in trial
    assert "stdout:2: max stress" in trial
    done = project.cli("run", "study.yaml", "--set", "steps.runs.size=4", "--set", "steps.bound.level=0.5", "--seed", 3)
    assert done.exit_code == 0
    assert "9 runs executed" in done.output
    assert "\x1b" not in done.output
    assert "cantilever: done" in project.cli("status", "results/cantilever").output


def test_try_shows_a_failure(project):
    project.solver("echo '[bold]diverged'; exit 3")
    done = project.cli("try", project.file)
    assert done.exit_code == 3
    assert "exit status 3" in done.output
    assert "[bold]diverged" in done.output


@pytest.mark.parametrize(
    "line",
    [
        "run absent.yaml",
        "run study.yaml --set seed",
        "run study.yaml --set seed=x",
        "status absent",
        "rn",
        "study.yaml",
    ],
)
def test_wrong_calls(project, line):
    project.solver()
    assert project.cli(*line.split()).exit_code == 2
    assert not project.lines()


def test_help_loads_no_heavy_library():
    script = "import sys, uqflow.cli, uqflow.execution.worker.runner\n"
    script += "print({'numpy', 'pydantic', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_a_terminal_gets_a_progress_bar(project):
    project.solver("sleep 0.2; echo y 1; test $x != 0.1", steps=project.points(0.1, 0.2, 0.3, 0.4, 0.5, 0.6))
    ours, theirs = pty.openpty()
    line = [sys.executable, "-m", "uqflow", "run", "study.yaml", "--no-report"]
    driver = project.spawn(line, stderr=theirs, env={"PATH": os.environ["PATH"], "TERM": "xterm", "LANG": "C.UTF-8"})
    assert driver.wait() == 0
    shown = os.read(ours, 1 << 16).decode(errors="replace")
    os.close(ours), os.close(theirs)
    assert re.search(r"━.*/6 runs, 1 failed, .*/(s|min), .* left", shown)


def test_the_schema_takes_every_study_and_refuses_a_slip(project):
    validator = jsonschema.Draft202012Validator(json.loads(project.cli("schema").output))
    validator.check_schema(validator.schema)
    for path in [*ROOT.glob("studies/*/study.yaml"), ROOT / "uqflow/cli/starter/study.yaml"]:
        validator.validate(content := Document.read(path).content)
    content["steps"]["runs"]["sise"] = 3
    assert not validator.is_valid(content)
