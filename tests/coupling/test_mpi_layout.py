"""How a run's cores are split into ranks and threads."""

import pytest
from helpers import UNIFORM

from uqflow import StudyError
from uqflow.coupling.decks.template import fill
from uqflow.study.study import load_study


def prepared(project, command, execution, inputs=None, **model):
    model = {"command": command, "outputs": {"y": {"key": "y"}}} | model
    steps = {"runs": {"design": "srs", "size": 1}}
    execution = {"backend": "slurm", "cores_per_run": 8} | execution
    project.study(inputs=inputs or {"x": UNIFORM}, model=model, execution=execution, steps=steps)
    return load_study(project.file).model.prepared


@pytest.mark.parametrize(
    ("command", "execution", "ranks", "threads"),
    [
        ("solver", {}, 1, 8),
        ("srun solver", {}, 1, 8),
        ("solver -t {{ cores }}", {}, 1, 8),
        ("mpirun -np {{ cores }} solver", {}, 8, 1),
        ("mesh && /opt/bin/mpiexec.hydra solver > log", {}, 8, 1),
        ("srun -n {{ cores }} solver", {}, 8, 1),
        ("solver -np {{ ranks }} | tee log", {}, 8, 1),
        ("solver", {"nodes_per_run": 2}, 8, 1),
        ("mpirun solver", {"nodes_per_run": 2, "threads_per_rank": 4}, 2, 4),
    ],
)
def test_ranks_and_threads(project, command, execution, ranks, threads):
    config = prepared(project, command, execution).config
    assert (config.ranks, config.threads) == (ranks, threads)


def test_the_solver_is_told(project):
    body = 'echo $2 $3 $4 $OMP_NUM_THREADS $UQFLOW_CORES $UQFLOW_RANKS > "$home/told"; echo y 1'
    command = "./solver.sh {{ study_dir }} {{ ranks }} {{ threads }} {{ hosts }}"
    project.solver(body, command=command, execution={"cores_per_run": 6, "threads_per_rank": 2})
    assert project.cli("try", "study.yaml").exit_code == 0
    assert project.lines("told") == ["3 2 localhost 2 6 3"]


def test_inputs_and_defaults_of_the_same_names_keep_their_meaning(project):
    project.write("case.ini", "ranks = 5\nthreads = 7\n")
    project.write("case.in", "{threads = 12} {ranks = 3}\n")
    decks = [{"file": "case.ini", "format": "key"}, {"file": "case.in", "format": "dprepro"}]
    config = prepared(project, "solver {{ ranks }}", {}, {"ranks": UNIFORM}, decks=decks).config
    assert [fill(deck.template, {"ranks": 0.5}) for deck in config.decks] == ["ranks = 0.5\nthreads = 7\n", "12 0.5\n"]
    assert config.threads == 8


def test_a_script_that_starts_ranks_brings_a_warning(project):
    def warnings(line, **execution):
        project.write("all.sh", f"#!/bin/sh\n{line}\n", executable=True)
        return prepared(project, "./all.sh {{ x }}", execution).warnings

    (warning,) = warnings("mpirun -np 8 solver")
    assert "all.sh calls mpirun, and each rank would get 8 threads" in warning
    assert not warnings("mpirun -np 8 solver", threads_per_rank=1)
    assert not warnings("solver  # once with mpirun")


@pytest.mark.parametrize(
    ("execution", "message"),
    [
        ({"backend": "pbs", "nodes_per_run": 2}, "nodes_per_run: a run cannot span nodes on backend: pbs"),
        ({"backend": "local", "nodes_per_run": 2}, "nodes_per_run: a run cannot span nodes on backend: local"),
        ({"nodes_per_run": 3}, "nodes_per_run: cores_per_run counts .* a multiple of 3"),
        ({"nodes_per_run": 2, "threads_per_rank": 8}, "threads_per_rank: a run has 4 cores on a node"),
    ],
)
def test_layouts_that_are_refused(project, execution, message):
    with pytest.raises(StudyError, match=rf"study.yaml:\d+: execution.{message}"):
        prepared(project, "solver", execution)
