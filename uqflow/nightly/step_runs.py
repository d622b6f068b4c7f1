"""What one step's runs say about the solver: run by run where the points are the baseline's, else statistically."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from uqflow.errors import StepError, listing
from uqflow.models.model import Runs
from uqflow.nightly.blocks import Blocks
from uqflow.nightly.columns import is_overall, output_of, select, tabulate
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
_SIGNATURE_ROUNDING, _SIGNATURE_ROUNDING_A_TERM = 1e-6, 1e-9
"""How far two signatures of the same points may differ: by their last stored digits, and by what another CPU does to
each of their terms. A single other point moves a signature by far more."""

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
    """The comparison of one step's runs. ``old`` and ``new`` are its first batch in the baseline and tonight."""

    def __init__(self, study: Study, step: Step, old: FirstBatch, tonight: Recording, findings: StepFindings) -> None:
        self.study = study
        self.step = step
        self.findings = findings
        self.old = old
        self.new = tonight.first
        self.first_points = tonight.first_points
        self.new_all = tonight.all_batches()
        shared = [name for name in old.columns if name in self.new.columns]
        self.columns = shared or self.new_all.columns  # a first batch that failed whole may name none
        first = select(old.rows, old.columns, self.columns)
        witnessed = self._witnessed_tonight()
        self.comparer = RunComparer(study, self.columns, first, witnessed, self._report)
        self.evidence = Evidence(slack=self._slack(np.vstack([first, witnessed])))

    def _witnessed_tonight(self) -> Array:
        """The (witnesses, columns) outputs."""
        return select(self.new_all.witnesses.values, self.new_all.columns, self.columns)

    def _slack(self, runs: Array) -> float:
        """``Evidence.slack``, from some (runs, columns) outputs: the largest over the outputs of mean room / scale."""
        wanted = [is_overall(name) for name in self.columns]
        values = np.ma.masked_invalid(runs[:, wanted])
        if values.count() == 0:
            return 0.0
        room = np.ma.masked_invalid(self.comparer.room(runs)[:, wanted]).mean(axis=0)
        scale = np.ma.minimum(values.ptp(axis=0) / _DEVIATIONS_IN_RANGE, abs(values).mean(axis=0))
        return float((room / scale).filled(0).max())  # a constant output is masked by the division

    def _report(self, text: str) -> None:
        self.evidence.moved = True
        self.findings.runs_moved(text)

    def compare(self, old_all: AllBatches | None, same_seed: bool, is_sample: bool, solver: Solver) -> Evidence:
        """``old_all`` is None for format 1. ``is_sample`` says that the first batch is the step's table of runs."""
        evidence = self.evidence
        has_one_batch = self.new_all.size == self.new.size
        evidence.same_start = self._same_start()
        same_later_points = has_one_batch if old_all is None else self._same_later_points(old_all)
        evidence.same_points = evidence.same_start and same_later_points
        self._compare_output_names()

        if self.study.model.stochastic:  # its runs may differ at the same points, so none is held to a tolerance
            self._compare_statistically(same_seed, is_sample)
            evidence.identical = has_one_batch and evidence.same_start and self._same_rows()
            evidence.covered = evidence.identical and evidence.same_points
            return evidence

        if evidence.same_start:
            self._compare_first_batch()
        else:
            self._compare_statistically(same_seed, is_sample)
        evidence.covered = evidence.same_points
        if old_all is not None:
            first_batch_was_all = evidence.same_start and old_all.size == self.old.size
            if not first_batch_was_all:
                self._compare_later_batches(old_all, same_seed, is_sample, solver)
        evidence.identical = self.comparer.identical
        return evidence

    def _same_start(self) -> bool:
        rounding = _SIGNATURE_ROUNDING + _SIGNATURE_ROUNDING_A_TERM * self.new.size * self.study.inputs.dimension
        return self.old.size == self.new.size and abs(self.old.signature - self.new.signature) <= rounding

    def _same_rows(self) -> bool:
        after = select(self.new.rows, self.new.columns, self.old.columns)
        return np.array_equal(self.old.rows, after, equal_nan=True)

    def _same_later_points(self, old_all: AllBatches) -> bool:
        return np.array_equal(old_all.blocks.checksum, self.new_all.blocks.checksum)

    def _compare_output_names(self) -> None:
        old, new = self.old, self.new
        if new.failed == new.size or old.failed == old.size:
            return  # such a batch need not name its outputs
        old_outputs = {output_of(name) for name in old.columns}
        lost = dict.fromkeys(output_of(name) for name in old.columns if name not in new.columns)
        added = dict.fromkeys(output_of(name) for name in new.columns if output_of(name) not in old_outputs)
        if lost:
            self.findings.add("regression", f"These outputs are missing: {listing(lost)}.")
        if added:
            self.findings.add("study changed", f"The baseline lacks the outputs {listing(added)}.")

    def _compare_first_batch(self) -> None:
        """At the same points: the first runs one by one, and the others in blocks."""
        old, new, points = self.old, self.new, self.first_points
        self.findings.compared_runs()
        broken = np.flatnonzero(old.ok & ~new.ok)
        self.comparer.newly_failed(broken, points[broken], _more_failures(old.blocks, new.blocks))
        if mended := int(np.sum(new.ok & ~old.ok)):
            self.comparer.identical = False
            self.findings.add("note", f"{count(mended, 'run')} that failed in the baseline succeeded.")
        before = select(old.rows, old.columns, self.columns)
        after = select(new.rows, new.columns, self.columns)
        self.comparer.runs(np.arange(len(points)), points, before, after)
        if len(old.blocks):
            old_blocks = old.blocks.select(old.columns, self.columns)
            new_blocks = new.blocks.select(new.columns, self.columns)
            self.comparer.blocks(ROWS + old.blocks.offsets(), old_blocks, new_blocks)

    def _is_testable(self, same_seed: bool, is_sample: bool) -> bool:
        """Whether the two first batches are samples of one law, or independent noise at the same points."""
        if self.evidence.same_start:
            # Other methods give runs common seeds. Unless those are the baseline's, the pairs are not independent.
            return is_sample or (same_seed and not self.findings.revised)
        if self.step.family == "optimization":  # a search starts from a hypercube over the inputs' ranges
            return not (same_seed and self.findings.revised)
        scheme = self.step.forecast.scheme
        return is_sample and scheme is not None and bool(scheme.representative)

    def _compare_statistically(self, same_seed: bool, is_sample: bool) -> None:
        old, new = self.old, self.new
        self.evidence.tested = self._is_testable(same_seed, is_sample)
        if self.evidence.tested:
            for test in sample_tests(self.study, old, new, paired=self.evidence.same_start):
                self.findings.test(test.p_value, test.text)
            if new.mean is None and new.failed > old.failed:
                self.findings.add("regression", "Too few runs succeed to compare.")
            elif new.failed and not old.failed:
                self.findings.add("note", failures_text(old, new) + ".")
        elif same_seed and not self.evidence.same_start and not self.findings.revised:
            if self.step.family == "design":
                self.findings.add("study changed", "Its points differ from the baseline's, and are no sample.")
            else:
                self.findings.add("note", "Its points differ from the baseline's from the start.")

    def _compare_later_batches(self, old_all: AllBatches, same_seed: bool, is_sample: bool, solver: Solver) -> None:
        """Compare the witnesses, and the blocks that are at the same points."""
        witnesses = old_all.witnesses
        if self.evidence.same_start:  # those of the first batch have been compared with it
            witnesses = witnesses.take(witnesses.rows >= self.old.size)
        elif not same_seed and is_sample and self.evidence.tested and not self._feeds_metamodel():
            return  # a plain sample with another seed: the tests were asked for, and can see a change
        if not same_seed:
            some = witnesses.at_random(np.ones(len(witnesses), dtype=bool), REPEATED_WITH_OTHER_SEED)
            witnesses = witnesses.take(np.union1d(some, witnesses.extremes(old_all.columns)))
        self.findings.compared_runs()
        any_failed = self._compare_witnesses(witnesses, old_all.columns, solver)
        self._compare_later_blocks(old_all, count_failures=not any_failed)

    def _feeds_metamodel(self) -> bool:
        """The error of a metamodel would hide most changes of the results that rest on it."""
        fits = [step for step in self.study.steps if step.family == "metamodel"]
        return any(source is self.step for fit in fits for source in lineage(self.study, fit))

    def _compare_witnesses(self, old: Witnesses, columns: list[str], solver: Solver) -> bool:
        """Run those that tonight did not come by, and compare all. Returns whether any failed."""
        known = dict(zip(map(bytes, self.new_all.witnesses.points), self._witnessed_tonight(), strict=True))
        after = np.full((len(old), len(self.columns)), np.nan)
        ok = np.ones(len(old), dtype=bool)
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
            after[absent] = select(values, names, self.columns)
            ok[absent] = runs.ok
        self.evidence.covered = True
        self.comparer.newly_failed(old.rows[~ok], old.points[~ok])
        self.comparer.runs(old.rows, old.points, select(old.values, columns, self.columns), after, searched=True)
        return not ok.all()

    def _compare_later_blocks(self, old_all: AllBatches, count_failures: bool) -> None:
        """Blocks with the same checksum hold the same points in the same rows. The others cannot be compared."""
        before = old_all.blocks.select(old_all.columns, self.columns)
        after = self.new_all.blocks.select(self.new_all.columns, self.columns)
        _, old_places, new_places = np.intersect1d(before.checksum, after.checksum, return_indices=True)
        in_order = np.argsort(old_places)
        old_places, new_places = old_places[in_order], new_places[in_order]
        starts = self.old.size + before.offsets()[old_places]
        before, after = before.take(old_places), after.take(new_places)
        if count_failures:
            self.comparer.newly_failed(np.empty(0), np.empty(0), _more_failures(before, after))
        if len(before):
            self.comparer.blocks(starts, before, after, searched=True)


def _more_failures(before: Blocks, after: Blocks) -> int:
    """At least so many runs of these blocks have newly failed."""
    return int(np.maximum(after.failed - before.failed, 0).sum())
