"""Runs that span nodes, with a real MPI program on a real Slurm."""

import subprocess

import psutil
import pytest
from helpers import UNIFORM, needs, wait_until
from three_nodes import PATIENCE, cluster, fail_node, jobs, output_of, salloc, wrap  # noqa: F401

pytestmark = [pytest.mark.slurm, needs("sbatch", "mpicc.mpich", "mpirun.openmpi"), pytest.mark.usefixtures("cluster")]

# Each rank notes where it is, and waits at the gate. Then y is x (1 + 2 + ... + ranks).
PROGRAM = r"""
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
int main(int argc, char **argv) {
    int rank;
    double own, sum;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    if (chdir(argv[2])) return 1;
    FILE *notes = fopen("ranks", "a");
    fprintf(notes, "%s %d %s %s\n", argv[1], getpid(), getenv("OMP_NUM_THREADS"), argv[3]);
    fclose(notes);
    while (access("go", F_OK)) usleep(50000);
    own = atof(argv[1]) * (rank + 1);
    MPI_Reduce(&own, &sum, 1, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
    if (rank == 0) printf("y = %.17g\n", sum);
    return MPI_Finalize();
}
"""
ON_THIS_MACHINE = {
    "UCX_TLS": "self,posix",  # ranks talk through shared memory,
    "HYDRA_IFACE": "lo",  # launchers through loopback,
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "RES_OPTIONS": "attempts:0",  # and no name server is asked for node1
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
ARGUMENTS = "{{ x }} {{ study_dir }} {{ hosts }}"


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mpi")
    (folder / "sum.c").write_text(PROGRAM)
    subprocess.check_call(["mpicc.mpich", "sum.c", "-o", "sum"], cwd=folder)
    return folder / "sum"


def study(project, command, points, **execution):
    model = {"command": command, "env": ON_THIS_MACHINE, "outputs": {"y": {"key": "y"}}}
    execution = {"backend": "allocation", "host": "127.0.0.1"} | execution
    project.study(inputs={"x": UNIFORM}, model=model, execution=execution, steps=project.points(*points))


def ranks(project, how_many):
    """Once so many have started: each one's x, process, threads, and the hosts that its run was given."""
    wait_until(lambda: len(project.lines("ranks")) >= how_many, PATIENCE)
    return [(x, psutil.Process(int(pid)), *rest) for x, pid, *rest in map(str.split, project.lines("ranks"))]


def node_of(process):
    """By the task that Slurm started. A launcher may give its ranks the variables of its own node."""
    while "slurmstepd" not in process.parent().name():
        process = process.parent()
    return process.environ()["SLURMD_NODENAME"]


def check_places(found, ranks_per_node, threads):
    for x in {rank[0] for rank in found}:
        own = [rank for rank in found if rank[0] == x]
        assert sorted(node_of(rank[1]) for rank in own) == sorted(own[0][3].split(",") * ranks_per_node)
    assert {rank[2] for rank in found} == {threads}


def answers(project):
    return list(project.run().table("runs").y)


@pytest.mark.parametrize("launcher", ["mpiexec.mpich -n {{ ranks }}", "srun --mpi=pmi2"])
def test_three_runs_share_three_nodes_two_each(project, program, launcher):
    command = f"{launcher} {program} {ARGUMENTS}"
    study(project, command, [0.25, 0.5, 0.75], cores_per_run=4, nodes_per_run=2, threads_per_rank=2)
    driver = salloc(project, "--nodes=3", "--ntasks-per-node=4")
    found = ranks(project, 6)
    check_places(found, ranks_per_node=1, threads="2")
    assert {rank[3] for rank in found} == {"node1,node2", "node1,node3", "node2,node3"}
    project.write("go", "")
    output_of(driver)
    assert answers(project) == [0.75, 1.5, 2.25]


def test_open_mpi_finds_the_runs_slots_by_itself(project):
    rank = 'echo $1 $$ $OMP_NUM_THREADS $3 >> "$2/ranks"; until test -f "$2/go"; do sleep 0.1; done; echo y = 1'
    project.write("rank.sh", f"#!/bin/sh\n{rank}\n", executable=True)
    study(project, f"mpirun.openmpi ./rank.sh {ARGUMENTS}", [0.25, 0.5], cores_per_run=4, nodes_per_run=2)
    driver = salloc(project, "--nodes=2", "--ntasks-per-node=4")
    check_places(ranks(project, 8), ranks_per_node=2, threads="1")
    project.write("go", "")
    output_of(driver)
    assert len(project.lines("ranks")) == 8


def test_a_node_fails_under_a_run_whose_script_still_gives_a_number(project, program):
    command = f"srun --mpi=pmi2 {program} {ARGUMENTS} || echo y = 99"
    study(project, command, [0.5], cores_per_run=2, nodes_per_run=2)
    driver = salloc(project, "--nodes=3", "--ntasks-per-node=1")
    lost = ranks(project, 2)[0][3].split(",")[1]
    fail_node(lost)
    wait_until(lambda: len(project.lines("ranks")) == 4, PATIENCE)
    assert lost not in project.lines("ranks")[-1]
    project.write("go", "")
    assert "1 run executed, 0 reused, 0 failed" in output_of(driver)
    assert answers(project) == [1.5]


def test_a_node_that_slurm_still_takes_for_sound_gets_no_second_run(project, program, monkeypatch):
    """Its rank dies and no step starts on it, but its worker stays connected. As after a real crash, a step goes on
    holding the run's core on the other node."""
    refuse = 'test -f "$home/dead" && case "$*" in *--nodelist=*"$(cat "$home/dead")"*) exit 1; esac'
    wrap(project, monkeypatch, "srun", refuse)
    study(project, f"mpiexec.mpich {program} {ARGUMENTS}", [0.5], cores_per_run=2, nodes_per_run=2)
    driver = salloc(project, "--nodes=3", "--ntasks-per-node=1")
    victim = max((rank[1] for rank in ranks(project, 2)), key=node_of)
    dead = project.write("dead", node_of(victim)).read_text()
    (job,) = jobs()
    project.spawn(["srun", f"--jobid={job}", "-wnode1", "-N1", "-n1", "--exact", "sleep", "999"])
    victim.kill()
    wait_until(lambda: len(project.lines("ranks")) == 4, PATIENCE)
    assert dead not in project.lines("ranks")[-1]
    project.write("go", "")
    assert output_of(driver).count("the site failed under it") == 1
    assert answers(project) == [1.5]


def test_on_the_slurm_backend_a_lost_node_is_the_sites_fault_and_a_crash_the_solvers(project, program):
    command = f"mpiexec.mpich -n {{{{ cores }}}} {program} {ARGUMENTS} && test {{{{ x }}}} = 0.5"
    study(project, command, [0.5, 0.25], backend="slurm", workers=1, cores_per_run=4, nodes_per_run=2, memory="1GB")
    driver = project.start()
    found = ranks(project, 4)
    check_places(found, ranks_per_node=2, threads="1")
    fail_node(found[0][3].split(",")[1])
    wait_until(lambda: len(project.lines("ranks")) == 8, PATIENCE)
    project.write("go", "")
    assert "2 runs executed, 0 reused, 1 failed" in output_of(driver)
    assert answers(project)[0] == 5
    assert len(project.lines("ranks")) == 12


def test_on_the_slurm_backend_two_runs_share_one_nodes_job(project, program):
    command = f"srun --mpi=pmi2 -n {{{{ cores }}}} {program} {ARGUMENTS}"
    study(project, command, [0.5, 0.25], backend="slurm", workers=2, runs_per_job=2, cores_per_run=2, memory="1GB")
    driver = project.start()
    check_places(ranks(project, 4), ranks_per_node=2, threads="1")
    project.write("go", "")
    output_of(driver)
    assert answers(project) == [1.5, 0.75]
