"""Independent Metropolis-Hastings moves from an autoencoder's mixture, with local moves between them.

As in [Bouafia, algorithm 3], an autoencoder is fitted to each level's seeds. A draw x' of its mixture q replaces x with
the probability min(1, w(x') / w(x)), where w = phi / q. Such a move can jump between separate regions, but is often
refused, so here every second move is a local one.

A proposal fitted to the very points that it moves overrates them, and biases the estimate. So the chains are split in
two by their ancestors, and each half is moved by the autoencoder of the other.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.special import logsumexp

from uqflow.plugin import Conditional, Options

Array = NDArray[Any]

_FEWEST_SEEDS = 20
"""Different points in a half. With fewer, an autoencoder would only learn them by heart, and all moves are local."""


class VaeSettings(Options):
    prior: Literal["vamp", "mixture"] = "vamp"
    """The VampPrior, or a free mixture of Gaussians."""
    steps: int = Field(600, ge=20, le=100_000)
    """Of training; a quarter as many more go to pre-training."""


@dataclass(frozen=True)
class _Proposal:
    """A mixture of equally likely Gaussians, with ``means`` (k, d) and common ``deviations`` (d,)."""

    means: Array
    deviations: Array

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        means = self.means[rng.integers(len(self.means), size=size)]
        return means + self.deviations * rng.standard_normal(means.shape)

    def log_ratio(self, points: Array) -> Array:
        """log w at points (n, d), up to a constant."""
        x, means = points / self.deviations, self.means / self.deviations
        return ((x**2 - points**2).sum(axis=1)) / 2 - logsumexp(x @ means.T - (means**2).sum(axis=1) / 2, axis=1)


class VaeKernel(Conditional):
    """The kernel `vae`. Its local moves are those of `conditional`."""

    Settings = VaeSettings

    def start(self, seeds: Array, ancestors: Array, rng: np.random.Generator) -> None:
        super().start(seeds, ancestors, rng)
        families, family_of_chain = np.unique(ancestors, return_inverse=True)
        self.halves = (rng.permutation(len(families)) % 2)[family_of_chain]
        """For each chain, 0 or 1."""
        self.proposals: dict[int, _Proposal] = {}
        for half in (0, 1):
            if proposal := self._fitted(seeds[self.halves != half], rng):
                self.proposals[half] = proposal
        self.turn = 0
        self.was_local = True

    def _fitted(self, seeds: Array, rng: np.random.Generator) -> _Proposal | None:
        """None if the seeds are too few, or the training diverged."""
        from uqflow_vae.autoencoder import decoded_mixture  # JAX is not needed just to check a study

        assert isinstance(self.settings, VaeSettings)
        distinct = np.unique(seeds, axis=0)
        if len(distinct) < _FEWEST_SEEDS:
            return None
        means, deviations = decoded_mixture(distinct, self.settings.prior == "vamp", self.settings.steps, rng)
        return _Proposal(means, deviations) if np.isfinite(means).all() and np.isfinite(deviations).all() else None

    def move(self, points: Array, chains: Array, rng: np.random.Generator) -> Array:
        self.was_local = self.turn % 2 == 1 or len(self.proposals) < 2
        self.turn += 1
        if self.was_local:
            return super().move(points, chains, rng)
        moved = points.copy()
        for half, proposal in self.proposals.items():
            rows = np.flatnonzero(self.halves[chains] == half)
            tried = proposal.sample(len(rows), rng)
            taken = rng.standard_exponential(len(rows)) > proposal.log_ratio(points[rows]) - proposal.log_ratio(tried)
            moved[rows[taken]] = tried[taken]
        return moved

    def adapt(self, acceptance: float) -> None:
        """Only local moves have a step to tune."""
        if self.was_local:
            super().adapt(acceptance)
