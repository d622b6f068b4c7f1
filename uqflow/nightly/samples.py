"""Testing whether two tables of runs come from the same solver, where they cannot be compared run by run."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from uqflow.nightly.columns import output_of, part_of
from uqflow.nightly.recording import FirstBatch
from uqflow.numerics.arrays import Array
from uqflow.options import ToleranceOptions
from uqflow.study.study import Study
from uqflow.wording import count

_FEWEST_FOR_SHAPE = 5
"""With fewer runs, only the means are compared."""
Test = tuple[float, str]
"""A p-value, and what is found if it is too small."""


@dataclass(frozen=True)
class _Column:
    rows: Array
    """The runs that are kept one by one; NaN where one failed."""
    mean: float
    std: float
    size: int

    @classmethod
    def of(cls, table: FirstBatch, name: str) -> _Column:
        assert table.mean is not None and table.std is not None
        place = table.columns.index(name)
        return cls(table.rows[:, place], table.mean[place], table.std[place], table.size - table.failed)

    @property
    def values(self) -> Array:
        return self.rows[np.isfinite(self.rows)]


def failures_text(old: FirstBatch, new: FirstBatch) -> str:
    return f"{new.failed:,} of {count(new.size, 'run')} failed, against {old.failed:,} in the baseline"


def sample_tests(study: Study, old: FirstBatch, new: FirstBatch, paired: bool) -> list[Test]:
    """The tables are samples of one law, or, if ``paired``, runs at the same points with independent noise."""
    from scipy import stats

    tests = []
    if new.failed:
        counts = [[table.failed, table.size - table.failed] for table in (new, old)]
        tests.append((stats.fisher_exact(counts, alternative="greater").pvalue, failures_text(old, new)))
    if old.mean is None or new.mean is None:
        return tests
    with warnings.catch_warnings(action="ignore"):
        for name in old.columns:
            if name in new.columns and part_of(name) in ("", "min", "max", "mean"):
                tolerance = study.model.tolerance(output_of(name))
                tests += _column_tests(name, _Column.of(old, name), _Column.of(new, name), tolerance, paired)
    return tests


def _column_tests(name: str, old: _Column, new: _Column, tolerance: ToleranceOptions, paired: bool) -> Iterator[Test]:
    """Each asks whether the runs have moved by more than the tolerance."""
    from scipy import stats

    before, after = old.values, new.values
    room = tolerance.around(np.hypot(old.mean, old.std))  # the most that the mean or the deviation may move
    moved = f"The mean of {name} went from {old.mean:.5g} to {new.mean:.5g}"
    yield (_paired_p_value if paired else _unpaired_p_value)(old, new, room), moved
    if min(len(before), len(after)) < _FEWEST_FOR_SHAPE:
        return
    if abs(new.std - old.std) > room and not _has_two_values(before, after):
        spread = f"The standard deviation of {name} went from {old.std:.4g} to {new.std:.4g}"
        yield stats.levene(before, after).pvalue, spread
    higher = stats.ks_2samp(before + tolerance.around(before), after, "greater").pvalue
    lower = stats.ks_2samp(before - tolerance.around(before), after, "less").pvalue
    yield 2 * min(higher, lower), f"The distribution of {name} has changed"


def _has_two_values(before: Array, after: Array) -> bool:
    """Then the mean says it all, and distances from the median can be so alike that any difference looks certain."""
    return len(np.unique(np.append(before, after))) <= 2


def _paired_p_value(old: _Column, new: _Column, room: float) -> float:
    """Student's test. A few runs of a discrete output can have no spread by chance, which that takes for certainty,
    so where differences repeat they also get the variance that random signs would give them."""
    from scipy import stats

    gaps = (new.rows - old.rows)[np.isfinite(new.rows - old.rows)]
    if len(gaps) < 2 or abs(gaps.mean()) <= room:
        return 1.0
    p_value = stats.ttest_1samp(gaps, np.copysign(room, gaps.mean())).pvalue
    if len(np.unique(gaps)) < len(gaps):
        p_value = np.fmax(p_value, 2 * ndtr(-abs(gaps.sum()) / np.linalg.norm(gaps)))
    return p_value


def _unpaired_p_value(old: _Column, new: _Column, room: float) -> float:
    """Welch's test; Fisher's for an output with two values; and where values repeat, also the variance that a
    permutation of the runs would give."""
    from scipy import stats

    if (excess := abs(new.mean - old.mean) - room) <= 0:
        return 1.0
    pooled = np.append(old.values, new.values)
    levels = np.unique(pooled)
    p_value = stats.ttest_ind_from_stats(0, old.std, old.size, excess, new.std, new.size, equal_var=False).pvalue
    if len(pooled) < old.size + new.size or len(levels) == len(pooled):
        return p_value  # with so many runs that they are not all kept, Welch's test holds for any output
    if len(levels) == 2:
        counts = [[np.sum(column.values == level) for level in levels] for column in (old, new)]
        return stats.fisher_exact(counts).pvalue
    return np.fmax(p_value, 2 * ndtr(-excess / (pooled.std(ddof=1) * np.sqrt(1 / old.size + 1 / new.size))))
