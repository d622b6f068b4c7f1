"""From a study's ``correlation`` and ``copulas`` to the dependence between its inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from uqflow.errors import Problems, StudyError, listing, unknown
from uqflow.inputs import archimedean
from uqflow.inputs.copulas import (
    Copula,
    GaussianCopula,
    StudentCopula,
    nearest_correlation,
    pearson_of,
    spearman_of,
    student_correlation,
)
from uqflow.inputs.joint import Inputs
from uqflow.inputs.ties import allow_for_ties, group_warnings
from uqflow.numerics.arrays import Array
from uqflow.options import Number, OneOrMore, Options, parse
from uqflow.tables.cells import find_column
from uqflow.tables.read import read_table

MAX_CORRELATED = 2000
MAX_GROUP = 30
Pairs = dict[tuple[int, int], float]


class CopulaOptions(Options):
    """A group of inputs under a copula other than the Gaussian."""

    copula: Literal["student", "clayton", "gumbel", "frank"]
    """Student's ties both tails, Clayton's the lower, Gumbel's the upper, and Frank's neither."""
    inputs: OneOrMore[str]
    """The inputs, or components of vectors."""
    tau: Annotated[Number, Field(ge=-0.98, le=0.98)] | None = None
    """Kendall's tau between any two of them."""
    theta: Annotated[Number, Field(ge=-200, le=200)] | None = None
    """For clayton, gumbel and frank: the copula's own parameter, in place of tau."""
    dof: Annotated[Number, Field(ge=1)] | None = None
    """For student: the degrees of freedom. Without tau, its rank correlations are those under `correlation`."""

    @model_validator(mode="after")
    def _parameters(self) -> Self:
        if self.copula == "student" and (self.dof is None or self.theta is not None):
            raise StudyError("a student copula takes dof, and tau or pairs under 'correlation'")
        if self.copula != "student" and (self.dof is not None or (self.tau is None) == (self.theta is None)):
            raise StudyError(f"a {self.copula} copula takes either tau or theta")
        return self


class MatrixFile(Options):
    file: str
    decimal: Literal[".", ","] | None = None


def read_dependence(
    correlation: Any,
    groups: Mapping[str, Any],
    inputs: Inputs,
    folder: Path,
    problems: Problems,
    warnings: list[str] | None = None,
) -> list[Copula]:
    """What cannot be met as it is stated is added to ``warnings``."""
    warnings = [] if warnings is None else warnings
    pairs: Pairs = {}
    with problems.under("correlation"):
        if isinstance(correlation, str | dict):
            matrix = parse(MatrixFile, {"file": correlation} if isinstance(correlation, str) else correlation)
            pairs = _pairs_in_file(folder / matrix.file, matrix.decimal, inputs)
        elif correlation is not None:
            pairs = _listed_pairs(correlation, inputs)
    pairs = {pair: value for pair, value in pairs.items() if value}
    copulas: list[Copula] = []
    for name, raw in groups.items():
        with problems.under("copulas", name):
            options = parse(CopulaOptions, raw)
            columns = _group_columns(options, inputs, [column for copula in copulas for column in copula.columns])
            inside = {pair: pairs.pop(pair) for pair in list(pairs) if set(pair) & set(columns)}
            takes_pairs = options.copula == "student" and options.tau is None
            if stray := next((pair for pair in inside if not (takes_pairs and set(pair) <= set(columns))), None):
                names = " and ".join(inputs.names[column] for column in stray)
                raise StudyError(f"'correlation' also ties {names}; an input can be under one copula only")
            copulas.append(_group_copula(options, columns, inside, inputs))
            warnings += group_warnings(copulas[-1], inputs, options.tau, inside)
    with problems.under("correlation"):
        if columns := sorted({column for pair in pairs for column in pair}):
            pearson = _valid(pearson_of(_matrix(pairs, columns)), columns, inputs)
            pearson, unmet = allow_for_ties(pearson, columns, inputs)
            copulas.append(GaussianCopula(columns, pearson))
            warnings += unmet
    return copulas


def _column(name: Any, inputs: Inputs) -> int:
    name = str(name)
    if name in inputs.constants:
        raise StudyError(f"'{name}' is a constant, so it depends on nothing; give it a distribution")
    if f"{name}[0]" in inputs.names:
        raise StudyError(f"'{name}' is a vector; name one component, in quotes, as in '{name}[0]'")
    if name not in inputs.names:
        raise StudyError(unknown("input", name, inputs.names))
    if inputs.laws[column := inputs.names.index(name)].labels:
        raise StudyError(f"'{name}' takes words, which have no order to correlate; code them as numbers")
    return column


def _listed_pairs(entries: Any, inputs: Inputs) -> Pairs:
    problems = Problems()
    pairs: Pairs = {}
    for index, entry in enumerate(entries if isinstance(entries, list) else [entries]):
        with problems.under(index):
            if not (isinstance(entry, list) and len(entry) == 3 and type(entry[2]) is not bool):
                raise StudyError("write each pair on a line of its own, as in - [young, width, 0.4]")
            if not (isinstance(entry[2], int | float) and -1 < entry[2] < 1):
                raise StudyError(f"a correlation lies strictly between -1 and 1, unlike {entry[2]}")
            first, second = sorted(_column(name, inputs) for name in entry[:2])
            if first == second or (first, second) in pairs:
                raise StudyError(
                    "this pair is repeated; remove one" if first != second else "name two different inputs"
                )
            pairs[first, second] = float(entry[2])
    problems.raise_any()
    return pairs


def _pairs_in_file(path: Path, decimal: str | None, inputs: Inputs) -> Pairs:
    """A square table with the inputs' names above it, and maybe down its side. One triangle may be empty."""
    table = read_table(path, decimal, summaries=True)  # an input may be called mean or total
    side = len(table.names) - len(table.rows)
    if side not in (0, 1):
        raise StudyError("a correlation matrix has as many rows as named columns", file=path, line=table.header_line)
    names = table.names[side:]
    try:
        matches = [find_column(inputs.names, name) for name in names]
        columns = [
            _column(inputs.names[m[0]] if len(m) == 1 else name, inputs) for name, m in zip(names, matches, strict=True)
        ]
    except StudyError as error:
        raise StudyError(str(error), file=path, line=table.header_line) from None
    order = [table.require(row[0]) - side for row in table.rows] if side else list(range(len(names)))
    if sorted(order) != list(range(len(names))) or len(set(columns)) < len(columns):
        raise StudyError(
            "each input needs one row and one column; remove the repeats", file=path, line=table.header_line
        )
    pairs: Pairs = {}
    for row, own in enumerate(order):
        for other, column in enumerate(columns):
            if not table.rows[row][other + side]:
                continue
            value = table.number(row, other + side)
            if not (abs(value - 1) < 1e-9 if own == other else -1 < value < 1):
                raise table.error(
                    row, other + side, f"{value:g} cannot stand here: the diagonal is 1, the rest between -1 and 1"
                )
            first, second = sorted((columns[own], column))
            if own != other and abs(pairs.setdefault((first, second), value) - value) > 1e-9:
                raise table.error(
                    row, other + side, f"{value:g} differs from its mirror image; make the matrix symmetric"
                )
    return pairs


def _matrix(pairs: Pairs, columns: Sequence[int]) -> Array:
    if len(columns) > MAX_CORRELATED:
        raise StudyError(f"{len(columns):,} correlated inputs are over the limit of {MAX_CORRELATED:,}")
    place = {column: index for index, column in enumerate(columns)}
    matrix = np.eye(len(columns))
    for (first, second), value in pairs.items():
        matrix[place[first], place[second]] = matrix[place[second], place[first]] = value
    return matrix


def _valid(correlation: Array, columns: Sequence[int], inputs: Inputs) -> Array:
    if np.linalg.eigvalsh(correlation)[0] > 1e-10:
        return correlation
    digits = 3 if len(columns) <= 15 else 5
    nearest = spearman_of(nearest_correlation(correlation, floor=10.0**-digits * len(columns))).round(digits)
    names = [name if name.isidentifier() else f"'{name}'" for name in (inputs.names[column] for column in columns)]
    entries = [(i, j) for i in range(len(names)) for j in range(i + 1, len(names)) if nearest[i, j]]
    lines = [f"  - [{names[i]}, {names[j]}, {nearest[i, j]:g}]" for i, j in entries]
    raise StudyError(
        "these correlations cannot hold together: their matrix is not positive definite (pairs not listed are 0). "
        "The nearest valid ones are:\n"
        + "\n".join(lines[:200])
        + f"\n  and {len(lines) - 200} more" * (len(lines) > 200)
    )


def _group_columns(options: CopulaOptions, inputs: Inputs, taken: list[int]) -> list[int]:
    vectors = {variable.name: variable.columns for variable in inputs.variables}
    try:
        columns = [
            _column(part, inputs) for name in options.inputs for part in vectors.get(name, [name])[: MAX_GROUP + 1]
        ]
    except StudyError as error:
        raise error.under("inputs") from None
    if twice := [inputs.names[c] for index, c in enumerate(columns) if c in (*taken, *columns[:index])]:
        raise StudyError(f"{listing(twice)} would be under a copula twice; name each input once", "inputs")
    if not 2 <= len(columns) <= MAX_GROUP:
        raise StudyError(f"a copula ties from 2 to {MAX_GROUP} inputs", "inputs")
    return columns


def _group_copula(options: CopulaOptions, columns: list[int], pairs: Pairs, inputs: Inputs) -> Copula:
    tau = options.tau
    if options.dof is not None:
        if tau is None:
            correlation = student_correlation(_matrix(pairs, columns), options.dof)
        else:
            correlation = np.where(np.eye(len(columns)), 1, np.sin(np.pi * tau / 2))
        return StudentCopula(columns, _valid(correlation, columns, inputs), options.dof)
    kind, least, of_tau = {
        "clayton": (archimedean.Clayton, 0, lambda tau: 2 * tau / (1 - tau)),
        "gumbel": (archimedean.Gumbel, 1, lambda tau: 1 / (1 - tau)),
        "frank": (archimedean.Frank, 0, archimedean.frank_theta),
    }[options.copula]
    theta = options.theta if options.theta is not None else of_tau(tau or 0.0)
    if theta <= least and not (theta < 0 and options.copula == "frank" and len(columns) == 2):
        limit = f"theta above {least}" if tau is None else "tau above 0"
        raise StudyError(
            f"this needs {limit}; for negative dependence use frank on a pair", "theta" if tau is None else "tau"
        )
    return kind(columns, theta)
