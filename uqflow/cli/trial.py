"""One run at the inputs' medians, with everything that went in and came out."""

from __future__ import annotations

import json
import os
import shlex
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

from uqflow.coupling.decks.template import fill, markers
from uqflow.coupling.readers.found import lines
from uqflow.coupling.readers.reading import log_tail, read
from uqflow.coupling.run_config import Command, Deck, Reader, RunConfig
from uqflow.coupling.solver_run import arguments, built_in_values
from uqflow.errors import StepError, StudyError
from uqflow.execution.recorded_blocks import RecordedBlocks
from uqflow.execution.worker import task
from uqflow.files import write_text
from uqflow.ledger.fingerprint import run_key
from uqflow.ledger.journal import CONFIG_ENDING, FOLDER, Batch, BatchRun, Events, Journal
from uqflow.ledger.outcome import Outcome, run_directory
from uqflow.models.repeated_times import repeated_times
from uqflow.study.study import Study

_NAME = "try"
"""Of the trial's folder, its journal and its session."""
_RUN_NUMBER = 1
_SHORT_DECK = 40
"""A deck of up to this many lines is shown whole."""


@dataclass
class ShownReading:
    name: str
    value: Any
    """A number, [times, values], or the text of an error or of a warning."""
    place: str = ""
    """The file and the lines that it was read from."""
    line: str = ""
    """The text of the first of those lines."""


@dataclass
class Trial:
    inputs: dict[str, Any]
    outcome: Outcome
    readings: list[ShownReading]
    decks: dict[str, list[tuple[int, str]]] = field(default_factory=dict)
    """The numbered lines of each filled deck: all of a short one, else those with markers."""
    commands: list[str] = field(default_factory=list)
    directory: Path | None = None


def try_study(study: Study, place: Callable[[], Path]) -> Trial:
    """It runs on this machine, and leaves the ledger alone. If it needs files, they go in ``try`` below ``place()``."""
    trial = _run_once(study, place)
    for reading in [reading for reading in trial.readings if isinstance(reading.value, list)]:
        if problem := repeated_times(*reading.value):
            trial.readings.append(ShownReading(reading.name, f"it may be wrong: {problem}"))
    return trial


def _run_once(study: Study, place: Callable[[], Path]) -> Trial:
    point = study.inputs.medians()
    inputs = study.inputs.rows(point)[0]
    prepared = study.model.prepared
    if prepared and not study.model.vectorized:
        return _launch(replace(prepared.config, keep="all", scratch=None, retries=0), inputs, place() / _NAME)
    model = RecordedBlocks(prepared, study.inputs, None) if prepared else study.model.ready
    if model is None:
        raise StudyError("the study has no model to try; add a 'model' section", file=study.document.path)
    if model.process:
        raise StudyError(
            "a process has no single run to try; `uqflow validate` checks its formulas", file=study.document.path
        )
    runs = model(point)
    readings = [ShownReading(name, float(values[0])) for name, values in runs.scalars.items()]
    readings += [ShownReading(name, [list(s.times[0]), list(s.values[0])]) for name, s in runs.series.items()]
    return Trial(inputs, Outcome("failed", runs.failures[0].reason) if runs.failed else Outcome(), readings)


def _launch(config: RunConfig, inputs: dict[str, Any], folder: Path) -> Trial:
    run = BatchRun(run_key("", json.dumps(inputs)), _RUN_NUMBER, json.dumps(inputs))
    outcome = _through_a_runner(config, run, folder)
    if config.function:
        return Trial(inputs, outcome, [ShownReading(name, value) for name, value in outcome.readings.items()])
    directory = folder / run_directory(run.number)
    trial = Trial(inputs, outcome, [], directory=directory)
    if not (directory / "stdout").exists():  # a deck could not be filled
        return trial
    outcome.log = log_tail(str(directory))
    values = built_in_values(config, str(directory), run.key) | inputs
    trial.decks = {deck.target: _deck_lines(deck, values) for deck in config.decks}
    trial.commands = [_command_line(command, values) for command in config.commands]
    if outcome.completed:
        trial.readings = [reading for reader in config.readers for reading in _readings(reader, directory)]
    return trial


def _through_a_runner(config: RunConfig, run: BatchRun, folder: Path) -> Outcome:
    """Make the run just as a worker would, but without Dask."""
    if (folder / FOLDER).is_dir():  # an earlier trial
        shutil.rmtree(folder / FOLDER)
        shutil.rmtree(folder / "runs", ignore_errors=True)
    config_file = _NAME + CONFIG_ENDING
    write_text(folder / FOLDER / config_file, config.to_json())
    journal = Journal(str(folder), _NAME)
    journal.issue(Batch(config_file, "", [run]))
    try:
        answer = task.run_batch(str(folder), journal.name, session=_NAME, model=config_file)
    finally:
        task.end_session(_NAME)
    if not (outcomes := Events.parse(answer.events).outcomes):
        raise StepError(answer.message or "the run was killed, with the process that watched it")
    return outcomes[0]


def _deck_lines(deck: Deck, values: dict[str, Any]) -> list[tuple[int, str]]:
    text = fill(deck.template, values).lstrip("\ufeff").removesuffix("\n").split("\n")
    marked = {marker.line for marker in markers(deck.template)}
    is_short = len(text) <= _SHORT_DECK
    return [(number, line.rstrip()) for number, line in enumerate(text, 1) if is_short or number in marked]


def _command_line(command: Command, values: dict[str, Any]) -> str:
    variables = [f"{name}={shlex.quote(fill(template, values))}" for name, template in command.variables.items()]
    return " ".join([*variables, shlex.join(arguments(command, values))])


def _readings(reader: Reader, directory: Path) -> list[ShownReading]:
    """What one reader finds, and then its warnings. A ``fail_if`` check that passes shows nothing."""
    file = reader.spec["file"]
    notes: list[str] = []
    value, numbers = read(str(directory), reader.spec, notes)
    if not reader.name and value == 0:
        return []
    if value is None:
        value = f"the run has no file {file}, so nothing was checked"
    shown = ShownReading(reader.name or "fail_if", value, file)
    if numbers and numbers[0]:
        shown.place += ":" + "-".join(map(str, dict.fromkeys(numbers)))
        shown.line = next(islice(lines(os.path.join(directory, file)), numbers[0] - 1, None), "").strip()
    return [shown, *(ShownReading(reader.name, f"it may be wrong: {note}") for note in notes)]
