"""The Hilbert-Schmidt independence criterion, computed by OpenTURNS [OpenTURNS-HSIC].

For n runs, let K and L be the (n, n) matrices of a Gaussian similarity between the input's ranks and between the
output's, exp(-(r_i - r_j)^2 / 2 w^2), and let H centre their rows and columns. Then

    hsic(x, y) = trace(K H L H) / n^2,      r2_hsic = hsic(x, y) / sqrt(hsic(x, x) hsic(y, y)).

The width w is the ranks' standard deviation. The test of independence uses the criterion's asymptotic law.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods.base import Context, Forecast, Method, Of, OutputName, Plan, Quantity
from uqflow.methods.sensitivity import indices
from uqflow.methods.sensitivity.blocks import table_scalars
from uqflow.methods.sensitivity.figures import show_indices
from uqflow.methods.sensitivity.indices import Fields, SensitivityResult
from uqflow.numerics.arrays import Array
from uqflow.numerics.ranks import ranks
from uqflow.numerics.resampling import some_rows
from uqflow.report.views import Section

MOST_RUNS = 1000
"""A bound on cost: each input needs several n-by-n matrices."""
FEWEST_RUNS = 10
"""The test is asymptotic, and means little with fewer."""
SETTLED_RUNS = 100
"""The standard error of r2_hsic is up to about 0.5 / sqrt(n), so with fewer it may be off by over 0.1."""
_CATEGORY_WIDTH = 0.05
"""In ranks. Two categories are at least 1 apart, so their similarity is 0 whatever their order."""


class _Dependence(NamedTuple):
    """Of an output on one input. The fields are the keys in results.json."""

    r2_hsic: float
    hsic: float
    p_value: float


def _dependence(x: Array, y: Array, is_categorical: bool) -> _Dependence:
    """From the (n,) ranks of an input and of an output. It is NaN if either is constant."""
    import openturns as ot

    if np.ptp(x) == 0 or np.ptp(y) == 0:
        return _Dependence(np.nan, np.nan, np.nan)
    widths = [_CATEGORY_WIDTH if is_categorical else x.std(), y.std()]
    similarities = [ot.SquaredExponential([width]) for width in widths]
    estimator = ot.HSICEstimatorGlobalSensitivity(
        similarities, ot.Sample(x[:, None]), ot.Sample(y[:, None]), ot.HSICVStat()
    )
    return _Dependence(
        r2_hsic=estimator.getR2HSICIndices()[0],
        hsic=estimator.getHSICIndices()[0],
        p_value=estimator.getPValuesAsymptotic()[0],
    )


def _fields(inputs: Inputs, input_ranks: Array, output_ranks: Array) -> Fields:
    """One input at a time, since OpenTURNS would hold the matrices of all that it is given."""
    found: Fields = {kind: {} for kind in _Dependence._fields}
    for name, law, x in zip(inputs.names, inputs.laws, input_ranks.T, strict=True):
        for kind, value in _dependence(x, output_ranks, is_categorical=bool(law.labels))._asdict().items():
            found[kind][name] = value
    return found


class Hsic(Method):
    """A measure of any dependence between an input and the output, with a test, from a table of runs. It works on
    ranks, with a Gaussian similarity. With dependent inputs it includes what an input owes to the others."""

    of: Of
    output: OutputName = None

    def plan(self, plan: Plan) -> Forecast:
        size = plan.sample(self.of).size
        if size and size < FEWEST_RUNS:
            raise StudyError(f"this needs at least {FEWEST_RUNS} runs", "of")
        plan.check_scalars(self.output, self.of)
        return Forecast()

    def run(self, context: Context) -> SensitivityResult:
        table, inputs = context.sample(self.of), context.inputs
        sample = table.successful()
        warnings = table.warnings("these indices", self.output)
        if len(sample) < FEWEST_RUNS:
            raise StepError(f"this needs at least {FEWEST_RUNS} runs that succeed")
        if len(sample) < SETTLED_RUNS:
            warnings.append(
                f"With {len(sample)} runs, r2_hsic may be off by over 0.1, though the tests hold; use {SETTLED_RUNS}."
            )
        rows = some_rows(len(sample), MOST_RUNS)
        input_ranks = ranks(sample.points[rows])
        outputs = {}
        for name, values in table_scalars(sample.runs, self.output, warnings).items():
            if values is None:
                outputs[name] = indices.blank_fields(_Dependence._fields, inputs.names)
            else:
                outputs[name] = _fields(inputs, input_ranks, ranks(values[rows])[:, 0])
        return SensitivityResult(outputs, calls=0, warnings=warnings)

    def quantities(self, result: SensitivityResult) -> dict[str, Quantity]:
        return indices.index_quantities(result, "r2_hsic")

    def show(self, result: SensitivityResult, context: Context, section: Section) -> None:
        show_indices(result, section, ["r2_hsic"], "HSIC")
        section.note(f"It uses at most {MOST_RUNS:,} runs. The tests assume that they are independent.")
        for name, found in result.outputs.items():
            tested = [(input_name, p_value) for input_name, p_value in found["p_value"].items() if p_value is not None]
            rows = sorted(tested, key=lambda row: row[1])
            section.table(f"Tests that {name} does not depend on an input", ["input", "p-value"], rows)
