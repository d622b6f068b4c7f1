"""Panels that several methods draw. Whatever the number of runs, each keeps only what the eye can tell apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from uqflow.inputs.fitting import Candidate
from uqflow.methods.base import Context
from uqflow.numerics.arrays import NEAR_ZERO, Array
from uqflow.numerics.resampling import some_rows
from uqflow.report.views import Panel, Section, thinned

# These limits trade detail against a legible figure and the size of the report.
MOST_POINTS = 400
"""In a scatter plot."""
_MOST_MATRIX_POINTS = 250
"""In each of the small panels of a scatter matrix."""
_MOST_BARS = 15
_FEWEST_BINS = 5
_MOST_BINS = 60
_WIDEST_WHOLE_RANGE = 50
"""Whole numbers get a bin each if they span no more than this."""
_EVEN_RANKS = 120
"""The points of a CDF or QQ plot that are evenly spaced in rank."""
_TAIL_RANKS = 60
"""Those that are geometrically spaced from each end."""

_LARGE_SAMPLE = 5000
_TRIMMED_RANGE = (0.0005, 0.9995)
"""A large sample is drawn between these quantiles, since its extremes would squeeze the rest into a few bins."""
_FLAT_SPAN = 1e-12
_FLAT_PADDING = 1e-6
"""Values with a relative span under ``_FLAT_SPAN`` get this much room on each side, so that the bins' edges differ."""


def shown_range(values: Array) -> tuple[float, float]:
    """The ends of the axis on which to draw a distribution."""
    if len(values) <= _LARGE_SAMPLE:
        return values.min(), values.max()
    low, high = np.quantile(values, _TRIMMED_RANGE)
    return low, high


def _bin_edges(values: Array) -> Array:
    low, high = shown_range(values)
    if high - low <= _WIDEST_WHOLE_RANGE and np.all(values == np.round(values)):
        return np.arange(np.floor(low) - 0.5, high + 1)
    is_flat = high - low <= _FLAT_SPAN * abs(low)
    padding = max(abs(low) * _FLAT_PADDING, NEAR_ZERO) if is_flat else 0.0
    bins = int(np.clip(2 * len(values) ** (1 / 3), _FEWEST_BINS, _MOST_BINS))  # Rice's rule
    return np.linspace(low - padding, high + padding, bins + 1)


def histogram(values: Array, label: str) -> Panel:
    """A histogram on the scale of a density."""
    edges = _bin_edges(values)
    counts, _ = np.histogram(values, edges)
    return Panel(label, "density").histogram(edges, counts / len(values) / np.diff(edges))


def _shown_ranks(size: int) -> Array:
    """Ranks, from 0, that are evenly spaced in the middle and ever denser toward the ends, where each run counts."""
    from_end = np.geomspace(1, size, _TAIL_RANKS).astype(int) - 1
    return np.unique(np.concatenate([thinned(size, _EVEN_RANKS), from_end, size - 1 - from_end]))


def cdf(values: Array, label: str) -> Panel:
    """The empirical distribution function, as a staircase."""
    ranks = _shown_ranks(len(values))
    corners = np.repeat(np.sort(values)[ranks], 2)  # the foot and the top of each step
    shares = np.column_stack([ranks, ranks + 1]).ravel() / len(values)
    return Panel(label, "share of runs below").line(corners, shares)


def plotting_positions(values: Array) -> tuple[Array, Array]:
    """Probabilities and the ordered values that go with them, for a QQ plot."""
    ranks = _shown_ranks(len(values))
    return (ranks + 0.5) / len(values), np.sort(values)[ranks]


def against_diagonal(x: Array, y: Array, x_label: str, y_label: str, label: str = "") -> Panel:
    """A scatter plot with the line y = x."""
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    return Panel(x_label, y_label).line(ends, ends, colour="grey").points(x, y, label)


def normal_qq(values: Array, label: str) -> Panel:
    """A QQ plot against the normal law that has the values' mean and standard deviation."""
    probabilities, ordered = plotting_positions(values)
    return against_diagonal(values.mean() + values.std() * ndtri(probabilities), ordered, "normal quantiles", label)


class Axis(NamedTuple):
    label: str
    categories: list[str] | None = None
    """For a categorical input, the labels of the positions 0, 1, 2..."""


def input_axis(context: Context, column: int) -> Axis:
    label = context.label(context.inputs.names[column])
    categories = [str(category) for category in context.inputs.laws[column].labels]
    return Axis(label, categories) if categories else Axis(label)


def between(x: Axis, y: Axis) -> Panel:
    """An empty panel with these axes."""
    return Panel(x.label, y.label, x_labels=x.categories, y_labels=y.categories)


def pair_matrix(axes: Sequence[tuple[Axis, Array]]) -> list[Panel | None]:
    """The lower triangle of a scatter matrix, row by row, for a figure with one column fewer than there are axes."""
    _, first_values = axes[0]
    runs = some_rows(len(first_values), _MOST_MATRIX_POINTS)
    panels: list[Panel | None] = []
    for row, (y_axis, y) in enumerate(axes[1:]):
        for column, (x_axis, x) in enumerate(axes[:-1]):
            panels.append(between(x_axis, y_axis).points(x[runs], y[runs]) if column <= row else None)
    return panels


def candidates_table(section: Section, name: str, candidates: Sequence[Candidate]) -> None:
    """Add a table of fitted laws, which come best first."""
    best_bic = candidates[0].bic
    rows = [[str(c), f"{c.bic - best_bic:.1f}", f"{c.p_value:.2g}", f"{c.ks_p_value:.2g}"] for c in candidates]
    header = ["law", "BIC above the best", "p, Anderson-Darling", "p, Kolmogorov-Smirnov"]
    section.table(f"Laws for {name}", header, rows)


def ranked_bars(names: Sequence[str], label: str, series: Mapping[str, tuple[Array, Array | None]]) -> Panel:
    """Bars for the names that have the largest values in any series.

    Each series is (n,) values, one for each name, with their (n, 2) intervals or None.
    """
    sizes = np.max([np.abs(np.nan_to_num(values)) for values, _ in series.values()], axis=0)
    shown = np.argsort(-sizes, kind="stable")[:_MOST_BARS]
    panel = Panel(label, y_labels=[names[index] for index in shown])
    for colour, (name, (values, intervals)) in enumerate(series.items()):
        legend = name if len(series) > 1 else ""
        panel.bars(values[shown], None if intervals is None else intervals[shown], legend, colour)
    return panel
