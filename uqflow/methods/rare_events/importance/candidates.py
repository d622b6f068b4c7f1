"""Importance sampling that a surrogate guides: the runs are chosen among many candidates that only it has seen.

A surrogate gives each point a *score* s, its predicted margin over its error, so that Phi(s) is the point's chance of
failing. The best proposal is then phi sqrt(Phi(s)) / Z, with Z = E[sqrt(Phi(s))] [Bect2015, proposition 1]. It cannot
be drawn directly, so it is reached in two stages, which are uqflow's own:

1. Candidates are drawn from a Gaussian mixture r, the *source*, that covers where the surrogate may fail.
2. The runs are resampled from the candidates, so as to follow the defensive mixture

       q = (1 - a - b) phi sqrt(Phi(s)) / Z  +  a r  +  b phi.

The candidates are an importance sample and the runs a weighted subsample of it, so the estimate is unbiased whatever
the surrogate is worth. The shares a and b bound the weights where it is wrong.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr

from uqflow.methods.rare_events.estimate import RULE_OF_THREE, Estimate, by_importance
from uqflow.methods.rare_events.subset.simulation import SubsetSimulation
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Gaussian, Mixture, fit_mixture
from uqflow.numerics.resampling import systematic
from uqflow.numerics.weights import effective_size, normalised

Score = Callable[[Array], Array]
"""Takes points (n, d) to a value (n,) that is at least 0 where failure is foreseen."""

OPTIMISM = 1.5
"""The source covers where the prediction plus this many errors fails: a chance of failing of 7% or more."""
_WILD_ERROR, _LOG_WILD_CHANCE = 2, -5
"""Surrogates are far off more often than a normal error would be. So an error twice as large is allowed for, with the
weight exp(-5), or 0.7%."""
_SURELY_SAFE, _LIKELY_SAFE = -4.0, -1.0
"""Between these scores, a surrogate foresees no failure, but could well be wrong."""
_LARGEST_REWEIGHTING = 0.3
"""In logarithms. A larger ratio would rest on a few rows, and say more of the surrogate than of the sample."""
_ROWS_AT_ONCE = 20_000
"""Bounds the memory of a mixture's density, which holds a number for each row and part."""

# Finding the source. All this runs on the surrogate, so it trades uqflow's own time against the source's fit.
_PARTICLES, _LEVELS, _LEVEL_SHARE = 2000, 14, 0.2
"""Of the subset simulation. A large share loses fewer regions, and the calls of 14 such levels reach about 1e-12."""
_FEWEST_KEPT = 50
"""If no more particles than this fail, the mixture is fitted to the whole last level."""
_ANCHOR_WEIGHT = 0.3
"""Of all the anchors together, beside the particles' 1: enough for a region that only they hold to get a part."""
_PARTS, _PARTS_IN_MANY_DIMENSIONS, _MANY_DIMENSIONS = 12, 8, 12
"""Gaussians in the fit. Each has about d^2 / 2 parameters, so there are fewer in over 12 dimensions."""
_REFITS, _DRAWS_PER_PARTICLE, _KEPT_PER_PARTICLE = 2, 6, 2
"""The particles are related and few, so the mixture is refitted to fresh weighted draws of its own."""
_LEAST_EFFECTIVE_PER_DIMENSION = 3
"""If the draws are worth fewer points than this for each dimension, a refit would be worse than the fit."""
_CAP_PER_DIMENSION, _CAP_BASE = 10, 50
"""No draw counts for over 1 / (10 d + 50) of a refit, so that no part collapses on one heavy point."""
_CLOSE_SHARE, _CLOSE_WIDENING = 0.65, 1.15
_LOOSE_SHARE, _LOOSE_WIDENING = 0.27, 1.3
_CENTRAL_SHARE, _CENTRAL_WIDENING, _CENTRAL_WIDE_UP_TO = 0.08, 6, 20
"""See ``_with_defensive_parts``. Each widening bounds the weights further out, and wastes some candidates."""


def log_root_chance(scores: Array) -> Array:
    """log sqrt(Phi(s)), with a heavier tail on the safe side."""
    return np.logaddexp(log_ndtr(scores), log_ndtr(scores / _WILD_ERROR) + _LOG_WILD_CHANCE) / 2


def covering_mixture(score: Score, optimistic: Score, anchors: Array, rng: Rng, particles: int = _PARTICLES) -> Mixture:
    """A source for candidates: a mixture fitted to where the surrogate may fail.

    Subset simulation finds where ``optimistic``, the prediction plus ``OPTIMISM`` errors, fails. The ``anchors``
    (n, d), of which there may be none, are points that are known to fail.
    """
    dimension = anchors.shape[1]
    simulation = SubsetSimulation(optimistic, dimension, _LEVELS * particles, rng, size=particles, share=_LEVEL_SHARE)
    last = simulation.run().levels[-1]
    points = last.points[last.kept] if last.kept.sum() > _FEWEST_KEPT else last.points
    weights = np.full(len(points), 1 / len(points))
    if len(anchors):
        points = np.vstack([points, anchors])
        weights = np.append(weights, np.full(len(anchors), _ANCHOR_WEIGHT / len(anchors)))

    parts = _PARTS if dimension <= _MANY_DIMENSIONS else _PARTS_IN_MANY_DIMENSIONS
    mixture = _with_defensive_parts(fit_mixture(points, weights, parts, rng))
    for _ in range(_REFITS):
        drawn = mixture.sample(_DRAWS_PER_PARTICLE * particles, rng)
        weights = normalised(mixture.log_ratio(drawn) + log_root_chance(score(drawn)))
        if effective_size(weights) < _LEAST_EFFECTIVE_PER_DIMENSION * dimension:
            break
        capped = np.minimum(weights, 1 / (_CAP_PER_DIMENSION * dimension + _CAP_BASE))
        points = drawn[systematic(capped / capped.sum(), _KEPT_PER_PARTICLE * particles, rng)]
        mixture = _with_defensive_parts(fit_mixture(points, np.full(len(points), 1 / len(points)), parts, rng))
    return mixture


def _with_defensive_parts(fitted: Mixture) -> Mixture:
    """The fit a little widened, a copy with no variance under 1, and one Gaussian at the origin.

    The last has the variance 1 + 6 / sqrt(d), which reaches a few units past the usual radius sqrt(d). In many
    dimensions its draws would meet no region anyway, and it is the standard normal law.
    """
    dimension = len(fitted.parts[0].mean)
    variance = 1 + _CENTRAL_WIDENING / np.sqrt(dimension) if dimension <= _CENTRAL_WIDE_UP_TO else 1.0
    central = Gaussian(np.zeros(dimension), np.full(dimension, variance))
    return Mixture.of(
        (_CLOSE_SHARE, fitted.widened(_CLOSE_WIDENING)),
        (_LOOSE_SHARE, fitted.widened(_LOOSE_WIDENING, floor=1)),
        (_CENTRAL_SHARE, Mixture.single(central)),
    )


@dataclass(frozen=True)
class Candidates:
    """Draws of the source, in the order of their scores, so that systematic resampling is stratified by score."""

    source: Mixture
    score: Score
    points: Array
    log_ratios: Array
    """log(phi / r)"""
    scores: Array

    @classmethod
    def draw(cls, source: Mixture, score: Score, size: int, rng: Rng) -> Candidates:
        points = source.sample(size, rng)
        scores = score(points)
        blocks = np.array_split(points, 1 + size // _ROWS_AT_ONCE)
        log_ratios = np.concatenate([source.log_ratio(block) for block in blocks])
        order = np.argsort(scores)
        return cls(source, score, points[order], log_ratios[order], scores[order])

    @property
    def log_normaliser(self) -> float:
        """log Z, as the candidates estimate it."""
        return float(logsumexp(self.log_ratios + log_root_chance(self.scores)) - np.log(len(self.scores)))

    def log_weights(self, log_ratios: Array, scores: Array, source_share: float, true_share: float = 0.0) -> Array:
        """log(phi / q) at any points, from their log(phi / r) and scores. The two shares are a and b."""
        with np.errstate(divide="ignore"):  # a share may be 0
            aimed = np.log(1 - source_share - true_share) + log_root_chance(scores) - self.log_normaliser
            return -np.logaddexp(aimed, np.logaddexp(np.log(source_share) - log_ratios, np.log(true_share)))

    def choose(self, size: int, rng: Rng, source_share: float, true_share: float = 0.0) -> Chosen:
        """Resample ``size`` candidates in proportion to q / r, in a random order."""
        log_weights = self.log_weights(self.log_ratios, self.scores, source_share, true_share)
        log_chances = self.log_ratios - log_weights
        # q / r averages 1 only in expectation. Its actual mean goes into the weights, which keeps them unbiased.
        log_mean_chance = logsumexp(log_chances) - np.log(len(log_chances))
        rows = rng.permutation(systematic(normalised(log_chances), size, rng))
        log_weights = log_weights[rows] + log_mean_chance
        return Chosen(self.points[rows], self.scores[rows], self.log_ratios[rows], log_weights, len(self.scores))


class Chosen(NamedTuple):
    """The candidates at which the model is to run, with all that their estimate needs: it is recalled as a whole."""

    points: Array
    scores: Array
    log_ratios: Array
    """log(phi / r)"""
    log_weights: Array
    """log(phi / q)"""
    candidates: int
    """N, the number that they were chosen from."""

    def shortened(self, size: int) -> Chosen:
        """The first ``size`` of them, reweighted so that the surrogate foresees the same probability as from all.

        All together are spread evenly over the scores, and this ratio estimator keeps that gain.
        """
        if size >= len(self.points):
            return self
        foreseen = self.log_weights + log_ndtr(self.scores)
        log_factor = logsumexp(foreseen) - logsumexp(foreseen[:size]) + np.log(size / len(self.points))
        log_factor = np.clip(log_factor, -_LARGEST_REWEIGHTING, _LARGEST_REWEIGHTING)
        log_weights = self.log_weights[:size] + log_factor
        return Chosen(self.points[:size], self.scores[:size], self.log_ratios[:size], log_weights, self.candidates)

    def estimate(self, margins: Array) -> Estimate:
        """The estimate from their runs. The points must be in the whole normal space.

        The N candidates add their own error, whose square is at most E[1{g >= 0} phi / r] / (N p^2) in relative terms.
        """
        terms = np.where(margins >= 0, np.exp(self.log_weights), 0)
        second_moment = np.mean(terms * np.exp(self.log_ratios))
        squared_probability = terms.mean() ** 2 or 1  # if no run failed, the moment is 0 too
        candidates_cv = np.sqrt(second_moment / squared_probability / self.candidates)
        found = by_importance(self.points, margins, self.log_weights, float(candidates_cv))

        # Where the surrogate only leans toward safety, runs are few and heavy. Failures there may all have been missed,
        # and then the scatter shows nothing. So the interval makes room for three of them.
        is_unsure = (self.scores > _SURELY_SAFE) & (self.scores < _LIKELY_SAFE)
        if found.interval and is_unsure.any():
            weights = np.exp(self.log_weights[is_unsure]) / len(self.points)
            unseen = min(RULE_OF_THREE * weights.mean(), ndtr(_LIKELY_SAFE) * weights.sum())
            found.interval = found.interval[0], min(1.0, found.interval[1] + unseen)
        return found
