"""Efficient global optimisation (Jones, Schonlau and Welch, 1998), in batches by the kriging believer."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import stdtrit

from uqflow.errors import StepError, StudyError
from uqflow.formulas.syntax import parse_formula
from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import states
from uqflow.methods.base import HIDDEN, Context, Decisive, Forecast, Method, ModelStep, Plan, Quantity, Result
from uqflow.methods.blind_spots import unseen_states
from uqflow.methods.designs.optimise import optimise
from uqflow.methods.optimization.search import Search
from uqflow.methods.rare_events.event import LimitState, read_event
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.model import Runs
from uqflow.numerics.arrays import Array, Rng, few_threads
from uqflow.numerics.ranks import positions
from uqflow.options import Count, OneOrMore
from uqflow.report.views import Panel, Section
from uqflow.wording import count, span

_SCHEME = Scheme("the points of a search", representative=False)
_TAIL = 0.001
CONFIRMING_SHARE, FEWEST_CONFIRMING = 0.2, 4
"""Of the budget, for a random solver: fresh runs at the chosen point, which no choice has made lucky."""
RUNS_PER_INPUT = 8
"""With fewer, kriging has not seen enough of the space for the search to have settled."""
LATE_GAIN = 0.02
"""The search has not settled if its last batch gained this share of the runs' spread."""


@dataclass
class EgoResult(Result):
    output: str
    point: dict[str, Any]
    value: float
    outputs: dict[str, float]
    calls: int
    failed: int
    history: Array = field(metadata=HIDDEN)
    """Each run's value; NaN where it failed or broke a constraint."""
    interval: list[float] | None = None
    """For a random solver: the 95% interval of ``value``, which is the mean of fresh runs at the point."""


class _Cube:
    """The inputs' ranges as the unit cube. The values of a discrete input have equal slices, however improbable."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.edges = np.array([0 if np.isfinite(law.high - law.low) else _TAIL for law in inputs.laws])
        self.discrete = np.array([law.discrete for law in inputs.laws])
        self.states = {column: found[0] for column, law in enumerate(inputs.laws) if (found := states(law))}

    def _slices(self, unit: Array, column: int) -> Array:
        size = len(self.states[column])
        return np.clip(np.ceil(unit[:, column] * size).astype(int) - 1, 0, size - 1)

    def placed(self, unit: Array) -> Array:
        points = self.inputs.from_unit(self.edges + unit * (1 - 2 * self.edges))
        for column, values in self.states.items():
            points[:, column] = values[self._slices(unit, column)]
        return points

    def snapped(self, unit: Array) -> Array:
        """Into the cube; and a discrete input to the middle of its value's slice, so that no point is run twice."""
        unit = np.clip(unit, 0, 1)
        if not self.discrete.any():
            return unit
        middles = (self.inputs.to_unit(self.placed(unit)) - self.edges) / (1 - 2 * self.edges)
        for column, values in self.states.items():
            middles[:, column] = (self._slices(unit, column) + 0.5) / len(values)
        return np.where(self.discrete, middles, unit)


class _Trials:
    """The runs made so far."""

    def __init__(self, step: Ego, context: Context) -> None:
        self.context, self.cube = context, _Cube(context.inputs)
        self.name, self.sign = step.minimize or step.maximize or "", 1 if step.minimize else -1
        events = [read_event(text, context.inputs, context.model.outputs) for text in step.constraints]
        self.limits = [LimitState(event, context.inputs, context.model, 0, False) for event in events]
        self.unit = np.empty((0, context.inputs.dimension))
        self.batches: list[Runs] = []

    def add(self, unit: Array) -> None:
        self.batches.append(self.context.model(self.cube.placed(unit)))
        self.unit, self.runs = np.vstack([self.unit, unit]), Runs.join(self.batches)
        self.points, self.values = self.cube.placed(self.unit), self.runs.scalar(self.name)[1]
        self.margins = [limit.margins(self.points, self.runs) for limit in self.limits]
        self.feasible = np.all([self.runs.ok, *(margin >= 0 for margin in self.margins)], axis=0)

    def search(self, rng: Rng) -> Search:
        return Search(self.unit, self.sign * self.values, self.margins, self.context.model.stochastic, rng)

    def result(self, rows: Array, warnings: list[str]) -> EgoResult:
        """The optimum is the mean of these runs, all at one point."""
        inputs, runs, point = self.context.inputs, self.runs, self.points[rows[:1]]
        if runs.failed:
            warnings.insert(0, f"{count(runs.failed, 'run')} failed, and the search kept away from there.")
        return EgoResult(
            self.name,
            inputs.describe(point[0]),
            self.values[rows].mean(),
            {name: values[rows].mean() for name, values in runs.scalars.items()},
            len(runs),
            runs.failed,
            np.where(self.feasible, self.values, np.nan),
            warnings=warnings + unseen_states(inputs, self.points, "Raise the budget."),
            sample=Sample(inputs, self.points, _SCHEME, runs),
            decisive=Decisive(point, np.ones(1)),
        )


class Ego(Method):
    """The least or greatest value of an output over the inputs' ranges, by expected improvement on kriging. An
    unbounded law ranges from its 0.1% to its 99.9% quantile, and dependence is ignored. For a stochastic solver the
    output and the constraints are their means."""

    q2_needed = 0.99
    wants_noise = False

    minimize: str | None = None
    """The output to make small."""
    maximize: str | None = None
    """Or the output to make large."""
    constraints: OneOrMore[str] = []
    """Comparisons that the optimum must satisfy, such as stress < 300."""
    budget: Annotated[Count, Field(le=2000)] = 100
    """The model calls."""
    size: Count = 4
    """Runs in each batch. Set it to the number of workers; it is not taken from them, so that results are not."""
    model: ModelStep = None

    @model_validator(mode="after")
    def _one_goal(self) -> Self:
        if (self.minimize is None) == (self.maximize is None):
            raise StudyError("give either minimize or maximize, with the name of an output")
        return self

    def plan(self, plan: Plan) -> Forecast:
        try:
            plan.check_output(self.minimize or self.maximize)
        except StudyError as error:
            raise StudyError(error.problems[0].message, "minimize" if self.minimize else "maximize") from None
        for index, text in enumerate(self.constraints):
            try:
                read_event(text, plan.inputs, plan.outputs)
            except StudyError as error:
                raise error.under("constraints", index) from None
        if not 0 < plan.inputs.dimension <= 50 or self.budget < plan.inputs.dimension + 6:
            raise StudyError(
                "this takes from 1 to 50 uncertain inputs, and a budget of 6 more runs than inputs", "budget"
            )
        return Forecast(self.budget, True, _SCHEME, outputs=plan.outputs)

    def run(self, context: Context) -> EgoResult:
        trials, rng, dimension = _Trials(self, context), context.rng, context.inputs.dimension
        confirming = 0
        if context.model.stochastic:
            confirming = min(max(FEWEST_CONFIRMING, int(CONFIRMING_SHARE * self.budget)), self.budget - dimension - 4)
        budget = self.budget - confirming
        wanted = max(2 * dimension + 4, min(budget // 4, 10 * dimension))
        first = min(budget, self.size * math.ceil(wanted / self.size))
        batch = trials.cube.snapped(optimise((positions(rng.random((first, dimension))) + 0.5) / first, "maximin", rng))
        while len(batch):
            trials.add(batch)
            if not (size := min(self.size, budget - len(trials.unit))):
                break
            with few_threads():
                batch = trials.search(rng).choose(size, trials.cube.snapped)
        is_exhausted = not len(batch)
        warnings = []
        if budget < RUNS_PER_INPUT * dimension and not is_exhausted:
            warnings.append(
                f"{count(self.budget, 'run')} are few for a search over {count(dimension, 'input')}, and a better "
                f"point may well exist; raise the budget to {RUNS_PER_INPUT * dimension + confirming} or more."
            )
        if confirming:
            return self._confirmed(trials, confirming, rng, warnings)
        if not trials.feasible.any():
            raise self._infeasible(trials)
        costs = np.where(trials.feasible, trials.sign * trials.values, np.inf)
        gain = costs[: -len(trials.batches[-1])].min(initial=np.inf) - costs.min()
        if gain > LATE_GAIN * np.nanstd(trials.values) and not is_exhausted and not warnings:
            warnings.append("The last batch still improved the result notably; raise the budget.")
        return trials.result(np.array([costs.argmin()]), warnings)

    def _infeasible(self, trials: _Trials) -> StepError:
        runs = count(len(trials.unit), "run")
        return StepError(f"none of {runs} meets the constraints; raise the budget, or loosen them")

    def _confirmed(self, trials: _Trials, size: int, rng: Rng, warnings: list[str]) -> EgoResult:
        """Run the point that is best on average afresh, and report those runs alone."""
        with few_threads():
            if (point := trials.search(rng).recommend(trials.cube.snapped)) is None:
                raise self._infeasible(trials)
        trials.add(np.repeat(point, size, axis=0))
        rows = len(trials.unit) - size + np.flatnonzero(trials.batches[-1].ok)
        if len(rows) < 2:
            raise StepError("the runs that were to confirm the best point failed; `uqflow status` says why")

        def reach(values: Array) -> float:
            return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values)))

        costs = trials.sign * trials.values
        searched = costs[:-size][trials.feasible[:-size]]
        if searched.size and costs[rows].mean() - reach(costs[rows]) > np.median(searched):
            warnings.append("Fresh runs at the best point are worse than most of the search's own; raise the budget.")
        for text, margins in zip(self.constraints, trials.margins, strict=True):
            if broken := int((margins[rows] < 0).sum()):
                verdict = "fails" if margins[rows].mean() < -reach(margins[rows]) else "is only meant to hold"
                warnings.append(
                    f"With the solver's noise, {text} {verdict} on average: {broken} of {len(rows)} fresh runs at the "
                    "best point break it. If single runs must meet it, tighten it."
                )
        result = trials.result(rows, warnings)
        result.interval = [result.value - reach(trials.values[rows]), result.value + reach(trials.values[rows])]
        return result

    def outputs_read(self, result: EgoResult) -> list[str]:
        return [result.output, *(name for text in self.constraints for name in parse_formula(text).names())]

    def quantities(self, result: EgoResult) -> dict[str, Quantity]:
        """Another seed may end a fiftieth of the runs' spread away; a random solver adds the error of a mean."""
        of_noise = np.ptp(result.interval) / 4 if result.interval else 0.0
        error = float(np.hypot(np.nanstd(result.history) / 50, of_noise))
        return {f"best {result.output}": Quantity(result.value, error)}

    def show(self, result: EgoResult, context: Context, section: Section) -> None:
        word, name = "least" if self.minimize else "greatest", result.output
        amount = context.amount(name, result.value, 6)
        if result.interval:
            name = f"mean {name}"
        if result.interval and np.ptp(result.interval) > 1e-9 * abs(result.value):  # the noise may spare this output
            amount = f"{context.amount(result.output, result.value)} (95% interval {span(*result.interval)})"
        section.answer(
            f"The {word} {name} found in {count(result.calls, 'run')} is {amount}. No search can prove it global."
        )
        section.table(
            "The best point",
            ["input", "value"],
            [[key, context.amount(key, value, 6)] for key, value in result.point.items()],
            brief=True,
        )
        runs, best = np.arange(1, result.calls + 1), (np.fmin if self.minimize else np.fmax).accumulate(result.history)
        panel = Panel("runs", context.label(result.output)).points(runs, result.history, "feasible runs", "grey")
        if result.interval:
            panel.rule(y=result.value, label="mean at the best point")
        else:
            panel.line(runs, best, "best so far")
        section.figure("progress", "The best value against the number of runs.", [panel])
