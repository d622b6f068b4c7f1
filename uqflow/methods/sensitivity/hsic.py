"""The Hilbert-Schmidt independence criterion (Gretton and others, 2005; Da Veiga, 2015), from OpenTURNS."""

from __future__ import annotations

from typing import Any

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.methods.base import Context, Forecast, Method, Of, OutputName, Plan, Quantity
from uqflow.methods.sensitivity import indices
from uqflow.methods.sensitivity.blocks import varying_scalars
from uqflow.methods.sensitivity.indices import SensitivityResult
from uqflow.numerics.ranks import ranks
from uqflow.numerics.resampling import some_rows
from uqflow.report.views import Section

MOST_RUNS = 1000
_FEWEST = 10
SETTLED_RUNS = 100
"""The standard error of r2_hsic is up to about 0.5 / sqrt(n)."""
_KINDS = ("r2_hsic", "hsic", "p_value")


class Hsic(Method):
    """A measure of any dependence between an input and the output, with a test, from a table of runs. It works on
    ranks, with Gaussian kernels. With dependent inputs it includes what an input owes to the others."""

    of: Of
    output: OutputName = None

    def plan(self, plan: Plan) -> Forecast:
        if (plan.sample(self.of).size or _FEWEST) < _FEWEST:
            raise StudyError(f"this needs at least {_FEWEST} runs", "of")
        plan.check_scalars(self.output, self.of)
        return Forecast()

    def run(self, context: Context) -> SensitivityResult:
        import openturns as ot

        whole, inputs = context.sample(self.of), context.inputs
        sample, warnings = whole.successful(), whole.warnings("these indices", self.output)
        if len(sample) < _FEWEST:
            raise StepError(f"this needs at least {_FEWEST} runs that succeed")
        rows = some_rows(len(sample), MOST_RUNS)
        places = ranks(sample.points[rows])
        if len(sample) < SETTLED_RUNS:
            warnings.append(
                f"With {len(sample)} runs, r2_hsic may be off by over 0.1, though the tests hold; use {SETTLED_RUNS}."
            )
        outputs: dict[str, Any] = varying_scalars(sample.runs, context, self.output, warnings)
        for name, values in outputs.items():
            if values is None:
                continue
            y, found = ranks(values[rows]), np.full((3, inputs.dimension), np.nan)
            for column, (x, law) in enumerate(zip(places.T, inputs.laws, strict=True)):
                if np.ptp(x) and np.ptp(y):  # one at a time, since OpenTURNS holds an n-by-n matrix for each input
                    kernels = [
                        ot.SquaredExponential([0.05 if law.labels else x.std()]),
                        ot.SquaredExponential([y.std()]),
                    ]
                    estimator = ot.HSICEstimatorGlobalSensitivity(
                        kernels, ot.Sample(x[:, None]), ot.Sample(y), ot.HSICVStat()
                    )
                    found[:, column] = (
                        estimator.getR2HSICIndices()[0],
                        estimator.getHSICIndices()[0],
                        estimator.getPValuesAsymptotic()[0],
                    )
            outputs[name] = {
                kind: dict(zip(inputs.names, row, strict=True)) for kind, row in zip(_KINDS, found, strict=True)
            }
        return SensitivityResult(indices.or_nothing(outputs, inputs.names, _KINDS), 0, warnings=warnings)

    def quantities(self, result: SensitivityResult) -> dict[str, Quantity]:
        return indices.index_quantities(result, "r2_hsic")

    def show(self, result: SensitivityResult, context: Context, section: Section) -> None:
        indices.show_indices(result, section, ["r2_hsic"], "HSIC")
        section.note(f"It uses at most {MOST_RUNS:,} runs. The tests assume that they are independent.")
        for name, found in result.outputs.items():
            rows = sorted((item for item in found["p_value"].items() if item[1] is not None), key=lambda item: item[1])
            section.table(f"Tests that {name} does not depend on an input", ["input", "p-value"], rows)
