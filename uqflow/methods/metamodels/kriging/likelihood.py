"""Fitting a Gaussian process's lengths and noise.

scikit-learn and OpenTURNS do this too, several times slower (``benchmarks/metamodels.py``). Here the criterion's
gradient is two matrix products whatever the dimension, and the search starts on a few of the points.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from uqflow.methods.metamodels.kriging.correlations import correlation
from uqflow.methods.metamodels.kriging.gaussian_process import LEAST_NUGGET, GaussianProcess, factorise, trend_terms
from uqflow.methods.metamodels.predictor import Scaling
from uqflow.numerics.arrays import Array, Rng, few_threads, squared_distances

_STAGES = ((120, 60), (400, 25), (2000, 8))
"""Points, and the most evaluations of the criterion on that many."""
_NOISE_EVIDENCE = 4.0


@dataclass(frozen=True)
class Settings:
    regularities: Sequence[float] = (2.5,)
    """The likeliest is taken."""
    degree: int = 0
    criterion: str = "reml"
    noise: bool | float | None = None
    """Whether to fit one; or its standard deviation; or None, to fit one if the likelihood asks for it."""


@dataclass
class _Guess:
    logs: Array
    """Of the lengths, and last of the nugget."""
    regularity: float
    noisy: bool
    score: float = math.inf
    variance: float = 1.0


class _Criterion:
    """Minus the logarithm of the likelihood, with the trend and the variance profiled out; or its leave-one-out kin."""

    def __init__(self, features: Array, values: Array, repeats: Array, settings: Settings) -> None:
        self.features, self.values, self.repeats, self.settings = features, values, repeats, settings
        trend = trend_terms(features, settings.degree)
        triangle, order = linalg.qr(trend, mode="r", pivoting=True)
        self.terms = np.sort(
            order[: min(int((np.abs(np.diag(triangle)) > 1e-8 * abs(triangle[0, 0])).sum()), len(values) - 1)]
        )
        self.trend = trend[:, self.terms]

    def __call__(self, logs: Array, regularity: float) -> tuple[float, Array, float]:
        """The score, its gradient, and the process's variance."""
        size, scaled = len(self.values), self.features / np.exp(logs[:-1])
        matrix, slope = correlation(squared_distances(scaled, scaled), regularity, slope=True)
        factor, nugget = factorise(matrix, math.exp(logs[-1]), self.repeats)
        basis, triangle = np.linalg.qr(linalg.solve_triangular(factor, self.trend, lower=True, check_finite=False))
        white = linalg.solve_triangular(factor, self.values, lower=True, check_finite=False)
        white -= basis @ (basis.T @ white)
        back = linalg.solve_triangular(
            factor, np.column_stack([white, basis]), lower=True, trans="T", check_finite=False
        )
        weights, spanned = back[:, 0], back[:, 1:]
        score = np.log(factor.diagonal()).sum()
        lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        if self.settings.criterion == "loo":
            precision = lower + np.tril(lower, -1).T - spanned @ spanned.T
            errors = weights / precision.diagonal()
            total, pull = errors @ errors + 1e-300, precision @ (errors / precision.diagonal())
            sensitivity = (precision * (errors**2 / precision.diagonal())) @ precision - np.outer(pull, weights)
            sensitivity *= 2 * size / total
            score, variance = size / 2 * math.log(total), float(errors @ weights / size)
        else:
            restricted = self.settings.criterion == "reml"
            freedom = size - restricted * len(self.terms)
            variance = (white @ white + 1e-300) / freedom
            score += restricted * np.log(np.abs(triangle.diagonal())).sum() + freedom / 2 * math.log(variance)
            known = self.settings.noise if isinstance(self.settings.noise, float) else 0.0
            ratio = variance * nugget / known**2 if known else 1.0  # a known noise ties the variance to the nugget
            score, variance = score + freedom / 2 * (ratio - 1 - math.log(ratio)), variance / ratio
            # Only the symmetric part counts, so the inverse's lower triangle, doubled, stands for all of it.
            lower *= 2
            np.fill_diagonal(lower, lower.diagonal() / 2)
            update = np.column_stack([weights / math.sqrt(variance), *[spanned] * restricted])
            sensitivity = linalg.blas.dgemm(-1.0, update, update, 1.0, lower, trans_b=True, overwrite_c=True).T
            noise_slope = freedom / 2 * (ratio - 1)
        of_nugget = nugget * (sensitivity.diagonal() / self.repeats).sum() / 2
        of_nugget += 0 if self.settings.criterion == "loo" else noise_slope
        sensitivity *= slope
        np.fill_diagonal(sensitivity, 0)
        sums = sensitivity.sum(axis=0) + sensitivity.sum(axis=1)
        of_lengths = sums @ scaled**2 / 2 - (scaled * (sensitivity @ scaled)).sum(axis=0)
        return float(score), np.append(of_lengths, of_nugget), variance

    def improve(self, guess: _Guess, evaluations: int) -> _Guess:
        best = replace(guess, score=math.inf)
        size = len(self.values)

        def objective(logs: Array) -> tuple[float, Array]:
            score, gradient, variance = self(logs, guess.regularity)
            if score < best.score:
                best.logs, best.score, best.variance = logs.copy(), score, variance
            return score / size, gradient / size

        floor = math.log(LEAST_NUGGET * max(1, size / 100))
        bounds = [(math.log(0.02), math.log(1e5))] * (len(guess.logs) - 1) + [(floor, 4.0 if guess.noisy else floor)]
        options = {"maxfun": evaluations, "maxls": 5, "ftol": 1e-5, "gtol": 1e-3}
        with few_threads(size < 1000):
            optimize.minimize(
                objective,
                np.clip(guess.logs, *np.transpose(bounds)),
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                options=options,
            )
        return best


def _first_guess(criterion: _Criterion, settings: Settings, evaluations: int) -> _Guess:
    dimension = criterion.features.shape[1]

    def start(length: float, noisy: bool) -> _Guess:
        logs = np.log([length * math.sqrt(dimension)] * dimension + [1e-2 if noisy else LEAST_NUGGET])
        return criterion.improve(_Guess(logs, settings.regularities[0], noisy), evaluations)

    def merit(guess: _Guess) -> float:
        return guess.score + _NOISE_EVIDENCE * guess.noisy

    kinds = [False, True] if settings.noise is None else [bool(settings.noise)]
    best = min((start(length, noisy) for length, noisy in ((2, kinds[0]), (0.3, kinds[0]), (1, kinds[-1]))), key=merit)
    guesses = [best]
    for regularity in settings.regularities[1:]:
        shorter = np.append(
            np.minimum(best.logs[:-1], best.logs[:-1] - (1.0 if regularity > best.regularity else 0)), best.logs[-1]
        )
        guesses.append(criterion.improve(replace(best, logs=shorter, regularity=regularity), evaluations // 2))
    # A smoother kernel promises more than it may keep, so it has to be clearly likelier.
    return min(guesses, key=lambda guess: merit(guess) + 2 * (guess.regularity > best.regularity))


def fit_gaussian_process(
    points: Array,
    values: Array,
    settings: Settings,
    rng: Rng,
    scaling: Scaling | None = None,
    repeats: Array | None = None,
    start: GaussianProcess | None = None,
) -> GaussianProcess:
    """``start`` is an earlier fit with the same scaling, whose parameters are then only refined."""
    scaling = scaling or (start.scaling if start else Scaling.of(points))
    features, repeats = scaling(points), np.ones(len(values)) if repeats is None else repeats
    order, guess, used = rng.permutation(len(values)), None, 0
    if start:
        guess = _Guess(
            np.log([*start.lengths, start.nugget]), start.regularity, bool(settings.noise) or start.nugget > 1e-10
        )
    unit = values.std() or 1.0
    scaled = replace(settings, noise=settings.noise / unit) if isinstance(settings.noise, float) else settings
    for most, evaluations in _STAGES[1:] if start else _STAGES:
        most = max(
            most, min(400, 4 * trend_terms(features[:1], settings.degree).size), min(400, 10 * features.shape[1])
        )
        rows = order[: len(values) if len(values) < 1.3 * most else most]
        if len(rows) > used:
            used = len(rows)
            criterion = _Criterion(features[rows], (values[rows] - values.mean()) / unit, repeats[rows], scaled)
            guess = criterion.improve(guess, evaluations) if guess else _first_guess(criterion, settings, evaluations)
    assert guess is not None
    lengths, nugget = np.exp(guess.logs[:-1]), math.exp(guess.logs[-1])
    variance = guess.variance * unit**2
    return GaussianProcess(
        scaling,
        features,
        values,
        repeats,
        lengths,
        guess.regularity,
        nugget,
        variance,
        settings.degree,
        criterion.terms,
    )
