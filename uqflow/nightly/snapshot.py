"""What a baseline holds: a digest of the study, and each step's runs and quantities."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.errors import StudyError
from uqflow.files import decode, read_stored, write_text
from uqflow.ledger.fingerprint import digest
from uqflow.methods.base import Quantity
from uqflow.nightly.followed import followed
from uqflow.nightly.recording import AllBatches, FirstBatch, Recording
from uqflow.numerics.arrays import Array
from uqflow.study.results import plain
from uqflow.study.revisions import REVISION, revision_of
from uqflow.study.store import Store
from uqflow.study.study import Study

FORMAT = 2
"""Format 1 had no revision, no `batches`, `converged` or `others`, fewer columns for a series, and blocks of means."""
SHORTEST = 0.1
"""A solver that is faster than this, in seconds, is not timed: that would only measure the machine's load."""
_NOT_DEFINING = {"description", "unit", "tolerance", "expect", "timeout", "retries", "keep", "stop_after_failures"}
_DIGEST_LENGTH = 12
"""Hexadecimal digits. 48 bits tell two versions of a study apart, and keep the file readable."""
_FLAT_LIST = re.compile(r'\[\n([^\[\]{}"]*)\]')
"""A list of plain numbers, as indented JSON spreads it over many lines."""


@dataclass(frozen=True)
class StepEntry:
    """What a snapshot holds of one step's result."""

    quantities: dict[str, Quantity]
    """The numbers that its method follows, with their standard errors."""
    converged: bool | None
    """None if the step does not say."""
    others: Mapping[str, float]
    """The other numbers of its result, by their dotted paths."""

    @classmethod
    def from_json(cls, entry: Mapping[str, Any]) -> StepEntry:
        quantities = {name: Quantity(value, error) for name, (value, error) in entry["quantities"].items()}
        return cls(quantities, entry.get("converged"), entry.get("others", {}))


@dataclass(frozen=True)
class Snapshot:
    """One run of a study, as a baseline holds it.

    The JSON is read only as far as it is asked for, so that a baseline which was edited wrongly can still be replaced.
    """

    content: Mapping[str, Any]

    @property
    def revision(self) -> int:
        """Of uqflow's methods, when it was taken."""
        return revision_of(self.content)

    @property
    def digests(self) -> dict[str, str]:
        """See ``definition``."""
        return self.content["study"]

    @property
    def seed(self) -> int:
        return self.content["seed"]

    @property
    def seconds(self) -> float | None:
        """The median time of a run, but at least ``SHORTEST``; None if no run was timed."""
        return self.content["seconds"]

    def with_seconds(self, seconds: float) -> Snapshot:
        return Snapshot({**self.content, "seconds": seconds})

    @cached_property
    def steps(self) -> dict[str, StepEntry]:
        """Those that finished."""
        return {name: StepEntry.from_json(entry) for name, entry in self.content["steps"].items()}

    def first_batch(self, step: str) -> FirstBatch | None:
        """None if the step did not run the solver."""
        entry = self.content["steps"][step]
        return FirstBatch.from_json(entry["runs"], self.content["format"]) if "runs" in entry else None

    def all_batches(self, step: str) -> AllBatches | None:
        """Likewise, and None in format 1."""
        entry = self.content["steps"][step]
        return AllBatches.from_json(entry["batches"]) if "batches" in entry else None


def baseline_path(study_file: Path) -> Path:
    return study_file.with_suffix(".baseline.json")


def _defining(section: Any) -> Any:
    """A section without the keys that cannot change a number."""
    if isinstance(section, list):
        return [_defining(item) for item in section]
    if isinstance(section, dict):
        return {key: value for key, value in section.items() if key not in _NOT_DEFINING}
    return section


def _text_digest(path: Path) -> str:
    return digest(decode(path.read_bytes()).strip())  # git may change line ends


def definition(study: Study) -> dict[str, str]:
    """A short digest of each part of the study. The seed is not one: another seed is compared statistically."""
    content = study.document.content
    laws = {name: _defining(law) for name, law in (content.get("inputs") or {}).items()}
    parts = {
        "inputs": [laws, [_text_digest(path) for path in _files_of_inputs(study)]],
        "dependence": [content.get("correlation"), content.get("copulas")],
        "model": _defining_model(content.get("model") or {}),
    }
    if study.options.batch:
        parts["batch"] = study.options.batch
    for step in study.steps:
        files = [_text_digest(path) for path in step.forecast.reads]
        parts[f"step {step.name}"] = [_defining(content["steps"][step.name]), files]
    return {name: digest(_as_floats(part))[:_DIGEST_LENGTH] for name, part in parts.items()}


def _defining_model(section: Any) -> Any:
    """An output that only has a tolerance or a unit is left out altogether, so that adding one changes nothing."""
    model = _defining(section)
    outputs = model.get("outputs", {})
    if isinstance(outputs, dict):  # else a Dakota driver's list of names
        readers = {name: _defining(reader) for name, reader in outputs.items()}
        model["outputs"] = {name: reader for name, reader in readers.items() if reader}
    return model


def _files_of_inputs(study: Study) -> list[Path]:
    """The measurements that laws are fitted to, and any file of correlations."""
    names = [variable.declared["data"] for variable in study.inputs.variables if variable.fit]
    correlation = study.document.content.get("correlation")
    if isinstance(correlation, str):
        names.append(correlation)
    elif isinstance(correlation, dict):
        names.append(correlation["file"])
    return [study.folder / name for name in names]


def _as_floats(value: Any) -> Any:
    """So that 1, 1.0 and 1e0 are one study."""
    if isinstance(value, dict):
        return {key: _as_floats(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_floats(item) for item in value]
    return float(value) if type(value) is int else value


def take(study: Study, store: Store, recordings: Mapping[str, Recording]) -> Snapshot:
    """The snapshot of a study that has just run."""
    steps: dict[str, Any] = {}
    durations = [np.empty(0)]
    for step in study.steps:
        if step.name not in store.finished:
            continue
        steps[step.name] = followed(step, store.finished[step.name], store.content["steps"][step.name])
        if recording := recordings.get(step.name):
            steps[step.name] |= {"runs": recording.first.to_json(), "batches": recording.all_batches().to_json()}
            durations.append(recording.seconds)
    content = {
        "format": FORMAT,
        "revision": REVISION,
        "study": definition(study),
        "seed": study.options.seed,
        "seconds": _typical_seconds(np.concatenate(durations)),
        "steps": steps,
    }
    return Snapshot(plain(content))


def _typical_seconds(durations: Array) -> float | None:
    """To two digits, since the others are noise."""
    if durations.size == 0:
        return None
    return float(f"{max(np.median(durations), SHORTEST):.2g}")


def write(path: Path, snapshot: Snapshot) -> None:
    """With one run on each line, so that a diff shows which moved."""
    text = json.dumps(snapshot.content, indent=1, allow_nan=False, ensure_ascii=False)
    text = _FLAT_LIST.sub(lambda numbers: "[" + " ".join(numbers[1].split()) + "]", text)
    write_text(path, text + "\n")


def read(path: Path) -> Snapshot:
    content = read_stored(path, FORMAT)
    if not {"study", "seed", "seconds", "steps"} <= content.keys():
        raise StudyError("this is not a baseline; record it again with `uqflow baseline`", file=path)
    return Snapshot(content)
