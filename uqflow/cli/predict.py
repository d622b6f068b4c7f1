"""``uqflow predict``: a saved metamodel's predictions at the rows of a table."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from uqflow.inputs.columns import points_from
from uqflow.inputs.joint import Inputs, Variable
from uqflow.inputs.law import finite_law
from uqflow.methods.metamodels.fitted import FittedMetamodel
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.metamodels.predictor import OutputPredictor
from uqflow.methods.metamodels.validation import POOR_Q2, q2_text
from uqflow.numerics.arrays import Array
from uqflow.tables.table import Table


def predict_table(metamodel: Path, table: Table) -> tuple[dict[str, Array], list[str]]:
    """The columns of inputs and predictions, and any warnings."""
    fitted = FittedMetamodel.load(metamodel)
    inputs = _inputs_of(fitted)
    points = points_from(table, inputs)[0]
    columns = inputs.columns(points)
    warnings = list(table.notes)
    for name, output in fitted.outputs.items():
        columns |= _predicted_columns(name, output, points)
        if output.q2 is None or output.q2 < POOR_Q2:
            warnings.append(f"The metamodel of {name} has Q2 {q2_text(output.q2)}; its predictions may be far off.")
    extrapolated = np.flatnonzero(fitted.extrapolates(points))
    if extrapolated.size:
        warnings.append(
            f"Rows beyond the fitted runs are extrapolated: {extrapolated.size:,}, "
            f"the first on line {table.lines[extrapolated[0]]}."
        )
    return columns, warnings


def _inputs_of(fitted: FittedMetamodel) -> Inputs:
    """Inputs by which to read a table. The file holds no laws, so these are placeholders that only carry the labels."""
    laws = [finite_law([0.0], [1.0], tuple(labels)) for labels in fitted.labels]
    return Inputs([Variable(name, law) for name, law in zip(fitted.names, laws, strict=True)])


def _predicted_columns(name: str, output: OutputPredictor, points: Array) -> dict[str, Array]:
    """A column for each time of a series; or one for a scalar, and for kriging a second with its standard deviation."""
    predicted = output.predict(points)
    if output.time is not None:
        return {f"{name}({time!r})": values for time, values in zip(output.time.tolist(), predicted.T, strict=True)}
    predictor = output.predictors[0]
    if isinstance(predictor, GaussianProcess):
        return {name: predicted, f"{name}_std": predictor.std(points)}
    return {name: predicted}
