"""Statistics of a table of runs: moments, quantiles, their intervals, and correlations with the inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.base import Context, Forecast, Method, Of, OutputName, Plan, Quantity, Result
from uqflow.methods.held_out import HeldOut, widened
from uqflow.methods.propagation import figures
from uqflow.methods.propagation.fields import Convergence, Correlations, ScalarStatistics, SeriesStatistics
from uqflow.methods.propagation.intervals import Interval, from_independent_runs, from_replicates
from uqflow.methods.propagation.moments import moment_quantities, moments
from uqflow.methods.sample import Sample
from uqflow.models.series import Aligned, Series
from uqflow.numerics.arrays import Array, Rng, is_constant
from uqflow.numerics.order_statistics import empirical_rank, quantile_interval
from uqflow.numerics.ranks import ranks, standardised
from uqflow.numerics.resampling import some_rows
from uqflow.options import OneOrMore, Probability
from uqflow.report.views import Section
from uqflow.wording import count

FEWEST_RUNS = 8
"""With fewer there is a warning. Even a normal output's deviation is then known to no better than a factor of 2."""

PEAKED_KURTOSIS = 10
PEAKED_KURTOSIS_PER_RUN = 0.05
"""A few runs dominate the spread if the kurtosis is over both 10 and 0.05 n. A variance has the relative error
sqrt(kurtosis / n), which is then over 22%."""
SUSPECT_KURTOSIS = 7
"""Over this, and so over the 6 of Laplace's law, the tail is tested for falling as a power."""
HEAVY_TAIL_INDEX = 3.5
"""A tail that falls as a power under 4 has no kurtosis, and so no interval for its variance. Hill's estimate of the
power is low for tails that are merely long, hence the margin."""
RUNS_FOR_TAIL_INDEX = 100
"""The estimate then rests on 20 values, and has a relative error of 22%."""
_LEAST_LOG_EXCESS = 1e-9
"""Keeps the estimate finite where the furthest values are all equal."""

_MOST_CORRELATED_ROWS = 100_000
"""These fix a correlation to 0.003."""
_MOST_CORRELATED_VALUES = 5_000_000
"""A bound on the cost of ranking, where inputs are many."""
_FEWEST_CORRELATED_ROWS = 3
"""Two points always have a correlation of 1 or -1."""
_CONVERGENCE_POINTS = 40
_CONVERGENCE_SPAN = 1000
"""The convergence is followed at 40 sizes, evenly spaced in logarithm, from a thousandth of the runs to all."""


@dataclass
class StatisticsResult(Result):
    outputs: dict[str, ScalarStatistics | SeriesStatistics]
    intervals: str
    """What the intervals assume."""


class Statistics(Method):
    """Each output's moments with 95% intervals, quantiles, convergence and correlations with the inputs; for a time
    series, its mean and quantile bands. Quadrature weights are used where the design has them."""

    of: Of
    output: OutputName = None
    quantiles: OneOrMore[Probability] = [0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99]
    """The levels of the quantiles."""

    def plan(self, plan: Plan) -> Forecast:
        plan.table(self.of)
        plan.check_output(self.output, self.of, scalar=False)
        return Forecast()

    def run(self, context: Context) -> StatisticsResult:
        table = context.sample(self.of)
        sample, missing = table.successful(), table.runs.failed
        is_weighted = table.weights is not None
        if is_weighted and missing:
            raise StepError(
                f"a quadrature needs every point, and {count(missing, 'run')} failed; mend them, or use design: lhs"
            )
        replicate = _replicate_numbers(table)
        warnings = table.warnings("these statistics", self.output)
        scalars: dict[str, ScalarStatistics] = {}
        series: dict[str, SeriesStatistics] = {}
        for name, values in sample.outputs(self.output).items():
            if isinstance(values, Series):
                aligned = values.aligned(name, may_leave_out=not is_weighted)
                series[name] = self._of_series(aligned, sample.weights, missing)
                warnings += aligned.warnings
                if not is_weighted:
                    warnings += _few_runs_warnings(name, len(aligned.values))
            else:
                scalars[name] = self._of_scalar(values, sample, replicate, missing, context.rng)
                if name in context.held_out:
                    _add_metamodel_error(scalars[name], context.held_out[name])
                warnings += _scalar_warnings(name, values, scalars[name], sample)
        if scalars and not is_weighted and len(sample) >= _FEWEST_CORRELATED_ROWS:
            _add_correlations(scalars, sample)
        return StatisticsResult({**scalars, **series}, _assumption(sample, replicate), warnings=warnings)

    def _levels(self) -> dict[str, float]:
        """The quantiles' levels in rising order, by their keys in results.json."""
        return {repr(float(level)): level for level in sorted(self.quantiles)}

    def _of_scalar(
        self, values: Array, sample: Sample, replicate: Array | None, missing: int, rng: Rng
    ) -> ScalarStatistics:
        mean, std, skewness, kurtosis = moments(values, sample.weights)
        found = ScalarStatistics(
            count=len(values),
            missing=missing,
            mean=mean,
            std=std,
            skewness=skewness,
            kurtosis=kurtosis,
            min=values.min(),
            max=values.max(),
            mean_interval=None,
            std_interval=None,
            quantiles=None,
            quantile_intervals=None,
        )
        if sample.weights is not None:  # a quadrature gives moments only
            return found
        ordered, levels = np.sort(values), self._levels()
        found["quantiles"] = {key: ordered[empirical_rank(level, len(values)) - 1] for key, level in levels.items()}
        if len(values) == 1 or sample.scheme.representative is False:
            return found
        intervals: tuple[Interval, Interval]
        if is_constant(values):
            intervals = (mean, mean), (std, std)
        elif replicate is None:
            intervals = from_independent_runs(values, rng)
        else:
            intervals = from_replicates(values, replicate)
        found["mean_interval"], found["std_interval"] = intervals
        found["quantile_intervals"] = {key: quantile_interval(ordered, level, 0.95) for key, level in levels.items()}
        found["convergence"] = _convergence(values)
        return found

    def _of_series(self, aligned: Aligned, weights: Array | None, missing: int) -> SeriesStatistics:
        """The statistics at each time."""
        values, size = aligned.values, len(aligned.values)
        mean = np.average(values, axis=0, weights=weights)
        variance = np.average((values - mean) ** 2, axis=0, weights=weights)
        with np.errstate(all="ignore"):  # one run has no variance, and a quadrature's may be negative
            if weights is None:
                variance = variance * size / (size - 1)
            std = np.sqrt(variance)
        quantiles = None
        if weights is None:
            ordered = np.sort(values, axis=0)
            quantiles = {key: ordered[empirical_rank(level, size) - 1] for key, level in self._levels().items()}
        return SeriesStatistics(
            count=size,
            missing=missing,
            time=aligned.times,
            mean=mean,
            std=std,
            min=values.min(axis=0),
            max=values.max(axis=0),
            quantiles=quantiles,
        )

    def quantities(self, result: StatisticsResult) -> dict[str, Quantity]:
        quantities: dict[str, Quantity] = {}
        for name, found in result.outputs.items():
            if "time" not in found:
                quantities |= moment_quantities(name, found["mean"], found["std"])
        return quantities

    def show(self, result: StatisticsResult, context: Context, section: Section) -> None:
        figures.show_statistics(result.outputs, context.sample(self.of).successful(), context, section)
        section.note(result.intervals)
        if context.held_out:
            section.note("The intervals are widened by the metamodel's error on held-out runs.")


def _replicate_numbers(table: Sample) -> Array | None:
    """For each successful run, the replicate that it belongs to; None unless at least two have such a run."""
    replicate = np.arange(len(table)) * table.scheme.replicates // len(table)
    replicate = replicate[table.runs.ok]
    return replicate if len(np.unique(replicate)) > 1 else None


def _add_metamodel_error(found: ScalarStatistics, held_out: HeldOut) -> None:
    """Widen the intervals of an output whose runs are a metamodel's."""
    if found["mean_interval"] is None or found["std_interval"] is None:
        return
    reach = held_out.moment_reach() * found["std"]
    bias = held_out.spread_bias() * found["std"]
    found["mean_interval"] = widened(found["mean_interval"], found["mean"], reach)
    low, high = np.array(widened(found["std_interval"], found["std"], reach))
    found["std_interval"] = np.maximum([low - bias, high + bias], 0).tolist()
    quantiles, intervals = found["quantiles"], found["quantile_intervals"]
    assert quantiles is not None
    assert intervals is not None
    for level, value in quantiles.items():
        intervals[level] = widened(intervals[level], value, held_out.quantile_reach(value))


def _convergence(values: Array) -> Convergence:
    """The mean and standard deviation of the first k values, for k rising geometrically to all of them."""
    size = len(values)
    fewest = max(2, size // _CONVERGENCE_SPAN)
    runs = np.unique(np.geomspace(fewest, size, _CONVERGENCE_POINTS).round().astype(int))
    # Centred and scaled, the running sums neither cancel nor overflow.
    scale = np.abs(values - values.mean()).max()
    if scale == 0:
        scale = 1.0
    centred = (values - values.mean()) / scale
    means = np.cumsum(centred)[runs - 1] / runs
    mean_squares = np.cumsum(centred**2)[runs - 1] / runs
    stds = np.sqrt(np.maximum(mean_squares - means**2, 0) * runs / (runs - 1))
    return Convergence(runs=runs, mean=values.mean() + scale * means, std=scale * stds)


def _add_correlations(scalars: dict[str, ScalarStatistics], sample: Sample) -> None:
    """Correlate each output with each input. Categories have no order, so a categorical input gets NaN."""
    inputs = sample.inputs
    affordable = _MOST_CORRELATED_VALUES // inputs.dimension + _FEWEST_CORRELATED_ROWS
    rows = some_rows(len(sample), min(_MOST_CORRELATED_ROWS, affordable))
    is_ordered = np.array([not law.labels for law in inputs.laws])
    input_values = standardised(sample.points[rows])
    input_ranks = standardised(ranks(sample.points[rows]))

    def by_input(columns: Array, output: Array, is_defined: Array) -> dict[str, float]:
        correlations = np.clip(columns.T @ standardised(output)[:, 0], -1, 1)
        return dict(zip(inputs.names, np.where(is_defined, correlations, np.nan), strict=True))

    for name, found in scalars.items():
        output = sample.runs.scalars[name][rows][:, None]
        is_defined = np.zeros_like(is_ordered) if is_constant(output) else is_ordered
        found["correlations"] = Correlations(
            pearson=by_input(input_values, output, is_defined),
            spearman=by_input(input_ranks, ranks(output), is_defined),
        )


def _tail_index(values: Array) -> float:
    """Hill's estimate of the power a in P(|y - median| > t) ~ t^-a; infinite where it cannot be told.

    Of the 2 sqrt(n) largest distances from the median, it is 1 / mean(log(distance / the least of them)).
    """
    if len(values) < RUNS_FOR_TAIL_INDEX:
        return np.inf
    tail_size = 2 * int(np.sqrt(len(values)))
    tail = np.sort(np.abs(values - np.median(values)))[-tail_size:]
    threshold, beyond = tail[0], tail[1:]
    if threshold == 0:
        return np.inf
    return 1 / max(np.mean(np.log(beyond / threshold)), _LEAST_LOG_EXCESS)


def _few_runs_warnings(name: str, size: int) -> list[str]:
    if size >= FEWEST_RUNS:
        return []
    return [f"With {count(size, 'run')}, the statistics of {name} are very uncertain."]


def _scalar_warnings(name: str, values: Array, found: ScalarStatistics, sample: Sample) -> list[str]:
    """The first of the reasons, if any, not to trust an output's statistics."""
    if len(values) > 1 and is_constant(values):
        return [f"{name} is the same in every run. If it should vary, check its reader and the decks' markers."]
    if sample.weights is not None:
        if np.isnan(found["std"]):
            return [f"The quadrature gives {name} a negative variance; raise its level."]
        return []
    if len(values) < FEWEST_RUNS and sample.scheme.representative is not False:
        return _few_runs_warnings(name, len(values))
    kurtosis = found["kurtosis"]
    is_peaked = kurtosis > max(PEAKED_KURTOSIS, PEAKED_KURTOSIS_PER_RUN * len(values))
    has_heavy_tail = kurtosis > SUSPECT_KURTOSIS and _tail_index(values) < HEAVY_TAIL_INDEX
    if is_peaked or has_heavy_tail:
        return [
            f"A few runs dominate the spread of {name} (kurtosis {kurtosis:.3g}), so its moments may be "
            "far off and their intervals too narrow. Rely on its quantiles, or use more runs."
        ]
    return []


def _assumption(sample: Sample, replicate: Array | None) -> str:
    """What the intervals rest on, in a sentence."""
    scheme = sample.scheme
    if scheme.weighted:
        return "A quadrature gives no interval: its error depends on how smooth the output is. Compare two levels."
    if scheme.representative is False:
        return "There are no intervals, since the points are not a sample."
    if replicate is not None:
        replicates = len(np.unique(replicate))
        return f"The intervals come from the spread of {replicates} independent replicates of the design."
    if scheme.independent:
        return "The intervals are for independent runs, which these are."
    text = f"The intervals assume independent runs, but these are {scheme.description}."
    if scheme.representative:
        text += " For a space-filling design they are conservative, often by far; its 'replicates' gives tight ones."
    return text
