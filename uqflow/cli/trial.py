"""One run at the inputs' medians, with everything that went in and came out."""

from __future__ import annotations

import json
import os
import shlex
import shutil
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

from uqflow.coupling.decks.template import fill, markers
from uqflow.coupling.run_config import Job
from uqflow.coupling.readers.found import lines
from uqflow.coupling.readers.reading import log_tail, read
from uqflow.coupling.solver_run import arguments, built_in_values
from uqflow.errors import StepError, StudyError
from uqflow.execution.recorded_blocks import RecordedBlocks
from uqflow.execution.worker import task
from uqflow.files import write_text
from uqflow.ledger.fingerprint import run_key
from uqflow.ledger.journal import FOLDER, Events, Journal, Ticket
from uqflow.ledger.outcome import Outcome, run_directory
from uqflow.models.repeated_times import repeated_times
from uqflow.study.study import Study


@dataclass
class Reading:
    name: str
    value: Any
    """A number, [times, values], or the text of an error or of a doubt."""
    place: str = ""
    line: str = ""


@dataclass
class Trial:
    inputs: dict[str, Any]
    outcome: Outcome
    readings: list[Reading]
    decks: dict[str, list[tuple[int, str]]] = field(default_factory=dict)
    """The numbered lines of each filled deck: all of a short one, else those with markers."""
    commands: list[str] = field(default_factory=list)
    directory: Path | None = None


def try_study(study: Study, results: Path) -> Trial:
    """It runs on this machine, in ``results/try``, and leaves the ledger alone."""
    trial = _run_once(study, results)
    for reading in [reading for reading in trial.readings if isinstance(reading.value, list)]:
        if problem := repeated_times(*reading.value):
            trial.readings.append(Reading(reading.name, f"it may be wrong: {problem}"))
    return trial


def _run_once(study: Study, results: Path) -> Trial:
    point, prepared = study.inputs.medians(), study.model.prepared
    inputs = study.inputs.rows(point)[0]
    if prepared and not study.model.vectorized:
        return _launch(replace(prepared.job, keep="all", scratch=None, retries=0), inputs, results / "try")
    if study.model.ready and study.model.ready.process:
        raise StudyError(
            "a process has no single run to try; `uqflow validate` checks its formulas", file=study.document.path
        )
    if not (model := RecordedBlocks(prepared, study.inputs, None) if prepared else study.model.ready):
        raise StudyError("the study has no model to try; add a 'model' section", file=study.document.path)
    runs = model(point)
    readings = [Reading(name, float(values[0])) for name, values in runs.scalars.items()]
    readings += [Reading(name, [list(s.times[0]), list(s.values[0])]) for name, s in runs.series.items()]
    return Trial(inputs, Outcome("failed", runs.failures[0].reason) if runs.failed else Outcome(), readings)


def _launch(job: Job, inputs: dict[str, Any], folder: Path) -> Trial:
    if (folder / FOLDER).is_dir():
        shutil.rmtree(folder / FOLDER)
        shutil.rmtree(folder / "runs", ignore_errors=True)
    write_text(folder / FOLDER / "try.job", job.to_json())
    journal, key = Journal(str(folder), "try"), run_key("", json.dumps(inputs))
    journal.issue(Ticket("try.job", "", [[key, 1, json.dumps(inputs)]]))
    try:
        answer = task.run_batch(str(folder), journal.name, "try")
    finally:
        task.end_session("try")
    if not (outcomes := Events.parse(answer.get("events", b"")).outcomes):
        raise StepError(answer.get("message") or "the run was killed, with the process that watched it")
    outcome = outcomes[0]
    if job.function:
        return Trial(inputs, outcome, [Reading(name, value) for name, value in outcome.readings.items()])
    directory = folder / run_directory(1)
    trial = Trial(inputs, outcome, [], directory=directory)
    if not (directory / "stdout").exists():  # a deck could not be filled
        return trial
    outcome.log = log_tail(str(directory))
    values = built_in_values(job, str(directory), key) | inputs
    for deck in job.decks:
        text = fill(deck.template, values).lstrip("\ufeff").removesuffix("\n").split("\n")
        marked = {marker.line for marker in markers(deck.template)}
        trial.decks[deck.target] = [
            (n, line.rstrip()) for n, line in enumerate(text, 1) if len(text) <= 40 or n in marked
        ]
    for command in job.commands:
        variables = [f"{name}={shlex.quote(fill(template, values))}" for name, template in command.variables.items()]
        trial.commands.append(" ".join([*variables, shlex.join(arguments(command, values))]))
    for name, _, spec in job.readers if outcome.completed else ():
        notes: list[str] = []
        value, numbers = read(str(directory), spec, notes)
        if name or value != 0:
            absent = f"the run has no file {spec['file']}, so nothing was checked"
            reading = Reading(name or "fail_if", absent if value is None else value, spec["file"])
            if numbers and numbers[0]:
                reading.place += ":" + "-".join(map(str, dict.fromkeys(numbers)))
                reading.line = next(
                    islice(lines(os.path.join(directory, spec["file"])), numbers[0] - 1, None), ""
                ).strip()
            trial.readings += [reading, *(Reading(name, f"it may be wrong: {note}") for note in notes)]
    return trial
