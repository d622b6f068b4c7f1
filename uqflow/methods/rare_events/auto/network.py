"""The neural network that `auto` fits to the margin. The design is uqflow's own.

It sees a point x (d,) only through k linear combinations, which it learns, and through its distance from the origin:

    z  = [x P, |x| - sqrt(d)]                   the features, (k + 1,)
    h1 = s(z W1 + b1),  h2 = s(h1 W2 + b2)      two hidden layers
    f  = h2 . w3 + z . v + b3                   with a linear term that skips them

The activation s(a) = (a + r) / 2, with r = sqrt(a^2 + c), is a smooth rectifier whose derivative is s(a) / r. Training
minimises, by Adam,

    mean(huber(f - y)) + decay (|P|^2 + |W1|^2) / 2 + decay2 |W2|^2 / 2

where huber(e) is e^2 / 2 near 0, and linear beyond a threshold. The decay empties the columns of P that explain
nothing. scikit-learn's perceptron has no linear first layer, and the span of P is the very thing wanted here: proposals
are fitted in that small space (see ``reduced_space``).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from uqflow.methods.rare_events.auto.reduced_space import ReducedSpace
from uqflow.numerics.arrays import Array, Rng

FULL_RANK_UP_TO = 20
"""Up to this many inputs k = d, since a Gaussian mixture can still be fitted in the whole space."""
_RANK = 6
"""k, beyond that. Each more direction has d more weights to learn from the same runs."""
_WIDTH = 48
"""Of each hidden layer. Wider layers follow more kinks, but the time of a step grows with the square."""
_SMOOTHING = 0.3
"""c: the rectifier's corner is rounded over about sqrt(c), which suits margins that are mostly smooth."""

HUBER_THRESHOLD = 0.3
"""In units of the reliability index. Larger errors, as at a jump or a failed run, pull no harder than this one."""
_DECAY_PER_INPUT = 2e-3
"""With k < d, the decay is this times d / n, so that it grows with the weights that each run must determine."""
_FULL_RANK_DECAY, HIDDEN_DECAY = 1e-4, 1e-5
"""The decay where no direction needs emptying, and decay2. Both only keep unused weights from drifting."""

_BATCH = 128
"""Runs in each step. Much smaller batches would spend the time on NumPy's overhead, not on arithmetic."""
_RATE, _WARM_UP = 0.01, 50
"""Adam's highest learning rate, and the steps over which it is reached, while the moments are still rough."""
_RATE_MIDDLE, _RATE_SWING = 0.505, 0.495
"""The rate then follows half a cosine, from 1 to 0.01 of the highest, so that the last steps settle."""
_MEAN_UPDATE, _SQUARE_UPDATE, _EPSILON = 0.1, 0.01, 1e-7
"""Adam's 1 - beta1, 1 - beta2 and epsilon. The squares remember 100 steps, as a training has only thousands."""

_FIRST_GAIN, _FIRST_BIAS, _FIRST_OUTPUT = 0.7, 0.5, 0.03
"""Deviations of the first weights: gain / sqrt(inputs) keeps a layer's values of order 1, the biases spread the
corners over that range, and the output starts near 0."""
_FIRST_CURVED_LENGTH = 0.5
"""The columns of P that come from second moments start shorter than the one from the slope, since they are noisier."""
_SATURATED = 0.25
"""A direction is in use if its strength is over this share of the strongest's."""
_PREDICTED_AT_ONCE = 2000
"""Rows, so that the hidden layers of a large sample stay in the processor's cache."""


class Parameters(NamedTuple):
    """The weights, or a gradient with respect to them. All are views of one flat array, which Adam updates at once."""

    projection: Array
    """P (d, k)"""
    weights1: Array
    """W1 (k + 1, width)"""
    bias1: Array
    weights2: Array
    """W2 (width, width)"""
    bias2: Array
    output: Array
    """w3 (width,)"""
    skip: Array
    """v (k + 1,)"""
    output_bias: Array
    """b3 (1,)"""

    def viewing(self, flat: Array) -> Parameters:
        """Parameters of the same shapes, which share the memory of ``flat``."""
        parts = np.split(flat, np.cumsum([own.size for own in self])[:-1])
        return Parameters(*(part.reshape(own.shape) for part, own in zip(parts, self, strict=True)))


class _Layer(NamedTuple):
    """A hidden layer's s(a) and r, both (n, width)."""

    values: Array
    roots: Array


def _activate(inputs: Array) -> _Layer:
    roots = np.sqrt(inputs * inputs + _SMOOTHING)
    return _Layer((inputs + roots) / 2, roots)


def forward(parameters: Parameters, features: Array) -> tuple[Array, _Layer, _Layer]:
    """The predictions (n,) from features (n, k + 1), and the two hidden layers."""
    first = _activate(features @ parameters.weights1 + parameters.bias1)
    second = _activate(first.values @ parameters.weights2 + parameters.bias2)
    return second.values @ parameters.output + features @ parameters.skip + parameters.output_bias, first, second


def backpropagate(
    parameters: Parameters, points: Array, radial: Array, targets: Array, decay: float, gradient: Parameters
) -> None:
    """Write the gradient of the loss on a batch into ``gradient``. ``radial`` (n,) is the last feature."""
    features = np.empty((len(points), len(parameters.skip)), dtype=points.dtype)
    features[:, :-1] = points @ parameters.projection
    features[:, -1] = radial
    predicted, first, second = forward(parameters, features)

    # The loss's derivatives with respect to f, to each layer's input a, and to x P.
    d_output = np.clip(predicted - targets, -HUBER_THRESHOLD, HUBER_THRESHOLD) / len(points)
    d_second = np.outer(d_output, parameters.output) * second.values / second.roots
    d_first = d_second @ parameters.weights2.T * first.values / first.roots
    d_projected = d_first @ parameters.weights1[:-1].T + np.outer(d_output, parameters.skip[:-1])

    gradient.output_bias[:] = d_output.sum()
    gradient.skip[:] = d_output @ features
    gradient.output[:] = d_output @ second.values
    gradient.bias2[:] = d_second.sum(axis=0)
    gradient.weights2[:] = first.values.T @ d_second + HIDDEN_DECAY * parameters.weights2
    gradient.bias1[:] = d_first.sum(axis=0)
    gradient.weights1[:] = features.T @ d_first + decay * parameters.weights1
    gradient.projection[:] = points.T @ d_projected + decay * parameters.projection


def _first_projection(points: Array, values: Array) -> Array:
    """A first P, from independent standard normal points (n, d) and their values y.

    By Stein's identity, E[y x] is the mean gradient of y, and E[(y - E y) x x'] its mean Hessian. The columns are the
    former, and the leading eigenvectors of the latter.
    """
    if points.shape[1] <= FULL_RANK_UP_TO:
        return np.eye(points.shape[1])
    centred = (values - values.mean()) / (values.std() or 1)  # a flat output has no deviation, and no slope
    slope = points.T @ centred
    curvatures, vectors = np.linalg.eigh((points * centred[:, None]).T @ points)
    most_curved = vectors[:, np.argsort(-np.abs(curvatures))[: _RANK - 1]]
    return np.column_stack([slope / (np.linalg.norm(slope) or 1), most_curved * _FIRST_CURVED_LENGTH])


def _first_parameters(projection: Array, rng: Rng) -> Parameters:
    features = projection.shape[1] + 1
    return Parameters(
        projection=projection,
        weights1=rng.standard_normal((features, _WIDTH)) * (_FIRST_GAIN / np.sqrt(features)),
        bias1=rng.standard_normal(_WIDTH) * _FIRST_BIAS,
        weights2=rng.standard_normal((_WIDTH, _WIDTH)) * (_FIRST_GAIN / np.sqrt(_WIDTH)),
        bias2=rng.standard_normal(_WIDTH) * _FIRST_BIAS,
        output=rng.standard_normal(_WIDTH) * _FIRST_OUTPUT,
        skip=rng.standard_normal(features) * _FIRST_OUTPUT,
        output_bias=rng.standard_normal(1) * _FIRST_OUTPUT,
    )


class MarginNetwork:
    """The network and its training. It works in single precision, which is faster and ample for a guide."""

    def __init__(self, points: Array, values: Array, rng: Rng) -> None:
        """Start untrained. ``points`` (n, d) are independent draws, whose ``values`` suggest the first directions."""
        self.dimension, self.rng = points.shape[1], rng
        first = _first_parameters(_first_projection(points, values), rng)
        self._flat = np.concatenate([part.ravel() for part in first]).astype(np.float32)
        self.parameters = first.viewing(self._flat)

    def _radial(self, squared_radius: Array) -> Array:
        return (np.sqrt(squared_radius) - np.sqrt(self.dimension)).astype(np.float32)

    def train(self, points: Array, values: Array, emphasis: Array, steps: int) -> None:
        """Go on from the present weights. Each step draws its batch of runs in proportion to their ``emphasis``."""
        radial = self._radial((points**2).sum(axis=1))
        points, values = points.astype(np.float32), values.astype(np.float32)
        is_reduced = self.dimension > FULL_RANK_UP_TO
        decay = _DECAY_PER_INPUT * self.dimension / len(points) if is_reduced else _FULL_RANK_DECAY
        gradient, mean, square = (np.zeros_like(self._flat) for _ in range(3))
        gradient_parts = self.parameters.viewing(gradient)

        batches = self.rng.choice(len(points), (steps, _BATCH), p=emphasis / emphasis.sum())
        for step, rows in enumerate(batches, 1):
            backpropagate(self.parameters, points[rows], radial[rows], values[rows], decay, gradient_parts)
            mean += _MEAN_UPDATE * (gradient - mean)
            # A plain average over the first steps takes the place of Adam's correction for starting at 0.
            square += max(_SQUARE_UPDATE, 1 / step) * (gradient * gradient - square)
            rate = _RATE * min(1, step / _WARM_UP) * (_RATE_MIDDLE + _RATE_SWING * np.cos(np.pi * step / steps))
            self._flat -= np.float32(rate) * mean / (np.sqrt(square) + _EPSILON)

    def _directions(self) -> tuple[Array, Array]:
        """Orthonormal rows (k, d) that span P, and how strongly the layers after it respond to each, highest first."""
        projection = self.parameters.projection.astype(float)
        following = np.column_stack([self.parameters.weights1[:-1], self.parameters.skip[:-1]])
        vectors, strengths, _ = np.linalg.svd(projection @ following, full_matrices=False)
        rank = projection.shape[1]
        return vectors.T[:rank], strengths[:rank]

    def reduced_space(self) -> ReducedSpace:
        """The space in which the network, as it now is, loses nothing."""
        directions, _ = self._directions()
        return ReducedSpace(directions)

    def is_saturated(self) -> bool:
        """Whether it uses all its few directions, and so may need more."""
        _, strengths = self._directions()
        return len(strengths) < self.dimension and bool(strengths[-1] > _SATURATED * strengths[0])

    def predict(self, space: ReducedSpace, reduced: Array) -> Array:
        """The values (n,) at points of its own ``reduced_space``."""
        projected = space.along(reduced) @ (space.basis @ self.parameters.projection)
        features = np.column_stack([projected, self._radial(space.squared_radius(reduced))]).astype(np.float32)
        blocks = np.array_split(features, 1 + len(features) // _PREDICTED_AT_ONCE)
        return np.concatenate([forward(self.parameters, block)[0] for block in blocks]).astype(float)
