"""The output of run, try, status and methods."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from uqflow.cli.progress import describe
from uqflow.cli.screen import Screen
from uqflow.errors import StudyError, listing
from uqflow.wording import count, duration

if TYPE_CHECKING:
    from uqflow.cli.reference import ListedMethod
    from uqflow.cli.status import FailureGroup, Status
    from uqflow.cli.trial import ShownReading, Trial
    from uqflow.nightly.suite import Checked
    from uqflow.study.store import Store

# What the terminal shows at most. The files hold the rest.
_MOST_LINES = 12
_MOST_TABLES = 3
_MOST_LOG_LINES = 6
_MOST_DECK_LINES = 200
_LONGEST_DECK_LINE = 300
_LONGEST_OUTPUT_LINE = 200


def short_path(path: Path) -> str:
    relative = os.path.relpath(path)
    return str(path) if relative.startswith("..") else relative


def print_results(screen: Screen, store: Store) -> None:
    content = store.content
    for name, fields in content["steps"].items():
        section = store.sections[name]
        screen.say(f"{name}  ({fields['family']}: {fields['method']})", "bold")
        for answer in section["answers"][:_MOST_LINES]:
            screen.say(answer, indent=2, wrap=True)
        if (more := len(section["answers"]) - _MOST_LINES) > 0:
            screen.say(f"... and {more} more in results.json", indent=2)
        for table in [table for table in section["tables"] if table["brief"]][:_MOST_TABLES]:
            screen.table(table["rows"][:_MOST_LINES], table["header"], indent=4)
            if (more := len(table["rows"][_MOST_LINES:]) + table["omitted"]) > 0:
                screen.say(f"... and {more} more in results.json", indent=4)
        for warning in fields["warnings"]:
            screen.warn(warning, indent=2)
        if "error" in fields:
            screen.error(fields["error"], indent=2)
    runs = content["runs"]
    screen.say()
    for warning in content["warnings"]:
        screen.warn(warning)
    screen.say(
        f"{count(runs['executed'], 'run')} executed, {runs['reused']:,} reused, {runs['failed']:,} failed, "
        f"in {duration(content['provenance']['seconds'])}."
    )
    screen.say(f"Results: {short_path(store.directory)}")
    if (store.directory / "report.html").exists():
        screen.say(f"Report:  {short_path(store.directory / 'report.html')}")


def _value(value: Any) -> str:
    if not isinstance(value, list):
        return str(value)
    return f"[{listing(value, 6)}]"


def _point(inputs: Mapping[str, Any]) -> list[str]:
    return [f"{name} = {_value(value)}" for name, value in inputs.items()]


def print_trial(screen: Screen, trial: Trial) -> None:
    screen.say("Inputs, at their medians", "bold")
    screen.say("\n".join(_point(trial.inputs)), indent=2)
    for name, lines in trial.decks.items():
        screen.say(f"Deck {name}", "bold")
        for number, line in lines[:_MOST_DECK_LINES]:
            screen.say(f"{number:5}  {line[:_LONGEST_DECK_LINE]}")
    if trial.directory:
        screen.say(f"Command, in {short_path(trial.directory)}", "bold")
        screen.say("\n".join(trial.commands), indent=2)
    if trial.outcome.log:
        screen.say("The end of its log", "bold")
        screen.log(trial.outcome.log, indent=2)
    screen.say("Outputs" if trial.readings else "No outputs", "bold")
    for reading in trial.readings:
        _print_reading(screen, reading)
    if trial.outcome.status != "ok":
        screen.error(f"the run failed: {trial.outcome.reason}")
    elif trial.outcome.seconds:
        screen.say(f"The run succeeded in {duration(trial.outcome.seconds)}.")
    else:
        screen.say("The run succeeded.")


def _print_reading(screen: Screen, reading: ShownReading) -> None:
    if isinstance(reading.value, str):
        screen.say(f"{reading.name}: {reading.value}", "red", indent=2)
        return
    text = repr(reading.value)
    if isinstance(reading.value, list):
        times, values = reading.value
        text = f"{count(len(values), 'value')}, from {values[0]:g} at {times[0]:g} to {values[-1]:g} at {times[-1]:g}"
    screen.say(f"{reading.name} = {text}", indent=2)
    if reading.place:
        screen.say(f"{reading.place}: {reading.line[:_LONGEST_OUTPUT_LINE]}".removesuffix(": "), "dim", indent=4)


def print_status(screen: Screen, status: Status) -> None:
    content = status.content
    states = {
        "killed": "stopped before its end; `uqflow run` resumes it",
        "interrupted": "interrupted; `uqflow run` resumes it",
        "failed": "ended with errors",
    }
    screen.say(f"{content['name']}: {states.get(status.state, status.state)}", "bold")
    for sentence in status.jobs:
        screen.say(sentence)
    screen.table([name, _step_state(name, status)] for name in content["provenance"]["steps"])
    if status.activity.notice:
        screen.warn(status.activity.notice)
    if total := status.counts.total():
        counts = ", ".join(f"{status.counts[key]:,} {key}" for key in ("ok", "failed", "timeout"))
        screen.say(f"Ledger: {count(total, 'run')} ({counts}), {duration(status.seconds)} of solver time.")
    if status.older:
        screen.say(f"It also keeps {count(status.older, 'run')} of earlier versions of the model.")
    if status.unrecorded:
        screen.say(f"{count(status.unrecorded, 'finished run')} will be adopted when the study resumes.")
    for group in status.failures[:_MOST_LINES]:
        _print_failures(screen, group)
    if (more := len(status.failures) - _MOST_LINES) > 0:
        screen.say(f"... and {more} more reasons, in details/<step>.runs.csv")
    if not total:  # a formula's failures are not in a ledger
        for name, fields in content["steps"].items():
            for failure in fields.get("failures", []):
                screen.say(f"{failure['count']:,} x {failure['reason']} ({name})", "red")


def _step_state(name: str, status: Status) -> str:
    if fields := status.content["steps"].get(name):
        state = "error: " + fields["error"].split("\n")[0] if "error" in fields else "done"
        if "size" in fields and "failed" in fields:
            state += f", {count(fields['size'], 'run')}, {fields['failed']:,} failed"
        return state
    if name not in status.activity.steps:
        return "not done"
    progress = status.activity.steps[name]
    return describe(progress) if progress else "running"


def _print_failures(screen: Screen, group: FailureGroup) -> None:
    screen.say(f"{len(group.numbers):,} x {group.reason}", "red")
    screen.say(f"runs {listing(group.numbers, 12)}", indent=2)
    screen.say(f"run {group.numbers[0]}: {listing(_point(group.inputs), 8)}", indent=2)
    if group.directory:
        screen.say(f"in {short_path(group.directory)}", indent=2)
    screen.log("\n".join(group.log.splitlines()[-_MOST_LOG_LINES:]), indent=2)


def print_suite(screen: Screen, suite: Sequence[Checked], false_alarm: float) -> None:
    from uqflow.nightly.publish import false_alarm_sentence, headline

    rows = [[str(c.file), c.findings.verdict, c.findings.compared, f"{c.runs:,}", duration(c.seconds)] for c in suite]
    screen.table(rows, ["study", "verdict", "compared", "runs", "time"], indent=0)
    for checked in suite:
        if checked.findings.found:
            screen.say(f"\n{checked.file}", "bold")
        for finding in checked.findings.found:
            screen.say(f"{finding.kind}: {finding}", "yellow" if finding.kind == "note" else "red", indent=2, wrap=True)
    screen.say(f"\n{headline(suite)}. {false_alarm_sentence(suite, false_alarm)}")


def print_methods(screen: Screen, methods: Iterable[ListedMethod]) -> None:
    from uqflow.cli.reference import options_of, summary

    for family, name, kind in methods:
        screen.say(f"{family}: {name}", "bold")
        if isinstance(kind, StudyError):
            screen.error(str(kind), indent=2)
        else:
            screen.say(summary(kind), indent=2, wrap=True)
            for option in options_of(kind):
                default = {"": "", "required": ", required"}.get(option.default, f", default {option.default}")
                screen.say(f"{option.name} ({option.type}{default}): {option.help}", indent=4, wrap=True)
        screen.say()
