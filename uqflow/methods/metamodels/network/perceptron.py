"""A multilayer perceptron, trained by scikit-learn and kept as its weights, so that saving it needs no pickle."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from uqflow.methods.metamodels.predictor import ScalarPredictor, Scaling, in_chunks
from uqflow.numerics.arrays import Array, Rng, few_threads

_TOLERANCE = 1e-9
"""So small that the number of iterations ends the training. An exact solver's runs are worth following closely."""


@dataclass
class Perceptron(ScalarPredictor):
    """From a point's features h, each hidden layer computes h <- tanh(h W + b), and the last layer h W + b.

    It is saved field by field: see ``storage.py`` before changing its fields.
    """

    scaling: Scaling
    weights: list[Array]
    """For each layer W, with shape (units before, units after). The last layer has one unit."""
    biases: list[Array]

    def predict(self, points: Array) -> Array:
        return in_chunks(self._forward, points, max(map(len, self.weights)))

    def _forward(self, points: Array) -> Array:
        layer = self.scaling(points)
        for weights, biases in zip(self.weights[:-1], self.biases[:-1], strict=True):
            layer = np.tanh(layer @ weights + biases)
        return (layer @ self.weights[-1] + self.biases[-1])[:, 0]


def train_perceptron(
    scaling: Scaling, points: Array, values: Array, layers: list[int], decay: float, iterations: int, rng: Rng
) -> Perceptron:
    """Minimise by L-BFGS the squared error on the standardised values, plus ``decay`` times the squared weights."""
    from sklearn.neural_network import MLPRegressor  # slow to import

    centre = values.mean()
    scale = values.std() or 1.0  # a fold's values may be all equal
    regressor = MLPRegressor(
        hidden_layer_sizes=layers,
        activation="tanh",
        solver="lbfgs",
        alpha=decay,
        max_iter=iterations,
        tol=_TOLERANCE,
        random_state=int(rng.integers(2**31)),
    )
    with warnings.catch_warnings(action="ignore"), few_threads():  # it warns on reaching max_iter, as it is meant to
        regressor.fit(scaling(points), (values - centre) / scale)
    # The last layer is linear, so it can undo the standardisation.
    weights = [*regressor.coefs_[:-1], regressor.coefs_[-1] * scale]
    biases = [*regressor.intercepts_[:-1], regressor.intercepts_[-1] * scale + centre]
    return Perceptron(scaling, weights, biases)
