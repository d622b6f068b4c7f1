"""Models that take a whole block of points in one call."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from uqflow.models.model import Model, Output, Runs
from uqflow.models.screening import fail_marked, warn_of_repeated_times
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array

Block = Callable[[Array], Mapping[str, Array | Series]]
_POINTS_AT_ONCE = 100_000
_VALUES_AT_ONCE = 2_000_000
"""These two bound a block's memory. The ledger finds a recorded block by its points, so changing them loses those."""


class BlockModel(Model):
    """Evaluates ``block`` on slices of the points, in this process, with no cost for each point."""

    def __init__(self, block: Block, outputs: dict[str, Output] | None = None, fingerprint: str = "") -> None:
        super().__init__(outputs, fingerprint=fingerprint)
        self.block = block
        self.failure_values: Sequence[float] = ()
        self._seen = np.empty(0, dtype=np.uint64)
        """The hashes of the points so far, sorted."""

    def __call__(self, points: Array) -> Runs:
        step = max(1, min(_POINTS_AT_ONCE, _VALUES_AT_ONCE // max(1, points.shape[1])))
        parts = []
        reused = np.zeros(len(points), dtype=bool)
        for start in range(0, len(points), step):
            outputs, reused[start : start + step] = self.evaluate(points[start : start + step])
            parts.append(Runs.of(outputs))
        runs = fail_marked(Runs.join(parts), self.failure_values)
        warn_of_repeated_times(runs, self.warnings)
        self._count(points, runs, reused)
        return runs

    def evaluate(self, points: Array) -> tuple[Mapping[str, Array | Series], bool]:
        """The outputs of one block, and whether they were recalled instead of computed."""
        return self.block(points), False

    def _count(self, points: Array, runs: Runs, reused: Array) -> None:
        """Tally the points that no earlier row or call had."""
        hashes, first_rows = np.unique(_hashes(points), return_index=True)
        places = np.searchsorted(self._seen, hashes)
        is_new = places == len(self._seen)
        is_new[~is_new] = self._seen[places[~is_new]] != hashes[~is_new]
        self._seen = np.insert(self._seen, places[is_new], hashes[is_new])
        rows = first_rows[is_new]
        self.tally.reused += int(reused[rows].sum())
        self.tally.executed += int((~reused[rows]).sum())
        self.tally.failed += int((~runs.ok[rows]).sum())


def _hashes(points: Array) -> Array:
    """64 bits for each row: the sum of its values' bits times fixed odd numbers, modulo 2^64.

    A product carries bits only upwards, and round values differ only in their high bits, so those are first moved down.
    """
    bits = np.ascontiguousarray(points, dtype=float).view(np.uint64)
    odd = np.random.default_rng(0).integers(0, 2**63, points.shape[1], dtype=np.uint64) * 2 + 1
    return (bits ^ (bits >> 32)) @ odd
