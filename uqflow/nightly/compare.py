"""Comparing tonight's run of a study with its baseline: first each step's runs, then its results."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.errors import listing
from uqflow.nightly.findings import Findings, StepFindings
from uqflow.nightly.grounds import Fits, Grounds
from uqflow.nightly.moves import ROUNDING
from uqflow.nightly.recording import Recording
from uqflow.nightly.snapshot import Snapshot
from uqflow.nightly.step_results import StepResults
from uqflow.nightly.step_runs import Evidence, Solver, StepRuns
from uqflow.study.revisions import REVISION, changes_since, lineage
from uqflow.study.steps import Step
from uqflow.study.study import Study
from uqflow.wording import duration

SLOWER = 1.5
"""A solver that takes so many times as long gets a note. Less than that may well be the load of a shared machine."""
_TIMING_NOISE = 0.05
"""Seconds that are allowed beyond that, for starting a run."""
_Q2_ROUNDING = 1e-12
"""An exact fit has a 1 - Q2 of pure rounding, which no relative tolerance covers."""


@dataclass(frozen=True)
class Night:
    """One fresh run of a study."""

    snapshot: Snapshot
    fields: Mapping[str, Mapping[str, Any]]
    """Each step's entry in results.json."""
    recordings: Mapping[str, Recording]
    table_sizes: Mapping[str, int]
    """For each step that has a table of runs."""


def findings_of(study: Study, step: Step, baseline: Snapshot | None, findings: Findings) -> StepFindings:
    """The step's share of the findings, which knows what uqflow has changed in it, or under it, since the baseline."""
    since = REVISION if baseline is None else baseline.revision
    changes = [change for source in lineage(study, step) for change in changes_since(since, study, source)]
    return StepFindings(findings, step.name, list(dict.fromkeys(changes)))


def compare(study: Study, old: Snapshot, night: Night, solver: Solver, findings: Findings) -> None:
    """Add to ``findings`` how the night differs from the baseline ``old``.

    ``solver`` is asked for the baseline's points where tonight has gone to others.
    """
    new = night.snapshot
    changed = _compare_studies(study, old, new, findings)
    evidence: dict[str, Evidence] = {}  # of each step so far that has run the solver
    for step in study.steps:
        if not _is_comparable(lineage(study, step), changed, old, new):
            continue
        step_findings = findings_of(study, step, old, findings)
        own_runs = _compare_runs(study, step, old, night, solver, step_findings)
        if own_runs is not None:
            evidence[step.name] = own_runs
        grounds = _grounds(study, step, old, night, evidence, step_findings.revised)
        results = StepResults(study, night.fields[step.name], grounds, step_findings)
        results.compare(old.steps[step.name], new.steps[step.name])
        if own_runs is not None and grounds.same_seed and not own_runs.same_start:
            step_findings.explain("Its points differ from the baseline's")


def _compare_studies(study: Study, old: Snapshot, new: Snapshot, findings: Findings) -> set[str]:
    """Report what differs in the study as a whole. Returns the parts of its definition that have changed."""
    changed = [part for part in old.digests | new.digests if old.digests.get(part) != new.digests.get(part)]
    if changed:
        findings.add(
            "study changed",
            f"The study differs from its baseline in: {listing(changed)}. If that is meant, run `uqflow baseline`.",
        )
    if old.seed != new.seed:
        findings.add("note", f"The seed is {new.seed} and was {old.seed}, so a small change may go unseen.")
    if old.revision > REVISION:
        findings.add("note", "A later uqflow recorded the baseline. Its methods may differ from this one's.")
    if old.seconds and new.seconds and new.seconds > SLOWER * old.seconds + _TIMING_NOISE:
        findings.add(
            "note", f"The solver is slower: {duration(new.seconds)} a run, from at most {duration(old.seconds)}."
        )
    for name in old.steps.keys() - {step.name for step in study.steps}:
        findings.add("regression", "This step is missing.", name)
    return set(changed)


def _is_comparable(sources: list[Step], changed: set[str], old: Snapshot, new: Snapshot) -> bool:
    """Whether a step and those under it are defined as they were, and have finished on both nights."""
    parts = {"inputs", "dependence", *(f"step {source.name}" for source in sources)}
    finished = all(source.name in old.steps and source.name in new.steps for source in sources)
    return finished and parts.isdisjoint(changed)


def _compare_runs(
    study: Study, step: Step, old: Snapshot, night: Night, solver: Solver, findings: StepFindings
) -> Evidence | None:
    """None unless the step has run the solver on both nights."""
    tonight = night.recordings.get(step.name)
    if tonight is None:
        return None
    old_first = old.first_batch(step.name)
    if old_first is None:
        return None
    same_seed = old.seed == night.snapshot.seed
    is_sample = step.family in ("design", "quantile") and night.table_sizes.get(step.name) == tonight.first.size
    runs = StepRuns(study, step, old_first, tonight, findings)
    return runs.compare(old.all_batches(step.name), same_seed, is_sample, solver)


def _grounds(
    study: Study, step: Step, old: Snapshot, night: Night, evidence: Mapping[str, Evidence], revised: bool
) -> Grounds:
    new = night.snapshot
    sources = lineage(study, step)
    return Grounds(
        step=step,
        table_step=next((other for other in study.steps if other.name == step.references.get("of")), None),
        same_seed=old.seed == new.seed,
        stochastic=study.model.stochastic,
        revised=revised,
        converged=all(side.steps[step.name].converged is not False for side in (old, new)),
        own_runs=evidence.get(step.name),
        runs=[evidence[source.name] for source in sources if source.name in evidence],
        fits=_fits(sources, old, new),
        spreads=_spreads(sources, night),
    )


def _fits(sources: list[Step], old: Snapshot, new: Snapshot) -> Fits | None:
    """Of the metamodels among these steps, if there are any."""
    metamodels = [source.name for source in sources if source.family == "metamodel"]
    if not metamodels:
        return None
    before, after = _unexplained(old, metamodels), _unexplained(new, metamodels)
    same_scores = len(before) == len(after) and np.allclose(before, after, rtol=ROUNDING, atol=_Q2_ROUNDING)
    return Fits(math.sqrt(max([0.0, *before, *after])), same_scores)


def _unexplained(snapshot: Snapshot, metamodels: list[str]) -> list[float]:
    """1 - Q2 for each output of these steps. A metamodel with no Q2 counts as explaining nothing."""
    shares = []
    for step in metamodels:
        for name, quantity in snapshot.steps[step].quantities.items():
            if name.startswith("Q2"):
                shares.append(1.0 if quantity.value is None else 1 - quantity.value)
    return shares


def _spreads(sources: list[Step], night: Night) -> dict[str, float]:
    """Each output's standard deviation, in the first batch of the nearest of these steps that ran the solver."""
    for source in sources:
        if source.name in night.recordings:
            first = night.recordings[source.name].first
            if first.std is not None:
                return dict(zip(first.columns, first.std.tolist(), strict=True))
    return {}
