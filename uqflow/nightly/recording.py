"""What is remembered of a step's runs as its batches go by. Its size does not grow with theirs.

There are three kinds of memory: the outputs of the first runs, one by one; blocks, which sum up all the other runs; and
witnesses, a few runs from all over the step that are kept with their points. The numbers below trade the size of a
baseline against the smallest change that it can show. Existing baselines rely on ``ROWS`` and on the blocks' widths.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.models.model import Runs
from uqflow.nightly.blocks import MOST_BLOCKS, Blocks, checksums, scrambled
from uqflow.nightly.columns import part_of, select, tabulate
from uqflow.numerics.arrays import Array

ROWS = 2000
"""Runs of a first batch that are kept one by one. The others are kept in blocks."""
FIRST_WITNESSES, LATER_WITNESSES = 32, 256
"""From the first batch, and from the later ones. 256 miss a change to 2% of a step's runs one time in 180."""
_WITNESS_VALUES = 10_000
"""With many inputs or outputs there are fewer witnesses, so that they hold about this many numbers."""
_FEWEST_WITNESSES = 8
"""However many numbers that takes."""
_EXTREME_COLUMNS = 8
"""The least and the greatest run of so many outputs are witnesses too: tails and optima are decided there."""
_NARROWEST_BLOCK, _RUNS_A_COLUMN = 32, 8
"""A block holds at least so many runs, and more with many columns, since it takes four numbers for each."""
_BUFFERED_RUNS = 4096
"""Small batches wait until they make so many, which spares a method with thousands of them the overhead."""
_LEAST_SIGNATURE_WEIGHT = 0.1
"""So that every row and column counts in a signature."""
_SIGNATURE_DECIMALS = 7
"""Few enough that another CPU seldom writes another signature into a baseline."""


@dataclass(frozen=True)
class FirstBatch:
    """A step's first batch. Its points depend on the seed alone, so another night has them, and they are not stored."""

    size: int
    failed: int
    signature: float
    """Of its points."""
    columns: list[str]
    rows: Array
    """The (runs, columns) outputs of the first ``ROWS`` runs; NaN where one failed."""
    ok: Array
    """Which of those succeeded."""
    blocks: Blocks
    """The runs after them."""
    mean: Array | None
    """(columns,): over all the runs that succeeded, if at least two did."""
    std: Array | None

    def to_json(self) -> dict[str, Any]:
        table = {"size": self.size, "failed": self.failed, "points": self.signature, "columns": self.columns}
        if self.mean is not None:
            table |= {"mean": self.mean, "std": self.std}
        table["rows"] = [row if good else None for row, good in zip(self.rows, self.ok, strict=True)]
        if len(self.blocks):
            table["blocks"] = self.blocks.to_lines()
        return table

    @classmethod
    def from_json(cls, table: Mapping[str, Any], version: int) -> FirstBatch:
        columns = table["columns"]
        failed_row = [np.nan] * len(columns)
        rows = np.array([failed_row if row is None else row for row in table["rows"]], dtype=float)
        ok = np.array([row is not None for row in table["rows"]])
        read_blocks = Blocks.from_means if version == 1 else Blocks.from_lines
        blocks = read_blocks(table.get("blocks", []), len(columns))
        mean = np.array(table["mean"], dtype=float) if "mean" in table else None
        std = np.array(table["std"], dtype=float) if "std" in table else None
        return cls(table["size"], table["failed"], table["points"], columns, rows, ok, blocks, mean, std)


@dataclass(frozen=True)
class Witnesses:
    """Successful runs kept with their points, so that a night which goes to other points can repeat them."""

    rows: Array
    """Their places in the step, from 0, in order."""
    points: Array
    """(witnesses, inputs)."""
    values: Array
    """(witnesses, columns)."""

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, chosen: Array) -> Witnesses:
        return Witnesses(self.rows[chosen], self.points[chosen], self.values[chosen])

    def at_random(self, among: Array, most: int) -> Array:
        """The places of a random few of those in the mask ``among``.

        They are those whose rows have the least hashes. So thinning batch by batch keeps the same runs as thinning
        once at the end, and two nights keep the same rows.
        """
        places = np.flatnonzero(among)
        return places[np.argsort(scrambled(self.rows[places]))[:most]]

    def extremes(self, columns: list[str]) -> Array:
        """The places of the runs with the least and the greatest outputs."""
        if len(self) == 0:
            return np.empty(0, dtype=int)
        wanted = [place for place, name in enumerate(columns) if part_of(name) in ("", "min", "max")]
        values = np.nan_to_num(self.values[:, wanted[:_EXTREME_COLUMNS]])
        return np.append(values.argmin(axis=0), values.argmax(axis=0))


@dataclass(frozen=True)
class AllBatches:
    """A whole step. In a baseline, a witness's line is its row, counted from 1, then its point, then its outputs."""

    size: int
    columns: list[str]
    witnesses: Witnesses
    blocks: Blocks
    """The runs after the first batch."""

    def to_json(self) -> dict[str, Any]:
        kept = self.witnesses
        numbers = np.hstack([kept.points, kept.values]).tolist()
        lines = [[row + 1, *rest] for row, rest in zip(kept.rows.tolist(), numbers, strict=True)]
        return {"size": self.size, "columns": self.columns, "witnesses": lines, "blocks": self.blocks.to_lines()}

    @classmethod
    def from_json(cls, table: Mapping[str, Any]) -> AllBatches:
        columns, lines = table["columns"], table["witnesses"]
        kept = np.array(lines, dtype=float) if lines else np.empty((0, 1 + len(columns)))
        first_output = kept.shape[1] - len(columns)
        witnesses = Witnesses(kept[:, 0].astype(int) - 1, kept[:, 1:first_output], kept[:, first_output:])
        return cls(table["size"], columns, witnesses, Blocks.from_lines(table["blocks"], len(columns)))


def signature(inputs: Inputs, points: Array) -> float:
    """One number that tells designs apart, yet unlike a hash ignores the last bits, which differ between CPUs.

    It is sum_ij a_i b_j asinh((x_ij - median_j) / IQR_j). The terms are of order 1 whatever an input's unit or tails,
    and the weights a and b are all different, so that swapping rows or columns shows.
    """
    lower, upper = inputs.from_unit(np.full((2, inputs.dimension), [[0.25], [0.75]]))
    spread = np.where(upper > lower, upper - lower, 1)  # the quartiles of a discrete input may be one value
    terms = np.arcsinh((points - inputs.medians()) / spread)
    row_weights = _distinct_weights(points.shape[0], 2**0.5)
    column_weights = _distinct_weights(points.shape[1], 3**0.5)
    return round(float(row_weights @ terms @ column_weights), _SIGNATURE_DECIMALS)


def _distinct_weights(size: int, irrational: float) -> Array:
    """The fractional parts of the multiples of an irrational number never repeat."""
    fractions, _ = np.modf(np.arange(1, size + 1) * irrational)
    return fractions + _LEAST_SIGNATURE_WEIGHT


def _first_batch(inputs: Inputs, points: Array, columns: list[str], values: Array, ok: Array) -> FirstBatch:
    later_rows = np.arange(ROWS, len(ok))
    blocks = Blocks.of_runs(later_rows, np.zeros_like(later_rows), values[ROWS:], ok[ROWS:])
    if later_rows.size:
        parts = np.array_split(later_rows - ROWS, min(MOST_BLOCKS, later_rows.size))
        blocks = blocks.merged_at(np.array([part[0] for part in parts]))
    succeeded = values[ok]
    has_moments = len(succeeded) > 1
    return FirstBatch(
        size=len(ok),
        failed=len(ok) - len(succeeded),
        signature=signature(inputs, points),
        columns=columns,
        rows=values[:ROWS].copy(),
        ok=ok[:ROWS].copy(),
        blocks=blocks,
        mean=succeeded.mean(axis=0) if has_moments else None,
        std=succeeded.std(axis=0, ddof=1) if has_moments else None,
    )


class Recording:
    """One step's runs."""

    def __init__(self, inputs: Inputs, points: Array, runs: Runs) -> None:
        """From the first batch."""
        columns, values = tabulate(runs)
        self.first = _first_batch(inputs, points, columns, values, runs.ok)
        self.first_points = points[:ROWS].copy()
        self.seconds = np.empty(0) if runs.records is None else runs.records[runs.ok, 1]
        """How long each run of the first batch took."""
        self._size = len(points)
        self._columns = columns
        self._witnesses = self._thinned(Witnesses(np.arange(len(points)), points, values).take(runs.ok))
        self._blocks = Blocks.empty(len(columns))
        self._width = max(_NARROWEST_BLOCK, _RUNS_A_COLUMN * len(columns))
        self._waiting: list[tuple[Array, Runs]] = []
        self._waiting_runs = 0

    def add(self, points: Array, runs: Runs) -> None:
        self._waiting.append((points.copy(), runs.take(np.arange(len(runs)))))  # a method may write into its arrays
        self._waiting_runs += len(runs)
        if self._waiting_runs >= _BUFFERED_RUNS:
            self._absorb()

    def all_batches(self) -> AllBatches:
        self._absorb()
        return AllBatches(self._size, self._columns, self._witnesses, self._blocks)

    def _absorb(self) -> None:
        """Take the waiting batches into the blocks and the witnesses."""
        if not self._waiting:
            return
        points = np.concatenate([points for points, _ in self._waiting])
        runs = Runs.join([runs for _, runs in self._waiting])
        self._waiting = []
        self._waiting_runs = 0

        names, values = tabulate(runs)
        known = self._columns
        self._columns = list(dict.fromkeys(known + names))  # an earlier batch that failed whole may have named none
        values = select(values, names, self._columns)
        ok = runs.ok
        rows = self._size + np.arange(len(points))
        self._size += len(points)

        while self._size - self.first.size > MOST_BLOCKS * self._width:
            self._width *= 2  # so that each new block is two whole old ones
        fresh = Blocks.of_runs(rows, checksums(rows, points), values, ok)
        self._blocks = self._blocks.select(known, self._columns).followed_by(fresh).merged(self._width)

        kept = self._witnesses
        self._witnesses = self._thinned(
            Witnesses(
                np.append(kept.rows, rows[ok]),
                np.vstack([kept.points, points[ok]]),
                np.vstack([select(kept.values, known, self._columns), values[ok]]),
            )
        )

    def _thinned(self, runs: Witnesses) -> Witnesses:
        """Those of the runs that stay witnesses."""
        numbers_in_line = 1 + runs.points.shape[1] + len(self._columns)
        most = max(_FEWEST_WITNESSES, _WITNESS_VALUES // numbers_in_line)
        in_first = runs.rows < self.first.size
        chosen = [
            runs.at_random(in_first, min(FIRST_WITNESSES, most)),
            runs.at_random(~in_first, min(LATER_WITNESSES, most)),
            runs.extremes(self._columns),
        ]
        return runs.take(np.unique(np.concatenate(chosen)))


class Recorder:
    """Every step's runs, by the step's name."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.steps: dict[str, Recording] = {}

    def add(self, step: str, points: Array, runs: Runs) -> None:
        if not len(points):
            return
        with np.errstate(all="ignore"):  # a sum of huge outputs may overflow, and is then not compared
            if step in self.steps:
                self.steps[step].add(points, runs)
            else:
                self.steps[step] = Recording(self.inputs, points, runs)
