"""Comparing tonight's run of a study with its baseline: first each step's runs, then its results."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.errors import listing
from uqflow.nightly.findings import Findings, StepFindings
from uqflow.nightly.recording import AllBatches, FirstBatch, Recording
from uqflow.nightly.step_results import ROUNDING, Fits, Grounds, StepResults
from uqflow.nightly.step_runs import Evidence, Solver, StepRuns
from uqflow.study.revisions import REVISION, changes_since, lineage, revision_of
from uqflow.study.steps import Step
from uqflow.study.study import Study
from uqflow.wording import duration

SLOWER = 1.5
_Data = Mapping[str, Any]


@dataclass(frozen=True)
class Night:
    """One fresh run of a study."""

    snapshot: _Data
    fields: Mapping[str, _Data]
    """Each step's entry in results.json."""
    recordings: Mapping[str, Recording]
    table_sizes: Mapping[str, int]
    """For each step that has a table of runs."""


def findings_of(study: Study, step: Step, baseline: _Data | None, findings: Findings) -> StepFindings:
    """The step's share of the findings, which knows what uqflow has changed in it, or under it, since the baseline."""
    since = revision_of(baseline) if baseline else REVISION
    changes = [change for source in lineage(study, step) for change in changes_since(since, study, source)]
    return StepFindings(findings, step.name, list(dict.fromkeys(changes)))


def compare(study: Study, old: _Data, night: Night, solver: Solver, findings: Findings) -> None:
    """``solver`` is asked for the baseline's points where tonight has gone to others."""
    new = night.snapshot
    changed = _compare_studies(study, old, new, findings)
    same_seed = old["seed"] == new["seed"]
    evidence: dict[str, Evidence] = {}
    for step in study.steps:
        sources = lineage(study, step)
        comparable = not {"inputs", "dependence", *(f"step {source.name}" for source in sources)} & changed
        if not comparable or not all(source.name in side["steps"] for source in sources for side in (old, new)):
            continue
        before, own = old["steps"][step.name], findings_of(study, step, old, findings)
        if "runs" in before and step.name in night.recordings:
            tonight = night.recordings[step.name]
            runs = StepRuns(study, step, FirstBatch.from_json(before["runs"], old["format"]), tonight, own)
            old_all = AllBatches.from_json(before["batches"]) if "batches" in before else None
            is_sample = step.family in ("design", "quantile") and night.table_sizes.get(step.name) == tonight.first.size
            evidence[step.name] = runs.compare(old_all, same_seed, is_sample, solver)
        grounds = Grounds(
            same_seed,
            evidence.get(step.name),
            [evidence[source.name] for source in sources if source.name in evidence],
            _fits(sources, old, new),
            _spreads(sources, night),
        )
        StepResults(study, step, night.fields[step.name], grounds, own).compare(before, new["steps"][step.name])
        if step.name in evidence and not evidence[step.name].same_start and same_seed:
            own.explain("Its points differ from the baseline's")


def _compare_studies(study: Study, old: _Data, new: _Data, findings: Findings) -> set[str]:
    """Returns the parts of the study that have changed."""
    changed = [part for part in {**old["study"], **new["study"]} if old["study"].get(part) != new["study"].get(part)]
    if changed:
        findings.add(
            "study changed",
            f"The study differs from its baseline in: {listing(changed)}. If that is meant, run `uqflow baseline`.",
        )
    if old["seed"] != new["seed"]:
        findings.add("note", f"The seed is {new['seed']} and was {old['seed']}, so a small change may go unseen.")
    if revision_of(old) > REVISION:
        findings.add("note", "A later uqflow recorded the baseline. Its methods may differ from this one's.")
    if old["seconds"] and new["seconds"] and new["seconds"] > SLOWER * old["seconds"] + 0.05:
        findings.add(
            "note",
            f"The solver is slower: {duration(new['seconds'])} a run, from at most {duration(old['seconds'])}.",
        )
    for name in old["steps"].keys() - {step.name for step in study.steps}:
        findings.add("regression", "This step is missing.", name)
    return set(changed)


def _fits(sources: list[Step], old: _Data, new: _Data) -> Fits | None:
    """Of the metamodels among these steps, if there are any."""
    fits = [source.name for source in sources if source.family == "metamodel"]
    if not fits:
        return None
    before, after = (
        [
            1 - (score or 0.0)
            for name in fits
            for quantity, (score, _) in side["steps"][name]["quantities"].items()
            if quantity.startswith("Q2")
        ]
        for side in (old, new)
    )
    same = len(before) == len(after) and np.allclose(before, after, rtol=ROUNDING, atol=1e-12)
    return Fits(math.sqrt(max([0.0, *before, *after])), same)


def _spreads(sources: list[Step], night: Night) -> dict[str, float]:
    """Each output's standard deviation, in the first batch of the nearest of these steps that ran the solver."""
    for source in sources:
        if source.name in night.recordings and (first := night.recordings[source.name].first).std is not None:
            return dict(zip(first.columns, first.std.tolist(), strict=True))
    return {}
