"""What the report shows of any design: its points, its quality, and where its runs failed."""

from __future__ import annotations

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods import charts
from uqflow.methods.base import Context
from uqflow.methods.designs.quality import REFERENCE_KINDS, Quality, fills_the_cube
from uqflow.methods.sample import FailureGroup, Sample
from uqflow.numerics.arrays import Array
from uqflow.numerics.resampling import some_rows
from uqflow.report.views import Panel, Section

# These limits trade detail against a legible report.
_MOST_INPUTS_SHOWN = 4
_MOST_ROWS_LISTED = 8
"""For each reason of failure."""
_MOST_LOGS = 5
_MOST_RUNS_COMPARED = 2000
"""Of the successful runs, and of the failed, to find the inputs that tell them apart."""
_MOST_RUNS_DRAWN = 300
"""Of each of the two."""


def show_points(sample: Sample, context: Context, section: Section) -> None:
    """A scatter matrix of a few inputs, the dependent ones first."""
    inputs = sample.inputs
    shown = list(dict.fromkeys([*inputs.coupled, *range(inputs.dimension)]))[:_MOST_INPUTS_SHOWN]
    if len(shown) < 2:
        return
    which = f" ({len(shown)} of {inputs.dimension})" if len(shown) < inputs.dimension else ""
    axes = [(charts.input_axis(context, column), sample.points[:, column]) for column in shown]
    caption = f"The points, seen along pairs of inputs{which}."
    section.figure("projections", caption, charts.pair_matrix(axes), columns=len(shown) - 1)


def show_quality(quality: Quality, inputs: Inputs, section: Section) -> None:
    """The design among the usual ones, in the plane of its spanning tree's mean and deviation."""
    panel = Panel("mean edge of the spanning tree", "its standard deviation")
    rows = [["this design", quality["mst_mean"], quality["mst_std"], quality["min_distance"], quality["discrepancy"]]]
    for colour, (kind, trees) in enumerate(quality["reference"].items()):
        panel.points(trees["mst_mean"], trees["mst_std"], REFERENCE_KINDS[kind], colour)
        rows.append([REFERENCE_KINDS[kind], np.mean(trees["mst_mean"]), np.mean(trees["mst_std"]), "", ""])
    panel.points([quality["mst_mean"]], [quality["mst_std"]], "this design", "red")
    header = ["design", "MST mean", "MST deviation", "smallest distance", "discrepancy"]
    section.table("Quality, in the unit cube", header, rows)
    section.figure("mst", "The design among others of its size. Even designs lie to the lower right.", [panel])
    if not fills_the_cube(inputs):
        section.note(
            "The other designs are drawn from the same joint law. Dependent or discrete inputs cannot fill the cube, "
            "so the discrepancy is large for any design."
        )


def show_failures(sample: Sample, failures: list[FailureGroup], context: Context, section: Section) -> None:
    """Why runs failed, and where among the inputs."""
    rows = [
        [group["count"], group["reason"], ", ".join(map(str, group["rows"][:_MOST_ROWS_LISTED]))] for group in failures
    ]
    section.table("Failed runs", ["runs", "reason", "first rows"], rows)
    for group in failures[:_MOST_LOGS]:
        if group["log"]:
            section.log(f"The end of the log of row {group['rows'][0]}", group["log"])
    if sample.runs.ok.any():
        caption = "Where failed runs lie, along the inputs that best tell them from the others."
        section.figure("failures", caption, _failure_panels(sample, context))


def _failure_panels(sample: Sample, context: Context) -> list[Panel]:
    """The input that best separates failed from successful runs, against each of the next best."""
    ok = sample.runs.ok
    succeeded = _at_most(np.flatnonzero(ok), _MOST_RUNS_COMPARED)
    failed = _at_most(np.flatnonzero(~ok), _MOST_RUNS_COMPARED)
    separations = [_separation(values[succeeded], values[failed]) for values in sample.points.T]
    first, *others = np.argsort(separations)[::-1][:_MOST_INPUTS_SHOWN]
    verticals = [(charts.input_axis(context, column), sample.points[:, column]) for column in others]
    if not verticals:  # a single input is drawn against the runs' status
        verticals = [(charts.Axis("", ["ok", "failed"]), np.where(ok, 0.0, 1.0))]
    panels = []
    for axis, heights in verticals:
        panel = charts.between(charts.input_axis(context, first), axis)
        for rows, label, colour in ((succeeded, "ok", "grey"), (failed, "failed", "red")):
            drawn = _at_most(rows, _MOST_RUNS_DRAWN)
            panel.points(sample.points[drawn, first], heights[drawn], label, colour)
        panels.append(panel)
    return panels


def _at_most(rows: Array, most: int) -> Array:
    return rows[some_rows(len(rows), most)]


def _separation(first: Array, second: Array) -> float:
    """The Kolmogorov-Smirnov distance between two samples: the largest gap between their distribution functions."""
    pooled = np.concatenate([first, second])
    first_cdf = np.searchsorted(np.sort(first), pooled, side="right") / len(first)
    second_cdf = np.searchsorted(np.sort(second), pooled, side="right") / len(second)
    return float(np.abs(first_cdf - second_cdf).max())
