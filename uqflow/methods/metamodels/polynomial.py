"""Polynomial regression, with its usual diagnostics."""

from __future__ import annotations

import math
from itertools import product
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.special import stdtr

from uqflow.inputs.law import finite_law
from uqflow.inputs.polynomials import Polynomials, polynomials_of
from uqflow.methods.base import Context
from uqflow.methods.metamodels.chaos.expansion import Expansion, Term, all_terms, least_squares, term_count, term_values
from uqflow.methods.metamodels.chaos.method import MAX_TERMS
from uqflow.methods.metamodels.metamodel import MetamodelMethod, Training
from uqflow.methods.metamodels.predictor import Fitted, q2
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Count
from uqflow.report.views import Section


def _to_monomials(bases: list[Polynomials], terms: list[Term], degree: int) -> Array:
    """The matrix that turns coefficients of orthonormal terms into those of plain powers of the inputs."""
    powers: list[Any] = []
    for basis in bases:
        z = np.polynomial.Polynomial([-basis.centre / basis.scale, 1 / basis.scale])
        family = [np.polynomial.Polynomial([1.0])]
        for k in range(min(degree, basis.degree)):
            family.append(((z - basis.a[k]) * family[k] - (basis.b[k - 1] * family[k - 1] if k else 0)) / basis.b[k])
        powers.append([member.coef for member in family])
    place, matrix = {term: row for row, term in enumerate(terms)}, np.zeros((len(terms), len(terms)))
    for index, term in enumerate(terms):
        for parts in product(*([(c, k, value) for k, value in enumerate(powers[c][order])] for c, order in term)):
            matrix[place[tuple((c, k) for c, k, _ in parts if k)], index] += math.prod(value for *_, value in parts)
    return matrix


class Polynomial(MetamodelMethod):
    """A polynomial fitted by least squares: linear by default."""

    degree: Annotated[Count, Field(le=10)] = 1
    """The total degree."""
    interactions: bool = True
    """Whether it has products of different inputs."""

    def size_problem(self, size: int, dimension: int) -> str | None:
        terms = term_count(dimension, self.degree) if self.interactions else 1 + dimension * self.degree
        if terms >= size or terms > MAX_TERMS:
            return (
                f"this polynomial has {terms:,} terms, and needs more runs than that and at most {MAX_TERMS:,} "
                "terms; use chaos"
            )
        return None

    def fit(self, training: Training, values: Array, rng: Rng) -> Fitted:
        # Orthonormal on the runs themselves, so that no scale or degree makes the system ill-conditioned.
        laws = [finite_law(column, np.ones(len(column))) for column in training.points.T]
        bases = [polynomials_of(law, max(self.degree, words)) for law, words in zip(laws, training.words, strict=True)]
        single: list[Term] = [(), *(((c, k),) for c, basis in enumerate(bases) for k in range(1, basis.degree + 1))]
        terms = all_terms(bases, training.words, self.degree) if self.interactions else single
        matrix = term_values(bases, terms, training.points)
        coefficients, held_out, factor = least_squares(matrix, values)
        residuals, freedom = values - coefficients @ matrix, max(1, len(values) - factor.shape[1])
        r2, noise = q2(values, coefficients @ matrix), np.sqrt(residuals @ residuals / freedom)
        details: dict[str, Any] = {
            "terms": len(terms),
            "r2": r2,
            "adjusted_r2": 1 - (1 - r2) * (len(values) - 1) / freedom,
        }
        details |= {"residual_std": noise, "condition": np.linalg.cond(factor), "coefficients": None}
        if not any(training.words):
            change = _to_monomials(bases, terms, self.degree)
            plain, errors = change @ coefficients, noise * np.linalg.norm(change @ factor, axis=1)
            with np.errstate(all="ignore"):
                p_values = 2 * stdtr(freedom, -np.abs(plain / errors))
            names = ["*".join(training.inputs.names[c] + f"^{k}" * (k > 1) for c, k in term) or "1" for term in terms]
            rows = zip(names, plain, errors, p_values, strict=True)
            details["coefficients"] = {name: {"value": v, "std": error, "p_value": p} for name, v, error, p in rows}
        warnings = ("the runs cannot tell all its terms apart, so some are left out.",) * (factor.shape[1] < len(terms))
        return Fitted(Expansion(bases, terms, coefficients), held_out, details, warnings)

    def show_output(self, name: str, found: dict[str, Any], context: Context, section: Section) -> None:
        if "r2" in found:
            section.note(
                f"{name}: R2 = {found['r2']:.5f}, adjusted {found['adjusted_r2']:.5f}, with {found['terms']} terms."
            )
        if found.get("coefficients"):
            rows = [[term, *row.values()] for term, row in found["coefficients"].items()]
            section.table(f"Coefficients of {name}", ["term", "value", "standard error", "p-value"], rows)
