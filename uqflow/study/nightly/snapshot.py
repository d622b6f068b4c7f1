"""What a baseline holds: a digest of the study, and each step's runs and quantities."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.arrays import Array
from uqflow.errors import StudyError
from uqflow.files import decode, read_stored, write_text
from uqflow.inputs.joint import Inputs
from uqflow.launcher.fingerprint import digest
from uqflow.models.model import Runs
from uqflow.models.series import Series
from uqflow.study.results import plain
from uqflow.study.store import Store
from uqflow.study.study import Study

FORMAT = 1
ROWS = 2000
"""Runs of a step that are kept one by one. Later ones are kept as the means of blocks."""
BLOCKS = 200
SHORTEST = 0.1
"""A solver that is faster than this, in seconds, is not timed: that would only measure the machine's load."""
_NOT_DEFINING = {"description", "unit", "tolerance", "expect", "timeout", "retries", "keep", "stop_after_failures"}
_INSTANTS = 9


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


def signature(inputs: Inputs, points: Array) -> float:
    """One number that tells designs apart, yet unlike a hash ignores the last bits, which differ between CPUs."""
    quartiles = inputs.from_unit(np.full((2, inputs.dimension), [[0.25], [0.75]]))
    spread = np.where(quartiles[1] > quartiles[0], quartiles[1] - quartiles[0], 1)
    rows, columns = (
        np.modf(np.arange(1, size + 1) * ratio)[0] + 0.1
        for size, ratio in zip(points.shape, (2**0.5, 3**0.5), strict=True)
    )
    return round(float(rows @ np.arcsinh((points - inputs.medians()) / spread) @ columns), 7)


def _series_columns(name: str, series: Series, ok: Array) -> dict[str, Array]:
    """Each run's curve as its extremes, its mean, its last time, and its values at even shares of its span."""
    rows = np.full((len(ok), _INSTANTS + 4), np.nan)
    for row in np.flatnonzero(ok).tolist():
        times, values = series.times[row], series.values[row]
        mean = np.trapezoid(values, times) / np.ptp(times) if np.ptp(times) else values.mean()
        rows[row] = (
            values.min(),
            values.max(),
            mean,
            times[-1],
            *np.interp(np.linspace(times[0], times[-1], _INSTANTS), times, values),
        )
    parts = ["min", "max", "mean", "end", *(f"{k}/{_INSTANTS - 1}" for k in range(_INSTANTS))]
    return {f"{name}:{part}": column for part, column in zip(parts, rows.T, strict=True)}


def _table(inputs: Inputs, points: Array, runs: Runs) -> dict[str, Any]:
    ok, columns = runs.ok, dict(runs.scalars)
    for name, series in runs.series.items():
        columns |= _series_columns(name, series, ok)
    values = np.column_stack(list(columns.values())) if columns else np.empty((len(ok), 0))
    table = {"size": len(ok), "failed": runs.failed, "points": signature(inputs, points), "columns": list(columns)}
    if ok.sum() > 1:
        table |= {"mean": values[ok].mean(axis=0), "std": values[ok].std(axis=0, ddof=1)}
    table["rows"] = [row if good else None for row, good in zip(values[:ROWS], ok, strict=False)]
    if len(ok) > ROWS:
        blocks = np.array_split(np.arange(ROWS, len(ok)), min(BLOCKS, len(ok) - ROWS))
        table["blocks"] = [
            [len(b), int((~ok[b]).sum()), *np.nansum(values[b], axis=0) / max(1, ok[b].sum())] for b in blocks
        ]
    return table


def take(study: Study, store: Store) -> dict[str, Any]:
    steps: dict[str, Any] = {}
    durations: list[Array] = []
    for step in study.steps:
        if step.name not in store.finished:
            continue
        quantities = step.method.quantities(store.finished[step.name])
        steps[step.name] = {"quantities": {name: [q.value, q.error] for name, q in quantities.items()}}
        if step.name in store.first_runs:
            points, runs = store.first_runs[step.name]
            steps[step.name]["runs"] = _table(study.inputs, points, runs)
            durations += [] if runs.records is None else [runs.records[runs.ok, 1]]
    seconds = np.concatenate(durations) if durations else np.empty(0)
    typical = float(f"{max(np.median(seconds), SHORTEST):.2g}") if seconds.size else None
    return plain(
        {"format": FORMAT, "study": definition(study), "seed": study.options.seed, "seconds": typical, "steps": steps}
    )


def write(path: Path, snapshot: Mapping[str, Any]) -> None:
    """With one run on each line, so that a diff shows which moved."""
    text = json.dumps(snapshot, indent=1, allow_nan=False, ensure_ascii=False)
    write_text(path, re.sub(r"\[\n[^\[\]{}\"]*\]", lambda row: "[" + " ".join(row[0][1:-1].split()) + "]", text) + "\n")


def read(path: Path) -> dict[str, Any]:
    content = read_stored(path, FORMAT)
    if not {"study", "seed", "seconds", "steps"} <= content.keys():
        raise StudyError("this is not a baseline; record it again with `uqflow baseline`", file=path)
    return content
