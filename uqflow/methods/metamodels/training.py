"""What a kind of metamodel is given to fit, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods.metamodels.predictor import OutputPredictor, ScalarPredictor, Scaling
from uqflow.methods.metamodels.summary import Details
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array

MOST_COMPONENTS = 15
"""Of a series. Each principal component costs a fit of its own."""
_RUNS_PER_COMPONENT = 4
"""The components are found on all the runs, so many of them from few runs would flatter the cross-validation."""
_NEGLIGIBLE_VARIANCE = 1e-6
"""The components that are dropped may hold this share of the variance, which shows in the sixth decimal of Q2."""


@dataclass(frozen=True)
class OutputRuns:
    """One output at the n successful runs that can be used for it. Points may repeat."""

    name: str
    points: Array
    """(n, d)."""
    values: Array
    """(n,), or (n, m) for a series."""
    time: Array | None
    """For a series, the (m,) times on which its runs were aligned."""
    caveats: list[str]
    """What the alignment had to do to the runs."""

    @classmethod
    def of(cls, sample: Sample, name: str) -> OutputRuns:
        output = sample.outputs(name)[name]
        if not isinstance(output, Series):
            return cls(name, sample.points, output, time=None, caveats=[])
        aligned = output.aligned(name, may_leave_out=sample.weights is None)  # a quadrature needs every run
        return cls(name, sample.points[aligned.kept], aligned.values, aligned.times, aligned.warnings)


@dataclass(frozen=True)
class Training:
    """The k distinct points to fit on. Runs at one point would flatter a cross-validation, so they are averaged."""

    inputs: Inputs
    points: Array
    """(k, d)."""
    repeats: Array
    """The (k,) numbers of runs at those points."""
    rows: Array
    """For each of the n runs, the row of its point."""
    scheme: Scheme
    weights: Array | None
    """The points' (k,) weights, if they are a quadrature that lost no run."""
    stochastic: bool

    @classmethod
    def of(cls, runs: OutputRuns, sample: Sample, stochastic: bool) -> Training:
        points, rows, repeats = np.unique(runs.points, axis=0, return_inverse=True, return_counts=True)
        rows = rows.ravel()  # NumPy 2.0.0 gives a column
        weights = None if sample.weights is None else np.bincount(rows, sample.weights)
        return cls(sample.inputs, points, repeats, rows, sample.scheme, weights, stochastic)

    @property
    def category_counts(self) -> list[int]:
        """For each input, its number of categories; 0 if it is numeric."""
        return [len(law.labels) for law in self.inputs.laws]

    def scaling(self) -> Scaling:
        return Scaling.of(self.points, self.category_counts)

    def averaged(self, values: Array) -> Array:
        """The mean at each point, (k,) or (k, m), of the runs' values, (n,) or (n, m)."""
        sums = np.zeros((len(self.points), *values.shape[1:]))
        np.add.at(sums, self.rows, values)
        return (sums.T / self.repeats).T


@dataclass(frozen=True)
class ScalarFit:
    """A predictor of one number, with its cross-validation."""

    predictor: ScalarPredictor
    held_out: Array
    """At each training point, the prediction of a fit that has not seen it; NaN where there is none."""
    details: Details | None = None
    warnings: tuple[str, ...] = ()


def as_scalars(values: Array, time: Array | None) -> tuple[OutputPredictor, Array]:
    """Reduce an output to c numbers a point: a scalar to itself, and a series to the scores of its main components.

    With the singular value decomposition ``values - mean = U diag(s) V'``, the modes are the first c rows of V' and the
    scores the first c columns of U diag(s). Returns the output's predictor, whose ``predictors`` are still to be
    fitted, and the (k, c) numbers that they must predict.
    """
    if time is None:
        return OutputPredictor([]), values[:, None]
    mean = values.mean(axis=0)
    left, singular_values, modes = np.linalg.svd(values - mean, full_matrices=False)
    variance_from = np.cumsum(singular_values[::-1] ** 2)[::-1]  # of each component and all those after it
    needed = (variance_from > _NEGLIGIBLE_VARIANCE * variance_from[0]).sum()
    allowed = min(MOST_COMPONENTS, max(1, len(values) // _RUNS_PER_COMPONENT))
    kept = int(np.clip(needed, 1, allowed))
    return OutputPredictor([], time=time, mean=mean, modes=modes[:kept]), (left * singular_values)[:, :kept]
