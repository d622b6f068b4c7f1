"""A kriging of an event's margin, enriched in batches where it matters for the probability.

As in [Bect2015], it has a Matern 5/2 correlation function and is fitted by restricted likelihood. Here it also has a
linear trend, is fitted to a warped margin (see ``warps``), and has its standard deviations widened to match its
leave-one-out errors. The criterion for a batch is uqflow's own.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from uqflow.methods.designs.optimise import optimise
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.metamodels.kriging.likelihood import Settings, fit_gaussian_process
from uqflow.methods.metamodels.predictor import Scaling
from uqflow.methods.rare_events.estimate import LOG_GUARD
from uqflow.methods.rare_events.event import LimitState, finite_margins
from uqflow.methods.rare_events.importance.candidates import OPTIMISM, Candidates, covering_mixture
from uqflow.methods.rare_events.kriging.warps import Warp, plausible_warps
from uqflow.numerics.arrays import Array, Rng, few_threads
from uqflow.numerics.ranks import positions
from uqflow.numerics.resampling import systematic
from uqflow.numerics.weights import normalised

MAX_DIMENSION, MAX_RUNS = 50, 1000
"""Bounds on cost: a fit has a length to find for each input, and each of its steps grows with the cube of the runs."""
_DESIGN_PER_INPUT, _DESIGN_BASE = 2, 6
"""A fit has a slope and a length for each input, and a few runs more make its errors measurable."""
_BUDGET_PER_INPUT, _BUDGET_BASE = 4, 20
"""Twice the smallest design, and two batches."""
_BOX, _BOX_UP_TO = 4.5, 6
"""In up to 6 dimensions, the design fills a box out to 4.5, a probability of 3e-6 along an axis. In more, nearly all
of a box lies further out than any event."""
_STRETCH = 3
"""There the design is normal, stretched so that its usual radius is sqrt(d) + 3."""
_INPUT_SCALE = 2.0
"""About the design's standard deviation. It is fixed, so that a fit can start from the last one's lengths."""
_LEAST_NUGGET = 1e-10
"""A smaller nugget is there for rounding, not for noise."""
_FEWEST_NEAR = 10
"""The leave-one-out errors are judged on the half of the runs nearest the limit, and at least this many."""
_PARTICLES = 500
"""For finding where it may fail: a quarter of a network's, since each needs a variance, which is slow."""
_LEAST_WIDENING, _UNSURE_SHARE = 1.5, 0.02
"""Errors are widened by at least 1.5, and until 2% of the candidates lie within one of them from the limit."""
_BATCH_CANDIDATES, _CANDIDATES_PER_RUN = 300, 6
"""A batch is chosen among this many, at a cost that grows with their square; and the study's batch, if it is large,
among so many for each run, or there would be no choice left to make."""
_JITTER = 1e-12
"""A share of the prior variance that is above the rounding errors of a conditional one."""


def smallest_design(dimension: int) -> int:
    return _DESIGN_PER_INPUT * dimension + _DESIGN_BASE


def least_kriging_budget(dimension: int) -> int:
    return _BUDGET_PER_INPUT * dimension + _BUDGET_BASE


def first_design(size: int, dimension: int, rng: Rng) -> Array:
    """A Latin hypercube (size, d) of low discrepancy, stretched to reach well into the tails of normal space."""
    unit = optimise((positions(rng.random((size, dimension))) + 0.5) / size, "discrepancy", rng)
    if dimension <= _BOX_UP_TO:
        return (2 * unit - 1) * _BOX
    return ndtri(unit) * (1 + _STRETCH / np.sqrt(dimension))


def _log_misjudged(candidates: Candidates) -> Array:
    """Each one's chance Phi(-|score|) of being on the other side of the limit, widened so that some always have one."""
    distances = np.abs(candidates.scores)
    return log_ndtr(-distances / max(_LEAST_WIDENING, np.quantile(distances, _UNSURE_SHARE)))


def misjudged_share(candidates: Candidates) -> float:
    """The probability that the kriging may put on the wrong side of the limit, over that which it foresees."""
    misjudged = logsumexp(candidates.log_ratios + log_ndtr(-np.abs(candidates.scores)))
    return float(np.exp(misjudged - logsumexp(candidates.log_ratios + log_ndtr(candidates.scores))))


def unsure_rows(candidates: Candidates, size: int, rng: Rng) -> tuple[Array, Array]:
    """Up to ``size`` candidates drawn by their chance of being misjudged, and the probability that each stands for."""
    chances = normalised(candidates.log_ratios + _log_misjudged(candidates))
    rows, counts = np.unique(systematic(chances, size, rng), return_counts=True)
    return rows, counts / size / chances[rows] * np.exp(candidates.log_ratios[rows]) / len(chances)


class KrigingSurrogate:
    """The runs so far, ``points`` (n, d) and ``margins`` (n,), and the Gaussian process ``gp`` of their warp."""

    def __init__(self, limit: LimitState, size: int, rng: Rng) -> None:
        """Run a first design of this size, and fit it."""
        self.limit, self.rng, dimension = limit, rng, limit.dimension
        self.points = limit.recall(first_design(size, dimension, rng))
        self.margins = limit(self.points)
        self.scaling = Scaling(
            np.zeros(dimension, dtype=int), np.zeros(dimension), np.zeros(dimension), np.full(dimension, _INPUT_SCALE)
        )
        self.warp, self.gp = self._choose_warp()
        self.batch_error_ratio = 1.0
        """The errors on the last batch, before it was learnt, over those that the kriging claimed."""

    def fit(self, values: Array) -> GaussianProcess:
        """A fresh fit to these values at the points."""
        return fit_gaussian_process(self.points, values, Settings(degree=1), self.rng, self.scaling)

    def _choose_warp(self) -> tuple[Warp, GaussianProcess]:
        """The warp whose leave-one-out errors are least, by their geometric mean in the margin's own unit.

        It is chosen on the first design alone: later runs crowd at the limit, where all warps agree.
        """
        margins = finite_margins(self.margins)
        warps = plausible_warps(margins)
        fits, merits = [], []
        for warp in warps:
            values = warp(margins)
            fits.append(self.fit(values))
            predicted, _ = fits[-1].leave_one_out()
            merits.append(np.mean(warp.log_slope(margins) - np.log(np.abs(predicted - values) + LOG_GUARD)))
        best = int(np.argmax(merits))
        return warps[best], fits[best]

    @property
    def is_noisy(self) -> bool:
        return self.gp.nugget > _LEAST_NUGGET

    @property
    def nugget_deviation(self) -> float:
        return np.sqrt(self.gp.nugget * self.gp.variance)

    def error_ratio(self) -> float:
        """The leave-one-out errors near the limit over those that the kriging claims, and at least 1."""
        predicted, deviations = self.gp.leave_one_out()
        near = np.argsort(np.abs(self.gp.values))[: max(_FEWEST_NEAR, len(predicted) // 2)]
        return float(max(1.0, np.sqrt(np.mean(((predicted - self.gp.values) / deviations)[near] ** 2))))

    def candidates(self, size: int) -> Candidates:
        """Points where the kriging may fail. Their score stays that of the present fit."""
        gp, error_ratio = self.gp, self.error_ratio()
        noise = self.nugget_deviation if self.is_noisy else 0.0

        def score(points: Array) -> Array:
            return gp.predict(points) / (error_ratio * np.hypot(gp.std(points), noise))

        def optimistic(points: Array) -> Array:
            return gp.predict(points) + OPTIMISM * error_ratio * np.hypot(gp.std(points), noise)

        no_anchors = np.empty((0, self.limit.dimension))
        with few_threads():
            source = covering_mixture(score, optimistic, no_anchors, self.rng, _PARTICLES)
            return Candidates.draw(source, score, size, self.rng)

    def enrich(self, candidates: Candidates, size: int) -> None:
        """Run and learn the batch that most lowers the variance where the kriging may misjudge the event.

        With C the conditional covariance, a run at i takes C_ij^2 / C_ii off the variance at j, whatever its result. So
        the batch is built greedily: each point has the largest sum over j of that share of j's first variance, times
        the probability that is at stake at j.
        """
        among = max(_BATCH_CANDIDATES, _CANDIDATES_PER_RUN * min(size, self.limit.batch or 0))
        rows, masses = unsure_rows(candidates, among, self.rng)
        points = candidates.points[rows]
        stakes = masses * np.exp(_log_misjudged(candidates)[rows])
        covariance = self.gp.covariance(points) / self.gp.variance
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0) + _JITTER)
        stakes_per_variance = stakes / covariance.diagonal()
        chosen: list[int] = []
        for _ in range(min(size, len(rows))):
            variances = np.maximum(covariance.diagonal(), _JITTER)
            gains = (covariance**2 / variances[:, None]) @ stakes_per_variance
            gains[chosen] = -1  # never the same point twice
            best = int(np.nan_to_num(gains).argmax())
            chosen.append(best)
            covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
        self._learn(self.limit.recall(points[chosen]))

    def _learn(self, points: Array) -> None:
        self.points = np.vstack([self.points, points])
        self.margins = np.append(self.margins, self.limit(points))
        values = self.warp(finite_margins(self.margins))
        claimed = np.hypot(self.gp.std(points), self.nugget_deviation)
        errors = values[-len(points) :] - self.gp.predict(points)
        self.batch_error_ratio = float(np.sqrt(np.mean((errors / claimed) ** 2)))
        # The first design may have been too thin to find the lengths, so they start afresh at each power of 2 in runs.
        if len(values).bit_length() > len(self.gp.values).bit_length():
            self.gp = self.fit(values)
        else:
            settings = Settings(degree=1, noise=self.is_noisy)
            self.gp = fit_gaussian_process(self.points, values, settings, self.rng, start=self.gp)
