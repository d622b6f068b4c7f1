"""The records behind a result's ``details`` and ``levels``.

Their keys and the order of their fields are those of results.json, which is released. A field's metadata may give
its ``key`` there, and may say that it is ``optional``: left out, not null, when it is None.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Literal

from uqflow.numerics.arrays import Array

_OPTIONAL = {"optional": True}

Treatment = Literal["left out", "listed", "sampled", "method"]
"""What a stratum got: no run, a run at each of its states, plain Monte Carlo, or the step's method."""


def as_entries(record: Any) -> dict[str, Any]:
    """A record as results.json holds it."""
    entries = {}
    for item in fields(record):
        value = getattr(record, item.name)
        if value is not None or not item.metadata.get("optional"):
            entries[item.metadata.get("key", item.name)] = _nested(value)
    return entries


def _nested(value: Any) -> Any:
    if isinstance(value, list):
        return [_nested(item) for item in value]
    return as_entries(value) if is_dataclass(value) else value


@dataclass(frozen=True)
class Stage:
    """A row of ``levels``: one level or round on the way to an estimate. Each method has a subclass."""


@dataclass(frozen=True)
class Route:
    """The way that `auto` chose."""

    name: Literal["monte_carlo", "kriging", "network", "subset"] = field(metadata={"key": "route"})
    why: str


@dataclass(frozen=True)
class WeightSpread:
    """How evenly the terms of an importance-sampling estimate share it."""

    effective_size: float
    largest_weight: float
    """The largest term's share of the sum."""


@dataclass(frozen=True)
class DefensivePart:
    """The share of the runs that were drawn from the inputs' own law, and the eps of [Bect2015] that gives it."""

    defensive_share: float
    eps: float


@dataclass(frozen=True)
class SurfaceCheck:
    """The probability according to the runs made on FORM's or SORM's surface."""

    runs: int
    probability: float


@dataclass(frozen=True)
class ClosestRun:
    inputs: dict[str, Any]
    outputs: dict[str, float]


@dataclass(kw_only=True)
class Approximation:
    """What FORM or SORM found. If no run came near the limit, ``closest`` stands in for the design point."""

    index: float | None = None
    noise_share: float | None = field(default=None, metadata=_OPTIONAL)
    """A stochastic solver's share of the margin's variance at the design point."""
    form: float | None = field(default=None, metadata=_OPTIONAL)
    """For SORM: the probability before the correction for curvature."""
    curvatures: Array | None = field(default=None, metadata=_OPTIONAL)
    check: SurfaceCheck | None = field(default=None, metadata=_OPTIONAL)
    design_point: dict[str, Any] | None = None
    importance: dict[str, float] | None = None
    probability: float | None = field(default=None, metadata={"key": "approximation"})
    """Before any correction by sampling."""
    closest: ClosestRun | None = field(default=None, metadata=_OPTIONAL)


@dataclass
class TrajectoryWeights:
    """How evenly the failing trajectories share a process's estimate."""

    effective_trajectories: float
    largest_weight: float
    variance_ratio: float | None
    """The variance of plain Monte Carlo at the same cost, over this estimate's."""


@dataclass(frozen=True)
class FailureSequence:
    jumps: list[str]
    share: float


@dataclass(frozen=True)
class FailureCauses:
    """How a process fails."""

    sequences: list[FailureSequence]
    components: dict[str, float]
    """For each component, the share of the failures in which it is out of its first state."""


@dataclass(frozen=True)
class StratumSummary:
    states: str
    mass: float
    probability: float | None
    """Of the event, within the stratum."""
    calls: int
    how: Treatment


@dataclass(frozen=True)
class Direction:
    """A direction of normal space along which the failing points differ from all points."""

    root_mean_square: float
    """Of their coordinate along it. For all points it is 1."""
    inputs: dict[str, float]
    """Its largest components."""


@dataclass(frozen=True)
class Structure:
    """The shape of the event, as its failing points show it."""

    directions: list[Direction]
    regions: list[float]
    """Each separate region's share of the probability, the largest first."""


@dataclass
class Details:
    """What a method has to say beside the probability. Each fills only the parts that concern it."""

    route: Route | None = None
    weights: WeightSpread | None = None
    defence: DefensivePart | None = None
    approximation: Approximation | None = None
    trajectories: TrajectoryWeights | None = None
    causes: FailureCauses | None = None
    theta: Array | None = None
    """The tuned parameters of `graph_is`."""
    strata: list[StratumSummary] | None = None
    structure: Structure | None = None

    def flattened(self) -> dict[str, Any]:
        """As results.json holds it: the entries of all the parts, in one mapping."""
        entries: dict[str, Any] = {}
        for name, part in vars(self).items():
            if is_dataclass(part):
                entries |= as_entries(part)
            elif part is not None:
                entries[name] = _nested(part)
        return entries
