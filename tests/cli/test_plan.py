"""What `validate` says of rounds and of idle workers."""

import re

import pytest

RISK = {"rare_event": "auto", "event": "y > 0.999", "budget": 200}
BEST = {"optimization": "ego", "minimize": "y", "budget": 48}
RUNS = {"design": "lhs", "size": 60}


def validate(project, steps, workers, batch=None):
    project.solver(steps=steps, execution={"workers": workers})
    return project.cli("validate", "study.yaml", *(["--set", f"batch={batch}"] if batch else [])).output


def test_each_step_has_its_rounds_and_a_smaller_batch_its_reason(project):
    printed = validate(project, {"runs": RUNS, "best": BEST}, workers=48, batch=48)
    assert re.search(r"runs .* 60 runs +1 round\n", printed)
    assert re.search(r"best .* about 4 rounds of 12 runs\n", printed)
    assert "best asks for 12 runs at a time, not 48" in printed
    assert "warning" not in printed


@pytest.mark.parametrize("batch", [None, 8])
def test_idle_workers_are_reported_with_the_cure(project, batch):
    printed = validate(project, {"runs": RUNS, "risk": RISK}, workers=48, batch=batch)
    assert re.search(r"warning: .* 48 workers idle: risk takes about \d+ rounds of 8 runs\. Set 'batch: 48'", printed)


@pytest.mark.parametrize(
    ("steps", "workers"),
    [({"risk": RISK}, 8), ({"runs": RUNS}, 48), ({"risk": RISK, "runs": {"design": "srs", "size": 5000}}, 48)],
    ids=["few workers", "nothing adaptive", "a design fills the gaps"],
)
def test_nothing_is_said_where_a_larger_batch_would_save_little(project, steps, workers):
    assert "warning" not in validate(project, steps, workers, batch=8)


def test_a_steps_own_size_is_named_where_it_is_the_cause(project):
    printed = validate(project, {"best": BEST | {"size": 2}}, workers=48, batch=48)
    assert "warning: The 'size' of best would leave many of the 48 workers idle" in printed
