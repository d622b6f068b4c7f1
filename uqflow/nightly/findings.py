"""What a check finds, and the statistical tests that wait for the whole suite before they are judged."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from uqflow.study.revisions import Change

Kind = Literal["error", "no baseline", "study changed", "regression", "method changed", "note"]
_BY_WEIGHT: tuple[Kind, ...] = ("error", "no baseline", "study changed", "regression", "method changed")
"""The kinds that fail a check. A study's verdict is the first of them that it has."""


@dataclass(frozen=True)
class Finding:
    kind: Kind
    text: str
    step: str = ""

    def __str__(self) -> str:
        return f"{self.step}: {self.text}" if self.step else self.text


class PendingTest(NamedTuple):
    p_value: float
    finding: Finding
    """What is found if the p-value is too small."""


@dataclass
class Findings:
    """Those of one study."""

    found: list[Finding] = field(default_factory=list)
    tests: list[PendingTest] = field(default_factory=list)
    any_results_compared: bool = False
    any_runs_compared: bool = False
    """One by one."""

    def add(self, kind: Kind, text: str, step: str = "") -> None:
        self.found.append(Finding(kind, text, step))

    def test(self, p_value: float, text: str, step: str, kind: Kind = "regression", advice: str = "") -> None:
        """Leave a test for ``judge``. One with no p-value, as where both sides are one constant, is dropped."""
        if not math.isnan(p_value):
            self.tests.append(PendingTest(p_value, Finding(kind, f"{text} (p = {p_value:.1g}).{advice}", step)))

    @property
    def verdict(self) -> str:
        kinds = {finding.kind for finding in self.found}
        return next((kind for kind in _BY_WEIGHT if kind in kinds), "pass")

    @property
    def compared(self) -> str:
        """How the study was compared, for the table of a check."""
        ways = []
        if self.any_runs_compared:
            ways.append("run by run")
        if self.tests:
            ways.append("statistically")
        if ways:
            return " and ".join(ways)
        return "by estimates" if self.any_results_compared else "nothing"


@dataclass
class StepFindings:
    """Adds one step's findings, and never calls a plain regression what a change of uqflow's own can explain."""

    findings: Findings
    step: str
    changes: list[Change]
    """In the step's method, or in one that it rests on, since the baseline was recorded."""
    _told: bool = False
    """The user has already been told of those changes."""

    @property
    def revised(self) -> bool:
        return bool(self.changes)

    def add(self, kind: Kind, text: str) -> None:
        self.findings.add(kind, text, self.step)

    def compared_runs(self) -> None:
        self.findings.any_runs_compared = True

    def compared_results(self) -> None:
        self.findings.any_results_compared = True

    def _upgrade(self) -> str:
        return f"uqflow's method changed since the baseline ({'; '.join(change.why for change in self.changes)})"

    def _blame(self) -> tuple[Kind, str]:
        """What kind of finding a change of a result is, and what to add to its text."""
        if not self.revised:
            return "regression", ""
        return "method changed", (
            f"\n{self._upgrade()}, so this is either that or a regression of the solver. A check with the release that "
            "recorded the baseline tells which; then record it again with `uqflow baseline`."
        )

    def change(self, text: str, certain: bool = True) -> None:
        """A change of a result. If chance can explain it, it is only a note."""
        kind, advice = self._blame()
        if certain:
            self._told = True
            self.add(kind, text + advice)
        elif self.revised:
            self.explain(text.removesuffix("."))
        else:
            self.add("note", text)

    def test(self, p_value: float, text: str) -> None:
        kind, advice = self._blame()
        self.findings.test(p_value, text, self.step, kind, advice)

    def runs_moved(self, text: str) -> None:
        """Runs differ at the same points. No method can cause that, but a change in how outputs are read can."""
        if any(change.effect == "readings" for change in self.changes):
            self.change(text)
        else:
            self.add("regression", text)

    def explain(self, difference: str) -> None:
        """Note, once, a difference that does not fail the check and that an upgrade explains."""
        if difference and self.revised and not self._told:
            self._told = True
            self.add("note", f"{difference}. {self._upgrade()}; record the baseline again with `uqflow baseline`.")


def judge(suite: Sequence[Findings], false_alarm: float) -> None:
    """Turn a suite's tests into findings. If nothing has changed, the chance of any is at most ``false_alarm``.

    Holm's procedure, as given in [R-mutoss-holm]: with the m p-values in rising order, reject the i-th as long as
    p_i <= false_alarm / (m - i + 1). The bound holds however the tests depend on each other, as those of one table
    of runs do. It does need each p-value to be valid, which is why the tests err on the side of large ones.
    """
    tests = [(test, owner) for owner in suite for test in owner.tests]
    tests.sort(key=lambda pair: pair[0].p_value)
    for rejected, (test, owner) in enumerate(tests):
        if test.p_value > false_alarm / (len(tests) - rejected):
            break
        owner.found.append(test.finding)
