"""Any number of runs in a bounded space: consecutive runs are summed up in blocks, which can be merged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from uqflow.nightly.columns import select
from uqflow.numerics.arrays import Array

MOST_BLOCKS = 200
"""For a step's first batch, and as many for its later ones. More would show smaller moves, in a longer baseline."""
_CHECKSUMS = 2**32
"""Checksums are added modulo this. They pass through floats when a baseline is read, and so stay exact."""
_COUNTS, _SUMMARIES = 3, 4
"""In a baseline, a block's line has three counts, then four summaries of every column: the fields of ``Blocks``."""


def scrambled(integers: Array) -> Array:
    """64 random-looking bits for each integer: the output function of SplitMix64, as given in [SplitMix64].

    Baselines depend on every bit, and NumPy's generators may change their streams from one release to another.
    """
    bits = integers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def checksums(rows: Array, points: Array) -> Array:
    """For each run, a hash of its place in the step, in the (n,) ``rows``, and of every bit of its (n, d) point."""
    bits = scrambled(rows)
    for column in points.T:
        bits = scrambled(bits ^ np.ascontiguousarray(column, dtype=float).view(np.uint64))
    return (bits % np.uint64(_CHECKSUMS)).astype(np.int64)


@dataclass(frozen=True)
class Blocks:
    """Summaries of consecutive runs. The first three fields have the shape (blocks,), the others (blocks, columns)."""

    size: Array
    failed: Array
    checksum: Array
    """Of the block's points; zero in a first batch, whose points have a signature instead."""
    total: Array
    """The sum over the runs that succeeded. A move of many runs in one direction shows in it."""
    signed: Array
    """The sum with a random sign on each run. Small moves of all the runs cancel in it, so one large move shows."""
    low: Array
    high: Array

    def __len__(self) -> int:
        return len(self.size)

    @classmethod
    def of_runs(cls, rows: Array, checksum: Array, values: Array, ok: Array) -> Blocks:
        """A block for each run. ``rows`` are the runs' places in their step, which fix their signs."""
        signs = np.where(scrambled(rows) & np.uint64(1), 1.0, -1.0)
        terms = np.nan_to_num(values)  # a failed run adds nothing
        return cls(
            size=np.ones_like(rows),
            failed=(~ok).astype(int),
            checksum=checksum,
            total=terms,
            signed=signs[:, None] * terms,
            low=values,
            high=values,
        )

    @classmethod
    def empty(cls, columns: int) -> Blocks:
        return cls.from_lines([], columns)

    def offsets(self) -> Array:
        """How many runs come before each block."""
        return np.cumsum(self.size) - self.size

    def merged(self, width: int) -> Blocks:
        """Into blocks of ``width`` runs; the last may be shorter. No present block may straddle two of them."""
        return self.merged_at(np.flatnonzero(self.offsets() % width == 0))

    def merged_at(self, starts: Array) -> Blocks:
        """Into blocks that begin at these of the present ones."""
        return Blocks(
            size=np.add.reduceat(self.size, starts),
            failed=np.add.reduceat(self.failed, starts),
            checksum=np.add.reduceat(self.checksum, starts) % _CHECKSUMS,
            total=np.add.reduceat(self.total, starts),
            signed=np.add.reduceat(self.signed, starts),
            low=np.fmin.reduceat(self.low, starts),
            high=np.fmax.reduceat(self.high, starts),
        )

    def followed_by(self, other: Blocks) -> Blocks:
        return Blocks(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def take(self, rows: Array) -> Blocks:
        return Blocks(*(getattr(self, f.name)[rows] for f in fields(self)))

    def select(self, names: Sequence[str], wanted: Sequence[str]) -> Blocks:
        """With the ``wanted`` columns, where ``names`` are those that it has."""
        return replace(
            self,
            total=select(self.total, names, wanted),
            signed=select(self.signed, names, wanted),
            low=select(self.low, names, wanted),
            high=select(self.high, names, wanted),
        )

    def to_lines(self) -> list[list[Any]]:
        counts = np.column_stack([self.size, self.failed, self.checksum]).tolist()
        values = np.hstack([self.total, self.signed, self.low, self.high]).tolist()
        return [first + rest for first, rest in zip(counts, values, strict=True)]

    @classmethod
    def from_lines(cls, lines: Sequence[Sequence[Any]], columns: int) -> Blocks:
        table = np.array(lines, dtype=float).reshape(len(lines), _COUNTS + _SUMMARIES * columns)
        size, failed, checksum = table[:, :_COUNTS].astype(np.int64).T
        total, signed, low, high = np.hsplit(table[:, _COUNTS:], _SUMMARIES)
        return cls(size, failed, checksum, total, signed, low, high)

    @classmethod
    def from_means(cls, lines: Sequence[Sequence[Any]], columns: int) -> Blocks:
        """From format 1, whose line is a block's size, its failed runs and its means."""
        table = np.array(lines, dtype=float).reshape(len(lines), 2 + columns)
        size, failed = table[:, :2].astype(np.int64).T
        unknown = np.full((len(lines), columns), np.nan)
        total = table[:, 2:] * (size - failed)[:, None]
        return cls(size, failed, np.zeros_like(size), total, signed=unknown, low=unknown, high=unknown)
