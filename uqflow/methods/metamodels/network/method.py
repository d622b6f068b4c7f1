"""The neural network step: a few shapes and weight decays are cross-validated, and the best is trained on all runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.methods.base import Context
from uqflow.methods.metamodels.metamodel import MetamodelMethod
from uqflow.methods.metamodels.network.perceptron import train_perceptron
from uqflow.methods.metamodels.summary import Details, OutputSummary
from uqflow.methods.metamodels.training import ScalarFit, Training
from uqflow.methods.metamodels.validation import folds, q2
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.resampling import some_rows
from uqflow.options import Count, OneOrMore
from uqflow.report.views import Section

_SMALL, _MEDIUM, _DEEP = [4], [16], [24, 24]
"""The widths of the hidden layers that are tried. Each shape costs a training for each fold, so they are few and far
apart."""
_LIGHT_DECAY = 1e-3
"""For an exact solver, whose runs should be followed closely."""
_HEAVY_DECAY = 0.3
"""For noisy or few runs, which a network would otherwise learn by heart."""
_GOOD_Q2 = 0.99
"""Under this, the heavy decay is tried too. Over it the network is not overfitting, and is trained for longer."""
_FOLDS = 4
"""More folds would be less pessimistic, at one training each."""
_ITERATIONS, _LONG_ITERATIONS = 300, 1000
"""Of L-BFGS. They bound the cost, and stopping early also limits overfitting."""
_MOST_FOLD_RUNS, _MOST_RUNS = 3000, 20_000
"""The runs that a fold's training and the final one use. They bound the cost, which is in proportion."""


@dataclass(frozen=True)
class NetworkDetails(Details):
    layers: list[int]
    decay: float


@dataclass(frozen=True)
class _Candidate:
    """A shape and a weight decay, with their cross-validation."""

    layers: list[int]
    decay: float
    held_out: Array
    q2: float


class NeuralNetwork(MetamodelMethod):
    """A multilayer perceptron, whose size and weight decay are chosen by cross-validation."""

    layers: Annotated[OneOrMore[Annotated[Count, Field(le=1000)]], Field(min_length=1, max_length=10)] | None = None
    """The width of each hidden layer, in place of the choice among 4, 16, and 24 twice."""

    def fit(self, training: Training, values: Array, rng: Rng) -> ScalarFit:
        points, scaling = training.points, training.scaling()
        splits = list(folds(len(values), _FOLDS, rng))  # the same for every candidate

        def cross_validated(layers: list[int], decay: float) -> _Candidate:
            held_out = np.empty(len(values))
            for kept, held in splits:
                rows = kept[some_rows(len(kept), _MOST_FOLD_RUNS)]
                network = train_perceptron(scaling, points[rows], values[rows], layers, decay, _ITERATIONS, rng)
                held_out[held] = network.predict(points[held])
            return _Candidate(layers, decay, held_out, q2(values, held_out))

        shapes = [self.layers] if self.layers else [_SMALL, _MEDIUM, _DEEP]
        best = max((cross_validated(layers, _LIGHT_DECAY) for layers in shapes), key=lambda candidate: candidate.q2)
        if best.q2 < _GOOD_Q2:
            smoother = cross_validated(self.layers or _MEDIUM, _HEAVY_DECAY)
            if smoother.q2 > best.q2:
                best = smoother

        rows = some_rows(len(values), _MOST_RUNS)
        iterations = _LONG_ITERATIONS if best.q2 > _GOOD_Q2 else _ITERATIONS
        network = train_perceptron(scaling, points[rows], values[rows], best.layers, best.decay, iterations, rng)
        return ScalarFit(network, best.held_out, NetworkDetails(best.layers, best.decay))

    def show_output(self, name: str, summary: OutputSummary, context: Context, section: Section) -> None:
        details = summary.details
        if isinstance(details, NetworkDetails):
            section.note(f"{name}: hidden layers of {details.layers} units, weight decay {details.decay:g}.")
