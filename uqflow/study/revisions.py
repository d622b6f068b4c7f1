"""Where a release of uqflow changed a method, so that its own change is never taken for one of the solver.

Results and baselines record ``REVISION``. Whoever changes a method's points or numbers for the same study and seed
adds a line to ``CHANGES``, and raises ``REVISION`` if the present one has been released.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, Literal

from uqflow.study.steps import Step
from uqflow.study.study import Study

REVISION = 2

Effect = Literal["points", "numbers", "readings"]
"""Other points, and so other numbers; other numbers from the same runs; or other values read from a solver's files."""


def _always(study: Study, step: Step) -> bool:
    return True


@dataclass(frozen=True)
class Change:
    revision: int
    methods: str
    """Patterns of family.method, apart by spaces."""
    effect: Effect
    why: str
    """A clause for the user."""
    applies: Callable[[Study, Step], bool] = _always
    """Whether a step can be affected. Where that is unclear, it can."""


def _stochastic(study: Study, step: Step) -> bool:
    return study.model.stochastic


def _discrete(study: Study, step: Step) -> bool:
    return any(law.discrete for law in study.inputs.laws)


def _reads_table(study: Study, step: Step) -> bool:
    return "of" in step.references


def _series(study: Study, step: Step) -> bool:
    outputs = study.model.outputs
    return outputs is None or any(output.series for output in outputs.values())


def _skewed(study: Study, step: Step) -> bool:
    return any(abs(law.mean - law.median) > 1e-6 * law.std for law in study.inputs.laws)


def _many_inputs(study: Study, step: Step) -> bool:
    """Where ``paired_positions`` of revision 2 keeps the points' distances from the centre."""
    is_paired = step.kind == "lhs" or getattr(step.method, "iman_conover", False)
    return is_paired and (study.inputs.dimension - 1) ** 2 > getattr(step.method, "size", 0) / 2


def _correlated_discrete(study: Study, step: Step) -> bool:
    return any(study.inputs.laws[column].discrete for column in study.inputs.coupled)


def _mean_over_time(study: Study, step: Step) -> bool:
    readers = study.model.described.values()
    return any(getattr(r, "pick", None) == "mean" and getattr(r, "time", None) is not None for r in readers)


_INDICES = "sensitivity.sobol sensitivity.shapley"
CHANGES = [
    Change(2, "design.lhs design.srs", "points", "pairing many inputs keeps the points' spread", _many_inputs),
    Change(2, "*", "points", "a discrete input's rank correlation allows for its ties", _correlated_discrete),
    Change(2, "design.factorial design.oat", "points", "levels reach improbable discrete values", _discrete),
    Change(2, "sensitivity.morris", "points", "its steps reach every value and miss no periodic effect"),
    Change(2, _INDICES, "numbers", "indices from a table follow tails", _reads_table),
    Change(2, _INDICES, "points", "rare values of a discrete input are sampled", _discrete),
    Change(2, _INDICES + " metamodel.*", "numbers", "any series are aligned in another way", _series),
    Change(2, _INDICES, "points", "the solver's noise is set apart", _stochastic),
    Change(2, "propagation.taylor", "points", "a random solver's runs are replicated", _stochastic),
    Change(2, "propagation.taylor design.gauss design.smolyak", "points", "a dozen more runs check the result"),
    Change(2, "metamodel.chaos metamodel.auto", "numbers", "polynomials of skewed inputs are held in check", _skewed),
    Change(2, "metamodel.kriging metamodel.auto", "numbers", "kriging checks its variance on more folds"),
    Change(2, "metamodel.*", "points", "a metamodel measures the solver's noise, and keeps it", _stochastic),
    Change(2, "rare_event.* quantile.extreme propagation.expectation", "points", "tails are searched more widely"),
    Change(2, "calibration.least_squares", "points", "derivative steps follow the problem, and intervals are checked"),
    Change(2, "calibration.bayesian", "points", "a discrete input stays at its likeliest value", _discrete),
    Change(2, "calibration.bayesian", "points", "a trial that stops early is a failed one", _series),
    Change(2, "optimization.ego", "points", "an optimum is confirmed against the solver's noise", _stochastic),
    Change(2, "optimization.ego", "points", "every value of a discrete input is tried", _discrete),
    Change(2, "*", "readings", "'pick: mean' with 'time' is the average over time", _mean_over_time),
]


def revision_of(record: Mapping[str, Any]) -> int:
    """Of a baseline, or of the provenance in results.json. The first release wrote none."""
    return int(record.get("revision", 1))


def changes_since(revision: int, study: Study, step: Step) -> list[Change]:
    """What has changed in the step's own method."""
    method = f"{step.family}.{step.kind}"
    return [
        change
        for change in CHANGES
        if change.revision > revision
        and any(fnmatchcase(method, pattern) for pattern in change.methods.split())
        and change.applies(study, step)
    ]


def lineage(study: Study, step: Step) -> list[Step]:
    """The step, then every step that it rests on."""
    by_name = {other.name: other for other in study.steps}
    found = {step.name: step}
    for name in step.references.values():
        found |= {other.name: other for other in lineage(study, by_name[name])}
    return list(found.values())
