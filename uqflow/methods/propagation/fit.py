"""Candidate laws for an output."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.errors import StepError, listing
from uqflow.inputs.fitting import DEFAULT_CANDIDATES, FEWEST, Candidate, check_candidates, fit_laws, fit_warnings
from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Method, Of, OutputName, Plan, Result
from uqflow.methods.propagation.density import kernel_density
from uqflow.numerics.arrays import is_constant
from uqflow.options import OneOrMore
from uqflow.report.views import Section


@dataclass
class FitResult(Result):
    outputs: dict[str, dict[str, Any]]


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
        outputs, warnings = {}, sample.warnings("this fit", self.output)
        for name, values in sample.successful().scalars(self.output).items():
            usable = len(values) >= FEWEST and not is_constant(values)
            if not (candidates := fit_laws(values, self.candidates, context.rng) if usable else []):
                why = (
                    f"none of {listing(self.candidates)} can give its values"
                    if usable
                    else f"it needs {FEWEST} runs that differ"
                )
                warnings.append(f"No law was fitted to {name}: {why}.")
                continue
            x, density, bandwidth = kernel_density(values)
            outputs[name] = {"best": candidates[0].distribution, "count": len(values), "candidates": candidates}
            outputs[name]["kernel_density"] = {"bandwidth": bandwidth, "x": x, "density": density}
            warnings += fit_warnings(name, len(values), candidates)
        if not outputs:
            raise StepError(warnings[-1])
        return FitResult(outputs, warnings=warnings)

    def show(self, result: FitResult, context: Context, section: Section) -> None:
        sample = context.sample(self.of).successful()
        if not sample.scheme.independent:
            section.note(f"The tests assume independent runs. On {sample.scheme.description} they reject less often.")
        for name, found in result.outputs.items():
            candidates: list[Candidate] = found["candidates"]
            best, values, kernel = candidates[0], sample.runs.scalars[name], found["kernel_density"]
            verdict = "rejects it" if best.p_value < 0.05 else "does not reject it"
            section.answer(f"The best law for {name} is {best}; the test {verdict} (p = {best.p_value:.2g}).")
            charts.candidates_table(section, name, candidates)
            panel = charts.histogram(values, context.label(name)).line(kernel["x"], kernel["density"], "kernel", "grey")
            for colour, candidate in enumerate(candidates[:3], 1):
                panel.line(
                    kernel["x"],
                    np.gradient(candidate.law.tails(kernel["x"])[0], kernel["x"]),
                    candidate.distribution,
                    colour,
                )
            probabilities, ordered = charts.plotting_positions(values)
            qq = charts.against_diagonal(
                best.law.from_unit(probabilities), ordered, f"{best.distribution} quantiles", context.label(name)
            )
            section.figure(name, f"The best laws for {name}, and the QQ plot of the first.", [panel, qq])
