"""Grid Engine. The states are those of qstat(1), and the codes of failure those of sge_status(5)."""

from __future__ import annotations

import getpass
import math
import re
from pathlib import Path
from typing import Any

from uqflow.execution.backends.queues.base import JobState, Phase, Queue
from uqflow.execution.backends.queues.commands import SiteError, call

_ENDED_BY_JOB = ("failed 0", "failed 37")
"""The script ended by itself, or went over h_rt or h_vmem."""


class Sge(Queue):
    job_class, prefix = "sge.SGEJob", "#$"
    id_pattern = r"(?:^Your job |^(?=\d+\s*$))(\d+)"  # the number alone, where the site's defaults have -terse
    cancel_command = "qdel"
    state_column = 4
    around_worker = ("", " || exit 1")  # a killed worker would otherwise be accounted for like a deleted job

    def options(self) -> dict[str, Any]:
        per_core = f"h_vmem={math.ceil(self.memory / self.cores / 2**20)}M"
        return {"project": self.execution.account, "walltime": self.clock(), "resource_spec": per_core}

    def directives(self, name: str) -> list[str]:
        cores = [f"-pe {self.execution.parallel_environment} {self.cores}"] if self.cores > 1 else []
        return ["-S /bin/bash", f"-o {name}.log", *cores]

    @classmethod
    def find(cls, name: str, script: Path) -> str | None:
        listing = call(["qstat", "-u", getpass.getuser(), "-xml"])  # the plain listing cuts names short
        jobs = re.findall(r"<JB_job_number>(\d+)<.*?<JB_name>(.*?)<", listing, re.DOTALL)
        return next((job for job, its_name in jobs if its_name == name), None)

    @classmethod
    def last_state(cls, job: str) -> JobState:
        """From the accounting file, which is written some seconds after the job ends, or at some sites never."""
        try:
            codes = re.findall(r"^failed\s+(\d+)", call(["qacct", "-j", job]), re.MULTILINE)
        except SiteError:
            codes = []
        return JobState(Phase.ENDED, f"failed {codes[-1]}") if codes else JobState(Phase.ENDING)

    @classmethod
    def fault_of_site(cls, state: JobState, log: str) -> str | None:
        if state.phase is Phase.ENDED and state.word and state.word not in _ENDED_BY_JOB:
            return f"qacct: {state.word}"
        return None

    @classmethod
    def state(cls, word: str, name: str) -> JobState:
        """Each letter of the word is a flag."""
        if "d" in word:
            phase = Phase.ENDING
        elif "q" in word:
            phase = Phase.PENDING
        elif set(word) & set("sST"):
            phase = Phase.SUSPENDED
        else:
            phase = Phase.RUNNING
        return JobState(phase, word, name, hopeless="E" in word)
