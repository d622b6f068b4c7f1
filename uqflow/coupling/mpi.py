"""Whether a solver is an MPI program, whose cores are ranks and not the threads of one process."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from pathlib import Path

from uqflow.coupling.decks.template import markers
from uqflow.coupling.run_config import RunConfig

MARKERS = {"ranks": 1, "threads": 1, "hosts": ""}
"""Each with a value of its type. Older studies may have inputs of these names, and decks that give them defaults. So
an input takes precedence, and among decks only those in the format ``markers`` know them."""
_STARTS_RANKS = re.compile(r"(?m)^[^#\n]*?\b(mpirun|mpiexec|srun(?=\s(?:.*\s)?(?:-n|--ntasks)))\b")
_SCRIPT_HEAD = 1 << 16
"""The bytes of a script that are searched."""


def starts_ranks(config: RunConfig, input_names: Collection[str]) -> bool:
    """Whether a command calls an MPI launcher, or is told how many ranks there are."""
    for command in config.commands:
        text = " ".join("".join(part for part in word if isinstance(part, str)) for word in command.arguments)
        names = {marker.name for word in (*command.arguments, *command.variables.values()) for marker in markers(word)}
        if _STARTS_RANKS.search(text) or ("ranks" in names and "ranks" not in input_names):
            return True
    return False


def hidden_launchers(config: RunConfig, programs: Iterable[Path]) -> list[str]:
    """A warning for each script that seems to start ranks, in a run that is set up as one process with threads."""
    if config.cores == 1 or config.threads_per_rank or "OMP_NUM_THREADS" in config.env:
        return []
    warnings = []
    for path in programs:
        try:
            with path.open("rb") as file:
                head = file.read(_SCRIPT_HEAD)
        except OSError:  # a folder, or a program that may be run but not read
            continue
        if head.startswith(b"#!") and (found := _STARTS_RANKS.search(head.decode(errors="replace"))):
            warnings.append(
                f"{path.name} calls {found[1]}, and each rank would get {config.cores} threads. Set "
                "execution.threads_per_rank, to 1 for a rank on each core."
            )
    return warnings
