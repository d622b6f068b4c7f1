"""The best of the other metamodels, for each output."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from uqflow.methods.base import Context
from uqflow.methods.metamodels.chaos.method import Chaos
from uqflow.methods.metamodels.kriging.method import Kriging
from uqflow.methods.metamodels.metamodel import MetamodelMethod, Training, q2_text
from uqflow.methods.metamodels.network.method import NeuralNetwork
from uqflow.methods.metamodels.polynomial import Polynomial
from uqflow.methods.metamodels.predictor import Fitted, q2
from uqflow.numerics.arrays import Array, Rng
from uqflow.report.views import Section


class Auto(MetamodelMethod):
    """Tries linear and quadratic polynomials, chaos, kriging and a network, and keeps the best Q2."""

    def fit(self, training: Training, values: Array, rng: Rng) -> Fitted:
        kinds: dict[str, MetamodelMethod] = {
            "linear": Polynomial(of=self.of),
            "quadratic": Polynomial(of=self.of, degree=2),
            "chaos": Chaos(of=self.of),
            "kriging": Kriging(of=self.of),
            "neural_network": NeuralNetwork(of=self.of),
        }
        fits: dict[str, Fitted] = {}
        scores: dict[str, float] = {}
        for name, kind in kinds.items():
            if not kind.size_problem(*training.points.shape) and max(scores.values(), default=0) < 1 - 1e-14:
                fits[name] = kind.fit(replace(training, weights=None), values, rng)
                scores[name] = np.nan_to_num(q2(values, fits[name].held_out), nan=-np.inf)
        best = max(scores, key=scores.__getitem__)
        return fits[best]._replace(details={"chosen": best, "comparison": scores} | fits[best].details)

    def show_output(self, name: str, found: dict[str, Any], context: Context, section: Section) -> None:
        if "chosen" in found:
            rows = [
                [kind, q2_text(score), "chosen" * (kind == found["chosen"])]
                for kind, score in found["comparison"].items()
            ]
            section.table(f"Candidates for {name}", [f"metamodel of {name}", "Q2", ""], rows, brief=True)
