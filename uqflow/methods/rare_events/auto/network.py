"""A small network of a few linear combinations of the inputs and of their distance from the origin.

scikit-learn's perceptron has no linear first layer, whose span is the very thing wanted here. Given the network,
only those combinations and the radius of what is left matter, so proposals live in that reduced space.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from uqflow.numerics.arrays import Array, Rng

FULL_RANK_UP_TO = 20
_RANK, _WIDTH, _BATCH = 6, 48, 128


@dataclass(frozen=True)
class Reduction:
    """Standard normal space as coordinates along ``basis``, and one more: the normal score of the rest's radius."""

    basis: Array

    @property
    def rest(self) -> int:
        return self.basis.shape[1] - len(self.basis)

    @property
    def dimension(self) -> int:
        return len(self.basis) + bool(self.rest)

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """Normal scores, and the squared radius of the rest at each."""
        scores = np.linspace(-12, 12, 2401)
        lower, upper = (
            special.gammaincinv(self.rest / 2, special.ndtr(scores)),
            special.gammainccinv(self.rest / 2, special.ndtr(-scores)),
        )
        return scores, 2 * np.where(scores < 0, lower, upper)

    def squares(self, reduced: Array) -> Array:
        """The squared distance of the whole point from the origin."""
        along = (reduced[:, : len(self.basis)] ** 2).sum(axis=1)
        return along + np.interp(reduced[:, -1], *self.table) if self.rest else along

    def reduce(self, points: Array) -> Array:
        along = points @ self.basis.T
        if not self.rest:
            return along
        return np.column_stack([along, np.interp((points**2).sum(axis=1) - (along**2).sum(axis=1), *self.table[::-1])])

    def expand(self, reduced: Array, rng: Rng) -> Array:
        """Whole points, the direction of the rest drawn uniformly as the true law has it."""
        points = reduced[:, : len(self.basis)] @ self.basis
        if self.rest:
            other = rng.standard_normal(points.shape)
            other -= other @ self.basis.T @ self.basis
            points += other * np.sqrt(np.interp(reduced[:, -1], *self.table) / (other**2).sum(axis=1))[:, None]
        return points


class Ridge:
    def __init__(self, points: Array, values: Array, rng: Rng) -> None:
        """``points`` are independent draws; where their ``values`` lean or spread gives the first directions."""
        self.dimension = dimension = points.shape[1]
        self.rng, rank = rng, dimension if dimension <= FULL_RANK_UP_TO else _RANK
        first = np.eye(dimension)
        if rank < dimension:
            centred = (values - values.mean()) / (values.std() or 1)
            slope = points.T @ centred
            strengths, vectors = np.linalg.eigh((points * centred[:, None]).T @ points)
            first = np.column_stack(
                [slope / (np.linalg.norm(slope) or 1), vectors[:, np.argsort(-np.abs(strengths))[: rank - 1]] * 0.5]
            )
        shapes = [(rank + 1, _WIDTH), (_WIDTH,), (_WIDTH, _WIDTH), (_WIDTH,), (_WIDTH,), (rank + 1,), (1,)]
        layers = [
            first,
            *(
                rng.standard_normal(shape) * (0.7 / np.sqrt(shape[0]) if len(shape) > 1 else 0.5 if k < 4 else 0.03)
                for k, shape in enumerate(shapes)
            ),
        ]
        self.flat = np.concatenate([layer.ravel() for layer in layers]).astype(np.float32)
        self.layers = self._views(self.flat, [layer.shape for layer in layers])

    @staticmethod
    def _views(flat: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
        return [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), shapes, strict=True)]

    def _radial(self, squares: Array) -> Array:
        return (np.sqrt(squares) - np.sqrt(self.dimension)).astype(np.float32)

    def _forward(self, features: Array) -> tuple[Array, ...]:
        _, w1, b1, w2, b2, w3, direct, b3 = self.layers
        a1 = features @ w1 + b1
        r1 = np.sqrt(a1 * a1 + 0.3)
        h1 = (a1 + r1) / 2
        a2 = h1 @ w2 + b2
        r2 = np.sqrt(a2 * a2 + 0.3)
        h2 = (a2 + r2) / 2
        return h2 @ w3 + features @ direct + b3, h1, r1, h2, r2

    def train(self, points: Array, values: Array, emphasis: Array, steps: int, rate: float = 0.01) -> None:
        """Adam on Huber's loss. Weight decay on the first layer empties the directions that explain nothing."""
        points, radial, values = (
            points.astype(np.float32),
            self._radial((points**2).sum(axis=1)),
            values.astype(np.float32),
        )
        w0, w1, _, w2, _, w3, direct, _ = self.layers
        gradient, momentum, size = np.zeros_like(self.flat), np.zeros_like(self.flat), np.zeros_like(self.flat)
        g0, g1, gb1, g2, gb2, g3, g_direct, gb3 = self._views(gradient, [layer.shape for layer in self.layers])
        features = np.empty((_BATCH, w0.shape[1] + 1), dtype=np.float32)
        decay = 2e-3 * self.dimension / len(points) if self.dimension > FULL_RANK_UP_TO else 1e-4
        for step, rows in enumerate(self.rng.choice(len(points), (steps, _BATCH), p=emphasis / emphasis.sum()), 1):
            batch = points[rows]
            features[:, :-1], features[:, -1] = batch @ w0, radial[rows]
            predicted, h1, r1, h2, r2 = self._forward(features)
            error = np.clip(predicted - values[rows], -0.3, 0.3) / _BATCH
            d2 = np.outer(error, w3) * h2 / r2
            d1 = d2 @ w2.T * h1 / r1
            g3[:], g_direct[:], gb3[:] = error @ h2, error @ features, error.sum()
            g2[:], gb2[:], g1[:], gb1[:] = (
                h1.T @ d2 + 1e-5 * w2,
                d2.sum(axis=0),
                features.T @ d1 + decay * w1,
                d1.sum(axis=0),
            )
            g0[:] = batch.T @ (d1 @ w1[:-1].T + np.outer(error, direct[:-1])) + decay * w0
            momentum += 0.1 * (gradient - momentum)
            size += max(0.01, 1 / step) * (gradient * gradient - size)
            pace = rate * min(1, step / 50) * (0.505 + 0.495 * np.cos(np.pi * step / steps))
            self.flat -= np.float32(pace) * momentum / (np.sqrt(size) + 1e-7)

    def _directions(self) -> tuple[Array, Array]:
        """Orthonormal rows, and how strongly the first hidden layer changes along each."""
        first = self.layers[0].astype(float)
        vectors, strengths, _ = np.linalg.svd(
            first @ np.column_stack([self.layers[1][:-1], self.layers[6][:-1]]), full_matrices=False
        )
        return vectors.T[: first.shape[1]], strengths[: first.shape[1]]

    def reduction(self) -> Reduction:
        return Reduction(self._directions()[0])

    def is_saturated(self) -> bool:
        """Whether it uses all its few directions, and so may need more."""
        strengths = self._directions()[1]
        return len(strengths) < self.dimension and bool(strengths[-1] > 0.25 * strengths[0])

    def predict(self, reduction: Reduction, reduced: Array) -> Array:
        along = reduced[:, : len(reduction.basis)] @ (reduction.basis @ self.layers[0])
        features = np.column_stack([along, self._radial(reduction.squares(reduced))]).astype(np.float32)
        return np.concatenate(
            [self._forward(part)[0] for part in np.array_split(features, 1 + len(features) // 2000)]
        ).astype(float)
