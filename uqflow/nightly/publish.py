"""A checked suite as JUnit XML, and as a page with each quantity's history."""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from uqflow.files import write_text
from uqflow.nightly.findings import Finding
from uqflow.nightly.snapshot import Snapshot
from uqflow.nightly.suite import Checked
from uqflow.report.page import REPORT, write_suite
from uqflow.report.views import Panel, Section
from uqflow.study.results import plain
from uqflow.wording import percent

HISTORY = "history.jsonl"
HISTORY_FORMAT = 1
_NIGHTS_SHOWN = 90
_MOST_PANELS = 48
_PANELS_IN_ROW = 3
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


class _PastCheck(NamedTuple):
    """One line of a study's history."""

    time: str
    """In ISO format."""
    verdict: str
    values: dict[str, float | None]

    @property
    def month_and_day(self) -> str:
        return self.time[len("2000-") : len("2000-01-01")]


def headline(suite: Sequence[Checked]) -> str:
    verdicts = Counter(checked.findings.verdict for checked in suite)
    others = "".join(f", {number} {verdict}" for verdict, number in verdicts.items() if verdict != "pass")
    studies_pass = "study passes" if len(suite) == 1 else "studies pass"
    return f"{verdicts['pass']} of {len(suite)} {studies_pass}{others}"


def false_alarm_sentence(suite: Sequence[Checked], false_alarm: float) -> str:
    if tests := sum(len(checked.findings.tests) for checked in suite):
        return f"The {tests} statistical tests together have a false-alarm rate of at most {percent(false_alarm)}."
    return "No statistical test was needed."


def write_junit(path: Path, suite: Sequence[Checked]) -> None:
    """A test suite for each study, with a case for the study itself and one for each step."""
    root = ElementTree.Element("testsuites", name="uqflow check")
    for checked in suite:
        name = _xml_text(str(checked.file))
        found = checked.findings.found
        group = ElementTree.SubElement(root, "testsuite", name=name, time=f"{checked.seconds:.3f}")
        for step in dict.fromkeys(["", *checked.steps, *(finding.step for finding in found)]):
            case = ElementTree.SubElement(group, "testcase", classname=name, name=_xml_text(step or "study"))
            _fill_case(case, [finding for finding in found if finding.step == step])
    for element in (root, *root):
        for attribute, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            element.set(attribute, str(len(list(element.iter(tag)))))
    ElementTree.indent(root)
    write_text(path, '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n")


def _xml_text(text: str) -> str:
    return _NOT_IN_XML.sub("?", text)


def _fill_case(case: ElementTree.Element, findings: list[Finding]) -> None:
    faults = [finding for finding in findings if finding.kind != "note"]
    notes = [finding.text for finding in findings if finding.kind == "note"]
    if faults:
        tag = "error" if faults[0].kind == "error" else "failure"
        first_line = faults[0].text.split("\n")[0]
        fault = ElementTree.SubElement(case, tag, type=faults[0].kind, message=_xml_text(first_line))
        fault.text = _xml_text("\n".join(finding.text for finding in faults))
    if notes:
        ElementTree.SubElement(case, "system-out").text = _xml_text("\n".join(notes))


def _values(snapshot: Snapshot) -> dict[str, float | None]:
    """The numbers that a history follows."""
    values: dict[str, float | None] = {}
    for step, entry in snapshot.steps.items():
        values |= {f"{step}: {name}": quantity.value for name, quantity in entry.quantities.items()}
    if snapshot.seconds:
        values["seconds a run"] = snapshot.seconds
    return values


def _history(checked: Checked, now: str) -> list[_PastCheck]:
    """Add tonight to the study's history, and return its last nights."""
    if checked.directory is None or checked.fresh is None:
        return []
    path = checked.directory.parent / HISTORY
    tonight = _PastCheck(now, checked.findings.verdict, _values(checked.fresh))
    lines = path.read_text().splitlines() if path.exists() else []
    lines.append(json.dumps({"format": HISTORY_FORMAT, "study": checked.file.name} | tonight._asdict()))
    write_text(path, "\n".join(lines) + "\n")
    nights = []
    for line in lines:
        with suppress(ValueError, KeyError, TypeError):  # a damaged line costs only its own night
            night = json.loads(line)
            if night["format"] == HISTORY_FORMAT and night["study"] == checked.file.name:
                nights.append(_PastCheck(night["time"], night["verdict"], night["values"]))
    return nights[-_NIGHTS_SHOWN:]


def _section(checked: Checked, nights: list[_PastCheck]) -> Section:
    section = Section()
    if not nights:
        return section
    baseline = {}
    if checked.baseline is not None and checked.findings.verdict != "error":
        baseline = _values(checked.baseline)
    tonight = nights[-1].values
    rows = [[name, _cell(baseline.get(name)), _cell(value)] for name, value in tonight.items()]
    section.table("Quantities", ["quantity", "baseline", "now"], rows)
    moved = [name for name, value in tonight.items() if any(night.values.get(name) != value for night in nights)]
    names = moved + [name for name in tonight if name not in moved]
    panels = [_history_panel(name, nights, baseline.get(name)) for name in names[:_MOST_PANELS]]
    section.figure("history", "Each quantity over the last checks, those that moved first.", panels, _PANELS_IN_ROW)
    return section


def _cell(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.7g}"


def _history_panel(name: str, nights: list[_PastCheck], baseline: float | None) -> Panel:
    x = np.arange(len(nights))
    y = np.array([night.values.get(name) for night in nights], dtype=float)
    passed = np.array([night.verdict == "pass" for night in nights])
    panel = Panel(title=name, x_labels=[night.month_and_day for night in nights])
    panel.rule(y=baseline, label="baseline", colour="grey")
    panel.line(x, y)
    panel.points(x[passed], y[passed], "passed")
    panel.points(x[~passed], y[~passed], "" if passed.all() else "did not pass", "red")
    return panel


def page_path(paths: Sequence[Path], out: Path | None) -> Path:
    """Under ``out``, or else among the results beside the first study or in the first folder."""
    if out is not None:
        return out.absolute() / "check.html"
    first = paths[0].absolute()
    folder = first if first.is_dir() else first.parent
    return folder / "results" / "check.html"


def write_page(path: Path, suite: Sequence[Checked], false_alarm: float) -> None:
    now = datetime.now(UTC)
    studies: list[Any] = [
        {
            "label": str(checked.file),
            "verdict": checked.findings.verdict,
            "compared": checked.findings.compared,
            "findings": checked.findings.found,
            "runs": checked.runs,
            "seconds": checked.seconds,
            "report": os.path.relpath(checked.directory / REPORT, path.parent) if checked.directory else None,
            "section": plain(_section(checked, _history(checked, now.isoformat(timespec="seconds")))),
        }
        for checked in suite
    ]
    summary = {
        "headline": headline(suite),
        "time": f"{now:%Y-%m-%d %H:%M}",
        "rate": false_alarm_sentence(suite, false_alarm),
    }
    write_suite(path, summary, studies)
