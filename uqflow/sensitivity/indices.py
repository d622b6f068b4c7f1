"""What the sensitivity methods share: outputs as matrices, intervals, and how indices are shown."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow import charts
from uqflow.arrays import Array
from uqflow.errors import StepError
from uqflow.method import Context, Quantity, Result
from uqflow.models.model import Runs
from uqflow.models.series import Series
from uqflow.sample import Sample, Scheme
from uqflow.views import Section

UNSETTLED = 0.1
"""An index has not converged if its interval reaches further than this on either side."""
Z = 1.959964


@dataclass
class SensitivityResult(Result):
    outputs: dict[str, dict[str, Any]]
    calls: int


def in_blocks(context: Context, size: int, width: int, points_of: Callable[[slice], Array]) -> Runs:
    """Run ``size`` blocks of ``width`` points, as many at once as fit in memory."""
    step = max(1, 20_000_000 // (width * context.inputs.dimension))
    chunks = (points_of(slice(start, start + step)) for start in range(0, size, step))
    return Runs.join([context.model(points.reshape(-1, context.inputs.dimension)) for points in chunks])


def whole_blocks(runs: Runs, width: int, drop: bool, warnings: list[str]) -> tuple[Runs, Array]:
    """The runs of the blocks without a failure, and which blocks those are."""
    whole = np.asarray(runs.ok.reshape(-1, width).all(axis=1))
    if runs.failed:
        lost = f"{runs.failed:,} of {len(runs):,} runs failed ({runs.failures[~runs.ok][0].reason})"
        if not drop or whole.sum() < 4:
            raise StepError(
                f"{lost}. Mend them and use --retry-failed"
                + ", or leave out their blocks with 'drop_failed: true'" * (not drop)
            )
        warnings.append(
            f"{lost}, so {int((~whole).sum()):,} of {len(whole):,} blocks are left out. "
            "The indices are then biased toward where the solver works."
        )
    return runs.take(np.repeat(whole, width)) if runs.failed else runs, whole


def varying(
    runs: Runs, context: Context, name: str | None, outputs: dict[str, Any], warnings: list[str]
) -> dict[str, Array]:
    """Each output as a centred (n, times) matrix of order one. One that is constant gets no indices."""
    matrices = {}
    for key, found in Sample(context.inputs, np.empty(0), Scheme(""), runs).outputs(name).items():
        values = found.on_grid(100)[1] if isinstance(found, Series) else found[:, None]
        outputs[key] = None
        if np.ptp(values, axis=0).max() <= 1e-12 * np.abs(values).max():
            warnings.append(f"{key} is constant up to rounding, so it has no indices.")
        else:
            centred = values - values.mean(axis=0)
            matrices[key] = centred / np.abs(centred).max()
    return matrices


def or_nothing(outputs: dict[str, Any], names: Sequence[str], kinds: Sequence[str]) -> dict[str, dict[str, Any]]:
    return {name: found or {kind: dict.fromkeys(names) for kind in kinds} for name, found in outputs.items()}


def ratio(terms: Array, variances: Array) -> tuple[Array, Array]:
    """The mean of (n, k) terms over that of (n,) variances, and each row's influence on it."""
    estimate = terms.mean(axis=0) / variances.mean()
    return estimate, (terms - estimate * variances[:, None]) / variances.mean()


def with_intervals(kind: str, names: Sequence[str], estimate: Array, influence: Array) -> dict[str, Any]:
    half = Z * influence.std(axis=0, ddof=1) / np.sqrt(len(influence))
    intervals = np.column_stack([estimate - half, estimate + half])
    return {kind: dict(zip(names, estimate, strict=True)), f"{kind}_interval": dict(zip(names, intervals, strict=True))}


def unsettled(name: str, found: Mapping[str, Any], kinds: Sequence[str], cure: str = "a larger size") -> list[str]:
    widest = max(np.ptp(interval) / 2 for kind in kinds for interval in found[f"{kind}_interval"].values())
    return [f"The indices of {name} have not converged: one is known only to within {widest:.2g}. Use {cure}."] * bool(
        widest > UNSETTLED
    )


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
    return text if intervals is None else f"{text} ({intervals[row, 0]:{style}} to {intervals[row, 1]:{style}})"
