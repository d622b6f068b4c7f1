"""What the report shows of an output's statistics."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from uqflow.methods import charts
from uqflow.methods.base import Context
from uqflow.methods.propagation.density import kernel_density
from uqflow.methods.propagation.fields import ScalarStatistics, SeriesStatistics, SeriesTaylor
from uqflow.methods.sample import Sample
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array, is_constant
from uqflow.numerics.ranks import ranks
from uqflow.numerics.resampling import some_rows
from uqflow.report.views import Panel, Section, thinned
from uqflow.wording import digits_for, number, percent, span

# These limits trade detail against a legible report of moderate size.
IN_FULL = 3
"""The number of outputs that get every figure."""
IN_BRIEF = 12
"""The number that get at least their main figure."""
_SCATTER_INPUTS = 6
_MATRIX_INPUTS = 3
_COBWEB_INPUTS = 10
_COBWEB_RUNS = 4000
"""Ranked for the cobweb plot, which draws only some of them."""
_COBWEB_TOP_LINES = 40
_COBWEB_OTHER_LINES = 150
_COBWEB_TOP_LEVEL = 0.95
_SERIES_TIMES = 300
_SERIES_RUNS = 8
_BAND_COLOURS = (2, 0)
"""For the two innermost pairs of quantiles, the wider first."""
_CATEGORICAL_STRENGTH = 0.2
"""A categorical input has no correlation. It is placed as if it had this one, after strong inputs and before idle."""


def show_statistics(
    outputs: Mapping[str, ScalarStatistics | SeriesStatistics], sample: Sample, context: Context, section: Section
) -> None:
    """A sentence for every output, figures for the first few, and tables of the scalars."""
    scalars: dict[str, ScalarStatistics] = {}
    for index, (name, found) in enumerate(outputs.items()):
        if "time" in found:
            describe_series(name, found, context, section)
            if index < IN_BRIEF:
                draw_series(name, found, context, section, found["quantiles"], sample.runs.series[name])
            continue
        scalars[name] = found
        _describe_scalar(name, found, context, section)
        values = sample.runs.scalars[name]
        has_distribution = sample.weights is None and len(values) > 2 and not is_constant(values)
        if has_distribution and index < IN_BRIEF:
            _draw_distribution(name, values, found, context, section)
        if has_distribution and index < IN_FULL:
            _draw_convergence(name, found, context, section)
            _draw_against_inputs(name, found, sample, context, section)
    if scalars:
        _moments_table(scalars, context, section)
        _quantiles_table(scalars, context, section)


def _describe_scalar(name: str, found: ScalarStatistics, context: Context, section: Section) -> None:
    digits = digits_for(found["mean"], found["std"])
    mean = context.amount(name, found["mean"], digits)
    if found["mean_interval"]:
        low, high = found["mean_interval"]
        mean += f" (95% interval {span(low, high, digits=digits)})"
    section.answer(f"{name} has mean {mean} and standard deviation {context.amount(name, found['std'])}.")


def _moments_table(scalars: dict[str, ScalarStatistics], context: Context, section: Section) -> None:
    header = ["output", "runs", "mean", "std", "95% interval of std", "skewness", "kurtosis", "min", "max"]
    rows = []
    for name, found in scalars.items():
        digits = digits_for(found["mean"], found["std"])
        rows.append(
            [
                context.label(name),
                f"{found['count']:,}",
                number(found["mean"], digits),
                found["std"],
                "n/a" if found["std_interval"] is None else span(*found["std_interval"]),
                found["skewness"],
                found["kurtosis"],
                number(found["min"], digits),
                number(found["max"], digits),
            ]
        )
    section.table("Moments", header, rows)


def _quantiles_table(scalars: dict[str, ScalarStatistics], context: Context, section: Section) -> None:
    rows, levels = [], []
    for name, found in scalars.items():
        digits = digits_for(found["mean"], found["std"])
        if found["quantiles"]:
            levels = [percent(float(level)) for level in found["quantiles"]]  # the same for every output
            rows.append([context.label(name), *(number(value, digits) for value in found["quantiles"].values())])
        if found["quantile_intervals"]:
            rows.append(["95% interval", *(_open_span(*ends) for ends in found["quantile_intervals"].values())])
    if rows:
        section.table("Empirical quantiles (estimates, not bounds)", ["output", *levels], rows)


def _open_span(low: float | None, high: float | None) -> str:
    if low is None:
        return "unknown" if high is None else f"under {number(high)}"
    return f"over {number(low)}" if high is None else span(low, high)


def _draw_distribution(name: str, values: Array, found: ScalarStatistics, context: Context, section: Section) -> None:
    label, smooth = context.label(name), kernel_density(values)
    x = smooth["x"]
    normal = np.exp(-(((x - found["mean"]) / found["std"]) ** 2) / 2) / (found["std"] * np.sqrt(2 * np.pi))
    histogram = charts.histogram(values, label)
    histogram.line(x, smooth["density"], "kernel density", colour=1)
    histogram.line(x, normal, "normal", colour=2, dashed=True)
    panels = [histogram, charts.cdf(values, label), charts.normal_qq(values, label)]
    section.figure(f"{name}-distribution", f"The distribution of {name}: histogram, CDF and QQ plot.", panels)


def _draw_convergence(name: str, found: ScalarStatistics, context: Context, section: Section) -> None:
    if "convergence" not in found:
        return
    path = found["convergence"]
    runs = path["runs"]
    half_width = 1.96 * found["std"] / np.sqrt(runs)
    mean = Panel("runs", f"mean of {context.label(name)}", log_x=True)
    mean.band(runs, found["mean"] - half_width, found["mean"] + half_width, "95% of random samples", "grey")
    mean.line(runs, path["mean"])
    std = Panel("runs", "standard deviation", log_x=True).line(runs, path["std"])
    section.figure(f"{name}-convergence", f"How the estimates for {name} settle as runs are added.", [mean, std])


def _draw_against_inputs(
    name: str, found: ScalarStatistics, sample: Sample, context: Context, section: Section
) -> None:
    """Scatter plots and a cobweb plot, for the inputs that have the strongest rank correlations with the output."""
    values, output_axis = sample.runs.scalars[name], charts.Axis(context.label(name))
    correlations = np.array(list(found["correlations"]["spearman"].values()))
    leading = np.argsort(-np.nan_to_num(np.abs(correlations), nan=_CATEGORICAL_STRENGTH), kind="stable")

    rows = some_rows(len(values), charts.MOST_POINTS)
    panels = []
    for column in leading[:_SCATTER_INPUTS]:
        panel = charts.between(charts.input_axis(context, column), output_axis)
        if not np.isnan(correlations[column]):
            panel.title = f"rank correlation {correlations[column]:+.2f}"
        panels.append(panel.points(sample.points[rows, column], values[rows]))
    which = f" ({len(rows)} of the runs)" if len(rows) < len(values) else ""
    section.figure(f"{name}-scatter", f"{name} against the inputs most correlated with it{which}.", panels)
    if len(leading) < 2:
        return

    axes = [(charts.input_axis(context, column), sample.points[:, column]) for column in leading[:_MATRIX_INPUTS]]
    axes.append((output_axis, values))
    caption = f"The scatter matrix of {name} and its leading inputs."
    section.figure(f"{name}-matrix", caption, charts.pair_matrix(axes), columns=len(axes) - 1)
    caption = f"Cobweb plot: each line is a run. Where red lines gather, an input drives high {name}."
    section.figure(f"{name}-cobweb", caption, [_cobweb(name, sample, leading[:_COBWEB_INPUTS])])


def _cobweb(name: str, sample: Sample, columns: Array) -> Panel:
    """Each run as a line through its ranks in these inputs and in the output, with the highest runs in red."""
    rows = some_rows(len(sample), _COBWEB_RUNS)
    values = sample.runs.scalars[name][rows]
    heights = ranks(np.column_stack([sample.points[rows][:, columns], values])) / (len(rows) - 1)
    is_top = values >= np.quantile(values, _COBWEB_TOP_LEVEL)
    top, others = heights[is_top], heights[~is_top]
    x = np.arange(len(columns) + 1)
    panel = Panel(y="rank", x_labels=[*(sample.inputs.names[column] for column in columns), name])
    panel.lines(x, others[some_rows(len(others), _COBWEB_OTHER_LINES)], "other runs")
    label = f"top {percent(1 - _COBWEB_TOP_LEVEL)} of {name}"
    return panel.lines(x, top[some_rows(len(top), _COBWEB_TOP_LINES)], label, "red")


def describe_series(name: str, found: SeriesStatistics | SeriesTaylor, context: Context, section: Section) -> None:
    time, mean, std = found["time"], found["mean"], found["std"]
    widest = int(np.argmax(np.nan_to_num(std)))
    section.answer(
        f"The mean of {name} goes from {context.amount(name, mean[0])} to {context.amount(name, mean[-1])}. "
        f"Its standard deviation peaks at {context.amount(name, std[widest])}, at time {number(time[widest])}."
    )


def draw_series(
    name: str,
    found: SeriesStatistics | SeriesTaylor,
    context: Context,
    section: Section,
    quantiles: Mapping[str, Array] | None = None,
    runs: Series | None = None,
) -> None:
    """The mean over time, in bands of quantiles or else of standard deviations, with a few of the runs."""
    shown = thinned(len(found["time"]), _SERIES_TIMES)
    time, mean, std = found["time"][shown], found["mean"][shown], found["std"][shown]
    panel = Panel("time", context.label(name))
    curves = {float(level): values[shown] for level, values in (quantiles or {}).items()}
    # The levels rise, so the first goes with the last, the second with the last but one, and so on inward.
    pairs = [(low, high) for low, high in zip(curves, reversed(curves), strict=True) if low < high]
    for (low, high), colour in zip(pairs[-len(_BAND_COLOURS) :], _BAND_COLOURS, strict=False):
        panel.band(time, curves[low], curves[high], f"{percent(low)} to {percent(high)}", colour)
    if not pairs:
        panel.band(time, mean - 2 * std, mean + 2 * std, "two standard deviations")
    if runs is not None:
        panel.lines(time, runs.take(some_rows(len(runs.values), _SERIES_RUNS)).at(time), "some runs")
    panel.line(time, mean, "mean", colour=1)
    section.figure(f"{name}-bands", f"{name} over time. The bands hold at each time, not for whole curves.", [panel])
