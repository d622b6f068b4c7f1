"""Comparing a step's results with the baseline's, as closely as its runs allow.

From identical runs the results must be identical. Otherwise a result has the leeway that the solver's tolerance can
explain, and beyond that its sampling error and the error of any metamodel under it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from scipy.special import stdtr

from uqflow.errors import listing
from uqflow.nightly.findings import StepFindings
from uqflow.nightly.followed import errors_from_intervals
from uqflow.nightly.step_runs import Evidence
from uqflow.study.steps import Step
from uqflow.study.study import Study

PROBABILITY, LOG_PROBABILITY = "probability", "log10 of the probability"
_MOST_LISTED = 4

ROUNDING = 1e-6
"""How far a result of identical runs may move on another CPU, as a share of its scale."""
OTHERS_ROUNDING = 1e-3
"""The same for a number that no method follows: some come from optimisers, such as a fitted law's parameters."""
SEARCH_PRECISION = 0.03
"""The same for a result with no sampling error, from runs that differ: FORM stops within 1% of its probability."""
REFIT_SCATTER = 5
"""On another CPU, the same runs may give a metamodel whose 1 - Q2 is so many times as large."""
WORTH_A_NOTE = 0.01
"""With the same seed, a move of this share is told even where it is no regression."""

TAIL_GAIN, PLAIN_GAIN = 10, 2
"""If an output shifts by s of its deviations, the logarithm of a probability moves by up to about 10 s (twice the
reliability index), and another result by 2 s of its scale."""
ROUGH_GAIN = 1000
"""SORM's second differences amplify a rough change so much. It is granted only where the runs were seen to agree."""
MOST_BLIND_LEEWAY = math.log(30)
"""Where they were not, no tolerance excuses a probability that moves thirtyfold."""

FREEDOM = 10
"""Standard errors are estimates themselves, often from skewed terms, so the test is Student's with these degrees."""
UNCONVERGED_DOUBT = 4
"""A step that has not converged may understate its error by this factor."""
CALIBRATION_DOUBT = 4
"""A calibration states a quarter of its uncertainty, and a solver's noise may move it by the whole."""
COVERED_DOUBT = 3
"""Where runs from all over the step agree with the baseline's, an odd result is more likely a missed region."""
LEAST_SCREENING_ERROR = 0.08
"""Of the largest index. A few trajectories can all miss an effect, and then show no spread."""
METHOD_MOVE = 0.5
"""A revised method may define anew a number for which it stated no error, and move it by this share of its scale."""


@dataclass(frozen=True)
class Number:
    name: str
    before: float
    after: float
    errors: tuple[float | None, float | None]
    scale: float
    """What its moves are a share of."""

    @property
    def move(self) -> float:
        """As a share of its scale; for a probability, in its natural logarithm."""
        if self.name == PROBABILITY and min(self.before, self.after) > 0:
            return abs(math.log(self.after) - math.log(self.before))
        return abs(self.after - self.before) / self.scale if self.scale else 0.0

    def __str__(self) -> str:
        digits = 5 if self.move > 1e-4 else 9
        return f"{self.name} went from {self.before:.{digits}g} to {self.after:.{digits}g}"


@dataclass(frozen=True)
class Fits:
    """The metamodels that a step rests on."""

    misfit: float
    """The largest sqrt(1 - Q2) of either night."""
    same_scores: bool
    """Both nights have the same Q2. From the same runs, that is the same fit."""


@dataclass(frozen=True)
class Grounds:
    """What a step's results rest on."""

    same_seed: bool
    own: Evidence | None
    """Of its own runs of the solver, if it has any."""
    runs: list[Evidence]
    """Of those, and of the runs of every step under it."""
    fits: Fits | None
    spreads: Mapping[str, float]
    """Each output's standard deviation, where it is known."""

    @property
    def same_points(self) -> bool:
        return all(runs.same_points for runs in self.runs)

    @property
    def identical(self) -> bool:
        return all(runs.identical for runs in self.runs)

    @property
    def cleared(self) -> bool:
        """The solver was seen to be unchanged all over the runs that the results come from."""
        return bool(self.runs) and all(runs.covered and not runs.moved for runs in self.runs)


class StepResults:
    def __init__(
        self, study: Study, step: Step, fields: Mapping[str, Any], grounds: Grounds, findings: StepFindings
    ) -> None:
        """``fields`` is the step's entry in tonight's results.json."""
        self.study, self.step, self.fields, self.grounds, self.findings = study, step, fields, grounds, findings
        self.same_draws = grounds.same_seed and (grounds.identical or not study.model.stochastic)
        """Whether chance has no part in a difference, unless the points differ."""
        repeated = self.same_draws and grounds.same_points and not findings.revised
        self.exact = repeated and grounds.identical and grounds.fits is None
        self.same_fit = repeated and grounds.fits is not None and grounds.fits.same_scores
        self.same_sample = repeated and (grounds.fits is None or self.same_fit) and step.family == "sensitivity"
        """Whether a stated sampling error is beside the point, since both nights have the same one."""
        self.compared = False
        self.converged = True

    def compare(self, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
        """From the step's entries in the two snapshots."""
        self.converged = old.get("converged", True) and new.get("converged", True)
        numbers = self._numbers(old["quantities"], new["quantities"])
        if self.exact and numbers:
            self._count()
        if self.findings.revised and self.grounds.cleared and self.grounds.same_points:
            self.findings.explain(self._listed([n for n in numbers if n.move > ROUNDING]))
            return  # the same runs give other results: that is the method alone
        self._missing(old["quantities"], new["quantities"])
        if old.get("converged") and new.get("converged") is False:
            self.findings.change("It no longer converges.", certain=self.exact)
        if self.exact:
            self._exactly(numbers, _others(old.get("others", {}), new.get("others", {})))
            return
        excused = [number for number in numbers if not self._judge(number)]
        if self.same_draws or self.findings.revised:
            self._tell([number for number in excused if number.move > WORTH_A_NOTE])

        own = self.grounds.own
        if own and not (self.compared or own.covered or own.tested):
            self.findings.add("note", "Nothing was compared: its runs are no sample, and its results state no error.")

    def _exactly(self, numbers: list[Number], others: list[Number]) -> None:
        """A process has no runs to compare, so its tolerance is that of its results."""
        tolerance = None if self.grounds.runs else self.study.model.options.tolerance
        for group in (numbers, others):
            moved = [number for number in group if number.move > ROUNDING]
            if tolerance:
                moved = [n for n in moved if abs(n.after - n.before) > tolerance.around(n.before)]
            if moved:
                despite = "Every run is as it was" if self.grounds.runs else "The seed is the same"
                self.findings.change(f"{despite}, yet {self._listed(moved)}.")
                return

    def _count(self) -> None:
        self.compared = True
        self.findings.compared_results()

    def _tell(self, numbers: list[Number]) -> None:
        if self.findings.revised:
            self.findings.explain(self._listed(numbers))
        elif numbers and not any(runs.moved for runs in self.grounds.runs):
            self.findings.add("note", f"No run was seen to move beyond its tolerance, but {self._listed(numbers)}.")

    @staticmethod
    def _listed(numbers: list[Number]) -> str:
        return listing(map(str, sorted(numbers, key=lambda number: -number.move)), _MOST_LISTED) if numbers else ""

    def _numbers(self, old: Mapping[str, Any], new: Mapping[str, Any]) -> list[Number]:
        """A probability takes the error of its logarithm, which is far less skewed, and stands for both."""
        both = {n: (*old[n], *new[n]) for n in old if n in new and old[n][0] is not None and new[n][0] is not None}
        sizes = {name: max(abs(before), abs(after)) for name, (before, _, after, _) in both.items()}
        numbers = []
        for name, (before, old_error, after, new_error) in both.items():
            if name == PROBABILITY:
                logs = [side.get(LOG_PROBABILITY, [None, None])[1] for side in (old, new)]
                old_error, new_error = (error and error * math.log(10) for error in logs)
            if name != LOG_PROBABILITY or PROBABILITY not in both:
                numbers.append(Number(name, before, after, (old_error, new_error), self._scale(name, sizes)))
        return numbers

    def _scale(self, name: str, sizes: Mapping[str, float]) -> float:
        """A number's own size will not do, since a mean or an index may be zero but for rounding."""
        if self.step.family == "sensitivity":
            output = name.rpartition(" on ")[2]
            return max(size for other, size in sizes.items() if other.rpartition(" on ")[2] == output)
        if self.step.family == "metamodel":
            return max(sizes[name], 1.0)
        if self.step.family == "calibration" and name in self.study.inputs.names:
            return max(sizes[name], self.study.inputs.laws[self.study.inputs.names.index(name)].std)
        output = name.rpartition(" ")[2]
        return max(sizes[name], sizes.get(f"std of {output}", 0.0), self.grounds.spreads.get(output, 0.0))

    def _missing(self, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
        """With other draws, a result that was barely known may come and go."""
        lost = [name for name in old if old[name][0] is not None and new.get(name, [None])[0] is None]
        if self.findings.revised:
            lost = [name for name in lost if name in new or not new]  # the others are no longer followed
        lost = [name for name in lost if name != LOG_PROBABILITY]
        settled = [name for name in lost if old[name][1] is not None and abs(old[name][0]) > 10 * old[name][1]]
        certain = self.exact or self._is_steady() or (bool(settled) and "converged" not in self.fields)
        if lost:
            self.findings.change(f"These results are missing: {listing(lost, 8)}.", certain)

    def _is_steady(self) -> bool:
        """Whether a result that states no error has none, as that of FORM, of Taylor's formula or of a fixed table."""
        grounds = self.grounds
        if self.study.model.stochastic or not grounds.runs:
            return False
        if grounds.fits:  # last digits may send a sampler of a posterior elsewhere, and its table with it
            source = self._table_step()
            return self.same_fit and (source is None or source.family == "design")
        if grounds.same_points:
            return True
        if not (grounds.own and grounds.own.same_start):
            return False
        return grounds.same_seed or not grounds.own.covered  # the seed may choose between two design points

    def _table_step(self) -> Step | None:
        return next((step for step in self.study.steps if step.name == self.step.references.get("of")), None)

    def _leeway(self, number: Number) -> float:
        """The move that a solver within its tolerance can cause."""
        runs, slack = self.grounds.runs, max((runs.slack for runs in self.grounds.runs), default=0.0)
        if any(evidence.moved for evidence in runs) or (self.grounds.cleared and self.grounds.identical):
            return 0.0
        if self.grounds.cleared:
            return ROUGH_GAIN * slack
        return min((TAIL_GAIN if number.name == PROBABILITY else PLAIN_GAIN) * slack, MOST_BLIND_LEEWAY)

    def _judge(self, number: Number) -> bool:
        """Report or test a number that need not be exact. Returns whether it is a finding for certain."""
        excess = number.move - self._leeway(number)
        if self.step.family == "metamodel":
            beyond = excess > SEARCH_PRECISION and self._is_another_fit(number)
        elif self.same_sample or (number.errors == (None, None) and self._is_steady()):
            self._count()
            beyond = excess > SEARCH_PRECISION and (self.converged or not self.grounds.cleared)
        else:
            self._test(number, excess)
            return False
        if beyond:
            self.findings.change(f"{number}.")
        return beyond

    def _is_another_fit(self, score: Number) -> bool:
        """Whether the same runs gave a Q2 that another CPU, on which a fit ends elsewhere, does not explain."""
        better, worse = sorted([1 - score.before, 1 - score.after])
        return self.same_draws and self.grounds.same_points and worse > REFIT_SCATTER * better

    def _test(self, number: Number, excess: float) -> None:
        if number.name == PROBABILITY and min(number.before, number.after) == 0:
            self._test_unseen_event(number)
        elif (error := self._error(number)) is not None:
            if self.findings.revised and number.errors[0] is None and excess < METHOD_MOVE:
                excess = 0.0
            distance = max(excess - ROUNDING, 0) / max(error, ROUNDING)
            self._count()
            self.findings.test(2 * stdtr(FREEDOM, -distance), str(number))

    def _test_unseen_event(self, number: Number) -> None:
        """One night saw the event, as surely as from k hits, and the other never: a chance of 2^(1 - k).

        That holds for plain sampling. A search with other draws may simply have lost its way.
        """
        error = number.errors[0] or number.errors[1]
        has_luck = self.step.kind != "monte_carlo" and not self.same_draws
        if error and not has_luck and self.grounds.fits is None and not self.grounds.cleared:
            self._count()
            self.findings.test(min(1.0, 2 ** (1 - error**-2)), str(number))
        elif number.move and not self.same_draws:
            self.findings.add("note", f"{number}.")

    def _error(self, number: Number) -> float | None:
        """The standard error of a number's move, in the move's units; None if nothing bounds it."""
        old_error, new_error = number.errors
        if old_error is None and self.step.family == "sensitivity" and self._table_step() is None:
            new_error = new_error or errors_from_intervals(self.fields).get(number.name)
            if new_error is not None:  # a screening: tonight's spread stands for both nights'
                old_error = new_error = max(new_error, LEAST_SCREENING_ERROR * number.scale)
        if old_error is None or new_error is None or not number.scale:
            return None
        error = math.hypot(old_error, new_error) / (1 if number.name == PROBABILITY else number.scale)
        if (of_metamodel := self._metamodel_error(number)) is None:
            return None
        error = math.hypot(error, of_metamodel) * (1 if self.converged else UNCONVERGED_DOUBT)
        return self._widened(error, number)

    def _widened(self, error: float, number: Number) -> float | None:
        """Allow for a search that other draws lead elsewhere, which no stated error covers."""
        family, other_draws = self.step.family, self.findings.revised or not self.same_draws
        if self.grounds.cleared:
            return None if family in ("optimization", "calibration") else COVERED_DOUBT * error
        if family == "calibration" and other_draws:
            return CALIBRATION_DOUBT * error
        if family == "optimization" and other_draws:
            if not (self.findings.revised and self.grounds.same_seed):
                return None  # an unlucky search may end anywhere; its first batch is tested instead
            spread = self.grounds.spreads.get(self.fields.get("output", ""), number.scale)
            return max(error, spread / number.scale)
        return error

    def _metamodel_error(self, number: Number) -> float | None:
        """How far two fits set a result apart, as a share of its scale; None if nothing bounds it.

        An error of e deviations moves an index by about e. But Q2 says nothing of a tail, which may rule a moment
        too, nor of an optimum or a posterior. And where the runs under a fit agree, only the fit is left to differ.
        """
        if self.grounds.fits is None or self.same_fit:
            return 0.0
        if self.step.family != "sensitivity" or self.grounds.cleared:
            return None
        return self.grounds.fits.misfit * max(1.0, number.scale) / number.scale


def _others(old: Mapping[str, float], new: Mapping[str, float]) -> list[Number]:
    """The numbers that no method follows and that have moved. One that is zero but for rounding has not."""
    numbers = [Number(n, old[n], new[n], (None, None), max(abs(old[n]), abs(new[n]))) for n in old if n in new]
    floor = ROUNDING * max([1.0, *(number.scale for number in numbers)])
    return [n for n in numbers if n.move > OTHERS_ROUNDING and abs(n.after - n.before) > floor]
