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
from typing import Any
from xml.etree import ElementTree

import numpy as np

from uqflow.files import write_text
from uqflow.nightly.suite import Checked
from uqflow.report.page import REPORT, write_suite
from uqflow.report.views import Panel, Section
from uqflow.study.results import plain
from uqflow.wording import percent

HISTORY = "history.jsonl"
HISTORY_FORMAT = 1
_NIGHTS, _MOST_DRAWN = 90, 12


def headline(suite: Sequence[Checked]) -> str:
    verdicts = Counter(checked.findings.verdict for checked in suite)
    others = "".join(f", {number} {verdict}" for verdict, number in verdicts.items() if verdict != "pass")
    return f"{verdicts['pass']} of {len(suite)} {'study passes' if len(suite) == 1 else 'studies pass'}{others}"


def false_alarm_sentence(suite: Sequence[Checked], false_alarm: float) -> str:
    if tests := sum(len(checked.findings.tests) for checked in suite):
        return f"The {tests} statistical tests together have a false-alarm rate of at most {percent(false_alarm)}."
    return "No statistical test was needed."


def write_junit(path: Path, suite: Sequence[Checked]) -> None:
    """A test suite for each study, with a case for the study itself and one for each step."""

    def clean(text: object) -> str:
        return re.sub("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", "?", str(text))

    root = ElementTree.Element("testsuites", name="uqflow check")
    for checked in suite:
        name, found = clean(checked.file), checked.findings.found
        group = ElementTree.SubElement(root, "testsuite", name=name, time=f"{checked.seconds:.3f}")
        for step in dict.fromkeys(["", *checked.steps, *(finding.step for finding in found)]):
            case = ElementTree.SubElement(group, "testcase", classname=name, name=clean(step or "study"))
            if faults := [finding for finding in found if finding.step == step and finding.kind != "note"]:
                tag, first = "error" if faults[0].kind == "error" else "failure", faults[0].text.split("\n")[0]
                fault = ElementTree.SubElement(case, tag, type=faults[0].kind, message=clean(first))
                fault.text = clean("\n".join(finding.text for finding in faults))
            if notes := [finding.text for finding in found if finding.step == step and finding.kind == "note"]:
                ElementTree.SubElement(case, "system-out").text = clean("\n".join(notes))
    for element in (root, *root):
        for attribute, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            element.set(attribute, str(len(list(element.iter(tag)))))
    ElementTree.indent(root)
    write_text(path, '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n")


def _values(snapshot: Any) -> dict[str, float | None]:
    values: dict[str, float | None] = {}
    for name, step in snapshot["steps"].items():
        values |= {f"{name}: {quantity}": pair[0] for quantity, pair in step["quantities"].items()}
    return values | ({"seconds a run": snapshot["seconds"]} if snapshot["seconds"] else {})


def _history(checked: Checked, now: str) -> list[dict[str, Any]]:
    """Add tonight to the study's history, and return its last nights."""
    if checked.directory is None or checked.fresh is None:
        return []
    path = checked.directory.parent / HISTORY
    tonight = {"format": HISTORY_FORMAT, "study": checked.file.name, "time": now, "verdict": checked.findings.verdict}
    lines = path.read_text().splitlines() if path.exists() else []
    lines.append(json.dumps(tonight | {"values": _values(checked.fresh)}))
    write_text(path, "\n".join(lines) + "\n")
    nights = []
    for line in lines:
        with suppress(ValueError, KeyError, TypeError):
            if (night := json.loads(line))["format"] == HISTORY_FORMAT and night["study"] == checked.file.name:
                nights.append(night)
    return nights[-_NIGHTS:]


def _section(checked: Checked, nights: list[dict[str, Any]]) -> Section:
    section = Section()
    if not nights:
        return section
    baseline = _values(checked.baseline) if checked.baseline and checked.findings.verdict != "error" else {}
    tonight = nights[-1]["values"]
    rows = [
        [name, *("n/a" if v is None else f"{v:.7g}" for v in (baseline.get(name), value))]
        for name, value in tonight.items()
    ]
    section.table("Quantities", ["quantity", "baseline", "now"], rows)
    x, bad = np.arange(len(nights)), np.array([night["verdict"] != "pass" for night in nights])
    names = sorted(tonight, key=lambda name: all(night["values"].get(name) == tonight[name] for night in nights))
    panels = []
    for name in names[: 4 * _MOST_DRAWN]:
        y = np.array([night["values"].get(name) for night in nights], dtype=float)
        panel = Panel(title=name, x_labels=[night["time"][5:10] for night in nights])
        panel.rule(y=baseline.get(name), label="baseline", colour="grey").line(x, y).points(x[~bad], y[~bad], "passed")
        panels.append(panel.points(x[bad], y[bad], "did not pass" * bool(bad.any()), "red"))
    section.figure("history", "Each quantity over the last checks, those that moved first.", panels, 3)
    return section


def page_path(paths: Sequence[Path], out: Path | None) -> Path:
    first = paths[0].absolute()
    return (out.absolute() if out else (first if first.is_dir() else first.parent) / "results") / "check.html"


def write_page(path: Path, suite: Sequence[Checked], false_alarm: float) -> None:
    now = datetime.now(UTC).isoformat(timespec="seconds")
    studies: list[Any] = [
        {
            "label": str(checked.file),
            "verdict": checked.findings.verdict,
            "compared": checked.findings.compared,
            "findings": checked.findings.found,
            "runs": checked.runs,
            "seconds": checked.seconds,
            "report": checked.directory and os.path.relpath(checked.directory / REPORT, path.parent),
            "section": plain(_section(checked, _history(checked, now))),
        }
        for checked in suite
    ]
    summary = {
        "headline": headline(suite),
        "time": now[:16].replace("T", " "),
        "rate": false_alarm_sentence(suite, false_alarm),
    }
    write_suite(path, summary, studies)
