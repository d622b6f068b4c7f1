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
from uqflow.nightly.snapshot import Snapshot
from uqflow.nightly.step_runs import Solver
from uqflow.numerics.arrays import Array
from uqflow.study.engine import running
from uqflow.study.expect import unmet
from uqflow.study.store import Store
from uqflow.study.study import Study, load_study
from uqflow.wording import count

_STUDY_KEY = re.compile(r"""(?m)(?:^|[{,] *)["']?(?:inputs|steps)["']? *:""")
"""The key ``inputs`` or ``steps``, in block or flow style. A file is not parsed, since a broken study must be found."""


@dataclass
class Checked:
    """One study of a suite, and what its check has found."""

    file: Path
    findings: Findings = field(default_factory=Findings)
    steps: list[str] = field(default_factory=list)
    directory: Path | None = None
    """Where the fresh run's results are."""
    baseline: Snapshot | None = None
    fresh: Snapshot | None = None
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
    return list({os.path.abspath(file): file for file in found}.values())  # each once


def _studies_in(top: Path) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(top):
        subfolders[:] = [name for name in subfolders if _may_hold_studies(Path(folder, name))]
        files = [Path(folder, name) for name in names if name.endswith((".yaml", ".yml")) and not name.startswith(".")]
        yield from filter(_is_study, files)
        recorded = {name.removesuffix(".baseline.json") for name in names if name.endswith(".baseline.json")}
        for stem in recorded - {file.stem for file in files}:
            yield Path(folder, stem + ".yaml")  # deleted or renamed: that must not pass


def _may_hold_studies(folder: Path) -> bool:
    """Not a hidden folder, nor one of results, which has that name or a lock."""
    return folder.name != "results" and not folder.name.startswith(".") and not os.path.exists(folder / ".lock")


def _is_study(file: Path) -> bool:
    """A file that cannot be read counts as one, so that its check fails."""
    if snapshot.baseline_path(file).exists() or not os.access(file, os.R_OK):
        return True
    return bool(_STUDY_KEY.search(decode(file.read_bytes())))


@contextmanager
def run_night(
    study: Study, directory: Path, monitor: Monitor, report: bool = True
) -> Iterator[tuple[Night, Store, Model]]:
    """Run a study's steps and record their runs. Until the block ends, the solver can be asked for more."""
    recorder = Recorder(study.inputs)
    with running(study, directory, monitor, report=report, on_batch=recorder.add) as (store, solver):
        sizes = {name: len(result.sample) for name, result in store.finished.items() if result.sample is not None}
        night = Night(snapshot.take(study, store, recorder.steps), store.content["steps"], recorder.steps, sizes)
        yield night, store, solver


@dataclass
class Nightly:
    """One call of ``uqflow baseline`` or ``uqflow check``."""

    overrides: Mapping[str, Any]
    monitor: Monitor
    out: Path | None = None
    resume: bool = False
    _used: set[Path] = field(default_factory=set)

    def _begin(self, study: Study, purpose: str) -> Path:
        """A directory of its own with an empty ledger: no fingerprint can see a changed library."""
        home = study.results_directory()
        if self.out is not None:
            home = self.out.absolute() / home.name
        while home in self._used:  # two studies of the suite have one name
            home = home.with_name(f"{home.name}-again")
        self._used.add(home)
        directory = home / purpose
        if not self.resume and (directory / ".lock").exists():
            DriverLock(directory, self.monitor.notice).release()  # refuses if another call is at work there
            shutil.rmtree(directory)
        self.monitor.study(study.name)
        return directory

    def record(self, file: Path) -> tuple[Path, list[str]]:
        """Write a study's baseline. Returns its path, and the study's warnings."""
        study = load_study(file, self.overrides)
        with run_night(study, self._begin(study, "baseline"), self.monitor) as (night, _, _):
            fresh = night.snapshot
        if errors := [f"{name}: {fields['error']}" for name, fields in night.fields.items() if "error" in fields]:
            raise StepError(f"{file} has no new baseline, since a step could not finish. {errors[0]}")
        path = snapshot.baseline_path(file)
        snapshot.write(path, _with_steady_time(fresh, path))
        return path, [f"{name}: {text}" for name, fields in night.fields.items() for text in fields["warnings"]]

    def check(self, files: Sequence[Path], false_alarm: float) -> list[Checked]:
        """Check each study, then judge the statistical tests of all of them together."""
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
        study = load_study(checked.file, self.overrides)
        findings = checked.findings
        path = snapshot.baseline_path(checked.file)
        if path.exists():
            checked.baseline = snapshot.read(path)
        else:
            findings.add("no baseline", f"There is no {path.name}; record it with `uqflow baseline {checked.file}`.")
        with run_night(study, self._begin(study, "check"), self.monitor) as (night, store, solver):
            checked.directory = store.directory
            checked.steps = [step.name for step in study.steps]
            checked.fresh = night.snapshot
            for step in study.steps:
                fields = night.fields[step.name]
                own = findings_of(study, step, checked.baseline, findings)
                if "error" in fields:
                    own.change(f"It could not finish: {fields['error']}")
                    continue
                for text in unmet(step.expect, fields):
                    own.change(text)
            if checked.baseline is not None:
                compare(study, checked.baseline, night, _announced(solver, self.monitor), findings)
        checked.runs = store.content["runs"]["executed"]


def _with_steady_time(fresh: Snapshot, path: Path) -> Snapshot:
    """Keep the time of the baseline at ``path`` if the new one is near it, or every recording would make a diff."""
    try:
        before = snapshot.read(path).seconds
    except StudyError:
        return fresh
    if before and fresh.seconds and 1 / SLOWER < fresh.seconds / before < SLOWER:
        return fresh.with_seconds(before)
    return fresh


def _announced(solver: Model, monitor: Monitor) -> Solver:
    """The solver, which first tells the user that it runs for the baseline's sake."""

    def repeat(points: Array) -> Runs:
        monitor.step("baseline", f"repeating {count(len(points), 'run')} at its points")
        runs = solver.for_step("baseline", rounds=1)(points)
        monitor.step_ended("baseline")
        return runs

    return repeat
