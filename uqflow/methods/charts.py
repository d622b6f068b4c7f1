"""Panels that several methods draw. Whatever the number of runs, each keeps only what the eye can tell apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from uqflow.inputs.fitting import Candidate
from uqflow.methods.base import Context
from uqflow.numerics.arrays import Array
from uqflow.numerics.resampling import some_rows
from uqflow.report.views import Panel, Section, thinned

MOST_POINTS = 400


def histogram(values: Array, label: str) -> Panel:
    low, high = np.quantile(values, [0.0005, 0.9995]) if len(values) > 5000 else (values.min(), values.max())
    if high - low <= 50 and np.all(values == np.round(values)):
        edges = np.arange(np.floor(low) - 0.5, high + 1)
    else:
        pad = max(abs(low) * 1e-6, 1e-300) * (high - low <= 1e-12 * abs(low))
        edges = np.linspace(low - pad, high + pad, int(np.clip(2 * len(values) ** (1 / 3), 5, 60)) + 1)
    counts = np.histogram(values, edges)[0]
    return Panel(label, "density").histogram(edges, counts / len(values) / np.diff(edges))


def _tail_ranks(size: int) -> Array:
    """Ranks that are even in the middle and complete at the ends."""
    ends = np.geomspace(1, size, 60).astype(int) - 1
    return np.unique(np.concatenate([thinned(size, 120), ends, size - 1 - ends]))


def cdf(values: Array, label: str) -> Panel:
    ranks = _tail_ranks(len(values))
    steps = np.repeat(np.sort(values)[ranks], 2)
    return Panel(label, "share of runs below").line(steps, np.column_stack([ranks, ranks + 1]).ravel() / len(values))


def plotting_positions(values: Array) -> tuple[Array, Array]:
    """Probabilities and the ordered values that go with them, for a QQ plot."""
    ranks = _tail_ranks(len(values))
    return (ranks + 0.5) / len(values), np.sort(values)[ranks]


def against_diagonal(x: Array, y: Array, x_label: str, y_label: str, label: str = "") -> Panel:
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    return Panel(x_label, y_label).line(ends, ends, colour="grey").points(x, y, label)


def normal_qq(values: Array, label: str) -> Panel:
    probabilities, ordered = plotting_positions(values)
    return against_diagonal(values.mean() + values.std() * ndtri(probabilities), ordered, "normal quantiles", label)


class Axis(NamedTuple):
    label: str
    words: list[str] | None = None


def input_axis(context: Context, column: int) -> Axis:
    words = list(map(str, context.inputs.laws[column].labels))
    return Axis(context.label(context.inputs.names[column]), words or None)


def between(x: Axis, y: Axis) -> Panel:
    return Panel(x.label, y.label, x_labels=x.words, y_labels=y.words)


def pair_matrix(axes: Sequence[tuple[Axis, Array]]) -> list[Panel | None]:
    """The lower triangle of a scatter matrix, for a figure with one column fewer than there are axes."""
    rows = some_rows(len(axes[0][1]), 250)
    return [
        between(x, y).points(across[rows], up[rows]) if j <= i else None
        for i, (y, up) in enumerate(axes[1:])
        for j, (x, across) in enumerate(axes[:-1])
    ]


def candidates_table(section: Section, name: str, candidates: Sequence[Candidate]) -> None:
    rows = [[str(c), f"{c.bic - candidates[0].bic:.1f}", f"{c.p_value:.2g}", f"{c.ks_p_value:.2g}"] for c in candidates]
    section.table(
        f"Laws for {name}", ["law", "BIC above the best", "p, Anderson-Darling", "p, Kolmogorov-Smirnov"], rows
    )


def ranked_bars(names: Sequence[str], label: str, series: Mapping[str, tuple[Array, Array | None]]) -> Panel:
    """Bars, with (n, 2) intervals if any, for the fifteen names with the largest values in any series."""
    order = np.argsort(
        -np.max([np.abs(np.nan_to_num(values)) for values, _ in series.values()], axis=0), kind="stable"
    )[:15]
    panel = Panel(label, y_labels=[names[index] for index in order])
    for colour, (name, (values, intervals)) in enumerate(series.items()):
        panel.bars(values[order], None if intervals is None else intervals[order], name * (len(series) > 1), colour)
    return panel
