"""Points, or whole runs, from the user's own table."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import PrivateAttr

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
from uqflow.numerics.arrays import Array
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
    """What a table holds for the study."""

    table: Table
    points: Array
    runs: Runs | None
    """None unless the table holds the outputs too."""
    input_columns: list[int]
    unused: list[str]
    """The names of the columns that nothing reads, bookkeeping apart."""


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

    # The file is parsed once, as the study is read, and the step runs on what was checked then. These last as long as
    # this object, which each reading of a study makes anew.
    _table: Table | None = PrivateAttr(None)
    _contents: _Contents | None = PrivateAttr(None)

    def table(self, folder: Path) -> Table:
        """The parsed file. Sentinels are looked for later, among the runs that have not failed."""
        if self._table is None:
            self._table = read_table(folder / self.file, self.decimal, self.sheet)
        return self._table

    def _read(self, plan: Plan) -> _Contents:
        table = self.table(plan.folder)
        points, input_columns = points_from(table, plan.inputs)
        used = input_columns | check_constants(table, plan.inputs)
        runs = None
        has_nothing_to_run = not (plan.has_model or self.model)
        if self.evaluate and (self.outputs or has_nothing_to_run):
            columns = campaign.output_columns(table, self.outputs, used)
            runs = fail_marked(campaign.runs_from(table, columns), self.failure_value)
            used |= campaign.places(columns)
        unused = [name for at, name in enumerate(table.names) if at not in used and not campaign.is_bookkeeping(name)]
        return _Contents(table, points, runs, sorted(input_columns), unused)

    def _warnings(self, contents: _Contents, inputs: Inputs, model_outputs: Collection[str]) -> list[str]:
        """What the user should know of how the table was read."""
        table, points, runs = contents.table, contents.points, contents.runs
        warnings = list(table.notes)
        if ignored := [name for name in contents.unused if name not in model_outputs]:
            warnings.append(f"These columns of {self.file} name no input, and are ignored: {listing(ignored)}.")
        for name, law, values in zip(inputs.names, inputs.laws, points.T, strict=True):
            low, high = _plausible_range(law)
            if outside := np.flatnonzero((values < low) | (values > high)).tolist():
                lines = listing([table.lines[row] for row in outside], 5)
                warnings.append(f"{name} lies outside its law's range on line {lines} of {self.file}.")
        if runs and (runs.scalars.keys() & {"weight", "quadrature weight"}) and not self.outputs:
            warnings.append(f"The column weight of {self.file} is read as an output; the rows all count alike.")
        continuous = not all(law.discrete for law in inputs.laws)
        if self.independent and continuous and (twins := len(points) - len(np.unique(points, axis=0))):
            warnings.append(f"Rows of {self.file} that repeat another: {twins:,}. Independent draws would not.")
        return warnings

    def _caveats(self, contents: _Contents, inputs: Inputs) -> list[str]:
        """What may make any result from these rows wrong."""
        table, points, runs = contents.table, contents.points, contents.runs
        own_laws = campaign.has_own_laws(inputs)
        caveats = list(table.caveats)
        if runs is not None:
            caveats += undeclared_failures(runs, table.lines)
        if own_laws:  # else a sentinel among the inputs lies outside its law
            caveats += sentinel_warnings(table, contents.input_columns, "remove those rows")
        if self.independent and not own_laws:
            caveats += law_warnings(points, inputs, self.file)
        return caveats + dependence_warnings(points, inputs, self.file, self.independent or own_laws)

    def plan(self, plan: Plan) -> Forecast:
        if self.outputs and (self.model or not self.evaluate):
            raise StudyError("the table's outputs go with neither 'model' nor 'evaluate: false'; remove one", "outputs")
        self._contents = self._read(plan)
        runs = self._contents.runs
        if self.failure_value and runs is None:
            raise StudyError(
                "no output is read from this table; add 'outputs', or move this to the model", "failure_value"
            )
        forecast = replace(self.forecast(plan, len(self._contents.points)), reads=(plan.folder / self.file,))
        if runs is None:
            return forecast
        outputs = {name: Output(series=name in runs.series) for name in (*runs.scalars, *runs.series)}
        return replace(forecast, runs=0, outputs=outputs)

    def scheme(self, inputs: Inputs) -> Scheme:
        return Scheme(f"the table {self.file}", self.independent, representative=self.independent or None)

    def run(self, context: Context) -> DesignResult:
        contents = self._contents
        assert contents is not None, "a step is planned before it runs"
        warnings = self._warnings(contents, context.inputs, context.model.outputs or ())
        caveats = tuple(self._caveats(contents, context.inputs))
        if contents.runs is None:
            return self.evaluated(Drawn(contents.points, warnings=tuple(warnings)), context, caveats)
        sample = Sample(context.inputs, contents.points, self.scheme(context.inputs), contents.runs, caveats=caveats)
        return self.result(sample, warnings)
