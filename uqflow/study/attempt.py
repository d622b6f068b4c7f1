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
from uqflow.methods.sample import Sample
from uqflow.models.model import Model
from uqflow.numerics.arrays import Rng
from uqflow.report.views import Section
from uqflow.study import fitted_laws
from uqflow.study.expect import unmet
from uqflow.study.results import plain
from uqflow.study.stand_ins import metamodel_warnings
from uqflow.study.step_model import Evaluated, StepModel
from uqflow.study.steps import Step
from uqflow.study.store import DETAILS, Store
from uqflow.study.study import Study

_OF_THE_LAW = ("propagation", "quantile", "sensitivity", "rare_event", "metamodel: chaos")
"""The families and methods whose answers are properties of the inputs' law."""


def attempt(study: Study, store: Store, solver: Model, step: Step, rng: Rng, section: Section) -> dict[str, Any]:
    """Run a step, and give its fields for results.json. Whatever goes wrong in it becomes its ``error``."""
    model = _model_of(step, study, store, solver)
    sources = _sources(store, step)
    held_out = _worst_errors([_metamodel(store, source) for source in sources])
    batch = step.batch(study.options.batch)
    context = Context(study.inputs, model, rng, study.folder, store.finished, study.units, held_out, batch)
    try:
        result = step.method.run(context)
        _revisit(step, result, store)
        fields = plain(result)
    except (StepError, StudyError) as error:
        return failed(str(error))
    except MemoryError:
        return failed("it ran out of memory; ask for fewer points")
    except Exception as error:
        return failed(_unforeseen(store, step, error))
    store.finished[step.name] = result
    fields["warnings"] += unmet(step.expect, fields)
    if isinstance(result, MetamodelResult):
        fields["file"] = f"{step.name}.metamodel.npz"
        store.check_lock()
        result.fitted.save(store.directory / fields["file"])
    read = _runs_read(step, context, model)
    fields["warnings"] += _fitted_law_warnings(step, study, result, read)
    for source in sources:
        points = read.points if read else None
        fields["warnings"] += metamodel_warnings(step.method, result, source, _metamodel(store, source), points)
    if sources:
        fields["metamodel"] = sources[0]
        section.answer(f"These are results of the metamodel '{sources[0]}'.")
    if result.sample is not None:
        fields["table"] = _store_table(step, result.sample, store)
    fields["warnings"] += _show(step, result, context, section, store)
    return fields


def failed(error: str) -> dict[str, Any]:
    return {"error": error, "warnings": []}


def _revisit(step: Step, result: Result, store: Store) -> None:
    """Show the method its last result in this directory, if it has one."""
    earlier = store.earlier["steps"].get(step.name, {})
    if (earlier.get("family"), earlier.get("method")) == (step.family, step.kind) and "error" not in earlier:
        step.method.revisit(result, earlier)


def _store_table(step: Step, sample: Sample, store: Store) -> str:
    runs_come_from_a_file = step.forecast.reads and step.forecast.evaluated and not step.forecast.runs
    if runs_come_from_a_file:  # so the model has reported no batch
        store.record_batch(step.name, sample.points, sample.runs)
    return store.write_table(step.name, sample)


def _show(step: Step, result: Result, context: Context, section: Section, store: Store) -> list[str]:
    """Fill the step's section of the report. A fault in that costs a warning, and not the numbers."""
    try:
        step.method.show(result, context, section)
    except Exception as error:
        return [f"The numbers stand, but they could not all be shown: {_unforeseen(store, step, error)}."]
    return []


def _model_of(step: Step, study: Study, store: Store, solver: Model) -> StepModel:
    if not step.metamodel:
        return StepModel(solver, study.model.short_runs, partial(store.record_batch, step.name))
    noise_rng = np.random.default_rng(step.rng(study.options.seed).integers(2**63, size=4))  # apart from the step's
    return StepModel(_metamodel(store, step.metamodel).model(noise_rng if step.method.wants_noise else None), {}, None)


def _runs_read(step: Step, context: Context, model: StepModel) -> Evaluated | None:
    """The table that the step read, or else its own first batch."""
    if of := step.references.get("of"):
        sample = context.sample(of)
        return Evaluated(sample.points, sample.runs)
    return model.first


def _fitted_law_warnings(step: Step, study: Study, result: Result, read: Evaluated | None) -> list[str]:
    """Where the answer rests on a law that was fitted to too few measurements."""
    inputs = study.inputs
    is_of_the_law = step.family in _OF_THE_LAW or step.label in _OF_THE_LAW
    if not is_of_the_law or not any(variable.fit for variable in inputs.variables):
        return []
    if result.decisive:
        what = "mean" if step.family == "propagation" else "tail's probability"
        return fitted_laws.tail_warnings(inputs, result.decisive, what)
    if step.method.q2_needed is None:  # a step about a tail, which does not say where that lies
        return fitted_laws.blind_warnings(inputs)
    if read is None:
        return []
    return fitted_laws.bulk_warnings(inputs, read.points, read.runs, step.method.outputs_read(result))


def _sources(store: Store, step: Step) -> list[str]:
    """The metamodel that the step runs on, or that made its table; then the one that made that one's runs, if any."""
    steps = store.content["steps"]
    sources = []
    source = step.metamodel or steps.get(step.references.get("of"), {}).get("metamodel")
    while source:
        sources.append(source)
        source = steps[source].get("metamodel")
    return sources


def _worst_errors(metamodels: list[MetamodelResult]) -> dict[str, HeldOut]:
    """For each output, the errors of whichever metamodel in a chain moves a result most."""
    errors = [item for metamodel in metamodels for item in metamodel.held_out.items()]
    return dict(sorted(errors, key=lambda item: item[1].moment_reach()))  # for each output, the last stands


def _metamodel(store: Store, name: str) -> MetamodelResult:
    result = store.finished[name]
    assert isinstance(result, MetamodelResult)
    return result


def _unforeseen(store: Store, step: Step, error: Exception) -> str:
    log = store.directory / DETAILS / f"{step.name}.error.log"
    write_text(log, "".join(traceback.format_exception(error)))
    return f"{type(error).__name__}: {error} (a fault in the method; its traceback is in {log})"
