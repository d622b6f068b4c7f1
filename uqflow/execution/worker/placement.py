"""Keeping a solver's own ``srun`` or ``mpirun`` to the nodes and cores that are set aside for its run.

Inside a Slurm job those programs take the whole job. So a run gets the environment that a job of just its size would
have. The variables are those of srun(1), "Input environment variables", and of each MPI's launcher for Slurm.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import IO

from uqflow.coupling.run_config import RunConfig

_OF_ANOTHER_STEP = re.compile(
    r"SLURM_(STEP|SRUN_|CPU_BIND|MEM_PER_|NTASKS|NPROCS|NNODES|TASKS_PER_NODE|(CPUS|TRES)_PER_TASK|DISTRIBUTION|"
    r"HOSTFILE|EXACT|EXCLUSIVE|OVERLAP|WHOLE|LABELIO|PROCID|LOCALID|NODEID|GTIDS|TASK_PID|PMIX_MAPPING|PMIXP_)"
    r"|SRUN_CPUS_PER_TASK|PMI_(FD|JOBID|RANK|SIZE)$|PMIX_(NAMESPACE|RANK|SERVER_URI)"
)
"""The shape of the job, or of the step that this process is in. ``srun`` would give it to a new step, and a program
that is linked with MPI would take itself for one of that step's ranks."""
_ARGUMENTS_FOR_SRUN = (
    "OMPI_MCA_plm_slurm_args",  # Open MPI 4
    "PRTE_MCA_plm_slurm_args",  # Open MPI 5
    "HYDRA_LAUNCHER_EXTRA_ARGS",  # MPICH
    "I_MPI_HYDRA_BOOTSTRAP_EXEC_EXTRA_ARGS",  # Intel MPI
)
"""``mpirun`` starts a daemon on each node through ``srun``, and adds these to that command."""
_NO_BINDING = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "off",
}
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def outside_any_step(environment: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in environment.items() if not _OF_ANOTHER_STEP.match(name)}


def side_step(hosts: Sequence[str]) -> list[str]:
    """The start of a command that runs once on each of these nodes, and keeps no core or memory from other steps."""
    count = len(hosts)
    where = [f"--nodelist={','.join(hosts)}", f"--nodes={count}", f"--ntasks={count}"]
    sharing = ["--overlap", "--whole", "--cpu-bind=none", "--mem=0"]
    return ["srun", *where, *sharing, "--mpi=none", "--export=ALL", "--input=none"]


def probe(hosts: Sequence[str]) -> list[str]:
    """A command that succeeds if Slurm can start a process on each of these nodes."""
    return [*side_step(hosts), "--job-name=uqflow-probe", "--chdir=/", "true"]


def host_names(node_list: str) -> list[str]:
    """From Slurm's short form, as in node[1-3,7]. ``scontrol`` does this without asking the controller."""
    import subprocess  # late, like tempfile below: most runners need neither, and should start at once

    return subprocess.check_output(["scontrol", "show", "hostnames", node_list], text=True).split() if node_list else []


class Placement:
    """Owns the environment of a runner's process, which its solvers inherit."""

    def __init__(self, in_own_job: bool) -> None:
        """``in_own_job`` says that uqflow submitted the job that this is in, to fit the model's runs."""
        self._first = dict(os.environ)
        self._in_own_job = in_own_job
        self._host_file: IO[str] | None = None

    def enter(self, config: RunConfig, hosts: Sequence[str], overlap: bool) -> None:
        """Set ``config.hosts`` and the environment, for runs on these nodes; with none, on those of our own job."""
        self.close()
        config.hosts = list(hosts) or self._nodes_of_own_job(config)
        variables = self._first | run_variables(config)
        if config.hosts:
            import tempfile

            self._host_file = tempfile.NamedTemporaryFile("w", prefix="uqflow-hosts-")  # noqa: SIM115
            self._host_file.write(host_file_text(config))
            self._host_file.flush()
            variables = confined(variables, config, self._host_file.name)
        if overlap:
            variables |= {"SLURM_OVERLAP": "1", "SLURM_CPU_BIND": "none"}
        for name in os.environ.keys() - variables.keys():
            del os.environ[name]
        os.environ.update(variables)

    def _nodes_of_own_job(self, config: RunConfig) -> list[str]:
        """Nothing if the study's own directives may have shaped the job: the solver then finds it as they made it."""
        has_usual_shape = self._first.get("SLURM_JOB_NUM_NODES") == str(config.nodes)
        if self._in_own_job and has_usual_shape and config.threads_per_rank and config.cores > 1:
            return host_names(self._first["SLURM_JOB_NODELIST"])
        return []

    def close(self) -> None:
        if self._host_file:
            self._host_file.close()


def run_variables(config: RunConfig) -> dict[str, str]:
    """What a run is told of its size, on any backend."""
    variables = dict.fromkeys(_THREAD_VARIABLES, str(config.threads))
    variables |= {
        "UQFLOW_CORES": str(config.cores),
        "UQFLOW_RANKS": str(config.ranks),
        "UQFLOW_THREADS": str(config.threads),
        "UQFLOW_HOSTS": ",".join(config.hosts) or "localhost",
    }
    # Each mpirun binds ranks to the node's first cores, as if it were alone, and may give all of a rank's threads one.
    shares_its_node = config.cores // config.nodes < (os.cpu_count() or 1)
    if config.threads_per_rank and (shares_its_node or config.threads > 1):
        variables |= {name: os.environ.get(name, value) for name, value in _NO_BINDING.items()}
    return variables


def host_file_text(config: RunConfig) -> str:
    """A line for each rank. No other variable can tell ``srun`` which nodes to use."""
    return "".join(f"{host}\n" * (config.ranks // config.nodes) for host in config.hosts)


def confined(environment: Mapping[str, str], config: RunConfig, host_file: str) -> dict[str, str]:
    """The environment of a job that has only ``config.hosts``, and on them only the run's cores."""
    hosts = ",".join(config.hosts)
    cores_per_node = config.cores // config.nodes
    repeated = f"(x{config.nodes})" if config.nodes > 1 else ""
    variables = outside_any_step(environment)
    for names, value in (
        (("SLURM_JOB_NODELIST", "SLURM_NODELIST"), hosts),
        (("SLURM_JOB_NUM_NODES", "SLURM_NNODES"), config.nodes),
        (("SLURM_NTASKS", "SLURM_NPROCS"), config.ranks),
        (("SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK"), config.threads),
    ):
        variables |= dict.fromkeys(names, str(value))
    variables |= {
        "SLURM_TASKS_PER_NODE": f"{config.ranks // config.nodes}{repeated}",
        "SLURM_JOB_CPUS_PER_NODE": f"{cores_per_node}{repeated}",
        "SLURM_CPUS_ON_NODE": str(cores_per_node),
        "SLURM_HOSTFILE": host_file,
        # Without these two, a step takes all of its nodes' cores and memory, and its neighbours wait for it to end.
        "SLURM_EXACT": "1",
        "SLURM_MEM_PER_NODE": "0",
    }
    for name in _ARGUMENTS_FOR_SRUN:  # a daemon is one task, which needs the cores of all its ranks
        variables[name] = f"{environment.get(name, '')} --nodelist={hosts} --cpus-per-task={cores_per_node}".strip()
    return variables
