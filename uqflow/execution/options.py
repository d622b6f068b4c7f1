"""The ``execution`` section of a study."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from uqflow.coupling.options import Environment, Line, Site
from uqflow.errors import StudyError
from uqflow.options import Count, Duration, OneOrMore, Options, Whole
from uqflow.wording import count


def _bytes(value: Any) -> int:
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([kmgt])i?[bo]?\s*", str(value).lower())
    if not match or not float(match[1]):
        raise ValueError(f"expected an amount with its unit, as in 500MB or 4GB, not {value!r}")
    return int(float(match[1]) * 1024 ** ("kmgt".index(match[2]) + 1))


Memory = Annotated[int, PlainValidator(_bytes), WithJsonSchema({"type": "string"})]


class Execution(Options):
    """Where runs happen."""

    backend: Literal["local", "slurm", "pbs", "lsf", "sge", "allocation", "scheduler"] = "local"
    """This machine, a batch system, the nodes of the Slurm job that uqflow is in, or a running Dask cluster."""
    workers: Annotated[Count, Field(le=100_000)] | None = None
    """Runs at a time; by default what this process's cores allow, or all that an allocation or a cluster has."""
    cores_per_run: Count = 1
    """Cores set aside for each run, on all its nodes together, and given to it as {{ cores }}."""
    nodes_per_run: Count = 1
    """For MPI on slurm or allocation: the nodes over which each run's cores are spread evenly."""
    threads_per_rank: Count | None = None
    """For MPI: each rank's OMP_NUM_THREADS. By default 1 if a run spans nodes or its command calls mpirun; any other
    run is one process, with a thread for each of its cores."""
    env: Environment = {}
    """Environment variables for the solver, as under model."""
    scratch: Line | None = None
    """A folder on the node, such as $TMPDIR, in which runs happen; kept runs are copied back."""
    address: Line | None = None
    """For scheduler: the address of the Dask scheduler."""
    queue: Line | None = None
    """The queue or partition."""
    account: Line | None = None
    """The account or project to charge."""
    walltime: Duration | None = None
    """Of each job, as 2h or 02:00:00; by default one hour, or more if the timeout needs it."""
    memory: Memory = 2 << 30
    """For each run, as 4GB; by default 2GB."""
    runs_per_job: Count = 1
    """Runs at a time in each job."""
    prologue: OneOrMore[str] = []
    """Shell lines that each job runs first, such as module load."""
    directives: OneOrMore[Line] = []
    """More lines for the job's header, such as --constraint=avx2."""
    omit_directives: OneOrMore[Line] = []
    """The starts of lines to leave out of the job's header, such as --mem, for a site that refuses them."""
    parallel_environment: Line = "smp"
    """For sge: the environment that gives a job several cores."""
    host: Line | None = None
    """Where the scheduler listens for a batch system's workers; by default this machine's name."""
    interface: Line | None = None
    """In place of host: the network interface for the scheduler and the workers, such as ib0."""
    dashboard: Annotated[Whole, Field(le=65535)] | None = None
    """Serve Dask's dashboard on this loopback port; it needs the bokeh package."""
    start_timeout: Duration | None = None
    """Stop after this long with no worker: by default 7 days in a queue, or 5 minutes for scheduler."""

    @model_validator(mode="before")
    @classmethod
    def _address_alone(cls, raw: Any) -> Any:
        return {"backend": "scheduler"} | raw if isinstance(raw, dict) and "address" in raw else raw

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.backend == "scheduler" and not self.address:
            raise StudyError("add the scheduler's address, as in address: tcp://127.0.0.1:8786", "backend")
        if self.host and self.interface:
            raise StudyError("give host or interface, not both", "interface")
        self._check_layout()
        return self

    def _check_layout(self) -> None:
        nodes, threads = self.nodes_per_run, self.threads_per_rank or 1
        if nodes > 1 and self.backend not in ("slurm", "allocation"):
            raise StudyError(
                f"a run cannot span nodes on backend: {self.backend}; use slurm, allocation or `uqflow submit`",
                "nodes_per_run",
            )
        if self.cores_per_run % nodes:
            raise StudyError(
                f"cores_per_run counts the cores on all of a run's nodes; make it a multiple of {nodes}",
                "nodes_per_run",
            )
        if (per_node := self.cores_per_run // nodes) % threads:
            raise StudyError(
                f"a run has {count(per_node, 'core')} on a node; change cores_per_run, or give a divisor of that",
                "threads_per_rank",
            )

    @property
    def site(self) -> Site:
        warnings = []
        if self.prologue and self.backend in ("local", "scheduler"):
            warnings.append("execution.prologue is only for batch jobs, and does not run on this backend.")
        if self.scratch and self.nodes_per_run > 1:
            warnings.append("A run's ranks on other nodes see its files only if execution.scratch is on a shared disk.")
        threads = self.threads_per_rank or (1 if self.nodes_per_run > 1 else None)
        is_remote = self.backend != "local"
        return Site(is_remote, self.cores_per_run, self.env, self.scratch, warnings, self.nodes_per_run, threads)
