"""Running blocks of related points, whose differences the sensitivity methods take.

For a stochastic solver the runs of a block share their seed, and each block repeats one of its runs twice. The repeat
with the same seed shows the noise that is left in a difference, all of it if the solver ignores its seed. The repeat
with another seed shows the noise itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.base import Context
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.model import Runs
from uqflow.models.series import Series, time_weights
from uqflow.numerics.arrays import Array

NOISE_REPEATS = 2
FEWEST_BLOCKS = 4
INDEX_TIMES = 100
"""An index sums over the times, so it needs fewer of them than a curve does."""
_VALUES_AT_ONCE = 20_000_000


@dataclass(frozen=True)
class Layout:
    """The runs of one block."""

    width: int
    """Without the repeats."""
    stochastic: bool
    repeated: int = 0
    """The run that is repeated."""
    second_seed: tuple[int, ...] = ()
    """Runs that share another seed than the rest, because they must not share the rest's noise."""

    @property
    def runs(self) -> int:
        return self.width + (NOISE_REPEATS if self.stochastic else 0)


def run_blocks(context: Context, size: int, layout: Layout, points_of: Callable[[slice], Array]) -> Runs:
    """Run ``size`` blocks, as many at once as fit in memory. ``points_of`` gives (blocks, width, d) points."""
    dimension = context.inputs.dimension
    streams = np.append(np.isin(np.arange(layout.width), layout.second_seed), [0, 2])
    seeds = context.rng.integers(2**32, size=(size, 3))[:, streams] if layout.stochastic else None
    step, parts = max(1, _VALUES_AT_ONCE // (layout.runs * dimension)), []
    for start in range(0, size, step):
        points = points_of(rows := slice(start, start + step))
        if seeds is None:
            parts.append(context.model(points.reshape(-1, dimension)))
        else:
            points = np.concatenate([points, points[:, [layout.repeated] * NOISE_REPEATS]], axis=1)
            parts.append(context.model.seeded(points.reshape(-1, dimension), seeds[rows].ravel()))
    return Runs.join(parts)


def whole_blocks(runs: Runs, width: int, drop: bool, warnings: list[str]) -> tuple[Runs, Array]:
    """The runs of the blocks without a failure, and the numbers of those blocks."""
    whole = np.asarray(runs.ok.reshape(-1, width).all(axis=1))
    if not runs.failed:
        return runs, np.flatnonzero(whole)
    lost = f"{runs.failed:,} of {len(runs):,} runs failed ({runs.failures[~runs.ok][0].reason})"
    if not drop:
        raise StepError(
            f"{lost}. Mend the cause and use --retry-failed, or leave out their blocks with 'drop_failed: true'"
        )
    if whole.sum() < FEWEST_BLOCKS:
        raise StepError(f"{lost}. Mend the cause and use --retry-failed")
    warnings.append(
        f"{lost}, so {int((~whole).sum()):,} of {len(whole):,} blocks are left out. "
        "The indices are then biased toward where the solver works."
    )
    return runs.take(np.repeat(whole, width)), np.flatnonzero(whole)


@dataclass(frozen=True)
class Varying:
    """One output, centred and scaled to order one, with each time of a series weighed by its share of the span."""

    values: Array
    """With shape (blocks, runs of a block, times)."""
    blocks: Array
    """Which of the blocks these are: one with a short series may be left out."""


def varying(
    runs: Runs, width: int, context: Context, name: str | None, warnings: list[str]
) -> dict[str, Varying | None]:
    """Each output of runs that all succeeded, in blocks of ``width``; None for one that is constant."""
    outputs: dict[str, Varying | None] = {}
    for key, found in Sample(context.inputs, np.empty(0), Scheme(""), runs).outputs(name).items():
        if isinstance(found, Series):
            values, blocks, weights = _aligned_blocks(key, found, width, warnings)
        else:
            values, blocks, weights = found[:, None], np.arange(len(found) // width), np.ones(1)
        if np.ptp(values, axis=0).max() <= 1e-12 * np.abs(values).max():
            warnings.append(f"{key} is constant up to rounding, so it has no indices.")
            outputs[key] = None
        else:
            centred = (values - values.mean(axis=0)) * np.sqrt(weights)
            outputs[key] = Varying((centred / np.abs(centred).max()).reshape(len(blocks), width, -1), blocks)
    return outputs


def varying_scalars(runs: Runs, context: Context, name: str | None, warnings: list[str]) -> dict[str, Array | None]:
    """The same for the scalars of a table, as (n, 1) arrays."""
    scalars = Sample(context.inputs, np.empty(0), Scheme(""), runs).scalars(name)
    outputs = varying(Runs(scalars, {}, runs.failures), 1, context, None, warnings)
    return {key: output.values[:, 0] if output else None for key, output in outputs.items()}


def _aligned_blocks(name: str, series: Series, width: int, warnings: list[str]) -> tuple[Array, Array, Array]:
    """The values of the blocks that keep all their runs, the numbers of those blocks, and the times' weights."""
    aligned = series.aligned(name, INDEX_TIMES)
    whole = np.asarray(aligned.kept.reshape(-1, width).all(axis=1))
    if whole.mean() < 0.5:  # a few short runs, but in most blocks
        aligned = series.aligned(name, INDEX_TIMES, may_leave_out=False)
        whole = np.ones(len(whole), dtype=bool)
    warnings += aligned.warnings
    values = aligned.values[np.repeat(whole, width)[aligned.kept]]
    return values, np.flatnonzero(whole), time_weights(aligned.times)
