"""What one step's runs say about the solver: run by run where the points are the baseline's, else statistically."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from uqflow.errors import StepError, listing
from uqflow.models.model import Runs
from uqflow.nightly.columns import output_of, part_of, select, tabulate
from uqflow.nightly.findings import StepFindings
from uqflow.nightly.recording import ROWS, AllBatches, FirstBatch, Recording, Witnesses
from uqflow.nightly.same_points import RunComparer
from uqflow.nightly.samples import failures_text, sample_tests
from uqflow.numerics.arrays import Array
from uqflow.study.revisions import lineage
from uqflow.study.steps import Step
from uqflow.study.study import Study
from uqflow.wording import count

REPEATED_WITH_OTHER_SEED = 32
"""Witnesses, beside the extremes. With another seed every step is at other points, so this is paid each night."""
_DEVIATIONS_IN_RANGE = 4
"""The range of a step's runs is about so many of the output's standard deviations."""

Solver = Callable[[Array], Runs]


@dataclass
class Evidence:
    """What the runs of a step have shown. Its results are judged in this light."""

    same_start: bool = False
    """The first batch is at the baseline's points."""
    same_points: bool = False
    """Every batch is."""
    identical: bool = False
    """Every run that was compared is equal to the last bit."""
    covered: bool = False
    """Runs from all over the step were compared one by one."""
    moved: bool = False
    """Some are beyond their tolerance, or newly fail."""
    tested: bool = False
    """The step's table was tested as a sample."""
    slack: float = 0.0
    """How far the tolerance lets an output move, as a share of its spread or of its size, whichever is less."""


class StepRuns:
    def __init__(self, study: Study, step: Step, old: FirstBatch, tonight: Recording, findings: StepFindings) -> None:
        self.study, self.step, self.findings = study, step, findings
        self.old, self.new, self.tonight, self.new_all = old, tonight.first, tonight, tonight.all_batches()
        self.columns = [name for name in old.columns if name in self.new.columns] or self.new_all.columns
        first, others = select(old.rows, old.columns, self.columns), self._witnessed(self.new_all)
        self.comparer = RunComparer(study, self.columns, first, others, self._report)
        self.evidence = Evidence(slack=self._slack(np.vstack([first, others])))

    def _witnessed(self, batches: AllBatches) -> Array:
        return select(batches.witnesses.values, batches.columns, self.columns)

    def _slack(self, usual: Array) -> float:
        wanted = [part_of(name) in ("", "min", "max", "mean") for name in self.columns]
        values = np.ma.masked_invalid(usual[:, wanted])
        if not values.count():
            return 0.0
        room = np.ma.masked_invalid(self.comparer.room(usual)[:, wanted]).mean(axis=0)
        scale = np.ma.minimum(values.ptp(axis=0) / _DEVIATIONS_IN_RANGE, abs(values).mean(axis=0))
        return float((room / scale).filled(0).max())

    def _report(self, text: str) -> None:
        self.evidence.moved = True
        self.findings.runs_moved(text)

    def compare(self, old_all: AllBatches | None, same_seed: bool, is_sample: bool, solver: Solver) -> Evidence:
        """``old_all`` is None for format 1. ``is_sample`` says that the first batch is the step's table of runs."""
        old, new, evidence = self.old, self.new, self.evidence
        rounding = 1e-6 + 1e-9 * new.size * self.study.inputs.dimension
        evidence.same_start = old.size == new.size and abs(old.signature - new.signature) <= rounding
        one_batch = self.new_all.size == new.size
        evidence.same_points = evidence.same_start and (self._same_later_points(old_all) if old_all else one_batch)
        self._outputs()
        if evidence.same_start and not self.study.model.stochastic:
            self._first_batch()
        else:
            self._statistically(same_seed, is_sample)
        if self.study.model.stochastic:
            evidence.identical = one_batch and evidence.same_start and self._same_rows()
            evidence.covered = evidence.identical and evidence.same_points
            return evidence
        evidence.covered = evidence.same_points
        if old_all and not (evidence.same_start and old_all.size == old.size):
            self._later_batches(old_all, same_seed, is_sample, solver)
        evidence.identical = self.comparer.identical
        return evidence

    def _same_rows(self) -> bool:
        after = select(self.new.rows, self.new.columns, self.old.columns)
        return np.array_equal(self.old.rows, after, equal_nan=True)

    def _same_later_points(self, old_all: AllBatches) -> bool:
        return np.array_equal(old_all.blocks.checksum, self.new_all.blocks.checksum)

    def _outputs(self) -> None:
        before, after = (dict.fromkeys(map(output_of, table.columns)) for table in (self.old, self.new))
        if self.new.failed == self.new.size or self.old.failed == self.old.size:
            return  # such a batch need not name its outputs
        if lost := dict.fromkeys(output_of(name) for name in self.old.columns if name not in self.new.columns):
            self.findings.add("regression", f"These outputs are missing: {listing(lost)}.")
        if added := [name for name in after if name not in before]:
            self.findings.add("study changed", f"The baseline lacks the outputs {listing(added)}.")

    def _first_batch(self) -> None:
        old, new, points = self.old, self.new, self.tonight.first_points
        self.findings.compared_runs()
        broken = np.flatnonzero(old.ok & ~new.ok)
        self.comparer.newly_failed(broken, points[broken], np.maximum(new.blocks.failed - old.blocks.failed, 0).sum())
        if mended := int(np.sum(new.ok & ~old.ok)):
            self.comparer.identical = False
            self.findings.add("note", f"{count(mended, 'run')} that failed in the baseline succeeded.")
        before, after = (select(table.rows, table.columns, self.columns) for table in (old, new))
        self.comparer.runs(np.arange(len(points)), points, before, after)
        if len(old.blocks):
            starts = ROWS + np.cumsum(old.blocks.size) - old.blocks.size
            old_blocks, new_blocks = (table.blocks.select(table.columns, self.columns) for table in (old, new))
            self.comparer.blocks(starts, old_blocks, new_blocks)

    def _statistically(self, same_seed: bool, is_sample: bool) -> None:
        old, new, scheme = self.old, self.new, self.step.forecast.scheme
        if self.evidence.same_start:
            # Other methods give runs common seeds. Unless those are the baseline's, the pairs are not independent.
            self.evidence.tested = is_sample or (same_seed and not self.findings.revised)
        elif self.step.family == "optimization":  # a search starts from a hypercube over the inputs' ranges
            self.evidence.tested = not (same_seed and self.findings.revised)
        else:
            self.evidence.tested = is_sample and bool(scheme and scheme.representative)
        if self.evidence.tested:
            for p_value, text in sample_tests(self.study, old, new, paired=self.evidence.same_start):
                self.findings.test(p_value, text)
            if new.mean is None and new.failed > old.failed:
                self.findings.add("regression", "Too few runs succeed to compare.")
            elif new.failed and not old.failed:
                self.findings.add("note", failures_text(old, new) + ".")
        elif same_seed and not self.evidence.same_start and not self.findings.revised:
            if self.step.family == "design":
                self.findings.add("study changed", "Its points differ from the baseline's, and are no sample.")
            else:
                self.findings.add("note", "Its points differ from the baseline's from the start.")

    def _later_batches(self, old_all: AllBatches, same_seed: bool, is_sample: bool, solver: Solver) -> None:
        """Compare the witnesses, and the blocks that are at the same points."""
        witnesses = old_all.witnesses
        if self.evidence.same_start:
            witnesses = witnesses.take(witnesses.rows >= self.old.size)
        elif not same_seed and is_sample and self.evidence.tested and not self._feeds_metamodel():
            return  # a plain sample with another seed: the tests were asked for, and can see a change
        if not same_seed:
            some = witnesses.at_random(np.ones(len(witnesses), dtype=bool), REPEATED_WITH_OTHER_SEED)
            witnesses = witnesses.take(np.union1d(some, witnesses.extremes(old_all.columns)))
        self.findings.compared_runs()
        newly_failed = self._witnesses(witnesses, old_all.columns, solver)
        self._later_blocks(old_all, count_failures=not newly_failed)

    def _feeds_metamodel(self) -> bool:
        """The error of a metamodel would hide most changes of the results that rest on it."""
        fits = [step for step in self.study.steps if step.family == "metamodel"]
        return any(source is self.step for fit in fits for source in lineage(self.study, fit))

    def _witnesses(self, old: Witnesses, columns: list[str], solver: Solver) -> bool:
        """Run those that tonight did not come by, and compare all. Returns whether any failed."""
        known = dict(zip(map(bytes, self.new_all.witnesses.points), self._witnessed(self.new_all), strict=True))
        after, ok = np.full((len(old), len(self.columns)), np.nan), np.ones(len(old), dtype=bool)
        absent = np.array([bytes(point) not in known for point in old.points], dtype=bool)
        for place in np.flatnonzero(~absent):
            after[place] = known[bytes(old.points[place])]
        if absent.any():
            try:
                runs = solver(old.points[absent])
            except StepError as error:
                self._report(f"The baseline's runs could not be repeated: {error}")
                return True
            names, values = tabulate(runs)
            after[absent], ok[absent] = select(values, names, self.columns), runs.ok
        self.evidence.covered = True
        self.comparer.newly_failed(old.rows[~ok], old.points[~ok])
        self.comparer.runs(old.rows, old.points, select(old.values, columns, self.columns), after, searched=True)
        return not ok.all()

    def _later_blocks(self, old_all: AllBatches, count_failures: bool) -> None:
        before, after = (table.blocks.select(table.columns, self.columns) for table in (old_all, self.new_all))
        _, old_places, new_places = np.intersect1d(before.checksum, after.checksum, return_indices=True)
        order = np.argsort(old_places)
        starts = (self.old.size + np.cumsum(before.size) - before.size)[old_places[order]]
        before, after = before.take(old_places[order]), after.take(new_places[order])
        if count_failures:
            self.comparer.newly_failed(np.empty(0), np.empty(0), np.maximum(after.failed - before.failed, 0).sum())
        if len(before):
            self.comparer.blocks(starts, before, after, searched=True)
