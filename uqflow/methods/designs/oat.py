"""The design that moves one input at a time away from the medians."""

from __future__ import annotations

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods import charts
from uqflow.methods.base import Context, Plan
from uqflow.methods.designs.design import DesignResult, Drawn
from uqflow.methods.designs.levels import LevelledDesign
from uqflow.methods.sample import Scheme
from uqflow.numerics.arrays import Array
from uqflow.report.views import Section

_MOST_OUTPUTS_SHOWN = 6


class Oat(LevelledDesign):
    """The medians, then each input moved to each of its levels while the others stay. It cannot see interactions."""

    def _moves(self, inputs: Inputs) -> list[Array]:
        """For each input, its levels other than the median, which the first run has."""
        return [values[values != law.median] for values, law in zip(self.values(inputs), inputs.laws, strict=True)]

    def count(self, plan: Plan) -> int:
        return 1 + sum(map(len, self._moves(plan.inputs)))

    def scheme(self, inputs: Inputs) -> Scheme:
        return Scheme("a one-at-a-time design", representative=False)

    def draw(self, context: Context) -> Drawn:
        moves = self._moves(context.inputs)
        moved_columns = np.repeat(np.arange(len(moves)), [len(values) for values in moves])  # for each later run
        points = np.repeat(context.inputs.medians(), 1 + len(moved_columns), axis=0)
        points[1 + np.arange(len(moved_columns)), moved_columns] = np.concatenate(moves)
        return Drawn(points)

    def show(self, result: DesignResult, context: Context, section: Section) -> None:
        super().show(result, context, section)
        assert result.sample is not None
        panels = []
        for name, values in list(result.sample.runs.scalars.items())[:_MOST_OUTPUTS_SHOWN]:
            falls, rises = _largest_changes(result.sample.points, values)
            series = {"largest fall": (falls, None), "largest rise": (rises, None)}
            panels.append(charts.ranked_bars(context.inputs.names, f"change in {context.label(name)}", series))
        section.figure("effects", "How far each input alone moves the output from its value at the medians.", panels)


def _largest_changes(points: Array, values: Array) -> tuple[Array, Array]:
    """For each input, the largest fall and the largest rise of the output from its first run; 0 if there is none."""
    falls, rises = [], []
    for column in points.T:
        changes = np.append(values[column != column[0]] - values[0], 0)
        falls.append(np.nanmin(changes))  # a failed run is NaN
        rises.append(np.nanmax(changes))
    return np.array(falls), np.array(rises)
