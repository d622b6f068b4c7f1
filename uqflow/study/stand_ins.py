"""Whether a metamodel can answer for the solver in one step: is it good enough, and does any run support it there?"""

from __future__ import annotations

import numpy as np

from uqflow.methods.base import Decisive, Method, Result
from uqflow.methods.held_out import HeldOut
from uqflow.methods.metamodels.metamodel import MetamodelResult, q2_text
from uqflow.methods.metamodels.predictor import Scaling, in_chunks
from uqflow.numerics.arrays import Array, squared_distances
from uqflow.numerics.resampling import some_rows
from uqflow.wording import percent

MOST_UNSUPPORTED = 0.25
"""Of a variance, a posterior or an optimum."""
MOST_UNSUPPORTED_TAIL = 0.5
"""A tail's probability is decided at its limit, so it is enough that runs lie on both sides of that."""
MARGIN = 0.1
"""The share of the runs' range by which a prediction may pass it. A tail has none: it is all about that edge."""
HOLE = 1.5
"""A point is in a hole if its nearest run is this many times as far as any run is from its own nearest."""
TAIL_ERROR_FLOOR = 0.03
"""A relative error on a probability that is not worth a warning, however precise the step is."""
_MOST_POINTS, _MOST_RUNS = 2000, 3000


def doubts(method: Method, result: Result, source: str, metamodel: MetamodelResult, points: Array | None) -> list[str]:
    """``points`` are a sample of those at which the step read the metamodel, if any."""
    known = metamodel.surrogate.outputs
    names = [name for name in method.outputs_read(result) or known if name in known]
    warnings = [
        f"In the runs of '{source}': {text}" for name in (None, *names) for text in metamodel.caveats.get(name, ())
    ]
    if metamodel.failed:
        warnings.append(f"The metamodel '{source}' also answers where the solver failed.")
    if method.q2_needed is None:
        return warnings + _tail_doubts(source, metamodel, names, result.decisive)
    for name in names:
        if (score := known[name].q2) is None or score < method.q2_needed:
            apart = ", noise apart" if name in metamodel.noises else ""
            warnings.append(
                f"The metamodel '{source}' has Q2 {q2_text(score)} for {name}{apart}, and this step needs about "
                f"{method.q2_needed:g}. Use more runs, or another kind."
            )
    for name in names:
        decisive = result.decisive or _by_variance(metamodel, name, points)
        if decisive and (unsupported := _unsupported(source, metamodel, name, decisive)):
            return warnings + unsupported
    return warnings


def _unsupported(source: str, metamodel: MetamodelResult, name: str, decisive: Decisive) -> list[str]:
    share = _unsupported_share(metamodel, name, decisive)
    if share <= (MOST_UNSUPPORTED if decisive.tail_error is None else MOST_UNSUPPORTED_TAIL):
        return []
    return [
        f"This holds for the metamodel '{source}', not for the solver: {percent(share, 2)} of what decides it lies "
        f"where no run of the solver does, beyond their inputs or their values of {name}, and Q2 says nothing of that "
        "region. Add runs there, or run this step on the solver."
    ]


def _tail_doubts(source: str, metamodel: MetamodelResult, names: list[str], decisive: Decisive | None) -> list[str]:
    """An answer about a tail needs runs in that tail, and an error there that is small beside the tail's length."""
    for name in names:
        if decisive and (unsupported := _unsupported(source, metamodel, name, decisive)):
            return unsupported
    scores = {name: metamodel.surrogate.outputs[name].q2 for name in names}
    if decisive and None not in scores.values():
        allowed = max(TAIL_ERROR_FLOOR, (decisive.tail_error or 0) / 2)
        if all(_tail_error(metamodel, name, decisive) <= allowed for name in names):
            return []
    shown = ", ".join(f"{q2_text(score)} for {name}" for name, score in scores.items())
    return [
        f"This holds for the metamodel '{source}', not for the solver: at Q2 {shown}, its error in the tail may "
        "matter, and is not in the result. Confirm it with runs of the solver."
    ]


def _thinned(decisive: Decisive) -> tuple[Array, Array]:
    rows = some_rows(len(decisive.weights), _MOST_POINTS)
    return decisive.points[rows], decisive.weights[rows] / (decisive.weights[rows].sum() or 1)


def _peaks(values: Array) -> Array:
    """A scalar as it is, and a series by its greatest value."""
    return values.reshape(len(values), -1).max(axis=1)


def _tail_error(metamodel: MetamodelResult, name: str, decisive: Decisive) -> float:
    """The relative error of a tail's probability: the output's error there over the length in which the tail falls by
    e. For an exponential tail that length is about the range between its quartiles."""
    held_out = metamodel.held_out[name]
    peaks = HeldOut(_peaks(held_out.observed), _peaks(held_out.predicted), held_out.noise_share)
    predicted = _peaks(metamodel.surrogate.outputs[name].predict(_thinned(decisive)[0]))
    above = predicted > np.median(peaks.observed)
    side = predicted[above] if above.mean() >= 0.5 else predicted[~above]  # an event may have a tail on either side
    length = np.ptp(np.quantile(side, [0.25, 0.75])) if len(side) > 4 else 0.1 * peaks.observed.std()
    return peaks.error_near(float(np.median(side))) / length if length else np.inf


def _by_variance(metamodel: MetamodelResult, name: str, points: Array | None) -> Decisive | None:
    """For an answer about the whole law: each point weighs what it adds to the variance."""
    if points is None:
        return None
    points = points[some_rows(len(points), _MOST_POINTS)]
    predicted = metamodel.surrogate.outputs[name].predict(points).reshape(len(points), -1)
    return Decisive(points, ((predicted - predicted.mean(axis=0)) ** 2).sum(axis=1))


def _unsupported_share(metamodel: MetamodelResult, name: str, decisive: Decisive) -> float:
    """The weight of the points beyond the runs' inputs, in a hole between them, or beyond their values of an output."""
    (points, weights), surrogate = _thinned(decisive), metamodel.surrogate
    output, observed = surrogate.outputs[name], metamodel.held_out[name].observed
    predicted, low, high = output.predict(points).reshape(len(points), -1), observed.min(), observed.max()
    margin = (1e-9 if decisive.tail_error is not None else MARGIN) * (high - low) + 1e-12 * abs(high)
    beyond_values = ((predicted < low - margin) | (predicted > high + margin)).any(axis=1)
    words = [len(own) for own in surrogate.words]
    return float(weights @ (beyond_values | surrogate.outside(points) | _in_holes(metamodel.points, points, words)))


def _in_holes(runs: Array, points: Array, words: list[int]) -> Array:
    scaling = Scaling.of(runs, words)
    features = scaling(runs[some_rows(len(runs), _MOST_RUNS)])
    between = squared_distances(features, features)
    np.fill_diagonal(between, np.inf)
    nearest = in_chunks(lambda some: squared_distances(scaling(some), features).min(axis=1), points, len(features))
    return nearest > HOLE**2 * between.min(axis=1).max() + 1e-9
