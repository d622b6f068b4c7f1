"""Testing whether two tables of runs come from the same solver, where they cannot be compared run by run.

Each output gets up to three tests, all from ``scipy.stats``: of its mean (Student's or Welch's), of its spread
(Brown and Forsythe's) and of its whole distribution (Kolmogorov and Smirnov's). Fisher's exact test asks whether more
runs fail. The hypothesis is always that no run has moved by more than its tolerance.

The suite's false-alarm rate holds only if no p-value is too small, even far in its tail. So where a test's assumptions
may fail, as with a few runs of a discrete output, a second p-value is computed and the larger one is taken.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from uqflow.nightly.columns import is_overall, output_of
from uqflow.nightly.recording import FirstBatch
from uqflow.numerics.arrays import Array
from uqflow.options import ToleranceOptions
from uqflow.study.study import Study
from uqflow.wording import count

_FEWEST_FOR_SHAPE = 5
"""With fewer runs, only the means are compared."""


class SampleTest(NamedTuple):
    p_value: float
    text: str
    """What is found if the p-value is too small."""


@dataclass(frozen=True)
class _Column:
    """One column of a table of runs."""

    rows: Array
    """The runs that are kept one by one; NaN where one failed."""
    mean: float
    std: float
    size: int
    """The number of runs that succeeded, kept or not. The mean and deviation are theirs."""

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


def sample_tests(study: Study, old: FirstBatch, new: FirstBatch, paired: bool) -> list[SampleTest]:
    """The tables are samples of one law, or, if ``paired``, runs at the same points with independent noise."""
    from scipy import stats

    tests = []
    if new.failed:
        counts = [[table.failed, table.size - table.failed] for table in (new, old)]
        tests.append(SampleTest(stats.fisher_exact(counts, alternative="greater").pvalue, failures_text(old, new)))
    if old.mean is None or new.mean is None:
        return tests
    with warnings.catch_warnings(action="ignore"):  # SciPy warns of constant samples, whose p-values are NaN
        for name in old.columns:
            if name in new.columns and is_overall(name):
                tolerance = study.model.tolerance(output_of(name))
                tests += _column_tests(name, _Column.of(old, name), _Column.of(new, name), tolerance, paired)
    return tests


def _column_tests(
    name: str, old: _Column, new: _Column, tolerance: ToleranceOptions, paired: bool
) -> Iterator[SampleTest]:
    from scipy import stats

    # Runs within their tolerance move the mean or the deviation by at most that of their root mean square.
    room = tolerance.around(np.hypot(old.mean, old.std))
    p_value = _paired_p_value(old, new, room) if paired else _unpaired_p_value(old, new, room)
    yield SampleTest(p_value, f"The mean of {name} went from {old.mean:.5g} to {new.mean:.5g}")

    before, after = old.values, new.values
    if min(len(before), len(after)) < _FEWEST_FOR_SHAPE:
        return
    if abs(new.std - old.std) > room and not _has_two_values(before, after):
        text = f"The standard deviation of {name} went from {old.std:.4g} to {new.std:.4g}"
        yield SampleTest(stats.levene(before, after, center="median").pvalue, text)

    # Two one-sided tests, each against the baseline moved by its whole tolerance; doubling allows for there being two.
    higher = stats.ks_2samp(before + tolerance.around(before), after, "greater").pvalue
    lower = stats.ks_2samp(before - tolerance.around(before), after, "less").pvalue
    yield SampleTest(2 * min(higher, lower), f"The distribution of {name} has changed")


def _has_two_values(before: Array, after: Array) -> bool:
    """Then the mean says it all, and distances from the median can be so alike that any difference looks certain."""
    return len(np.unique(np.append(before, after))) <= 2


def _paired_p_value(old: _Column, new: _Column, room: float) -> float:
    """Student's test of whether the differences d between paired runs have a mean beyond the room.

    A few runs of a discrete output can all differ alike by chance, which that test takes for certainty. So where
    differences repeat, sum(d) is also judged as a normal variable with the variance sum(d^2) that random signs give it.
    """
    from scipy import stats

    differences = new.rows - old.rows
    differences = differences[np.isfinite(differences)]
    if len(differences) < 2 or abs(differences.mean()) <= room:
        return 1.0
    p_value = stats.ttest_1samp(differences, np.copysign(room, differences.mean())).pvalue
    if len(np.unique(differences)) == len(differences):
        return p_value
    by_random_signs = 2 * ndtr(-abs(differences.sum()) / np.linalg.norm(differences))
    return np.fmax(p_value, by_random_signs)


def _unpaired_p_value(old: _Column, new: _Column, room: float) -> float:
    """Welch's test of whether the means of two independent samples differ by more than the room.

    It can fail on a discrete output as the paired test does. So an output with two values gets Fisher's exact test
    instead. Where values repeat, the difference is also judged as a normal variable with the variance
    s^2 (1 / n_old + 1 / n_new) that dealing the pooled runs out at random gives it, s being their deviation.
    """
    from scipy import stats

    excess = abs(new.mean - old.mean) - room
    if excess <= 0:
        return 1.0
    p_value = stats.ttest_ind_from_stats(0, old.std, old.size, excess, new.std, new.size, equal_var=False).pvalue
    pooled = np.append(old.values, new.values)
    if len(pooled) < old.size + new.size:
        return p_value  # with so many runs that they are not all kept, Welch's test holds for any output
    distinct = np.unique(pooled)
    if len(distinct) == len(pooled):
        return p_value
    if len(distinct) == 2:
        counts = [[np.sum(column.values == value) for value in distinct] for column in (old, new)]
        return stats.fisher_exact(counts).pvalue
    by_permutation = 2 * ndtr(-excess / (pooled.std(ddof=1) * np.sqrt(1 / old.size + 1 / new.size)))
    return np.fmax(p_value, by_permutation)
