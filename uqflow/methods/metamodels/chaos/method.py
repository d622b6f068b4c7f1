"""Polynomial chaos, sparse and adaptive after Blatman and Sudret (2011)."""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from uqflow.errors import StepError, StudyError, listing
from uqflow.inputs.polynomials import Polynomials, is_positive_and_skewed, logarithmic_polynomials_of, polynomials_of
from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.metamodels.chaos.expansion import (
    Expansion,
    Term,
    all_terms,
    least_squares,
    raised,
    select,
    term_count,
    term_values,
)
from uqflow.methods.metamodels.chaos.moments import decomposition, rests_beyond_runs
from uqflow.methods.metamodels.fitted import OutputModel
from uqflow.methods.metamodels.metamodel import MetamodelMethod, Training
from uqflow.methods.metamodels.predictor import Fitted, folds, q2
from uqflow.models.series import time_weights
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.resampling import some_rows
from uqflow.options import Count
from uqflow.report.views import Section

MAX_DEGREE = 20
MAX_TERMS = 5000
_MOST_VALUES = 1e7
_EXACT = 1 - 1e-14
"""A Q2 that only rounding keeps from 1."""


class Chaos(MetamodelMethod):
    """Polynomials that are orthonormal for the inputs' laws. Their coefficients give moments and Sobol indices."""

    poor_q2 = 0.95  # its own step prints moments and indices, and so needs what later steps need for those

    solver: Literal["sparse", "least_squares", "quadrature"] | None = None
    """By default quadrature on a gauss or smolyak design, and else a sparse selection of the terms."""
    degree: Annotated[Count, Field(le=MAX_DEGREE)] | None = None
    """The total degree; for sparse, the highest to try. By default leave-one-out chooses it, or the quadrature."""

    def size_problem(self, size: int, dimension: int) -> str | None:
        terms = term_count(dimension, self.degree or 1)
        if self.solver == "least_squares" and not terms < min(size, MAX_TERMS):
            return (
                f"least squares on {terms:,} terms needs more runs than that, and at most {MAX_TERMS:,} terms; "
                "use solver: sparse"
            )
        return super().size_problem(size, dimension)

    def plan(self, plan: Plan) -> Forecast:
        scheme = plan.table(self.of)[1]
        if self.solver == "quadrature" and (not scheme.weighted or plan.inputs.copulas):
            raise StudyError("this needs a gauss or smolyak design of independent inputs; use solver: sparse", "solver")
        if self.solver in (None, "quadrature") and scheme.weighted and 2 * (self.degree or 1) > scheme.exact_degree:
            raise StudyError(
                f"the quadrature of '{self.of}' allows degree {scheme.exact_degree // 2} at most; refine it", "of"
            )
        return super().plan(plan)

    def fit(self, training: Training, values: Array, rng: Rng) -> Fitted:
        """Positive skewed inputs are tried in their logarithms too. A fit that stays tame beyond the runs comes first,
        and then the better Q2."""
        laws, is_projectable = training.inputs.laws, training.weights is not None and not training.inputs.copulas
        solver = self.solver or ("quadrature" if is_projectable else "sparse")
        own = [polynomials_of(law, max(MAX_DEGREE, len(law.labels))) for law in laws]
        plain = self._fit_on(own, solver, training, values, rng)
        logged = [c for c, law in enumerate(laws) if is_positive_and_skewed(law) and training.points[:, c].min() > 0]
        if not logged or solver == "quadrature" or q2(values, plain.held_out) > _EXACT:
            return plain
        bases = [logarithmic_polynomials_of(law, MAX_DEGREE) if c in logged else own[c] for c, law in enumerate(laws)]
        in_logarithms = self._fit_on(bases, solver, training, values, rng)
        in_logarithms.details["logarithms"] = [training.inputs.names[column] for column in logged]

        def merit(fitted: Fitted) -> tuple[bool, float]:
            assert isinstance(fitted.predictor, Expansion)
            is_tame = not rests_beyond_runs(fitted.predictor, training.inputs, training.points)
            return is_tame, np.nan_to_num(q2(values, fitted.held_out), nan=-np.inf)

        return max(plain, in_logarithms, key=merit)

    def _fit_on(self, bases: list[Polynomials], solver: str, training: Training, values: Array, rng: Rng) -> Fitted:
        points = training.points
        centred = values - values.mean()
        if solver == "quadrature":
            if training.weights is None:
                raise StepError("a quadrature needs every run to succeed; use solver: sparse")
            terms = all_terms(bases, training.words, self.degree or training.scheme.exact_degree // 2)
            parts = np.array_split(np.arange(len(points)), math.ceil(len(points) * len(terms) / _MOST_VALUES))
            coefficients = np.sum(
                [term_values(bases, terms, points[p]) @ (training.weights * centred)[p] for p in parts], axis=0
            )
            held_out = np.full(len(values), np.nan)
        elif solver == "least_squares":
            terms, coefficients, held_out = self._full(bases, training, centred)
        else:
            terms, coefficients, held_out = self._sparse(bases, training, centred, rng)
        coefficients[0] += values.mean()
        degree = max(sum(1 if training.words[column] else power for column, power in term) for term in terms)
        details = {"solver": solver, "degree": degree, "terms": len(terms)}
        return Fitted(Expansion(bases, terms, coefficients), held_out + values.mean(), details)

    def _full(self, bases: list[Polynomials], training: Training, values: Array) -> tuple[list[Term], Array, Array]:
        fits: list[Any] = []
        for degree in [self.degree] if self.degree else range(1, MAX_DEGREE + 1):
            if fits and term_count(len(bases), degree) > min(len(values) / 1.5, MAX_TERMS):
                break
            terms = all_terms(bases, training.words, degree)
            fits.append((terms, *least_squares(term_values(bases, terms, training.points), values)[:2]))
        return min(fits, key=lambda fit: np.nan_to_num(((fit[2] - values) ** 2).sum(), nan=np.inf))

    def _sparse(
        self, bases: list[Polynomials], training: Training, values: Array, rng: Rng
    ) -> tuple[list[Term], Array, Array]:
        """Candidates are all the terms of a degree while those are few, and then the neighbours of the chosen ones."""
        room = int(np.clip(_MOST_VALUES / len(values), 500, 1500))
        rows = some_rows(len(values), 10_000)
        points, words = training.points[rows], training.words
        pool: list[Term] = [()]
        chosen, best_pool, least, stale = pool, pool, math.inf, 0
        for degree in range(1, (self.degree or MAX_DEGREE) + 1):
            if term_count(len(bases), degree) <= room or degree == 1:
                pool = all_terms(bases, words, degree)
            else:
                single = [
                    ((c, k),)
                    for c, basis in enumerate(bases)
                    for k in range(1, min(degree, basis.degree, 3 if len(bases) > 50 else degree) + 1)
                ]
                near = raised(
                    [term for term in chosen if sum(power for _, power in term) < degree][: 1 + 4 * room // len(bases)],
                    bases,
                    words,
                )
                pool = list(dict.fromkeys([*chosen, *single, *near[: 2 * room], *(t for t in pool[: room // 3])]))
            kept, score = select(term_values(bases, pool, points), values[rows])
            stale = 0 if score < least - 0.05 else stale + 1
            if score < least:
                chosen, best_pool, least = [pool[index] for index in kept], pool, score
            if stale > (2 if degree < 5 else 1) or least < -50:
                break
        coefficients, held_out, _ = least_squares(term_values(bases, chosen, training.points), values)
        if len(values) == len(rows):  # leave-one-out flatters terms that were chosen on all the runs
            candidates = term_values(bases, best_pool, training.points)
            for fitted, held in folds(len(values), 10 if len(values) < 200 else 5, rng):
                kept = select(candidates[:, fitted], values[fitted])[0] if np.ptp(values[fitted]) else [0]
                held_out[held] = (
                    least_squares(candidates[kept][:, fitted], values[fitted])[0] @ candidates[kept][:, held]
                )
        return chosen, coefficients, held_out

    def summarise(
        self, output: OutputModel, training: Training, values: Array, noise: Array, rng: Rng
    ) -> tuple[dict[str, Any], list[str]]:
        inputs, expansions = training.inputs, [p for p in output.predictors if isinstance(p, Expansion)]
        if len(expansions) < len(output.predictors):
            return {"mean": values[0], "std": 0 * values[0], "first": None, "total": None}, []
        if inputs.copulas:
            predicted = output.predict(inputs.sample(min(100_000, 5_000_000 // inputs.dimension), rng))
            std = np.sqrt(predicted.var(axis=0) + noise)
            return {"mean": predicted.mean(axis=0), "std": std, "first": None, "total": None}, []
        weights = np.ones(1) if output.time is None else time_weights(output.time)
        parts = decomposition(expansions, output.modes, weights, inputs.dimension)
        variance = parts.variance + noise
        explained = parts.variance @ weights / (variance @ weights or 1)
        found = {"mean": output.combine(parts.mean_scores)[0], "std": np.sqrt(variance.reshape(values.shape[1:]))}
        found["first"] = dict(zip(inputs.names, explained * parts.first, strict=True))
        found["total"] = dict(zip(inputs.names, explained * parts.total, strict=True))
        if training.weights is None and rests_beyond_runs(expansions[0], inputs, training.points):
            return found, [
                "much of its variance comes from beyond the runs, so its moments and indices are unreliable; use more "
                "runs, or a lower degree."
            ]
        return found, []

    def show_output(self, name: str, found: dict[str, Any], context: Context, section: Section) -> None:
        if "terms" in found:
            section.answer(
                f"From its {found['terms']} terms of degree up to {found['degree']}, {name} has mean "
                f"{context.amount(name, found['mean'], 5)} and standard deviation {context.amount(name, found['std'])}."
            )
        if "logarithms" in found:
            section.note(f"{name}: the polynomials are in the logarithms of {listing(found['logarithms'])}.")
        if context.inputs.copulas:
            section.answer(
                f"The inputs are dependent, so the moments of {name} are sampled, and it has no Sobol indices; "
                "use sensitivity: shapley."
            )
        if found["first"]:
            series = {key: (np.array(list(found[key].values())), None) for key in ("first", "total")}
            panel = charts.ranked_bars(context.inputs.names, "Sobol index", series)
            section.figure(f"{name}-indices", f"The Sobol indices of {name}, from the coefficients.", [panel])
