"""The ``process`` section of a study."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import Field, model_validator

from uqflow.errors import StudyError, unknown
from uqflow.models.options import ModelOptions
from uqflow.options import Number, Options, Positive, Probability, Text

WORKING, FAILED = "working", "failed"
"""The states of a component that is given by its rates alone."""


class OnDemand(Options):
    probability: Probability
    """That the jump fails."""
    to: Text
    """Where the component then goes instead."""


class TransitionOptions(Options):
    """A jump between two states, at a rate or forced by a condition."""

    source: Text = Field(alias="from")
    """The state that it leaves."""
    to: Text
    """The state that it reaches."""
    rate: Text | None = None
    """A number, or a formula of the variables, the components and time."""
    when: Text | None = None
    """In place of rate: the jump happens as soon as this holds."""
    on_demand: OnDemand | None = None
    """With when: {probability, to}, the chance that it goes to another state instead."""

    @model_validator(mode="after")
    def _one_cause(self) -> Self:
        is_random, is_forced = self.rate is not None, self.when is not None
        if is_random == is_forced or (self.on_demand and not is_forced):
            raise StudyError("give either a rate, or a condition under 'when', which may have 'on_demand'")
        return self


class ComponentOptions(Options):
    """Give failure_rate, or else states and transitions. In formulas the first kind is 1 while it works and 0 when it
    has failed; the second is compared with its states, as in pump == 'running'."""

    failure_rate: Text | None = None
    """A number or a formula."""
    repair_rate: Text | None = None
    """Likewise; by default it is never repaired."""
    states: Annotated[list[Text], Field(min_length=2, max_length=100)] | None = None
    """It starts in the first."""
    transitions: list[TransitionOptions] = []
    """Each with from, to, and rate or when."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.states is None:
            is_one_form = self.failure_rate is not None and not self.transitions
        else:
            is_one_form = self.failure_rate is None and not self.repair_rate
        if not is_one_form:
            raise StudyError("give failure_rate and repair_rate, or else states and transitions")
        states = self.states or []
        for index, jump in enumerate(self.transitions):
            ends = [jump.to, jump.on_demand.to] if jump.on_demand else [jump.to]
            for state in (jump.source, *ends):
                if state not in states:
                    raise StudyError(unknown("state", state, states), "transitions", index)
            if jump.source in ends:
                raise StudyError("a jump must change the state; name another", "transitions", index)
        return self

    def jumps(self) -> list[TransitionOptions]:
        """Its transitions, in whichever form they were given."""
        jumps = list(self.transitions)
        for source, target, rate in ((WORKING, FAILED, self.failure_rate), (FAILED, WORKING, self.repair_rate)):
            if rate:
                jumps.append(TransitionOptions.model_validate({"from": source, "to": target, "rate": rate}))
        return jumps


class VariableOptions(Options):
    """A continuous variable."""

    initial: Number
    """Its value at time 0."""
    rate: Text
    """Its derivative in time, as a formula."""
    min: Number | None = None
    """It stays there while its rate pushes it further down."""
    max: Number | None = None
    """Likewise."""

    @model_validator(mode="after")
    def _inside(self) -> Self:
        if (self.min is not None and self.initial < self.min) or (self.max is not None and self.initial > self.max):
            raise StudyError("this lies outside min and max; correct it", "initial")
        return self


class SystemOptions(Options):
    """Components that jump between states, and variables that follow differential equations."""

    horizon: Positive
    """The length of the mission, in the unit of the rates."""
    components: Annotated[dict[str, ComponentOptions], Field(min_length=1)]
    """By name."""
    define: dict[str, Text] = {}
    """Named formulas, each of which may use those before it."""
    variables: dict[str, VariableOptions] = {}
    """By name."""
    failure: Text
    """The mission fails the first time that this holds."""
    critical: Text | None = None
    """The regimes from which failure can be reached with no further jump. By default they are found by trying."""
    functions: str | None = None
    """A Python file whose functions, which take and return arrays, the formulas may call."""
    tolerance: Annotated[Number, Field(ge=1e-12, le=1e-2)] = 1e-6
    """The relative error of each step of the variables and of the integrated rates."""
    max_step: Positive | None = None
    """By default a fiftieth of the horizon. Steps also stop wherever a comparison switches, so only a window that a
    function from `functions` hides needs a shorter one."""


class ProcessOptions(ModelOptions):
    """A system of components that fail and are repaired over time."""

    process: SystemOptions
    """The system."""
