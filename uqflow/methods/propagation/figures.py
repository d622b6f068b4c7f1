"""What the report shows of an output's statistics."""

from __future__ import annotations

from typing import Any

import numpy as np

from uqflow.methods import charts
from uqflow.methods.base import Context
from uqflow.methods.propagation.density import kernel_density
from uqflow.methods.sample import Sample
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array, is_constant
from uqflow.numerics.ranks import ranks
from uqflow.numerics.resampling import some_rows
from uqflow.report.views import Panel, Section, thinned
from uqflow.wording import digits_for, number, percent, span

IN_FULL, IN_BRIEF = 3, 12
"""How many outputs get every figure, and how many at least their distribution."""


def show_statistics(outputs: dict[str, dict[str, Any]], sample: Sample, context: Context, section: Section) -> None:
    scalars = {name: found for name, found in outputs.items() if name in sample.runs.scalars}
    for index, (name, found) in enumerate(outputs.items()):
        if name not in scalars:
            show_series(name, found, context, section, sample.runs.series[name], draw=index < IN_BRIEF)
            continue
        digits = digits_for(found["mean"], found["std"])
        within = f" (95% interval {span(*found['mean_interval'], digits=digits)})" if found["mean_interval"] else ""
        section.answer(
            f"{name} has mean {context.amount(name, found['mean'], digits)}{within} and standard deviation "
            f"{context.amount(name, found['std'])}."
        )
        values = sample.runs.scalars[name]
        if sample.weights is None and len(values) > 2 and not is_constant(values) and index < IN_BRIEF:
            _distribution(name, values, found, context, section)
            if index < IN_FULL:
                _convergence(name, found, context, section)
                _against_inputs(name, values, found, sample, context, section)
    if scalars:
        _tables(scalars, context, section)


def _tables(scalars: dict[str, dict[str, Any]], context: Context, section: Section) -> None:
    moments, quantiles, levels = [], [], []
    for name, found in scalars.items():
        digits = digits_for(found["mean"], found["std"])
        std_interval = "n/a" if found["std_interval"] is None else span(*found["std_interval"])
        ends = [number(found[key], digits) for key in ("min", "max")]
        shape = [found["std"], std_interval, found["skewness"], found["kurtosis"]]
        moments.append([context.label(name), f"{found['count']:,}", number(found["mean"], digits), *shape, *ends])
        if found["quantiles"]:
            levels = [percent(float(level)) for level in found["quantiles"]]
            quantiles.append([context.label(name), *(number(value, digits) for value in found["quantiles"].values())])
        if found["quantile_intervals"]:
            quantiles.append(["95% interval", *(_open_span(*ends) for ends in found["quantile_intervals"].values())])
    section.table(
        "Moments",
        ["output", "runs", "mean", "std", "95% interval of std", "skewness", "kurtosis", "min", "max"],
        moments,
    )
    if quantiles:
        section.table("Empirical quantiles (estimates, not bounds)", ["output", *levels], quantiles)


def _open_span(low: float | None, high: float | None) -> str:
    if low is None:
        return "unknown" if high is None else f"under {number(high)}"
    return f"over {number(low)}" if high is None else span(low, high)


def _distribution(name: str, values: Array, found: dict[str, Any], context: Context, section: Section) -> None:
    label = context.label(name)
    x, density, _ = kernel_density(values)
    normal = np.exp(-(((x - found["mean"]) / found["std"]) ** 2) / 2) / (found["std"] * np.sqrt(2 * np.pi))
    histogram = (
        charts.histogram(values, label).line(x, density, "kernel density", 1).line(x, normal, "normal", 2, dashed=True)
    )
    panels = [histogram, charts.cdf(values, label), charts.normal_qq(values, label)]
    section.figure(f"{name}-distribution", f"The distribution of {name}: histogram, CDF and QQ plot.", panels)


def _convergence(name: str, found: dict[str, Any], context: Context, section: Section) -> None:
    if not (path := found.get("convergence")):
        return
    runs, half = path["runs"], 1.96 * found["std"] / np.sqrt(path["runs"])
    mean = Panel("runs", f"mean of {context.label(name)}", log_x=True)
    mean.band(runs, found["mean"] - half, found["mean"] + half, "95% of random samples", "grey").line(
        runs, path["mean"]
    )
    std = Panel("runs", "standard deviation", log_x=True).line(runs, path["std"])
    section.figure(f"{name}-convergence", f"How the estimates for {name} settle as runs are added.", [mean, std])


def _against_inputs(
    name: str, values: Array, found: dict[str, Any], sample: Sample, context: Context, section: Section
) -> None:
    correlations = found["correlations"]
    strength = np.nan_to_num(np.abs(list(correlations["spearman"].values())), nan=0.2)
    order = np.argsort(-strength, kind="stable")
    rows, output = some_rows(len(values), charts.MOST_POINTS), charts.Axis(context.label(name))
    panels = []
    for column in order[:6]:
        panel = charts.between(charts.input_axis(context, column), output).points(
            sample.points[rows, column], values[rows]
        )
        rho = correlations["spearman"][sample.inputs.names[column]]
        panel.title = "" if np.isnan(rho) else f"rank correlation {rho:+.2f}"
        panels.append(panel)
    some = f" ({len(rows)} of the runs)" * (len(rows) < len(values))
    section.figure(f"{name}-scatter", f"{name} against the inputs most correlated with it{some}.", panels)
    if len(order) < 2:
        return
    axes = [*((charts.input_axis(context, column), sample.points[:, column]) for column in order[:3]), (output, values)]
    section.figure(
        f"{name}-matrix",
        f"The scatter matrix of {name} and its leading inputs.",
        charts.pair_matrix(axes),
        len(axes) - 1,
    )
    rows, shown = some_rows(len(values), 4000), order[:10]
    places = ranks(np.column_stack([sample.points[rows][:, shown], values[rows]])) / (len(rows) - 1)
    top = values[rows] >= np.quantile(values[rows], 0.95)
    cobweb, x = (
        Panel(y="rank", x_labels=[*(sample.inputs.names[column] for column in shown), name]),
        np.arange(len(shown) + 1),
    )
    cobweb.lines(x, places[~top][some_rows(int((~top).sum()), 150)], "other runs")
    cobweb.lines(x, places[top][some_rows(int(top.sum()), 40)], f"top 5% of {name}", "red")
    section.figure(
        f"{name}-cobweb",
        f"Cobweb plot: each line is a run. Where red lines gather, an input drives high {name}.",
        [cobweb],
    )


def show_series(
    name: str,
    found: dict[str, Any],
    context: Context,
    section: Section,
    series: Series | None = None,
    draw: bool = True,
) -> None:
    time, mean, std = found["time"], found["mean"], found["std"]
    widest = int(np.argmax(np.nan_to_num(std)))
    section.answer(
        f"The mean of {name} goes from {context.amount(name, mean[0])} to {context.amount(name, mean[-1])}. "
        f"Its standard deviation peaks at {context.amount(name, std[widest])}, at time {number(time[widest])}."
    )
    if not draw:
        return
    at, panel = thinned(len(time), 300), Panel("time", context.label(name))
    bands = [(float(level), values) for level, values in (found.get("quantiles") or {}).items()]
    pairs = [(low, high) for low, high in zip(bands, bands[::-1], strict=True) if low[0] < high[0]][-2:]
    for colour, ((low, lower), (high, upper)) in enumerate(pairs):
        panel.band(time[at], lower[at], upper[at], f"{percent(low)} to {percent(high)}", 2 * (1 - colour))
    if not pairs:
        panel.band(time[at], (mean - 2 * std)[at], (mean + 2 * std)[at], "two standard deviations")
    if series:
        panel.lines(time[at], series.take(some_rows(len(series.values), 8)).at(time[at]), "some runs")
    section.figure(
        f"{name}-bands",
        f"{name} over time. The bands hold at each time, not for whole curves.",
        [panel.line(time[at], mean[at], "mean", 1)],
    )
