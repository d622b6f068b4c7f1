"""Telling a solver's own end from one that a lost node, or an absent Slurm controller, gave it.

The solver's exit status cannot tell: ``mpirun`` fails alike for a lost node and for a rank that aborts, and a script
around it may exit with 0 and leave half its results. So Slurm is asked to start a process on each of the run's nodes.
"""

from __future__ import annotations

import os
import re
import signal
import time
from collections.abc import Mapping

from uqflow.coupling.run_config import RunConfig
from uqflow.coupling.supervisor import Supervisor
from uqflow.execution.worker.placement import outside_any_step, probe
from uqflow.ledger.outcome import Outcome

PROBE_SECONDS = 90.0
"""A node that takes longer to start a process is taken for lost. Slurm's own limit on a message is 10 s by default."""
_LONGEST_OUTAGE = 1800.0
_BETWEEN_QUESTIONS = 5.0
"""Seconds: how long a run's verdict waits for a controller that is away, and how often it asks."""
_SLURM_FAILED = re.compile(
    r"srun: error: .*(Unable to contact slurm controller|Socket timed out|Node failure on|Communication connection "
    r"failure).*|.*DUE TO NODE FAILURE.*"
)
_KEPT_WAITING = re.compile(r"srun: Job \d+ step creation (temporarily|still) disabled.*")
"""The run's cores were held by a step that a killed run left behind."""
_LONGEST_DOUBT = 2.0
_SHARE_IN_DOUBT = 0.01
"""A run's outcome is held back for this share of its duration, which costs little, and at most so many seconds."""
_ENFORCED_WITHIN = 120.0
"""Seconds past its walltime by which a job has been ended. Slurm looks every half minute."""


def seconds_of_doubt(run_seconds: float, past_walltime: float) -> float:
    """How long a runner in a job waits for a signal of its own, before it believes a run that has just ended.

    At the walltime Slurm signals a job's processes one by one, with no warning. A script whose solver is reached first
    may go on, print what it has, and exit with 0.
    """
    if -_LONGEST_DOUBT < past_walltime < _ENFORCED_WITHIN:
        return _LONGEST_DOUBT
    return min(_LONGEST_DOUBT, _SHARE_IN_DOUBT * run_seconds)


class SiteFault(Exception):
    """The run in hand is given up, because Slurm or a node has failed under it."""


class SiteCheck:
    """For the runs of one model on one set of a Slurm job's nodes."""

    def __init__(self, config: RunConfig, supervisor: Supervisor, environment: Mapping[str, str]) -> None:
        self.config = config
        self.supervisor = supervisor
        self.environment = outside_any_step(environment)
        self._probe_works = False

    def before(self) -> None:
        """If the probe cannot work at this site, that must show before a run has been paid for."""
        if self.config.nodes > 1 and not self._probe_works:
            self._check_nodes()
            self._probe_works = True

    def after(self, outcome: Outcome) -> None:
        """Raises ``SiteFault`` if the outcome is not the solver's own."""
        has_failed = outcome.status != "ok"
        if has_failed and (complaint := _SLURM_FAILED.search(outcome.log)):
            self._wait_for_controller()  # or the next try would fail in the same way
            raise SiteFault(complaint[0].strip())
        if outcome.status == "timeout" and (complaint := _KEPT_WAITING.search(outcome.log)):
            raise SiteFault(complaint[0].strip())
        if self.config.nodes > 1:
            self._check_nodes(benefit_of_doubt=not has_failed)

    def _check_nodes(self, benefit_of_doubt: bool = False) -> None:
        """A probe that fails blames the nodes only if it fails again when the controller is known to be there."""
        line = probe(self.config.hosts)
        if self._succeeds(line):
            return
        is_sound = self._succeeds(line) if self._wait_for_controller() else benefit_of_doubt
        if not is_sound:
            raise SiteFault(f"`{' '.join(line)}` fails")

    def _wait_for_controller(self) -> bool:
        give_up = time.monotonic() + _LONGEST_OUTAGE
        while not self._succeeds(["squeue", "--jobs", self.environment["SLURM_JOB_ID"]]):
            if time.monotonic() > give_up:
                return False
            self.supervisor.sleep(_BETWEEN_QUESTIONS)
        return True

    def _succeeds(self, line: list[str]) -> bool:
        with open(os.devnull, "w") as nowhere:
            pid = self.supervisor.spawn(line, self.environment, {1: nowhere.fileno(), 2: nowhere.fileno()})
        status = self.supervisor.wait(pid, self.supervisor.clock() + PROBE_SECONDS)
        if status is None:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
        return status == 0
