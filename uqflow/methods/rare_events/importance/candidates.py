"""Choosing where to run the model from a large pool of points that only a surrogate has seen.

A surrogate gives each point a score x, with Phi(x) its chance of failing. Runs are drawn in proportion to the true
density times the root of that chance (Bect and others, 2015), mixed with a defensive density. The estimate is unbiased
whatever the surrogate is worth, since the pool is an importance sample and the runs a weighted subsample of it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr

from uqflow.methods.rare_events.estimate import Estimate, by_importance
from uqflow.methods.rare_events.subset.simulation import Ladder
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Gaussian, Mixture, fit_mixture
from uqflow.numerics.resampling import systematic
from uqflow.numerics.weights import effective_size, normalised

Score = Callable[[Array], Array]
_SURELY_SAFE, _LIKELY_SAFE = -4.0, -1.0
"""Between these scores, a surrogate foresees no failure, but could well be wrong."""
_LARGEST_REWEIGHTING = 0.3
"""In logarithms. A larger ratio would rest on a few rows, and say more of the surrogate than of the sample."""


def log_root_chance(scores: Array) -> Array:
    """With a wider tail beside, because surrogates are wrong more often than a normal error would be."""
    return np.logaddexp(log_ndtr(scores), log_ndtr(scores / 2) - 5) / 2


def covering(score: Score, hopeful: Score, dimension: int, rng: Rng, known: Array, particles: int = 2000) -> Mixture:
    """A mixture over where the surrogate may fail, found by subset simulation on it, and around ``known`` points.

    ``hopeful`` is the surrogate's margin plus one and a half of its errors.
    """
    ladder = Ladder(hopeful, dimension, 14 * particles, rng, size=particles, share=0.2).climb()
    last = ladder.levels[-1]
    points = last.points[last.kept] if last.kept.sum() > 50 else last.points
    weights = np.full(len(points), 1 / len(points))
    if len(known):
        points, weights = np.vstack([points, known]), np.append(weights, np.full(len(known), 0.3 / len(known)))
    count = 12 if dimension <= 12 else 8
    for _ in range(2):  # the particles are related and few, so refit on fresh weighted draws
        mixture = defended(fit_mixture(points, weights, count, rng))
        drawn = mixture.sample(6 * particles, rng)
        weights = normalised(mixture.log_ratio(drawn) + log_root_chance(score(drawn)))
        if effective_size(weights) < 3 * dimension:
            return mixture
        cut = np.minimum(weights, 1 / (10 * dimension + 50))
        points = drawn[systematic(cut / cut.sum(), 2 * particles, rng)]
        weights = np.full(len(points), 1 / len(points))
    return defended(fit_mixture(points, weights, count, rng))


def defended(fitted: Mixture) -> Mixture:
    dimension = len(fitted.parts[0].mean)
    wide = Gaussian(np.zeros(dimension), np.full(dimension, 1 + 6 / np.sqrt(dimension) * (dimension <= 20)))
    return Mixture.of((0.65, fitted.widened(1.15)), (0.27, fitted.widened(1.3, floor=1)), (0.08, Mixture([wide], [1])))


@dataclass
class Pool:
    source: Mixture
    score: Score
    points: Array
    """In the order of their scores."""
    log_ratios: Array
    scores: Array

    @classmethod
    def draw(cls, source: Mixture, score: Score, size: int, rng: Rng) -> Pool:
        points = source.sample(size, rng)
        order = np.argsort(scores := score(points))
        ratios = np.concatenate([source.log_ratio(part) for part in np.array_split(points, 1 + size // 20_000)])
        return cls(source, score, points[order], ratios[order], scores[order])

    @property
    def log_mass(self) -> float:
        """Of Z, the expectation of the root of the chance."""
        return float(logsumexp(self.log_ratios + log_root_chance(self.scores)) - np.log(len(self.scores)))

    def log_weights(self, log_ratios: Array, scores: Array, defence: float, prior: float) -> Array:
        """The true density over that of the runs, which is a share ``defence`` of the pool's own and ``prior`` of the
        true one."""
        with np.errstate(divide="ignore"):
            aimed = np.log(1 - defence - prior) + log_root_chance(scores) - self.log_mass
            return -np.logaddexp(aimed, np.logaddexp(np.log(defence) - log_ratios, np.log(prior)))

    def choose(self, size: int, rng: Rng, defence: float, prior: float = 0.0) -> tuple[Array, Array]:
        """Rows of the pool to run, and the logarithms of their weights."""
        log_weights = self.log_weights(self.log_ratios, self.scores, defence, prior)
        log_chances = self.log_ratios - log_weights
        total = logsumexp(log_chances) - np.log(len(log_chances))
        rows = rng.permutation(systematic(normalised(log_chances), size, rng))
        return rows, log_weights[rows] + total

    def shortened(self, rows: Array, log_weights: Array, size: int) -> tuple[Array, Array]:
        """The first ``size`` of the chosen rows, reweighted to foresee the same probability as all of them do.

        All the rows together are spread evenly over the scores, and this ratio estimator keeps that gain.
        """
        if size >= len(rows):
            return rows, log_weights
        foreseen = log_weights + log_ndtr(self.scores[rows])
        log_ratio = logsumexp(foreseen) - logsumexp(foreseen[:size]) + np.log(size / len(rows))
        return rows[:size], log_weights[:size] + np.clip(log_ratio, -_LARGEST_REWEIGHTING, _LARGEST_REWEIGHTING)

    def estimate(self, rows: Array, log_weights: Array, points: Array, margins: Array) -> Estimate:
        """The pool's own sampling error is added to that of the runs."""
        terms = np.where(margins >= 0, np.exp(log_weights), 0)
        own = np.mean(terms * np.exp(self.log_ratios[rows])) / (terms.mean() ** 2 or 1) / len(self.scores)
        found = by_importance(points, margins, log_weights, float(np.sqrt(own)))
        # Where the surrogate only leans toward safety, runs are few and heavy. Failures there may all have been missed,
        # and then the scatter shows nothing. So the interval makes room for three of them (the rule of three).
        scores = self.scores[rows]
        doubtful = np.exp(log_weights[(scores > _SURELY_SAFE) & (scores < _LIKELY_SAFE)]) / len(rows)
        if found.interval and doubtful.size:
            unseen = min(3 * doubtful.mean(), ndtr(_LIKELY_SAFE) * doubtful.sum())
            found.interval = found.interval[0], min(1.0, found.interval[1] + unseen)
        return found
