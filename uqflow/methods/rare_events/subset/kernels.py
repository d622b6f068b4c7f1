"""The moves of subset simulation's Markov chains. Plugins add theirs as entry points in ``uqflow.kernels``."""

from __future__ import annotations

import numpy as np

from uqflow import entry_points
from uqflow.errors import StudyError, unknown
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Options

GROUP = "uqflow.kernels"


class Kernel:
    """A reversible move for the standard normal law. Subset simulation then rejects those that leave the level."""

    Settings: type[Options] = Options
    """What the step's ``kernel_options`` may hold."""

    def __init__(self, settings: Options) -> None:
        self.settings = settings

    def start(self, seeds: Array, ancestors: Array, rng: Rng) -> None:
        """A level begins, with a chain from each seed. Seeds with one ancestor in the first level are related."""

    def move(self, points: Array, chains: Array, rng: Rng) -> Array:
        """The next points of these chains. A point that comes back unchanged costs no run."""
        raise NotImplementedError

    def adapt(self, acceptance: float) -> None:
        """The share of the last moves that changed the point and stayed in the level."""


class _Stepping(Kernel):
    """Its step is tuned between moves, to a share of accepted ones."""

    step, longest, aim = 0.6, 1.0, 0.33

    def start(self, seeds: Array, ancestors: Array, rng: Rng) -> None:
        self.moves = 0

    def adapt(self, acceptance: float) -> None:
        self.moves += 1
        self.step = min(self.longest, self.step * np.exp(1.5 * (acceptance - self.aim) / np.sqrt(self.moves)))


class Conditional(_Stepping):
    """Adaptive conditional sampling (Papaioannou and others, 2015). It does not suffer from the dimension."""

    def move(self, points: Array, chains: Array, rng: Rng) -> Array:
        return np.sqrt(1 - self.step**2) * points + self.step * rng.standard_normal(points.shape)


class Componentwise(_Stepping):
    """The modified Metropolis algorithm (Au and Beck, 2001)."""

    step, longest = 0.8, 2.4

    def move(self, points: Array, chains: Array, rng: Rng) -> Array:
        tried = points + self.step * rng.standard_normal(points.shape)
        return np.where(2 * rng.standard_exponential(points.shape) > tried**2 - points**2, tried, points)


class RandomWalk(_Stepping):
    """Metropolis' random walk. It slows down as the dimension grows."""

    step, longest, aim = 1.5, 6.0, 0.25

    def move(self, points: Array, chains: Array, rng: Rng) -> Array:
        tried = points + self.step / np.sqrt(points.shape[1]) * rng.standard_normal(points.shape)
        taken = 2 * rng.standard_exponential(len(points)) > (tried**2 - points**2).sum(axis=1)
        return np.where(taken[:, None], tried, points)


_BUILT_IN: dict[str, type[Kernel]] = {
    "conditional": Conditional,
    "componentwise": Componentwise,
    "random_walk": RandomWalk,
}


def load_kernel(name: str) -> type[Kernel]:
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    points = entry_points.installed(GROUP)
    if name == "vae" and name not in points:
        raise StudyError("the vae kernel is a plugin; in uqflow's checkout, run: pip install ./plugins/uqflow-vae")
    if name not in points:
        raise StudyError(unknown("kernel", name, [*_BUILT_IN, *points]))
    return entry_points.load(points[name])
