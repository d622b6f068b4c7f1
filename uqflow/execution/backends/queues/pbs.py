"""PBS Professional, OpenPBS and Torque."""

from __future__ import annotations

import getpass
import re
from pathlib import Path

from uqflow.execution.backends.queues.base import TERMINATED, JobState, Phase, Queue
from uqflow.execution.backends.queues.commands import call

_OVER_LIMIT = re.compile(r"PBS: job killed: \w+ .*exceeded|memory limit exceeded", re.IGNORECASE)
_NODE_FAILURE = re.compile(r"PBS: job killed: node .*")


class Pbs(Queue):
    job_class, prefix = "pbs.PBSJob", "#PBS"
    id_pattern = r"^(\d+)(?:\.[A-Za-z][\w.@-]*)?\s*$"
    cancel_command = "qdel"
    state_column = 9
    phases = (
        dict.fromkeys("QHWT", Phase.PENDING)
        | dict.fromkeys("SU", Phase.SUSPENDED)
        | dict.fromkeys("CF", Phase.ENDED)
        | {"E": Phase.ENDING}
    )

    def directives(self, name: str) -> list[str]:
        return ["-j oe", f"-o {name}.log"]

    def superseded(self, stated: str) -> list[str]:
        return ["-l select"] if re.search(r"(-l\s*|,)(nodes|select)=", stated) else []  # Torque knows only nodes

    @classmethod
    def find(cls, name: str, script: Path) -> str | None:
        ids = re.findall(cls.id_pattern, call(["qselect", "-u", getpass.getuser(), "-N", name]), re.MULTILINE)
        return ids[-1] if ids else None

    @classmethod
    def fault_of_site(cls, state: JobState, log: str) -> str | None:
        """PBS ends a job with SIGTERM, and says so in its log only if that was for a limit."""
        if _OVER_LIMIT.search(log):
            return None
        if found := _NODE_FAILURE.search(log):
            return found[0]
        return "deleted or preempted" if TERMINATED in log else None
