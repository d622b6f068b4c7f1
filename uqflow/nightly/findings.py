"""What a check finds, and the statistical tests that wait for the whole suite before they are judged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from uqflow.study.revisions import Change

Kind = Literal["error", "no baseline", "study changed", "regression", "method changed", "note"]
_BY_WEIGHT: tuple[Kind, ...] = ("error", "no baseline", "study changed", "regression", "method changed")


@dataclass(frozen=True)
class Finding:
    kind: Kind
    text: str
    step: str = ""

    def __str__(self) -> str:
        return f"{self.step}: {self.text}" if self.step else self.text


@dataclass
class Findings:
    found: list[Finding] = field(default_factory=list)
    tests: list[tuple[float, Finding]] = field(default_factory=list)
    """A p-value, and what is found if it is too small."""
    estimates: bool = False
    exact: bool = False
    """Whether any runs were compared one by one."""

    def add(self, kind: Kind, text: str, step: str = "") -> None:
        self.found.append(Finding(kind, text, step))

    def test(self, p_value: float, text: str, step: str, kind: Kind = "regression", advice: str = "") -> None:
        if p_value >= 0:  # NaN where both sides are one constant
            self.tests.append((p_value, Finding(kind, f"{text} (p = {p_value:.1g}).{advice}", step)))

    @property
    def verdict(self) -> str:
        return next((kind for kind in _BY_WEIGHT if any(finding.kind == kind for finding in self.found)), "pass")

    @property
    def compared(self) -> str:
        ways = " and ".join(["run by run"] * self.exact + ["statistically"] * bool(self.tests))
        return ways or ("by estimates" if self.estimates else "nothing")


@dataclass
class StepFindings:
    """Adds one step's findings, and never calls a plain regression what a change of uqflow's own can explain."""

    findings: Findings
    step: str
    changes: list[Change]
    """In the step's method, or in one that it rests on, since the baseline was recorded."""
    _told: bool = False

    @property
    def revised(self) -> bool:
        return bool(self.changes)

    def add(self, kind: Kind, text: str) -> None:
        self.findings.add(kind, text, self.step)

    def compared_runs(self) -> None:
        self.findings.exact = True

    def compared_results(self) -> None:
        self.findings.estimates = True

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
        self.findings.test(p_value, text, self.step, *self._blame())

    def runs_moved(self, text: str) -> None:
        """At the same points no method has a part, but a reader has."""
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
    """Holm's procedure: if nothing has changed, the chance of any alarm in the suite is at most ``false_alarm``."""
    tests = sorted(((p, finding, owner) for owner in suite for p, finding in owner.tests), key=lambda test: test[0])
    for index, (p_value, finding, owner) in enumerate(tests):
        if p_value > false_alarm / (len(tests) - index):
            break
        owner.found.append(finding)
