"""What the report shows of any design."""

from __future__ import annotations

from typing import Any

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods import charts
from uqflow.methods.base import Context
from uqflow.methods.designs.quality import fills_the_cube
from uqflow.methods.sample import Sample
from uqflow.numerics.resampling import some_rows
from uqflow.report.views import Panel, Section

_KINDS = {"random": "random", "lhs": "Latin hypercube", "qmc": "quasi-Monte Carlo"}


def show_points(sample: Sample, context: Context, section: Section) -> None:
    inputs = sample.inputs
    shown = list(dict.fromkeys([*inputs.coupled, *range(min(inputs.dimension, 4))]))[:4]
    if len(shown) > 1:
        which = f" ({len(shown)} of {inputs.dimension})" * (len(shown) < inputs.dimension)
        axes = [(charts.input_axis(context, column), sample.points[:, column]) for column in shown]
        section.figure(
            "projections", f"The points, seen along pairs of inputs{which}.", charts.pair_matrix(axes), len(shown) - 1
        )


def show_quality(quality: dict[str, Any], inputs: Inputs, section: Section) -> None:
    panel = Panel("mean edge of the spanning tree", "its standard deviation")
    rows = [["this design", quality["mst_mean"], quality["mst_std"], quality["min_distance"], quality["discrepancy"]]]
    for colour, (kind, figures) in enumerate(quality["reference"].items()):
        panel.points(figures["mst_mean"], figures["mst_std"], _KINDS[kind], colour)
        rows.append([_KINDS[kind], np.mean(figures["mst_mean"]), np.mean(figures["mst_std"]), "", ""])
    panel.points([quality["mst_mean"]], [quality["mst_std"]], "this design", "red")
    section.table(
        "Quality, in the unit cube", ["design", "MST mean", "MST deviation", "smallest distance", "discrepancy"], rows
    )
    section.figure("mst", "The design among others of its size. Even designs lie to the lower right.", [panel])
    if not fills_the_cube(inputs):
        section.note(
            "The other designs are drawn from the same joint law. Dependent or discrete inputs cannot fill the cube, "
            "so the discrepancy is large for any design."
        )


def show_failures(sample: Sample, failures: list[dict[str, Any]], context: Context, section: Section) -> None:
    rows = [[group["count"], group["reason"], ", ".join(map(str, group["rows"][:8]))] for group in failures]
    section.table("Failed runs", ["runs", "reason", "first rows"], rows)
    for group in failures[:5]:
        if group["log"]:
            section.log(f"The end of the log of row {group['rows'][0]}", group["log"])
    ok = sample.runs.ok
    if not ok.any():
        return
    good, bad = (np.flatnonzero(side)[some_rows(int(side.sum()), 2000)] for side in (ok, ~ok))
    gaps = [_separation(values[good], values[bad]) for values in sample.points.T]
    first, *others = np.argsort(gaps)[::-1][:4]
    panels = []
    for other in others or [None]:
        side = charts.Axis("", ["ok", "failed"]) if other is None else charts.input_axis(context, other)
        panels.append(charts.between(charts.input_axis(context, first), side))
        for rows_of, label, colour in ((good, "ok", "grey"), (bad, "failed", "red")):
            chosen = rows_of[some_rows(len(rows_of), 300)]
            heights = 1.0 * ~ok[chosen] if other is None else sample.points[chosen, other]
            panels[-1].points(sample.points[chosen, first], heights, label, colour)
    caption = "Where failed runs lie, along the inputs that best tell them from the others."
    section.figure("failures", caption, panels)


def _separation(first: np.ndarray, second: np.ndarray) -> float:
    """The Kolmogorov-Smirnov distance between two samples."""
    pooled = np.concatenate([first, second])
    below = [np.searchsorted(np.sort(values), pooled, side="right") / len(values) for values in (first, second)]
    return float(np.abs(below[0] - below[1]).max())
