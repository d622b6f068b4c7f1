"""The steps of a study: their methods, their order, and what each will cost."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from uqflow.errors import Problems, StudyError, closest, listing, unknown
from uqflow.methods.base import Forecast, Method, Plan
from uqflow.numerics.arrays import Rng
from uqflow.options import parse
from uqflow.study import registry
from uqflow.study.expect import Expectations, Requirement


@dataclass
class Step:
    name: str
    family: str
    kind: str
    method: Method
    expect: Mapping[str, Requirement]
    references: Mapping[str, str]
    """The steps that must run first, by the option that names each."""
    forecast: Forecast = field(default_factory=Forecast)

    @property
    def label(self) -> str:
        return f"{self.family}: {self.kind}"

    @property
    def metamodel(self) -> str | None:
        return self.references.get("model")

    def batch(self, of_study: int | None) -> int | None:
        """A metamodel keeps no worker waiting, so a step that runs on one has nothing to gain from larger rounds."""
        return None if self.metamodel else of_study

    def rng(self, seed: int) -> Rng:
        """It depends on the study's seed and the step's name alone."""
        name = int.from_bytes(hashlib.sha256(self.name.encode()).digest()[:16], "little")
        return np.random.Generator(np.random.PCG64(np.random.SeedSequence([seed, name])))


def read_steps(section: Mapping[str, Any], plan: Plan, problems: Problems, parsed: Mapping[str, Method]) -> list[Step]:
    """The steps in an order that their references allow, each checked against the steps before it.

    ``parsed`` holds, by step, any method that had to be made earlier. It is used in place of a new one.
    """
    steps: dict[str, Step] = {}
    for name, raw in section.items():
        with problems.under("steps", name):
            _check_name(name, steps)
            steps[name] = _read_step(name, raw, [other for other in section if other != name])
            if name in parsed:
                steps[name].method = parsed[name]
    forecasts: dict[str, Forecast] = {}
    ordered = _in_order(steps, list(section), problems)
    for step in ordered:
        if not all(needed in forecasts for needed in step.references.values()):
            continue  # the step that it needs has its own error
        with problems.under("steps", step.name):
            step.forecast = forecast_of(step, replace(plan, forecasts=forecasts))
            forecasts[step.name] = step.forecast
    return ordered


def _check_name(name: str, earlier: Iterable[str]) -> None:
    if not re.fullmatch(r"\w(?:[\w .-]{0,98}\w)?", name):
        raise StudyError("a step's name is also a file's; use letters, digits, _ and -")
    if twin := next((other for other in earlier if other.lower() == name.lower()), None):
        raise StudyError(f"this name differs from '{twin}' only by case, as files on some disks cannot; rename it")


def forecast_of(step: Step, plan: Plan) -> Forecast:
    if plan.process and not step.method.takes_process:
        raise StudyError("a process is simulated, not run on points; use rare_event: graph_is or monte_carlo")
    if step.metamodel:
        metamodel = plan.forecasts[step.metamodel]
        if not metamodel.is_model:
            raise StudyError(f"'{step.metamodel}' is not a metamodel step; for its runs, use 'of'", "model")
        plan = replace(plan, outputs=metamodel.outputs)
    return step.method.plan(replace(plan, batch=step.batch(plan.batch)))


def _read_step(name: str, raw: Any, others: list[str]) -> Step:
    families = registry.families()
    if not isinstance(raw, dict):
        raise StudyError("a step is a mapping, as in {design: lhs, size: 200}")
    named = [key for key in raw if key in families]
    if len(named) > 1:
        raise StudyError(f"a step has one family, not {' and '.join(named)}; make them separate steps", named[1])
    if not named:
        if slip := next((key for key in raw if key != "model" and closest(key, families)), None):
            raise StudyError(unknown("family", slip, families), slip)
        raise StudyError(f"add the step's family and method, as in design: lhs. The families are {listing(families)}")
    family = named[0]
    options = dict(raw)
    kind = options.pop(family)
    try:
        method = registry.load(family, kind)
    except StudyError as error:
        raise error.under(family) from None
    expectations = parse(Expectations, {"expect": options.pop("expect", {})})
    parsed = parse(method, options)
    return Step(
        name, family, kind, parsed, expectations.expect, _untyped_references(parsed, others) | parsed.references()
    )


def _untyped_references(method: Method, others: list[str]) -> dict[str, str]:
    """A plugin for the first release may declare ``of``, ``model`` or ``test`` as plain text, and mean a step.

    ``of`` can mean nothing else. The other two count if they name a step, and ``model`` also if it nearly does, since
    a slip there would spend the solver's runs in place of a metamodel's.
    """
    plain = [key for key, option in type(method).model_fields.items() if option.annotation in (str, str | None)]
    of, model, test = (getattr(method, key) if key in plain else None for key in ("of", "model", "test"))
    references = {"of": of} if of else {}
    if model and (model in others or closest(model, others)):
        references["model"] = model
    if test in others:
        references["test"] = test
    return references


def _in_order(steps: Mapping[str, Step], declared: list[str], problems: Problems) -> list[Step]:
    """The file's order, except that a step comes after those it names."""
    ordered: dict[str, Step] = {}

    def visit(step: Step, trail: tuple[str, ...]) -> None:
        for key, needed in step.references.items():
            if needed not in declared:
                problems.add(unknown("step", needed, [n for n in declared if n != step.name]), "steps", step.name, key)
            elif needed in trail:
                circle = " -> ".join([*trail[trail.index(needed) :], needed])
                problems.add(f"these steps need each other: {circle}; remove one reference", "steps", step.name, key)
            elif needed in steps and needed not in ordered:
                visit(steps[needed], (*trail, needed))
        ordered[step.name] = step

    for name, step in steps.items():
        if name not in ordered:
            visit(step, (name,))
    return list(ordered.values())
