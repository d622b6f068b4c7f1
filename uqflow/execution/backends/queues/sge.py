"""Grid Engine. The states are those of qstat(1)."""

from __future__ import annotations

import getpass
import math
import re
from pathlib import Path
from typing import Any

from uqflow.execution.backends.queues.base import JobState, Phase, Queue
from uqflow.execution.backends.queues.commands import call


class Sge(Queue):
    job_class, prefix = "sge.SGEJob", "#$"
    id_pattern = r"(?:^Your job |^(?=\d+\s*$))(\d+)"  # the number alone, where the site's defaults have -terse
    cancel_command = "qdel"
    state_column = 4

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
