"""What a method is: typed options, a check before anything runs, a run, and a way to show its result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, get_args

from pydantic import Field

from uqflow.errors import StudyError, unknown
from uqflow.inputs.joint import Inputs
from uqflow.methods.batches import Rounds
from uqflow.methods.held_out import HeldOut
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.model import Model, Output, scalar_problem
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import SHARED_TYPE, Options
from uqflow.report.views import Section
from uqflow.wording import number

MAX_POINTS = 20_000_000
MAX_VALUES = 400_000_000
"""Points times inputs: 3.2 GB of doubles for one copy of the points."""
HIDDEN = {"hidden": True}
"""The metadata of a result's field that stays out of results.json."""


class NamesStep:
    """Marks the type of an option whose value is the name of another step, which then runs first."""


StepName = Annotated[str, NamesStep]
OptionalStep = Annotated[str | None, NamesStep]
Of = Annotated[StepName, Field(description="The step whose table of runs this one reads."), SHARED_TYPE]
ModelStep = Annotated[
    OptionalStep, Field(description="A metamodel step to evaluate in place of the study's model."), SHARED_TYPE
]
OutputName = Annotated[str | None, Field(description="The output; needed only where there are several."), SHARED_TYPE]


def _names_step(annotation: Any) -> bool:
    """Whether a type bears the mark, at any depth: a plugin may write ``Of | None``."""
    return annotation is NamesStep or any(map(_names_step, get_args(annotation)))


@dataclass(frozen=True)
class Decisive:
    """Where among the inputs an answer is decided, if not by their whole law: in a tail, at an optimum, in a posterior.

    The engine looks there for a metamodel that no run supports, and for a fitted law that too few values support.
    """

    points: Array
    weights: Array
    """Each point's share of the answer."""
    tail_error: float | None = None
    """Where the points are a tail of the inputs' law: the step's own relative standard error on its probability."""


@dataclass(kw_only=True)
class Result:
    """A subclass's fields are the step's entry in results.json."""

    warnings: list[str] = field(default_factory=list)
    sample: Sample | None = field(default=None, metadata=HIDDEN)
    """Written as the step's table, and read by steps that name this one under ``of``."""
    decisive: Decisive | None = field(default=None, metadata=HIDDEN)


class Quantity(NamedTuple):
    value: float | None
    error: float | None = None
    """Its standard error. Give one only if the step's table of runs does not already determine the value: a nightly
    check then tests the value against the baseline's."""


@dataclass(frozen=True)
class Forecast:
    """What a step will cost and leave, as far as is known before it runs."""

    runs: int = 0
    at_most: bool = False
    scheme: Scheme | None = None
    """How the points of its table are chosen, if it has one."""
    size: int | None = None
    evaluated: bool = True
    outputs: Mapping[str, Output] | None = None
    """The outputs in its table or of its metamodel; None where only a run can tell."""
    is_model: bool = False
    """Whether it makes a metamodel, which other steps may name under ``model``."""
    reads: tuple[Path, ...] = ()
    """The user's files that it reads."""
    rounds: int = 1
    """About how many batches it asks for, one after another. The step with most goes first in the workers' queue."""
    round_size: int | None = None
    """About how many runs its usual round has; None if the rounds share the runs evenly."""
    held_back: str = ""
    """Why its rounds do not follow the study's ``batch``, where the user can change that: a clause, with the cure."""

    def in_rounds(self, rounds: Rounds) -> Forecast:
        return replace(self, rounds=rounds.number, round_size=rounds.size, held_back=rounds.held_back)


@dataclass(frozen=True)
class Plan:
    """What a method may look at before anything runs."""

    inputs: Inputs
    outputs: Mapping[str, Output] | None
    """Of the model that the step evaluates; None where only a run can tell."""
    folder: Path
    forecasts: Mapping[str, Forecast]
    process: Any = None
    """The ``System``, if the model is a process."""
    has_model: bool = True
    """False where the study has no ``model`` section, and so takes its runs from tables."""
    stochastic: bool = False
    """Whether two runs of that model at one point differ."""
    batch: int | None = None
    """The runs that an adaptive method is to ask for at a time; None where the study leaves that to each method."""

    def table(self, step: str, key: str = "of") -> tuple[Forecast, Scheme]:
        """The forecast of a step that must hold evaluated runs."""
        forecast = self.forecasts[step]
        if forecast.scheme is None:
            tables = ", ".join(name for name, other in self.forecasts.items() if other.scheme)
            choices = f" ({tables})" if tables else ""
            raise StudyError(f"'{step}' has no table of runs; name a design step{choices}", key)
        if not forecast.evaluated:
            raise StudyError(f"'{step}' has no outputs; remove its 'evaluate: false'", key)
        return forecast, forecast.scheme

    def sample(self, step: str) -> Forecast:
        """The forecast of a step whose runs must all count alike."""
        forecast, scheme = self.table(step)
        if scheme.weighted:
            raise StudyError(f"'{step}' is {scheme.description}, which gives only moments; use srs, lhs or sobol", "of")
        return forecast

    def check_scalars(self, name: str | None, of: str | None = None) -> None:
        """For a method that takes every scalar output, or the named one."""
        outputs = (self.forecasts[of].outputs if of else self.outputs) or {}
        if name is not None or all(output.series for output in outputs.values()):
            self.check_output(name, of)

    def check_output(self, name: str | None, of: str | None = None, scalar: bool = True) -> None:
        """Of a table, or else of the model. A method that is not ``scalar`` takes series too, and all by default."""
        outputs = self.forecasts[of].outputs if of else self.outputs
        if outputs is None:
            return
        series = [key for key, output in outputs.items() if output.series]
        if scalar and (problem := scalar_problem(name, [key for key in outputs if key not in series], series)):
            raise StudyError(problem, "output")
        if name is not None and name not in outputs:
            raise StudyError(unknown("output", name, outputs), "output")

    def check_size(self, size: int, key: str = "size") -> int:
        """Refuse a number of points that no machine could hold."""
        if size > MAX_POINTS or size * self.inputs.dimension > MAX_VALUES:
            most = min(MAX_POINTS, MAX_VALUES // max(1, self.inputs.dimension))
            shown = f"{size:,}" if size < 10**30 else f"about 1e{int(size.bit_length() * math.log10(2))}"
            raise StudyError(f"this asks for {shown} runs; the limit for these inputs is {most:,}. Ask for fewer", key)
        return size


@dataclass(frozen=True)
class Context:
    """What a method runs on. Its only source of randomness is ``rng``."""

    inputs: Inputs
    model: Model
    rng: Rng
    folder: Path = Path()
    results: Mapping[str, Result] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    held_out: Mapping[str, HeldOut] = field(default_factory=dict)
    """By output, where the step's runs are a metamodel's: its errors, which the step adds to its intervals."""
    batch: int | None = None
    """As in ``Plan``."""

    def sample(self, step: str) -> Sample:
        sample = self.results[step].sample
        assert sample is not None
        return sample

    def unit(self, name: str) -> str:
        return self.units.get(name.partition("[")[0], "")

    def label(self, name: str) -> str:
        """A name with its unit, for an axis or a column."""
        return f"{name} ({self.unit(name)})" if self.unit(name) else name

    def amount(self, name: str, value: float | str | None, digits: int = 4) -> str:
        """A value of an input or output with its unit, for a sentence."""
        return f"{value if isinstance(value, str) else number(value, digits)} {self.unit(name)}".rstrip()


class Method(Options):
    """Subclass it: the fields are the step's options, and the docstring is its help."""

    q2_needed: ClassVar[float | None] = 0.95
    """Under this Q2, a metamodel that stands in for the model brings a warning; None for a step about a tail, of
    which Q2 says little."""

    wants_noise: ClassVar[bool] = True
    """Whether a metamodel of a stochastic solver is to add the solver's noise to its predictions."""

    takes_process: ClassVar[bool] = False
    """Whether it can run on a model of kind process."""

    def references(self) -> dict[str, str]:
        """The steps that must run first, by the option that names each.

        Among those options, ``of`` is the table that the step reads, and ``model`` the metamodel that it evaluates.
        """
        found: dict[str, str] = {}
        for key, option in type(self).model_fields.items():
            if not any(map(_names_step, [option.annotation, *option.metadata])):
                continue
            value = getattr(self, key)
            if isinstance(value, list | tuple):
                found |= {f"{key}[{index}]": step for index, step in enumerate(value)}
            elif isinstance(value, str) and value:
                found[key] = value
        return found

    def plan(self, plan: Plan) -> Forecast:
        """Raise ``StudyError`` for whatever is wrong, and say what the step will cost."""
        if isinstance(of := getattr(self, "of", None), str) and of in plan.forecasts:
            plan.table(of)
        return Forecast()

    def run(self, context: Context) -> Result:
        """Raise ``StepError`` if the step cannot finish."""
        raise NotImplementedError

    def outputs_read(self, result: Any) -> list[str] | None:
        """The names that the result rests on, or None for every output."""
        if isinstance(name := getattr(result, "output", None), str):
            return [name]
        return list(getattr(result, "outputs", ())) or None

    def revisit(self, result: Any, earlier: Mapping[str, Any]) -> None:
        """Amend the result, given this step's fields from the last time that the study ran in this directory."""

    def quantities(self, result: Any) -> dict[str, Quantity]:
        """The numbers that nightly checks follow, by name."""
        return {}

    def show(self, result: Any, context: Context, section: Section) -> None:
        """Put the result into sentences, tables and figures."""
