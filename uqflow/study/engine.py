"""Running a study: opening its results directory and its model, and closing them however the steps end."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from uqflow.errors import StepError, StudyError
from uqflow.execution.backends.base import NeedsNewJob
from uqflow.execution.executor import Executor
from uqflow.execution.launcher import Launcher
from uqflow.execution.model import LaunchedModel
from uqflow.execution.recorded_blocks import RecordedBlocks
from uqflow.execution.worker.runner import explain
from uqflow.ledger.ledger import Ledger
from uqflow.ledger.lock import DriverLock
from uqflow.models.model import Model
from uqflow.monitor import Monitor
from uqflow.pdmp.model import ProcessModel
from uqflow.report.page import write_report
from uqflow.study.activity import RecordingMonitor
from uqflow.study.results import Results
from uqflow.study.schedule import Schedule
from uqflow.study.spreading import SpreadProcess
from uqflow.study.store import OnBatch, Store, check_directory
from uqflow.study.study import Source, Study, load_study
from uqflow.study.upgrade import UpgradeMonitor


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
    if scheduler is not None:
        given["execution.backend"] = "scheduler"
    return {**(overrides or {}), **{key: value for key, value in given.items() if value is not None}}


def execute(
    study: Study,
    directory: Path,
    monitor: Monitor,
    *,
    retry_failed: bool = False,
    retry_up_to: float = math.inf,
    report: bool = True,
) -> Store:
    """Run a study that has been read. A step that cannot finish has an ``error`` in the store, and raises nothing."""
    with running(study, directory, monitor, retry_failed=retry_failed, retry_up_to=retry_up_to, report=report) as ended:
        return ended[0]


@contextmanager
def running(
    study: Study,
    directory: Path,
    monitor: Monitor,
    *,
    retry_failed: bool = False,
    retry_up_to: float = math.inf,
    report: bool = True,
    on_batch: OnBatch | None = None,
) -> Iterator[tuple[Store, Model]]:
    """Run the steps, then enter the block with the model still open. The results are complete once it is left."""
    check_directory(study, directory)
    with ExitStack() as held:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            lock = DriverLock(directory, monitor.notice)
            held.callback(lock.release)
            watcher = UpgradeMonitor(RecordingMonitor(monitor, directory), study, directory)
            model = study.model.ready or Model()
            executor = None
            if study.model.prepared or model.process:
                ledger = Ledger(directory, lock)
                held.callback(ledger.close)
                executor = Executor(study.execution, ledger, watcher)
                model = _recorded_model(study, executor, retry_failed, retry_up_to)
                watcher.watch(model, ledger)
            model.stochastic = study.model.stochastic
            store = Store(study, lock, watcher.pending, on_batch)
        except OSError as error:
            raise StudyError(f"cannot write the results: {explain(error, directory)}") from None
        try:
            with _closing(study, store, model, executor):
                Schedule(study, store, model, watcher, executor).run()
                yield store, model
            if report:
                write_report(directory, store.content, store.views)
        except OSError as error:
            raise StepError(explain(error, directory)) from None


def _recorded_model(study: Study, executor: Executor, retry_failed: bool, retry_up_to: float) -> Model:
    """The study's model, of a kind whose runs go into the ledger."""
    if not (prepared := study.model.prepared):
        assert isinstance(study.model.ready, ProcessModel)
        return SpreadProcess(study.model.ready, study, executor)
    if study.model.vectorized:
        return RecordedBlocks(prepared, study.inputs, executor.ledger, retry_failed)
    seed = study.options.seed
    return LaunchedModel(
        Launcher(
            prepared,
            study.execution,
            study.inputs,
            executor,
            seed=seed,
            retry_failed=retry_failed,
            retry_up_to=retry_up_to,
        )
    )


@contextmanager
def _closing(study: Study, store: Store, model: Model, executor: Executor | None) -> Iterator[None]:
    """However the block ends, release the workers and save the study's state."""

    def close() -> None:
        if executor:
            executor.close()
        model.close()

    try:
        yield
    except BaseException as error:
        with suppress(OSError):  # the journals still hold whatever cannot be recorded now
            close()
        with suppress(OSError):
            store.save(model, "interrupted" if isinstance(error, KeyboardInterrupt | NeedsNewJob) else "failed")
        raise
    close()
    store.save(model, "done" if len(store.finished) == len(study.steps) else "failed")
