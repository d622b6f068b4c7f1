"""Fitting a Gaussian process: the search for the lengths, nugget and regularity that minimise a criterion.

The criteria and their gradients are in ``criteria.py``. One evaluation costs n^3, so the search goes in stages, on more
and more of the runs. The first tries several starts and regularities, and each later one only refines the best by
L-BFGS-B. This staging is uqflow's own; ``benchmarks/metamodels.py`` compares its time and error with scikit-learn's.

Lengths are in the unit of the features, whose standard deviation is about 1. Values are standardised during the search.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from uqflow.methods.metamodels.kriging.criteria import Criterion
from uqflow.methods.metamodels.kriging.gaussian_process import LEAST_NUGGET, GaussianProcess, trend_terms
from uqflow.methods.metamodels.predictor import Scaling
from uqflow.numerics.arrays import Array, Rng, few_threads


class _Stage(NamedTuple):
    runs: int
    evaluations: int
    """The most evaluations of the criterion from one start."""


_STAGES = (_Stage(runs=120, evaluations=60), _Stage(runs=400, evaluations=25), _Stage(runs=2000, evaluations=8))
"""Each stage starts nearer to the optimum than the one before, and pays more for an evaluation. Runs beyond those of
the last stage are used to predict, but not to fit the parameters."""
_RUNS_PER_TREND_TERM, _RUNS_PER_LENGTH = 4, 10
"""The first stage grows, up to the size of the second, until it has this many runs for each thing that it fits."""
_STAGE_SLACK = 1.3
"""A stage takes all the runs if they are under this many times its size. That about doubles its cost, and saves one."""

_LONG_START, _SHORT_START, _MIDDLE_START = 2, 0.3, 1
"""The first lengths, in units of sqrt(f), as the distances between points grow so. A likelihood often has one optimum
with long lengths and one with short ones."""
_NOISY_START = 1e-2
"""The first nugget of a noisy fit: a noise of a tenth of the Gaussian process's deviation."""
_NOISE_EVIDENCE = 4.0
"""The log-likelihood that a noise must gain to be kept, where the data decide. Solvers are mostly exact, and a noise
would smooth real detail away, so it has to be about 50 times likelier."""
_SMOOTHNESS_EVIDENCE = 2
"""The same for a regularity above the first. It claims smaller errors, so it has to be about 7 times likelier."""
_SMOOTHER_LOG_SHRINK = 1.0
"""A smoother correlation function fits the same runs with shorter lengths, so its search starts from lengths / e."""
_LEAST_NOISY_NUGGET = 1e-10
"""An earlier fit whose nugget is over this has found a noise. A smaller one only served to factorise its matrix."""

_SHORTEST, _LONGEST = 0.02, 1e5
"""Bounds on a length. At the first, runs are all but uncorrelated; at the second, the feature has no effect."""
_MOST_LOG_NUGGET = 4.0
"""At this bound, noise makes 98% of the variance."""
_RUNS_AT_LEAST_NUGGET = 100
"""With more runs, the least nugget grows in proportion, as the rounding errors of the factorisation do."""
_OPTIMISER_OPTIONS = {"maxls": 5, "ftol": 1e-5, "gtol": 1e-3}
"""For L-BFGS-B, on the score per run. They are loose: predictions change little near the optimum, where rounding errors
in an ill-conditioned score would make long line searches fail."""
_THREADED_RUNS = 1000
"""Matrices smaller than this are factorised in one thread."""


@dataclass(frozen=True)
class Settings:
    """What kind of Gaussian process to fit."""

    regularities: Sequence[float] = (2.5,)
    """The values of Matern's nu to try. The first is searched most thoroughly, and the likeliest is taken."""
    degree: int = 0
    """Of the trend: 0, 1 or 2."""
    criterion: str = "reml"
    """One of "reml", "likelihood" and "loo"."""
    noise: bool | float | None = None
    """Whether to fit a noise; or its known standard deviation; or None, to fit one if the criterion clearly gains."""


@dataclass(frozen=True)
class _Guess:
    """A point of the search."""

    logs: Array
    """The logarithms of the f lengths, and then that of the nugget."""
    regularity: float
    is_noisy: bool
    """Whether the nugget is free. If not, it stays at its least."""
    score: float = math.inf
    variance: float = 1.0


def fit_gaussian_process(
    points: Array,
    values: Array,
    settings: Settings,
    rng: Rng,
    scaling: Scaling | None = None,
    repeats: Array | None = None,
    start: GaussianProcess | None = None,
) -> GaussianProcess:
    """Fit a Gaussian process to (n,) values at (n, d) points.

    ``repeats`` says how many runs each value is the mean of. ``start`` is an earlier fit with the same scaling, whose
    parameters are then only refined. ``rng`` chooses the runs of the early stages.
    """
    if scaling is None:
        scaling = start.scaling if start else Scaling.of(points)
    if repeats is None:
        repeats = np.ones(len(values))
    features = scaling(points)
    unit = values.std() or 1.0  # equal values cannot be scaled
    standardised = (values - values.mean()) / unit
    known_noise = settings.noise / unit if isinstance(settings.noise, float) else None

    order = rng.permutation(len(values))
    guess = _guess_from(start, settings) if start else None
    for stage in _stages(features, settings.degree, is_refinement=start is not None):
        rows = order[: stage.runs]
        criterion = Criterion(
            features[rows], standardised[rows], repeats[rows], settings.degree, settings.criterion, known_noise
        )
        if guess is None:
            guess = _explore(criterion, settings, stage.evaluations)
        else:
            guess = _descend(criterion, guess, stage.evaluations)
    assert guess is not None
    return GaussianProcess(
        scaling=scaling,
        features=features,
        values=values,
        repeats=repeats,
        lengths=np.exp(guess.logs[:-1]),
        regularity=guess.regularity,
        nugget=math.exp(guess.logs[-1]),
        variance=guess.variance * unit**2,
        degree=settings.degree,
        terms=criterion.terms,
    )


def _stages(features: Array, degree: int, is_refinement: bool) -> list[_Stage]:
    """The stages for these (n, f) features, each with more runs than the last. A refinement skips the first."""
    size, dimension = features.shape
    term_count = trend_terms(features[:1], degree).size
    fewest = min(_STAGES[1].runs, max(_RUNS_PER_TREND_TERM * term_count, _RUNS_PER_LENGTH * dimension))
    stages: list[_Stage] = []
    for stage in _STAGES[1:] if is_refinement else _STAGES:
        runs = max(stage.runs, fewest)
        if size < _STAGE_SLACK * runs:
            runs = size
        if not stages or runs > stages[-1].runs:
            stages.append(_Stage(runs, stage.evaluations))
    return stages


def _guess_from(earlier: GaussianProcess, settings: Settings) -> _Guess:
    is_noisy = bool(settings.noise) or earlier.nugget > _LEAST_NOISY_NUGGET
    return _Guess(np.log([*earlier.lengths, earlier.nugget]), earlier.regularity, is_noisy)


def _explore(criterion: Criterion, settings: Settings, evaluations: int) -> _Guess:
    """The first stage: descend from three starts at the first regularity, and from the best of them at each other."""
    dimension = criterion.features.shape[1]

    def descend_from(length: float, is_noisy: bool) -> _Guess:
        nugget = _NOISY_START if is_noisy else LEAST_NUGGET
        logs = np.log([length * math.sqrt(dimension)] * dimension + [nugget])
        return _descend(criterion, _Guess(logs, settings.regularities[0], is_noisy), evaluations)

    must_be_noisy = bool(settings.noise)
    may_be_noisy = must_be_noisy or settings.noise is None
    starts = [(_LONG_START, must_be_noisy), (_SHORT_START, must_be_noisy), (_MIDDLE_START, may_be_noisy)]
    first = min((descend_from(*start) for start in starts), key=_penalised_score)

    guesses = [first]
    for regularity in settings.regularities[1:]:
        logs = first.logs.copy()
        if regularity > first.regularity:
            logs[:-1] -= _SMOOTHER_LOG_SHRINK
        guesses.append(_descend(criterion, replace(first, logs=logs, regularity=regularity), evaluations // 2))
    return min(guesses, key=lambda guess: _penalised_score(guess, is_smoother=guess.regularity > first.regularity))


def _penalised_score(guess: _Guess, is_smoother: bool = False) -> float:
    """The score by which guesses compete: a noise and a higher regularity must each bring their evidence."""
    score = guess.score
    if guess.is_noisy:
        score += _NOISE_EVIDENCE
    if is_smoother:
        score += _SMOOTHNESS_EVIDENCE
    return score


def _descend(criterion: Criterion, guess: _Guess, evaluations: int) -> _Guess:
    """Run L-BFGS-B from a guess. The result is the best point that it evaluated, since it may end on a failed step."""
    from scipy import optimize  # slow to import

    size = len(criterion.values)
    best = replace(guess, score=math.inf)  # a score on other runs does not compare

    def score_per_run(logs: Array) -> tuple[float, Array]:
        nonlocal best
        found = criterion(logs, guess.regularity)
        if found.score < best.score:
            best = replace(guess, logs=logs.copy(), score=found.score, variance=found.variance)
        return found.score / size, found.gradient / size

    bounds = _bounds(guess, size)
    start = np.clip(guess.logs, *np.transpose(bounds))
    options = {"maxfun": evaluations, **_OPTIMISER_OPTIONS}
    with few_threads(size < _THREADED_RUNS):
        optimize.minimize(score_per_run, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


def _bounds(guess: _Guess, size: int) -> list[tuple[float, float]]:
    """The least and the greatest value of each of a guess's logarithms."""
    of_length = (math.log(_SHORTEST), math.log(_LONGEST))
    least = math.log(LEAST_NUGGET * max(1, size / _RUNS_AT_LEAST_NUGGET))
    of_nugget = (least, _MOST_LOG_NUGGET if guess.is_noisy else least)
    return [of_length] * (len(guess.logs) - 1) + [of_nugget]
