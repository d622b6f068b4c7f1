"""Candidate laws for an output. The fitting and its tests are those of ``inputs.fitting``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.errors import StepError, listing
from uqflow.inputs.fitting import DEFAULT_CANDIDATES, FEWEST, check_candidates, fit_laws, fit_warnings
from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Method, Of, OutputName, Plan, Result
from uqflow.methods.propagation.density import kernel_density
from uqflow.methods.propagation.fields import FittedLaws
from uqflow.numerics.arrays import Array, is_constant
from uqflow.options import OneOrMore
from uqflow.report.views import Panel, Section

_TEST_RISK = 0.05
"""The usual p-value under which a test is said to reject a law."""
_LAWS_DRAWN = 3


@dataclass
class FitResult(Result):
    outputs: dict[str, FittedLaws]


class Fit(Method):
    """Laws fitted to each output and ranked by BIC, with tests that allow for the fitting, and a kernel density."""

    of: Of
    output: OutputName = None
    candidates: OneOrMore[str] = list(DEFAULT_CANDIDATES)
    """The laws to try: these, loguniform, triangular, beta, or OpenTURNS class names."""

    def plan(self, plan: Plan) -> Forecast:
        plan.sample(self.of)
        plan.check_scalars(self.output, self.of)
        check_candidates(self.candidates)
        return Forecast()

    def run(self, context: Context) -> FitResult:
        sample = context.sample(self.of)
        warnings = sample.warnings("this fit", self.output)
        outputs = {}
        for name, values in sample.successful().scalars(self.output).items():
            if len(values) < FEWEST or is_constant(values):
                warnings.append(f"No law was fitted to {name}: it needs {FEWEST} runs that differ.")
                continue
            candidates = fit_laws(values, self.candidates, context.rng)
            if not candidates:
                warnings.append(f"No law was fitted to {name}: none of {listing(self.candidates)} can give its values.")
                continue
            outputs[name] = FittedLaws(
                best=candidates[0].distribution,
                count=len(values),
                candidates=candidates,
                kernel_density=kernel_density(values),
            )
            warnings += fit_warnings(name, len(values), candidates)
        if not outputs:
            raise StepError(warnings[-1])
        return FitResult(outputs, warnings=warnings)

    def show(self, result: FitResult, context: Context, section: Section) -> None:
        sample = context.sample(self.of).successful()
        if not sample.scheme.independent:
            section.note(f"The tests assume independent runs. On {sample.scheme.description} they reject less often.")
        for name, found in result.outputs.items():
            best = found["candidates"][0]
            verdict = "rejects it" if best.p_value < _TEST_RISK else "does not reject it"
            section.answer(f"The best law for {name} is {best}; the test {verdict} (p = {best.p_value:.2g}).")
            charts.candidates_table(section, name, found["candidates"])
            panels = _panels(sample.runs.scalars[name], found, context.label(name))
            section.figure(name, f"The best laws for {name}, and the QQ plot of the first.", panels)


def _panels(values: Array, found: FittedLaws, label: str) -> list[Panel]:
    """The best laws' densities over the histogram, and the QQ plot of the first."""
    x = found["kernel_density"]["x"]
    densities = charts.histogram(values, label).line(x, found["kernel_density"]["density"], "kernel density", "grey")
    for colour, candidate in enumerate(found["candidates"][:_LAWS_DRAWN], start=1):
        below, _ = candidate.law.tails(x)
        densities.line(x, np.gradient(below, x), candidate.distribution, colour)  # the slope of its CDF
    best = found["candidates"][0]
    probabilities, ordered = charts.plotting_positions(values)
    qq = charts.against_diagonal(best.law.from_unit(probabilities), ordered, f"{best.distribution} quantiles", label)
    return [densities, qq]
