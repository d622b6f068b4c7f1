"""What a results directory says of its study, running or not; and forgetting runs in it."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from uqflow.errors import StudyError, listing
from uqflow.execution.pending import Flights
from uqflow.files import read_stored
from uqflow.ledger import ledger as ledger_file
from uqflow.ledger.journal import Events, journals
from uqflow.ledger.ledger import Ledger
from uqflow.ledger.lock import DriverLock, running_driver
from uqflow.ledger.outcome import run_directory
from uqflow.models.model import reason_group
from uqflow.study import results
from uqflow.study.store import PROGRESS
from uqflow.study.study import load_study, study_file


@dataclass
class FailureGroup:
    reason: str
    numbers: list[int]
    log: str
    inputs: dict[str, Any]
    directory: Path | None


@dataclass
class Status:
    content: dict[str, Any]
    state: str
    """running, done, failed, interrupted, or killed."""
    live: dict[str, Any] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    """Runs of the current model in the ledger, by status."""
    older: int = 0
    """Runs of earlier versions of the model."""
    unrecorded: int = 0
    seconds: float = 0.0
    failures: list[FailureGroup] = field(default_factory=list)


def results_directory(path: Path) -> Path:
    """A study stands for its default results directory."""
    if (path / results.FILE).exists() or study_file(path).is_dir() or not path.exists():
        return path
    return path.parent if path.name == results.FILE else load_study(path).results_directory()


def read_status(directory: Path) -> Status:
    content = results.read_results(directory)
    running = running_driver(directory) is not None
    status = Status(content, "running" if running else "killed" if content["state"] == "running" else content["state"])
    if running:
        with suppress(StudyError):
            status.live = read_stored(directory / PROGRESS, results.FORMAT)
    else:
        status.unrecorded = sum(len(Events.parse(journal.read()[1]).outcomes) for journal in journals(str(directory)))
    if (directory / ledger_file.FILE).exists():
        with closing(Ledger(directory, write=False)) as ledger:
            current = ledger.current_model()
            for model, outcome, number, seconds in ledger.counts():
                if model == current:
                    status.counts[outcome] += number
                    status.seconds += seconds
                else:
                    status.older += number
            status.failures = _grouped(directory, ledger.failures(current))
    return status


def _grouped(directory: Path, failures: list[tuple[int, str, str, str]]) -> list[FailureGroup]:
    by_reason = defaultdict(list)
    for failure in failures:
        by_reason[reason_group(failure[1])].append(failure)
    groups = []
    for members in sorted(by_reason.values(), key=len, reverse=True):
        number, reason, log, inputs = members[0]
        kept = path if (path := directory / run_directory(number)).is_dir() else None
        groups.append(FailureGroup(reason, [member[0] for member in members], log, json.loads(inputs), kept))
    return groups


def forget(directory: Path, ranges: Sequence[range], reason: str | None, everything: bool) -> int:
    """Drop runs from the ledger, by number or because their reason for failing holds ``reason``. Files stay."""
    if not (directory / ledger_file.FILE).exists():
        raise StudyError(f"{directory} holds no ledger; name the results directory of a study that has run a solver")
    lock = DriverLock(directory)
    try:
        with closing(Ledger(directory, system_locks=lock.system_locks)) as ledger:
            (flights := Flights(directory, ledger)).adopt()
            for flight in flights.open if everything else ():
                flight.journal.delete()  # its runner then gives up
            known = ledger.numbers()
            if absent := [span.start for span in ranges if not any(number in span for number in known)]:
                raise StudyError(
                    f"the ledger has no run {listing(absent)}; see details/<step>.runs.csv for the numbers"
                )
            chosen = {number for number in known if everything or any(number in span for span in ranges)}
            if reason is not None:
                chosen |= {number for number, why, *_ in ledger.failures(ledger.current_model()) if reason in why}
            ledger.forget(chosen)
            return len(chosen)
    finally:
        lock.release()
