"""A table of runs, and what is known of how its points were chosen."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from uqflow.errors import StepError, unknown
from uqflow.inputs.joint import Inputs
from uqflow.methods.blind_spots import avoided_corners, thinly_seen_states, unseen_states
from uqflow.models.model import Runs, reason_group
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array
from uqflow.wording import count

# These two keep results.json small where thousands of runs fail. The table of runs has them all.
_MOST_REASONS = 20
_MOST_ROWS_OF_A_REASON = 20


class FailureGroup(TypedDict):
    """The failed runs that share a reason, as results.json lists them."""

    reason: str
    count: int
    rows: list[int]
    """The first few, counted from 1."""
    log: str
    """The end of the first one's log."""


@dataclass(frozen=True)
class Scheme:
    """How the points of a table were chosen, which decides what may be computed from it."""

    description: str
    """As it reads in a sentence, such as "a Latin hypercube"."""
    independent: bool = False
    """The points are independent draws from the inputs' law."""
    representative: bool | None = True
    """Averages over the points, with their weights, estimate expectations under that law; None if unknown."""
    weighted: bool = False
    """The points have quadrature weights, and do not count alike."""
    exact_degree: int = 0
    """For a quadrature: the total degree of the polynomials that it integrates exactly."""
    replicates: int = 1
    """The table is this many independent designs of one size, one after the other."""
    optimised: bool = False
    """The points were moved apart, which bends their joint law."""


@dataclass(frozen=True)
class Sample:
    """The points of a design with their runs."""

    inputs: Inputs
    points: Array
    """With shape (n, d)."""
    scheme: Scheme
    runs: Runs
    """Without outputs, if the design was not evaluated."""
    weights: Array | None = None
    """With shape (n,), for a quadrature."""
    caveats: tuple[str, ...] = ()
    """Warnings about the table that every step which reads it repeats."""

    def __len__(self) -> int:
        return len(self.points)

    def outputs(self, name: str | None = None) -> dict[str, Array | Series]:
        """All the outputs, or the named one."""
        return outputs_of(self.runs, name)

    def scalars(self, name: str | None = None) -> dict[str, Array]:
        """All the scalar outputs, or the named one."""
        return scalars_of(self.runs, name)

    def successful(self) -> Sample:
        """The table without its failed runs. Raises ``StepError`` if none is left."""
        ok = self.runs.ok
        if ok.all():
            return self
        require_a_success(self.runs)
        weights = None if self.weights is None else self.weights[ok]
        return replace(self, points=self.points[ok], runs=self.runs.take(ok), weights=weights)

    def warnings(self, what: str, output: str | None = None) -> list[str]:
        """Why a result that treats the successful runs as a sample of the inputs' law may mislead.

        ``what`` names the result in a sentence, such as "these statistics".
        """
        warnings = list(self.caveats)
        if failed := self.runs.failed:
            warnings.append(
                f"{failed:,} of {count(len(self), 'run')} failed and are missing from {what}. If failures depend on "
                "the inputs, as they usually do, that is a bias."
            )
        if self.scheme.representative is False:
            warnings.append(
                f"The runs are {self.scheme.description}, not a sample of the inputs' laws, so do not take "
                f"{what} for the output's own."
            )
        elif self.scheme.representative is None:
            warnings.append(
                f"The runs are {self.scheme.description}: for {what} they are taken to be a sample of the inputs' "
                "laws. If they are independent draws, say so with 'independent: true'."
            )
        elif not self.scheme.weighted:
            warnings += self._blind_spots(output)
        return warnings

    def _blind_spots(self, output: str | None) -> list[str]:
        succeeded = self.successful()
        scalars = {name: values for name, values in succeeded.runs.scalars.items() if output in (None, name)}
        warnings = unseen_states(self.inputs, self.points)
        warnings += thinly_seen_states(self.inputs, succeeded.points, scalars)
        if self.scheme.optimised:
            series_means = {
                name: np.array([values.mean() for values in series.values])
                for name, series in succeeded.runs.series.items()
            }
            warnings += avoided_corners(self.inputs, succeeded.points, scalars | series_means)
        return warnings

    def failures(self) -> list[FailureGroup]:
        """The failed runs by reason, the most common first."""
        failures = self.runs.failures
        failed_rows = np.flatnonzero(~self.runs.ok)
        # Many runs share a reason, so each distinct one is searched for its numbers only once.
        group_of = {reason: reason_group(reason) for reason in {failure.reason for failure in failures[failed_rows]}}
        rows_by_group = defaultdict(list)
        for row in failed_rows.tolist():
            rows_by_group[group_of[failures[row].reason]].append(row)
        commonest = sorted(rows_by_group.values(), key=len, reverse=True)[:_MOST_REASONS]
        return [
            FailureGroup(
                reason=failures[rows[0]].reason,
                count=len(rows),
                rows=[row + 1 for row in rows[:_MOST_ROWS_OF_A_REASON]],
                log=failures[rows[0]].log,
            )
            for rows in commonest
        ]


def outputs_of(runs: Runs, name: str | None) -> dict[str, Array | Series]:
    """All the outputs of these runs, or the named one."""
    every: dict[str, Array | Series] = {**runs.scalars, **runs.series}
    if name is None:
        return every
    if name not in every:
        raise StepError(unknown("output", name, every))
    return {name: every[name]}


def scalars_of(runs: Runs, name: str | None) -> dict[str, Array]:
    """All the scalar outputs of these runs, or the named one."""
    if name is None and runs.scalars:
        return dict(runs.scalars)
    name, values = runs.scalar(name)  # which says what is wrong if there is none
    return {name: values}


def require_a_success(runs: Runs) -> None:
    """Raise ``StepError`` if every run failed."""
    if not runs.ok.any():
        raise StepError(f"all {count(len(runs), 'run')} failed: {runs.failures[0].reason}")
