"""Comparing a step's results with the baseline's, as closely as its runs allow.

From identical runs the results must be identical. Otherwise each number is first granted the leeway that a solver
within its tolerance can cause, and what is left of its move, the excess, is judged in one of two ways:

- if chance has no part in it, an excess over ``SEARCH_PRECISION`` is a finding;
- else the excess over its standard error (``move_errors.py``) is put to Student's test.

The numbers below are judgements unless they give a derivation: a larger allowance misses more changes of the solver,
and a smaller one raises more false alarms.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from scipy.special import stdtr

from uqflow.errors import listing
from uqflow.methods.base import Quantity
from uqflow.nightly.findings import StepFindings
from uqflow.nightly.grounds import Grounds
from uqflow.nightly.move_errors import move_error
from uqflow.nightly.moves import LOG_PROBABILITY, PROBABILITY, ROUNDING, Move, other_moves, quantity_moves
from uqflow.nightly.snapshot import StepEntry
from uqflow.study.study import Study

SEARCH_PRECISION = 0.03
"""How far a result with no sampling error may move if its runs differ: FORM stops within 1% of its probability."""
REFIT_SCATTER = 5
"""On another CPU, the same runs may give a metamodel whose 1 - Q2 is so many times as large."""
WORTH_A_NOTE = 0.01
"""With the same seed, a move of this share is told even where it is no regression."""

TAIL_GAIN, PLAIN_GAIN = 10, 2
"""If an output shifts by s of its deviations, the logarithm of a probability moves by about s times the reliability
index, which is seldom over 5, and another result by about s of its scale. The gains are twice those."""
ROUGH_GAIN = 1000
"""SORM's second differences amplify a rough change so much. It is granted only where the runs were seen to agree."""
MOST_BLIND_LEEWAY = math.log(30)
"""Where they were not, no tolerance excuses a probability that moves thirtyfold."""

DEGREES_OF_FREEDOM = 10
"""Of Student's test. Standard errors are estimates too, often from skewed terms, so a normal tail is too thin."""
METHOD_MOVE = 0.5
"""A revised method may define anew a number for which it stated no error, and move it by this share of its scale."""
WELL_KNOWN = 10
"""A result that lay so many standard errors from zero does not vanish by chance."""

_MOST_MOVES_LISTED, _MOST_MISSING_LISTED = 4, 8


class StepResults:
    """The comparison of one step's results. What it finds goes to ``findings``."""

    def __init__(self, study: Study, fields: Mapping[str, Any], grounds: Grounds, findings: StepFindings) -> None:
        self.study = study
        self.fields = fields
        """The step's entry in tonight's results.json."""
        self.grounds = grounds
        self.findings = findings
        self._compared_any = False

    def compare(self, old: StepEntry, new: StepEntry) -> None:
        grounds = self.grounds
        moves = quantity_moves(self.study, grounds.step, old.quantities, new.quantities, grounds.spreads)
        if grounds.revised and grounds.cleared and grounds.same_points:
            # The same runs give other results: that is the method alone.
            self.findings.explain(_listed([move for move in moves if move.size > ROUNDING]))
            return
        self._report_missing(old.quantities, new.quantities)
        if old.converged and new.converged is False:
            self.findings.change("It no longer converges.", certain=grounds.exact)
        if grounds.exact:
            self._compare_exactly(moves, other_moves(old.others, new.others))
        else:
            self._compare_with_leeway(moves)

    def _mark_compared(self) -> None:
        self._compared_any = True
        self.findings.compared_results()

    def _report_missing(self, old: Mapping[str, Quantity], new: Mapping[str, Quantity]) -> None:
        """With other random numbers, a result that was barely known may come and go, and then gets only a note."""
        lost = []
        any_well_known = False
        for name, (value, error) in old.items():
            is_lost = name not in new or new[name].value is None
            no_longer_followed = self.grounds.revised and bool(new) and name not in new
            if value is None or not is_lost or no_longer_followed or name == LOG_PROBABILITY:
                continue
            lost.append(name)
            if error is not None and abs(value) > WELL_KNOWN * error:
                any_well_known = True
        if lost:
            may_not_converge = "converged" in self.fields
            certain = self.grounds.exact or self.grounds.steady or (any_well_known and not may_not_converge)
            self.findings.change(f"These results are missing: {listing(lost, _MOST_MISSING_LISTED)}.", certain)

    def _compare_exactly(self, followed: list[Move], others: list[Move]) -> None:
        """The other numbers are named only if no followed one has moved."""
        if followed:
            self._mark_compared()
        moved = self._beyond_rounding(followed) or self._beyond_rounding(others)
        if moved:
            despite = "Every run is as it was" if self.grounds.runs else "The seed is the same"
            self.findings.change(f"{despite}, yet {_listed(moved)}.")

    def _beyond_rounding(self, moves: list[Move]) -> list[Move]:
        moved = [move for move in moves if move.size > ROUNDING]
        if self.grounds.runs:
            return moved
        tolerance = self.study.model.options.tolerance  # a process has no runs, so this is that of its results
        if tolerance is None:
            return moved
        return [move for move in moved if abs(move.after - move.before) > tolerance.around(move.before)]

    def _compare_with_leeway(self, moves: list[Move]) -> None:
        grounds = self.grounds
        notable = []
        for move in moves:
            is_finding = self._judge(move)
            if not is_finding and move.size > WORTH_A_NOTE:
                notable.append(move)
        if grounds.revised:
            self.findings.explain(_listed(notable))
        elif notable and grounds.same_draws and not grounds.moved:
            self.findings.add("note", f"No run was seen to move beyond its tolerance, but {_listed(notable)}.")
        own = grounds.own_runs
        if own is not None and not (self._compared_any or own.covered or own.tested):
            self.findings.add("note", "Nothing was compared: its runs are no sample, and its results state no error.")

    def _leeway(self, move: Move) -> float:
        """The move that a solver within its tolerance can cause."""
        grounds = self.grounds
        if grounds.moved or (grounds.cleared and grounds.identical):
            return 0.0  # the solver is known to be beyond its tolerance, or not to have used any of it
        slack = max((runs.slack for runs in grounds.runs), default=0.0)
        if grounds.cleared:
            return ROUGH_GAIN * slack
        gain = TAIL_GAIN if move.name == PROBABILITY else PLAIN_GAIN
        return min(gain * slack, MOST_BLIND_LEEWAY)

    def _judge(self, move: Move) -> bool:
        """Report a move, or leave a test of it for the suite to judge. Returns whether it was reported."""
        grounds = self.grounds
        excess = move.size - self._leeway(move)
        if grounds.step.family == "metamodel":
            is_finding = excess > SEARCH_PRECISION and self._is_another_fit(move)
        elif grounds.same_sample or (grounds.steady and not move.states_error):
            self._mark_compared()
            # With an unchanged solver, a search that has not converged may simply have stopped elsewhere.
            is_finding = excess > SEARCH_PRECISION and (grounds.converged or not grounds.cleared)
        elif move.name == PROBABILITY and min(move.before, move.after) == 0:
            self._test_unseen_event(move)
            return False
        else:
            self._test(move, excess)
            return False
        if is_finding:
            self.findings.change(f"{move}.")
        return is_finding

    def _is_another_fit(self, q2: Move) -> bool:
        """Whether the same runs gave a Q2 that another CPU, on which a fit ends elsewhere, does not explain."""
        better, worse = sorted([1 - q2.before, 1 - q2.after])
        return self.grounds.same_draws and self.grounds.same_points and worse > REFIT_SCATTER * better

    def _test(self, move: Move, excess: float) -> None:
        """Student's two-sided test: p = 2 P(T > excess / error)."""
        error = move_error(move, self.grounds, self.fields)
        if error is None:
            return
        if self.grounds.revised and move.error_before is None and excess < METHOD_MOVE:
            excess = 0.0
        statistic = max(excess - ROUNDING, 0) / max(error, ROUNDING)
        self._mark_compared()
        self.findings.test(2 * stdtr(DEGREES_OF_FREEDOM, -statistic), str(move))

    def _test_unseen_event(self, move: Move) -> None:
        """One night saw the event and the other never did, so the move has no logarithm.

        A relative error e is that of k = 1 / e^2 hits of plain sampling. If the two nights are alike, each hit is as
        likely to fall in either, and all fall in the same one with the chance p = 2^(1 - k). A search with other
        random numbers may simply have lost its way, and is not tested.
        """
        grounds = self.grounds
        error = move.error_before or move.error_after  # that of the night which saw it
        may_have_lost_its_way = grounds.step.kind != "monte_carlo" and not grounds.same_draws
        if error and not may_have_lost_its_way and grounds.fits is None and not grounds.cleared:
            hits = error**-2
            self._mark_compared()
            self.findings.test(min(1.0, 2 ** (1 - hits)), str(move))
        elif move.size > 0 and not grounds.same_draws:
            self.findings.add("note", f"{move}.")


def _listed(moves: list[Move]) -> str:
    """The largest first. With none, it is empty."""
    if not moves:
        return ""
    return listing(map(str, sorted(moves, key=lambda move: -move.size)), _MOST_MOVES_LISTED)
