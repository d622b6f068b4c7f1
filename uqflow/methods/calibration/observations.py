"""The measurements of a calibration, and the model's predictions of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.errors import StepError, unknown
from uqflow.models.model import Model, Runs
from uqflow.numerics.arrays import Array

SMALLEST_SIGMA = 1e-150
"""Data that the model fits exactly would have a sigma of 0. The square of this one does not underflow."""
_TIME_SLACK = 1e-3
"""A measurement may lie this share of a run's span beyond its end, since solvers print times with few digits."""


@dataclass
class Predictions:
    """What the model gives for each measurement, in n trials."""

    values: Array
    """(n, m). NaN where a run fails or stops too early."""
    held: Array
    """(n, m). Whether the run stopped before the measurement's time, and its end value is used instead."""
    runs: Runs
    failure: str = ""
    """Why one of the trials failed, if any did."""


@dataclass
class Observations:
    """The table of experiments, flattened to a list of m measurements."""

    parameters: list[int]
    """The parameters' columns among the inputs."""
    conditions: Array
    """(experiments, inputs). The distinct experiments as points, with the parameters still to fill in."""
    experiments: Array
    """(m,). Each measurement's row in ``conditions``."""
    outputs: list[str]
    output_of: Array
    """(m,). Each measurement's position in ``outputs``."""
    times: Array
    """(m,). NaN where the table gives none."""
    values: Array
    """(m,). The measured numbers."""
    noise: Array
    """(m,). Their stated standard deviations; NaN where none is given."""
    warnings: list[str]

    @property
    def unknown_noise(self) -> list[int]:
        """The positions in ``outputs`` of those whose noise has to be estimated."""
        return np.unique(self.output_of[np.isnan(self.noise)]).tolist()

    def noise_groups(self) -> list[Array]:
        """For each output whose noise has to be estimated, the mask of its measurements, (m,)."""
        return [self.output_of == index for index in self.unknown_noise]

    def points(self, parameters: Array) -> Array:
        """The points to run for trials (n, p): every experiment for the first trial, then for the second, and so on."""
        points = np.tile(self.conditions, (len(parameters), 1))
        points[:, self.parameters] = np.repeat(parameters, len(self.conditions), axis=0)
        return points

    def predict(self, model: Model, parameters: Array, seeds: Array | None = None) -> Predictions:
        """Run the trials (n, p) in one batch. ``seeds``, for a stochastic solver, is (n, experiments)."""
        points = self.points(parameters)
        runs = model(points) if seeds is None else model.seeded(points, seeds.ravel())
        shape = len(parameters), len(self.values)
        found = Predictions(np.full(shape, np.nan), np.zeros(shape, dtype=bool), runs)
        if runs.failed:
            found.failure = runs.failures[~runs.ok][0].reason
        if runs.ok.any():
            for index, name in enumerate(self.outputs):
                self._read_output(found, name, np.flatnonzero(self.output_of == index))
        return found

    def _read_output(self, found: Predictions, name: str, measurements: Array) -> None:
        """Fill in the predictions of one output, whose measurements have these indices."""
        runs, experiments = found.runs, self.experiments[measurements]
        if name in runs.scalars:
            by_trial = runs.scalars[name].reshape(-1, len(self.conditions))
            found.values[:, measurements] = by_trial[:, experiments]
            return
        if name not in runs.series:
            raise StepError("the observations have an " + unknown("output", name, [*runs.scalars, *runs.series]))
        if np.isnan(self.times[measurements]).any():
            raise StepError(f"{name} is a series, so the observations need a column 'time'")
        for experiment in np.unique(experiments).tolist():
            self._read_series(found, name, experiment, measurements[experiments == experiment])

    def _read_series(self, found: Predictions, name: str, experiment: int, measurements: Array) -> None:
        """Interpolate one experiment's series at its measurements' times.

        A trial whose run does not cover one of those times fails, unless the output has ``short_runs: hold``.
        """
        rows = np.arange(experiment, len(found.runs), len(self.conditions))  # this experiment's run in each trial
        trials = np.flatnonzero(found.runs.ok[rows])
        if not trials.size:
            return
        series = found.runs.series[name].take(rows[trials])
        times = self.times[measurements]
        starts, ends = (side[:, None] for side in series.spans())
        uncovered = np.abs(times - np.clip(times, starts, ends)) > _TIME_SLACK * (ends - starts)
        values = series.at(times)
        if found.runs.series[name].short_runs == "hold":
            found.held[np.ix_(trials, measurements)] = uncovered
        elif uncovered.any():
            values[uncovered] = np.nan
            first = uncovered.any(axis=1).argmax()
            found.failure = (
                f"{name} is observed outside the times of a run, {starts[first, 0]:g} to {ends[first, 0]:g}; lengthen "
                "the runs, or give the output 'short_runs: hold'"
            )
        found.values[np.ix_(trials, measurements)] = values
