"""Running blocks of related points, whose differences the sensitivity methods take.

For a stochastic solver the runs of a block share their seed, and each block ends with two repeats of one of its runs.
The first repeat has the same seed, and shows the noise that is left in a difference: none if the solver takes its
seed, and all of it if not. The second has a fresh seed, and shows the noise itself. This scheme is uqflow's own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.base import Context
from uqflow.methods.sample import outputs_of, scalars_of
from uqflow.models.model import Runs
from uqflow.models.series import Series, time_weights
from uqflow.numerics.arrays import Array

NOISE_REPEATS = 2
FEWEST_BLOCKS = 4
"""If failures leave fewer, the step stops: their spread could give no useful interval."""
INDEX_TIMES = 100
"""Runs with times of their own are put on this many. An index sums over them, so it needs fewer than a curve does."""
CONSTANT_SPAN = 1e-12
"""An output whose range is under this share of its size varies by rounding alone, and has no indices."""
_LEAST_KEPT_BLOCKS = 0.5
"""If leaving out the short runs of a series would keep a smaller share of the blocks, all runs are cut instead."""
_VALUES_AT_ONCE = 20_000_000
"""A bound on memory: the points of one batch take 160 MB."""

# A block of a stochastic solver draws three seeds.
_SEEDS = 3
_COMMON_SEED, _SECOND_SEED, _FRESH_SEED = range(_SEEDS)


@dataclass(frozen=True)
class Layout:
    """The runs of one block."""

    width: int
    """Their number, without the repeats."""
    stochastic: bool
    repeated: int = 0
    """The run that is repeated."""
    second_seed: tuple[int, ...] = ()
    """Runs that share another seed than the rest, because they must not share the rest's noise."""

    @property
    def runs(self) -> int:
        """Their number, with the repeats."""
        return self.width + NOISE_REPEATS if self.stochastic else self.width

    @property
    def same_seed_repeat(self) -> int:
        """That repeat's place in the block."""
        return self.width

    @property
    def fresh_seed_repeat(self) -> int:
        return self.width + 1

    def seed_of_each_run(self) -> list[int]:
        """Which of the block's seeds each run takes, the repeats too."""
        own = [_SECOND_SEED if run in self.second_seed else _COMMON_SEED for run in range(self.width)]
        return [*own, _COMMON_SEED, _FRESH_SEED]


def run_blocks(context: Context, size: int, layout: Layout, points_of: Callable[[slice], Array]) -> Runs:
    """Run ``size`` blocks, as many at once as fit in memory. Their runs come block after block.

    ``points_of`` gives the points of a slice of the blocks, with shape (blocks, width, d).
    """
    dimension = context.inputs.dimension
    seeds = None
    if layout.stochastic:
        seeds = context.rng.integers(2**32, size=(size, _SEEDS))[:, layout.seed_of_each_run()]
    at_once = max(1, _VALUES_AT_ONCE // (layout.runs * dimension))
    batches = []
    for start in range(0, size, at_once):
        blocks = slice(start, start + at_once)
        points = points_of(blocks)
        if seeds is None:
            batches.append(context.model(points.reshape(-1, dimension)))
        else:
            points = np.concatenate([points, points[:, [layout.repeated] * NOISE_REPEATS]], axis=1)
            batches.append(context.model.seeded(points.reshape(-1, dimension), seeds[blocks].ravel()))
    return Runs.join(batches)


class Varying(NamedTuple):
    """One output, ready for its indices.

    It is centred, and scaled so that its largest value is 1. Each time of a series is multiplied by the root of its
    share of the span, so that a sum of squares over the times is an integral over time.
    """

    values: Array
    """With shape (blocks, runs of a block, times). A scalar has one time."""
    blocks: Array
    """The numbers of those blocks among all that were run. One with a failed or a short run may be left out."""


def block_outputs(
    runs: Runs, layout: Layout, name: str | None, drop_failed: bool, warnings: list[str]
) -> dict[str, Varying | None]:
    """Each output of ``run_blocks``, or the named one; None for one that is constant. It adds to ``warnings``."""
    is_whole = np.asarray(runs.ok.reshape(-1, layout.runs).all(axis=1))
    if runs.failed:
        lost = f"{runs.failed:,} of {len(runs):,} runs failed ({runs.failures[~runs.ok][0].reason})"
        if not drop_failed:
            raise StepError(
                f"{lost}. Mend the cause and use --retry-failed, or leave out their blocks with 'drop_failed: true'"
            )
        if is_whole.sum() < FEWEST_BLOCKS:
            raise StepError(f"{lost}. Mend the cause and use --retry-failed")
        warnings.append(
            f"{lost}, so {int((~is_whole).sum()):,} of {len(is_whole):,} blocks are left out. "
            "The indices are then biased toward where the solver works."
        )
        runs = runs.take(np.repeat(is_whole, layout.runs))
    blocks = np.flatnonzero(is_whole)
    return {key: _varying(key, output, blocks, warnings) for key, output in outputs_of(runs, name).items()}


def table_outputs(runs: Runs, name: str | None, warnings: list[str]) -> dict[str, Varying | None]:
    """The same for a table of runs that all succeeded, in which each run is a block of its own."""
    rows = np.arange(len(runs))
    return {key: _varying(key, output, rows, warnings) for key, output in outputs_of(runs, name).items()}


def table_scalars(runs: Runs, name: str | None, warnings: list[str]) -> dict[str, Array | None]:
    """The same for the table's scalars alone, each as an (n, 1) array."""
    scalars: dict[str, Array | None] = {}
    for key, values in scalars_of(runs, name).items():
        output = _varying(key, values, np.arange(len(runs)), warnings)
        scalars[key] = None if output is None else output.values[:, 0]
    return scalars


def constant_warning(name: str) -> str:
    return f"{name} is constant up to rounding, so it has no indices."


def _varying(name: str, output: Array | Series, blocks: Array, warnings: list[str]) -> Varying | None:
    """From the runs of the blocks with these numbers, all of which succeeded."""
    if isinstance(output, Series):
        width = len(output.values) // len(blocks)
        values, is_kept, weights = _aligned_blocks(name, output, width, warnings)
        blocks = blocks[is_kept]
    else:
        width = len(output) // len(blocks)
        values, weights = output[:, None], np.ones(1)
    if np.ptp(values, axis=0).max() <= CONSTANT_SPAN * np.abs(values).max():
        warnings.append(constant_warning(name))
        return None
    centred = (values - values.mean(axis=0)) * np.sqrt(weights)
    return Varying((centred / np.abs(centred).max()).reshape(len(blocks), width, -1), blocks)


def _aligned_blocks(name: str, series: Series, width: int, warnings: list[str]) -> tuple[Array, Array, Array]:
    """A series on common times, without the blocks that have a short run.

    Returns the (runs, times) values, the mask of the blocks that are kept, and the times' weights.
    """
    aligned = series.aligned(name, INDEX_TIMES)
    is_kept = np.asarray(aligned.kept.reshape(-1, width).all(axis=1))
    if is_kept.mean() < _LEAST_KEPT_BLOCKS:  # the short runs are few, but most blocks have one
        aligned = series.aligned(name, INDEX_TIMES, may_leave_out=False)
        is_kept = np.ones(len(is_kept), dtype=bool)
    warnings += aligned.warnings
    values = aligned.values[np.repeat(is_kept, width)[aligned.kept]]  # it has rows only for the runs that it kept
    return values, is_kept, time_weights(aligned.times)
