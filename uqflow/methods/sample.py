"""A table of runs, and what is known of how its points were chosen."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqflow.errors import StepError, unknown
from uqflow.inputs.joint import Inputs
from uqflow.methods.blind_spots import avoided_corners, thinly_seen_states, unseen_states
from uqflow.models.model import Runs, reason_group
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array
from uqflow.wording import count


@dataclass(frozen=True)
class Scheme:
    description: str
    """As it reads in a sentence, such as "a Latin hypercube"."""
    independent: bool = False
    """The points are independent draws from the inputs' law."""
    representative: bool | None = True
    """Averages over the points, with their weights, estimate expectations under that law; None if unknown."""
    weighted: bool = False
    exact_degree: int = 0
    """For a quadrature: the total degree of the polynomials that it integrates exactly."""
    replicates: int = 1
    """The table is this many independent designs of one size, one after the other."""
    optimised: bool = False
    """The points were moved apart, which bends their joint law."""


@dataclass(frozen=True)
class Sample:
    inputs: Inputs
    points: Array
    scheme: Scheme
    runs: Runs
    """Without outputs, if the design was not evaluated."""
    weights: Array | None = None
    caveats: tuple[str, ...] = ()
    """Warnings about the table that every step which reads it repeats."""

    def __len__(self) -> int:
        return len(self.points)

    def outputs(self, name: str | None = None) -> dict[str, Array | Series]:
        """All the outputs, or the named one."""
        every: dict[str, Array | Series] = {**self.runs.scalars, **self.runs.series}
        if name is not None and name not in every:
            raise StepError(unknown("output", name, every))
        return every if name is None else {name: every[name]}

    def scalars(self, name: str | None = None) -> dict[str, Array]:
        """All the scalar outputs, or the named one."""
        return dict(self.runs.scalars if name is None and self.runs.scalars else [self.runs.scalar(name)])

    def successful(self) -> Sample:
        if (ok := self.runs.ok).all():
            return self
        if not ok.any():
            raise StepError(f"all {count(len(self), 'run')} failed: {self.runs.failures[0].reason}")
        weights = None if self.weights is None else self.weights[ok]
        return replace(self, points=self.points[ok], runs=self.runs.take(ok), weights=weights)

    def warnings(self, what: str, output: str | None = None) -> list[str]:
        """Why a result that treats the successful runs as a sample of the inputs' law may mislead."""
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
        if self.scheme.representative and not self.scheme.weighted:
            made = self.successful()
            scalars = (
                made.runs.scalars if output is None else {k: v for k, v in made.runs.scalars.items() if k == output}
            )
            warnings += unseen_states(self.inputs, self.points)
            warnings += thinly_seen_states(self.inputs, made.points, scalars)
            if self.scheme.optimised:
                curves = {name: np.array([v.mean() for v in s.values]) for name, s in made.runs.series.items()}
                warnings += avoided_corners(self.inputs, made.points, scalars | curves)
        return warnings

    def failures(self) -> list[dict[str, Any]]:
        """Failed runs by reason, the most common first. Rows count from 1."""
        groups = defaultdict(list)
        bad = np.flatnonzero(~self.runs.ok)
        names = {reason: reason_group(reason) for reason in {failure.reason for failure in self.runs.failures[bad]}}
        for row in bad.tolist():
            groups[names[self.runs.failures[row].reason]].append(row)
        return [
            {
                "reason": self.runs.failures[rows[0]].reason,
                "count": len(rows),
                "rows": [row + 1 for row in rows[:20]],
                "log": self.runs.failures[rows[0]].log,
            }
            for rows in sorted(groups.values(), key=len, reverse=True)[:20]
        ]
