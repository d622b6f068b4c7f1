"""The model's predictions for a least-squares fit: remembered, counted against the budget, and averaged if random."""

from __future__ import annotations

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.base import Context
from uqflow.methods.calibration.observations import Observations, Predictions
from uqflow.methods.calibration.printing import rounding_errors
from uqflow.numerics.arrays import Array
from uqflow.numerics.halton import halton

MOST_REPLICATES = 8
"""A stochastic solver's trial is the mean of up to so many runs of each experiment. The cost grows with their number,
and the noise falls only with its square root."""
BOUND_MARGIN = 1e-12
"""In scaled units. Trials stay this far inside the bounds, at which a model is often undefined."""
_ITERATIONS_BEFORE_REPLICATES = 40
"""A budget goes to replicates only beyond what so many iterations need: reaching the optimum comes first."""
_FINAL_FACTOR = 4
"""The estimate itself gets so many times as many replicates as a trial, since its error goes straight into the
result."""
_LEAST_FINAL = 8
"""And at least so many, because their scatter has to give a standard deviation."""
_STARTS_PER_PARAMETER = 5
"""Trials spread over the priors before the search. More would find more valleys; these cost about two iterations."""
_ITERATIONS_IN_HAND = 10
"""Trials are run ahead only while the budget holds so many iterations, so that a tight one wastes no run."""
_ONE_DEVIATION = (0.16, 0.84)
"""The probabilities of a normal law at one deviation from its mean. These quantiles give any prior a scale."""


class BudgetSpent(Exception):
    """The next trials would use runs that are needed to conclude."""


def least_trials(parameters: int, stochastic: bool) -> int:
    """The fewest trials with which a fit can conclude."""
    starts = 1 + _STARTS_PER_PARAMETER * parameters
    jacobian = 2 * parameters
    iteration = jacobian + 1
    noise = _LEAST_FINAL + 2 if stochastic else 0  # the final replicates, and the pair of ``Trials.noise_left``
    return starts + iteration + jacobian + noise


class Trials:
    """The model as a function of the scaled parameters, x = (theta - centre) / scale.

    The centre is the prior's median, and the scale half the width of its central 68%, so every x is of order 1.
    No trial is run twice. A stochastic solver gets the same seeds in every trial (common random numbers), so that its
    noise cancels in differences if it heeds them.
    """

    def __init__(self, data: Observations, context: Context, budget: int) -> None:
        self.data, self.model, self.rng, self.budget = data, context.model, context.rng, budget
        self.calls = 0
        self.batch = context.batch
        self.laws = [context.inputs.laws[column] for column in data.parameters]
        self.centre = np.array([law.median for law in self.laws])
        self.scale = np.array([np.ptp(law.from_unit(np.array(_ONE_DEVIATION))) / 2 for law in self.laws])
        self.low = self._scaled(np.array([law.low for law in self.laws]))
        self.high = self._scaled(np.array([law.high for law in self.laws]))
        self.rounding = np.zeros(len(data.values))
        """(m,). The standard deviation that the printed digits give each prediction."""
        self.starts = np.empty((0, len(self.laws)))
        """(n, p). The first trials."""
        self.failure = ""
        """Why the latest trial to fail did."""
        # Both are keyed by the bytes of x.
        self._known: dict[bytes, Array] = {}
        self._held: dict[bytes, Array] = {}
        self._replicates = 1
        self._final_replicates = 0
        self._seeds: Array | None = None
        """(replicates, experiments), for a stochastic solver."""
        if self.model.stochastic:
            iteration = len(data.conditions) * (2 * len(self.laws) + 2)
            self._replicates = int(np.clip(budget // (_ITERATIONS_BEFORE_REPLICATES * iteration), 1, MOST_REPLICATES))
            self._final_replicates = max(_LEAST_FINAL, _FINAL_FACTOR * self._replicates)
            self._seeds = self._new_seeds(self._replicates)

    def _scaled(self, parameters: Array) -> Array:
        return (parameters - self.centre) / self.scale

    def parameters(self, rows: Array) -> Array:
        """Scaled points (..., p) in the parameters' own units."""
        return self.centre + self.scale * rows

    def inside(self, point: Array) -> Array:
        """The nearest point that is strictly within the bounds."""
        return np.asarray(np.clip(point, self.low + BOUND_MARGIN, self.high - BOUND_MARGIN))

    def start(self) -> None:
        """Try the medians and a few points spread over the priors, and judge from them how the solver rounds."""
        count = len(self.laws)
        unit = np.vstack([np.full(count, 0.5), halton(_STARTS_PER_PARAMETER * count, count, self.rng)])
        points = np.column_stack([law.from_unit(u) for law, u in zip(self.laws, unit.T, strict=True)])
        self.starts = self._scaled(points)
        self.rounding = rounding_errors(self.data, self._run_and_remember(self.starts).runs)

    @property
    def iterations_left(self) -> float:
        """How many times the rest of the budget pays for a trial and its Jacobian."""
        return (self.budget - self.calls) / (len(self.data.conditions) * self._replicates * (2 * len(self.laws) + 1))

    def can_run_ahead(self, trials: int) -> bool:
        """Whether the study's batch holds so many trials, and they may be run before they are known to be needed."""
        runs = trials * len(self.data.conditions) * self._replicates
        return self.batch is not None and runs <= self.batch and self.iterations_left >= _ITERATIONS_IN_HAND

    def predict(self, rows: Array, concluding: bool = False) -> Array:
        """The predictions (n, m) of the trials (n, p), with NaN where a run fails.

        It raises ``BudgetSpent`` rather than touch the runs that are kept for one last Jacobian and the final
        replicates. Only a caller that is ``concluding`` may use those.
        """
        new = [row for row in rows if row.tobytes() not in self._known]
        if new:
            reserve = self._replicates * 2 * len(self.laws) + self._final_replicates
            needed = len(self.data.conditions) * (self._replicates * len(new) + reserve)
            if not concluding and self.calls + needed > self.budget:
                raise BudgetSpent
            self._run_and_remember(np.array(new))
        return np.array([self._known[row.tobytes()] for row in rows])

    def predict_one(self, at: Array, concluding: bool = False) -> Array:
        """The same for a single trial: from (p,) to (m,)."""
        return self.predict(at[None], concluding)[0]

    def held(self, at: Array) -> Array:
        """For a trial that has been run: which of its predictions are a short run's end value, (m,)."""
        return self._held[at.tobytes()]

    def best(self, sigma: Array) -> Array:
        """The trial so far with the least sum of squares, (p,)."""
        with np.errstate(over="ignore"):
            squares = (((np.array(list(self._known.values())) - self.data.values) / sigma) ** 2).sum(axis=1)
        if np.isnan(squares).all():
            raise StepError(f"every trial of the parameters has a failed run: {self.failure}")
        return np.frombuffer(list(self._known)[np.nanargmin(squares)])

    def noise_left(self, at: Array) -> Array:
        """The standard deviation that common seeds leave in each prediction of a stochastic solver, (m,).

        The trial is run twice with the same seeds. The difference has twice the variance of one run.
        """
        assert self._seeds is not None
        first, second = self._run(np.array([at, at]), self._seeds[[0, 0]]).values
        return pooled(self.data, np.nan_to_num(first - second)) / np.sqrt(2 * self._replicates)

    def final_replicates(self, at: Array) -> Array:
        """Repeats of one trial that have not failed, (replicates, m).

        Their seeds are new, so the search cannot have been lucky with them.
        """
        size = self._final_replicates
        self._final_replicates = 0  # the budget need not keep room for them any more
        values = self._run(np.tile(at, (size, 1)), self._new_seeds(size)).values
        return values[~np.isnan(values).any(axis=1)]

    def _new_seeds(self, replicates: int) -> Array:
        return self.rng.integers(2**32, size=(replicates, len(self.data.conditions)))

    def _run(self, rows: Array, seeds: Array | None) -> Predictions:
        found = self.data.predict(self.model, self.parameters(rows), seeds)
        self.calls += len(found.runs)
        if found.failure:
            self.failure = found.failure
        return found

    def _run_and_remember(self, rows: Array) -> Predictions:
        """Run every replicate of these trials, and remember each trial's mean."""
        seeds = None if self._seeds is None else np.tile(self._seeds, (len(rows), 1))
        found = self._run(np.repeat(rows, self._replicates, axis=0), seeds)
        keys = [row.tobytes() for row in rows]
        shape = (len(rows), self._replicates, -1)
        self._known |= zip(keys, found.values.reshape(shape).mean(axis=1), strict=True)
        self._held |= zip(keys, np.asarray(found.held.reshape(shape).any(axis=1)), strict=True)
        return found


def pooled(data: Observations, errors: Array) -> Array:
    """Each measurement's error (m,), replaced by the root mean square over the measurements of its output."""
    counts = np.maximum(np.bincount(data.output_of), 1)  # an output's column may be empty
    return np.sqrt(np.bincount(data.output_of, errors**2) / counts)[data.output_of]
