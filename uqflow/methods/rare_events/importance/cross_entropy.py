"""Importance sampling tuned by cross-entropy: CE (Rubinstein and Kroese), iCE (Papaioannou and others, 2019), and
their projections (El Masri, 2022; Uribe and others, 2021), which OpenTURNS lacks.

Unlike in the thesis, the estimate comes from a last sample of its own, which takes all the budget that is left.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import log_ndtr

from uqflow.errors import StepError, StudyError
from uqflow.methods.base import Forecast, Plan
from uqflow.methods.rare_events.estimate import PROBES, Estimate, by_importance, exceedance, probe
from uqflow.methods.rare_events.event import LimitState, finite
from uqflow.methods.rare_events.importance.projections import Covariance, fit_proposal, leading_directions, trend
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Mixture
from uqflow.numerics.resampling import random_rows
from uqflow.numerics.weights import effective_size, normalised
from uqflow.options import Count, Options

MAX_LEVELS = 10
_ELITE = 0.1
_STEP = 0.02
"""Of finite differences, in standard deviations."""
_WIDE_STEP = 1.0
"""The same, where noise or rounding would swamp a short one. The directions need only be rough."""


class Proposals(Options):
    size: Annotated[Count, Field(ge=20)] | None = None
    """Points in each level. By default a quarter of the budget that is left; the last sample takes the rest."""
    covariance: Covariance | None = None
    """What the proposal adapts: the full matrix, its diagonal, the direction of the mean, the most telling
    eigenvectors, or the directions of the gradient. By default full up to 10 inputs, and else mean."""
    components: Annotated[Count, Field(le=20)] = 1
    """Gaussians in the proposal: at least one for each separate region."""

    def kind(self, dimension: int) -> Covariance:
        return self.covariance or ("full" if dimension <= 10 else "mean")


@dataclass
class _Pool:
    """One level's runs."""

    points: Array
    margins: Array
    log_ratios: Array


class CrossEntropy(RareEvent, Proposals):
    """Importance sampling from a Gaussian that is moved toward the event, level by level. It suits one failure region
    in up to hundreds of dimensions."""

    smooth: bool = True
    """true is iCE, which weighs every run by a smoothed indicator; false is CE, which keeps the top tenth."""
    gradient: str | None = None
    """For covariance: gradient. An output that holds the derivatives of the compared output along each uncertain
    input; without it, finite differences are taken, and counted as calls."""

    def calls(self, dimension: int) -> int:
        return self.budget or ((MAX_LEVELS + 1) * self.size + PROBES if self.size else self.default_budget)

    def least_budget(self, dimension: int) -> int:
        return max(self.size or 200, 30 * dimension * (self.covariance == "gradient" and not self.gradient))

    def plan(self, plan: Plan) -> Forecast:
        if self.gradient and self.covariance != "gradient":
            raise StudyError("this is used only with covariance: gradient; add that, or remove this", "gradient")
        if self.gradient and plan.outputs is not None and self.gradient not in plan.outputs:
            raise StudyError(f"the model has no output '{self.gradient}'; add it, or remove this key", "gradient")
        return super().plan(plan)

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        proposal, kind = Mixture.standard(limit.dimension), self.kind(limit.dimension)
        levels: list[dict[str, float]] = []
        curves, leads, earlier = [], np.empty((0, limit.dimension)), None
        sigma, arrived = np.inf, False
        while not arrived and len(levels) < MAX_LEVELS:
            size = self.size or max(50, limit.left // 4)
            if levels and limit.left < (2 * size if self.size else max(size + 50, limit.budget // 6)):
                break
            points = proposal.sample(min(size, limit.left), rng)
            margins, log_ratios = limit(points), proposal.log_ratio(points)
            curves.append(exceedance(margins, np.exp(log_ratios) / len(margins), 12))
            if not levels and (margins >= 0).mean() > 0.25:  # not rare at all
                arrived, earlier = True, (proposal, _Pool(points, margins, log_ratios))
                break
            pool = _Pool(points, margins, log_ratios)
            log_target, sigma, arrived = self._target(pool, sigma, 1.5 if kind == "full" else 3.0)
            weights = normalised(log_target + log_ratios)
            slopes = self._slopes(limit, pool, weights, rng) if kind == "gradient" else None
            if not levels:
                leads = leading_directions(points, weights, 3)
                leads = np.vstack([leads, -leads, *[points[np.argsort(-margins)[:8]]] * (limit.dimension <= 20)])
            levels.append(
                {
                    "points": len(points),
                    "in the event": int((margins >= 0).sum()),
                    "effective points": effective_size(weights),
                }
            )
            if earlier:
                points, weights = self._recycled(earlier, (proposal, pool), log_target, sigma, arrived)
            earlier = proposal, pool
            proposal = fit_proposal(kind, self.components, points, weights, slopes, trend(pool.points, margins), rng)
        assert earlier is not None
        if (size := min(self.size or limit.left, limit.left - PROBES)) >= 20:
            kept = max(size // 2, limit.spendable)
            points = proposal.sample(size, rng)[random_rows(size, kept, rng)]
            found = by_importance(points, limit(points), proposal.log_ratio(points))
        else:
            proposal, found = earlier[0], by_importance(earlier[1].points, earlier[1].margins, earlier[1].log_ratios)
        found.levels = levels
        if not arrived and len(found.weights) < 0.05 * size:
            found.problems = [
                "the levels did not reach the event; raise the budget, or try another covariance, or subset"
            ]
        if levels and min(level["effective points"] for level in levels) < 10 + limit.dimension * (
            1 if kind == "full" else 0.02
        ):
            found.problems.append(
                "too few runs carried the weight to fit the proposal; raise the budget, or use covariance: mean"
            )
        probe(limit, proposal, found, leads, rng)
        _join_curves(found, curves)
        return found

    def _smoothed(self, margins: Array, sigma: float, arrived: bool) -> Array:
        """The logarithm of the level's target over the true density. For CE, ``sigma`` is the level's threshold."""
        if arrived or not self.smooth:
            return np.where(margins >= (0 if arrived else sigma), 0.0, -np.inf)
        return log_ndtr(np.clip(margins / sigma, -1e100, 40))

    def _target(self, pool: _Pool, sigma: float, delta: float) -> tuple[Array, float, bool]:
        margins, size = pool.margins, len(pool.margins)
        hit = margins >= 0
        if not self.smooth:
            distinct = np.unique(margins)
            sigma = max(np.quantile(margins, 1 - _ELITE, method="higher"), distinct[min(1, len(distinct) - 1)])
            return self._smoothed(margins, sigma, bool(sigma >= 0)), sigma, bool(sigma >= 0)

        def worth(log_target: Array) -> float:
            return effective_size(normalised(log_target + pool.log_ratios))

        # Weights that are already uneven cannot be made even by smoothing, so the aim follows them.
        aim = min(
            size / (1 + delta**2),
            0.6 * worth(self._smoothed(margins, sigma, False) if np.isfinite(sigma) else 0 * pool.log_ratios),
        )
        if hit.mean() >= 0.5 / (1 + delta**2) and worth(self._smoothed(margins, 0, True)) >= 0.3 * aim:
            return self._smoothed(margins, 0, True), sigma, True
        known = np.abs(margins[np.isfinite(margins)])
        high = np.log(min(sigma, 100 * (known.max(initial=0) or 1)))
        low = high - 40
        for _ in range(22):
            middle = (low + high) / 2
            low, high = (low, middle) if worth(self._smoothed(margins, np.exp(middle), False)) > aim else (middle, high)
        return self._smoothed(margins, np.exp(high), False), float(np.exp(high)), False

    def _recycled(
        self,
        earlier: tuple[Mixture, _Pool],
        latest: tuple[Mixture, _Pool],
        log_target: Array,
        sigma: float,
        arrived: bool,
    ) -> tuple[Array, Array]:
        """Both levels' runs for this level's target, each level counting as much as it is worth."""
        weights = [normalised(log_target + latest[1].log_ratios)]
        before = self._smoothed(earlier[1].margins, sigma, arrived) + earlier[1].log_ratios
        if not np.isfinite(before).any():
            return latest[1].points, weights[0]
        weights.append(normalised(before))
        joined = np.concatenate([own * effective_size(own) for own in weights])
        return np.vstack([latest[1].points, earlier[1].points]), joined / joined.sum()

    def _slopes(self, limit: LimitState, pool: _Pool, weights: Array, rng: Rng) -> Array:
        """Gradients at points drawn from the level's target. Only their directions and relative sizes matter."""
        dimension = limit.dimension
        count = 200 if self.gradient else min(max(2, len(weights) // (3 * dimension)), limit.left // (4 * dimension))
        rows = np.unique(rng.choice(len(weights), count, p=weights))
        rows = rows[np.isfinite(pool.margins[rows])]
        if not len(rows):
            return np.empty((0, dimension))
        if self.gradient:
            slopes = _given_slopes(limit, self.gradient, pool.points, rows)
        else:
            slopes = _differences(limit, pool, rows, rng)
        slopes = slopes[np.isfinite(slopes).all(axis=1)]
        return slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)


def _neighbours(points: Array, step: float) -> Array:
    """Each of n points moved along each of d axes: (n * d, d)."""
    return (points[:, None] + step * np.eye(points.shape[1])).reshape(-1, points.shape[1])


def _given_slopes(limit: LimitState, output: str, points: Array, rows: Array) -> Array:
    """The model's own derivatives at these rows of the last batch, taken to normal space by the chain rule."""
    runs, columns = limit.last_runs, limit.inputs.dimension
    assert runs is not None
    values = runs.series[output].values if output in runs.series else runs.scalars.get(output)
    if values is None or any(np.size(values[row]) != columns for row in rows):
        raise StepError(f"the output '{output}' must hold one derivative for each of the {columns} inputs")
    own, at = np.reshape([values[row] for row in rows], (-1, columns)), limit.from_normal(points[rows])
    if not limit.inputs.copulas and limit.dimension == columns:
        return own * (limit.from_normal(points[rows] + _STEP) - at)
    moves = limit.from_normal(_neighbours(points[rows], _STEP)).reshape(-1, limit.dimension, columns) - at[:, None]
    return np.einsum("nji,ni->nj", moves, own)


def _differences(limit: LimitState, pool: _Pool, rows: Array, rng: Rng) -> Array:
    """Forward differences of the margin at these rows."""
    points, margins = pool.points[rows], pool.margins[rows]
    is_rounded = limit.printed_step() > _STEP * finite(pool.margins).std() / np.sqrt(limit.dimension) / 10
    step = _WIDE_STEP if limit.model.stochastic or is_rounded else _STEP
    if limit.model.stochastic:
        limit.seed = int(rng.integers(1, 2**29))
        margins = limit(points)
    with np.errstate(invalid="ignore"):
        differences = limit(_neighbours(points, step)).reshape(-1, limit.dimension) - margins[:, None]
    limit.seed = None
    return differences


def _join_curves(found: Estimate, curves: list[tuple[Array, Array]]) -> None:
    """Each level knows the exceedance curve above the previous level's runs."""
    margins, above = found.curve or (np.empty(0), np.empty(0))
    for own, own_above in reversed(curves):
        lower = (own < margins.min(initial=np.inf)) & (own >= np.median(own))
        margins, above = np.append(own[lower], margins), np.append(own_above[lower], above)
    found.curve = margins, np.maximum.accumulate(above[::-1])[::-1]
