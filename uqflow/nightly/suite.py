"""Running studies afresh: to record their baselines, or to check them."""

from __future__ import annotations

import os
import re
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from uqflow.errors import StepError, StudyError
from uqflow.files import decode, missing
from uqflow.ledger.lock import DriverLock
from uqflow.models.model import Model, Runs
from uqflow.monitor import Monitor
from uqflow.nightly import snapshot
from uqflow.nightly.compare import SLOWER, Night, compare, findings_of
from uqflow.nightly.findings import Findings, judge
from uqflow.nightly.recording import Recorder
from uqflow.nightly.step_runs import Solver
from uqflow.numerics.arrays import Array
from uqflow.study.engine import running
from uqflow.study.expect import unmet
from uqflow.study.store import Store
from uqflow.study.study import Study, load_study
from uqflow.wording import count

_STUDY_KEY = re.compile(r"""(?m)(?:^|[{,] *)["']?(?:inputs|steps)["']? *:""")


@dataclass
class Checked:
    file: Path
    findings: Findings = field(default_factory=Findings)
    steps: list[str] = field(default_factory=list)
    directory: Path | None = None
    """Where the fresh run's results are."""
    baseline: Mapping[str, Any] | None = None
    fresh: Mapping[str, Any] | None = None
    runs: int = 0
    seconds: float = 0.0


def find_studies(paths: Sequence[Path]) -> list[Path]:
    """In a folder, a study is a YAML file with inputs or steps, or one that has a baseline."""
    found: list[Path] = []
    for path in paths:
        if not path.exists():
            raise StudyError(missing(path))
        inside = sorted(_studies_in(path)) if path.is_dir() else [path]
        if not inside:
            raise StudyError(f"there is no study in {path}; name a study, or a folder that holds some")
        found += inside
    return list({os.path.abspath(file): file for file in found}.values())


def _studies_in(top: Path) -> Iterator[Path]:
    for folder, folders, names in os.walk(top):
        folders[:] = [
            n for n in folders if n != "results" and n[0] != "." and not os.path.exists(f"{folder}/{n}/.lock")
        ]
        files = [Path(folder, name) for name in names if name.endswith((".yaml", ".yml")) and name[0] != "."]
        for file in files:
            if (
                snapshot.baseline_path(file).exists()
                or not os.access(file, os.R_OK)
                or _STUDY_KEY.search(decode(file.read_bytes()))
            ):
                yield file
        for stem in {n.removesuffix(".baseline.json") for n in names if n.endswith(".baseline.json")} - {
            f.stem for f in files
        }:
            yield Path(folder, stem + ".yaml")  # deleted or renamed: that must not pass


@contextmanager
def run_night(
    study: Study, directory: Path, monitor: Monitor, report: bool = True
) -> Iterator[tuple[Night, Store, Model]]:
    """Run a study's steps and record their runs. Until the block ends, the solver can be asked for more."""
    recorder = Recorder(study.inputs)
    with running(study, directory, monitor, report=report, on_batch=recorder.add) as (store, solver):
        sizes = {name: len(result.sample) for name, result in store.finished.items() if result.sample is not None}
        yield (
            Night(snapshot.take(study, store, recorder.steps), store.content["steps"], recorder.steps, sizes),
            store,
            solver,
        )


@dataclass
class Nightly:
    overrides: Mapping[str, Any]
    monitor: Monitor
    out: Path | None = None
    resume: bool = False
    _used: set[Path] = field(default_factory=set)

    def _begin(self, study: Study, purpose: str) -> Path:
        """A directory of its own with an empty ledger: no fingerprint can see a changed library."""
        home = study.results_directory()
        home = first = home if self.out is None else self.out.absolute() / home.name
        while home in self._used:
            home = first.with_name(f"{home.name}-again")
        self._used.add(home)
        directory = home / purpose
        if not self.resume and (directory / ".lock").exists():
            DriverLock(directory).release()
            shutil.rmtree(directory)
        self.monitor.study(study.name)
        return directory

    def record(self, file: Path) -> tuple[Path, list[str]]:
        """Write a study's baseline. Returns its path, and the study's warnings."""
        study = load_study(file, self.overrides)
        with run_night(study, self._begin(study, "baseline"), self.monitor) as (night, _, _):
            fresh, path = dict(night.snapshot), snapshot.baseline_path(file)
        if errors := [f"{name}: {fields['error']}" for name, fields in night.fields.items() if "error" in fields]:
            raise StepError(f"{file} has no new baseline, since a step could not finish. {errors[0]}")
        try:
            before = snapshot.read(path)["seconds"]
        except StudyError:
            before = None
        if before and fresh["seconds"] and 1 / SLOWER < fresh["seconds"] / before < SLOWER:
            fresh["seconds"] = before  # or every recording would make a diff
        snapshot.write(path, fresh)
        return path, [f"{name}: {text}" for name, fields in night.fields.items() for text in fields["warnings"]]

    def check(self, files: Sequence[Path], false_alarm: float) -> list[Checked]:
        suite = [Checked(file) for file in files]
        for checked in suite:
            began = time.monotonic()
            try:
                self._check(checked)
            except (StudyError, StepError, OSError) as error:
                checked.findings.add("error", str(error))
            except Exception as error:  # a baseline edited by hand can be wrong in any way
                checked.findings.add(
                    "error", f"{checked.file} cannot be compared ({error!r}); record its baseline again"
                )
            checked.seconds = time.monotonic() - began
        judge([checked.findings for checked in suite], false_alarm)
        return suite

    def _check(self, checked: Checked) -> None:
        study, findings = load_study(checked.file, self.overrides), checked.findings
        if (path := snapshot.baseline_path(checked.file)).exists():
            checked.baseline = snapshot.read(path)
        else:
            findings.add("no baseline", f"There is no {path.name}; record it with `uqflow baseline {checked.file}`.")
        with run_night(study, self._begin(study, "check"), self.monitor) as (night, store, solver):
            checked.directory, checked.steps = store.directory, [step.name for step in study.steps]
            checked.fresh = night.snapshot
            for step in study.steps:
                fields, own = night.fields[step.name], findings_of(study, step, checked.baseline, findings)
                if "error" in fields:
                    own.change(f"It could not finish: {fields['error']}")
                    continue
                for text in unmet(step.expect, fields):
                    own.change(text)
            if checked.baseline:
                compare(study, checked.baseline, night, _announced(solver, self.monitor), findings)
        checked.runs = store.content["runs"]["executed"]


def _announced(solver: Model, monitor: Monitor) -> Solver:
    def repeat(points: Array) -> Runs:
        monitor.step("baseline", f"repeating {count(len(points), 'run')} at its points")
        return solver(points)

    return repeat
