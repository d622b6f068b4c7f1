"""Running one step, and adding to its result the warnings that only the whole study can give."""

from __future__ import annotations

import traceback
from functools import partial
from typing import Any

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.files import write_text
from uqflow.methods.base import Context, Result
from uqflow.methods.held_out import HeldOut
from uqflow.methods.metamodels.metamodel import MetamodelResult
from uqflow.models.model import Model, Runs
from uqflow.numerics.arrays import Array
from uqflow.report.views import Section
from uqflow.study import fitted_laws
from uqflow.study.expect import unmet
from uqflow.study.results import plain
from uqflow.study.stand_ins import doubts
from uqflow.study.step_model import StepModel
from uqflow.study.steps import Step
from uqflow.study.store import DETAILS, Store
from uqflow.study.study import Study

_OF_THE_LAW = ("propagation", "quantile", "sensitivity", "rare_event", "metamodel: chaos")
"""The families and methods whose answers are properties of the inputs' law."""


def attempt(study: Study, store: Store, solver: Model, step: Step, section: Section) -> dict[str, Any]:
    """A step's fields. Whatever goes wrong in it stays in it."""
    if blocked := [name for name in step.references.values() if name not in store.finished]:
        return {"error": f"it needs '{blocked[0]}', which did not finish", "warnings": []}
    model, sources = _model_of(step, study, store, solver), _sources(store, step)
    held_out = _worst_errors([_metamodel(store, source) for source in sources])
    rng = step.rng(study.options.seed)
    context = Context(study.inputs, model, rng, study.folder, store.finished, study.units, held_out)
    try:
        result = step.method.run(context)
        earlier = store.earlier["steps"].get(step.name, {})
        if (earlier.get("family"), earlier.get("method")) == (step.family, step.kind) and "error" not in earlier:
            step.method.revisit(result, earlier)
        fields = plain(result)
    except (StepError, StudyError) as error:
        return {"error": str(error), "warnings": []}
    except MemoryError:
        return {"error": "it ran out of memory; ask for fewer points", "warnings": []}
    except Exception as error:
        return {"error": _unforeseen(store, step, error), "warnings": []}
    store.finished[step.name] = result
    fields["warnings"] += unmet(step.expect, fields)
    if isinstance(result, MetamodelResult):
        fields["file"] = f"{step.name}.metamodel.npz"
        result.surrogate.save(store.directory / fields["file"])
    read = _runs_read(step, context, model)
    fields["warnings"] += _fitted_law_doubts(step, study, result, read)
    for source in sources:
        fields["warnings"] += doubts(step.method, result, source, _metamodel(store, source), read[0] if read else None)
    if sources:
        fields["metamodel"] = sources[0]
        section.answer(f"These are results of the metamodel '{sources[0]}'.")
    if result.sample is not None:
        if step.forecast.reads and step.forecast.evaluated and not step.forecast.runs:  # runs from the user's table
            store.record_batch(step.name, result.sample.points, result.sample.runs)
        fields["table"] = store.write_table(step.name, result.sample)
    try:
        step.method.show(result, context, section)
    except Exception as error:
        fields["warnings"].append(
            f"The numbers stand, but they could not all be shown: {_unforeseen(store, step, error)}."
        )
    return fields


def _model_of(step: Step, study: Study, store: Store, solver: Model) -> StepModel:
    if not step.metamodel:
        return StepModel(solver, study.model.short_runs, partial(store.record_batch, step.name))
    noise_rng = np.random.default_rng(step.rng(study.options.seed).integers(2**63, size=4))  # apart from the step's
    return StepModel(_metamodel(store, step.metamodel).model(noise_rng if step.method.wants_noise else None), {}, None)


def _runs_read(step: Step, context: Context, model: StepModel) -> tuple[Array, Runs] | None:
    """The table that the step read, or else its own first batch."""
    if of := step.references.get("of"):
        return context.sample(of).points, context.sample(of).runs
    return model.first


def _fitted_law_doubts(step: Step, study: Study, result: Result, read: tuple[Array, Runs] | None) -> list[str]:
    inputs = study.inputs
    if {step.family, step.label}.isdisjoint(_OF_THE_LAW) or not any(variable.fit for variable in inputs.variables):
        return []
    if result.decisive:
        return fitted_laws.tail_doubts(
            inputs, result.decisive, "mean" if step.family == "propagation" else "tail's probability"
        )
    if step.method.q2_needed is None:
        return fitted_laws.blind_doubts(inputs)
    return fitted_laws.bulk_doubts(inputs, *read, step.method.outputs_read(result)) if read else []


def _sources(store: Store, step: Step) -> list[str]:
    """The metamodel that the step runs on, or that made its table; then the one that made that one's runs, if any."""
    steps, sources = store.content["steps"], []
    source = step.metamodel or steps.get(step.references.get("of"), {}).get("metamodel")
    while source:
        sources.append(source)
        source = steps[source].get("metamodel")
    return sources


def _worst_errors(metamodels: list[MetamodelResult]) -> dict[str, HeldOut]:
    """For each output, the errors of whichever metamodel in a chain moves a result most."""
    errors = [item for metamodel in metamodels for item in metamodel.held_out.items()]
    return dict(sorted(errors, key=lambda item: item[1].moment_reach()))


def _metamodel(store: Store, name: str) -> MetamodelResult:
    result = store.finished[name]
    assert isinstance(result, MetamodelResult)
    return result


def _unforeseen(store: Store, step: Step, error: Exception) -> str:
    log = store.directory / DETAILS / f"{step.name}.error.log"
    write_text(log, "".join(traceback.format_exception(error)))
    return f"{type(error).__name__}: {error} (a fault in the method; its traceback is in {log})"
