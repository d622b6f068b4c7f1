"""What a step's results rest on, and so how much of a difference between two nights chance can explain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from uqflow.nightly.step_runs import Evidence
from uqflow.study.steps import Step


@dataclass(frozen=True)
class Fits:
    """The metamodels that a step rests on."""

    misfit: float
    """The largest sqrt(1 - Q2) of either night: the error of a metamodel, in standard deviations of its output."""
    same_scores: bool
    """Both nights have the same Q2. From the same runs, that is the same fit."""


@dataclass(frozen=True)
class Grounds:
    step: Step
    table_step: Step | None
    """The step whose table of runs it reads, under ``of``."""
    same_seed: bool
    stochastic: bool
    """The solver has a noise of its own."""
    revised: bool
    """uqflow has changed the step's method, or one under it, since the baseline."""
    converged: bool
    """Neither night says that the step has not."""
    own_runs: Evidence | None
    """What its own runs of the solver have shown, if it has any."""
    runs: list[Evidence]
    """That, and the same for every step under it. It is empty for a process, which has no runs."""
    fits: Fits | None
    spreads: Mapping[str, float]
    """Each output's standard deviation, where it is known."""

    @property
    def same_points(self) -> bool:
        return all(runs.same_points for runs in self.runs)

    @property
    def identical(self) -> bool:
        return all(runs.identical for runs in self.runs)

    @property
    def moved(self) -> bool:
        """Some runs were seen to move beyond their tolerance."""
        return any(runs.moved for runs in self.runs)

    @property
    def cleared(self) -> bool:
        """The solver was seen to be unchanged all over the runs that the results come from."""
        return bool(self.runs) and all(runs.covered for runs in self.runs) and not self.moved

    @property
    def same_draws(self) -> bool:
        """Both nights had the same random numbers: the method's, and the solver's if it has any."""
        return self.same_seed and (self.identical or not self.stochastic)

    @property
    def repeated(self) -> bool:
        """The same method ran on the same points with the same random numbers."""
        return self.same_draws and self.same_points and not self.revised

    @property
    def exact(self) -> bool:
        """The results must be the same but for rounding. A metamodel's need not: its fit may end elsewhere."""
        return self.repeated and self.identical and self.fits is None

    @property
    def same_fit(self) -> bool:
        """The step rests on metamodels, and they are the same on both nights."""
        return self.repeated and self.fits is not None and self.fits.same_scores

    @property
    def same_sample(self) -> bool:
        """Indices come from one sample on both nights, so the error that they state is the same and cancels."""
        return self.step.family == "sensitivity" and self.repeated and (self.fits is None or self.same_fit)

    @property
    def steady(self) -> bool:
        """A result that states no error has none, as that of FORM, of Taylor's formula or of a fixed table."""
        if self.stochastic or not self.runs:
            return False
        if self.fits is not None:  # last digits may send a sampler of a posterior elsewhere, and its table with it
            return self.same_fit and (self.table_step is None or self.table_step.family == "design")
        if self.same_points:
            return True
        if self.own_runs is None or not self.own_runs.same_start:
            return False
        return self.same_seed or not self.own_runs.covered  # the seed may choose between two design points
