"""From a study's ``correlation`` and ``copulas`` to the dependence between its inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from uqflow.errors import Problems, StudyError, listing
from uqflow.inputs import archimedean
from uqflow.inputs.copulas import (
    Copula,
    GaussianCopula,
    StudentCopula,
    is_positive_definite,
    nearest_correlation,
    pearson_of,
    spearman_of,
    student_correlation,
)
from uqflow.inputs.joint import Inputs
from uqflow.inputs.pairs import Pairs, dependent_column, read_pairs
from uqflow.inputs.ties import allow_for_ties, group_warnings
from uqflow.numerics.arrays import Array
from uqflow.options import Number, OneOrMore, Options, parse

MAX_CORRELATED = 2000
"""Their matrix is dense, and checking it takes a time that grows as the cube of their number."""
MAX_GROUP = 30
"""An Archimedean copula of d inputs takes d - 1 bisections for each point, on derivatives up to the order d."""
MAX_TAU, MAX_THETA = 0.98, 200
"""Stronger dependence is as good as one input being a function of another. Frank's tau of 0.98 has a theta of 198."""

_SHORT_DIGITS, _LONG_DIGITS = 3, 5
_MOST_FOR_SHORT_DIGITS = 15
"""The nearest valid matrix is shown rounded. The more inputs, the more digits it needs to stay both valid and near."""
_MOST_PAIRS_SHOWN = 200


class _Family(NamedTuple):
    """An Archimedean family."""

    copula: type[archimedean.Archimedean]
    independent_theta: int
    """The parameter at which the inputs are independent. Positive dependence lies above it."""
    theta_of_tau: Callable[[float], float]


_FAMILIES = {
    "clayton": _Family(archimedean.Clayton, 0, archimedean.clayton_theta),
    "gumbel": _Family(archimedean.Gumbel, 1, archimedean.gumbel_theta),
    "frank": _Family(archimedean.Frank, 0, archimedean.frank_theta),
}


class CopulaOptions(Options):
    """A group of inputs under a copula other than the Gaussian."""

    copula: Literal["student", "clayton", "gumbel", "frank"]
    """Student's ties both tails, Clayton's the lower, Gumbel's the upper, and Frank's neither."""
    inputs: OneOrMore[str]
    """The inputs, or components of vectors."""
    tau: Annotated[Number, Field(ge=-MAX_TAU, le=MAX_TAU)] | None = None
    """Kendall's tau between any two of them."""
    theta: Annotated[Number, Field(ge=-MAX_THETA, le=MAX_THETA)] | None = None
    """For clayton, gumbel and frank: the copula's own parameter, in place of tau."""
    dof: Annotated[Number, Field(ge=1)] | None = None
    """For student: the degrees of freedom. Without tau, its rank correlations are those under `correlation`."""

    @model_validator(mode="after")
    def _parameters(self) -> Self:
        given = {name for name in ("tau", "theta", "dof") if getattr(self, name) is not None}
        if self.copula == "student":
            if given not in ({"dof"}, {"dof", "tau"}):
                raise StudyError("a student copula takes dof, and tau or pairs under 'correlation'")
        elif given not in ({"tau"}, {"theta"}):
            raise StudyError(f"a {self.copula} copula takes either tau or theta")
        return self


def read_dependence(
    correlation: Any,
    groups: Mapping[str, Any],
    inputs: Inputs,
    folder: Path,
    problems: Problems,
    warnings: list[str] | None = None,
) -> list[Copula]:
    """A copula for each group, then one Gaussian copula for all the pairs that no group has taken.

    Mistakes are added to ``problems``, and dependence that cannot be met as it is stated to ``warnings``.
    """
    warnings = [] if warnings is None else warnings
    pairs: Pairs = {}
    with problems.under("correlation"):
        pairs = read_pairs(correlation, inputs, folder)
    copulas: list[Copula] = []
    for name, raw in groups.items():
        with problems.under("copulas", name):
            options = parse(CopulaOptions, raw)
            taken = [column for copula in copulas for column in copula.columns]
            columns = _group_columns(options, inputs, taken)
            own_pairs = _take_pairs(pairs, options, columns, inputs)
            copulas.append(_group_copula(options, columns, own_pairs, inputs))
            warnings += group_warnings(copulas[-1], inputs, options.tau, own_pairs)
    if pairs:
        with problems.under("correlation"):
            columns = sorted({column for pair in pairs for column in pair})
            pearson = pearson_of(_matrix(pairs, columns))
            _check_definite(pearson, columns, inputs)
            pearson, unmet = allow_for_ties(pearson, columns, inputs)
            copulas.append(GaussianCopula(columns, pearson))
            warnings += unmet
    return copulas


def _take_pairs(pairs: Pairs, options: CopulaOptions, columns: list[int], inputs: Inputs) -> Pairs:
    """Remove from ``pairs`` those that involve a group's inputs, and return them.

    Only a Student copula without tau may have any, and only between its own inputs.
    """
    group = set(columns)
    own_pairs = {pair: value for pair, value in pairs.items() if not group.isdisjoint(pair)}
    for pair in own_pairs:
        del pairs[pair]
    accepts_pairs = options.copula == "student" and options.tau is None
    for pair in own_pairs:
        if not (accepts_pairs and group.issuperset(pair)):
            names = " and ".join(inputs.names[column] for column in pair)
            raise StudyError(f"'correlation' also ties {names}; an input can be under one copula only")
    return own_pairs


def _matrix(pairs: Pairs, columns: Sequence[int]) -> Array:
    """The (d, d) matrix of the pairs, in the order of the d columns."""
    if len(columns) > MAX_CORRELATED:
        raise StudyError(f"{len(columns):,} correlated inputs are over the limit of {MAX_CORRELATED:,}")
    place = {column: index for index, column in enumerate(columns)}
    matrix = np.eye(len(columns))
    for (first, second), value in pairs.items():
        matrix[place[first], place[second]] = matrix[place[second], place[first]] = value
    return matrix


def _check_definite(correlation: Array, columns: Sequence[int], inputs: Inputs) -> None:
    """Refuse an impossible matrix, and show the nearest valid rank correlations as lines to paste into the study."""
    if is_positive_definite(correlation):
        return
    digits = _SHORT_DIGITS if len(columns) <= _MOST_FOR_SHORT_DIGITS else _LONG_DIGITS
    # Rounding the entries of a (d, d) matrix moves an eigenvalue by less than d units of the last digit.
    floor = 10.0**-digits * len(columns)
    nearest = spearman_of(nearest_correlation(correlation, floor)).round(digits)
    names = [inputs.names[column] for column in columns]
    names = [name if name.isidentifier() else f"'{name}'" for name in names]  # YAML needs quotes around x[0]
    lines = [f"  - [{names[i]}, {names[j]}, {nearest[i, j]:g}]" for i, j in np.argwhere(np.triu(nearest, 1))]
    if len(lines) > _MOST_PAIRS_SHOWN:
        lines = [*lines[:_MOST_PAIRS_SHOWN], f"  and {len(lines) - _MOST_PAIRS_SHOWN} more"]
    raise StudyError(
        "these correlations cannot hold together: their matrix is not positive definite (pairs not listed are 0). "
        "The nearest valid ones are:\n" + "\n".join(lines)
    )


def _group_columns(options: CopulaOptions, inputs: Inputs, taken: list[int]) -> list[int]:
    """The columns of a group's inputs. A vector's name stands for all its components."""
    components = {variable.name: variable.columns for variable in inputs.variables}
    # One component over the limit is enough to refuse a vector, which may have very many.
    names = [part for name in options.inputs for part in components.get(name, [name])[: MAX_GROUP + 1]]
    try:
        columns = [dependent_column(name, inputs) for name in names]
    except StudyError as error:
        raise error.under("inputs") from None
    twice = [inputs.names[column] for index, column in enumerate(columns) if column in taken + columns[:index]]
    if twice:
        raise StudyError(f"{listing(twice)} would be under a copula twice; name each input once", "inputs")
    if not 2 <= len(columns) <= MAX_GROUP:
        raise StudyError(f"a copula ties from 2 to {MAX_GROUP} inputs", "inputs")
    return columns


def _group_copula(options: CopulaOptions, columns: list[int], pairs: Pairs, inputs: Inputs) -> Copula:
    if options.copula != "student":
        return _archimedean_copula(options, columns)
    assert options.dof is not None
    if options.tau is None:
        correlation = student_correlation(_matrix(pairs, columns), options.dof)
    else:  # for every elliptical copula, the parameter is sin(pi tau / 2) [OpenTURNS-copulas]
        correlation = np.full((len(columns), len(columns)), np.sin(np.pi * options.tau / 2))
        np.fill_diagonal(correlation, 1)
    _check_definite(correlation, columns, inputs)
    return StudentCopula(columns, correlation, options.dof)


def _archimedean_copula(options: CopulaOptions, columns: list[int]) -> Copula:
    family = _FAMILIES[options.copula]
    if options.tau is None:
        assert options.theta is not None
        theta = options.theta
    else:
        theta = family.theta_of_tau(options.tau)
    is_negative_frank_pair = options.copula == "frank" and len(columns) == 2 and theta < 0
    if theta > family.independent_theta or is_negative_frank_pair:
        return family.copula(columns, theta)
    advice = "for negative dependence use frank on a pair"
    if options.tau is None:
        raise StudyError(f"this needs theta above {family.independent_theta}; {advice}", "theta")
    raise StudyError(f"this needs tau above 0; {advice}", "tau")
