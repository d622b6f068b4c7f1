"""A study, read and checked as far as it can be without running anything."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field, WithJsonSchema

from uqflow.errors import Problems, StudyError, listing
from uqflow.execution.backends.queues import check_header
from uqflow.execution.options import Execution
from uqflow.inputs.dependence import read_dependence
from uqflow.inputs.joint import Inputs
from uqflow.inputs.section import read_inputs
from uqflow.methods.base import Forecast, Method, Plan
from uqflow.methods.designs.campaign import inputs_from
from uqflow.methods.designs.table import TableDesign
from uqflow.options import Count, Options, Text, Whole, parse
from uqflow.pdmp.model import ProcessModel
from uqflow.study.constant_text import constant_warnings
from uqflow.study.document import Document
from uqflow.study.model_section import ModelSection, read_model
from uqflow.study.steps import Step, forecast_of, read_steps

Source = str | os.PathLike[str] | Mapping[str, Any]


class StudyOptions(Options):
    """The top of a study file."""

    name: Text | None = None
    """The study's title, and the name of its results folder; by default the file's name."""
    description: str = ""
    """Shown in the report."""
    seed: Whole = 0
    """With a step's name, it fixes that step's random numbers."""
    batch: Annotated[Count, Field(le=1_000_000)] | None = None
    """Runs that an adaptive method asks for at a time, unless its step says otherwise. Set it to the number of workers;
    it is not taken from them, so that results are not."""
    inputs: dict[str, Any] | None = None
    """Each input's law, or its value if it is a constant."""
    correlation: Annotated[Any, WithJsonSchema({"type": ["array", "string", "object"]})] = None
    """Spearman rank correlations, as a list of [a, b, value] or the path of a matrix. Pairs not listed are 0."""
    copulas: dict[str, Any] | None = None
    """Groups of inputs under other copulas than the Gaussian, each by a name of your choice."""
    model: dict[str, Any] | None = None
    """A command, formulas, a Python function or a process; none where a table already holds the runs."""
    execution: dict[str, Any] | None = None
    """Where runs happen."""
    steps: Annotated[dict[str, Any], Field(min_length=1)]
    """What to compute, each as name: {family: method, options}."""


@dataclass
class Study:
    document: Document
    options: StudyOptions
    folder: Path
    inputs: Inputs
    model: ModelSection
    execution: Execution
    steps: list[Step]
    notes: list[str]
    plan: Plan
    """What the steps were checked against."""

    @property
    def name(self) -> str:
        return self.options.name or (self.document.path.stem if self.document.path else "study")

    @property
    def warnings(self) -> list[str]:
        fits = [warning for variable in self.inputs.variables if variable.fit for warning in variable.fit["warnings"]]
        return self.notes + fits + (self.model.prepared.warnings if self.model.prepared else [])

    @property
    def units(self) -> dict[str, str]:
        outputs = {name: output.unit for name, output in self.model.described.items()}
        return outputs | {variable.name: variable.unit for variable in self.inputs.variables}

    def forecasts_with(self, batch: int) -> dict[str, Forecast]:
        """What each step would cost if the study had this ``batch``."""
        plan = replace(self.plan, forecasts={step.name: step.forecast for step in self.steps}, batch=batch)
        return {step.name: forecast_of(step, plan) for step in self.steps}

    def results_directory(self, out: str | os.PathLike[str] | None = None) -> Path:
        safe = re.sub(r"[^\w. -]+", "_", self.name)[:100].strip(". ") or "study"
        return Path(os.path.abspath(os.path.expanduser(out))) if out is not None else self.folder / "results" / safe


def load_study(source: Source, overrides: Mapping[str, Any] | None = None) -> Study:
    """Raises one ``StudyError`` with every mistake found, each at its line."""
    document = Document.of(source) if isinstance(source, Mapping) else Document.read(study_file(Path(source)))
    for key, value in (overrides or {}).items():
        document.override(key, value)
    problems = Problems()
    problems.found += document.problems
    with problems.under():
        study = _assemble(document, problems)
    if problems.found:
        located = map(document.locate, problems.found)
        raise StudyError(sorted(located, key=lambda p: (p.file != str(document.path), p.file or "", p.line or 0)))
    return study


def study_file(path: Path) -> Path:
    """A folder stands for its study.yaml."""
    return path / "study.yaml" if os.path.isfile(path / "study.yaml") else path


def _assemble(document: Document, problems: Problems) -> Study:
    """Read every section. A wrong one is noted and replaced by a default, so that the others are checked too."""

    def section(key: str) -> dict[str, Any]:
        raw = document.content.get(key)
        return raw if isinstance(raw, dict) else {}

    folder = Path(os.path.abspath(document.path)).parent if document.path else Path.cwd()
    has_model = bool(section("model"))
    is_process = "process" in section("model")
    options = StudyOptions.model_construct()
    with problems.under():
        options = parse(StudyOptions, document.content)
    execution = Execution()
    with problems.under("execution"):
        execution = parse(Execution, section("execution"))
        check_header(execution)

    inputs = read_inputs(section("inputs"), folder, problems)
    notes = constant_warnings(inputs)
    parsed: dict[str, Method] = {}
    if not section("inputs") and not is_process:
        problems.raise_any()
        campaign = _first_campaign({} if has_model else section("steps"), folder)
        inputs = campaign.inputs
        notes = [campaign.note]
        parsed[campaign.step] = campaign.design  # it has parsed its file already
    copulas = read_dependence(document.content.get("correlation"), section("copulas"), inputs, folder, problems, notes)
    inputs = Inputs(inputs.variables, inputs.constants, copulas)

    model = ModelSection()
    if has_model:
        with problems.under("model"):
            model = read_model(document.content, execution, inputs, folder)
    if is_process and not model.ready:
        problems.raise_any()

    process = model.ready.system if isinstance(model.ready, ProcessModel) else None
    plan = Plan(inputs, model.outputs, folder, {}, process, has_model, model.stochastic, options.batch)
    steps = read_steps(section("steps"), plan, problems, parsed)
    costly = [step.name for step in steps if step.forecast.runs and not step.metamodel]
    if costly and not has_model and not problems.found:
        problems.add("this step runs the model, and the study has none; add a 'model' section", "steps", costly[0])
    return Study(document, options, folder, inputs, model, execution, steps, notes, plan)


class _Campaign(NamedTuple):
    """A table of runs that were made elsewhere, and the inputs that its columns give."""

    step: str
    design: TableDesign
    inputs: Inputs

    @property
    def note(self) -> str:
        return (
            f"The study states no inputs, so {listing(self.inputs.names, 8)} have the laws of their columns in "
            f"{self.design.file}, and, unless 'correlation' ties them, are taken as independent wherever new "
            "points are drawn."
        )


def _first_campaign(steps: Mapping[str, Any], folder: Path) -> _Campaign:
    """A study that states no inputs takes them from the first table of runs that it reads."""
    for name, raw in steps.items():
        if isinstance(raw, dict) and raw.get("design") == "table":
            try:
                design = parse(TableDesign, {key: raw[key] for key in raw if key not in ("design", "expect")})
                if not design.outputs:
                    raise StudyError("say which columns are outputs, as in outputs: [y], or add an 'inputs' section")
                return _Campaign(name, design, inputs_from(design.table(folder), design.outputs))
            except StudyError as error:
                raise error.under("steps", name) from None
    raise StudyError(
        "this is missing; add each input's law, as in x: {distribution: normal, mean: 0, std: 1}", "inputs"
    )
