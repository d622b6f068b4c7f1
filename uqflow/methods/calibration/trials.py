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
"""A stochastic solver's trial is the mean of up to so many runs of each experiment."""
_ITERATIONS_BEFORE_REPLICATES = 40
"""A budget goes to replicates only beyond what so many iterations need."""
_FINAL_REPLICATES = 4
"""The estimate itself gets so many times as many, with fresh seeds: its error goes straight into the result."""
_LEAST_FINAL = 8
_STARTS_PER_PARAMETER = 5


class BudgetSpent(Exception):
    pass


def least_trials(parameters: int, stochastic: bool) -> int:
    """The starting points, one iteration and a last Jacobian; and what it takes to measure a solver's noise."""
    return 9 * parameters + 2 + (_LEAST_FINAL + 2 if stochastic else 0)


class Trials:
    """Parameters are in units of their priors: from the median, in half-widths of the central 68%.

    A stochastic solver gets the same seeds in every trial, so that its noise cancels in differences if it heeds them.
    """

    def __init__(self, data: Observations, context: Context, budget: int) -> None:
        self.data, self.model, self.rng, self.budget, self.calls = data, context.model, context.rng, budget, 0
        self.laws = [context.inputs.laws[column] for column in data.parameters]
        self.centre = np.array([law.median for law in self.laws])
        self.scale = np.array([np.ptp(law.from_unit(np.array([0.16, 0.84]))) / 2 for law in self.laws])
        self.low, self.high = (
            (np.array([getattr(law, end) for law in self.laws]) - self.centre) / self.scale for end in ("low", "high")
        )
        self.rounding = np.zeros(len(data.values))
        """The standard deviation that the printed digits give each prediction."""
        self.starts = np.empty((0, len(self.laws)))
        self.failure = ""
        """Why the latest trial to fail did."""
        self._known: dict[bytes, Array] = {}
        self._held: dict[bytes, Array] = {}
        self._seeds: Array | None = None
        """With a row for each replicate, and a column for each experiment."""
        self._replicates, self._final = 1, 0
        if self.model.stochastic:
            iteration = len(data.conditions) * (2 * len(self.laws) + 2)
            self._replicates = int(np.clip(budget // (_ITERATIONS_BEFORE_REPLICATES * iteration), 1, MOST_REPLICATES))
            self._final = max(_LEAST_FINAL, _FINAL_REPLICATES * self._replicates)
            self._seeds = self._new_seeds(self._replicates)

    def parameters(self, rows: Array) -> Array:
        return self.centre + self.scale * rows

    def start(self) -> None:
        """Try the medians, and a few points spread over the priors."""
        count = len(self.laws)
        unit = np.vstack([np.full(count, 0.5), halton(_STARTS_PER_PARAMETER * count, count, self.rng)])
        points = np.column_stack([law.from_unit(u) for law, u in zip(self.laws, unit.T, strict=True)])
        self.starts = (points - self.centre) / self.scale
        self.rounding = rounding_errors(self.data, self._run(self.starts).runs)

    @property
    def iterations_left(self) -> float:
        return (self.budget - self.calls) / (len(self.data.conditions) * self._replicates * (2 * len(self.laws) + 1))

    def predict(self, rows: Array, last: bool = False) -> Array:
        """(trials, measurements). All but the ``last`` calls leave room for a Jacobian and the final replicates."""
        if new := [row for row in rows if row.tobytes() not in self._known]:
            trials = self._replicates * (len(new) + 2 * len(self.laws)) + self._final
            if not last and self.calls + len(self.data.conditions) * trials > self.budget:
                raise BudgetSpent
            self._run(np.array(new))
        return np.array([self._known[row.tobytes()] for row in rows])

    def held(self, at: Array) -> Array:
        return self._held[at.tobytes()]

    def best(self, sigma: Array) -> Array:
        with np.errstate(over="ignore"):
            squares = (((np.array(list(self._known.values())) - self.data.values) / sigma) ** 2).sum(axis=1)
        if np.isnan(squares).all():
            raise StepError(f"every trial of the parameters has a failed run: {self.failure}")
        return np.frombuffer(list(self._known)[np.nanargmin(squares)])

    def noise_left(self, at: Array) -> Array:
        """The standard deviation of each prediction that common seeds do not remove, pooled by output."""
        assert self._seeds is not None
        first, second = self._predict(np.array([at, at]), self._seeds[[0, 0]]).values
        return pooled(self.data, np.nan_to_num(first - second)) / np.sqrt(2 * self._replicates)

    def final_replicates(self, at: Array) -> Array:
        """(replicates, measurements), with seeds that the search has not seen and so cannot have been lucky with."""
        size, self._final = self._final, 0
        values = self._predict(np.tile(at, (size, 1)), self._new_seeds(size)).values
        return values[~np.isnan(values).any(axis=1)]

    def _new_seeds(self, replicates: int) -> Array:
        return self.rng.integers(2**32, size=(replicates, len(self.data.conditions)))

    def _predict(self, rows: Array, seeds: Array | None) -> Predictions:
        found = self.data.predict(self.model, self.parameters(rows), seeds)
        self.calls += len(found.runs)
        self.failure = found.failure or self.failure
        return found

    def _run(self, rows: Array) -> Predictions:
        seeds = None if self._seeds is None else np.tile(self._seeds, (len(rows), 1))
        found = self._predict(np.repeat(rows, self._replicates, axis=0), seeds)
        keys, shape = [row.tobytes() for row in rows], (len(rows), self._replicates, -1)
        self._known |= zip(keys, found.values.reshape(shape).mean(axis=1), strict=True)
        self._held |= zip(keys, found.held.reshape(shape).max(axis=1), strict=True)
        return found


def pooled(data: Observations, errors: Array) -> Array:
    """For each measurement, the root mean square of its output's errors."""
    return np.sqrt(np.bincount(data.output_of, errors**2) / np.maximum(np.bincount(data.output_of), 1))[data.output_of]
