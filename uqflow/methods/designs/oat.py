"""One input at a time."""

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


class Oat(LevelledDesign):
    """The medians, then each input moved to each of its levels while the others stay. It cannot see interactions."""

    def _moves(self, inputs: Inputs) -> list[Array]:
        return [values[values != law.median] for values, law in zip(self.values(inputs), inputs.laws, strict=True)]

    def count(self, plan: Plan) -> int:
        return 1 + sum(map(len, self._moves(plan.inputs)))

    def scheme(self, inputs: Inputs) -> Scheme:
        return Scheme("a one-at-a-time design", representative=False)

    def draw(self, context: Context) -> Drawn:
        moves = self._moves(context.inputs)
        columns = np.repeat(np.arange(len(moves)), list(map(len, moves)))
        points = np.repeat(context.inputs.medians(), 1 + len(columns), axis=0)
        points[1 + np.arange(len(columns)), columns] = np.concatenate(moves)
        return Drawn(points)

    def show(self, result: DesignResult, context: Context, section: Section) -> None:
        super().show(result, context, section)
        assert result.sample is not None
        points, panels = result.sample.points, []
        for name, values in list(result.sample.runs.scalars.items())[:6]:
            changes = [np.append(values[column != column[0]] - values[0], 0) for column in points.T]
            down, up = (np.array([extreme.reduce(change) for change in changes]) for extreme in (np.fmin, np.fmax))
            series = {"largest fall": (down, None), "largest rise": (up, None)}
            panels.append(charts.ranked_bars(context.inputs.names, f"change in {context.label(name)}", series))
        section.figure("effects", "How far each input alone moves the output from its value at the medians.", panels)
