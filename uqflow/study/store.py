"""The files of a results directory, each replaced whole, so that they are sound at any moment."""

from __future__ import annotations

import contextlib
import os
import platform
import shutil
import time
from collections.abc import Callable
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from uqflow import __version__
from uqflow.errors import StudyError
from uqflow.files import file_name, read_stored, write_json
from uqflow.ledger.outcome import run_directory
from uqflow.methods.base import Result
from uqflow.methods.sample import Sample
from uqflow.models.model import Model, Runs
from uqflow.monitor import Monitor, Progress
from uqflow.numerics.arrays import Array
from uqflow.report.page import FIGURES, REPORT, write_report
from uqflow.report.views import Section
from uqflow.study import results
from uqflow.study.input_views import inputs_section
from uqflow.study.revisions import REVISION
from uqflow.study.study import Study
from uqflow.study.upgrade import PENDING
from uqflow.tables.write import write_csv

PROGRESS = "progress.json"
DETAILS = "details"
_DERIVED = (DETAILS, FIGURES, REPORT)
"""Made anew by each invocation."""

OnBatch = Callable[[str, Array, Runs], None]
"""Is told of each batch of the study's own model: the step's name, the points and their runs."""


def check_directory(study: Study, directory: Path) -> None:
    """Refuse a results directory in which uqflow would overwrite, or keep copying, the user's own files."""
    targets = {directory / f"{step.name}.csv" for step in study.steps if step.forecast.scheme}
    at_risk = [path for step in study.steps for path in step.forecast.reads if Path(os.path.abspath(path)) in targets]
    if not (directory / ".lock").exists() and not (directory / "ledger.sqlite").exists():
        at_risk += [
            path for path in (*targets, *(directory / name for name in (results.FILE, *_DERIVED))) if path.exists()
        ]
    if at_risk:
        raise StudyError(f"the results would overwrite {at_risk[0]}; choose another --out")
    for path in study.model.prepared.depends.values() if study.model.prepared else ():
        if directory.resolve().is_relative_to(path.resolve()):
            raise StudyError(f"the results would be inside {path}, which runs depend on; choose another --out")


def _versions() -> dict[str, str]:
    found = {"uqflow": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "openturns", "distributed"):
        with contextlib.suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


class Store:
    def __init__(
        self, study: Study, directory: Path, earlier_revisions: dict[str, int], on_batch: OnBatch | None = None
    ) -> None:
        """``earlier_revisions`` lists the steps that an earlier revision ran last. Each save writes what is left."""
        self.directory, self.earlier_revisions, self.on_batch = directory, earlier_revisions, on_batch
        self.began = time.monotonic()
        self.sections: dict[str, Any] = {}
        self.views = {"format": results.FORMAT, "inputs": results.plain(inputs_section(study)), "steps": self.sections}
        self.finished: dict[str, Result] = {}
        self.content: dict[str, Any] = {
            "format": results.FORMAT,
            "name": study.name,
            "description": study.options.description,
            "state": "running",
            "runs": {"executed": 0, "reused": 0, "failed": 0},
            "warnings": list(study.warnings),
            "inputs": {
                v.name: results.plain({**v.declared, "fit": v.fit} if v.fit else v.declared)
                for v in study.inputs.variables
            },
            "words": [v.name for v in study.inputs.variables if v.law.labels]
            + [name for name, value in study.inputs.constants.items() if isinstance(value, str | bool)],
            "steps": {},
            "provenance": {
                "seed": study.options.seed,
                "file": study.document.path and os.path.abspath(study.document.path),
                "text": study.document.text,
                "overrides": results.plain(study.document.overrides),
                "revision": REVISION,
                "versions": _versions(),
                "host": platform.node(),
                "backend": study.execution.backend,
                "started": datetime.now(UTC).isoformat(timespec="seconds"),
                "steps": dict.fromkeys(step.name for step in study.steps),
            },
        }
        self.earlier: dict[str, Any] = {"steps": {}}
        """What results.json held before this invocation."""
        self._clear()

    def _clear(self) -> None:
        """An earlier invocation's tables must not pass for this one's. Its runs stay in the ledger."""
        try:
            earlier = results.read_results(self.directory)
        except StudyError as error:
            if "later uqflow" in str(error):
                raise
            earlier = {"steps": {}}
        self.earlier = earlier
        tables = [
            Path(step[key]).name for step in earlier["steps"].values() for key in ("table", "file") if key in step
        ]
        self.save(None)
        for path in (self.directory / name for name in (*tables, *_DERIVED)):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    def record_batch(self, step: str, points: Array, runs: Runs) -> None:
        if self.on_batch:
            self.on_batch(step, points, runs)

    def add(self, name: str, fields: dict[str, Any], section: Section, seconds: float) -> None:
        self.content["steps"][name] = fields
        self.content["provenance"]["steps"][name] = round(seconds, 3)
        self.sections[name] = results.plain(section)

    def save(self, model: Model | None, state: str = "running") -> None:
        self.content["state"] = state
        self.content["provenance"]["seconds"] = round(time.monotonic() - self.began, 3)
        self.content["provenance"].pop(PENDING, None)
        if self.earlier_revisions:
            self.content["provenance"][PENDING] = dict(self.earlier_revisions)
        if model:
            self.content["runs"] = asdict(model.tally)
            self.content["provenance"]["model"] = model.provenance()
        write_json(self.directory / results.VIEWS, self.views, indent=None, durable=False)
        write_json(self.directory / results.FILE, self.content)

    def write_table(self, name: str, sample: Sample) -> str:
        """The step's table; and under details, its series and where each run's files are."""
        runs = sample.runs
        columns = sample.inputs.columns(sample.points) | runs.scalars
        if sample.weights is not None:
            columns["weight" if "weight" not in columns else "quadrature weight"] = sample.weights
        if runs.scalars or runs.series or runs.failed:
            columns["status"] = runs.status
        write_csv(self.directory / f"{name}.csv", columns)
        rows = np.arange(1, len(sample) + 1)
        if runs.records is not None:
            numbers = runs.records[:, 0].astype(int)
            places = (
                [run_directory(number) for number in numbers.tolist()] if (self.directory / "runs").is_dir() else None
            )
            about = {"row": rows, "run": numbers, "seconds": runs.records[:, 1].round(4), "status": runs.status}
            about["directory"] = np.array(places or [""] * len(rows), dtype=object)
            about["reason"] = np.array([failure and failure.reason for failure in runs.failures], dtype=object)
            write_csv(self.directory / DETAILS / f"{name}.runs.csv", about)
        for output, series in runs.series.items():
            lengths = [len(values) for values in series.values]
            long = {
                "row": np.repeat(rows, lengths),
                "time": np.concatenate(series.times),
                "value": np.concatenate(series.values),
            }
            write_csv(self.directory / DETAILS / f"{name}.series.{file_name(output)}.csv", long)
        return f"{name}.csv"


def report_again(directory: Path) -> Path:
    return write_report(
        directory, results.read_results(directory), read_stored(directory / results.VIEWS, results.FORMAT)
    )


class RecordingMonitor(Monitor):
    """Passes everything on, and keeps ``progress.json`` fresh for ``uqflow status``."""

    def __init__(self, inner: Monitor, directory: Path) -> None:
        self.inner, self.path = inner, directory / PROGRESS
        self.state: dict[str, Any] = {}
        self.written = 0.0

    def step(self, name: str, label: str) -> None:
        self.inner.step(name, label)
        self.state = {"step": name}
        self._write()

    def progress(self, progress: Progress) -> None:
        self.inner.progress(progress)
        if time.monotonic() - self.written > 0.5 or "progress" not in self.state:
            self.state["progress"] = asdict(progress)
            if progress.running:
                self.state.pop("notice", None)
            self._write()

    def notice(self, text: str) -> None:
        self.inner.notice(text)
        self.state["notice"] = text
        self._write()

    def _write(self) -> None:
        self.written = time.monotonic()
        with contextlib.suppress(OSError):
            write_json(self.path, {"format": results.FORMAT} | self.state, durable=False)
