"""Running a study's steps in turn."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from uqflow.errors import StepError, StudyError
from uqflow.launcher.ledger import Ledger
from uqflow.launcher.lock import DriverLock
from uqflow.launcher.model import LaunchedModel
from uqflow.launcher.recorded_blocks import RecordedBlocks
from uqflow.launcher.runner import explain
from uqflow.models.model import Model
from uqflow.monitor import Monitor
from uqflow.report.page import write_report
from uqflow.study.attempt import attempt
from uqflow.study.results import Results
from uqflow.study.spreading import spreader
from uqflow.study.store import RecordingMonitor, Store, check_directory
from uqflow.study.study import Source, Study, load_study
from uqflow.views import Section


def run(
    study: Source,
    *,
    out: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    retry_failed: bool = False,
    report: bool = True,
) -> Results:
    """Run a study, given as a path or as a mapping, or resume it. The options are those of ``uqflow run``.

    ``overrides`` maps dotted keys to values, as ``--set`` does. Raises ``StudyError`` if the study is wrong, and,
    once the other steps have run, ``StepError`` if one could not finish.
    """
    loaded = load_study(study, settings(overrides, seed, workers, scheduler))
    store = execute(loaded, loaded.results_directory(out), Monitor(), retry_failed=retry_failed, report=report)
    results = Results(store.directory, store.content)
    if errors := [f"{name}: {fields['error']}" for name, fields in results.items() if "error" in fields]:
        error = StepError("\n".join(errors))
        error.results = results
        raise error
    return results


def settings(
    overrides: Mapping[str, Any] | None, seed: int | None, workers: int | None, scheduler: str | None
) -> dict[str, Any]:
    """A call's options as overrides of the study's keys."""
    given = {"seed": seed, "execution.workers": workers, "execution.address": scheduler}
    given["execution.backend"] = scheduler and "scheduler"
    return {**(overrides or {}), **{key: value for key, value in given.items() if value is not None}}


def execute(
    study: Study, directory: Path, monitor: Monitor, *, retry_failed: bool = False, report: bool = True
) -> Store:
    check_directory(study, directory)
    with ExitStack() as held:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            held.callback((lock := DriverLock(directory)).release)
            monitor = RecordingMonitor(monitor, directory)
            model = study.model.ready or Model()
            if prepared := study.model.prepared:
                held.callback((ledger := Ledger(directory, system_locks=lock.system_locks)).close)
                if study.model.vectorized:
                    model = RecordedBlocks(prepared, study.inputs, ledger)
                else:
                    options: dict[str, Any] = {"seed": study.options.seed, "retry_failed": retry_failed}
                    model = LaunchedModel(prepared, study.execution, study.inputs, ledger, monitor, **options)
            elif model.process:
                held.callback((ledger := Ledger(directory, system_locks=lock.system_locks)).close)
                model.process.spread = spreader(study, ledger, monitor)
            model.stochastic = study.model.stochastic
            store = Store(study, directory)
        except OSError as error:
            raise StudyError(f"cannot write the results: {explain(error, directory)}") from None
        try:
            _Engine(study, store, model, monitor).run_steps()
            if report:
                write_report(directory, store.content, store.views)
        except OSError as error:
            raise StepError(explain(error, directory)) from None
    return store


class _Engine:
    def __init__(self, study: Study, store: Store, model: Model, monitor: Monitor) -> None:
        self.study, self.store, self.model, self.monitor = study, store, model, monitor
        self.finished = store.finished

    def run_steps(self) -> None:
        try:
            for step in self.study.steps:
                self.monitor.step(step.name, step.label)
                began, section = time.monotonic(), Section()
                fields: dict[str, Any] = {"family": step.family, "method": step.kind} | attempt(
                    self.study, self.store, self.model, step, section
                )
                fields["warnings"] += dict.fromkeys(self.model.warnings)
                self.model.warnings.clear()
                self.store.add(step.name, fields, section, time.monotonic() - began)
                self.store.save(self.model)
        except BaseException as error:
            with suppress(OSError):  # the journals still hold whatever cannot be recorded now
                self.model.close()
            with suppress(OSError):
                self.store.save(self.model, "interrupted" if isinstance(error, KeyboardInterrupt) else "failed")
            raise
        self.model.close()
        self.store.save(self.model, "done" if len(self.finished) == len(self.study.steps) else "failed")
