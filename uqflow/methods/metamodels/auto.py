"""The best of the other kinds of metamodel, chosen for each output by its cross-validated Q2."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from uqflow.methods.base import Context
from uqflow.methods.metamodels.chaos.method import Chaos
from uqflow.methods.metamodels.kriging.method import Kriging
from uqflow.methods.metamodels.metamodel import MetamodelMethod
from uqflow.methods.metamodels.network.method import NeuralNetwork
from uqflow.methods.metamodels.polynomial import Polynomial
from uqflow.methods.metamodels.summary import Details, OutputSummary
from uqflow.methods.metamodels.training import ScalarFit, Training
from uqflow.methods.metamodels.validation import EXACT_Q2, comparable_q2, q2_text
from uqflow.numerics.arrays import Array, Rng
from uqflow.report.views import Section


@dataclass(frozen=True)
class AutoDetails(Details):
    chosen: str
    comparison: dict[str, float]
    """The Q2 of each candidate that was tried."""
    of_chosen: Details | None

    def fields(self) -> dict[str, Any]:
        fields = {"chosen": self.chosen, "comparison": self.comparison}
        return fields | self.of_chosen.fields() if self.of_chosen else fields


class Auto(MetamodelMethod):
    """Tries linear and quadratic polynomials, chaos, kriging and a network, and keeps the best Q2."""

    def _candidates(self) -> dict[str, MetamodelMethod]:
        """The simplest first: it wins a tie, and if it is exact the costlier ones are not tried."""
        return {
            "linear": Polynomial(of=self.of),
            "quadratic": Polynomial(of=self.of, degree=2),
            "chaos": Chaos(of=self.of),
            "kriging": Kriging(of=self.of),
            "neural_network": NeuralNetwork(of=self.of),
        }

    def fit(self, training: Training, values: Array, rng: Rng) -> ScalarFit:
        training = replace(training, weights=None)  # a chaos by quadrature would have no Q2 to compare
        fits: dict[str, ScalarFit] = {}
        scores: dict[str, float] = {}
        for name, candidate in self._candidates().items():
            if candidate.size_problem(*training.points.shape):
                continue
            fits[name] = candidate.fit(training, values, rng)
            scores[name] = comparable_q2(values, fits[name].held_out)
            if scores[name] >= EXACT_Q2:
                break
        chosen = max(scores, key=lambda name: scores[name])
        return replace(fits[chosen], details=AutoDetails(chosen, scores, fits[chosen].details))

    def show_output(self, name: str, summary: OutputSummary, context: Context, section: Section) -> None:
        details = summary.details
        if isinstance(details, AutoDetails):
            rows = [
                [candidate, q2_text(score), "chosen" if candidate == details.chosen else ""]
                for candidate, score in details.comparison.items()
            ]
            section.table(f"Candidates for {name}", [f"metamodel of {name}", "Q2", ""], rows, brief=True)
