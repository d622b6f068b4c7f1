"""Points, or whole runs, from the user's own table."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from uqflow.errors import StudyError, listing
from uqflow.inputs.columns import check_constants, points_from
from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import Law
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.designs import campaign
from uqflow.methods.designs.agreement import dependence_warnings, law_warnings
from uqflow.methods.designs.design import Design, DesignResult, Drawn
from uqflow.methods.designs.undeclared_failures import undeclared_failures
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.model import Output, Runs
from uqflow.models.screening import fail_marked
from uqflow.options import Number, OneOrMore
from uqflow.tables.missing_marks import sentinel_warnings
from uqflow.tables.read import TableOptions, read_table
from uqflow.tables.table import Table

_NEVER_DRAWN = 20.0
"""A normal score. Where a law has no end, a value beyond this is a slip, or a mark such as -999."""


def _plausible_range(law: Law) -> tuple[float, float]:
    if law.normal is None:  # other laws' far tails are not all known that well
        return law.low, law.high
    mean, std = law.normal
    return mean - _NEVER_DRAWN * std, mean + _NEVER_DRAWN * std


class _Contents(NamedTuple):
    table: Table
    drawn: Drawn
    runs: Runs | None
    """None unless the table holds the outputs too."""


class TableDesign(Design, TableOptions):
    """The rows of a table that has a column for each uncertain input, and maybe the outputs too."""

    file: str
    """The table."""
    outputs: OneOrMore[str] = []
    """Columns that hold the outputs, so that nothing runs. In a study with no model: by default all other numbers."""
    independent: bool = False
    """Declares that the rows are independent draws from the inputs' laws, as Wilks' bound needs."""
    failure_value: OneOrMore[Number] = []
    """A number, such as -1 or 1e30, that marks a row as a failed run if any of the table's outputs has it."""

    def read_table(self, path: Path) -> Table:
        """Sentinels are looked for later, among the runs that have not failed."""
        return read_table(path, self.decimal, self.sheet)

    def _read(self, inputs: Inputs, folder: Path, known: object, has_model: bool) -> _Contents:
        table = self.read_table(folder / self.file)
        points, used = points_from(table, inputs)
        used |= check_constants(table, inputs)
        warnings, runs = list(table.notes), None
        if self.evaluate and (self.outputs or not (has_model or self.model)):
            columns = campaign.output_columns(table, self.outputs, used)
            runs = fail_marked(campaign.runs_from(table, columns), self.failure_value)
            used |= campaign.places(columns)
        others = [name for at, name in enumerate(table.names) if at not in used and not campaign.is_bookkeeping(name)]
        if ignored := [name for name in others if not (isinstance(known, dict) and name in known)]:
            warnings.append(f"These columns of {self.file} name no input, and are ignored: {listing(ignored)}.")
        for name, law, values in zip(inputs.names, inputs.laws, points.T, strict=True):
            low, high = _plausible_range(law)
            if outside := np.flatnonzero((values < low) | (values > high)).tolist():
                lines = listing([table.lines[row] for row in outside], 5)
                warnings.append(f"{name} lies outside its law's range on line {lines} of {self.file}.")
        continuous = not all(law.discrete for law in inputs.laws)
        if runs and (runs.scalars.keys() & {"weight", "quadrature weight"}) and not self.outputs:
            warnings.append(f"The column weight of {self.file} is read as an output; the rows all count alike.")
        if self.independent and continuous and (twins := len(points) - len(np.unique(points, axis=0))):
            warnings.append(f"Rows of {self.file} that repeat another: {twins:,}. Independent draws would not.")
        return _Contents(table, Drawn(points, warnings=tuple(warnings)), runs)

    def _caveats(self, contents: _Contents, inputs: Inputs) -> list[str]:
        """What may make any result from these rows wrong."""
        table, points, runs = contents.table, contents.drawn.points, contents.runs
        own_laws = campaign.has_own_laws(inputs)
        caveats = list(table.caveats)
        if runs is not None:
            caveats += undeclared_failures(runs, table.lines)
        if own_laws:  # else a sentinel among the inputs lies outside its law
            caveats += sentinel_warnings(table, sorted(points_from(table, inputs)[1]), "remove those rows")
        if self.independent and not own_laws:
            caveats += law_warnings(points, inputs, self.file)
        return caveats + dependence_warnings(points, inputs, self.file, self.independent or own_laws)

    def plan(self, plan: Plan) -> Forecast:
        if self.outputs and (self.model or not self.evaluate):
            raise StudyError("the table's outputs go with neither 'model' nor 'evaluate: false'; remove one", "outputs")
        _, drawn, runs = self._read(plan.inputs, plan.folder, plan.outputs, plan.has_model)
        if self.failure_value and runs is None:
            raise StudyError(
                "no output is read from this table; add 'outputs', or move this to the model", "failure_value"
            )
        forecast = replace(self.forecast(plan, len(drawn.points)), reads=(plan.folder / self.file,))
        if runs is None:
            return forecast
        outputs = {name: Output(series=name in runs.series) for name in (*runs.scalars, *runs.series)}
        return replace(forecast, runs=0, outputs=outputs)

    def scheme(self, inputs: Inputs) -> Scheme:
        return Scheme(f"the table {self.file}", self.independent, representative=self.independent or None)

    def run(self, context: Context) -> DesignResult:
        contents = self._read(context.inputs, context.folder, context.model.outputs, context.model.exists)
        drawn, runs, caveats = contents.drawn, contents.runs, tuple(self._caveats(contents, context.inputs))
        if runs is None:
            return self.evaluated(drawn, context, caveats)
        sample = Sample(context.inputs, drawn.points, self.scheme(context.inputs), runs, caveats=caveats)
        return self.result(sample, [*drawn.warnings])
