"""Predictors of one number and of one output, and the scaling of points that they share.

The dataclasses here are saved field by field: see ``storage.py`` before changing their fields.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from uqflow.numerics.arrays import Array

_SKEWED_RATIO, _SKEWED_MEDIAN = 100, 0.1
"""A positive input is replaced by its logarithm if its greatest value is over 100 times its least, and its median is
under a tenth of its greatest. Most runs would otherwise crowd at one end of the range."""
_FLOOR_SHARE = 1e-6
"""Such an input is clipped at this share of its least value in the runs, so that a prediction at 0 is finite."""
_CHUNK_VALUES = 400_000
"""The numbers in each working array of a prediction: about 3 MB."""
_FEWEST_CHUNK_POINTS = 16
"""Under this many points at a time, the cost of Python's loop would dominate."""


class ScalarPredictor:
    """A fitted function that gives one number for each point.

    Subclasses are dataclasses of arrays and plain values, which is all that can be saved.
    """

    def predict(self, points: Array) -> Array:
        """The (n,) predictions at (n, d) points."""
        raise NotImplementedError


@dataclass
class Constant(ScalarPredictor):
    """The predictor of a number that is the same in every run."""

    value: float

    def predict(self, points: Array) -> Array:
        return np.full(len(points), self.value)


@dataclass
class OutputPredictor:
    """Predicts one output of the model.

    A scalar has one predictor. A series on m times has one for the score of each of its c principal components, and is
    predicted as ``mean + scores @ modes``.
    """

    predictors: list[ScalarPredictor]
    q2: float | None = None
    """The lower of the cross-validated and the test Q2, with the solver's noise not held against it; None if the
    output was not validated."""
    time: Array | None = None
    """A series' times, (m,)."""
    mean: Array | None = None
    """A series' mean over the runs, (m,)."""
    modes: Array | None = None
    """A series' principal components, (c, m)."""

    def combine(self, scores: Array) -> Array:
        """The output from the (n, c) values of its predictors: (n,) for a scalar, and (n, m) for a series."""
        if self.modes is None:
            return scores[:, 0]
        return self.mean + scores @ self.modes

    def predict(self, points: Array) -> Array:
        return self.combine(np.column_stack([predictor.predict(points) for predictor in self.predictors]))


@dataclass
class Scaling:
    """Turns (n, d) points into (n, f) features of order one, for kriging and networks.

    A very skewed input is replaced by its logarithm, and a categorical one by an indicator for each category. Each
    feature is then centred and scaled.
    """

    category_counts: Array
    """For each input, its number of categories; 0 if it is numeric."""
    floor: Array
    """For each input whose logarithm is taken, the positive value at which it is clipped; 0 for the others."""
    centre: Array
    scale: Array

    @classmethod
    def of(cls, points: Array, category_counts: Sequence[int] | None = None) -> Scaling:
        """The scaling that gives the features of these points a mean of 0 and a standard deviation of 1."""
        counts = np.zeros(points.shape[1], dtype=int) if category_counts is None else np.array(category_counts)
        low, median, high = np.quantile(points, [0, 0.5, 1], axis=0)
        is_skewed = (counts == 0) & (low > 0) & (high > _SKEWED_RATIO * low) & (median < _SKEWED_MEDIAN * high)
        floor = np.where(is_skewed, low * _FLOOR_SHARE, 0)
        features = cls(counts, floor, centre=np.zeros(1), scale=np.ones(1))(points)
        varies = np.ptp(features, axis=0) > 0
        return cls(counts, floor, features.mean(axis=0), np.where(varies, features.std(axis=0), 1))

    @classmethod
    def affine(cls, dimension: int, centre: float, scale: float) -> Scaling:
        """The scaling (x - centre) / scale of every input, for points whose spread is known beforehand."""
        no_categories, no_logarithms = np.zeros(dimension, dtype=int), np.zeros(dimension)
        return cls(no_categories, no_logarithms, np.full(dimension, centre), np.full(dimension, scale))

    def __call__(self, points: Array) -> Array:
        is_logged = self.floor > 0
        if is_logged.any():
            points = points.copy()
            points[:, is_logged] = np.log(np.maximum(points[:, is_logged], self.floor[is_logged]))
        if self.category_counts.any():
            columns = zip(points.T, self.category_counts, strict=True)
            points = np.hstack([_indicators(codes, count) if count else codes[:, None] for codes, count in columns])
        return (points - self.centre) / self.scale

    def feature_inputs(self) -> Array:
        """For each feature, the index of the input that it comes from."""
        return np.repeat(np.arange(len(self.category_counts)), np.maximum(self.category_counts, 1))


def _indicators(codes: Array, count: int) -> Array:
    """An (n, count) table that is true at each point's category."""
    return codes[:, None] == np.arange(count)


def in_chunks(function: Callable[[Array], Array], points: Array, width: int) -> Array:
    """Apply a function to a few points at a time, so that memory is bounded.

    ``width`` is how many numbers the function holds for each point.
    """
    step = max(_FEWEST_CHUNK_POINTS, _CHUNK_VALUES // max(width, 1))
    starts = range(0, max(len(points), 1), step)  # with no points, one call still gives the result its shape
    return np.concatenate([function(points[start : start + step]) for start in starts])
