"""Efficient global optimisation [SMT-EGO]: a space-filling design, and then batches of runs chosen on kriging.

``search.py`` chooses each batch. This module spends the budget, and judges whether the search has settled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import stdtrit

from uqflow.errors import StepError, StudyError
from uqflow.formulas.syntax import parse_formula
from uqflow.methods.base import HIDDEN, Context, Decisive, Forecast, Method, ModelStep, Plan, Quantity, Result
from uqflow.methods.batches import OWN_SIZE, SMALLEST_BATCH, Schedule, fitted_schedule
from uqflow.methods.blind_spots import unseen_states
from uqflow.methods.designs.optimise import optimise
from uqflow.methods.optimization.cube import Cube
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

MAX_DIMENSION = 50
"""Beyond this, the runs that a budget allows cannot fit a length for each input."""
_SPARE_RUNS = 4
"""A search needs this many more runs than inputs, for kriging's trend and variance."""
_LEAST_SPARE_BUDGET = _SPARE_RUNS + 2
"""And the budget two more, the fewest from which a random solver's optimum gets an interval."""
_FIRST_DESIGN_DIVISOR = 4
"""The first design takes a quarter of the budget. More would explore better, and leave less for closing in."""
_FEWEST_FIRST_PER_INPUT, _MOST_FIRST_PER_INPUT = 2, 10
"""Bounds on the first design: the fewest that can fit a length for each input, and the customary size for kriging."""
_FEWEST_BATCHES = 3
"""However large the study's batch, so many follow the first design: one to find the best valley, one to close in, and
one to show whether the search has settled. benchmarks/batch.py measures what that costs."""
CONFIRMING_SHARE, FEWEST_CONFIRMING = 0.2, 4
"""For a random solver, this share of the budget, or this many runs, go to fresh runs at the chosen point. The search's
own runs there would be biased, since it chose the point for their luck."""
RUNS_PER_INPUT = 8
"""With fewer, kriging has not seen enough of the space for the search to have settled."""
LATE_GAIN = 0.02
"""The search has not settled if its last batch gained this share of the runs' standard deviation."""
_SEED_SPREAD_DIVISOR = 50
"""Nightly checks let another seed end a fiftieth of the runs' standard deviation away: what counts as settled above."""
_NEGLIGIBLE_WIDTH = 1e-9
"""An interval narrower than this share of its value is rounding: the solver's noise spares that output."""


@dataclass
class EgoResult(Result):
    output: str
    point: dict[str, Any]
    value: float
    outputs: dict[str, float]
    """Every scalar output at the best point."""
    calls: int
    failed: int
    history: Array = field(metadata=HIDDEN)
    """Each run's value; NaN where it failed or broke a constraint."""
    interval: list[float] | None = None
    """For a random solver: the 95% interval of ``value``, which is the mean of fresh runs at the point."""


class _Trials:
    """The n runs that a search has made so far."""

    runs: Runs
    points: Array
    """In the inputs' own units, (n, d)."""
    values: Array
    """Of the output that is optimised, (n,); NaN where a run failed."""
    margins: list[Array]
    """For each constraint, by how much each run meets it: negative if it does not."""
    is_feasible: Array
    """Whether each run succeeded and met every constraint."""

    def __init__(self, output: str, is_minimised: bool, constraints: list[str], context: Context) -> None:
        self.output = output
        self.sign = 1 if is_minimised else -1
        self.context = context
        self.cube = Cube(context.inputs)
        # These only read margins from runs that are made here, so they need no budget.
        events = [read_event(text, context.inputs, context.model.outputs) for text in constraints]
        self.limits = [
            LimitState(event, context.inputs, context.model, budget=0, failed_is_event=False) for event in events
        ]
        self.unit = np.empty((0, context.inputs.dimension))
        """The points in the unit cube, (n, d)."""
        self.batches: list[Runs] = []

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def costs(self) -> Array:
        """The values, with the sign that makes the least one the best."""
        return self.sign * self.values

    def run(self, unit: Array) -> None:
        """Run the model at a batch of points of the unit cube."""
        self.batches.append(self.context.model(self.cube.to_inputs(unit)))
        self.unit = np.vstack([self.unit, unit])
        self.runs = Runs.join(self.batches)
        self.points = self.cube.to_inputs(self.unit)
        _, self.values = self.runs.scalar(self.output)
        self.margins = [limit.margins(self.points, self.runs) for limit in self.limits]
        self.is_feasible = np.all([self.runs.ok, *(margin >= 0 for margin in self.margins)], axis=0)

    def search(self, rng: Rng) -> Search:
        return Search(self.unit, self.costs, self.margins, self.context.model.stochastic, rng)

    def infeasible_error(self) -> StepError:
        runs = count(len(self), "run")
        return StepError(f"none of {runs} meets the constraints; raise the budget, or loosen them")

    def result(self, rows: Array, warnings: list[str]) -> EgoResult:
        """The result whose optimum is the mean of these runs, which are all at one point."""
        inputs, runs, point = self.context.inputs, self.runs, self.points[rows[:1]]
        if runs.failed:
            warnings = [f"{count(runs.failed, 'run')} failed, and the search kept away from there.", *warnings]
        return EgoResult(
            output=self.output,
            point=inputs.describe(point[0]),
            value=self.values[rows].mean(),
            outputs={name: values[rows].mean() for name, values in runs.scalars.items()},
            calls=len(runs),
            failed=runs.failed,
            history=np.where(self.is_feasible, self.values, np.nan),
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
    size: Count | None = None
    """Runs in each batch; by default the study's `batch`, up to a quarter of the budget, or else 4."""
    model: ModelStep = None

    @model_validator(mode="after")
    def _one_goal(self) -> Self:
        if (self.minimize is None) == (self.maximize is None):
            raise StudyError("give either minimize or maximize, with the name of an output")
        return self

    @property
    def _output(self) -> str:
        output = self.maximize if self.minimize is None else self.minimize
        assert output is not None
        return output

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
        dimension = plan.inputs.dimension
        if not 0 < dimension <= MAX_DIMENSION or self.budget < dimension + _LEAST_SPARE_BUDGET:
            raise StudyError(
                f"this takes from 1 to {MAX_DIMENSION} uncertain inputs, and a budget of {_LEAST_SPARE_BUDGET} more "
                "runs than inputs",
                "budget",
            )
        confirming = self._confirming_runs(dimension) if plan.stochastic and not self.model else 0
        rounds = self._schedule(dimension, self.budget - confirming, plan.batch).rounds(self.budget - confirming)
        if confirming:
            rounds = rounds._replace(number=rounds.number + 1)
        return Forecast(self.budget, at_most=True, scheme=_SCHEME, outputs=plan.outputs).in_rounds(rounds)

    def run(self, context: Context) -> EgoResult:
        dimension = context.inputs.dimension
        trials = _Trials(self._output, bool(self.minimize), self.constraints, context)
        confirming = self._confirming_runs(dimension) if context.model.stochastic else 0
        search_budget = self.budget - confirming
        self._search(trials, search_budget, context.rng)

        is_exhaustive = len(trials) < search_budget  # it found no point left to run
        warnings = []
        if search_budget < RUNS_PER_INPUT * dimension and not is_exhaustive:
            warnings.append(
                f"{count(self.budget, 'run')} are few for a search over {count(dimension, 'input')}, and a better "
                f"point may well exist; raise the budget to {RUNS_PER_INPUT * dimension + confirming} or more."
            )
        if confirming:
            return self._confirmed(trials, confirming, context.rng, warnings)
        if not trials.is_feasible.any():
            raise trials.infeasible_error()
        costs = np.where(trials.is_feasible, trials.costs, np.inf)
        last_runs = len(trials.batches[-1])
        if context.batch:  # what the budget leaves for the last batch may be too little to show anything
            last_runs = max(last_runs, self._schedule(dimension, search_budget, context.batch).batch)
        before_last_batch = costs[:-last_runs]
        late_gain = before_last_batch.min(initial=np.inf) - costs.min()
        if late_gain > LATE_GAIN * np.nanstd(trials.values) and not is_exhaustive and not warnings:
            cure = "raise the budget, or lower 'batch'" if context.batch else "raise the budget"
            warnings.append(f"The last batch still improved the result notably; {cure}.")
        return trials.result(np.array([costs.argmin()]), warnings)

    def _confirming_runs(self, dimension: int) -> int:
        wanted = max(FEWEST_CONFIRMING, int(CONFIRMING_SHARE * self.budget))
        return min(wanted, self.budget - dimension - _SPARE_RUNS)

    def _schedule(self, dimension: int, budget: int, batch: int | None) -> Schedule:
        """The first design is a whole number of batches, if the budget allows."""
        least = _FEWEST_FIRST_PER_INPUT * dimension + _SPARE_RUNS
        wanted = max(least, min(budget // _FIRST_DESIGN_DIVISOR, _MOST_FIRST_PER_INPUT * dimension))
        if batch and not self.size:
            return fitted_schedule(budget, batch, first=wanted, least_first=least, fewest_batches=_FEWEST_BATCHES)
        size = self.size or SMALLEST_BATCH
        return Schedule(min(budget, size * math.ceil(wanted / size)), size, OWN_SIZE if self.size else "")

    def _search(self, trials: _Trials, budget: int, rng: Rng) -> None:
        """Run batches until the budget is spent, or every point of a discrete range has been run."""
        context, snapped = trials.context, trials.cube.snapped
        first, size, _ = self._schedule(context.inputs.dimension, budget, context.batch)
        hypercube = (positions(rng.random((first, context.inputs.dimension))) + 0.5) / first
        trials.run(context.model.recall(snapped(optimise(hypercube, "maximin", rng))))
        while len(trials) < budget:
            with few_threads():
                batch = trials.search(rng).choose(min(size, budget - len(trials)), snapped, spread=bool(context.batch))
            batch = context.model.recall(batch)
            if not len(batch):
                return
            trials.run(batch)

    def _confirmed(self, trials: _Trials, size: int, rng: Rng, warnings: list[str]) -> EgoResult:
        """For a random solver: run the point that is best on average afresh, and report those runs alone."""
        with few_threads():
            point = trials.context.model.recall(trials.search(rng).recommend(trials.cube.snapped))
        if not len(point):
            raise trials.infeasible_error()
        searched_costs = trials.costs[trials.is_feasible]
        first_row = len(trials)
        trials.run(np.repeat(point, size, axis=0))
        rows = first_row + np.flatnonzero(trials.batches[-1].ok)
        if len(rows) < 2:
            raise StepError("the runs that were to confirm the best point failed; `uqflow status` says why")

        costs = trials.costs[rows]
        if searched_costs.size and costs.mean() - _half_width(costs) > np.median(searched_costs):
            warnings.append("Fresh runs at the best point are worse than most of the search's own; raise the budget.")
        for text, margins in zip(self.constraints, trials.margins, strict=True):
            warnings += _noisy_constraint_warnings(text, margins[rows])
        result = trials.result(rows, warnings)
        half_width = _half_width(trials.values[rows])
        result.interval = [result.value - half_width, result.value + half_width]
        return result

    def outputs_read(self, result: EgoResult) -> list[str]:
        return [result.output, *(name for text in self.constraints for name in parse_formula(text).names())]

    def quantities(self, result: EgoResult) -> dict[str, Quantity]:
        of_seed = np.nanstd(result.history) / _SEED_SPREAD_DIVISOR
        of_noise = np.ptp(result.interval) / 4 if result.interval else 0.0  # a 95% interval spans about 4 errors
        return {f"best {result.output}": Quantity(result.value, float(np.hypot(of_seed, of_noise)))}

    def show(self, result: EgoResult, context: Context, section: Section) -> None:
        extreme = "least" if self.minimize else "greatest"
        name = f"mean {result.output}" if result.interval else result.output
        amount = context.amount(result.output, result.value, 6)
        if result.interval and np.ptp(result.interval) > _NEGLIGIBLE_WIDTH * abs(result.value):
            amount = f"{context.amount(result.output, result.value)} (95% interval {span(*result.interval)})"
        section.answer(
            f"The {extreme} {name} found in {count(result.calls, 'run')} is {amount}. No search can prove it global."
        )
        rows = [[key, context.amount(key, value, 6)] for key, value in result.point.items()]
        section.table("The best point", ["input", "value"], rows, brief=True)

        runs = np.arange(1, result.calls + 1)
        panel = Panel("runs", context.label(result.output)).points(runs, result.history, "feasible runs", "grey")
        if result.interval:
            panel.rule(y=result.value, label="mean at the best point")
        else:
            better = np.fmin if self.minimize else np.fmax
            panel.line(runs, better.accumulate(result.history), "best so far")
        section.figure("progress", "The best value against the number of runs.", [panel])


def _half_width(values: Array) -> float:
    """Of Student's 95% interval for the mean of independent values."""
    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values)))


def _noisy_constraint_warnings(constraint: str, margins: Array) -> list[str]:
    """A warning if any of the fresh runs at the best point, whose margins these are, breaks a constraint."""
    broken = int((margins < 0).sum())
    if not broken:
        return []
    verdict = "fails" if margins.mean() < -_half_width(margins) else "is only meant to hold"
    return [
        f"With the solver's noise, {constraint} {verdict} on average: {broken} of {len(margins)} fresh runs at the "
        "best point break it. If single runs must meet it, tighten it."
    ]
