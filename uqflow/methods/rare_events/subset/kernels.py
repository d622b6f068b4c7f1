"""The moves of subset simulation's Markov chains. Plugins add theirs as entry points in ``uqflow.kernels``."""

from __future__ import annotations

import numpy as np

from uqflow import entry_points
from uqflow.errors import StudyError, unknown
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Options

GROUP = "uqflow.kernels"
_GAIN = 1.5
"""Of the step's tuning. A level has only about ten moves, so one with no acceptance at first cuts the step by 40%."""


class Kernel:
    """A Markov kernel that is reversible for the standard normal law.

    Subset simulation then rejects the moves that leave the level, which keeps the law within it.
    """

    Settings: type[Options] = Options
    """What the step's ``kernel_options`` may hold."""

    def __init__(self, settings: Options) -> None:
        self.settings = settings

    def start(self, seeds: Array, ancestors: Array, rng: Rng) -> None:
        """A level begins, with a chain from each of the ``seeds`` (n, d).

        ``ancestors`` (n,) numbers the point of the first level that each descends from. Seeds with one are related.
        """

    def move(self, points: Array, chains: Array, rng: Rng) -> Array:
        """Propose the next points (m, d) of the ``chains`` (m,). A point that comes back unchanged costs no run."""
        raise NotImplementedError

    def adapt(self, acceptance: float) -> None:
        """Learn from the share of the last moves that changed the point and stayed in the level."""


class _Stepping(Kernel):
    """A kernel whose step is tuned toward a share ``aim`` of accepted moves.

    After a level's k-th move, log(step) grows by gain * (acceptance - aim) / sqrt(k). The changes die down, so that
    the chains keep their law, and the next level starts from the step that this one ended with.
    """

    step = 0.6
    """The first one, which tuning soon replaces."""
    longest = 1.0
    aim = 0.33
    """Longer steps are rejected more often, and shorter ones go nowhere; either way a chain's points stay alike."""

    def start(self, seeds: Array, ancestors: Array, rng: Rng) -> None:
        self.moves = 0

    def adapt(self, acceptance: float) -> None:
        self.moves += 1
        self.step = min(self.longest, self.step * np.exp(_GAIN * (acceptance - self.aim) / np.sqrt(self.moves)))


class Conditional(_Stepping):
    """Adaptive conditional sampling: x' = sqrt(1 - step^2) x + step z, with z standard normal.

    x and x' are jointly normal with one law, so the move is reversible with no Metropolis test, in any dimension. The
    longest step, 1, is an independent draw.
    """

    def move(self, points: Array, chains: Array, rng: Rng) -> Array:
        return np.sqrt(1 - self.step**2) * points + self.step * rng.standard_normal(points.shape)


class Componentwise(_Stepping):
    """The modified Metropolis algorithm, as given in [Bouafia, chapter 1, section V].

    Each coordinate takes a normal step, and keeps it with probability min(1, phi(x') / phi(x)). That is the probability
    that an exponential draw exceeds (x'^2 - x^2) / 2.
    """

    step = 0.8
    longest = 2.4
    """About the step at which a random walk on one normal coordinate mixes fastest."""

    def move(self, points: Array, chains: Array, rng: Rng) -> Array:
        tried = points + self.step * rng.standard_normal(points.shape)
        return np.where(2 * rng.standard_exponential(points.shape) > tried**2 - points**2, tried, points)


class RandomWalk(_Stepping):
    """Metropolis' random walk, as given in [Bouafia, algorithm 1]: the same test, on the whole point at once.

    ``step`` is the length of the whole move. Each coordinate gets 1 / sqrt(d) of it, so the walk slows as d grows.
    """

    step = 1.5
    longest = 6.0
    aim = 0.25
    """Lower than the others', since the Metropolis test rejects moves too, and those cost no run."""

    def move(self, points: Array, chains: Array, rng: Rng) -> Array:
        tried = points + self.step / np.sqrt(points.shape[1]) * rng.standard_normal(points.shape)
        taken = 2 * rng.standard_exponential(len(points)) > (tried**2 - points**2).sum(axis=1)
        return np.where(taken[:, None], tried, points)


BUILT_IN: dict[str, type[Kernel]] = {
    "conditional": Conditional,
    "componentwise": Componentwise,
    "random_walk": RandomWalk,
}


def load_kernel(name: str) -> type[Kernel]:
    """A built-in kernel's class, or a plugin's."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    points = entry_points.installed(GROUP)
    if name == "vae" and name not in points:
        raise StudyError("the vae kernel is a plugin; in uqflow's checkout, run: pip install ./plugins/uqflow-vae")
    if name not in points:
        raise StudyError(unknown("kernel", name, [*BUILT_IN, *points]))
    return entry_points.load(points[name])
