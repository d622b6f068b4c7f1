"""The polynomial chaos step: its options, the choice of its polynomials, and the moments that it reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from uqflow.errors import StudyError, listing
from uqflow.inputs.joint import Inputs
from uqflow.inputs.polynomials import Polynomials, is_positive_and_skewed, logarithmic_polynomials_of, polynomials_of
from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.metamodels.chaos.expansion import Expansion, term_count, total_degree
from uqflow.methods.metamodels.chaos.moments import decomposition, rests_beyond_runs
from uqflow.methods.metamodels.chaos.regression import MAX_TERMS
from uqflow.methods.metamodels.chaos.solvers import MAX_DEGREE, by_least_squares, by_quadrature, by_selection
from uqflow.methods.metamodels.metamodel import MetamodelMethod
from uqflow.methods.metamodels.predictor import OutputPredictor
from uqflow.methods.metamodels.summary import Details, Moments, OutputSummary
from uqflow.methods.metamodels.training import ScalarFit, Training
from uqflow.methods.metamodels.validation import EXACT_Q2, comparable_q2, q2
from uqflow.models.series import time_weights
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Count
from uqflow.report.views import Section

_MOMENT_DRAWS = 100_000
"""The draws that give the moments of dependent inputs. They fix the mean to 0.3% of the standard deviation."""
_MOST_DRAWN_VALUES = 5_000_000
"""But they are fewer if they would take over 40 MB."""


@dataclass(frozen=True)
class ChaosDetails(Details):
    solver: str
    degree: int
    """The highest total degree among the terms."""
    terms: int
    logarithms: list[str]
    """The inputs whose polynomials are in their logarithms. The field is left out if there are none."""

    def fields(self) -> dict[str, Any]:
        fields = super().fields()
        if not self.logarithms:
            del fields["logarithms"]
        return fields


class Chaos(MetamodelMethod):
    """Polynomials that are orthonormal for the inputs' laws. Their coefficients give moments and Sobol indices."""

    poor_q2 = 0.95  # its own step prints moments and indices, and so needs what later steps need for those

    solver: Literal["sparse", "least_squares", "quadrature"] | None = None
    """By default quadrature on a gauss or smolyak design, and else a sparse selection of the terms."""
    degree: Annotated[Count, Field(le=MAX_DEGREE)] | None = None
    """The total degree; for sparse, the highest to try. By default leave-one-out chooses it, or the quadrature."""

    @property
    def _least_degree(self) -> int:
        """The degree that the runs must be able to bear."""
        return self.degree or 1

    def size_problem(self, size: int, dimension: int) -> str | None:
        terms = term_count(dimension, self._least_degree)
        if self.solver == "least_squares" and terms >= min(size, MAX_TERMS):
            return (
                f"least squares on {terms:,} terms needs more runs than that, and at most {MAX_TERMS:,} terms; "
                "use solver: sparse"
            )
        return super().size_problem(size, dimension)

    def plan(self, plan: Plan) -> Forecast:
        _, scheme = plan.table(self.of)
        if self.solver == "quadrature" and (not scheme.weighted or plan.inputs.copulas):
            raise StudyError("this needs a gauss or smolyak design of independent inputs; use solver: sparse", "solver")
        may_project = self.solver in (None, "quadrature") and scheme.weighted
        if may_project and 2 * self._least_degree > scheme.exact_degree:
            raise StudyError(
                f"the quadrature of '{self.of}' allows degree {scheme.exact_degree // 2} at most; refine it", "of"
            )
        return super().plan(plan)

    def _solver_for(self, training: Training) -> str:
        if self.solver:
            return self.solver
        can_project = training.weights is not None and not training.inputs.copulas
        return "quadrature" if can_project else "sparse"

    def fit(self, training: Training, values: Array, rng: Rng) -> ScalarFit:
        """Fit on the inputs' own polynomials, and then on those in the logarithms of positive, skewed inputs."""
        laws, solver = training.inputs.laws, self._solver_for(training)
        bases = [polynomials_of(law, max(MAX_DEGREE, len(law.labels))) for law in laws]
        plain = self._fit_on(bases, solver, training, values, rng)

        skewed = [
            column
            for column, law in enumerate(laws)
            if is_positive_and_skewed(law) and training.points[:, column].min() > 0
        ]
        # A quadrature is only exact for the inputs' own polynomials.
        if not skewed or solver == "quadrature" or q2(values, plain.held_out) > EXACT_Q2:
            return plain
        other_bases = list(bases)
        for column in skewed:
            other_bases[column] = logarithmic_polynomials_of(laws[column], MAX_DEGREE)
        in_logarithms = self._fit_on(other_bases, solver, training, values, rng)

        def merit(fit: ScalarFit) -> tuple[bool, float]:
            """A fit that stays tame beyond the runs comes first, and then the better Q2."""
            assert isinstance(fit.predictor, Expansion)
            is_tame = not rests_beyond_runs(fit.predictor, training.inputs, training.points)
            return is_tame, comparable_q2(values, fit.held_out)

        return max(plain, in_logarithms, key=merit)

    def _fit_on(self, bases: list[Polynomials], solver: str, training: Training, values: Array, rng: Rng) -> ScalarFit:
        mean = values.mean()
        centred = values - mean  # so that a large mean does not leak into the other coefficients by rounding
        if solver == "quadrature":
            solution = by_quadrature(bases, training, centred, self.degree)
        elif solver == "least_squares":
            solution = by_least_squares(bases, training, centred, self.degree)
        else:
            solution = by_selection(bases, training, centred, self.degree, rng)
        expansion = Expansion(bases, solution.terms, solution.coefficients)
        expansion.coefficients[0] += mean

        category_counts = training.category_counts
        details = ChaosDetails(
            solver=solver,
            degree=max(total_degree(term, category_counts) for term in solution.terms),
            terms=len(solution.terms),
            logarithms=[name for name, basis in zip(training.inputs.names, bases, strict=True) if basis.logarithmic],
        )
        return ScalarFit(expansion, solution.held_out + mean, details)

    def moments(
        self, output: OutputPredictor, training: Training, values: Array, noise_variance: Array, rng: Rng
    ) -> Moments:
        inputs = training.inputs
        expansions = [predictor for predictor in output.predictors if isinstance(predictor, Expansion)]
        if len(expansions) < len(output.predictors):  # the output is constant
            return Moments(mean=values[0], std=0 * values[0])
        if inputs.copulas:
            return _sampled_moments(output, inputs, noise_variance, rng)

        weights = np.ones(1) if output.time is None else time_weights(output.time)
        parts = decomposition(expansions, output.modes, weights, inputs.dimension)
        variance = parts.variance + noise_variance
        # The indices are shares of the whole variance, a solver's noise included; and 0 if there is no variance.
        from_inputs = parts.variance @ weights / (variance @ weights or 1)
        warnings: tuple[str, ...] = ()
        if training.weights is None and rests_beyond_runs(expansions[0], inputs, training.points):
            warnings = (
                "much of its variance comes from beyond the runs, so its moments and indices are unreliable; use more "
                "runs, or a lower degree.",
            )
        return Moments(
            mean=output.combine(parts.mean_scores)[0],
            std=np.sqrt(variance.reshape(values.shape[1:])),
            first=dict(zip(inputs.names, from_inputs * parts.first, strict=True)),
            total=dict(zip(inputs.names, from_inputs * parts.total, strict=True)),
            warnings=warnings,
        )

    def show_output(self, name: str, summary: OutputSummary, context: Context, section: Section) -> None:
        details, moments = summary.details, summary.moments
        assert moments is not None
        if isinstance(details, ChaosDetails):
            section.answer(
                f"From its {details.terms} terms of degree up to {details.degree}, {name} has mean "
                f"{context.amount(name, float(moments.mean), 5)} and standard deviation "
                f"{context.amount(name, float(moments.std))}."
            )
            if details.logarithms:
                section.note(f"{name}: the polynomials are in the logarithms of {listing(details.logarithms)}.")
        if context.inputs.copulas:
            section.answer(
                f"The inputs are dependent, so the moments of {name} are sampled, and it has no Sobol indices; "
                "use sensitivity: shapley."
            )
        if moments.first and moments.total:
            indices = {"first": moments.first, "total": moments.total}
            bars = {kind: (np.array(list(by_input.values())), None) for kind, by_input in indices.items()}
            panel = charts.ranked_bars(context.inputs.names, "Sobol index", bars)
            section.figure(f"{name}-indices", f"The Sobol indices of {name}, from the coefficients.", [panel])


def _sampled_moments(output: OutputPredictor, inputs: Inputs, noise_variance: Array, rng: Rng) -> Moments:
    """For dependent inputs, under whose law the terms are not orthonormal."""
    draws = min(_MOMENT_DRAWS, _MOST_DRAWN_VALUES // inputs.dimension)
    predicted = output.predict(inputs.sample(draws, rng))
    return Moments(mean=predicted.mean(axis=0), std=np.sqrt(predicted.var(axis=0) + noise_variance))
