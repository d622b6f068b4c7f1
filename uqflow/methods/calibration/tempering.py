"""Tempered sequential Monte Carlo: a population of draws is carried from the prior to the posterior.

The parameters u are in standard normal space, and the targets are pi_b(u) ~ phi(u) L(u)^b, with the power b rising
from 0 to 1. This is the scheme of Del Moral and others, as given in [TFP-SMC]. Each *stage* does three things:

1. It raises b by the largest rise for which the weights L^rise keep a given effective size.
2. It resamples the draws by those weights.
3. It makes Metropolis-Hastings moves, until most draws have moved. A proposal v for u is accepted with the chance

       min(1, (L(v) / L(u))^b  phi(v) q(u | v) / (phi(u) q(v | u)))

There are two proposals q. A *jump* is an independent draw from a Gaussian mixture, which crosses between modes. A
*step* adds a multiple of the difference of two other draws (differential evolution), which follows a curved ridge. The
population is split at random, and each half's proposals are built on the other, so that none is fitted to the draw that
it moves. Both halves then move at once, so that a move is one batch of runs, which the samplers of the usual libraries
are not made for. Each draw's kernel keeps pi_b given the other half, though the draws are not independent. The
proposals and the tuning are uqflow's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.calibration.likelihood import Likelihood
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Gaussian, Mixture, fit_mixture
from uqflow.numerics.resampling import systematic
from uqflow.numerics.weights import effective_size, normalised


@dataclass(frozen=True)
class _Mixing:
    """When a stage has moved its draws enough. Each move costs a batch, and a draw that stays has copies."""

    moved_share: float
    most_moves: int


_ON_THE_WAY = _Mixing(moved_share=0.85, most_moves=8)
"""Later stages move the draws again, so some copies may stay."""
_AT_THE_POSTERIOR = _Mixing(moved_share=0.97, most_moves=16)
"""These draws are the result."""

_KEPT_SHARE = 0.4
"""The effective size of a stage's weights, over the draws that have not failed. A larger share takes more stages, and
a smaller one leaves fewer distinct draws to build the proposals on."""
_LEAST_LOG_RISE = -60.0
"""The smallest rise of the power is e^-60, about 1e-26: enough for residuals of 1e13 sigmas under the prior."""
_HALVINGS = 40
"""Of the bisection on the rise's logarithm. They leave it exact to 1e-10."""
_MOVES_IN_CYCLE = 3
"""Two jumps, then a step. An accepted jump forgets its start, and steps still move where the mixture fits badly."""
_STEP_DECADES = (-1.2, 0.2)
"""A step is 10^U / sqrt(p) times the difference, with U uniform in this range. The longest suit a normal target, and
the shortest a thin curved one."""

# The mixture of the jumps.
_DRAWS_PER_PART = 25
"""For each parameter: so many draws pay for the mean and the covariance of one more part."""
_MOST_PARTS = 6
"""It bounds the cost of the fit. Further modes share a part."""
_WIDENING = 1.3
"""Of each part's variances. An independent proposal that is thinner than its target leaves draws stuck in the tails."""
_BROAD_VARIANCE = 2
"""One more part has so many times the covariance of all the draws, to reach what the fit has missed..."""
_BROAD_SHARE = 0.1
"""...and this weight, where the fitted parts have 1 in all."""
_JITTER, _RELATIVE_JITTER = 1e-16, 100
"""The covariance gets _JITTER (1 + _RELATIVE_JITTER trace) on its diagonal. That is above its rounding errors, so it
has a Cholesky factor even if the draws are all copies of a few."""
_LEAST_VARIANCE = 1e-18
"""Of a part, along any direction. It only keeps rounding from making one negative."""


class Rise(NamedTuple):
    """A rise in the likelihood's power."""

    size: float
    is_last: bool


class Population:
    """Draws that start from the prior, at standard normal coordinates (n, p). Making one costs a batch of runs."""

    def __init__(self, likelihood: Likelihood, normal: Array, rng: Rng) -> None:
        self.likelihood, self.rng = likelihood, rng
        self.draws = likelihood.evaluate(normal)
        if not np.isfinite(self.draws.log_likelihood).any():
            reason = likelihood.failure or "it is not finite"
            raise StepError(f"every draw of the prior has a failed run: {reason}")
        self.power = 0.0
        self.stages = 0
        self.moved = 1.0
        """The share of the draws that moved in the latest stage."""

    def temper(self, moves: int) -> None:
        """Raise the likelihood's power to 1, or as far as so many moves allow."""
        while self.power < 1 and moves > 0:
            logs = self.draws.log_likelihood
            rise = next_rise(logs, 1 - self.power)
            self.draws = self.draws.take(systematic(normalised(rise.size * logs), len(logs), self.rng))
            self.power = 1.0 if rise.is_last else self.power + rise.size
            self.stages += 1
            moves -= self._mix(_AT_THE_POSTERIOR if rise.is_last else _ON_THE_WAY, moves)

    def _mix(self, mixing: _Mixing, moves_left: int) -> int:
        """Move the draws until enough of them have moved, and return the number of moves that it took."""
        has_moved = np.zeros(len(self.draws.normal), dtype=bool)
        moves = 0
        while moves < min(moves_left, mixing.most_moves) and has_moved.mean() <= mixing.moved_share:
            moves += 1
            has_moved |= self._move(by_jumps=moves % _MOVES_IN_CYCLE != 0)
        self.moved = float(has_moved.mean())
        return moves

    def _move(self, by_jumps: bool) -> Array:
        """One Metropolis-Hastings move of every draw. It returns the mask (n,) of those that accepted."""
        current = self.draws.normal
        propose = _propose_jumps if by_jumps else _propose_steps
        proposed, log_odds = np.empty_like(current), np.zeros(len(current))
        first, second = np.array_split(self.rng.permutation(len(current)), 2)
        for own, other in ((first, second), (second, first)):
            proposed[own], log_odds[own] = propose(current[own], current[other], self.rng)
        proposed, log_odds = self.likelihood.model.recall((proposed, log_odds))
        tried = self.likelihood.evaluate(proposed)
        # -log(uniform) is exponential, so this is: uniform < the ratio of the module's docstring.
        loss = self.power * (self.draws.log_likelihood - tried.log_likelihood) - log_odds
        accepted = self.rng.standard_exponential(len(current)) > loss
        self.draws.overwrite(accepted, tried)
        return accepted


def next_rise(log_likelihood: Array, power_left: float) -> Rise:
    """The largest rise in the power, up to what is left, whose weights keep their share of the draws (n,).

    The rise spans many decades, so its logarithm is bisected. SciPy's ``bisect`` would return another point of the
    last bracket than its upper end. That would move every later draw, and users' ledgers find runs by their points.
    """
    wanted = _KEPT_SHARE * np.isfinite(log_likelihood).sum()

    def keeps_enough(rise: float) -> bool:
        return bool(effective_size(normalised(rise * log_likelihood)) >= wanted)

    low, high = _LEAST_LOG_RISE, np.log(power_left)
    if keeps_enough(power_left):
        return Rise(np.exp(high), is_last=True)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if keeps_enough(np.exp(middle)):
            low = middle
        else:
            high = middle
    return Rise(np.exp(high), is_last=False)


def _propose_jumps(current: Array, guides: Array, rng: Rng) -> tuple[Array, Array]:
    """Proposals v (n, p) from a mixture q that is fitted to the guides; and log(phi(v) q(u) / (phi(u) q(v))), (n,)."""
    mixture = _mixture_of(guides, rng)
    proposed = rng.permutation(mixture.sample(len(current), rng))  # a mixture's sample comes sorted by part
    return proposed, mixture.log_ratio(proposed) - mixture.log_ratio(current)


def _propose_steps(current: Array, guides: Array, rng: Rng) -> tuple[Array, Array]:
    """Proposals v (n, p) along the difference of two guides; and log(phi(v) / phi(u)), (n,), since q is symmetric."""
    size, dimension = current.shape
    heads, tails = guides[rng.integers(len(guides), size=(2, size))]
    multiples = 10 ** rng.uniform(*_STEP_DECADES, (size, 1))
    proposed = current + (heads - tails) * multiples / np.sqrt(dimension)
    return proposed, (current**2 - proposed**2).sum(axis=1) / 2


def _mixture_of(points: Array, rng: Rng) -> Mixture:
    """A Gaussian mixture that covers the points (n, p).

    ``fit_mixture`` expects points with a spread of about 1, and a posterior can be a million times thinner than its
    prior. So it is fitted to the whitened points, root^-1 (u - centre), and its parts are mapped back.
    """
    size, dimension = points.shape
    centre = points.mean(axis=0)
    jitter = _JITTER * np.eye(dimension) * (1 + _RELATIVE_JITTER * points.var(axis=0).sum())
    root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + jitter)
    whitened = np.linalg.solve(root, (points - centre).T).T
    count = int(np.clip(size // (_DRAWS_PER_PART * dimension), 1, _MOST_PARTS))
    fitted = fit_mixture(whitened, np.ones(size), count, rng).widened(_WIDENING)

    parts = [Gaussian.full(centre, _BROAD_VARIANCE * root @ root.T, _LEAST_VARIANCE)]
    for part in fitted.parts:
        assert part.directions is not None
        factor = root @ part.directions.T * np.sqrt(part.variances)
        parts.append(Gaussian.full(centre + root @ part.mean, factor @ factor.T, _LEAST_VARIANCE))
    return Mixture(parts, [_BROAD_SHARE, *fitted.shares])
