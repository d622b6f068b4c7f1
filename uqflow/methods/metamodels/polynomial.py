"""Polynomial regression by ordinary least squares, with its usual diagnostics.

The fit is made on polynomials that are orthonormal on each input's own values in the runs, so that no scale or degree
makes the system ill-conditioned. The coefficients are then converted to those of plain powers, to be reported.

With n runs, p terms and the residuals r, the noise's deviation is s = sqrt(r'r / (n - p)). The coefficients have the
covariance s^2 (X'X)^-1, where X holds the terms' values, and each is tested against 0 by Student's law with n - p
degrees of freedom. Those tests suppose independent normal residuals, which an exact solver's are not.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import stdtr

from uqflow.inputs.law import finite_law
from uqflow.inputs.polynomials import Polynomials, polynomials_of
from uqflow.methods.base import Context
from uqflow.methods.metamodels.chaos.expansion import (
    CONSTANT_TERM,
    Expansion,
    Term,
    all_terms,
    single_input_terms,
    term_count,
    term_values,
)
from uqflow.methods.metamodels.chaos.regression import MAX_TERMS, LeastSquares, least_squares
from uqflow.methods.metamodels.metamodel import MetamodelMethod
from uqflow.methods.metamodels.summary import Details, OutputSummary
from uqflow.methods.metamodels.training import ScalarFit, Training
from uqflow.methods.metamodels.validation import q2
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Count
from uqflow.report.views import Section


@dataclass(frozen=True)
class Coefficient:
    value: float
    std: float
    p_value: float


@dataclass(frozen=True)
class PolynomialDetails(Details):
    terms: int
    r2: float
    adjusted_r2: float
    residual_std: float
    condition: float
    """The condition number of the orthonormal terms' values."""
    coefficients: dict[str, Coefficient] | None
    """By monomial. None if an input is categorical, since powers of its codes would mean nothing."""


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

    def fit(self, training: Training, values: Array, rng: Rng) -> ScalarFit:
        bases = self._bases(training)
        if self.interactions:
            terms = all_terms(bases, training.category_counts, self.degree)
        else:
            terms = [CONSTANT_TERM, *single_input_terms(bases)]
        matrix = term_values(bases, terms, training.points)
        fit = least_squares(matrix, values)
        expansion = Expansion(bases, terms, fit.coefficients)

        fitted = fit.coefficients @ matrix
        residuals = values - fitted
        freedom = max(1, len(values) - fit.rank)  # categories may bring as many terms as there are runs
        residual_std = np.sqrt(residuals @ residuals / freedom)
        r2 = q2(values, fitted)
        coefficients = None
        if not any(training.category_counts):
            coefficients = _monomial_coefficients(expansion, fit, residual_std, freedom, training.inputs.names)
        details = PolynomialDetails(
            terms=len(terms),
            r2=r2,
            adjusted_r2=1 - (1 - r2) * (len(values) - 1) / freedom,
            residual_std=residual_std,
            condition=np.linalg.cond(fit.covariance_factor),
            coefficients=coefficients,
        )
        warnings: tuple[str, ...] = ()
        if fit.rank < len(terms):
            warnings = ("the runs cannot tell all its terms apart, so some are left out.",)
        return ScalarFit(expansion, fit.held_out, details, warnings)

    def _bases(self, training: Training) -> list[Polynomials]:
        """Each input's polynomials, orthonormal on its values in the runs. A categorical input gets all that it has."""
        return [
            polynomials_of(finite_law(column, np.ones(len(column))), max(self.degree, categories))
            for column, categories in zip(training.points.T, training.category_counts, strict=True)
        ]

    def show_output(self, name: str, summary: OutputSummary, context: Context, section: Section) -> None:
        details = summary.details
        if not isinstance(details, PolynomialDetails):
            return
        section.note(f"{name}: R2 = {details.r2:.5f}, adjusted {details.adjusted_r2:.5f}, with {details.terms} terms.")
        if details.coefficients:
            rows = [[term, found.value, found.std, found.p_value] for term, found in details.coefficients.items()]
            section.table(f"Coefficients of {name}", ["term", "value", "standard error", "p-value"], rows)


def _monomial_coefficients(
    expansion: Expansion, fit: LeastSquares, residual_std: float, freedom: int, names: list[str]
) -> dict[str, Coefficient]:
    """The coefficients of plain powers of the inputs, with their standard errors and two-sided p-values."""
    change = _change_to_monomials(expansion.bases, expansion.terms)
    values = change @ fit.coefficients
    errors = residual_std * np.linalg.norm(change @ fit.covariance_factor, axis=1)
    with np.errstate(all="ignore"):  # an exact fit has errors of 0
        p_values = 2 * stdtr(freedom, -np.abs(values / errors))
    return {
        _monomial_name(term, names): Coefficient(value, error, p_value)
        for term, value, error, p_value in zip(expansion.terms, values, errors, p_values, strict=True)
    }


def _change_to_monomials(bases: list[Polynomials], terms: list[Term]) -> Array:
    """The (p, p) matrix whose column j expands the orthonormal term j in monomials.

    A term also names the monomial with the same degrees. Every monomial of a term's expansion is among the terms,
    since lowering a degree in any of them gives another.
    """
    in_powers = [basis.in_powers() for basis in bases]
    row_of = {term: row for row, term in enumerate(terms)}
    change = np.zeros((len(terms), len(terms)))
    for index, term in enumerate(terms):
        columns = [column for column, _ in term]
        factors = [in_powers[column][degree] for column, degree in term]
        # Multiply out the factors: each choice of one power from each of them gives one monomial.
        for powers in product(*(range(len(factor)) for factor in factors)):
            monomial = tuple((column, power) for column, power in zip(columns, powers, strict=True) if power)
            chosen = [factor[power] for factor, power in zip(factors, powers, strict=True)]
            change[row_of[monomial], index] += math.prod(chosen)
    return change


def _monomial_name(term: Term, names: list[str]) -> str:
    """Such as ``a^2*b``."""
    if term == CONSTANT_TERM:
        return "1"
    return "*".join(names[column] if power == 1 else f"{names[column]}^{power}" for column, power in term)
