"""Running a study's steps: at once where they wait for workers, and otherwise in turn."""

from __future__ import annotations

import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from uqflow.errors import StepError, StudyError
from uqflow.execution.executor import Executor
from uqflow.models.model import Model
from uqflow.numerics.arrays import Rng
from uqflow.report.views import Section
from uqflow.study.attempt import attempt, failed
from uqflow.study.identity import identity
from uqflow.study.replay import ReplayedModel, Trail
from uqflow.study.steps import Step
from uqflow.study.store import Store
from uqflow.study.study import Study
from uqflow.study.upgrade import UpgradeMonitor


class _Ended(NamedTuple):
    """What a step leaves: its entry in results.json, and its part of the report."""

    fields: dict[str, Any]
    section: Section


@dataclass
class Schedule:
    study: Study
    store: Store
    model: Model
    monitor: UpgradeMonitor
    executor: Executor | None
    """None where the model's runs are not kept."""

    def __post_init__(self) -> None:
        self._began: dict[str, float] = {}
        self._outcomes: dict[str, str] = {}
        """For each finished step, a digest of it and of its runs."""

    def run(self) -> None:
        if self.executor and not self.study.model.vectorized:
            self._run_at_once(self.executor)
            return
        for step in self.study.steps:  # the model computes in this process, so there is no wait to fill
            self._begin(step)
            self._end(step, self._work(step))

    def _run_at_once(self, executor: Executor) -> None:
        """Start each step as soon as those that it names have ended, and the longest chains of runs first."""
        waiting = sorted(self.study.steps, key=_rounds, reverse=True)
        running: list[tuple[Step, Future[_Ended]]] = []
        while waiting or running:
            ended = self.store.content["steps"]
            for step in [step for step in waiting if all(name in ended for name in step.references.values())]:
                waiting.remove(step)
                self._begin(step)
                running.append((step, executor.start(partial(self._work, step), _rounds(step))))
            executor.run_until(lambda: any(work.done() for _, work in running))
            for step, work in [entry for entry in running if entry[1].done()]:
                running.remove((step, work))
                self._end(step, work.result())

    def _begin(self, step: Step) -> None:
        self._began[step.name] = time.monotonic()
        self.monitor.step(step.name, step.label)

    def _work(self, step: Step) -> _Ended:
        """It may run in a thread of its own, so it leaves the monitor and results.json to ``_end``."""
        section = Section()
        if blocked := [name for name in step.references.values() if name not in self.store.finished]:
            return _Ended(failed(f"it needs '{blocked[0]}', which did not finish"), section)
        rng = step.rng(self.study.options.seed)
        solver = self.model.for_step(step.name, _rounds(step))
        try:
            fields = self._attempt(step, solver, rng, section)
        except (StepError, StudyError) as error:
            fields = failed(str(error))
        fields["warnings"] += dict.fromkeys(solver.warnings)
        solver.warnings.clear()
        return _Ended(fields, section)

    def _attempt(self, step: Step, solver: Model, rng: Rng, section: Section) -> dict[str, Any]:
        if self.executor is None:
            return attempt(self.study, self.store, solver, step, rng, section)
        trail = Trail(self.executor, identity(self.study, step, solver.fingerprint, self._outcomes))
        replayed = ReplayedModel(solver, step.name, self.study.inputs, rng, trail)
        fields = attempt(self.study, self.store, replayed, step, rng, section)
        if "error" not in fields:
            self._outcomes[step.name] = trail.outcome
            with suppress(StepError):  # the result stands without it
                replayed.save()  # its last choice may have been to stop
        return fields

    def _end(self, step: Step, ended: _Ended) -> None:
        fields: dict[str, Any] = {"family": step.family, "method": step.kind} | ended.fields
        fields["warnings"] += self.monitor.warnings_of(step.name, finished=step.name in self.store.finished)
        self.store.add(step.name, fields, ended.section, time.monotonic() - self._began[step.name])
        self.store.save(self.model)
        self.monitor.step_ended(step.name)


def _rounds(step: Step) -> int:
    """Of runs of the study's own model."""
    return 0 if step.metamodel or not step.forecast.runs else step.forecast.rounds
