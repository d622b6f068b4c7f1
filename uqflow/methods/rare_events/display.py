"""How the result of a rare-event step is worded, tabled and drawn."""

from __future__ import annotations

import numpy as np

from uqflow.methods import charts
from uqflow.methods.rare_events.details import StratumSummary
from uqflow.methods.rare_events.estimate import Curve, Estimate
from uqflow.methods.rare_events.result import RareEventResult
from uqflow.report.views import Panel, Section
from uqflow.wording import count, number, percent, span

_WEIGHT_CURVE_POINTS = 80


def answer(result: RareEventResult, event: str) -> str:
    """The result in a sentence or two."""
    runs, interval = count(result.calls, "run"), result.interval
    if result.probability is None:
        return f"There is no probability to give: none of {runs} came near the limit of {event}."
    if interval and interval[1] == 0:
        return f"{event} cannot happen: every state was run, in {runs}."
    if result.probability == 0:
        bound = f"; its probability is under {number(interval[1], 2)} (95% interval)" if interval else ""
        return f"{event} was not seen in {runs}{bound}."

    if not interval:
        precision = "an approximation"
    elif interval[0] == interval[1]:
        precision = "exactly,"
    else:
        precision = f"95% interval {span(*interval, digits=3)},"
    verdict = "" if result.converged else " It has not converged."
    return f"The probability that {event} is {number(result.probability, 3)} ({precision} from {runs}).{verdict}"


def show_estimate(result: RareEventResult, section: Section) -> None:
    """The tables and figures of an event on points."""
    found = result.estimate
    if found.details.strata:
        _show_strata(found.details.strata, section)
    if result.levels:
        rows = [[place, *level.values()] for place, level in enumerate(result.levels, 1)]
        section.table("Levels", ["level", *result.levels[0]], rows)
    section.figure(
        "estimate",
        "The exceedance curve of the event's margin, and for importance sampling how evenly the failing "
        "runs share the probability.",
        _curve_panels(found.curve or Curve.empty()) + weight_panels(found, section),
    )
    if result.drivers:
        _show_drivers(result, section)


def _show_strata(strata: list[StratumSummary], section: Section) -> None:
    section.note("Discrete inputs have rare values, so the states below were studied apart, and added up.")
    header = ["states with", "their probability", "the event's, in them", "runs", "how"]
    section.table("Strata", header, [[one.states, one.mass, one.probability, one.calls, one.how] for one in strata])


def _curve_panels(curve: Curve) -> list[Panel]:
    can_be_drawn = np.isfinite(curve.margins) & (curve.probabilities > 0)
    if len(curve.margins) < 2 or not can_be_drawn.any():
        return []
    panel = Panel("margin", "probability of exceeding it", log_y=True).line(curve.margins, curve.probabilities)
    return [panel.rule(x=0, label="the event")]


def weight_panels(found: Estimate, section: Section) -> list[Panel]:
    """For importance sampling: add a note on how even the weights are, and return a panel that shows it."""
    spread = found.details.weights
    if spread is None:
        return []
    section.note(
        f"The {count(len(found.weights), 'failing run')} of the last sample are worth {spread.effective_size:,.0f} of "
        f"equal weight; the heaviest makes {percent(spread.largest_weight, 2)} of the total."
    )
    shares = np.cumsum(np.sort(found.weights)[::-1]) / found.weights.sum()
    places = np.unique(np.geomspace(1, len(shares), _WEIGHT_CURVE_POINTS).astype(int))
    panel = Panel("failing runs, heaviest first", "share of the total", log_x=True).line(places, shares[places - 1])
    return [panel.line(places, places / len(shares), "equal weights", "grey", dashed=True)]


def _show_drivers(result: RareEventResult, section: Section) -> None:
    shifts = np.array([driver["shift"] for driver in result.drivers.values()])
    spreads = np.array([driver["spread"] for driver in result.drivers.values()])
    series = {"shift of the mean": (shifts, None)}
    if np.isfinite(spreads).all():
        series["change in the spread"] = (spreads - 1, None)
    panel = charts.ranked_bars(list(result.drivers), "in standard deviations of normal space", series)
    section.figure("drivers", "How the inputs differ in the runs where the event happens.", [panel])
    header = ["input", *(f"point {place + 1}" for place in range(len(result.likeliest)))]
    rows = [[name, *(point[name] for point in result.likeliest)] for name in panel.y_labels or []]
    section.table("The likeliest failing points found", header, rows)
