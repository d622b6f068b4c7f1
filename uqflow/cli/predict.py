"""A saved metamodel's predictions at the rows of a table."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from uqflow.inputs.columns import points_from
from uqflow.inputs.joint import Inputs, Variable
from uqflow.inputs.law import finite_law
from uqflow.methods.metamodels.fitted import Surrogate
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.metamodels.metamodel import q2_text
from uqflow.numerics.arrays import Array
from uqflow.tables.table import Table


def predict_table(metamodel: Path, table: Table) -> tuple[dict[str, Array], list[str]]:
    """The columns of inputs and predictions, and any warnings."""
    surrogate = Surrogate.load(metamodel)
    laws = [finite_law([0.0], [1.0], tuple(words)) for words in surrogate.words]  # they only tell words from numbers
    inputs = Inputs([Variable(name, law) for name, law in zip(surrogate.names, laws, strict=True)])
    points = points_from(table, inputs)[0]
    columns, warnings = inputs.columns(points), list(table.notes)
    for name, output in surrogate.outputs.items():
        if output.time is not None:
            columns |= {
                f"{name}({time!r})": values
                for time, values in zip(output.time.tolist(), output.predict(points).T, strict=True)
            }
        else:
            columns[name] = output.predict(points)
            if isinstance(output.predictors[0], GaussianProcess):
                columns[f"{name}_std"] = output.predictors[0].std(points)
        if output.q2 is None or output.q2 < 0.9:
            warnings.append(f"The metamodel of {name} has Q2 {q2_text(output.q2)}; its predictions may be far off.")
    if (beyond := np.flatnonzero(surrogate.outside(points))).size:
        warnings.append(
            f"Rows beyond the fitted runs are extrapolated: {beyond.size:,}, "
            f"the first on line {table.lines[beyond[0]]}."
        )
    return columns, warnings
