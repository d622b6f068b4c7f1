"""Any number of runs in a bounded space: consecutive runs are summed up in blocks, which can be merged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from uqflow.nightly.columns import select
from uqflow.numerics.arrays import Array

MOST_BLOCKS = 200
_CHECKSUMS = 2**32


def scrambled(integers: Array) -> Array:
    """64 random-looking bits for each integer, the same on every machine: SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = integers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def checksums(rows: Array, points: Array) -> Array:
    """For each run, a hash of its place in the step and of every bit of its point."""
    bits = scrambled(rows)
    for column in points.T:
        bits = scrambled(bits ^ np.ascontiguousarray(column, dtype=float).view(np.uint64))
    return (bits % np.uint64(_CHECKSUMS)).astype(np.int64)


@dataclass(frozen=True)
class Blocks:
    """The first three fields have a number for each block. The others have the shape (blocks, columns)."""

    size: Array
    failed: Array
    checksum: Array
    """Of the block's points."""
    total: Array
    signed: Array
    """The sum with a random sign on each run. Small moves of all the runs cancel in it, so one large move shows."""
    low: Array
    high: Array

    def __len__(self) -> int:
        return len(self.size)

    @classmethod
    def of_runs(cls, rows: Array, checksum: Array, values: Array, ok: Array) -> Blocks:
        """A block for each run. ``rows`` are the runs' places in their step."""
        signs = np.where(scrambled(rows) & np.uint64(1), 1.0, -1.0)
        known = np.nan_to_num(values)
        return cls(np.ones_like(rows), (~ok).astype(int), checksum, known, signs[:, None] * known, values, values)

    def merged(self, width: int) -> Blocks:
        """Into blocks of ``width`` runs; the last may be shorter."""
        first_rows = np.cumsum(self.size) - self.size
        return self.merged_at(np.flatnonzero(first_rows % width == 0))

    def merged_at(self, starts: Array) -> Blocks:
        size, failed, checksum, total, signed = (
            np.add.reduceat(part, starts) for part in (self.size, self.failed, self.checksum, self.total, self.signed)
        )
        low, high = np.fmin.reduceat(self.low, starts), np.fmax.reduceat(self.high, starts)
        return Blocks(size, failed, checksum % _CHECKSUMS, total, signed, low, high)

    def followed_by(self, other: Blocks) -> Blocks:
        return Blocks(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def take(self, rows: Array) -> Blocks:
        return Blocks(*(getattr(self, f.name)[rows] for f in fields(self)))

    def select(self, names: Sequence[str], wanted: Sequence[str]) -> Blocks:
        total, signed, low, high = (select(p, names, wanted) for p in (self.total, self.signed, self.low, self.high))
        return replace(self, total=total, signed=signed, low=low, high=high)

    def to_lines(self) -> list[list[Any]]:
        counts = np.column_stack([self.size, self.failed, self.checksum]).tolist()
        values = np.hstack([self.total, self.signed, self.low, self.high]).tolist()
        return [first + rest for first, rest in zip(counts, values, strict=True)]

    @classmethod
    def from_lines(cls, lines: Sequence[Sequence[Any]], columns: int) -> Blocks:
        table = np.array(lines, dtype=float).reshape(len(lines), 3 + 4 * columns)
        return cls(*table[:, :3].astype(np.int64).T, *np.hsplit(table[:, 3:], 4))

    @classmethod
    def from_means(cls, lines: Sequence[Sequence[Any]], columns: int) -> Blocks:
        """From format 1, whose line is a block's size, its failed runs and its means."""
        table = np.array(lines, dtype=float).reshape(len(lines), 2 + columns)
        size, failed = table[:, :2].astype(np.int64).T
        unknown = np.full((len(lines), columns), np.nan)
        return cls(size, failed, 0 * size, table[:, 2:] * (size - failed)[:, None], unknown, unknown, unknown)
