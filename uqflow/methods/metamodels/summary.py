"""What a metamodel step reports of each output: the fields in results.json, and their sentences and figures.

The names and the order of the fields are released.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from uqflow.methods import charts
from uqflow.methods.base import Context
from uqflow.methods.metamodels.validation import q2_text
from uqflow.numerics.arrays import Array
from uqflow.numerics.resampling import some_rows
from uqflow.report.views import Panel, Section
from uqflow.wording import percent


@dataclass(frozen=True)
class Details:
    """What one kind of metamodel reports of its fit to a scalar. Each kind has a subclass."""

    def fields(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Moments:
    """An output's moments and Sobol indices, for a kind of metamodel that gives them at once."""

    mean: Array
    """A number, or one for each time of a series. So is ``std``."""
    std: Array
    first: dict[str, float] | None = None
    """The first-order indices by input; None where there are none. So is ``total``."""
    total: dict[str, float] | None = None
    warnings: tuple[str, ...] = ()

    def fields(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std, "first": self.first, "total": self.total}


@dataclass(frozen=True)
class Comparison:
    """Runs beside their predictions by a fit that had not seen them."""

    label: str
    observed: Array
    predicted: Array


@dataclass
class OutputSummary:
    """How one output was fitted, and how well. What is None does not apply, and is left out of the fields."""

    q2: float
    """By cross-validation; NaN if there was none. So is ``rmse``."""
    rmse: float
    details: Details | None = None
    components: int | None = None
    """How many principal components of a series were fitted."""
    noise_share: float | None = None
    """The share of the variance that is a stochastic solver's noise."""
    moments: Moments | None = None
    q2_test: float | None = None
    comparisons: list[Comparison] = field(default_factory=list)
    """The cross-validation, and then any test. They are only drawn."""

    def fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"q2": self.q2, "rmse": self.rmse}
        if self.details is not None:
            fields |= self.details.fields()
        if self.components is not None:
            fields["components"] = self.components
        if self.noise_share is not None:
            fields["noise_share"] = self.noise_share
        if self.moments is not None:
            fields |= self.moments.fields()
        if self.q2_test is not None:
            fields["q2_test"] = self.q2_test
        return fields

    def lowest_q2(self) -> float | None:
        """The lower of the cross-validated and the test Q2; None if there is neither."""
        known = [score for score in (self.q2, self.q2_test) if score is not None and np.isfinite(score)]
        return min(known, default=None)


def show_quality(name: str, summary: OutputSummary, context: Context, section: Section) -> None:
    """Say how well an output is predicted."""
    sentence = f"The metamodel of {name} has Q2 = {q2_text(summary.q2)} by cross-validation"
    if summary.q2_test is not None:
        sentence += f", and {q2_text(summary.q2_test)} on the test runs"
    if np.isfinite(summary.rmse):
        sentence += f"; its typical error is {context.amount(name, summary.rmse, 2)}"
    section.answer(f"{sentence}.")
    if summary.noise_share is not None:
        section.answer(
            f"The solver's noise makes about {percent(summary.noise_share, 2)} of the variance of {name}, "
            "which no Q2 can include. Steps on this metamodel add it to their draws."
        )


def show_comparisons(name: str, comparisons: list[Comparison], context: Context, section: Section) -> None:
    """Draw the predictions against the runs, and the errors against the predictions."""
    label = context.label(name)
    ends = [comparisons[0].observed.min(), comparisons[0].observed.max()]
    predictions = Panel(f"observed {label}", "predicted").line(ends, ends, colour="grey")
    errors = Panel(f"predicted {label}", "observed - predicted").rule(y=0, colour="grey")
    for colour, comparison in enumerate(comparisons):
        rows = some_rows(comparison.observed.size, charts.MOST_POINTS)
        observed = comparison.observed.ravel()[rows]
        predicted = comparison.predicted.ravel()[rows]
        predictions.points(observed, predicted, comparison.label, colour)
        errors.points(predicted, observed - predicted, comparison.label, colour)
    section.figure(
        f"{name}-validation",
        f"Predictions of {name} at runs that the fit had not seen, and their errors.",
        [predictions, errors],
    )
