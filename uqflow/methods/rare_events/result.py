"""The result of a rare-event step, and what its failing points say of the inputs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods.base import HIDDEN, Decisive, Result
from uqflow.methods.rare_events.estimate import Estimate
from uqflow.numerics.arrays import Array

_MOST_DECISIVE = 2000
"""Enough points to place the event among the inputs. The engine may make a prediction at each."""
_LIKELIEST, _LIKELIEST_AMONG = 3, 50
"""Points reported, and the nearest ones among which they are sought, since chains repeat their points."""


class Driver(TypedDict):
    """The mean and deviation of an input's normal score, given the event: 0 and 1 if it plays no part."""

    shift: float
    spread: float


@dataclass
class RareEventResult(Result):
    probability: float | None
    """None where FORM or SORM found no design point, and no run came near the limit."""
    cv: float
    interval: tuple[float, float] | None
    calls: int
    converged: bool
    failed: int
    failed_share: float
    """The part of the probability that is made of failed runs."""
    levels: list[dict[str, float]]
    """``estimate.stages``, as results.json holds them."""
    drivers: dict[str, Driver]
    likeliest: list[dict[str, Any]]
    details: dict[str, Any]
    """``estimate.details``, as results.json holds them."""
    estimate: Estimate = field(metadata=HIDDEN)
    outputs_named: list[str] | None = field(default=None, metadata=HIDDEN)


def decisive(inputs: Inputs, normal: Array, weights: Array, cv: float) -> Decisive:
    """Where an answer is decided, from weighted points (n, d) of normal space. Many are thinned evenly by weight."""
    shares = weights / weights.sum()
    if len(shares) > _MOST_DECISIVE:
        marks = (np.arange(_MOST_DECISIVE) + 0.5) / _MOST_DECISIVE
        rows, counts = np.unique(np.searchsorted(np.cumsum(shares), marks), return_counts=True)
        normal, shares = normal[rows], counts / _MOST_DECISIVE
    return Decisive(inputs.from_normal(normal), shares, float(np.nan_to_num(cv)))


def drivers(inputs: Inputs, found: Estimate) -> dict[str, Driver]:
    """How each input differs among the failing points. A single point, such as FORM's, has no spread."""
    shares, scores = found.weights / found.weights.sum(), inputs.couple(found.points)
    shifts = shares @ scores
    spreads = np.sqrt(shares @ (scores - shifts) ** 2) if len(shares) > 1 else np.full(inputs.dimension, np.nan)
    return {
        name: Driver(shift=shift, spread=spread)
        for name, shift, spread in zip(inputs.names, shifts, spreads, strict=True)
    }


def likeliest(inputs: Inputs, normal: Array) -> list[dict[str, Any]]:
    """The inputs' values at the few different points that are nearest to the origin of normal space."""

    def nearest(points: Array, count: int) -> Array:
        return points[np.argsort((points**2).sum(axis=1))[:count]]

    distinct = np.unique(nearest(normal, _LIKELIEST_AMONG), axis=0)
    return [inputs.describe(point) for point in inputs.from_normal(nearest(distinct, _LIKELIEST))]
