"""What every fitted regression of one number is, and the pieces that they share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from uqflow.numerics.arrays import Array, Rng


class Predictor:
    """Subclasses are dataclasses of arrays and plain values, which is all that gets saved."""

    def predict(self, points: Array) -> Array:
        raise NotImplementedError


class Fitted(NamedTuple):
    predictor: Predictor
    held_out: Array
    """At each training point, the prediction of a fit that has not seen it; NaN where there is none."""
    details: dict[str, Any]
    warnings: tuple[str, ...] = ()


@dataclass
class Constant(Predictor):
    value: float

    def predict(self, points: Array) -> Array:
        return np.full(len(points), self.value)


@dataclass
class Scaling:
    """Points as features of order one: a word as one indicator a value, and a very skewed input as its logarithm."""

    words: Array
    """For each input its number of words, or 0."""
    floor: Array
    """Above 0 for an input whose logarithm is taken."""
    centre: Array
    scale: Array

    @classmethod
    def of(cls, points: Array, words: Sequence[int] | None = None) -> Scaling:
        low, median, high = np.quantile(points, [0, 0.5, 1], axis=0)
        counts = np.zeros(points.shape[1], dtype=int) if words is None else np.array(words)
        skewed = (low > 0) & (high > 100 * low) & (median < 0.1 * high) & (counts == 0)
        scaling = cls(counts, np.where(skewed, low * 1e-6, 0), np.zeros(1), np.ones(1))
        features = scaling(points)
        spread = features.std(axis=0)
        scaling.centre, scaling.scale = features.mean(axis=0), np.where(np.ptp(features, axis=0) > 0, spread, 1)
        return scaling

    def __call__(self, points: Array) -> Array:
        if (logged := self.floor > 0).any():
            points = points.copy()
            points[:, logged] = np.log(np.maximum(points[:, logged], self.floor[logged]))
        if self.words.any():
            columns = zip(points.T, self.words, strict=True)
            points = np.hstack([x[:, None] == np.arange(count) if count else x[:, None] for x, count in columns])
        return (points - self.centre) / self.scale

    def owners(self) -> Array:
        """The input of each feature."""
        return np.repeat(np.arange(len(self.words)), np.maximum(self.words, 1))


def in_chunks(function: Callable[[Array], Array], points: Array, width: int) -> Array:
    """Apply a function that makes ``width`` numbers for each point, in bounded memory."""
    step = max(16, 400_000 // max(width, 1))
    return np.concatenate([function(points[start : start + step]) for start in range(0, max(len(points), 1), step)])


def folds(size: int, count: int, rng: Rng) -> Iterator[tuple[Array, Array]]:
    """The rows to fit on and the rows to predict, for each fold."""
    for held in np.array_split(rng.permutation(size), min(count, size)):
        yield np.setdiff1d(np.arange(size), held), held


def q2(observed: Array, predicted: Array) -> float:
    """One minus the share of the variance that is missed; for a series, summed over its times."""
    total = ((observed - observed.mean(axis=0)) ** 2).sum()
    missed = ((observed - predicted) ** 2).sum()
    floor = (1e-14 * np.abs(observed).max()) ** 2 * observed.size
    return float(1 - missed / total) if total > floor else 1.0 if missed <= 4 * floor else np.nan
