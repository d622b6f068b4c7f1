"""Morris's elementary effects, with the mean of their sizes, mu*, in a radial design.

Each block is a base point of a Latin hypercube, and that point with each input moved in turn. A fixed grid with a fixed
step is blind to whatever lies between its values or repeats at its step, so moves vary in length, and every value of a
discrete input is moved to.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.special import stdtrit

from uqflow.errors import StudyError
from uqflow.inputs.law import Law
from uqflow.inputs.rare_values import states
from uqflow.methods.base import Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity
from uqflow.methods.blind_spots import unseen_states
from uqflow.methods.sample import Sample, Scheme
from uqflow.methods.sensitivity import indices
from uqflow.methods.sensitivity.blocks import Layout, run_blocks
from uqflow.methods.sensitivity.indices import SensitivityResult
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Count
from uqflow.report.views import Panel, Section
from uqflow.wording import count, number

_SCHEME = Scheme("Morris's blocks", representative=False)
FAR_TAIL = 0.001
"""Each input is moved once to this probability from either end, so that an effect in a tail is not an exact zero."""
SHORTEST_MOVES = (0.1, 0.25)
"""The range of the least move, in probability. Shorter ones magnify jumps and noise; with a longer least move, all
would be near one half, and miss an effect of that period."""
UNSETTLED = 0.4
"""The half-width of an interval, over the largest mu*, at which an overlap with the leader is a doubt."""
LOUD_NOISE = 0.15
"""The share of the largest mu* that noise alone may give an input."""


@dataclass(frozen=True)
class Moves:
    """Of one input, in each block."""

    start: Array
    end: Array
    length: Array
    """Signed. The change in the output over this is the elementary effect."""
    is_discrete: bool = False


def _stratified(size: int, rng: Rng) -> Array:
    return (rng.permutation(size) + rng.random(size)) / size


def _continuous_moves(law: Law, size: int, shortest: float, rng: Rng) -> Moves:
    """A move goes round the circle of probabilities, so that its end is as uniform as its start."""
    start = _stratified(size, rng)
    end = (start + shortest + (1 - 2 * shortest) * _stratified(size, rng)) % 1
    highest, lowest = end.argmax(), end.argmin()
    if end[highest] > start[highest]:
        end[highest] = max(end[highest], 1 - FAR_TAIL)
    if end[lowest] < start[lowest]:
        end[lowest] = min(end[lowest], FAR_TAIL)
    return Moves(law.from_unit(start), law.from_unit(end), end - start)


def _discrete_moves(values: Array, probabilities: Array, size: int, rng: Rng) -> Moves:
    """From a value j of the law to another, k, each of the m values in turn.

    A pair is then drawn with chance (p_j + p_k) / (m - 1), and weighs p_j p_k in the variance; w is the ratio of the
    two. A change times sqrt(12 w) is on the scale of a slope along a uniform input, whose variance is 1 / 12:
    the root of its mean square is the slope that brings the same variance.
    """
    m = len(values)
    start = np.searchsorted(np.cumsum(probabilities)[:-1], _stratified(size, rng), side="right")
    end, visits = np.empty(size, dtype=int), np.bincount(start, minlength=m).clip(max=1) + rng.random(m) / 2
    for block, own in enumerate(start):
        end[block] = np.where(np.arange(m) == own, np.inf, visits).argmin()
        visits[end[block]] += 1
    pair = probabilities[start], probabilities[end]
    weight = pair[0] * pair[1] * (m - 1) / (pair[0] + pair[1])
    return Moves(values[start], values[end], np.sign(end - start) / np.sqrt(12 * weight), is_discrete=True)


class Morris(Method):
    """A cheap screening, for size * (inputs + 1) runs. mu_star ranks the inputs, and sigma shows curvature or
    interactions. An effect is the output's change for each unit of the input's probability."""

    size: Annotated[Count, Field(ge=2)] = 20
    """The number of blocks, each of which moves every input once."""
    levels: Annotated[Count, Field(multiple_of=2, le=1000)] = 4
    """A move crosses at least one of this many equally likely slices, counted as no fewer than 4 nor more than 10."""
    output: OutputName = None
    model: ModelStep = None

    def plan(self, plan: Plan) -> Forecast:
        if plan.inputs.copulas:
            raise StudyError("moving one input at a time needs independent inputs; use sensitivity: shapley or hsic")
        plan.check_scalars(self.output)
        return Forecast(plan.check_size(self.size * Layout(plan.inputs.dimension + 1, plan.stochastic).runs))

    def _moves(self, law: Law, rng: Rng) -> Moves:
        if (listed := states(law)) and len(listed[0]) > 1:
            return _discrete_moves(*listed, self.size, rng)
        return _continuous_moves(law, self.size, float(np.clip(1 / self.levels, *SHORTEST_MOVES)), rng)

    def run(self, context: Context) -> SensitivityResult:
        inputs, layout = context.inputs, Layout(context.inputs.dimension + 1, context.model.stochastic)
        moves = [self._moves(law, context.rng) for law in inputs.laws]
        start, end, lengths = (np.column_stack([getattr(m, key) for m in moves]) for key in ("start", "end", "length"))
        is_moved = np.eye(layout.width, inputs.dimension, -1, dtype=bool)
        runs = run_blocks(
            context, self.size, layout, lambda rows: np.where(is_moved, end[rows, None], start[rows, None])
        )
        sample = Sample(inputs, np.empty((len(runs), 0)), _SCHEME, runs)
        sample.successful()
        warnings = unseen_states(inputs, np.vstack([start, end]), "Use a larger size.")
        if runs.failed:
            warnings.append(f"{count(runs.failed, 'run')} failed; the effects next to them are left out.")
        outputs: dict[str, Any] = {}
        for name, values in sample.scalars(self.output).items():
            if np.nanmax(values) - np.nanmin(values) <= 1e-12 * np.nanmax(np.abs(values)):
                warnings.append(f"{name} is constant up to rounding, so it has no indices.")
                outputs[name] = None
                continue
            blocks = np.ma.masked_invalid(values.reshape(self.size, layout.runs))
            changes = blocks[:, 1:] - blocks[:, :1]
            outputs[name] = _summary(changes[:, : inputs.dimension] / lengths, moves, inputs.names)
            if layout.stochastic:
                outputs[name] |= _noise(changes[:, -2], changes[:, -1], lengths)
            warnings += _doubts(name, outputs[name])
        kinds = ("mu", "mu_star", "sigma")
        return SensitivityResult(indices.or_nothing(outputs, inputs.names, kinds), len(runs), warnings=warnings)

    def quantities(self, result: SensitivityResult) -> dict[str, Quantity]:
        return {name: Quantity(found.value) for name, found in indices.index_quantities(result, "mu_star").items()}

    def show(self, result: SensitivityResult, context: Context, section: Section) -> None:
        indices.show_indices(result, section, ["sigma", "mu_star"], "mean absolute effect")
        panels = []
        for name, found in list(result.outputs.items())[:6]:
            if "noise" in found:
                section.answer(f"The solver's noise in {name} has deviation {context.amount(name, found['noise'], 2)}.")
            star, sigma = (np.array(list(found[kind].values()), dtype=float) for kind in ("mu_star", "sigma"))
            if np.isfinite(star).any():
                top = [k for k in np.argsort(-np.nan_to_num(star))[:8] if star[k] > 0.05 * np.nanmax(star)]
                panel = Panel(f"mu* for {context.label(name)}", "sigma").line(
                    [0, np.nanmax(star)], [0, np.nanmax(star)], colour="grey", dashed=True
                )
                panels.append(
                    panel.points(star, sigma).names(star[top], sigma[top], [context.inputs.names[k] for k in top])
                )
        section.figure(
            "plane", "The Morris plane. Inputs to the right matter; those high up act non-linearly or together.", panels
        )


def _summary(effects: np.ma.MaskedArray, moves: list[Moves], names: list[str]) -> dict[str, Any]:
    """Of the (blocks, d) effects, masked where a run failed."""
    powers = np.array([2 if own.is_discrete else 1 for own in moves])  # a root mean square, or a mean size
    sizes, counts = abs(effects) ** powers, effects.count(axis=0)
    star = sizes.mean(axis=0) ** (1 / powers)
    error = sizes.std(axis=0, ddof=1) / np.ma.sqrt(counts) / (powers * star ** (powers - 1) + 1e-300)
    half = stdtrit(np.maximum(counts - 1, 1), 0.975) * error
    found = {"mu": effects.mean(axis=0), "mu_star": star, "sigma": effects.std(axis=0, ddof=1)}
    found["mu_star_interval"] = np.ma.column_stack([star - half, star + half])
    return {kind: dict(zip(names, np.ma.filled(v, np.nan), strict=True)) for kind, v in found.items()}


def _noise(same_seed: np.ma.MaskedArray, other_seed: np.ma.MaskedArray, lengths: Array) -> dict[str, float]:
    """From the change in each block's repeats: the noise's deviation, and the mu* that it would give an idle input."""
    floor = abs(same_seed).mean() * np.abs(1 / lengths).mean(axis=0).max()
    deviation = np.ma.sqrt((other_seed**2).mean() / 2)
    return {"noise": float(np.ma.filled(deviation, np.nan)), "mu_star_of_noise": float(np.ma.filled(floor, np.nan))}


def _doubts(name: str, found: dict[str, Any]) -> list[str]:
    largest = np.nan_to_num(list(found["mu_star"].values())).max()
    if found.get("mu_star_of_noise", 0) > LOUD_NOISE * largest:
        return [
            f"The solver's noise alone gives an input a mu_star of about {number(found['mu_star_of_noise'], 2)} for "
            f"{name}. Have the solver take uqflow's seed, or use sensitivity: sobol, which takes the noise off."
        ]
    low, high = np.transpose(list(found["mu_star_interval"].values()))
    leader = np.nan_to_num(list(found["mu_star"].values())).argmax()
    is_vague = ~((high - low) / 2 <= UNSETTLED * largest)
    is_rival = ~(high < low[leader]) & (np.arange(len(low)) != leader)
    if (is_rival & (is_vague | is_vague[leader])).any():
        return [f"The ranking for {name} has not converged; use a larger size."]
    return []
