"""Numbers such as -999 that stand for a failed run or a missing measurement, and that nobody has declared.

A sentinel is a customary number that stands apart from the other values. A plateau, such as an output clipped at a
limit, is not: the other values come right up to it. The rules are uqflow's own. Unless they give a derivation,
their numbers are judgements, between warning of real values and missing a sentinel.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from uqflow.numerics.arrays import Array

_NINES = [10.0**digits - last for digits in range(1, 16) for last in (1, 0.1, 0.01, 0.001, 0.75)]
"""9, 99.9, 999.99 and their like; and 999.25, which well logs use."""
_LIMITS = [2.0**15 - 1, -(2.0**15), 2.0**16 - 1, 2.0**31 - 1, -(2.0**31), 2.0**32 - 1]
"""The ends of integers of 16 and 32 bits."""
CUSTOMARY = np.array([-1, *_LIMITS, *(round(sign * nines, 3) for nines in _NINES for sign in (1, -1))])
_CUSTOMARY_HUGE = re.compile(r"(?:1\.0000|9\.9+0*|9\.9692|3\.4028|1\.7977|1\.7000)e\+(?:0[6-9]|[1-9]\d+)")
"""At five digits: a power of ten from a million up, nines, NetCDF's fill value, and the largest floats."""
FEWEST_OTHERS = 3
"""With fewer distinct values, their range says nothing, and only a sentinel's sheer size can show it."""
NEIGHBOURS = 5
"""The spacings, between the values nearest to a suspect, by which its gap is judged."""
GAP = 5
"""A value stands apart if the gap to the others is this many times the span of their nearest five spacings. The gap
next to a plateau is one such spacing, and is that wide with a probability of (1 + 5)^-5, or 1e-4."""
FAR = 10
"""Any other number has to lie this many times the range of the other values away from them."""
DWARFS = 100
"""Alone in its row, it also has to be this many times their size; a lesser jump is often the model's own."""
PILE = 5
"""Among the other values, a sentinel has to be this many times as frequent as any of them."""


class Sentinel(NamedTuple):
    value: float
    columns: list[str]
    rows: list[int]
    """Counted from 0."""


def find_sentinels(columns: Mapping[str, Array]) -> list[Sentinel]:
    """In columns of one length, whose missing values are NaN."""
    marked: dict[float, Array] = {}
    for values in columns.values():
        finite = values[np.isfinite(values)]
        # A far value, be it 0, counts too where every column has it in the same rows.
        shared = [value for value in _far_repeats(finite) if _fills_rows(value, values == value, columns)]
        for value in _suspects(finite) + shared:
            marked[value] = marked.get(value, False) | (values == value)
    return [
        Sentinel(value, [name for name in columns if value in columns[name][rows]], np.flatnonzero(rows).tolist())
        for value, rows in sorted(marked.items())
    ]


def outlying_sentinels(values: Array) -> list[float]:
    """For the pooled values of a series, in which a value may well be frequent, as an initial condition is."""
    distinct = np.unique(values)
    marks, others = _split(distinct)
    if len(others) < FEWEST_OTHERS:
        return []
    return [mark for mark in marks.tolist() if _gap(mark, others) > np.ptp(others)]


def _fills_rows(value: float, rows: Array, columns: Mapping[str, Array]) -> bool:
    return len(columns) > 1 and all((values[rows] == value).all() for values in columns.values())


def _split(distinct: Array) -> tuple[Array, Array]:
    """Sorted distinct values, as the customary sentinels and the others."""
    customary = np.isin(distinct, CUSTOMARY)
    if len(distinct) > 1:
        for end in (0, 1, -2, -1):  # a huge number can only be among the two least or the two greatest
            in_a_progression = distinct[end] / 10 in distinct  # as in 1e5, 1e6, 1e7
            if _CUSTOMARY_HUGE.fullmatch(f"{abs(distinct[end]):.4e}") and not in_a_progression:
                customary[end] = True
    return distinct[customary], distinct[~customary]


def _gap(value: float, others: Array) -> float:
    """Negative for a value that lies among the sorted others."""
    return float(max(others[0] - value, value - others[-1]))


def _suspects(values: Array) -> list[float]:
    distinct, counts = np.unique(values, return_counts=True)
    marks, others = _split(distinct)
    if len(others) < FEWEST_OTHERS:
        if not others.any():
            return []
        huge = DWARFS * FAR * np.abs(others).max()
        return [mark for mark in marks.tolist() if abs(mark) > huge and mark != -1]
    found = []
    if len(marks):
        most_frequent = counts[np.isin(distinct, others)].max()
        found = [mark for mark in marks.tolist() if _is_odd(mark, counts[distinct == mark][0], others, most_frequent)]
    # Whatever its digits, a repeated value that dwarfs all others is no result.
    for value in _far_repeats(values):
        if abs(value) > DWARFS * np.abs(others[others != value]).max():
            found.append(value)
    return found


def _is_odd(mark: float, times: int, others: Array, most_frequent: int) -> bool:
    """Whether a customary number that occurs so many times is out of place among the sorted other values."""
    gap = _gap(mark, others)
    nearest = others[: NEIGHBOURS + 1] if mark < others[0] else others[-NEIGHBOURS - 1 :]
    stands_apart = gap > GAP * np.ptp(nearest) and (times > 1 or gap > np.ptp(others))
    # Whole numbers that start at 0 may go on to -1, as a difference of counts does.
    next_in_line = mark == -1 and others[0] <= np.diff(others).min() and np.all(others == others.round())
    wrong_sign = mark < 0 <= others[0] and times > 1 and len(others) > NEIGHBOURS and not next_in_line
    piled_up = gap < 0 and times >= PILE * most_frequent and len(others) > 2 * NEIGHBOURS
    return bool(stands_apart or wrong_sign or piled_up)


def _far_repeats(values: Array) -> list[float]:
    """The least or the greatest value, if it is repeated and far from all the others, which vary."""
    if values.size == 0:
        return []
    found = []
    for value in (values.min(), values.max()):
        if np.count_nonzero(values == value) < 2:
            continue
        others = np.unique(values[values != value])
        if len(others) > NEIGHBOURS and _gap(value, others) > FAR * np.ptp(others):
            found.append(float(value))
    return found
