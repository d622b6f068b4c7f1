"""What a baseline holds: a digest of the study, and each step's runs and quantities."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.errors import StudyError
from uqflow.files import decode, read_stored, write_text
from uqflow.ledger.fingerprint import digest
from uqflow.nightly.followed import followed
from uqflow.nightly.recording import Recording
from uqflow.study.results import plain
from uqflow.study.revisions import REVISION
from uqflow.study.store import Store
from uqflow.study.study import Study

FORMAT = 2
"""Format 1 had no revision, no `batches`, `converged` or `others`, fewer columns for a series, and blocks of means."""
SHORTEST = 0.1
"""A solver that is faster than this, in seconds, is not timed: that would only measure the machine's load."""
_NOT_DEFINING = {"description", "unit", "tolerance", "expect", "timeout", "retries", "keep", "stop_after_failures"}


def baseline_path(study_file: Path) -> Path:
    return study_file.with_suffix(".baseline.json")


def _defining(section: Any) -> Any:
    """A section without the keys that cannot change a number."""
    if not isinstance(section, dict):
        return [_defining(item) for item in section] if isinstance(section, list) else section
    return {key: value for key, value in section.items() if key not in _NOT_DEFINING}


def _text_digest(path: Path) -> str:
    return digest(decode(path.read_bytes()).strip())  # git may change line ends


def definition(study: Study) -> dict[str, str]:
    """A short digest of each part of the study. The seed is not one: another seed is compared statistically."""
    content = study.document.content
    model = _defining(content.get("model") or {})
    if isinstance(outputs := model.get("outputs", {}), dict):  # else a Dakota driver's list of names
        model["outputs"] = {name: kept for name, reader in outputs.items() if (kept := _defining(reader))}
    fitted = [study.folder / variable.declared["data"] for variable in study.inputs.variables if variable.fit]
    if isinstance(matrix := content.get("correlation"), str | dict):
        fitted.append(study.folder / (matrix if isinstance(matrix, str) else matrix["file"]))
    parts = {
        "inputs": [
            {name: _defining(law) for name, law in (content.get("inputs") or {}).items()},
            list(map(_text_digest, fitted)),
        ],
        "dependence": [content.get("correlation"), content.get("copulas")],
        "model": model,
    }
    for step in study.steps:
        parts[f"step {step.name}"] = [
            _defining(content["steps"][step.name]),
            list(map(_text_digest, step.forecast.reads)),
        ]
    return {name: digest(_as_floats(part))[:12] for name, part in parts.items()}


def _as_floats(value: Any) -> Any:
    """So that 1, 1.0 and 1e0 are one study."""
    if isinstance(value, dict | list):
        return {k: _as_floats(v) for k, v in value.items()} if isinstance(value, dict) else list(map(_as_floats, value))
    return float(value) if type(value) is int else value


def take(study: Study, store: Store, recordings: Mapping[str, Recording]) -> dict[str, Any]:
    steps: dict[str, Any] = {}
    durations = [np.empty(0)]
    for step in study.steps:
        if step.name not in store.finished:
            continue
        steps[step.name] = followed(step, store.finished[step.name], store.content["steps"][step.name])
        if recording := recordings.get(step.name):
            steps[step.name] |= {"runs": recording.first.to_json(), "batches": recording.all_batches().to_json()}
            durations.append(recording.seconds)
    seconds = np.concatenate(durations)
    typical = float(f"{max(np.median(seconds), SHORTEST):.2g}") if seconds.size else None
    head = {"format": FORMAT, "revision": REVISION, "study": definition(study), "seed": study.options.seed}
    return plain(head | {"seconds": typical, "steps": steps})


def write(path: Path, snapshot: Mapping[str, Any]) -> None:
    """With one run on each line, so that a diff shows which moved."""
    text = json.dumps(snapshot, indent=1, allow_nan=False, ensure_ascii=False)
    write_text(path, re.sub(r"\[\n[^\[\]{}\"]*\]", lambda row: "[" + " ".join(row[0][1:-1].split()) + "]", text) + "\n")


def read(path: Path) -> dict[str, Any]:
    content = read_stored(path, FORMAT)
    if not {"study", "seed", "seconds", "steps"} <= content.keys():
        raise StudyError("this is not a baseline; record it again with `uqflow baseline`", file=path)
    return content
