"""What the report shows of any kind of sensitivity index."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uqflow.methods import charts
from uqflow.methods.sensitivity.indices import Fields, SensitivityResult
from uqflow.numerics.arrays import Array
from uqflow.report.views import Section
from uqflow.wording import percent

# These limits trade detail against a legible report.
_MOST_OUTPUTS_DRAWN = 12
_MOST_LEADERS = 3
_LEAST_LEADER = 0.02
"""The sentence names no input whose index is under this share of the largest."""
_DECIMAL_RANGE = (0.01, 2)
"""A column whose largest value is in this range, as shares are, has three decimals. Others have four digits."""


class _Column(NamedTuple):
    """One kind of index, for k inputs."""

    values: Array
    """With shape (k,), and NaN for an index that does not exist."""
    intervals: Array | None
    """With shape (k, 2)."""

    @classmethod
    def of(cls, found: Fields, kind: str) -> _Column:
        values = np.array(list(found[kind].values()), dtype=float)
        intervals = list(found.get(f"{kind}_interval", {}).values())
        if not intervals or any(interval is None for interval in intervals):
            return cls(values, None)
        return cls(values, np.array(intervals))

    def text(self, row: int) -> str:
        if np.isnan(self.values[row]):
            return "n/a"
        least, most = _DECIMAL_RANGE
        style = ".3f" if least < np.nanmax(np.abs(self.values)) < most else ".4g"
        text = f"{self.values[row]:{style}}"
        if self.intervals is not None:
            low, high = self.intervals[row]
            text += f" ({low:{style}} to {high:{style}})"
        return text


def show_indices(result: SensitivityResult, section: Section, kinds: Sequence[str], label: str) -> None:
    """A sentence, a table and bars for each output. The last of ``kinds`` ranks the inputs, and ``label`` names it."""
    for index, (name, found) in enumerate(result.outputs.items()):
        inputs = list(found[kinds[-1]])
        columns = {kind: _Column.of(found, kind) for kind in kinds}
        ranking = columns[kinds[-1]]
        if np.isnan(ranking.values).all():
            section.answer(f"{name} has no indices.")
            continue
        order = np.argsort(-np.abs(np.nan_to_num(ranking.values)), kind="stable")
        least = _LEAST_LEADER * abs(ranking.values[order[0]])
        leaders = [
            f"{inputs[k]} ({ranking.values[k]:.3g})" for k in order[:_MOST_LEADERS] if abs(ranking.values[k]) >= least
        ]
        section.answer(f"By {label}, {name} depends most on {', then '.join(leaders)}.")
        if "noise_share" in found:
            section.answer(f"The solver's noise makes {percent(found['noise_share'], 2)} of the variance of {name}.")
        if index < _MOST_OUTPUTS_DRAWN:
            rows = [[inputs[k], *(column.text(k) for column in columns.values())] for k in order]
            section.table(f"Indices of {name}", [f"for {name}", *kinds], rows, brief=True)
            whiskers = "" if ranking.intervals is None else ", with 95% intervals"
            bars = charts.ranked_bars(inputs, "index", columns)
            section.figure(f"{name}-indices", f"The indices of {name}{whiskers}.", [bars])
