"""Statistics of a table of runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.base import Context, Forecast, Method, Of, OutputName, Plan, Quantity, Result
from uqflow.methods.held_out import HeldOut, widened
from uqflow.methods.propagation import figures
from uqflow.methods.propagation.intervals import from_independent_runs, from_replicates
from uqflow.methods.propagation.moments import moment_quantities, moments
from uqflow.methods.sample import Sample
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array, Rng, is_constant
from uqflow.numerics.order_statistics import bracketing_ranks, empirical_rank
from uqflow.numerics.ranks import ranks, standardised
from uqflow.numerics.resampling import some_rows
from uqflow.options import OneOrMore, Probability
from uqflow.report.views import Section
from uqflow.wording import count

_MOST_CORRELATED_ROWS = 100_000
FEWEST_RUNS = 8
HEAVY_TAIL_INDEX = 3.5
"""A tail that falls as a power under 4 has no kurtosis, and so no interval for its variance. Hill's estimate of the
power is low for tails that are merely long, hence the margin."""
RUNS_FOR_TAIL_INDEX = 100


@dataclass
class StatisticsResult(Result):
    outputs: dict[str, dict[str, Any]]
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
        whole = context.sample(self.of)
        sample = whole.successful()
        if whole.weights is not None and whole.runs.failed:
            raise StepError(
                f"a quadrature needs every point, and {count(whole.runs.failed, 'run')} failed; "
                "mend them, or use design: lhs"
            )
        # With failures, a replicate that lost all its runs would leave the others' spread meaningless.
        replicate = (np.arange(len(whole)) * whole.scheme.replicates // len(whole))[whole.runs.ok]
        groups = replicate if len(np.unique(replicate)) > 1 else None
        warnings = whole.warnings("these statistics", self.output)
        outputs: dict[str, dict[str, Any]] = {}
        for name, values in sample.outputs(self.output).items():
            found = outputs[name] = {"count": len(sample), "missing": whole.runs.failed}
            if isinstance(values, Series):
                found |= self._series(name, values, sample.weights, warnings)
            else:
                found |= self._scalar(values, sample, groups, context.rng)
                if name in context.held_out:
                    _add_metamodel_error(found, context.held_out[name])
                warnings += _doubts(name, values, found, sample)
        if sample.weights is None and len(sample) > 2:
            _add_correlations(outputs, sample)
        return StatisticsResult(outputs, _assumption(sample, groups), warnings=warnings)

    def _quantiles(self, values: Array) -> dict[str, Array]:
        ordered = np.sort(values, axis=0)
        return {repr(float(level)): ordered[empirical_rank(level, len(values)) - 1] for level in sorted(self.quantiles)}

    def _quantile_intervals(self, values: Array) -> dict[str, list[float | None]]:
        """An end is None where the runs are too few to bound the quantile on that side."""
        ordered = np.sort(values)
        return {
            repr(float(level)): [rank and ordered[rank - 1] for rank in bracketing_ranks(len(values), level, 0.95)]
            for level in sorted(self.quantiles)
        }

    def _scalar(self, values: Array, sample: Sample, groups: Array | None, rng: Rng) -> dict[str, Any]:
        found: dict[str, Any] = {**moments(values, sample.weights), "min": values.min(), "max": values.max()}
        found |= {"mean_interval": None, "std_interval": None, "quantiles": None, "quantile_intervals": None}
        if sample.weights is not None:
            return found
        if len(values) > 1 and sample.scheme.representative is not False:
            mean, std = found["mean"], found["std"]
            if is_constant(values):
                intervals: Any = (mean, mean), (std, std)
            elif groups is None:
                intervals = from_independent_runs(values, rng)
            else:
                intervals = from_replicates(values, groups)
            found["mean_interval"], found["std_interval"] = intervals
            found["quantile_intervals"] = self._quantile_intervals(values)
            found["convergence"] = _convergence(values)
        return found | {"quantiles": self._quantiles(values)}

    def _series(self, name: str, series: Series, weights: Array | None, warnings: list[str]) -> dict[str, Any]:
        aligned = series.aligned(name, may_leave_out=weights is None)
        time, values = aligned.times, aligned.values
        warnings += aligned.warnings
        if len(values) < FEWEST_RUNS and weights is None:
            warnings.append(f"With {count(len(values), 'run')}, the statistics of {name} are very uncertain.")
        mean = np.average(values, axis=0, weights=weights)
        variance = np.average((values - mean) ** 2, axis=0, weights=weights)
        with np.errstate(all="ignore"):
            std = np.sqrt(variance if weights is not None else variance * len(values) / (len(values) - 1))
        found = {"count": len(values), "time": time, "mean": mean, "std": std}
        found |= {"min": values.min(axis=0), "max": values.max(axis=0)}
        return found | {"quantiles": self._quantiles(values) if weights is None else None}

    def quantities(self, result: StatisticsResult) -> dict[str, Quantity]:
        return moment_quantities(result.outputs)

    def show(self, result: StatisticsResult, context: Context, section: Section) -> None:
        figures.show_statistics(result.outputs, context.sample(self.of).successful(), context, section)
        section.note(result.intervals)
        if context.held_out:
            section.note("The intervals are widened by the metamodel's error on held-out runs.")


def _add_metamodel_error(found: dict[str, Any], held_out: HeldOut) -> None:
    if found["mean_interval"] is None:
        return
    reach, bias = held_out.moment_reach() * found["std"], held_out.spread_bias() * found["std"]
    found["mean_interval"] = widened(found["mean_interval"], found["mean"], reach)
    spread = np.array(widened(found["std_interval"], found["std"], reach))
    found["std_interval"] = np.maximum(spread + np.array([-bias, bias]), 0)
    for level, value in found["quantiles"].items():
        intervals = found["quantile_intervals"]
        intervals[level] = widened(intervals[level], value, held_out.quantile_reach(value))


def _tail_index(values: Array) -> float:
    """Hill's estimate of the power at which the tail falls, from the 2 sqrt(n) values furthest from the median."""
    if len(values) < RUNS_FOR_TAIL_INDEX:
        return np.inf
    threshold, *beyond = np.sort(np.abs(values - np.median(values)))[-2 * int(np.sqrt(len(values))) :]
    return 1 / max(np.mean(np.log(np.array(beyond) / threshold)), 1e-9) if threshold else np.inf


def _convergence(values: Array) -> dict[str, Array]:
    runs = np.unique(np.geomspace(min(len(values), max(2, len(values) // 1000)), len(values), 40).round().astype(int))
    scale = np.abs(values - values.mean()).max() or 1.0
    centred = (values - values.mean()) / scale
    mean, squares = np.cumsum(centred)[runs - 1] / runs, np.cumsum(centred**2)[runs - 1] / runs
    std = np.sqrt(np.maximum(squares - mean**2, 0) * runs / (runs - 1))
    return {"runs": runs, "mean": values.mean() + scale * mean, "std": scale * std}


def _add_correlations(outputs: dict[str, dict[str, Any]], sample: Sample) -> None:
    """Words have no order, and so no correlation."""
    names = [name for name in outputs if name in sample.runs.scalars]
    rows = some_rows(len(sample), min(_MOST_CORRELATED_ROWS, 5_000_000 // sample.inputs.dimension + 3))
    ordered = np.array([not law.labels for law in sample.inputs.laws])
    for kind, transform in (("pearson", np.asarray), ("spearman", ranks)) if names else ():
        x = standardised(transform(sample.points[rows]))
        for name in names:
            values = sample.runs.scalars[name][rows]
            found = np.clip(x.T @ standardised(transform(values[:, None]))[:, 0], -1, 1)
            found = np.where(ordered & (not is_constant(values)), found, np.nan)
            outputs[name].setdefault("correlations", {})[kind] = dict(zip(sample.inputs.names, found, strict=True))


def _doubts(name: str, values: Array, found: dict[str, Any], sample: Sample) -> list[str]:
    if len(values) > 1 and is_constant(values):
        return [f"{name} is the same in every run. If it should vary, check its reader and the decks' markers."]
    if sample.weights is not None:
        if np.isnan(found["std"]):
            return [f"The quadrature gives {name} a negative variance; raise its level."]
        return []
    if len(values) < FEWEST_RUNS and sample.scheme.representative is not False:
        return [f"With {count(len(values), 'run')}, the statistics of {name} are very uncertain."]
    is_peaked = found["kurtosis"] > max(10, 0.05 * len(values))
    if is_peaked or (found["kurtosis"] > 7 and _tail_index(values) < HEAVY_TAIL_INDEX):
        return [
            f"A few runs dominate the spread of {name} (kurtosis {found['kurtosis']:.3g}), so its moments may be "
            "far off and their intervals too narrow. Rely on its quantiles, or use more runs."
        ]
    return []


def _assumption(sample: Sample, groups: Array | None) -> str:
    scheme = sample.scheme
    if scheme.weighted:
        return "A quadrature gives no interval: its error depends on how smooth the output is. Compare two levels."
    if scheme.representative is False:
        return "There are no intervals, since the points are not a sample."
    if groups is not None:
        return f"The intervals come from the spread of {len(np.unique(groups))} independent replicates of the design."
    if scheme.independent:
        return "The intervals are for independent runs, which these are."
    text = f"The intervals assume independent runs, but these are {scheme.description}."
    if scheme.representative:
        text += " For a space-filling design they are conservative, often by far; its 'replicates' gives tight ones."
    return text
