"""The files of a results directory, each replaced whole, so that they are sound at any moment."""

from __future__ import annotations

import contextlib
import os
import platform
import shutil
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from uqflow import __version__
from uqflow.disks import retried
from uqflow.errors import StudyError
from uqflow.files import file_name, read_stored, write_json
from uqflow.ledger import ledger, lock
from uqflow.ledger.outcome import run_directory
from uqflow.methods.base import Result
from uqflow.methods.sample import Sample
from uqflow.models.model import Model, Runs
from uqflow.monitor import Tally
from uqflow.numerics.arrays import Array
from uqflow.report.page import FIGURES, REPORT
from uqflow.report.views import Section
from uqflow.study import results
from uqflow.study.input_views import inputs_section
from uqflow.study.revisions import REVISION
from uqflow.study.study import Study
from uqflow.study.upgrade import PENDING
from uqflow.tables.write import write_csv

DETAILS = "details"
_DERIVED = (DETAILS, FIGURES, REPORT)
"""Made anew by each invocation."""

OnBatch = Callable[[str, Array, Runs], None]
"""Is told of each batch of the study's own model: the step's name, the points and their runs."""


def check_directory(study: Study, directory: Path) -> None:
    """Refuse a results directory in which uqflow would overwrite, or keep copying, the user's own files."""
    targets = {directory / f"{step.name}.csv" for step in study.steps if step.forecast.scheme}
    at_risk = [path for step in study.steps for path in step.forecast.reads if Path(os.path.abspath(path)) in targets]
    is_ours = (directory / lock.FILE).exists() or (directory / ledger.FILE).exists()
    if not is_ours:
        at_risk += [
            path for path in (*targets, *(directory / name for name in (results.FILE, *_DERIVED))) if path.exists()
        ]
    if at_risk:
        raise StudyError(f"the results would overwrite {at_risk[0]}; choose another --out")
    depends = study.model.prepared.depends if study.model.prepared else {}
    for path in depends.values():
        if directory.resolve().is_relative_to(path.resolve()):
            raise StudyError(f"the results would be inside {path}, which runs depend on; choose another --out")


def _versions() -> dict[str, str]:
    found = {"uqflow": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "openturns", "distributed"):
        with contextlib.suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def _first_content(study: Study) -> dict[str, Any]:
    """What results.json holds before any step has run."""
    variables, constants = study.inputs.variables, study.inputs.constants
    categorical = [variable.name for variable in variables if variable.law.labels]
    categorical += [name for name, value in constants.items() if isinstance(value, str | bool)]
    return {
        "format": results.FORMAT,
        "name": study.name,
        "description": study.options.description,
        "state": "running",
        "runs": asdict(Tally()),
        "warnings": list(study.warnings),
        "inputs": {v.name: results.plain({**v.declared, "fit": v.fit} if v.fit else v.declared) for v in variables},
        results.CATEGORICAL: categorical,
        "steps": {},
        "provenance": {
            "seed": study.options.seed,
            "file": os.path.abspath(study.document.path) if study.document.path else None,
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


def _in_order(entries: dict[str, Any], order: Iterable[str]) -> dict[str, Any]:
    return {name: entries[name] for name in order if name in entries}


class Store:
    """The results of one invocation, as they grow."""

    def __init__(
        self, study: Study, held: lock.DriverLock, earlier_revisions: dict[str, int], on_batch: OnBatch | None = None
    ) -> None:
        """``earlier_revisions`` lists the steps that an earlier revision ran last. Each save writes what is left."""
        self.directory = held.path.parent
        self.check_lock = held.check
        self.earlier_revisions = earlier_revisions
        self.on_batch = on_batch
        self.began = time.monotonic()
        self.sections: dict[str, Any] = {}
        self.views = {"format": results.FORMAT, "inputs": results.plain(inputs_section(study)), "steps": self.sections}
        """The content of views.json."""
        self.finished: dict[str, Result] = {}
        self.content = _first_content(study)
        """The content of results.json."""
        self.earlier = self._read_earlier()
        """What results.json held before this invocation."""
        self.save(None)
        self._remove_earlier_files()

    def _read_earlier(self) -> dict[str, Any]:
        try:
            return results.read_results(self.directory)
        except StudyError as error:
            if "later uqflow" in str(error):
                raise
            return {"steps": {}}

    def _remove_earlier_files(self) -> None:
        """An earlier invocation's tables must not pass for this one's. Its runs stay in the ledger."""
        steps = self.earlier["steps"].values()
        names = [Path(step[key]).name for step in steps for key in ("table", "file") if key in step]
        for path in (self.directory / name for name in (*names, *_DERIVED)):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def record_batch(self, step: str, points: Array, runs: Runs) -> None:
        if self.on_batch:
            self.on_batch(step, points, runs)

    def add(self, name: str, fields: dict[str, Any], section: Section, seconds: float) -> None:
        """Steps are listed in the study's order, whichever ends first."""
        self.content["steps"][name] = fields
        self.content["provenance"]["steps"][name] = round(seconds, 3)
        self.sections[name] = results.plain(section)
        order = self.content["provenance"]["steps"]
        self.content["steps"] = _in_order(self.content["steps"], order)
        self.sections = self.views["steps"] = _in_order(self.sections, order)

    def save(self, model: Model | None, state: str = "running") -> None:
        self.check_lock()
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

    @retried
    def write_table(self, name: str, sample: Sample) -> str:
        """The step's table; and under details, its series and where each run's files are."""
        self.check_lock()
        runs = sample.runs
        columns = sample.inputs.columns(sample.points) | runs.scalars
        if sample.weights is not None:
            columns["weight" if "weight" not in columns else "quadrature weight"] = sample.weights
        if runs.scalars or runs.series or runs.failed:
            columns["status"] = runs.status
        write_csv(self.directory / f"{name}.csv", columns)
        rows = np.arange(1, len(sample) + 1)
        if runs.records is not None:
            numbers, seconds = runs.records[:, 0].astype(int), runs.records[:, 1]
            has_directories = (self.directory / "runs").is_dir()
            places = [run_directory(number) if has_directories else "" for number in numbers.tolist()]
            about = {
                "row": rows,
                "run": numbers,
                "seconds": seconds.round(4),
                "status": runs.status,
                "directory": np.array(places, dtype=object),
                "reason": np.array([failure.reason if failure else None for failure in runs.failures], dtype=object),
            }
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


def read_for_report(directory: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The content of results.json and of views.json, with the steps that both have: a driver may be replacing them."""
    content = results.read_results(directory)
    views = read_stored(directory / results.VIEWS, results.FORMAT)
    content["steps"] = {name: fields for name, fields in content["steps"].items() if name in views["steps"]}
    return content, views
