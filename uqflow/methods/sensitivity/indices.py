"""What the sensitivity methods share: the intervals of indices, and their entries in results.json.

Most indices are a ratio of two means over n independent blocks, S = mean(t) / mean(v). To first order its error is
the mean of each block's influence (the delta method),

    influence_b = (t_b - S v_b) / mean(v),

so the standard error of S is the influences' standard deviation over sqrt(n).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from uqflow.methods.base import Quantity, Result
from uqflow.methods.held_out import HeldOut
from uqflow.numerics.arrays import NEAR_ZERO, Array

Z = 1.959964
"""The standard errors in the half-width of a normal 95% interval."""
UNSETTLED = 0.1
"""An index has not converged if its interval reaches further than this on either side. An input with a tenth of the
variance can then not be told from an idle one."""
_FEWEST_DEGREES_OF_FREEDOM = 2
"""Student's factor is then 4.3. With one it would be 12.7."""
_METAMODEL_DOMINATES = 0.7
"""A metamodel that makes this share of a half-width makes half of its square, so more of its runs would help little."""
_MIDDLING_INDEX = 0.5
"""The index at which that share is judged."""
_MOST_FOLLOWED = 30
"""With more inputs, nightly checks follow no index, which keeps a baseline readable."""
_LEAST_FOLLOWED_ERROR = 1e-5
"""A floor on the error that nightly checks allow an index. It covers a metamodel's rounding on another processor."""

Fields = dict[str, Any]
"""One output's entry in results.json. Each kind of index, such as "first", maps the inputs' names to their values, and
a key such as "first_interval" maps them to (low, high)."""


@dataclass
class SensitivityResult(Result):
    outputs: dict[str, Fields]
    calls: int


class Estimate(NamedTuple):
    """k indices from n independent blocks."""

    values: Array
    """With shape (k,)."""
    influence: Array
    """With shape (n, k)."""


def ratio(terms: Array, variances: Array) -> Estimate:
    """The mean of (n, k) terms over that of (n,) terms of the variance."""
    values = terms.mean(axis=0) / variances.mean()
    return Estimate(values, (terms - values * variances[:, None]) / variances.mean())


def half_widths(influence: Array) -> Array:
    """The (k,) half-widths of 95% intervals, from the (n, k) influences.

    Where a few blocks make most of the influences' variance, that variance is itself uncertain. So Student's factor
    has Satterthwaite's degrees of freedom, 1 / sum(w^2), where w is each block's share of it.
    """
    size = len(influence)
    squares = (influence - influence.mean(axis=0)) ** 2
    shares = squares / (squares.sum(axis=0) + NEAR_ZERO)
    freedom = 1 / ((shares**2).sum(axis=0) + NEAR_ZERO)
    freedom = np.clip(freedom, _FEWEST_DEGREES_OF_FREEDOM, max(_FEWEST_DEGREES_OF_FREEDOM, size - 1))
    return stdtrit(freedom, 0.975) * influence.std(axis=0, ddof=1) / np.sqrt(size)


def intervals(estimate: Estimate, held_out: HeldOut | None, other_reach: Array | float = 0.0) -> Array:
    """The (k, 2) intervals of shares of the variance.

    Three independent errors add as squares: that of sampling, a metamodel's, and any other, given as a half-width.
    """
    half = np.hypot(half_widths(estimate.influence), other_reach)
    if held_out is not None:
        half = np.hypot(half, held_out.share_reach(estimate.values))
    return np.column_stack([estimate.values - half, estimate.values + half])


def index_fields(
    kind: str, names: Sequence[str], estimate: Estimate, held_out: HeldOut | None, other_reach: Array | float = 0.0
) -> Fields:
    """One kind of index, with its ``intervals``."""
    return {
        kind: dict(zip(names, estimate.values, strict=True)),
        f"{kind}_interval": dict(zip(names, intervals(estimate, held_out, other_reach), strict=True)),
    }


def noise_fields(halved_squares: Array, variances: Array, held_out: HeldOut | None) -> Fields:
    """The noise's share of the variance, from half the squared change of each block's repeat with a fresh seed."""
    share = ratio(halved_squares[:, None], variances)
    return {"noise_share": share.values[0], "noise_share_interval": intervals(share, held_out)[0]}


def blank_fields(kinds: Sequence[str], names: Sequence[str]) -> Fields:
    """The entry of a constant output, whose every index is None."""
    return {kind: dict.fromkeys(names) for kind in kinds}


def convergence_warnings(
    name: str, found: Fields, kinds: Sequence[str], held_out: HeldOut | None, cure: str = "a larger size"
) -> list[str]:
    """A warning if any index of these kinds has a wide interval."""
    widest = max(np.ptp(interval) / 2 for kind in kinds for interval in found[f"{kind}_interval"].values())
    if np.isnan(widest) or widest <= UNSETTLED:
        return []
    if held_out is not None and held_out.share_reach(np.array(_MIDDLING_INDEX)) > _METAMODEL_DOMINATES * widest:
        cure = "more runs of the solver for the metamodel"
    return [f"The indices of {name} have not converged: one is known only to within {widest:.2g}. Use {cure}."]


def index_quantities(result: SensitivityResult, kind: str) -> dict[str, Quantity]:
    """Each index of one kind, with its standard error if it has an interval, for nightly checks."""
    quantities = {}
    for output, found in result.outputs.items():
        if len(found[kind]) > _MOST_FOLLOWED:
            continue
        for name, value in found[kind].items():
            if value is None:
                continue
            interval = found.get(f"{kind}_interval", {}).get(name)
            error = None if interval is None else max(float(np.ptp(interval)) / (2 * Z), _LEAST_FOLLOWED_ERROR)
            quantities[f"{kind} of {name} on {output}"] = Quantity(value, error)
    return quantities
