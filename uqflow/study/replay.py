"""Giving a resumed step the batches that it asked for before, so that it pays for none of them again.

A method is deterministic, but only on one kind of processor: other BLAS kernels round differently, and the ledger finds
a run by its point to the last bit. So the ledger also keeps each step's *trail*, which lists in order

- every batch of points that it asked for. A point that now differs only by rounding is replaced by the recorded one;
- every choice that it passed to ``Model.recall``, because a fit or a search makes far more than rounding of it.

A choice is recalled only while the step is the same and has been given the same outputs. From the first place where
that fails the trail is written anew, so a resumed step does only what a fresh one could have done.
"""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, cast

import numpy as np

from uqflow.errors import StepError
from uqflow.execution.executor import Executor
from uqflow.execution.worker.runner import explain
from uqflow.inputs.joint import Inputs
from uqflow.ledger.fingerprint import digest
from uqflow.models.model import Choice, Model, Runs
from uqflow.numerics.arrays import Array, Rng

ROUNDING = 1e-9
"""Of an input's interquartile range. It leaves room for an error of 1e-16 that an ill-conditioned solve has magnified,
and is far below any step of a finite difference."""
_LAST_BITS = 8
"""And so many units in the last place, for an input whose spread is tiny beside its value."""
MOST_VALUES = 5_000_000
"""A trail ends before the batch that would make it hold more, which bounds it to 40 MB."""
OTHER_POINTS = (
    "This step asks for other points than it did last time, though its options and its earlier runs are the same. "
    "Another processor, another version of a library or a new output can do that. The earlier runs stay in the ledger."
)
_FAILURES = " failures"
"""In a history, beside the outputs, none of whose names starts with a space."""


@dataclass
class _Entry:
    """One place of a trail."""

    kind: Literal["batch", "choice"]
    history: dict[str, str]
    """By output, a digest of all its values in the step's earlier batches."""
    arrays: list[Array]
    rng_state: Any = None
    """For a choice: of the step's generator, of which a search uses more or less on another processor."""

    def packed(self) -> bytes:
        head = json.dumps({"kind": self.kind, "history": self.history, "rng_state": self.rng_state})
        buffer = io.BytesIO()
        np.savez(buffer, np.array(head), *self.arrays)
        return buffer.getvalue()

    @classmethod
    def unpack(cls, data: bytes) -> _Entry:
        head, *arrays = np.load(io.BytesIO(data), allow_pickle=False).values()
        return cls(arrays=arrays, **json.loads(str(head)))


class Trail:
    """One step's entries in the ledger: followed while they apply, and from then on written anew."""

    def __init__(self, executor: Executor, identity: str) -> None:
        """``identity`` is a digest of everything that defines the step."""
        self.executor = executor
        self.history: dict[str, str] = {}
        self._identity = identity
        self._recorded = map(_Entry.unpack, executor.call(partial(executor.ledger.trail, identity)))
        self._is_following = True
        self._kept = 0
        """How many entries in the ledger stand."""
        self._unsaved: list[bytes] = []
        self._values = 0

    @property
    def outcome(self) -> str:
        """A digest of the step and of all that its runs gave."""
        return digest([self._identity, self.history])

    def next_recorded(self) -> _Entry | None:
        """What the step did at its next place last time. Then ``follow`` that entry, or ``add`` another."""
        return next(self._recorded, None)

    def can_follow(self, entry: _Entry) -> bool:
        return self._is_following and entry.history == self.history

    def follow(self, entry: _Entry) -> None:
        self._kept += 1
        self._values += sum(array.size for array in entry.arrays)

    def add(self, kind: Literal["batch", "choice"], arrays: list[Array], rng_state: Any = None) -> None:
        self._is_following = False
        self._values += sum(array.size for array in arrays)
        if self._values <= MOST_VALUES:
            self._unsaved.append(_Entry(kind, self.history, arrays, rng_state).packed())

    def note_outputs(self, runs: Runs) -> None:
        parts: dict[str, list[Array]] = {_FAILURES: [runs.ok]}
        parts |= {name: [values[runs.ok]] for name, values in runs.scalars.items()}
        for name, series in runs.series.items():
            parts[name] = [
                part[row] for row in np.flatnonzero(runs.ok).tolist() for part in (series.times, series.values)
            ]
        for name, arrays in parts.items():
            chained = hashlib.sha256(self.history.get(name, "").encode())
            for array in arrays:
                chained.update(np.ascontiguousarray(array).data)
            self.history[name] = chained.hexdigest()[:16]

    def save(self) -> None:
        if not self._unsaved:
            return
        try:
            self.executor.call(partial(self.executor.ledger.extend_trail, self._identity, self._kept, self._unsaved))
        except OSError as error:
            raise StepError(explain(error, self.executor.results)) from error
        self._kept += len(self._unsaved)
        self._unsaved = []


class ReplayedModel(Model):
    """A model of the ledger as one step calls it, following that step's trail."""

    def __init__(self, model: Model, step: str, inputs: Inputs, rng: Rng, trail: Trail) -> None:
        """``rng`` is the step's own generator."""
        super().__init__(model.outputs, model.tally, model.warnings, model.fingerprint, model.process, model.stochastic)
        self.model = model
        self.inputs = inputs
        self.rng = rng
        self.trail = trail
        self.step = step
        self._has_strayed = False

    def __call__(self, points: Array) -> Runs:
        return self._run(points, self.model)

    def seeded(self, points: Array, seeds: Array) -> Runs:
        return self._run(points, lambda recorded: self.model.seeded(recorded, seeds))

    def _run(self, points: Array, evaluate: Callable[[Array], Runs]) -> Runs:
        points = self._as_recorded(points)
        self.save()  # before the runs, which may outlive this driver
        runs = evaluate(points)
        self.trail.note_outputs(runs)
        self.save()
        return runs

    def save(self) -> None:
        if self.model.keeps_runs:
            self.trail.save()

    def _as_recorded(self, points: Array) -> Array:
        entry = self.trail.next_recorded()
        is_same = np.zeros(len(points), dtype=bool)
        if entry and entry.kind == "batch" and entry.arrays[0].shape == points.shape:
            is_same = equal_but_for_rounding(points, entry.arrays[0], self.inputs)
            points = np.where(is_same[:, None], entry.arrays[0], points)
        if entry and is_same.all() and self.trail.can_follow(entry):
            self.trail.follow(entry)
            return points
        if entry and not is_same.all():
            self._stray_from(entry)
        self.trail.add("batch", [points])
        return points

    def recall(self, choice: Choice) -> Choice:
        parts: list[Any] = list(choice) if isinstance(choice, tuple) else [choice]
        entry = self.trail.next_recorded()
        is_alike = entry and [array.ndim for array in entry.arrays] == [np.ndim(part) for part in parts]
        if entry and entry.kind == "choice" and is_alike and self.trail.can_follow(entry):
            self.trail.follow(entry)
            self.rng.bit_generator.state = entry.rng_state
            return _like(choice, entry.arrays)
        arrays = [np.asarray(part) for part in parts]
        if any(array.dtype.hasobject for array in arrays):
            raise TypeError("recall takes arrays of numbers, numbers and booleans, or one tuple of those")
        self.trail.add("choice", arrays, self.rng.bit_generator.state)
        if self.process:  # whose runs pass this model by
            self.trail.save()
        return choice

    def _stray_from(self, entry: _Entry) -> None:
        """Say so before the runs are paid for, unless outputs have changed, when other points are to be expected."""
        outputs_are_unchanged = entry.history.items() <= self.trail.history.items()
        if outputs_are_unchanged and not self._has_strayed:
            self.warnings.append(OTHER_POINTS)
            executor = self.trail.executor
            executor.call(partial(executor.monitor.notice, f"{self.step}: {OTHER_POINTS}"))
        self._has_strayed = True


def equal_but_for_rounding(points: Array, recorded: Array, inputs: Inputs) -> Array:
    """For each row of two (n, d) arrays. A discrete input must be equal."""
    if np.array_equal(points, recorded):
        return np.ones(len(points), dtype=bool)
    lowest, lower, upper, highest = inputs.from_unit(np.tile([[1e-9], [0.25], [0.75], [1 - 1e-9]], inputs.dimension))
    # Values of one sign may span many decades, and the smallest are then told apart by their own size.
    has_one_sign = lowest * highest > 0
    scale = np.where(has_one_sign, np.minimum(upper - lower, np.abs(recorded)), upper - lower)
    tolerance = ROUNDING * scale + _LAST_BITS * np.spacing(np.abs(recorded))
    tolerance[:, [law.discrete for law in inputs.laws]] = 0
    return (np.abs(points - recorded) <= tolerance).all(axis=1)


def _like(choice: Choice, arrays: list[Array]) -> Choice:
    """The recorded arrays, in the types of ``choice`` and its parts."""
    if not isinstance(choice, tuple):
        return cast(Choice, arrays[0] if isinstance(choice, np.ndarray) else arrays[0].item())
    parts = [_like(part, [array]) for part, array in zip(choice, arrays, strict=True)]
    is_named = hasattr(choice, "_fields")
    return cast(Choice, type(choice)(*parts) if is_named else tuple(parts))
