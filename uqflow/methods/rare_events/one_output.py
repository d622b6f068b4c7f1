"""The event that one output reaches a threshold, for the methods that ask about an output and not about an event."""

from __future__ import annotations

from uqflow.formulas.syntax import Node
from uqflow.inputs.joint import Inputs
from uqflow.methods.rare_events.event import LimitState
from uqflow.models.model import Choice, Model, Runs
from uqflow.numerics.arrays import Array

_NAME = "`"
"""What the output is called in the event. No input can have this name, so none can clash with it."""


class OneOutput(Model):
    """One output of a model, turned by ``sign`` so that its wanted tail is the upper one."""

    def __init__(self, model: Model, output: str | None, sign: int = 1, batch: int | None = None) -> None:
        super().__init__(stochastic=model.stochastic)
        self.model, self.sign, self.batch = model, sign, batch
        self.output = output
        """Its name. If none is given, the first good run shows the model's only output."""

    def __call__(self, points: Array) -> Runs:
        runs = self.model(points)
        if not runs.ok.any():
            return runs
        self.output, values = runs.scalar(self.output)
        return Runs({_NAME: self.sign * values}, {}, runs.failures)

    def recall(self, choice: Choice) -> Choice:
        return self.model.recall(choice)

    def reaches(self, threshold: float, inputs: Inputs, budget: int, failed_is_event: bool = True) -> LimitState:
        """The event that the output reaches the threshold. Its margin is their difference."""
        event = Node("compare", (">=",), (Node("name", _NAME), Node("number", threshold)))
        return LimitState(event, inputs, self, budget, failed_is_event, self.batch)
