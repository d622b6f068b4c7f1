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
        ran_in_turn = revision_of(provenance) == 1  # so it began those that ended, and one more
        begun = planned[: len(earlier["steps"]) + 1] if ran_in_turn else planned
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
        self._latest_step = ""
        self._announced: set[str] = set()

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
        if isinstance(model, RecordedBlocks):  # it reports no progress, and its steps run in turn
            compute = model.block

            def announced(points: Array) -> Mapping[str, Array | Series]:
                self._announce(self._latest_step)
                return compute(points)

            model.block = announced

    def warnings_of(self, step: str, finished: bool) -> list[str]:
        """Of a step that has just ended: one if it did run anew."""
        if finished:
            self.pending.pop(step, None)
        return [self._messages[step]] if step in self._announced else []

    def _announce(self, step: str) -> None:
        if step in self._messages and step not in self._announced:
            self._announced.add(step)
            self.inner.notice(f"{step}: {self._messages[step]}")

    def step(self, name: str, label: str) -> None:
        self._latest_step = name
        self.inner.step(name, label)

    def progress(self, step: str, progress: Progress) -> None:
        if progress.reused < progress.total:
            self._announce(step)
        self.inner.progress(step, progress)

    def step_ended(self, name: str) -> None:
        self.inner.step_ended(name)

    def notice(self, text: str) -> None:
        self.inner.notice(text)
