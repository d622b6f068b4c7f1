"""The kriging step: its options, and a fit whose intervals are checked on held-out runs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from uqflow.errors import StudyError
from uqflow.methods.base import Context
from uqflow.methods.metamodels.kriging.intervals import check_intervals, cross_validate, is_too_low
from uqflow.methods.metamodels.kriging.likelihood import Settings, fit_gaussian_process
from uqflow.methods.metamodels.metamodel import MetamodelMethod
from uqflow.methods.metamodels.summary import Details, OutputSummary
from uqflow.methods.metamodels.training import ScalarFit, Training
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Number, Positive
from uqflow.report.views import Section
from uqflow.wording import number, percent

MAX_SIZE = 10_000
"""The correlation matrix of this many runs takes 800 MB, and a fit holds several."""
_SPARE_RUNS = 3
"""Beyond the trend's terms: the least from which a variance and lengths can be estimated."""
_TREND_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
_USUAL_REGULARITY = 2.5
"""Twice differentiable: smooth enough for most solvers, without the ill-conditioning of the Gaussian."""
_REGULARITIES_TRIED = (_USUAL_REGULARITY, 1.5, 3.5, math.inf)
"""Those that have closed forms, but for 1/2, whose paths are nowhere differentiable."""
_NOTABLE_NOISE = 0.05
"""A noise that nobody declared is reported from this share of the output's deviation. A smaller one costs under 0.003
of Q2."""


@dataclass(frozen=True)
class KrigingDetails(Details):
    kernel: str
    """The correlation function: "matern" or "gaussian"."""
    regularity: float
    widening: float
    """The factor by which the standard deviation was raised."""
    lengths: dict[str, float]
    """By input, in standard deviations. A categorical input has a length for each category, and shows the shortest."""
    nugget: float
    noise: float
    """The standard deviation of one run's noise."""
    coverage: float
    """The share of held-out runs that the 95% intervals hold."""


class Kriging(MetamodelMethod):
    """A Gaussian process with a length for each input. It also predicts its own error."""

    kernel: Literal["matern", "gaussian"] | None = None
    """The correlation function. By default the likeliest of Matern 3/2, 5/2 and 7/2 and the Gaussian."""
    regularity: Annotated[Number, Field(ge=0.5, le=20)] | None = None
    """Matern's nu; 2.5 if only the kernel is given. 0.5, 1.5, 2.5 and 3.5 are the fastest."""
    trend: Literal["constant", "linear", "quadratic"] = "constant"
    """The polynomial around which the Gaussian process varies."""
    criterion: Literal["reml", "likelihood", "loo"] = "reml"
    """What the lengths optimise: the restricted likelihood, the plain one, or the leave-one-out error."""
    noise: Annotated[bool, Field(strict=True)] | Positive | None = None
    """true fits a noise, false interpolates, and a number is its standard deviation. By default the data decide."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kernel == "gaussian" and self.regularity:
            raise StudyError("only the matern kernel has a regularity; remove one of the two", "regularity")
        if self.criterion == "loo" and isinstance(self.noise, float):
            raise StudyError("the loo criterion cannot use a known noise; write noise: true", "noise")
        return self

    def size_problem(self, size: int, dimension: int) -> str | None:
        if size > MAX_SIZE:
            return f"kriging takes up to {MAX_SIZE:,} runs, not {size:,}; use chaos or neural_network"
        needed = math.comb(dimension + _TREND_DEGREES[self.trend], dimension) + _SPARE_RUNS
        if size < needed:
            return f"kriging with a {self.trend} trend needs at least {needed} distinct runs, not {size}"
        return None

    def _regularities(self) -> tuple[float, ...]:
        if self.kernel == "gaussian":
            return (math.inf,)
        if self.regularity:
            return (self.regularity,)
        if self.kernel == "matern":
            return (_USUAL_REGULARITY,)
        return _REGULARITIES_TRIED

    def _settings(self, stochastic: bool) -> Settings:
        noise = True if self.noise is None and stochastic else self.noise
        return Settings(self._regularities(), _TREND_DEGREES[self.trend], self.criterion, noise)

    def fit(self, training: Training, values: Array, rng: Rng) -> ScalarFit:
        settings = self._settings(training.stochastic)
        gp = fit_gaussian_process(training.points, values, settings, rng, training.scaling(), training.repeats)
        validation = cross_validate(gp, training.points, replace(settings, regularities=[gp.regularity]), rng)
        intervals = check_intervals(gp, validation)
        noise = math.sqrt(gp.noise_variance)  # as fitted, before the widening
        gp.variance *= intervals.widening**2

        warnings = []
        if is_too_low(intervals.coverage, len(values)):
            warnings.append(
                f"its 95% intervals hold only {percent(intervals.coverage, 2)} of the left-out runs; "
                "do not rely on its variance."
            )
        if settings.noise is None and noise > _NOTABLE_NOISE * values.std():
            warnings.append(
                f"a noise of {number(noise, 2)} was fitted, so the runs are smoothed. If the solver is exact, "
                "more runs will help; if it is random, declare it 'stochastic: true'."
            )
        owners = gp.scaling.feature_inputs()
        details = KrigingDetails(
            kernel="gaussian" if math.isinf(gp.regularity) else "matern",
            regularity=gp.regularity,
            widening=intervals.widening,
            lengths={name: gp.lengths[owners == column].min() for column, name in enumerate(training.inputs.names)},
            nugget=gp.nugget,
            noise=noise,
            coverage=intervals.coverage,
        )
        return ScalarFit(gp, validation.predicted, details, tuple(warnings))

    def show_output(self, name: str, summary: OutputSummary, context: Context, section: Section) -> None:
        details = summary.details
        if not isinstance(details, KrigingDetails):
            return
        function = "Gaussian" if details.kernel == "gaussian" else f"Matern {details.regularity:g}"
        section.note(
            f"{name}: {function} correlation, nugget {details.nugget:.2g} (a noise of "
            f"{context.amount(name, details.noise, 2)}). "
            f"Its 95% intervals hold {percent(details.coverage, 3)} of the left-out runs."
        )
        shortest_first = sorted(details.lengths.items(), key=lambda item: item[1])
        section.table(f"Correlation lengths of {name}", ["input", "in standard deviations"], shortest_first)
