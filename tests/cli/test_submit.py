"""`uqflow submit`, as far as it goes without Slurm."""

import shlex

import pytest

from uqflow.cli.submitted_job import ending, progress_mark, reason_to_stop
from uqflow.execution.backends.slurm_job import JobStatus
from uqflow.ledger.journal import Batch, BatchRun, Journal


def script(project, *flags):
    result = project.cli("submit", "study.yaml", "--dry-run", *flags)
    assert result.exit_code == 0, result.output
    return result.stdout.splitlines()


def test_the_script_has_the_studys_settings_and_keeps_text_as_text(project):
    site = {"backend": "slurm", "queue": "long", "account": "p42", "walltime": "90m", "host": "login1"}
    project.solver(execution=site | {"directives": "#SBATCH --constraint=avx2"})
    lines = script(project, "--nodes", 4, "--seed", 3, "--set", "description=$(touch it); 'a'")
    header = {line.removeprefix("#SBATCH ") for line in lines}
    assert {"--nodes=4", "--partition=long", "--account=p42", "--time=01:30:00", "--constraint=avx2"} <= header
    assert "--exclusive" in header
    words = set(shlex.split(lines[-1]))
    assert {str(project.file), f"--out={project.out}", "--seed=3", "--set=description=$(touch it); 'a'"} <= words
    assert {"--set=execution.backend=allocation", "--set=execution.host=null"} <= words
    assert not project.out.exists()


def test_directives_that_ask_for_cores_get_no_whole_nodes(project):
    project.solver(execution={"directives": "--ntasks-per-node=4"})
    assert "#SBATCH --exclusive" not in script(project, "--nodes", 1)


@pytest.mark.parametrize(
    ("execution", "message"),
    [({"walltim": "1h"}, "did you mean 'walltime'"), ({"nodes_per_run": 3, "cores_per_run": 3}, "give --nodes 3")],
)
def test_a_wrong_study_is_not_submitted(project, execution, message):
    project.solver(execution=execution)
    result = project.cli("submit", "study.yaml", "--nodes", 2)
    assert (result.exit_code, message in result.output) == (2, True)
    assert not project.out.exists()


@pytest.mark.parametrize(
    ("state", "reason", "was_preempted", "goes_on_with_progress", "goes_on_without"),
    [
        ("COMPLETING", "TimeLimit", False, True, False),
        ("FAILED", "NonZeroExitCode", False, True, False),
        ("COMPLETING", "None", False, False, False),  # scancel
        ("CANCELLED", "None", False, False, False),
        ("COMPLETING", "NodeDown", False, True, True),
        ("COMPLETING", "None", True, True, True),
    ],
)
def test_which_endings_a_job_may_follow(state, reason, was_preempted, goes_on_with_progress, goes_on_without):
    ended = ending(JobStatus("1", state, reason, 0, was_preempted, ""))
    assert (reason_to_stop(ended, has_progressed=True) is None) == goes_on_with_progress
    assert (reason_to_stop(ended, has_progressed=False) is None) == goes_on_without


def test_a_run_that_only_a_journal_holds_is_progress_and_one_that_began_is_not(tmp_path):
    before = progress_mark(tmp_path)
    (tmp_path / "flight").mkdir()
    journal = Journal(str(tmp_path), "a")
    journal.issue(Batch("a.job", "model", [BatchRun("key", 1, "{}")]))
    journal.claim()
    assert progress_mark(tmp_path) == before
    with open(journal.path("log"), "a") as file:
        file.write('["run", "ok", "", "", true, {}, 1.0]\n')
    assert progress_mark(tmp_path) != before
