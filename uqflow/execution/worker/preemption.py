"""Runs that Slurm cuts short ahead of their job.

Where preemption has a ``GraceTime``, a job's steps get SIGTERM at once, and its worker only when that time is up. A
solver that was started with ``srun`` then seems to have failed; and a script around it may even exit with 0.
"""

from __future__ import annotations

import math
import os
import re

from uqflow.coupling.function_run import FunctionRun
from uqflow.coupling.readers.reading import log_tail
from uqflow.coupling.solver_run import SolverRun
from uqflow.coupling.supervisor import Supervisor
from uqflow.ledger.outcome import Outcome

_STEP_CANCELLED = re.compile(r"STEP \S+ ON \S+ CANCELLED|srun: Force Terminated")
_WORTH_ASKING = 10.0
"""Seconds. After a longer run that fails, Slurm is asked whatever the log says. Shorter ones would flood it."""


def wait_out_preemption(action: SolverRun | FunctionRun, outcome: Outcome, supervisor: Supervisor) -> None:
    """If preemption may have ended this run, wait for the job's own end, which raises ``Abandoned``."""
    if "SLURM_JOB_ID" not in os.environ:
        return
    log = log_tail(action.directory) if isinstance(action, SolverRun) and action.wrote_errors else outcome.log
    if _STEP_CANCELLED.search(log) or (outcome.status != "ok" and outcome.seconds > _WORTH_ASKING):
        from uqflow.execution.backends.queues import slurm  # late: a runner must start quickly

        if slurm.is_being_preempted():
            supervisor.sleep(math.inf)
