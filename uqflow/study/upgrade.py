"""Telling the user when a new release makes a step run points that an earlier one's ledger does not hold."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from uqflow.errors import StudyError
from uqflow.execution.recorded_blocks import RecordedBlocks
from uqflow.ledger.ledger import Ledger
from uqflow.models.model import Model
from uqflow.models.series import Series
from uqflow.monitor import Monitor, Progress
from uqflow.numerics.arrays import Array
from uqflow.study.results import read_results
from uqflow.study.revisions import REVISION, changes_since, revision_of
from uqflow.study.study import Study

PENDING = "earlier_revisions"
"""The key of the provenance that lists the steps last run by an earlier revision. It outlasts an interruption."""


def earlier_revisions(study: Study, directory: Path) -> dict[str, int]:
    """For each step that an earlier revision began in this directory with the same seed, that revision."""
    try:
        earlier = read_results(directory)
    except StudyError:
        return {}
    provenance = earlier.get("provenance", {})
    if provenance.get("seed") != study.options.seed:
        return {}
    revisions = dict(provenance.get(PENDING, {}))
    if revision_of(provenance) < REVISION:
        planned = list(provenance.get("steps", {}))
        begun = planned[: len(earlier["steps"]) + 1]  # those that ended, and the one that was interrupted
        revisions = dict.fromkeys(begun, revision_of(provenance)) | revisions
    return revisions


def _holds_runs(ledger: Ledger, model: Model) -> bool:
    """Of this solver: if that has changed too, everything runs again whatever the release."""
    if isinstance(model, RecordedBlocks):
        return bool(model.ledger) and ledger.has_blocks()
    return any(model.process or counted.model == model.fingerprint for counted in ledger.counts())


class UpgradeMonitor(Monitor):
    """Passes everything on, and speaks up when a changed method first asks for a run that the ledger lacks.

    A batch reports its progress before any of its runs starts, so that is before any solver time is spent.
    """

    def __init__(self, inner: Monitor, study: Study, directory: Path) -> None:
        self.inner = inner
        self._study = study
        self.pending = earlier_revisions(study, directory)
        self._messages: dict[str, str] = {}
        self._step = ""
        self._said = False

    def watch(self, model: Model, ledger: Ledger) -> None:
        if not self.pending or not _holds_runs(ledger, model):
            self.pending.clear()
            return
        for step in self._study.steps:
            changes = changes_since(self.pending.get(step.name, REVISION), self._study, step)
            reasons = [change.why for change in changes if change.effect == "points"]
            if reasons and not step.metamodel:
                self._messages[step.name] = (
                    "This release of uqflow chooses other points for this step than the one that ran it before "
                    f"({'; '.join(reasons)}), and runs those anew. The earlier runs stay in the ledger."
                )
        if isinstance(model, RecordedBlocks):  # it reports no progress
            compute = model.block

            def announced(points: Array) -> Mapping[str, Array | Series]:
                self._announce()
                return compute(points)

            model.block = announced

    def end_step(self, finished: bool) -> list[str]:
        """The step's warning, if it did run anew."""
        if finished:
            self.pending.pop(self._step, None)
        return [self._messages[self._step]] if self._said else []

    def _announce(self) -> None:
        if self._step in self._messages and not self._said:
            self._said = True
            self.inner.notice(self._messages[self._step])

    def step(self, name: str, label: str) -> None:
        self._step = name
        self._said = False
        self.inner.step(name, label)

    def progress(self, progress: Progress) -> None:
        if progress.reused < progress.total:
            self._announce()
        self.inner.progress(progress)

    def notice(self, text: str) -> None:
        self.inner.notice(text)
