import pytest

from uqflow import StepError, StudyError
from uqflow.execution.backends import queues

EXECUTION = {
    "queue": "long",
    "account": "p42",
    "walltime": "90m",
    "memory": "1GB",
    "cores_per_run": 4,
    "runs_per_job": 2,
    "prologue": ["module load ccx"],
    "directives": ["-X extra"],
    "host": "127.0.0.1",
}


@pytest.mark.parametrize(
    ("backend", "prefix", "expected"),
    [
        ("slurm", "#SBATCH", ["-p long", "-A p42", "-t 01:30:00", "--cpus-per-task=8", "--mem=2048M"]),
        ("pbs", "#PBS", ["-q long", "-A p42", "-l walltime=01:30:00", "-l select=1:ncpus=8:mem=2048MB"]),
        ("lsf", "#BSUB", ["-q long", '-P "p42"', "-W 01:30", "-n 8"]),
        ("sge", "#$", ["-q long", "-P p42", "-l h_rt=01:30:00", "-pe smp 8", "-l h_vmem=256M"]),
    ],
)
def test_validate_prints_the_job_script(project, backend, prefix, expected):
    project.solver(execution=EXECUTION | {"backend": backend})
    lines = project.cli("validate", project.file).output.splitlines()
    assert {f"{prefix} {line}" for line in [*expected, "-X extra"]} <= set(lines)
    assert "tls://127.0.0.1" in lines[lines.index("module load ccx") + 1]


@pytest.mark.parametrize(
    ("backend", "listing"),
    [
        ("pbs", "Job ID Username\n11.srv me q uq 9 1 1 2gb 01:00 R 00:01\n12.srv me q uq -- 1 1 2gb 01:00 Q --\n"),
        ("lsf", "JOBID USER STAT QUEUE\n11 me RUN q a b uq\n12 me PEND q a - uq\n13 me EXIT q a b uq\n"),
        ("sge", "job-ID prior name user state\n---\n11 0.5 uq me r 01/01/2026\n12 0.5 uq me qw 01/01/2026\n"),
    ],
)
def test_listings(backend, listing):
    states = queues.QUEUES[backend].parse(listing)
    phases = {job: state.phase.value for job, state in states.items() if not state.is_over}
    assert phases == {"11": "running", "12": "pending"}


def test_a_refused_submission_shows_the_command_and_its_output(project, monkeypatch):
    monkeypatch.setattr(queues.commands, "FIRST_DELAY", 0.01)
    project.write("bin/qsub", "#!/bin/sh\necho 'Unknown queue' >&2; exit 38\n", executable=True)
    monkeypatch.setenv("PATH", str(project.folder / "bin"), prepend=":")
    project.solver(execution={"backend": "pbs", "host": "127.0.0.1"})
    with pytest.raises(StepError, match=r"`qsub .*` ended with status 38: Unknown queue"):
        project.run()
    assert not list(project.out.glob("jobs/.keys*"))


@pytest.mark.parametrize(
    ("execution", "gone", "kept"),
    [
        ({"backend": "slurm", "omit_directives": "--mem", "directives": "--mem-bind=local"}, "--mem=", "--mem-bind"),
        ({"backend": "slurm", "directives": "--mem-per-cpu=1G"}, "--mem=", "--mem-per-cpu=1G"),
        ({"backend": "pbs", "directives": "-l nodes=1:ppn=8"}, "select=", "-l walltime"),
        ({"backend": "lsf", "omit_directives": "#BSUB -M"}, "#BSUB -M", "#BSUB -W"),
    ],
)
def test_a_line_that_the_site_refuses_is_left_out(project, execution, gone, kept):
    project.solver(execution=execution)
    output = project.cli("validate", project.file).output
    assert gone not in output
    assert kept in output


def test_omitting_a_line_that_is_not_there(project):
    project.solver(execution={"backend": "slurm", "omit_directives": "--me"})
    with pytest.raises(StudyError, match=r"(?s)study.yaml:\d+.*no line starts with '--me'.*--mem=2048M"):
        project.run()
