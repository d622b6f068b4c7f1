"""IBM Spectrum LSF."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path
from typing import Any

from uqflow.execution.backends.queues.base import JobState, Phase, Queue
from uqflow.execution.backends.queues.commands import SiteError, call

_NO_JOBS = re.compile(r"No (unfinished |matching )?job found|Job <.*> is not found")
"""Some versions of bjobs say so with status 255."""
_ENDED_BY_SITE = re.compile(r"TERM_(PREEMPT|(FORCE_|REQUEUE_)?(OWNER|ADMIN)|LOAD|WINDOW|ZOMBIE)\b.*")
"""In the report that LSF adds to the job's log. A job over its limits has TERM_MEMLIMIT, TERM_RUNLIMIT and the like."""


class Lsf(Queue):
    job_class, prefix = "lsf.LSFJob", "#BSUB"
    id_pattern = r"Job <(\d+)> is submitted"
    cancel_command = "bkill"
    state_column = 2
    phases = (
        dict.fromkeys(("PEND", "PSUSP", "WAIT", "PROV"), Phase.PENDING)
        | dict.fromkeys(("USUSP", "SSUSP"), Phase.SUSPENDED)
        | dict.fromkeys(("DONE", "EXIT", "ZOMBI"), Phase.ENDED)
    )

    def options(self) -> dict[str, Any]:
        minutes = math.ceil(self.seconds / 60)
        return {"project": self.execution.account, "walltime": f"{minutes // 60:02d}:{minutes % 60:02d}"}

    def directives(self, name: str) -> list[str]:
        return [f"-o {name}.log"]

    @classmethod
    def send(cls, script: Path) -> str:
        # bsub reads a script's header only from standard input, and by default repeats a refused request for ever
        return call(["bsub"], script.parent, stdin=script, env=os.environ | {"LSB_NTRIES": "1"})

    @classmethod
    def find(cls, name: str, script: Path) -> str | None:
        states = cls.parse(cls.listing())
        return next((job for job, state in states.items() if state.name == name and not state.is_over), None)

    @classmethod
    def listing(cls) -> str:
        try:
            return call(["bjobs", "-w"])
        except SiteError as error:
            if _NO_JOBS.search(str(error)):
                return ""
            raise

    @classmethod
    def fault_of_site(cls, state: JobState, log: str) -> str | None:
        if state.word == "ZOMBI":  # its host cannot be reached
            return state.word
        found = _ENDED_BY_SITE.search(log)
        return found[0] if found else None
