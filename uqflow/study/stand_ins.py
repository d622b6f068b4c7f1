"""Whether a metamodel can answer for the solver in one step: is it good enough, and does any run support it there?

Q2 measures a metamodel only where the runs are. So each step's answer is also traced to the points that decide it:
those that it names as ``Decisive``, or else those that make the variance. A point is unsupported if it lies beyond the
runs' inputs, in a hole between them, or where the metamodel predicts a value beyond all of theirs. These checks are
uqflow's own; ``benchmarks/audit/metamodels.py`` measures how often a wrong answer escapes them.
"""

from __future__ import annotations

import numpy as np

from uqflow.methods.base import Decisive, Method, Result
from uqflow.methods.held_out import HeldOut
from uqflow.methods.metamodels.metamodel import MetamodelResult
from uqflow.methods.metamodels.predictor import Scaling, in_chunks
from uqflow.methods.metamodels.validation import q2_text
from uqflow.numerics.arrays import Array, squared_distances
from uqflow.numerics.resampling import some_rows
from uqflow.wording import percent

MOST_UNSUPPORTED = 0.25
"""The share of a variance, a posterior or an optimum that may be unsupported. Some of a variance always is, since a
large sample reaches further than the runs; a lower limit would warn of sound studies."""
MOST_UNSUPPORTED_TAIL = 0.5
"""The same for a tail. Its probability is decided at its threshold, so it is enough that runs lie on both sides."""
VALUE_MARGIN = 0.1
"""The share of the runs' range of an output by which a prediction may pass that range."""
_TAIL_VALUE_MARGIN = 1e-9
"""A tail is all about that edge, so its margin only allows for rounding."""
_ROUNDING = 1e-12
"""The share of its size by which the prediction of a constant output may differ from it."""
HOLE = 1.5
"""A point is in a hole if its nearest run is this many times as far as any run is from its own nearest. At 1, a point
that is drawn as the n runs were would be in a hole about once in n."""
_SAME_POINT = 1e-9
"""A squared distance between features that is only rounding."""
TAIL_ERROR_FLOOR = 0.03
"""A relative error on a probability that is not worth a warning, however precise the step is."""
_NEGLIGIBLE_TAIL_ERROR = 0.5
"""Nor is this share of the step's own error: added in squares, it would widen the interval by 12%."""
_FEWEST_FOR_QUARTILES, _SHORT_TAIL = 5, 0.1
"""With fewer points in a tail, its length is taken to be this share of the output's deviation. That is short, and so
errs toward a warning."""
_MOST_POINTS, _MOST_RUNS = 2000, 3000
"""The decisive points and the runs that are looked at. They bound the cost, which goes with their product."""


def metamodel_warnings(
    method: Method, result: Result, source: str, metamodel: MetamodelResult, points: Array | None
) -> list[str]:
    """The warnings that a step deserves for resting on the metamodel step named ``source``.

    ``points`` are a sample of those at which the step read the metamodel, if it has any.
    """
    fitted = metamodel.fitted.outputs
    names = [name for name in method.outputs_read(result) or fitted if name in fitted]
    warnings = [
        f"In the runs of '{source}': {text}" for name in (None, *names) for text in metamodel.caveats.get(name, ())
    ]
    if metamodel.failed:
        warnings.append(f"The metamodel '{source}' also answers where the solver failed.")
    if method.q2_needed is None:
        return warnings + _tail_warnings(source, metamodel, names, result.decisive)
    warnings += _q2_warnings(source, metamodel, names, method.q2_needed)
    for name in names:
        decisive = result.decisive or _weighted_by_variance(metamodel, name, points)
        if unsupported := _support_warning(source, metamodel, name, decisive):
            return [*warnings, unsupported]  # one is enough
    return warnings


def _q2_warnings(source: str, metamodel: MetamodelResult, names: list[str], needed: float) -> list[str]:
    warnings = []
    for name in names:
        score = metamodel.fitted.outputs[name].q2
        if score is None or score < needed:
            apart = ", noise apart" if name in metamodel.noises else ""
            warnings.append(
                f"The metamodel '{source}' has Q2 {q2_text(score)} for {name}{apart}, and this step needs about "
                f"{needed:g}. Use more runs, or another kind."
            )
    return warnings


def _support_warning(source: str, metamodel: MetamodelResult, name: str, decisive: Decisive | None) -> str | None:
    """A warning if too much of what decides an answer is unsupported."""
    if decisive is None:
        return None
    share = _unsupported_share(metamodel, name, decisive)
    allowed = MOST_UNSUPPORTED if decisive.tail_error is None else MOST_UNSUPPORTED_TAIL
    if share <= allowed:
        return None
    return (
        f"This holds for the metamodel '{source}', not for the solver: {percent(share, 2)} of what decides it lies "
        f"where no run of the solver does, beyond their inputs or their values of {name}, and Q2 says nothing of that "
        "region. Add runs there, or run this step on the solver."
    )


def _tail_warnings(source: str, metamodel: MetamodelResult, names: list[str], decisive: Decisive | None) -> list[str]:
    """An answer about a tail needs runs in that tail, and an error there that is small beside the tail's length."""
    for name in names:
        if unsupported := _support_warning(source, metamodel, name, decisive):
            return [unsupported]
    scores = {name: metamodel.fitted.outputs[name].q2 for name in names}
    is_validated = None not in scores.values()
    if decisive and is_validated:
        own_error = decisive.tail_error or 0
        allowed = max(TAIL_ERROR_FLOOR, _NEGLIGIBLE_TAIL_ERROR * own_error)
        if all(_tail_error(metamodel, name, decisive) <= allowed for name in names):
            return []
    shown = ", ".join(f"{q2_text(score)} for {name}" for name, score in scores.items())
    return [
        f"This holds for the metamodel '{source}', not for the solver: at Q2 {shown}, its error in the tail may "
        "matter, and is not in the result. Confirm it with runs of the solver."
    ]


def _tail_error(metamodel: MetamodelResult, name: str, decisive: Decisive) -> float:
    """The relative error that the metamodel brings to a tail's probability.

    In a tail that falls as exp(-y / length), an error e in the output moves the probability by the share e / length.
    The quartiles of such a tail are log(3) lengths apart, which is about one.
    """
    held_out = metamodel.held_out[name]
    peaks = HeldOut(_peaks(held_out.observed), _peaks(held_out.predicted), held_out.noise_share)
    points, _ = _thinned(decisive)
    predicted = _peaks(metamodel.fitted.outputs[name].predict(points))
    # An event may take in both tails of the output. The one with more of the points is judged.
    is_high = predicted > np.median(peaks.observed)
    tail = predicted[is_high] if is_high.mean() >= 0.5 else predicted[~is_high]
    if len(tail) >= _FEWEST_FOR_QUARTILES:
        length = np.ptp(np.quantile(tail, [0.25, 0.75]))
    else:
        length = _SHORT_TAIL * peaks.observed.std()
    return peaks.error_near(float(np.median(tail))) / length if length else np.inf


def _peaks(values: Array) -> Array:
    """One number for each run: a scalar as it is, and a series by its greatest value."""
    return values.reshape(len(values), -1).max(axis=1)


def _thinned(decisive: Decisive) -> tuple[Array, Array]:
    """Some of the decisive points, with weights that sum to 1."""
    rows = some_rows(len(decisive.weights), _MOST_POINTS)
    weights = decisive.weights[rows]
    return decisive.points[rows], weights / (weights.sum() or 1)  # those of a constant output are all 0


def _weighted_by_variance(metamodel: MetamodelResult, name: str, points: Array | None) -> Decisive | None:
    """What decides an answer about an output's whole law: each point weighs what it adds to the variance."""
    if points is None:
        return None
    points = points[some_rows(len(points), _MOST_POINTS)]
    predicted = metamodel.fitted.outputs[name].predict(points).reshape(len(points), -1)
    return Decisive(points, ((predicted - predicted.mean(axis=0)) ** 2).sum(axis=1))


def _unsupported_share(metamodel: MetamodelResult, name: str, decisive: Decisive) -> float:
    """The weight of the decisive points that no run supports."""
    fitted = metamodel.fitted
    points, weights = _thinned(decisive)
    observed = metamodel.held_out[name].observed
    low, high = observed.min(), observed.max()
    margin_share = VALUE_MARGIN if decisive.tail_error is None else _TAIL_VALUE_MARGIN
    margin = margin_share * (high - low) + _ROUNDING * abs(high)
    predicted = fitted.outputs[name].predict(points).reshape(len(points), -1)

    is_beyond_values = ((predicted < low - margin) | (predicted > high + margin)).any(axis=1)
    is_in_hole = _in_holes(metamodel.points, points, [len(labels) for labels in fitted.labels])
    return float(weights @ (is_beyond_values | fitted.extrapolates(points) | is_in_hole))


def _in_holes(runs: Array, points: Array, category_counts: list[int]) -> Array:
    """For each point, whether it is much further from every run than runs are from each other."""
    scaling = Scaling.of(runs, category_counts)
    features = scaling(runs[some_rows(len(runs), _MOST_RUNS)])
    between_runs = squared_distances(features, features)
    np.fill_diagonal(between_runs, np.inf)
    widest_gap = between_runs.min(axis=1).max()  # squared, as the distances below are

    def to_nearest_run(some: Array) -> Array:
        return squared_distances(scaling(some), features).min(axis=1)

    return in_chunks(to_nearest_run, points, len(features)) > HOLE**2 * widest_gap + _SAME_POINT
