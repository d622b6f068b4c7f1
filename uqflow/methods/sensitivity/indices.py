"""What the sensitivity methods share: intervals, and how indices are shown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from uqflow.methods import charts
from uqflow.methods.base import Quantity, Result
from uqflow.methods.held_out import HeldOut
from uqflow.numerics.arrays import Array
from uqflow.report.views import Section
from uqflow.wording import percent

UNSETTLED = 0.1
"""An index has not converged if its interval reaches further than this on either side."""
Z = 1.959964


@dataclass
class SensitivityResult(Result):
    outputs: dict[str, dict[str, Any]]
    calls: int


def or_nothing(outputs: dict[str, Any], names: Sequence[str], kinds: Sequence[str]) -> dict[str, dict[str, Any]]:
    return {name: found or {kind: dict.fromkeys(names) for kind in kinds} for name, found in outputs.items()}


def ratio(terms: Array, variances: Array) -> tuple[Array, Array]:
    """The mean of (n, k) terms over that of (n,) variances, and each row's influence on it."""
    estimate = terms.mean(axis=0) / variances.mean()
    return estimate, (terms - estimate * variances[:, None]) / variances.mean()


def half_widths(influence: Array) -> Array:
    """Of the 95% intervals of k estimates, from the (n, k) influence of independent rows on them.

    Where a few rows make most of a variance, it is itself uncertain: the degrees of freedom are Satterthwaite's.
    """
    squares = (influence - influence.mean(axis=0)) ** 2
    shares = squares / (squares.sum(axis=0) + 1e-300)
    freedom = np.clip(1 / ((shares**2).sum(axis=0) + 1e-300), 2, max(2, len(influence) - 1))
    return stdtrit(freedom, 0.975) * influence.std(axis=0, ddof=1) / np.sqrt(len(influence))


def with_intervals(
    kind: str,
    names: Sequence[str],
    estimate: Array,
    influence: Array,
    held_out: HeldOut | None,
    reach: Array | float = 0.0,
) -> dict[str, Any]:
    """``held_out`` holds a metamodel's errors, and ``reach`` is the half-width of any other."""
    half = np.hypot(half_widths(influence), reach)
    if held_out:
        half = np.hypot(half, held_out.share_reach(estimate))
    intervals = np.column_stack([estimate - half, estimate + half])
    return {kind: dict(zip(names, estimate, strict=True)), f"{kind}_interval": dict(zip(names, intervals, strict=True))}


def noise_share(halved_squares: Array, variances: Array, held_out: HeldOut | None) -> dict[str, Any]:
    """The noise's share of the variance, from half the squared change of each block's repeat with another seed."""
    found = with_intervals("share", ["noise"], *ratio(halved_squares[:, None], variances), held_out)
    return {"noise_share": found["share"]["noise"], "noise_share_interval": found["share_interval"]["noise"]}


def unsettled(
    name: str, found: Mapping[str, Any], kinds: Sequence[str], held_out: HeldOut | None, cure: str = "a larger size"
) -> list[str]:
    widest = max(np.ptp(interval) / 2 for kind in kinds for interval in found[f"{kind}_interval"].values())
    if not widest > UNSETTLED:
        return []
    if held_out and held_out.share_reach(np.array(0.5)) > 0.7 * widest:  # more of its own runs would not help
        cure = "more runs of the solver for the metamodel"
    return [f"The indices of {name} have not converged: one is known only to within {widest:.2g}. Use {cure}."]


def index_quantities(result: SensitivityResult, kind: str) -> dict[str, Quantity]:
    """Each index, for up to thirty inputs. The floor on its error covers a metamodel's rounding on another CPU."""
    quantities = {}
    for name, found in result.outputs.items():
        for key, value in found[kind].items():
            interval = found.get(f"{kind}_interval", {}).get(key)
            if value is not None and len(found[kind]) <= 30:
                error = None if interval is None else max(float(np.ptp(interval)) / (2 * Z), 1e-5)
                quantities[f"{kind} of {key} on {name}"] = Quantity(value, error)
    return quantities


def show_indices(result: SensitivityResult, section: Section, kinds: Sequence[str], label: str) -> None:
    """The last of ``kinds`` ranks the inputs."""
    for index, (name, found) in enumerate(result.outputs.items()):
        names = list(found[kinds[-1]])
        series = {kind: (np.array(list(found[kind].values()), dtype=float), _intervals(found, kind)) for kind in kinds}
        if np.isnan(ranking := series[kinds[-1]][0]).all():
            section.answer(f"{name} has no indices.")
            continue
        order = np.argsort(-np.abs(np.nan_to_num(ranking)), kind="stable")
        leaders = [
            f"{names[k]} ({ranking[k]:.3g})" for k in order[:3] if abs(ranking[k]) >= 0.02 * abs(ranking[order[0]])
        ]
        section.answer(f"By {label}, {name} depends most on {', then '.join(leaders)}.")
        if "noise_share" in found:
            section.answer(f"The solver's noise makes {percent(found['noise_share'], 2)} of the variance of {name}.")
        if index < 12:
            rows = [[names[k], *(_cell(*series[kind], k) for kind in kinds)] for k in order]
            section.table(f"Indices of {name}", [f"for {name}", *kinds], rows, brief=True)
            whiskers = ", with 95% intervals" * (series[kinds[-1]][1] is not None)
            section.figure(
                f"{name}-indices", f"The indices of {name}{whiskers}.", [charts.ranked_bars(names, "index", series)]
            )


def _intervals(found: Mapping[str, Any], kind: str) -> Array | None:
    known = found.get(f"{kind}_interval")
    return None if not known or any(pair is None for pair in known.values()) else np.array(list(known.values()))


def _cell(values: Array, intervals: Array | None, row: int) -> str:
    style = ".3f" if np.nanmax(np.abs(values), initial=0) < 2 and np.nanmax(np.abs(values), initial=0) > 0.01 else ".4g"
    text = "n/a" if np.isnan(values[row]) else f"{values[row]:{style}}"
    return (
        text
        if intervals is None or np.isnan(values[row])
        else f"{text} ({intervals[row, 0]:{style}} to {intervals[row, 1]:{style}})"
    )
