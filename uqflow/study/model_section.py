"""The ``model`` section of a study, checked, and the model that it becomes when the study runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from uqflow.coupling.options import CommandOptions, PythonOptions
from uqflow.coupling.prepare import Prepared, prepare_command, prepare_function
from uqflow.errors import StudyError, closest, listing, unknown
from uqflow.execution.options import Execution
from uqflow.inputs.joint import Inputs
from uqflow.ledger.fingerprint import content_digest, digest
from uqflow.models.formula import FormulaOptions, formula_model
from uqflow.models.live import live_model
from uqflow.models.model import Model, Output
from uqflow.models.options import ModelOptions, OutputOptions
from uqflow.models.series import ShortRuns
from uqflow.options import ToleranceOptions, parse
from uqflow.pdmp.model import ProcessModel
from uqflow.pdmp.options import ProcessOptions
from uqflow.pdmp.system import System

KINDS: dict[str, type[ModelOptions]] = {
    "command": CommandOptions,
    "formula": FormulaOptions,
    "python": PythonOptions,
    "process": ProcessOptions,
}
_KEYS_OF_A_FUNCTION_OBJECT = {"python", "outputs", "vectorized", "tolerance", "stochastic", "failure_value"}


@dataclass
class ModelSection:
    """Either ``ready`` to be called, or ``prepared`` to be launched; or neither, where the study has no model."""

    options: ModelOptions = field(default_factory=ModelOptions)
    outputs: dict[str, Output] | None = None
    ready: Model | None = None
    prepared: Prepared | None = None

    @property
    def described(self) -> Mapping[str, OutputOptions]:
        return getattr(self.options, "outputs", {})

    def tolerance(self, output: str) -> ToleranceOptions:
        own = self.described[output].tolerance if output in self.described else None
        return own or self.options.tolerance or ToleranceOptions()

    @property
    def short_runs(self) -> dict[str, ShortRuns]:
        return {name: output.short_runs for name, output in self.described.items() if output.short_runs}

    @property
    def stochastic(self) -> bool:
        return getattr(self.options, "stochastic", False)

    @property
    def vectorized(self) -> bool:
        return isinstance(self.options, PythonOptions) and self.options.vectorized


def read_model(study: Mapping[str, Any], execution: Execution, inputs: Inputs, folder: Path) -> ModelSection:
    """``study`` is the whole document, whose ``model`` is checked as far as it can be without a run."""
    raw = study["model"]
    kind = _kind_of(raw)
    if callable(raw.get("python")):
        return _function_object(raw, execution, inputs)
    options = parse(kind, raw)
    if isinstance(options, FormulaOptions):
        return _formulas(options, inputs)
    if isinstance(options, ProcessOptions):
        return _process(options, study, inputs, folder)
    if isinstance(options, CommandOptions):
        prepared = prepare_command(options, execution.site, inputs, folder, list(study["inputs"]))
    else:
        assert isinstance(options, PythonOptions)
        prepared = prepare_function(options, execution.site, inputs, folder)
    return ModelSection(options, prepared.outputs, prepared=prepared)


def _kind_of(raw: Mapping[str, Any]) -> type[ModelOptions]:
    kinds = [key for key in raw if key in KINDS]
    if len(kinds) > 1:
        raise StudyError(f"a model is of one kind, not {' and '.join(kinds)}; remove one", kinds[1])
    if not kinds:
        if slip := next((key for key in raw if closest(key, KINDS)), None):
            raise StudyError(unknown("key", slip, KINDS), slip)
        raise StudyError(f"add one of {listing(KINDS)}")
    return KINDS[kinds[0]]


def _function_object(raw: dict[str, Any], execution: Execution, inputs: Inputs) -> ModelSection:
    """A study given in Python may hold the function itself, in place of its name."""
    options = parse(PythonOptions, raw | {"python": "function"})
    if refused := sorted(options.model_fields_set - _KEYS_OF_A_FUNCTION_OBJECT):
        raise StudyError("this needs a function that workers import; name it as file.py:function", refused[0])
    if execution.backend != "local":
        raise StudyError("a cluster's workers must import the function; name it as file.py:function", "python")
    return ModelSection(options, ready=live_model(raw["python"], inputs, options.vectorized, options.failure_value))


def _formulas(options: FormulaOptions, inputs: Inputs) -> ModelSection:
    try:
        model = formula_model(options.formula, inputs)
    except StudyError as error:
        raise error.under("formula") from None
    for name in options.outputs:
        if name not in options.formula:
            raise StudyError(unknown("output", name, options.formula), "outputs", name)
    model.failure_values = options.failure_value
    return ModelSection(options, model.outputs, ready=model)


def _process(options: ProcessOptions, study: Mapping[str, Any], inputs: Inputs, folder: Path) -> ModelSection:
    if options.failure_value:
        raise StudyError("a process has no outputs that could hold this; remove it", "failure_value")
    try:
        system = System(options.process, inputs, folder)
    except StudyError as error:
        raise error.under("process") from None
    raw = study["model"]["process"]
    description = {  # as plain data, from which a worker builds the same system
        "folder": str(folder),
        "process": raw,
        "correlation": study.get("correlation"),
        "inputs": study.get("inputs") or {},
        "copulas": study.get("copulas") or {},
    }
    fingerprint = digest([raw, list(map(content_digest, system.files))])
    return ModelSection(options, {}, ready=ProcessModel(system, description, fingerprint))
