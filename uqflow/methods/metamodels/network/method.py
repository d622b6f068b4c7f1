"""A multilayer perceptron, trained by scikit-learn and kept as its weights."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from uqflow.methods.base import Context
from uqflow.methods.metamodels.metamodel import MetamodelMethod, Training
from uqflow.methods.metamodels.predictor import Fitted, Predictor, Scaling, folds, in_chunks, q2
from uqflow.numerics.arrays import Array, Rng, few_threads
from uqflow.numerics.resampling import some_rows
from uqflow.options import Count, OneOrMore
from uqflow.report.views import Section

_SHAPES = ([4], [16], [24, 24])
_MOST_RUNS = 20_000


@dataclass
class Network(Predictor):
    scaling: Scaling
    weights: list[Array]
    biases: list[Array]

    def predict(self, points: Array) -> Array:
        def forward(some: Array) -> Array:
            layer = self.scaling(some)
            for weights, biases in zip(self.weights[:-1], self.biases, strict=False):
                layer = np.tanh(layer @ weights + biases)
            return (layer @ self.weights[-1] + self.biases[-1])[:, 0]

        return in_chunks(forward, points, max(map(len, self.weights)))


def _train(
    scaling: Scaling, points: Array, values: Array, layers: list[int], decay: float, steps: int, rng: Rng
) -> Network:
    from sklearn.neural_network import MLPRegressor

    centre, scale = values.mean(), values.std() or 1.0
    regressor = MLPRegressor(
        hidden_layer_sizes=layers,
        activation="tanh",
        solver="lbfgs",
        alpha=decay,
        max_iter=steps,
        tol=1e-9,
        random_state=int(rng.integers(2**31)),
    )
    with warnings.catch_warnings(action="ignore"), few_threads():  # it is meant to stop at max_iter
        regressor.fit(scaling(points), (values - centre) / scale)
    weights, biases = regressor.coefs_, regressor.intercepts_
    return Network(scaling, [*weights[:-1], weights[-1] * scale], [*biases[:-1], biases[-1] * scale + centre])


class NeuralNetwork(MetamodelMethod):
    """A multilayer perceptron, whose size and weight decay are chosen by cross-validation."""

    layers: Annotated[OneOrMore[Annotated[Count, Field(le=1000)]], Field(min_length=1, max_length=10)] | None = None
    """The width of each hidden layer, in place of the choice among 4, 16, and 24 twice."""

    def fit(self, training: Training, values: Array, rng: Rng) -> Fitted:
        points, scaling, rows = training.points, training.scaling(), some_rows(len(values), _MOST_RUNS)
        splits = list(folds(len(values), 4, rng))

        def validated(layers: list[int], decay: float) -> tuple[float, list[int], float, Array]:
            held_out = np.empty(len(values))
            for kept, held in splits:
                kept = kept[some_rows(len(kept), 3000)]
                held_out[held] = _train(scaling, points[kept], values[kept], layers, decay, 300, rng).predict(
                    points[held]
                )
            return q2(values, held_out), layers, decay, held_out

        best = max(
            (validated(layers, 1e-3) for layers in ([self.layers] if self.layers else _SHAPES)),
            key=lambda trial: trial[0],
        )
        if best[0] < 0.99:
            best = max(best, validated(self.layers or _SHAPES[1], 0.3), key=lambda trial: trial[0])
        network = _train(scaling, points[rows], values[rows], best[1], best[2], 1000 if best[0] > 0.99 else 300, rng)
        return Fitted(network, best[3], {"layers": best[1], "decay": best[2]})

    def show_output(self, name: str, found: dict[str, Any], context: Context, section: Section) -> None:
        if "layers" in found:
            section.note(f"{name}: hidden layers of {found['layers']} units, weight decay {found['decay']:g}.")
